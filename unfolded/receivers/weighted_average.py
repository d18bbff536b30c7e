"""zhang2009: superimposed-training estimates, the iterative detector, and their baselines."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.bases import exponentials
from unfolded.detectors.zero_forcing import head_without_pilots, pilot_peak, zero_force
from unfolded.dsp.ofdm import steering, to_samples
from unfolded.dsp.solvers import cholesky
from unfolded.dsp.tensors import constant, power
from unfolded.errors import InputError, warn
from unfolded.links.base import Link
from unfolded.links.caching import per_link
from unfolded.links.ofdma_uplink import OfdmaUplink, OfdmaUplinkOperator
from unfolded.settings import added
from unfolded.unfolding.method import ReceiverOptions
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer, Value

# Basis weights are learned at this many Doppler frequencies, so they fit any basis order.
_KNOTS = 6


def _single_symbol(link: OfdmaUplink, head: Tensor) -> Tensor:
    """(14), as (B, users, taps, symbols), from the first NL samples of each symbol."""
    return (head.mT / pilot_peak(link)).unflatten(1, (link.users, -1))


def _error_of_average(operator: OfdmaUplinkOperator, share: float) -> Tensor:
    """(29) summed over the taps, when the estimate keeps this `share` of a frame's dimensions."""
    link = operator.link
    return (1 + operator.noise_variance) * link.every_hop.taps * share / pilot_peak(link) ** 2


class _UplinkReceiver(Receiver):
    links = (OfdmaUplink,)
    training_scheme = "superimposed"

    def check(self, link: Link) -> None:
        super().check(link)
        assert isinstance(link, OfdmaUplink)
        if link.training != self.training_scheme:
            raise InputError(f"receiver={self.name} needs link.training={self.training_scheme}")


class SingleSymbol(_UplinkReceiver):
    """Estimates the channel from each OFDM symbol's own pilots, with no averaging.

    Paper: zhang2009, equation (14).
    """

    name = "single_symbol"
    trainable = False

    def start(self, operator: OfdmaUplinkOperator, layer: Layer) -> State:
        link = operator.link
        taps = _single_symbol(link, operator.observation.samples[..., : link.unknowns])
        return zero_force(operator, taps, _error_of_average(operator, 1))


class TimeAverage(_UplinkReceiver):
    """Averages the estimates of `single_symbol` over the frame, as if the channel were constant.

    Paper: zhang2009, as a baseline.
    """

    name = "time_average"
    trainable = False

    def start(self, operator: OfdmaUplinkOperator, layer: Layer) -> State:
        link = operator.link
        taps = _single_symbol(link, operator.observation.samples[..., : link.unknowns])
        mean = taps.mean(-1, keepdim=True).expand_as(taps)
        return zero_force(operator, mean, _error_of_average(operator, 1 / link.symbols))


class MultiplexedPilots(_UplinkReceiver):
    """Estimates each user's taps in each OFDM symbol by linear MMSE, from tones kept for pilots.

    Paper: zhang2009, as a baseline.
    """

    name = "fdm_pilots"
    trainable = False
    training_scheme = "multiplexed"

    def start(self, operator: OfdmaUplinkOperator, layer: Layer) -> State:
        # Pilots in one subband say little about the taps: too ill-conditioned for single precision.
        tones = operator.received.to(torch.complex128)
        rows, amplitudes = (constant(table, tones) for table in _pilot_rows(operator.link))
        factor = cholesky(rows.conj() @ rows.mT, operator.noise_variance.double())
        whitened = torch.cholesky_solve(rows.conj() @ tones[:, None].mT, factor)
        return zero_force(operator, (whitened * amplitudes).to(operator.received.dtype))


@per_link
def _pilot_rows(link: OfdmaUplink) -> tuple[np.ndarray, np.ndarray]:
    amplitudes = np.sqrt(link.every_hop.powers)[:, None]
    waves = steering(tuple(range(len(amplitudes))), link.subcarriers)
    return link.pilot_grid[:, None] * waves * amplitudes, amplitudes


class BasisOptions(ReceiverOptions):
    """`basis_order` is the order Q of the Fourier series. By default it is the smallest even one
    that covers the Doppler.
    """

    basis_order: Annotated[int, Field(ge=0)] | None = None

    def order(self, link: OfdmaUplink) -> int:
        if self.basis_order is None:
            return min(2 * math.ceil(round(link.cycles, 9)), link.symbols - 1)
        if self.basis_order >= link.symbols:
            raise InputError(
                f"receiver.basis_order={self.basis_order} needs more than "
                f"link.symbols={link.symbols}"
            )
        return self.basis_order


