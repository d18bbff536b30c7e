"""What independent zero-mean taps leave out: a mean, and correlations across taps."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy

from unfolded.channels.bases import product


class Part(NamedTuple):
    """A zero-mean process: its covariance (taps, taps), and its factor over time (steps, rank)."""

    across: np.ndarray
    time: np.ndarray


@dataclass(frozen=True, eq=False)
class Structure:
    """A channel as a constant `mean` (taps,) plus uncorrelated `parts`."""

    mean: np.ndarray
    parts: tuple[Part, ...]

    @property
    def moments(self) -> np.ndarray:
        """E[h·h^H] at any one time."""
        return sum((part.across for part in self.parts), self._constant.across)

    @property
    def _constant(self) -> Part:
        return Part(np.outer(self.mean, self.mean.conj()), np.ones((1, 1)))

    def scaled(self, power: float, taps: int | None = None) -> Self:
        """At `power` times the power, and padded with zeros to `taps`."""
        more = 0, (taps or len(self.mean)) - len(self.mean)
        parts = (Part(np.pad(part.across, more) * power, part.time) for part in self.parts)
        return type(self)(np.pad(self.mean, more) * np.sqrt(power), tuple(parts))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.mean + other.mean, self.parts + other.parts)

    def then(self, second: Self, skip: int) -> Self:
        """This hop followed by an independent one, without the first `skip` steps."""
        pairs = [(a, b) for a in self.parts for b in second.parts]
        pairs += [(self._constant, b) for b in second.parts if self.mean.any()]
        pairs += [(a, second._constant) for a in self.parts if second.mean.any()]
        parts = (
            Part(
                scipy.signal.convolve(a.across, b.across),
                product(*(_after(x.time, skip) for x in (a, b))),
            )
            for a, b in pairs
        )
        return type(self)(np.convolve(self.mean, second.mean), tuple(parts))

    def after(self, skip: int) -> Self:
        parts = (Part(part.across, _after(part.time, skip)) for part in self.parts)
        return type(self)(self.mean, tuple(parts))


def _after(time: np.ndarray, skip: int) -> np.ndarray:
    return time[skip:] if len(time) > 1 else time
