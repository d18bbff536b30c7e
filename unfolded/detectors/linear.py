"""Linear detection: that of the link's paper, or the operator's where there is no paper."""

from functools import singledispatch
from typing import Any

from torch import Tensor

from unfolded.detectors import subblock
from unfolded.detectors.alamouti import combine_phases
from unfolded.detectors.banded_lmmse import detect_lmmse
from unfolded.detectors.two_slot_mmse import equalise_mmse
from unfolded.detectors.zero_forcing import zero_force
from unfolded.dsp.tensors import power
from unfolded.links.base import Link
from unfolded.links.blocks import Channels
from unfolded.links.mobile_relay import MobileRelayOperator
from unfolded.links.multi_relay import MultiRelayOperator
from unfolded.links.ofdma_uplink import OfdmaUplinkOperator
from unfolded.links.operator import Operator
from unfolded.links.sfbc_relay import SfbcRelayOperator
from unfolded.links.single_carrier_relay import SingleCarrierRelayOperator
from unfolded.unfolding.detector import Detector
from unfolded.unfolding.states import Csi, SymbolEstimate
from unfolded.unfolding.values import Layer

# Unbiased symbols, and the variance of their error.
Detected = tuple[Tensor, Tensor]


class Linear(Detector):
    """Applies the linear MMSE filter over the antennas, or the linear detector of a link's paper.

    Over antennas, the channel's error counts as noise in the filter. A paper's detector stays as
    it is printed, and the error widens the variance of its symbols, which scales their LLRs.
    """

    name = "linear"
    trainable = False

    def check(self, link: Link) -> None:
        super().check(link)
        subblock.DetectorOptions().check_fit(link)

    def start(self, operator: Operator[Any], csi: Csi, layer: Layer) -> SymbolEstimate:
        if operator.scores_tones:
            symbols, variance = operator.detect(csi.response, *operator.no_symbols(), csi.noise)
        else:
            symbols, variance = detect_known(operator, csi.channels)
            variance = variance * operator.by_symbol(
                csi.noise / operator.noise(power(csi.response))
            )
        return SymbolEstimate(symbols=symbols, variance=variance)


def _by_operator(operator: Operator[Any], channels: Channels, *_: Any) -> Detected:
    return operator.detect(operator.response_of(channels), *operator.no_symbols())


# Called with an operator and channels, which it takes as exact; on mobile_relay also with options.
detect_known = singledispatch(_by_operator)


@detect_known.register
def _(operator: MultiRelayOperator, channels: Channels, *_: Any) -> Detected:
    return detect_lmmse(operator, channels["end_to_end"], operator.total_noise)[:2]


@detect_known.register
def _(operator: MobileRelayOperator, channels: Channels, options: Any = None) -> Detected:
    options, amplitudes = options or subblock.DetectorOptions(), operator.data_amplitudes
    symbols, variance = subblock.detect(operator, channels, options, options.regularisation)
    return symbols / amplitudes, variance / amplitudes**2


# These three rely on the paper's pilots and powers.


@detect_known.register
def _(operator: SfbcRelayOperator, channels: Channels, *_: Any) -> Detected:
    return (_by_operator if operator.link.is_designed else combine_phases)(operator, channels)


@detect_known.register
def _(operator: OfdmaUplinkOperator, channels: Channels, *_: Any) -> Detected:
    if operator.link.is_designed:
        return _by_operator(operator, channels)
    found = zero_force(operator, channels["end_to_end"])
    return found.symbols, found.variance


@detect_known.register
def _(operator: SingleCarrierRelayOperator, channels: Channels, *_: Any) -> Detected:
    if operator.link.is_designed:
        return _by_operator(operator, channels)
    found = equalise_mmse(operator, channels)
    return found.symbols, found.variance
