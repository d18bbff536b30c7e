"""The two references that are given the truth."""

from dataclasses import replace
from typing import Literal

import torch

from unfolded.dsp.tensors import TINY
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth
from unfolded.links.impairments import rotation, window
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
        channels, size = truth.channels, observation.link.grid[1]
        if truth.offsets:  # a cyclic shift of both samples and channel undoes an early window
            channels = {k: window(x, truth.offsets.timing, size) for k, x in channels.items()}
            samples = window(observation.samples, truth.offsets.timing, size)
            observation = replace(observation, samples=samples)
        state = detect_known(self._bind(observation, _TOLERANCE), channels, self.options)
        return replace(state, channels={name: truth.channels[name] for name in state.channels})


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
        response = operator.response_of(truth.channels)
        if truth.offsets:
            tones = torch.fft.fftfreq(
                operator.link.grid[1], dtype=certain.dtype, device=certain.device
            )
            turn = rotation(-truth.offsets.timing, tones)[:, None, None]
            coefficients = operator.estimate_channel(truth.symbols, certain, turn=turn)[0]
            channels, response = operator.channels(coefficients), response * turn[:, None]
        elif isinstance(operator, SfbcRelayOperator) and self.options.estimator == "pilot_data":
            layer = Layer(1, certain[:, :1])
            channels = {"end_to_end": PilotData().refine(operator, truth.symbols, certain, layer)}
        else:
            channels = operator.channels(operator.estimate_channel(truth.symbols, certain)[0])
        symbols, variance = operator.detect(response, truth.symbols, certain)
        # The filter corrects the true symbol by what was received. Where nothing of a symbol
        # arrives there is no correction, and the truth itself must not pass for an estimate.
        return State(channels, torch.where(variance * TINY < 0.5, symbols, 0), variance)
