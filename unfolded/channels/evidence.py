"""What the numbers along one axis of a channel array look like."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

MIN_REALISATIONS = 10
_MOST_VALUES = 2**20
_SMOOTH, _SMOOTH_RUN = 0.8, 16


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
    """
    Attributes:
        decays: the power sits in a small, early part of the axis, as in a delay profile.
        is_smooth: neighbours nearly agree, as tones and time steps do.
        is_delayed: the phase falls along the axis, as a causal channel's does over tones.
        has_gaps: some entries are nearly empty in every line, as guard tones are.
    """

    decays: bool = False
    is_smooth: bool = False
    is_delayed: bool = False
    has_gaps: bool = False

    @classmethod
    def along(cls, values: np.ndarray, axis: int) -> Self:
        rows = rows_along(values, axis)
        if len(rows) == 0 or (size := rows.shape[1]) < 2:
            return cls()
        profile = np.mean(np.abs(rows) ** 2, 0)
        turns = np.mean(rows[:, 1:] * rows[:, :-1].conj(), 0)
        turns /= np.sqrt(profile[1:] * profile[:-1]) + 1e-150
        run = min(_SMOOTH_RUN, size // 3) or 1
        means = scipy.ndimage.uniform_filter1d(turns, run, mode="constant")
        best = complex(means[np.abs(means).argmax()])
        # Few lines agree by chance.
        is_smooth = size >= 8 and abs(best) > _SMOOTH and len(rows) * run >= 16
        if is_smooth and size >= 32:
            profile = (
                scipy.ndimage.median_filter(profile, 9, mode="mirror") + 1e-150
            )  # junk tones are spikes
        profile = profile / profile.sum()
        occupied, middle = 1 / np.sum(profile**2) / size, profile @ np.arange(size) / (size - 1)
        is_smooth &= bool(size >= 16 or occupied > 0.6)  # the taps of a sinc also agree
        spread = np.sqrt(-2 * np.log(np.clip(abs(best), 1e-9, 1 - 1e-12)))
        is_early = bool(occupied < 0.6 and middle < 0.45 and len(rows) >= 8)
        # A smooth plateau early on is a band of tones, or a heavily oversampled response.
        is_plateau = is_smooth and np.sum(profile > profile.max() / 2) >= _SMOOTH_RUN + 4
        return cls(
            is_early and not is_plateau,
            is_smooth,
            bool(is_smooth and -np.angle(best) > 0.3 * spread),
            bool(np.mean(profile < 1e-2 * profile.max()) > 0.05 and not is_early),
        )


def parts_along(values: np.ndarray, axis: int) -> str | None:
    """`halves` or `pairs`, if the powers along an axis of real numbers repeat in that way."""
    rows = rows_along(values, axis)
    if len(rows) < 8 or (size := rows.shape[1]) % 2 or size < 4:
        return None
    power = np.mean(np.abs(rows) ** 2, 0)
    levels = decibels(power + 1e-12 * power.max())
    if levels.std() < 3 * 6 / np.sqrt(len(rows)) + 0.3:  # no more than chance
        return None

    def apart(first: np.ndarray, second: np.ndarray) -> float:
        return float(np.sqrt(np.mean((first - second) ** 2)))

    if apart(levels[: size // 2], levels[size // 2 :]) < 0.7 * levels.std():
        return "halves"
    within, between = apart(levels[::2], levels[1::2]), apart(levels[1:-1:2], levels[2::2])
    return "pairs" if within < 0.5 * between else None
