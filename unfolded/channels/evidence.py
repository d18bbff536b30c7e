"""What the numbers along one axis of a channel array look like."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

MIN_REALISATIONS = 10
_MOST_VALUES = 2**20
_SMOOTH, _SMOOTH_RUN = 0.8, 16
# Four standard deviations of the ratio of two halves' powers, times the root of the values' count.
_CHANCE_DB = 35.0


def rows_along(values: np.ndarray, axis: int) -> np.ndarray:
    """A sample of the lines along `axis` that are not zero, each at unit energy."""
    rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    if (most := max(16, _MOST_VALUES // rows.shape[1])) < len(rows):
        rows = rows[np.random.default_rng(0).choice(len(rows), most, replace=False)]
    rows = np.nan_to_num(rows[np.nan_to_num(rows).any(1)]).astype(complex)
    rows = rows / np.abs(rows).max(1, keepdims=True)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def decibels(power: np.ndarray | float) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-300))


@dataclass(frozen=True)
class Evidence:
    """The signs by which an axis of taps, of tones and of time steps can be told apart.

    Attributes:
        decays: the power sits in a small, early part of the axis, as in a delay profile.
        is_smooth: neighbours nearly agree, as tones and time steps do.
        is_delayed: the phase falls along the axis, as a causal channel's does over tones.
        has_gaps: some entries are nearly empty in every line, as guard tones are.
        is_compact: the power sits in a small part of the axis, early or late, as in clusters of
            paths, and that part does not look like a band of tones.
        fall_db: how much more power the first half has than the second, beyond chance.
    """

    decays: bool = False
    is_smooth: bool = False
    is_delayed: bool = False
    has_gaps: bool = False
    is_compact: bool = False
    fall_db: float = 0.0

    @property
    def is_level_and_smooth(self) -> bool:
        """Whether the axis could hold tones or time steps, rather than an oversampled response."""
        return self.is_smooth and not (self.decays or self.is_compact)

    @classmethod
    def along(cls, values: np.ndarray, axis: int) -> Self:
        rows = rows_along(values, axis)
        if len(rows) == 0 or (size := rows.shape[1]) < 2:
            return cls()
        profile = np.mean(np.abs(rows) ** 2, 0)
        turns = np.mean(rows[:, 1:] * rows[:, :-1].conj(), 0)
        turns /= np.sqrt(profile[1:] * profile[:-1]) + 1e-150
        halves = decibels(np.array([profile[: size // 2].sum(), profile[-(size // 2) :].sum()]))
        fall_db = max(0.0, float(halves[0] - halves[1]) - _CHANCE_DB / np.sqrt(rows.size))
        run = min(_SMOOTH_RUN, size // 3) or 1
        means = scipy.ndimage.uniform_filter1d(turns, run, mode="constant")
        best = complex(means[np.abs(means).argmax()])
        # Few lines agree by chance.
        is_smooth = size >= 8 and abs(best) > _SMOOTH and len(rows) * run >= 16
        if is_smooth and size >= 32:  # junk tones are spikes
            profile = scipy.ndimage.median_filter(profile, 9, mode="mirror") + 1e-150
        profile = profile / profile.sum()
        occupied, middle = 1 / np.sum(profile**2) / size, profile @ np.arange(size) / (size - 1)
        is_smooth &= bool(size >= 16 or occupied > 0.6)  # the taps of a sinc also agree
        spread = np.sqrt(-2 * np.log(np.clip(abs(best), 1e-9, 1 - 1e-12)))
        is_early = bool(occupied < 0.6 and middle < 0.45 and len(rows) >= 8)
        # The faint skirts of a sinc agree but for their sign, so ask where the power is.
        turn = complex(np.minimum(profile[1:], profile[:-1]) @ turns)
        agrees = is_smooth and abs(turn) > 0.5 and abs(np.angle(turn)) < 0.75 * np.pi
        # A smooth plateau early on is a band of tones, or a heavily oversampled response.
        is_plateau = agrees and np.sum(profile > profile.max() / 2) >= _SMOOTH_RUN + 4
        is_empty, is_strong = profile < 1e-2 * profile.max(), profile > 0.1 * profile.max()
        # A band ends at an edge, whereas a delay profile fades out.
        has_edges = bool(is_strong[~is_empty].mean() > 0.7)
        is_delayed = bool(is_smooth and -np.angle(best) > 0.3 * spread)
        return cls(
            decays=is_early and not is_plateau,
            is_smooth=is_smooth,
            is_delayed=is_delayed,
            has_gaps=bool(is_empty.mean() > 0.05 and has_edges and not is_early),
            is_compact=bool(occupied < 0.25 and not (agrees and (has_edges or is_delayed))),
            fall_db=fall_db,
        )


def is_counter(line: np.ndarray, others: np.ndarray) -> bool:
    """Whether a row or column is an index, a time or a delay, unlike the `others` (lines, n)."""

    def is_whole(values: np.ndarray) -> bool:
        return bool(np.all(np.nan_to_num(values) == np.nan_to_num(values).round()))

    def is_monotonic(values: np.ndarray) -> np.ndarray:
        signs = np.sign(np.diff(values.real))
        return np.abs(signs.sum(-1)) >= np.maximum(np.abs(signs).sum(-1), signs.shape[-1] / 2)

    if len(line) < 3 or not others.size or line.imag.any() or not np.ptp(line.real) > 0:
        return False
    others, steps = others[:: 1 + len(others) // 64], np.diff(line.real)
    if is_whole(line) and not is_whole(others) and len(np.unique(line)) > 2:
        return True
    # A few values are in order by chance.
    is_sure = len(line) >= MIN_REALISATIONS or line[0] == 0 or np.allclose(steps, steps[0], atol=0)
    return bool(is_sure and is_monotonic(line) and np.mean(is_monotonic(others)) < 0.25)


def parts_along(values: np.ndarray, axis: int) -> str | None:
    """`halves` or `pairs`, if the powers along an axis of real numbers repeat in that way."""
    rows = rows_along(values, axis)
    if len(rows) < 8 or (size := rows.shape[1]) % 2 or size < 4:
        return None
    power = np.mean(np.abs(rows) ** 2, 0)
    levels = decibels(power + 1e-12 * power.max())
    if levels.std() < 2 * 6 / np.sqrt(len(rows)) + 0.3:  # no more than chance
        return None

    def apart(first: np.ndarray, second: np.ndarray) -> float:
        return float(np.sqrt(np.mean((first - second) ** 2)))

    if apart(levels[: size // 2], levels[size // 2 :]) < 0.7 * levels.std():
        return "halves"
    within, between = apart(levels[::2], levels[1::2]), apart(levels[1:-1:2], levels[2::2])
    return "pairs" if within < 0.5 * between else None
