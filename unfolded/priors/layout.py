"""What a pattern of pilots can tell of each stream's channel."""

import numpy as np

from unfolded.errors import InputError
from unfolded.priors.delays import DelayGrid, Sampling

# Two streams whose pilots correlate this well at some delay look alike there.
_ALIKE = 0.85
_LONGEST_PERIOD = 48
# Kaiser's window of this shape has side lobes 52 dB down, and a main lobe of ±2.4 cells.
_TAPER = 7.0
# A pilot under data counts about as if the data were noise at 6 dB above the true one.
_UNDER_DATA = 4.0


class Layout:
    """The pilots and data of U streams, on T OFDM symbols and K tones.

    Args:
        pilots: (U, T, K), what is known to be sent, and 0 elsewhere. Pilots of the same sizes and
            cover codes can share one layout.
        data: (U, T, K), true where a stream sends data.
        streams: the streams' numbers, for messages.

    Attributes:
        groups: runs of neighbouring pilot symbols that a cover code spans, or single ones.
        is_preamble: whether few early symbols hold most pilots, and the others follow the phase.
        spacing: (U,). Delays that differ by a symbol's length over this look alike on the pilots.
        row_spacing: (U,), the same on one of the groups alone.
        is_exact: whether one step reaches the exact estimate, as with combs that do not overlap.
        clean: (T', K), true at the pilots on `pilot_rows` that lie under no data.
        tapers: (U or 1, K), over the pilots' tones and over the data's.
        covered: (U, K), true at the tones that a stream's pilots say anything about.
    """

    def __init__(
        self, grid: DelayGrid, pilots: np.ndarray, data: np.ndarray, streams: np.ndarray
    ) -> None:
        self.grid, energy = grid, np.abs(pilots) ** 2
        self.pilot_rows = np.flatnonzero(energy.any((0, 2)))
        self.data_rows = np.flatnonzero(data.any((0, 2)))
        self.other_rows = np.setdiff1d(self.pilot_rows, self.data_rows)
        self.clean = (energy.any(0) & ~data.any(0))[self.pilot_rows]
        self.pilot_count = int(energy.any(0).sum())
        self.has_covered_pilots = bool((energy.any(0) & data.any(0)).any())
        self.has_pilots_on_data_rows = len(self.other_rows) < len(self.pilot_rows)
        self.groups = _groups(pilots, self.pilot_rows)
        counts = energy.any(0).sum(1)
        full = np.flatnonzero(counts > 0.45 * counts.max())
        self.is_preamble = len(full) < len(self.pilot_rows) and np.ptp(full) < len(counts) / 3
        used = (energy > 0).any(1) | data.any(1)
        self.data_sampling = _sampling(grid, used, [_period(grid.tones[own]) for own in used])
        if (data & (energy > 0)).any():  # under their own data, pilots count as spread everywhere
            self.spacing, self.is_exact = np.ones(len(pilots)), True
            self.pilot_sampling, self.covered = self.data_sampling, used
        else:
            weights = energy / (1 + _UNDER_DATA * data.sum(0))
            by_tone, by_row = weights.sum(1), weights.sum(2)
            periods = np.array([_period(grid.tones[own > 0]) for own in by_tone])
            self.spacing = np.maximum(periods, _cover_spacing(grid, pilots, streams))
            is_shared = bool((energy > 0).sum(0).max() > 1)
            self.pilot_sampling = _sampling(grid, by_tone, self.spacing, is_shared)
            separable = by_row[..., None] * (by_tone / by_tone.sum(1, keepdims=True))[:, None]
            is_apart = not (is_shared or self.has_covered_pilots)
            self.is_exact = bool(is_apart and np.allclose(weights, separable, 0.01, 0))
            distances = [np.abs(grid.tones - np.c_[grid.tones[own > 0]]).min(0) for own in by_tone]
            self.covered = np.array(distances) <= np.maximum(periods, 4)[:, None]
        fullest = energy[np.arange(len(energy)), (energy > 0).sum(2).argmax(1)] > 0
        own_periods = [_period(grid.tones[own]) if own.sum() > 1 else 1 for own in fullest]
        self.row_spacing = np.maximum(self.spacing, own_periods)
        self.is_covered = bool(self.covered.all())
        self.merging = np.array([np.isin(self.pilot_rows, group) for group in self.groups], complex)
        self.tapers = [
            np.stack([_taper(grid.tones, own) for own in each.weights > 0])
            for each in (self.pilot_sampling, self.data_sampling)
        ]
        self.near_rows = np.argsort(
            np.abs(self.data_rows - np.c_[self.pilot_rows]).min(0), kind="stable"
        )


def _sampling(
    grid: DelayGrid, weights: np.ndarray, spacing: object, is_shared: bool = False
) -> Sampling:
    weights = (weights / weights.max(1, keepdims=True)).round(3)
    weights = weights[:1] if (weights == weights[0]).all() else weights
    return Sampling(grid, weights, spacing, is_shared)


def _period(tones: np.ndarray) -> float:
    """The least shift that lays most of these tones on others of them; else their mean distance."""
    for shift in range(1, min(_LONGEST_PERIOD, tones[-1] - tones[0]) + 1):
        if np.isin(tones[tones + shift <= tones[-1]] + shift, tones).mean() >= 0.75:
            return shift
    return (tones[-1] - tones[0] + 1) / len(tones)


def _cover_spacing(grid: DelayGrid, pilots: np.ndarray, streams: np.ndarray) -> np.ndarray:
    """One over the least delay, in symbols, at which another stream's pilots look like each one's.

    A cover code over the tones of a comb does that halfway through the comb's range.
    """
    unit = pilots / (np.linalg.norm(pilots, axis=1, keepdims=True) + 1e-30)
    counts, size = pilots.any(1).sum(1), 8 * grid.span
    spacing, distance = np.ones(len(pilots)), np.abs(np.fft.fftfreq(size))
    for first, second in zip(*np.triu_indices(len(pilots), 1), strict=True):
        product = np.zeros(size, complex)
        product[grid.tones % size] = (unit[first].conj() * unit[second]).sum(0)
        likeness = np.abs(np.fft.fft(product)) / np.sqrt(counts[first] * counts[second])
        if likeness.max() > _ALIKE:
            delay = distance[likeness > 0.995 * likeness.max()].min()
            if delay * grid.span < 0.9:
                raise InputError(
                    f"the pilots cannot tell stream {streams[first]} from stream "
                    f"{streams[second]}: they must take turns on the tones or symbols, or have "
                    "different cover codes"
                )
            spacing[[first, second]] = np.maximum(spacing[[first, second]], 1 / delay)
    return spacing


def _groups(pilots: np.ndarray, rows: np.ndarray) -> list[list[int]]:
    """A symbol joins the one before it while the group so far cannot tell its streams apart."""

    def are_apart(group: list[int]) -> bool:
        flat = pilots[:, group].reshape(len(pilots), -1)
        flat = flat / (np.linalg.norm(flat, axis=1, keepdims=True) + 1e-30)
        return bool(np.abs(np.triu(flat.conj() @ flat.T, 1)).max() < _ALIKE)

    groups: list[list[int]] = []
    for row in rows.tolist():
        if groups and groups[-1][-1] == row - 1 and not are_apart(groups[-1]):
            groups[-1].append(row)
        else:
            groups.append([row])
    return groups


def _taper(tones: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    low, high = tones[is_used][[0, -1]] + [-1, 1]
    place = np.clip(2 * (tones - low) / (high - low) - 1, -1, 1)
    return np.i0(_TAPER * np.sqrt(1 - place**2)) / np.i0(_TAPER) * is_used
