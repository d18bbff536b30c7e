"""Holding a slot's estimate against samples that it did not fit."""

import enum
import math
from typing import get_args

import torch
from torch import Tensor

from unfolded.detectors.propagation import Sites
from unfolded.dsp.constellations import Modulation, constellation
from unfolded.dsp.tensors import TINY, constant, power, scatter
from unfolded.errors import warn
from unfolded.receivers.slot import Detection, Slot
from unfolded.receivers.survey import DelaySpectrum

# Symbols of each stream by which its constellation is judged.
_SAMPLE = 512
# What another constellation must gain over the named one: nats a symbol, and standard errors.
_LEAST_GAIN, _CHANCES = 0.02, 5.0
# The data's residual may be this much above the noise without anything being wrong.
_MARGIN = 1.3


class Fault(enum.IntEnum):
    """Why an estimate cannot be trusted. Of several, the last names the likeliest cause."""

    NONE = 0
    DATA = 1
    PATHS = 2
    MODULATION = 3
    SILENCE = 4


_MESSAGES = {
    Fault.DATA: (
        "the data do not fit the channel that the pilots show. It may change too fast for the "
        "pilot symbols, its paths may be too far apart for the pilot tones, or interference may "
        "hit the data alone. The stated error has grown"
    ),
    Fault.PATHS: (
        "the pilots hold paths that the estimate cannot. The delay spread may pass a quarter of "
        "a symbol, or another stream may send the same pilots. The stated error has grown"
    ),
    Fault.MODULATION: (
        "the data seem to be in another constellation than the one named, or at another power. "
        "The channel comes from the pilots alone"
    ),
    Fault.SILENCE: "nothing at all was received",
}


def warn_of(faults: Tensor) -> None:
    """One warning for a batch, which names the commonest of its `faults` (B,)."""
    if not faults.is_meta and faults.any():
        cause = _MESSAGES[Fault(int(faults[faults > 0].mode()[0]))]
        warn(f"the channel estimate of some slots is not reliable: {cause}.")


def missed_power(
    slot: Slot, response: Tensor, detection: Detection | None, colour: Tensor | None
) -> Tensor:
    """The power (B, U) of the paths that the `response` on the pilots' symbols leaves in them.

    Paths that pass for interference, and give the noise a `colour`, are sought in the data too:
    there, delays differ that look alike on the pilots.
    """
    rows, tones = slot.layout.pilot_rows, slot.received.shape[3]
    left = _paths(slot, slot.residual(rows, response), slot.at(rows, slot.pilots), colour, False)
    if colour is None or detection is None or slot.constellations is None:
        return left
    sent = detection.mean * slot.data_amplitudes + slot.at_data(slot.pilots)
    residual = slot.at_data(slot.received) - (detection.channel * sent[:, :, None]).sum(1)
    by_row = (x.unflatten(2, (-1, tones)) for x in (residual, sent))
    return left.maximum(_paths(slot, next(by_row), next(by_row), colour, True))


def _paths(
    slot: Slot, residual: Tensor, sent: Tensor, colour: Tensor | None, on_data: bool
) -> Tensor:
    """Paths are found after whitening, and measured before it, which takes most of their power."""
    spectrum = DelaySpectrum.of(slot.layout, residual, sent, on_data)
    is_path = spectrum.stands_out(slot.noise.mean(1))
    if on_data:  # wrong decisions leave a little of each path that was found
        heard = slot.at(slot.layout.data_rows, slot.received)
        is_path &= spectrum.profile > DelaySpectrum.of(slot.layout, heard, sent, True).profile / 2
    if colour is not None:
        coloured = (colour @ residual.flatten(2)).view_as(residual)
        spectrum = DelaySpectrum.of(slot.layout, coloured, sent, on_data)
    level = power(sent).sum((2, 3)) / (sent != 0).sum((2, 3)).clamp_min(1) + TINY
    # Each symbol of a group adds its share of a path.
    rows = sent.shape[2] / spectrum.values.shape[3]
    return ((spectrum.profile - spectrum.floor).clamp_min(0) * is_path).mean(2) / (level * rows)


def noise_rise(slot: Slot, detection: Detection) -> Tensor:
    """The factor (B, rows with data) by which the data's noise is off, or 1 if by chance."""
    terms = slot.received.shape[1] * slot.received.shape[3]
    misfit = detection.misfit
    return torch.where(
        misfit.log().abs() > math.log(_MARGIN * (1 + _CHANCES / terms**0.5)), misfit, 1
    )


def doubt(slot: Slot, detection: Detection) -> Tensor:
    """The mean variance (B, U, 1, T, 1) of the decisions on each symbol.

    They do not remove more of the pilots' error than they know, whatever their own fit claims.
    """
    rows, spread = slot.layout.data_rows, detection.covariance.diagonal(0, 1, 2).real.mT
    by_row = (spread * slot.data_amplitudes.square()).unflatten(2, (len(rows), -1)).mean(3)
    return scatter(by_row, constant(rows, by_row), slot.received.shape[2])[:, :, None, :, None]


def has_other_constellation(slot: Slot, detection: Detection) -> Tensor:
    """Whether (B,) another constellation explains a stream's data clearly better than the named.

    It is judged on the linear filter's estimates near the pilots, which owe nothing to either.
    """
    assert slot.constellations is not None
    tones, near = slot.received.shape[3], slot.layout.near_rows
    rows = constant(near, detection.noise)[: max(1, len(near) // 3, math.ceil(_SAMPLE / tones))]
    places = (rows[:, None] * tones + torch.arange(tones, device=rows.device)).flatten()
    places = places[:: max(1, len(places) // _SAMPLE) | 1]
    gram, matched = (part[..., places] for part in (detection.gram, detection.matched))
    symbols, variance, _ = Sites.unknown(matched).filtered(gram, matched)
    has_data = (slot.data_amplitudes[:, places] > 0) & (variance < 1e3)
    symbols, variance = torch.where(has_data, symbols, 0), variance.clamp(1e-5, 1e3)
    # Each may also blame a channel that is worse than stated.
    levels = torch.stack([variance, 3 * variance + 1e-3])
    scores = {}
    for points in map(constellation, get_args(Modulation)):
        both = points.log_likelihood(symbols, levels).clamp_min(-12) * has_data
        scores[points] = torch.where((both[0] - both[1]).sum(2, keepdim=True) > 0, both[0], both[1])
    named = torch.stack([scores[each][:, user] for user, each in enumerate(slot.constellations)], 1)
    gains, count = torch.stack(list(scores.values())) - named, has_data.sum(2).clamp_min(1)
    total, chance = gains.sum(3), gains.square().sum(3).sqrt()
    return ((total > _LEAST_GAIN * count) & (total > _CHANCES * chance)).any(0).any(1)


def disagrees_with_pilots(
    slot: Slot, from_pilots: Tensor, error: Tensor, with_data: Tensor
) -> Tensor:
    """Whether (B, U) the estimate `with_data` is further from the one `from_pilots` than the
    latter's `error` allows. Each is (B, U, A, T', K) on the pilots' symbols.

    Wrong decisions confirm the channel that they came from, but cannot bend the pilots.
    """
    rows = slot.layout.pilot_rows
    weights = (power(slot.at(rows, slot.pilots)) / slot.at(rows, slot.noise)[:, None])[:, :, None]
    distance, allowed = (
        (x * weights).sum((2, 3, 4)) for x in (power(with_data - from_pilots), error)
    )
    # In units of the noise, the error is also the number of terms in the distance.
    return distance > 2.5 * allowed + _CHANCES * (allowed + TINY).sqrt() + _CHANCES
