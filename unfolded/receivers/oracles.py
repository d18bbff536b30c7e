"""The two references that are given the truth."""

from typing import Literal

import torch

from unfolded.dsp.tensors import TINY
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth
from unfolded.links.sfbc_relay import SfbcRelay, SfbcRelayOperator
from unfolded.receivers.base import Oracle, ReceiverOptions, State
from unfolded.receivers.known_channel import check_detector, detect_known
from unfolded.receivers.subblock_detectors import DetectorOptions
from unfolded.receivers.td_mmse import PilotData
from unfolded.receivers.values import Layer

# The share of a true channel's energy that an oracle's basis may miss.
_TOLERANCE = 1e-10


class PerfectCsi(Oracle):
    """The paper's detector, given the true channel."""

    name = "perfect_csi"
    Options = DetectorOptions
    options: DetectorOptions

    def check(self, link: Link) -> None:
        check_detector(link, self.options)

    def reveal(self, observation: Observation, truth: Truth) -> State:
        return detect_known(self._bind(observation, _TOLERANCE), truth.channels, self.options)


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
        if self.options.estimator == "pilot_data" and link.is_designed:
            raise InputError(
                "receiver=genie with estimator=pilot_data cannot work with link.design"
            )

    def reveal(self, observation: Observation, truth: Truth) -> State:
        operator = self._bind(observation, _TOLERANCE)
        certain = torch.zeros_like(truth.symbols.real)
        if isinstance(operator, SfbcRelayOperator) and self.options.estimator == "pilot_data":
            layer = Layer(1, certain[:, :1])
            channels = {"end_to_end": PilotData().refine(operator, truth.symbols, certain, layer)}
        else:
            channels = operator.channels(operator.estimate_channel(truth.symbols, certain)[0])
        response = operator.response_of(truth.channels)
        symbols, variance = operator.detect(response, truth.symbols, certain)
        # The filter corrects the true symbol by what was received. Where nothing of a symbol
        # arrives there is no correction, and the truth itself must not pass for an estimate.
        return State(channels, torch.where(variance * TINY < 0.5, symbols, 0), variance)
