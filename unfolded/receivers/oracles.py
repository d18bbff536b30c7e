"""The two references that are given the truth."""

from dataclasses import replace
from typing import Any, Literal

import torch

from unfolded.detectors.linear import detect_known
from unfolded.detectors.subblock import DetectorOptions
from unfolded.dsp.tensors import TINY
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth
from unfolded.links.impairments import rotation
from unfolded.links.offsets import delay_channels, turn_channels, without_offsets
from unfolded.links.sfbc_relay import SfbcRelay, SfbcRelayOperator
from unfolded.receivers.td_mmse import PilotData
from unfolded.unfolding.method import ReceiverOptions
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer

# The share of a true channel's energy that an oracle's basis may miss.
_TOLERANCE = 1e-10


class Oracle(Receiver):
    """A reference that is given the truth: call it as `oracle(observation, truth)`."""

    trainable = False
    needs_truth = True

    def reveal(self, observation: Observation, truth: Truth) -> State:
        raise NotImplementedError

    def forward(self, observation: Observation, truth: Truth) -> list[Any]:  # type: ignore[override]
        self.check(observation.link)
        state, layer = (
            self.reveal(observation, truth),
            Layer(0, observation.noise_variance[:, None]),
        )
        state = replace(state, conditions=truth.offsets.conditions if truth.offsets else {})
        return [self._report(observation.link, state, layer)]


class PerfectCsi(Oracle):
    """Gives the true channel to the link's linear detector, as a reference for the error rate."""

    name = "perfect_csi"
    Options = DetectorOptions
    options: DetectorOptions

    def check(self, link: Link) -> None:
        self._check_bits(link)
        self.options.check_fit(link)

    def reveal(self, observation: Observation, truth: Truth) -> State:
        observation, channels = without_offsets(observation, truth.channels, truth.offsets)
        operator = self._bind(observation, _TOLERANCE)
        return State(truth.channels, *detect_known(operator, channels, self.options))


class GenieOptions(ReceiverOptions):
    """`estimator=pilot_data` gives the true data to the estimator of neves2012, on `sfbc_relay`."""

    estimator: Literal["lmmse", "pilot_data"] = "lmmse"


class Genie(Oracle):
    """Estimates the channel given the true data, and detects each symbol given everything else.

    It is a reference. Its channel is the linear MMSE estimate, and its detector is the matched
    filter of the true channel after the other true symbols have been cancelled.
    """

    name = "genie"
    Options = GenieOptions
    options: GenieOptions

    def check(self, link: Link) -> None:
        self._check_bits(link)
        if self.options.estimator == "pilot_data" and not isinstance(link, SfbcRelay):
            raise InputError("receiver.estimator=pilot_data applies to link=sfbc_relay only")
        if self.options.estimator == "pilot_data" and link.is_designed:
            raise InputError(
                "receiver=genie with estimator=pilot_data cannot work with link.design"
            )

    def reveal(self, observation: Observation, truth: Truth) -> State:
        link, offsets = observation.link, truth.offsets
        # A channel that changes within the symbol moves with the window, so the delay stays in.
        keeps_delay = offsets is not None and link.paths()[1]
        removed = (
            replace(offsets, timing=offsets.timing * 0) if offsets and keeps_delay else offsets
        )
        observation, channels = without_offsets(observation, truth.channels, removed)
        operator, certain = (
            self._bind(observation, _TOLERANCE),
            torch.zeros_like(truth.symbols.real),
        )
        response = operator.response_of(channels)
        if offsets and keeps_delay:
            tones = torch.fft.fftfreq(link.grid[1], dtype=certain.dtype, device=certain.device)
            turn = rotation(-offsets.timing, tones)[:, None, None]
            coefficients = operator.estimate_channel(truth.symbols, certain, turn=turn)[0]
            channels, response = operator.channels(coefficients), response * turn[:, None]
        elif isinstance(operator, SfbcRelayOperator) and self.options.estimator == "pilot_data":
            layer = Layer(1, certain[:, :1])
            channels = {"end_to_end": PilotData().refine(operator, truth.symbols, certain, layer)}
        else:
            channels = operator.channels(operator.estimate_channel(truth.symbols, certain)[0])
        if offsets:
            channels = delay_channels(link, channels, offsets.timing)
            channels = turn_channels(link, channels, offsets.frequency)
        symbols, variance = operator.detect(response, truth.symbols, certain)
        # The filter corrects the true symbol by what was received. Where nothing of a symbol
        # arrives there is no correction, and the truth itself must not pass for an estimate.
        return State(channels, torch.where(variance * TINY < 0.5, symbols, 0), variance)
