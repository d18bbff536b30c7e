"""lalos2010: algorithms 1 to 3, each followed by the MMSE equaliser."""

from typing import Any, Literal

import torch
from torch import Tensor

from unfolded.detectors.two_slot_mmse import equalise_mmse
from unfolded.dsp.tensors import TINY, power
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.single_carrier_relay import SingleCarrierRelay, SingleCarrierRelayOperator
from unfolded.settings import added
from unfolded.unfolding.method import ReceiverOptions
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer, Value


def _pilot_tones(operator: SingleCarrierRelayOperator) -> tuple[Tensor, Tensor]:
    """The training frames and the data frames on the tones k_i, (B, relays, frames, 2, L)."""
    link = operator.link
    tones = operator.received[..., :: link.block_length // link.pilots]
    frames = tones.unflatten(1, (link.relays, -1, 2))
    return frames[:, :, : link.training_blocks], frames[:, :, link.training_blocks :]


def _trained(operator: SingleCarrierRelayOperator) -> tuple[Tensor, Tensor]:
    """Estimate both channels (B, relays, L) from the unit-modulus pilots, by (8) and (9)."""
    pilots = operator.observation.pilots[:, None, None]
    direct, relayed = (_pilot_tones(operator)[0].mean(2) * pilots.conj()).unbind(2)
    return direct, relayed


def _correlations(operator: SingleCarrierRelayOperator) -> tuple[Tensor, Tensor]:
    """Return the first slot's power (16) and the slots' correlation (18), each (B, relays, L)."""
    first, second = _pilot_tones(operator)[1].unbind(3)
    return power(first).mean(2), (second * first.conj()).mean(2)


def _finish(operator: SingleCarrierRelayOperator, direct: Tensor, relayed: Tensor) -> State:
    channels = {"sd": torch.fft.ifft(direct), "end_to_end": torch.fft.ifft(relayed)}  # (10)
    return equalise_mmse(operator, channels)


class TrainingLeastSquares(Receiver):
    """Estimates the direct and the relayed channel from the pilots by least squares.

    Paper: lalos2010, algorithm 1, equations (8) to (10).
    """

    name = "training_ls"
    links = (SingleCarrierRelay,)
    trainable = False

    def check(self, link: Link) -> None:
        super().check(link)
        assert isinstance(link, SingleCarrierRelay)
        if link.placement != "optimal":
            raise InputError("receiver=training_ls needs the nulls of link.placement=optimal")

    def start(self, operator: SingleCarrierRelayOperator, layer: Layer) -> State:
        return _finish(operator, *_trained(operator))


class Hybrid(Receiver):
    """Estimates the direct channel from pilots, and the relayed one from the data's correlation.

    Paper: lalos2010, algorithm 2, equation (14).
    """

    name = "hybrid"
    links = (SingleCarrierRelay,)
    trainable = False

    def start(self, operator: SingleCarrierRelayOperator, layer: Layer) -> State:
        direct, cross = _trained(operator)[0], _correlations(operator)[1]
        return _finish(operator, direct, cross * direct / (power(direct) + TINY))


class RefinedOptions(ReceiverOptions):
    """`turns` says whose frames the direct channel's power (16) is averaged over: those of `all`
    relays, or only the `own` turn's."""

    turns: Literal["all", "own"] = added("all", before="own")


class HybridRefined(Receiver):
    """Runs `hybrid`, but also takes the direct channel's amplitude from the data's correlation.

    Paper: lalos2010, algorithm 3, equation (17).
    """

    name = "hybrid_refined"
    links = (SingleCarrierRelay,)
    Options = RefinedOptions
    options: RefinedOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # The share of the direct amplitude that comes from correlation, not from training.
        self.amplitude_weight = Value(1.0, 0.5, kind="fraction")
        # The weight of the training estimate (9), against |Λ_SD|² for the correlation's.
        self.training_weight = Value(0.0, 0.5)
        self.regularisation = Value(0.0, 0.02)

    def start(self, operator: SingleCarrierRelayOperator, layer: Layer) -> State:
        (direct, relayed), (own, cross) = _trained(operator), _correlations(operator)
        own = own.mean(1, keepdim=True) if self.options.turns == "all" else own
        refined = direct.sgn() * own.sqrt()  # (17)
        direct = direct + (refined - direct) * self.amplitude_weight(layer)[..., None]
        # Without the second slot's nulls, (9) is mostly data.
        weight = self.training_weight(layer)[..., None] * (operator.link.placement == "optimal")
        total = power(direct) + weight + self.regularisation(layer)[..., None] + TINY
        return _finish(operator, direct, (cross * direct + relayed * weight) / total)  # (14)
