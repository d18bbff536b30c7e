"""One receiver for every link: expectation propagation between the channel and the symbols."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, dot_axis, power, sum_axis
from unfolded.links.operator import Operator, own_power
from unfolded.receivers.base import Receiver, State, mix
from unfolded.receivers.values import Layer, Network, Value

# A tone's share in its own channel estimate is removed up to here; 1 would divide by zero.
_MAX_LEVERAGE = 0.9
_MAX_LOG_SCALE = 6.0
# A block has settled once a layer moves its symbols by this share of their variance.
_SETTLED = 0.003
# Where tones leak, wrong symbols err together. With less noise than this they would look certain.
_LEAST_NOISE = 3e-4


@dataclass(frozen=True)
class Belief:
    """The symbols' posterior: x̄ and v of the manual."""

    mean: Tensor  # (B, S)
    variance: Tensor
    grid: Tensor  # the mean and the pilots, on the grid
    grid_power: Tensor
    grid_variance: Tensor


@dataclass(frozen=True)
class Cavity:
    """The channel as each tone sees it: the estimate from all the other tones."""

    response: Tensor
    gains: Tensor  # |response|²
    error: Tensor  # the response's variance
    residual: Tensor  # the received tones, less what the response and the belief predict
    coefficients: Tensor  # of the estimate from every tone
    coefficient_variance: Tensor
    strength: Tensor  # the prior's precision in that estimate


@dataclass(frozen=True)
class SoftState(State):
    belief: Belief
    cavity: Cavity
    onsager: Tensor  # the weighted residual from which the symbols were last estimated
    noise_scale: Tensor  # the network's verdict on each tone, for the next channel estimate
    leak_share: Tensor | None  # for each symbol, the share of its noise that others leak


