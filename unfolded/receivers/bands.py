"""A resource grid, cut into bands that are estimated on their own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import constant, power
from unfolded.errors import InputError
from unfolded.priors.delays import DelayGrid
from unfolded.priors.layout import Layout
from unfolded.receivers.slot import Slot
from unfolded.receivers.slot_fit import SlotEstimate

# The work on a band grows faster than its width. One wider than the first is cut into pieces no
# wider than the second, which overlap by the third on each side.
_WIDEST, _PIECE, _OVERLAP = 1024, 660, 12
# Across a gap of more tones than this, a channel says little of itself.
_WIDE_GAP = 48
# The variance of a symbol of which nothing is known.
_UNKNOWN = 1e12


@dataclass(frozen=True, eq=False)
class SubBand:
    """The `streams` on the grid's `tones`, whose estimate counts on the `kept` ones of those."""

    layout: Layout
    streams: np.ndarray
    tones: slice
    kept: slice

    def of(self, whole: Slot) -> Slot:
        """This band of the `whole` grid."""

        def own(values: Tensor, axis: int) -> Tensor:
            is_all = values.shape[axis] in (1, len(self.streams))
            values = (
                values if is_all else values.index_select(axis, constant(self.streams, whole.noise))
            )
            return values.narrow(axis + 2, self.tones.start, self.tones.stop - self.tones.start)

        return replace(
            whole,
            layout=self.layout,
            received=whole.received[..., self.tones],
            pilots=own(whole.pilots, 1),
            amplitudes=own(whole.amplitudes, 0),
            constellations=whole.constellations
            and tuple(whole.constellations[n] for n in self.streams),
            priors=None if whole.priors is None else own(whole.priors, 1),
        )


def cut_into_bands(
    tones: np.ndarray, pilots: np.ndarray, data: np.ndarray, prefix_share: float, least_lead: int
) -> list[SubBand]:
    """The bands of a grid, whose `pilots` and `data` are as `Layout` takes them.

    It is cut at wide gaps, where no stream's tones reach across, and where it is too wide.
    """
    has_pilots, is_used = (pilots != 0).any(1), (pilots != 0).any(1) | data.any(1)
    for stream in np.flatnonzero(has_pilots.sum(1) < 2):
        raise InputError(f"stream {stream} needs pilots on at least two tones")
    before, after = (
        np.logical_or.accumulate(is_used, 1),
        np.logical_or.accumulate(is_used[:, ::-1], 1)[:, ::-1],
    )
    used = np.flatnonzero(is_used.any(0))
    is_cut = (np.diff(tones[used]) > _WIDE_GAP) | ~(before[:, used[:-1]] & after[:, used[1:]]).any(
        0
    )
    bands = []
    for run in np.split(used, np.flatnonzero(is_cut) + 1):
        first, last = (0 if run[0] == used[0] and run[0] < 12 else run[0]), run[-1] + 1
        last = len(tones) if last > len(tones) - 12 and run[-1] == used[-1] else last
        width = tones[last - 1] - tones[first] + 1
        count = math.ceil(width / _PIECE) if width > _WIDEST else 1
        edges = first + np.round(np.linspace(0, last - first, count + 1) / 12).astype(int) * 12
        for low, high in zip(edges[:-1], [*edges[1:-1], last], strict=True):
            own = slice(max(low - _OVERLAP, first), min(high + _OVERLAP, last))
            streams = np.flatnonzero(has_pilots[:, own].sum(1) > 1)
            if len(streams):
                places = tones[own] - (tones[own][len(tones[own]) // 2] if count > 1 else 0)
                grid = _grid(tuple(places.tolist()), prefix_share, least_lead)
                layout = Layout(grid, pilots[streams, :, own], data[streams, :, own], streams)
                bands.append(
                    SubBand(layout, streams, own, slice(low - own.start, high - own.start))
                )
    return bands


@lru_cache(maxsize=16)
def _grid(tones: tuple[int, ...], prefix_share: float, least_lead: int) -> DelayGrid:
    return DelayGrid(np.array(tones), prefix_share, least_lead)


def joined(
    whole: Slot, bands: Sequence[SubBand], estimates: Sequence[SlotEstimate]
) -> SlotEstimate:
    """The estimate on the whole grid, with symbols (B, U, T, K) too.

    Where a stream has no band, its channel is 0 and the error is its mean power.
    """
    (slots, streams, symbols, tones), antennas = whole.pilots.shape, whole.received.shape[1]
    decided = whole.received.new_zeros(whole.pilots.shape)
    variance = torch.full_like(decided.real, _UNKNOWN)
    channel, error = estimates[0].channel, estimates[0].channel_variance
    is_whole = channel.shape == (slots, streams, antennas, symbols, tones)
    if not is_whole:
        channel = channel.new_zeros(slots, streams, antennas, symbols, tones)
        error = torch.zeros_like(channel.real)
    is_known = np.zeros((streams, 1, 1, tones), bool)
    for band, found in zip(bands, estimates, strict=True):
        kept = slice(band.tones.start + band.kept.start, band.tones.start + band.kept.stop)
        own, rows = (constant(x, variance) for x in (band.streams, band.layout.data_rows))
        is_known[band.streams, ..., kept] = True
        if not is_whole:
            channel[:, own, :, :, kept] = found.channel[..., band.kept]
            error[:, own, :, :, kept] = found.channel_variance[..., band.kept]
        for target, values in (
            ((decided, found.symbols), (variance, found.variance)) if len(rows) else ()
        ):
            target[:, own[:, None], rows, kept] = values.unflatten(2, (len(rows), -1))[
                ..., band.kept
            ]
    if not is_known.all():
        known = constant(is_known, error)
        level = (power(channel) + error).sum(4, keepdim=True) / known.sum(
            3, keepdim=True
        ).clamp_min(1)
        error = torch.where(known, error, level.detach())
    fault = torch.stack([found.fault for found in estimates]).amax(0)
    return SlotEstimate(channel, error, decided, variance, fault)
