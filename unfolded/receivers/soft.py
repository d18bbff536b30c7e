"""One receiver for every link: expectation propagation between the channel and the symbols."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded.detectors.cancellation import (
    Cancellation,
    Cancelled,
    SoftSymbols,
    ToneChannel,
    interference_and_noise,
    settling,
    unknown_symbols,
)
from unfolded.dsp.tensors import dot_axis, power
from unfolded.links.operator import Operator, own_power
from unfolded.priors.basis import own_branch
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.rounds import RoundsOptions
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer, Network, Value

# A tone's share in its own channel estimate is removed up to here; 1 would divide by zero.
_MAX_LEVERAGE = 0.9


@dataclass(frozen=True)
class Cavity(ToneChannel):
    """The channel as each tone sees it: the estimate from all the other tones."""

    coefficients: Tensor  # of the estimate from every tone
    coefficient_variance: Tensor
    strength: Tensor  # the prior's precision in that estimate


@dataclass(frozen=True)
class SoftState(State):
    cavity: Cavity
    detected: Cancelled
    change: Tensor  # of the symbols in the last layer, (B,). It is 0 after the start.


class Soft(Receiver, Cancellation):
    """Estimates the channel from pilots and soft decisions, cancels interference, and repeats.

    Each layer, in turn:

    1. takes each symbol's posterior mean and variance;
    2. updates the channel under the link's prior. Each tone is weighted by its noise plus what
       its symbol's variance adds;
    3. removes each tone's own influence from its channel, so that a wrong decision cannot
       confirm itself;
    4. cancels interference and equalises, with the channel's error added to the noise.

    Paper: none of its own. It builds on expectation propagation (Minka, UAI 2001).
    """

    name = "soft"
    default_iterations = 8
    Options = RoundsOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.softness = Value(1.0, layers="steps")
        self.damping = Value(1.0, layers="steps")
        self.estimator_noise = Value(1.0)
        self.symbol_uncertainty = Value(1.0, layers="steps")
        self.regularisation = Value(1.0)
        self.bias_removal = Value(1.0, layers="steps")
        self.self_exclusion = Value(1.0)
        self.channel_uncertainty = Value(1.0)
        self.leakage = Value(1.0)
        self.echo_removal = Value(1.0, size=2, layers="steps")
        self.network = Network(11, 16, 4)

    def start(self, operator: Operator[Any], layer: Layer) -> State:
        cavity, detected = self._from_pilots(operator.packed(), 1.0, layer)
        return _state(operator, cavity, detected)

    def step(self, operator: Operator[Any], state: Any, layer: Layer) -> State:
        packed = operator.packed()
        sent = self.decide(packed, state.detected, layer)
        cavity, detected = self._from_data(packed, state, sent, 1.0, layer)
        change, settled = settling(operator, detected, state.detected, state.change)
        return replace(_state(operator, cavity, detected), change=change, converged=settled)

    def _from_pilots(
        self, operator: Operator[Any], precision: Tensor | float, layer: Layer
    ) -> tuple[Cavity, Cancelled]:
        """The first channel and the first symbols. `precision` multiplies the prior's."""
        sent = unknown_symbols(operator)
        weights = pilot_weights(operator, sent) / self.estimator_noise(layer)[..., None]
        strength = precision * self.regularisation(layer)
        cavity = self._estimate(operator, sent, weights, None, strength, None, layer)
        return cavity, self.cancel(operator, sent, cavity, None, layer)

    def _from_data(
        self,
        operator: Operator[Any],
        state: SoftState,
        sent: SoftSymbols,
        precision: Tensor | float,
        layer: Layer,
    ) -> tuple[Cavity, Cancelled]:
        old, strength = state.cavity, precision * self.regularisation(layer)
        noise = interference_and_noise(operator, old.gains + old.error, sent)
        noise = noise * state.detected.noise_scale * self.estimator_noise(layer)[..., None]
        uncertainty = self.symbol_uncertainty(layer)[..., None, None]
        gains = torch.addcmul(own_branch(old.error), own_branch(old.gains), uncertainty)
        weights = (noise + dot_axis(gains, sent.grid_variance, 1)).reciprocal()
        # A soft symbol leans towards the noise on its own tone, which would inflate the channel.
        lean = sent.grid_variance * (weights * self.bias_removal(layer)[..., None])[:, None]
        bias = old.response * lean[:, :, None]
        cavity = self._estimate(operator, sent, weights, bias, strength, old.coefficients, layer)
        return cavity, self.cancel(operator, sent, cavity, state.detected.onsager, layer)

    def _estimate(
        self,
        operator: Operator[Any],
        sent: SoftSymbols,
        weights: Tensor,
        bias: Tensor | None,
        strength: Tensor,
        guess: Tensor | None,
        layer: Layer,
    ) -> Cavity:
        basis, conjugate = operator.basis, sent.grid.conj().resolve_conj()
        evidence = conjugate[:, :, None] * basis.split(operator.received * weights)
        evidence = evidence if bias is None else evidence.sub_(bias)
        found = operator.prior.infer(sent.grid, weights, evidence, strength, guess)
        response, error = basis.response(found.mean), found.error
        predicted = basis.apply(response, sent.grid)

        # The leave-one-out formulas of linear regression, for each tone's own gain.
        leverage = (weights * own_power(error, sent.grid_power)).clamp_max(_MAX_LEVERAGE)
        own_error = own_branch(error) / (1 - leverage)[:, None]
        pull = torch.addcmul(own_branch(evidence), conjugate, (predicted * -weights)[:, None])
        shift = pull * (own_error * self.self_exclusion(layer)[..., None, None])
        response = _with_own(response, own_branch(response) - shift)
        error = _with_own(error, own_error) * self.channel_uncertainty(layer)[..., None, None, None]
        residual = operator.received - predicted + dot_axis(shift, sent.grid, 1)
        statistics = found.mean, found.variance, strength.expand(len(residual), -1)
        return Cavity(response, power(response), error, residual, *statistics)


def _state(operator: Operator[Any], cavity: Cavity, detected: Cancelled) -> SoftState:
    channels, change = (
        operator.channels(cavity.coefficients),
        torch.zeros_like(detected.variance[:, 0]),
    )
    return SoftState(channels, detected.symbols, detected.variance, cavity, detected, change)


def pilot_weights(operator: Operator[Any], sent: SoftSymbols) -> Tensor:
    """The inverse of noise and data on each tone, before anything is known of the channel."""
    gains = operator.basis.mean_power(sent.variance)
    return (
        interference_and_noise(operator, gains, sent) + own_power(gains, sent.grid_variance)
    ).reciprocal()


def _with_own(branches: Tensor, own: Tensor) -> Tensor:
    """`branches` with the first one replaced."""
    if branches.shape[2] == 1:
        return own[:, :, None]
    return torch.cat([own[:, :, None], branches[:, :, 1:]], 2)