@lru_cache(maxsize=16)
def _fourier_basis(order: int, symbols: int) -> tuple[np.ndarray, np.ndarray]:
    """η of (15), and the map from the learned knots to a weight for each of its columns."""
    cycles = np.arange(order + 1) - order / 2
    position = np.abs(cycles) / max(order / 2, 1) * (_KNOTS - 1)
    return exponentials(cycles, symbols), np.maximum(1 - abs(position - np.c_[:_KNOTS]), 0)


class WeightedAverage(_UplinkReceiver):
    """Fits a Fourier series in time to the `single_symbol` estimates, and detects by zero forcing.

    Paper: zhang2009, equations (15) to (18) and (32) to (34).
    """

    name = "weighted_average"
    trainable = False
    Options = BasisOptions
    options: BasisOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.basis_weights = Value(1.0, size=_KNOTS)

    def check(self, link: Link) -> None:
        super().check(link)
        assert isinstance(link, OfdmaUplink)
        needed = BasisOptions().order(link)
        if self.options.order(link) < min(2 * link.cycles, needed) and not link.channel_file:
            warn(
                f"receiver.basis_order={self.options.basis_order} cannot follow the Doppler's "
                f"{link.cycles:.1f} cycles a frame, which need an order of {needed}"
            )

    def start(self, operator: OfdmaUplinkOperator, layer: Layer) -> State:
        head = operator.observation.samples[..., : operator.link.unknowns]
        return zero_force(operator, *self._average(operator, head, layer))

    def _average(
        self, operator: OfdmaUplinkOperator, head: Tensor, layer: Layer
    ) -> tuple[Tensor, Tensor]:
        link, order = operator.link, self.options.order(operator.link)
        basis, knots = (constant(table, head) for table in _fourier_basis(order, link.symbols))
        coefficients = _single_symbol(link, head) @ basis.conj() / link.symbols  # (18)
        weighted = coefficients * (self.basis_weights(layer) @ knots)[:, None, None]
        return weighted @ basis.mT, _error_of_average(operator, (order + 1) / link.symbols)


class CancellationOptions(BasisOptions):
    """A frame stops once an iteration changes less than the share `threshold` of its decisions.

    The paper's step 5 watches the change in the SER, which no receiver can see; this bounds it.
    An unfolded receiver does not stop.
    """

    threshold: Annotated[float, Field(ge=0, le=1)] = added(0.0)


class StCancellation(WeightedAverage):
    """Runs `weighted_average`, and rebuilds from decisions the samples that the pilots disturb.

    Paper: zhang2009, equations (35) and (36).
    """

    name = "st_cancellation"
    trainable = True
    Options = CancellationOptions
    options: CancellationOptions
    default_iterations = 3

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.softness = Value(0.0, 1.0, layers="steps")
        self.cancellation_gain = Value(1.0, 0.3, kind="real", layers="steps")
        # The paper never revisits its channel estimate. This share of the rebuilt data is
        # taken from the pilots' samples before they are averaged again.
        self.data_cancellation = Value(0.0, 0.8, layers="steps")

    def step(self, operator: OfdmaUplinkOperator, state: State, layer: Layer) -> State:
        link = operator.link
        variance = state.variance * self.softness(layer)
        decided, _ = link.constellation.posterior(state.symbols, variance)
        data = link.own_gains(state.channels["end_to_end"]) * link.on_tones(decided)
        rebuilt = to_samples(data)[..., : link.unknowns]  # (35)
        head = operator.observation.samples[..., : link.unknowns]
        cancelled = head - rebuilt * self.data_cancellation(layer)[..., None]
        taps, error = self._average(operator, cancelled, layer)
        cleaned = head_without_pilots(operator, taps)
        replaced = cleaned + (rebuilt - cleaned) * self.cancellation_gain(layer)[..., None]
        result = zero_force(operator, taps, error, replaced)
        if self.is_unfolded or not self.options.threshold:
            return result
        changed = power(link.constellation.nearest(result.symbols) - decided) > 1e-6
        return replace(result, converged=changed.float().mean(1) < self.options.threshold)
