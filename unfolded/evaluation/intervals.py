"""Running totals and their 95 % intervals. The block is the sample, since errors come in bursts.

Memory does not grow with the number of blocks.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

_BINS_A_DB = 50
_FLOOR = 1e-30
_GROUPS = 40
# A file's rows are dealt into this many runs of neighbours, which may depend on each other.
_STRETCHES = 20


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def student_t(samples: int) -> float:
    return float(stdtrit(samples - 1, 0.975)) if samples > 1 else math.inf


def decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, _FLOOR))


def jackknife(replicates: np.ndarray) -> Interval:
    """The interval of any smooth function of several ratios' `replicates`.

    A group holds the same blocks in each ratio, so whatever noise they share cancels.
    """
    value, others = float(replicates[0]), replicates[1:]
    if len(others) == 0:
        return Interval(value, value, value)
    spread = math.sqrt((len(others) - 1) * others.var())
    reach = student_t(len(others)) * spread if len(others) > 1 else math.inf
    return Interval(value, value - reach, value + reach)


@dataclass
class Ratio:
    """Σ errors / Σ totals over blocks."""

    blocks: int = 0
    # Σe, Σt, Σe², Σe·t, Σt²
    sums: list[float] = field(default_factory=lambda: [0.0] * 5)
    # Blocks by their own ratio, in fine bins of dB, as JSON keys. Only kept for medians.
    histogram: dict[str, int] = field(default_factory=dict)
    # Σe and Σt of each of the groups that blocks are dealt into, for paired intervals.
    groups: list[list[float]] = field(default_factory=list)
    # With a channel file: the rows of its split; Σe and Σt by the stretches of those that blocks
    # use, as deviations from equal use; and the sum of the squared deviations.
    pool: int = 0
    stretches: list[list[float]] = field(default_factory=list)
    uses: float = 0.0

    def add(self, errors: np.ndarray, totals: np.ndarray, keep_histogram: bool = False) -> None:
        terms = (errors, totals, errors * errors, errors * totals, totals * totals)
        if self.groups or not self.blocks:  # version 1 of saved progress has none
            dealt = (self.blocks + np.arange(len(errors))) % _GROUPS
            sums = np.array([np.bincount(dealt, part, _GROUPS) for part in (errors, totals)])
            self.groups = (sums + (self.groups or 0)).tolist()
        self.blocks += len(errors)
        self.sums = [old + float(new.sum()) for old, new in zip(self.sums, terms, strict=True)]
        if keep_histogram:
            levels = 10 * np.log10(errors / (totals + _FLOOR) + _FLOOR)
            bins, counts = np.unique(np.round(levels * _BINS_A_DB).astype(int), return_counts=True)
            for key, count in zip(map(str, bins.tolist()), counts.tolist(), strict=True):
                self.histogram[key] = self.histogram.get(key, 0) + count

    def attribute(
        self, errors: np.ndarray, totals: np.ndarray, rows: np.ndarray, pool: int
    ) -> None:
        """Note the `rows` (blocks, n), of a split of `pool`, behind the blocks last added."""
        count = min(_STRETCHES, pool)
        shares = np.bincount(np.arange(pool) * count // pool) / pool
        used = np.eye(count)[rows * count // pool].sum(1) - rows.shape[1] * shares
        self.stretches = (np.stack([errors, totals]) @ used + (self.stretches or 0)).tolist()
        self.pool, self.uses = pool, self.uses + float(np.sum(used**2))

    @property
    def errors(self) -> float:
        return self.sums[0]

    def _ratio_and_variance(self) -> tuple[float, float]:
        errors, totals, squares, cross, total_squares = self.sums
        totals += _FLOOR
        ratio = errors / totals
        scatter = max(squares - 2 * ratio * cross + ratio**2 * total_squares, 0)
        of_blocks = scatter * self.blocks / max(self.blocks - 1, 1)
        return ratio, (of_blocks + self._scatter_of_rows(ratio, scatter)) / totals**2

    def _scatter_of_rows(self, ratio: float, scatter: float) -> float:
        """What the choice of the split's few rows adds, however many blocks are drawn from them.

        It is the scatter of the stretches' own effects, less what the blocks' scatter explains.
        """
        if not self.stretches:
            return 0.0
        errors, totals = np.array(self.stretches)
        if (count := len(errors)) == 1:
            return scatter * self.blocks
        own = np.sum((errors - ratio * totals) ** 2) - scatter * self.uses / self.blocks
        widening = (student_t(count) / student_t(max(self.blocks, count))) ** 2
        return max(float(own), 0) * count / (count - 1) * widening

    @property
    def _samples(self) -> int:
        return min(self.blocks, self.pool or self.blocks)

    def rate(self) -> Interval:
        """An error rate: Clopper-Pearson at the effective sample size (Korn and Graubard, 1998)."""
        rate, variance = self._ratio_and_variance()
        if rate in (0, 1) or self.blocks == 1:
            # Nothing shows how errors cluster, so allow that a whole block fails at once.
            trials = float(self._samples)
        else:
            trials = min(rate * (1 - rate) / max(variance, _FLOOR), self.sums[1])
            trials *= (1.96 / student_t(self.blocks)) ** 2
        hits = rate * trials
        low = betaincinv(hits, trials - hits + 1, 0.025) if rate > 0 else 0.0
        high = betaincinv(hits + 1, trials - hits, 0.975) if rate < 1 else 1.0
        return Interval(rate, float(low), float(high))

    def level(self) -> Interval:
        """A ratio of energies in dB, by the delta method."""
        ratio, variance = self._ratio_and_variance()
        relative = math.sqrt(variance) / max(ratio, _FLOOR)
        half = (
            10 / math.log(10) * student_t(self.blocks) * relative if self.blocks > 1 else math.inf
        )
        return Interval(decibels(ratio), decibels(ratio) - half, decibels(ratio) + half)

    def replicates(self) -> np.ndarray:
        """The ratio, then the same with each group left out in turn. See `jackknife`."""
        groups = np.array(self.groups)[:, : self.blocks]
        errors, totals = groups.sum(1, keepdims=True) - np.pad(groups, ((0, 0), (1, 0)))
        return np.maximum(errors / (totals + _FLOOR), _FLOOR)

    def median(self) -> Interval:
        """The median block's ratio in dB, with the interval from order statistics."""
        bins = sorted(map(int, self.histogram))
        seen = np.cumsum([self.histogram[str(key)] for key in bins])

        def at(rank: float) -> float:
            if not 0 < rank <= self.blocks:
                return math.copysign(math.inf, rank - 0.5)
            return bins[int(np.searchsorted(seen, rank))] / _BINS_A_DB

        middle, reach = self.blocks / 2, 0.98 * self.blocks / math.sqrt(self._samples)
        return Interval(at(middle), at(math.floor(middle - reach)), at(middle + reach + 1))


def format_interval(interval: Interval, in_db: bool) -> str:
    """The value and the larger side of its interval; only the bound if no error was seen."""
    value, low, high = interval
    reach = max(high - value, value - low)
    if in_db:
        return "exact" if value < -250 else f"{value:.2f} ±{reach:.2f}"
    if value == 0:
        return f"< {high:.2g}"
    digits = max(2 - math.floor(math.log10(value)), 0)
    return f"{value:.{digits}f} ±{reach:.{digits}f}" if digits < 7 else f"{value:.2e} ±{reach:.0e}"
