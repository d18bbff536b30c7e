"""zhang2009's detector: it removes the superimposed pilots, and divides by each tone's gain."""

import math

import torch
from torch import Tensor

from unfolded.dsp.ofdm import to_tones
from unfolded.dsp.tensors import TINY, power
from unfolded.links.ofdma_uplink import OfdmaUplink, OfdmaUplinkOperator
from unfolded.unfolding.states import State


def pilot_peak(link: OfdmaUplink) -> float:
    """The height of each user's pilot impulse (12)."""
    return math.sqrt(link.pilot_power * link.subcarriers)


def head_without_pilots(operator: OfdmaUplinkOperator, taps: Tensor) -> Tensor:
    """(32) on the first NL samples, the only ones that the pilots reach."""
    link = operator.link
    pilots = taps.flatten(1, 2).mT * pilot_peak(link)
    return operator.observation.samples[..., : link.unknowns] - pilots


def zero_force(
    operator: OfdmaUplinkOperator,
    taps: Tensor,
    channel_error: Tensor | float = 0.0,
    head: Tensor | None = None,
) -> State:
    """(32) and (33). A given `head` replaces the first samples of each symbol, as in (36)."""
    link, samples = operator.link, operator.observation.samples
    if link.training == "superimposed":
        head = head_without_pilots(operator, taps) if head is None else head
        samples = torch.cat([head, samples[..., link.unknowns :]], -1)
    gains = link.own_gains(taps)
    inverse = (power(gains) + TINY).reciprocal()
    symbols = link.off_tones(to_tones(samples) * gains.conj() * inverse)
    variance = link.off_tones((operator.noise_variance + channel_error) * inverse)
    return State({"end_to_end": taps}, symbols, variance)
