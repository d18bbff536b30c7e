"""Detectors, which are given a channel and give symbols."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from unfolded.dsp.tensors import TINY, power
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Observation
from unfolded.links.operator import Operator, own_power
from unfolded.unfolding.checks import check_values, checked_variance, named, refusal
from unfolded.unfolding.method import Method, absent
from unfolded.unfolding.states import ChannelEstimate, Csi, Estimate, SymbolEstimate
from unfolded.unfolding.values import Layer


class Detector(Method):
    """The base class of detectors, which are given a channel estimate and recover the symbols.

    A subclass writes `start` and, if it iterates, `step`. It declares its options and learnable
    values as a `Receiver` does. A detector cannot run alone: `chain` puts it behind an estimator.

    Examples:
        >>> import unfolded
        >>> class Matched(unfolded.Detector):
        ...     def start(self, operator, csi, layer):
        ...         symbols, variance = operator.detect(csi.response, *operator.no_symbols())
        ...         return unfolded.SymbolEstimate(symbols=symbols, variance=variance)
        >>> observation, truth = unfolded.make_link("multi_relay").draw(blocks=4, snr_db=20)
        >>> tuple(unfolded.chain("lmmse", Matched)(observation)[-1].llr.shape)
        (4, 128, 2)
    """

    part_kind = "detector"

    def start(self, operator: Any, csi: Csi, layer: Layer) -> SymbolEstimate:
        """Compute the first estimate of the data symbols. Every subclass writes it.

        Args:
            operator: The link's `Operator` for this batch.
            csi: The channel estimate and the variance of its error.
            layer: Layer 0. Call a `Value` with it to get that value.
        """
        raise NotImplementedError

    @absent
    def step(self, operator: Any, csi: Csi, state: Any, layer: Layer) -> SymbolEstimate:
        """Compute one iteration, and return the new estimate. A subclass that iterates writes it.

        Args:
            operator: The link's `Operator` for this batch.
            csi: The channel estimate and the variance of its error.
            state: The `SymbolEstimate` that `start` or the previous step returned.
            layer: The current layer, from 1 to the depth.
        """
        raise NotImplementedError

    def forward(
        self, observation: Observation, csi: Csi, depth: int | None = None
    ) -> list[Estimate]:
        """Detect a batch with the channel `csi`, and return an `Estimate` for each iteration.

        The list runs from the start to iteration `depth`, which is the detector's own by default.
        Its estimates hold no channels.
        """
        return self._iterate(observation, depth, csi)

    def _report(self, link: Link, state: Any, layer: Layer) -> Estimate:
        if not isinstance(state, SymbolEstimate) or (state.llr is None and state.variance is None):
            raise refusal(self, state, "a SymbolEstimate with `symbols` and `variance`, or `llr`")
        points, confidence = link.constellation, self.confidence(layer)
        symbols: Any = state.symbols
        variance, llr, shape = state.variance, state.llr, (len(layer.snr), link.symbol_count)
        if llr is not None:
            check_values(self, "llr", llr, (*shape, points.bits_per_symbol), False)
            llr = llr * confidence[..., None]
        if llr is not None and (symbols is None or variance is None):
            return Estimate({}, *points.from_llr(llr), llr)
        check_values(self, "symbols", symbols, shape, True)
        variance = checked_variance(self, "variance", variance, symbols) / confidence
        return Estimate(
            {}, symbols, variance, points.llr(symbols, variance) if llr is None else llr
        )


def make_csi(operator: Operator[Any], found: ChannelEstimate, estimator: Method) -> Csi:
    """What a detector is given of the channel that `estimator` has `found`."""
    try:
        response = operator.response_of(found.channels)
    except KeyError as missing:
        raise InputError(
            f"{named(estimator)} gave no channel {missing}, which detection on "
            f"{operator.link.name} needs"
        ) from None
    gains = power(response)
    noise = operator.noise(gains).expand(operator.received.shape)
    csi = Csi(found.channels, response, gains.new_zeros(()).expand_as(gains), noise)
    if found.response_variance is not None:
        error = checked_variance(estimator, "response_variance", found.response_variance, response)
    elif found.channel_variance is not None:
        error = _response_variance(operator, found.channels, found.channel_variance, gains)
    else:
        return csi
    energy = operator.place_power(operator.no_symbols()[1]) + operator.pilot_power
    added = own_power(error, energy) + operator.basis.leak(error, energy)
    return replace(csi, variance=error, noise=noise + added)


def _response_variance(
    operator: Operator[Any], channels: dict[str, Tensor], variance: Tensor, gains: Tensor
) -> Tensor:
    """Where channels are not gains on tones, each path gets the relative error of `end_to_end`."""
    if operator.scores_tones:
        return operator.response_of({"end_to_end": variance})
    error, energy = (x.flatten(1).sum(1) for x in (variance, power(channels["end_to_end"])))
    share = (error / (energy + TINY))[:, None, None, None, None]
    return (gains.mean((3, 4), keepdim=True) * share).expand_as(gains)