class Soft(Receiver):
    """Estimates the channel from pilots and soft symbols, then cancels interference and detects.

    Each layer, in turn:

    1. takes each symbol's posterior mean and variance;
    2. updates the channel under the link's prior. Each tone is weighted by its noise plus what
       its symbol's variance adds;
    3. removes each tone's own influence from its channel, so that a wrong decision cannot
       confirm itself;
    4. cancels interference and equalises, with the channel's error added to the noise.
    """

    name = "soft"
    default_iterations = 8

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

    def start(self, operator: Operator[Any], layer: Layer) -> SoftState:
        state = self._from_pilots(operator, 1.0, layer)
        return replace(state, channels=operator.channels(state.cavity.coefficients))

    def step(self, operator: Operator[Any], state: SoftState, layer: Layer) -> SoftState:
        state = self._from_data(operator, state, self._decide(operator, state, layer), 1.0, layer)
        return replace(state, channels=operator.channels(state.cavity.coefficients))

    def _from_pilots(
        self, operator: Operator[Any], precision: Tensor | float, layer: Layer
    ) -> SoftState:
        """`precision` multiplies the prior's. The state has no channels yet."""
        belief = believe(operator, *operator.no_symbols())
        weights = pilot_weights(operator, belief) / self.estimator_noise(layer)[..., None]
        strength = precision * self.regularisation(layer)
        cavity = self._estimate(operator, belief, weights, None, strength, None, layer)
        return self._detect(operator, belief, cavity, None, layer)

    def _decide(self, operator: Operator[Any], state: SoftState, layer: Layer) -> Belief:
        mean, variance = operator.link.constellation.posterior(
            state.symbols, state.variance * self.softness(layer)
        )
        # Symbols that leak onto each other oscillate if all move at once. Where noise is the
        # limit, damping would only set the symbols against the channel that they came from.
        if state.leak_share is not None and layer.index > 1:
            odds = self.damping(layer) * state.leak_share
            damping = odds / (1 + odds)
            mean = mix(mean, state.belief.mean, damping)
            variance = mix(variance, state.belief.variance, damping)
        return believe(operator, mean, variance)

    def _from_data(
        self,
        operator: Operator[Any],
        state: SoftState,
        belief: Belief,
        precision: Tensor | float,
        layer: Layer,
    ) -> SoftState:
        old, strength = state.cavity, precision * self.regularisation(layer)
        noise = _noise(operator, old.gains + old.error, belief) * state.noise_scale
        weights = (
            noise * self.estimator_noise(layer)[..., None]
            + own_power(old.gains, belief.grid_variance) * self.symbol_uncertainty(layer)[..., None]
            + own_power(old.error, belief.grid_variance)
        ).reciprocal()
        # A soft symbol leans towards the noise on its own tone, which would inflate the channel.
        bias_weight = (
            belief.grid_variance * (weights * self.bias_removal(layer)[..., None])[:, None]
        )
        bias = old.response * bias_weight[:, :, None]
        cavity = self._estimate(operator, belief, weights, bias, strength, old.coefficients, layer)
        new = self._detect(operator, belief, cavity, state.onsager, layer)
        with torch.no_grad():
            moved = (power(new.symbols - state.symbols) / new.variance).mean(1)
        return replace(new, converged=moved < _SETTLED)

    def _estimate(
        self,
        operator: Operator[Any],
        belief: Belief,
        weights: Tensor,
        bias: Tensor | None,
        strength: Tensor,
        guess: Tensor | None,
        layer: Layer,
    ) -> Cavity:
        prior, conjugate = operator.prior, belief.grid.conj().resolve_conj()
        evidence = conjugate[:, :, None] * prior.split(operator.received * weights)
        evidence = evidence if bias is None else evidence.sub_(bias)
        coefficients, error, variance = prior.infer(belief.grid, weights, evidence, strength, guess)
        response = prior.response(coefficients)
        predicted = prior.apply(response, belief.grid)

        # The leave-one-out formulas of linear regression, for each tone's own gain.
        leverage = (weights * own_power(error, belief.grid_power)).clamp_max(_MAX_LEVERAGE)
        own_error = error[:, :, 0] / (1 - leverage)[:, None]
        pull = torch.addcmul(evidence[:, :, 0], conjugate, (predicted * weights)[:, None], value=-1)
        shift = pull * (own_error * self.self_exclusion(layer)[..., None, None])
        response = _with_own(response, response[:, :, 0] - shift)
        error = _with_own(error, own_error) * self.channel_uncertainty(layer)[..., None, None, None]
        residual = operator.received - predicted + dot_axis(shift, belief.grid, 1)
        return Cavity(
            response,
            power(response),
            error,
            residual,
            coefficients,
            variance,
            strength.expand(len(residual), -1),
        )

    def _detect(
        self,
        operator: Operator[Any],
        belief: Belief,
        cavity: Cavity,
        onsager: Tensor | None,
        layer: Layer,
    ) -> SoftState:
        prior, gains, error = operator.prior, cavity.gains, cavity.error
        energy = belief.grid_power + belief.grid_variance
        symbol_error, interference = (
            own_power(gains, belief.grid_variance),
            prior.leak(gains, belief.grid_variance),
        )
        channel_error = own_power(error, energy) + prior.leak(error, energy)
        noise = _disturbance(operator, gains + error) + channel_error
        noise = noise + interference * self.leakage(layer)[..., None]

        residual = spread_residual = cavity.residual
        if onsager is not None and prior.leaks:
            # Onsager's correction: the cancelled symbols still hold the last residual.
            from_others, from_own = self.echo_removal(layer)[..., None, None].unbind(1)
            residual = residual + onsager * (interference * from_others)
            spread_residual = residual + onsager * (symbol_error * from_own)

        total = noise + symbol_error
        noise_scale, leak_share = torch.ones_like(operator.noise_variance), interference / noise
        if self.network.is_unfolded:
            features = _features(
                operator, belief, cavity, noise, total, channel_error, interference, layer
            )
            scales = self.network(features, layer).clamp(-_MAX_LOG_SCALE, _MAX_LOG_SCALE).exp()
            own_scale, total_scale, noise_scale, damping_scale = scales
            noise, total, leak_share = (
                noise * own_scale,
                total * total_scale,
                leak_share * damping_scale,
            )

        detected = operator.equalise(
            cavity.response,
            gains,
            belief.mean,
            belief.grid_variance,
            residual,
            noise,
            (spread_residual, total),
        )
        onsager = spread_residual * total.reciprocal()
        leaked = by_symbol(operator, leak_share, belief) if prior.leaks else None
        return SoftState({}, *detected, belief, cavity, onsager, noise_scale, leaked)


