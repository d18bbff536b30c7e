"""The two references that are given the truth."""

from typing import Literal

import torch

from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth
from unfolded.links.mobile_relay import MobileRelay, MobileRelayOperator
from unfolded.links.multi_relay import MultiRelayOperator
from unfolded.links.ofdma_uplink import OfdmaUplinkOperator
from unfolded.links.sfbc_relay import SfbcRelay, SfbcRelayOperator
from unfolded.links.single_carrier_relay import SingleCarrierRelayOperator
from unfolded.receivers import subblock_detectors
from unfolded.receivers.base import Oracle, ReceiverOptions, State
from unfolded.receivers.hybrid import equalise_mmse
from unfolded.receivers.subblock_detectors import DetectorOptions
from unfolded.receivers.td_mmse import PilotData, combine_phases
from unfolded.receivers.tikhonov import detect_lmmse
from unfolded.receivers.values import Layer
from unfolded.receivers.weighted_average import zero_force

# The share of a true channel's energy that an oracle's basis may miss.
_TOLERANCE = 1e-10


class PerfectCsi(Oracle):
    """The paper's detector, given the true channel."""

    name = "perfect_csi"
    Options = DetectorOptions
    options: DetectorOptions

    def check(self, link: Link) -> None:
        if isinstance(link, MobileRelay):
            self.options.check_fit(link)
        elif self.options.replace(iterations=None) != DetectorOptions():
            raise InputError("perfect_csi's detector options apply to link=mobile_relay only")

    def reveal(self, observation: Observation, truth: Truth) -> State:
        operator, channels = observation.link.operator(observation, _TOLERANCE), truth.channels
        match operator:
            case MultiRelayOperator():
                detected = detect_lmmse(operator, channels["end_to_end"], operator.total_noise)[:2]
            case MobileRelayOperator():
                mmse = float(self.options.detector != "zf")
                detected = subblock_detectors.detect(operator, channels, self.options, mmse)
            case SfbcRelayOperator():
                detected = combine_phases(operator, channels)
            case OfdmaUplinkOperator():
                return zero_force(operator, channels["end_to_end"])
            case SingleCarrierRelayOperator():
                return equalise_mmse(operator, channels)
            case _:
                detected = operator.detect(operator.response_of(channels), *operator.no_symbols())
        return State(channels, *detected)


class GenieOptions(ReceiverOptions):
    """`estimator=pilot_data` is neves2012's perfect-data variant."""

    estimator: Literal["lmmse", "pilot_data"] = "lmmse"


class Genie(Oracle):
    """The LMMSE channel given the true data; the matched filter given all else that is true."""

    name = "genie"
    Options = GenieOptions
    options: GenieOptions

    def check(self, link: Link) -> None:
        if self.options.estimator == "pilot_data" and not isinstance(link, SfbcRelay):
            raise InputError("receiver.estimator=pilot_data applies to link=sfbc_relay only")

    def reveal(self, observation: Observation, truth: Truth) -> State:
        operator = observation.link.operator(observation, _TOLERANCE)
        certain = torch.zeros_like(truth.symbols.real)
        if isinstance(operator, SfbcRelayOperator) and self.options.estimator == "pilot_data":
            layer = Layer(1, certain[:, :1])
            channels = {"end_to_end": PilotData().refine(operator, truth.symbols, certain, layer)}
        else:
            channels = operator.channels(operator.estimate_channel(truth.symbols, certain)[0])
        response = operator.response_of(truth.channels)
        return State(channels, *operator.detect(response, truth.symbols, certain))