def _features(
    operator: Operator[Any],
    belief: Belief,
    cavity: Cavity,
    noise: Tensor,
    total: Tensor,
    channel_error: Tensor,
    interference: Tensor,
    layer: Layer,
) -> Tensor:
    """Ratios of powers on each tone, near unit scale. None depends on the size of the block."""
    gains, energy = cavity.gains, belief.grid_power + belief.grid_variance
    inverse, misfit = noise.reciprocal(), power(cavity.residual) / total
    signal = own_power(gains, energy) * inverse + 1
    spilled = inverse.new_zeros(1, 1, 1)
    if operator.prior.leaks:
        spilled = dot_axis(sum_axis(gains[:, :, 1:], 2), energy, 1) * inverse
    features = torch.broadcast_tensors(
        signal.log() * 0.5 - 1,
        spilled / (spilled + signal) * 3,
        own_power(gains, belief.grid_power - operator.pilot_power) * inverse / signal,
        (1 - noise / total) * 2,
        sum_axis(belief.grid_variance, 1) * 2,
        channel_error * inverse * 3,
        interference * inverse * 3,
        (misfit + 0.3).log(),
        (_neighbours(misfit) + 0.1).log(),
        (misfit.mean((1, 2), keepdim=True) + 0.1).log() * 2,
        layer.snr[..., None],
    )
    return torch.stack(features)


def by_symbol(operator: Operator[Any], by_tone: Tensor, belief: Belief) -> Tensor:
    """For each symbol, the mean of a value over the tones that carry it."""
    grid = by_tone[:, None].expand_as(belief.grid_variance)
    return operator.collect_power(grid) / (operator.collect_power(torch.ones_like(grid)) + TINY)


def pilot_weights(operator: Operator[Any], belief: Belief) -> Tensor:
    """The inverse of noise and data on each tone, before anything is known of the channel."""
    gains = operator.prior.mean_power(belief.variance)
    return (_noise(operator, gains, belief) + own_power(gains, belief.grid_variance)).reciprocal()


def believe(operator: Operator[Any], mean: Tensor, variance: Tensor) -> Belief:
    grid = operator.transmit(mean)
    return Belief(mean, variance, grid, power(grid), operator.place_power(variance))


def _noise(operator: Operator[Any], gains: Tensor, belief: Belief) -> Tensor:
    """Noise, what the basis leaves out, and leakage from uncertain symbols on other tones."""
    return _disturbance(operator, gains) + operator.prior.leak(gains, belief.grid_variance)


def _disturbance(operator: Operator[Any], gains: Tensor) -> Tensor:
    noise = operator.disturbance(gains)
    return noise.clamp_min(_LEAST_NOISE) if operator.prior.leaks else noise


def _with_own(branches: Tensor, own: Tensor) -> Tensor:
    """`branches` with the first one replaced."""
    if branches.shape[2] == 1:
        return own[:, :, None]
    return torch.cat([own[:, :, None], branches[:, :, 1:]], 2)


def _neighbours(values: Tensor) -> Tensor:
    """The mean over the two tones on each side."""
    pairs = values + values.roll(1, -1)
    return (pairs.roll(1, -1) + pairs.roll(-2, -1)) / 4
