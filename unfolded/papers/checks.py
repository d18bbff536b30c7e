"""A check: a quantity, the points over which a text speaks of it, and the range that it gives."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from unfolded.evaluation.intervals import Interval, jackknife
from unfolded.papers.figures import Formula, predict
from unfolded.runs.lab import Lab, Probe

Outcome = Literal["holds", "fails", "undecided"]
BEST_TO_WORST: tuple[Outcome, ...] = ("holds", "undecided", "fails")
# Changes to a probe. `from_snr_db` is none: it drops the points below that SNR.
Where = Mapping[str, Any]
# Such changes by name: the points of a range, or the values of an open setting.
Choices = Mapping[str, Where]

# What we take the papers' words to mean: as a factor in an error rate, and in dB of NMSE.
SIGNIFICANT, SIGNIFICANT_DB = 0.75, 1.0
CLOSE, CLOSE_DB = 1.25, 1.0
STEADY, STEADY_DB = 1.1, 0.5
# Curves that meet at one end of a figure do not make either the worse one.
TIE, TIE_DB = 1.02, 0.1


@dataclass(frozen=True)
class Quantity:
    """`replicates` gives a value with its jackknife replicates; of a factor, their logarithms."""

    replicates: Callable[[Lab, Where], np.ndarray]
    is_factor: bool = False

    def __call__(self, lab: Lab, where: Where) -> Interval:
        found = jackknife(self.replicates(lab, where))
        return Interval(*(math.exp(min(x, 99)) for x in found)) if self.is_factor else found


@dataclass(frozen=True)
class Check:
    """A quantity must lie in a range at every point of `over`, or just `somewhere` among them."""

    what: str
    quantity: Quantity
    over: Choices = field(default_factory=lambda: {"": {}})
    low: float = -math.inf
    high: float = math.inf
    somewhere: bool = False

    @property
    def expected(self) -> str:
        if math.isinf(self.low) or math.isinf(self.high):
            bounds = f"at most {self.high:g}" if math.isinf(self.low) else f"at least {self.low:g}"
        else:
            bounds = f"from {self.low:g} to {self.high:g}"
        return _signs(f"{self.what}: {bounds}{' somewhere' * self.somewhere}")

    def outcome(self, found: Interval) -> Outcome:
        if self.low <= found.low and found.high <= self.high:
            return "holds"
        return "fails" if found.high < self.low or found.low > self.high else "undecided"

    def run(self, lab: Lab, reading: Where, longer: Lab | None = None) -> tuple[Outcome, str]:
        """Return the outcome under one reading, and the measurement that decides it, as text.

        Points that `lab` leaves undecided are measured again in `longer`, which has more blocks.
        """
        lowest = reading.get("from_snr_db", -math.inf)
        points = {
            name: {**reading, **point}
            for name, point in self.over.items()
            if point.get("snr_db", lowest) >= lowest
        }

        def measured(lab: Lab, names: list[str]) -> dict[str, Interval]:
            return dict(lab.map(lambda name: (name, self.quantity(lab, points[name])), names))

        found = measured(lab, list(points))
        repeated = {}
        if longer and self.outcome(found[self._deciding_point(found)]) == "undecided":
            undecided = [name for name in found if self.outcome(found[name]) == "undecided"]
            repeated = measured(longer, undecided)
        found |= repeated
        name = self._deciding_point(found)
        value, low, high = found[name]
        text = f"{value:.2f}" + f" [{low:.2f}, {high:.2f}]" * (low < high)
        text += f" at {name}" * bool(name) + " (longer run)" * (name in repeated)
        missed = sum(self.outcome(each) == "fails" for each in found.values())
        if missed and len(found) > 1 and not self.somewhere:
            text += f" (outside at {missed} of {len(found)} points)"
        return self.outcome(found[name]), _signs(text)

    def _deciding_point(self, found: Mapping[str, Interval]) -> str:
        """Name the worst point, or the best if the check need only hold somewhere."""

        def badness(name: str) -> tuple[int, float]:
            value, outcome = found[name].value, self.outcome(found[name])
            return BEST_TO_WORST.index(outcome), max(self.low - value, value - self.high)

        return (min if self.somewhere else max)(found, key=badness)


def _signs(text: str) -> str:
    # A leading hyphen would have to be escaped for spreadsheets.
    return re.sub(r"-(?=\d|inf)", "\u2212", text.replace("-0.00", "0.00"))


def grid(*axes: Choices) -> Choices:
    """Combine each point of every axis with each point of the others."""
    return {
        ", ".join(name for name, _ in parts): {k: v for _, part in parts for k, v in part.items()}
        for parts in itertools.product(*(axis.items() for axis in axes))
    }


def snrs(levels: Sequence[float]) -> Choices:
    return {f"{level:g} dB": {"snr_db": level} for level in levels}


def values(key: str, choices: Sequence[Any], name: str = "") -> Choices:
    """Make a point for each value of `key`. Its `name` has a {} for the value."""
    return {(name or f"{key}={{}}").format(value): {key: value} for value in choices}


def difference(first: Probe, second: Probe) -> Quantity:
    return Quantity(lambda lab, at: np.subtract(*_both(lab, at, first, second)))


def ratio(first: Probe, second: Probe) -> Quantity:
    return Quantity(lambda lab, at: np.log(np.divide(*_both(lab, at, first, second))), True)


def excess(probe: Probe, formula: Formula) -> Quantity:
    """Measure how far an error lies above its closed form, in dB."""
    return Quantity(
        lambda lab, at: lab.sample(probe.under(at)) - predict(formula, probe.under(at)).value
    )


def _both(lab: Lab, where: Where, first: Probe, second: Probe) -> np.ndarray:
    """Sample two probes over the same blocks, so that their groups pair."""
    first, second = first.under(where), second.under(where)
    share = min(first.share, second.share)
    return lab.sample_all([first.but(share=share), second.but(share=share)])


def lowers(what: str, better: Probe, worse: Probe, over: Choices) -> list[Check]:
    """Check for a significant gain: a loss nowhere, and a clear gain somewhere."""
    if better.metric.endswith("_db"):
        gain = difference(worse, better)
        return [
            Check(what, gain, over, low=-TIE_DB),
            Check("the same", gain, over, SIGNIFICANT_DB, somewhere=True),
        ]
    factor = ratio(better, worse)
    return [
        Check(what, factor, over, high=TIE),
        Check("the same", factor, over, high=SIGNIFICANT, somewhere=True),
    ]


def beats(what: str, quantity: Quantity, over: Choices) -> list[Check]:
    """A quantity that is low where the paper's method wins: a loss nowhere, and a win somewhere."""
    tie = TIE if quantity.is_factor else TIE_DB
    win = 1 / tie if quantity.is_factor else -tie
    return [
        Check(what, quantity, over, high=tie),
        Check("the same", quantity, over, high=round(win, 2), somewhere=True),
    ]


def near(what: str, first: Probe, second: Probe, over: Choices, steady: bool = False) -> Check:
    if first.metric.endswith("_db"):
        reach = STEADY_DB if steady else CLOSE_DB
        return Check(what, difference(first, second), over, -reach, reach)
    factor = STEADY if steady else CLOSE
    return Check(what, ratio(first, second), over, round(1 / factor, 2), factor)


def about(what: str, quantity: Quantity, over: Choices, quoted_db: float) -> Check:
    """A quoted figure is met to within 0.5 dB, or to within half of it if that is less."""
    reach = min(0.5, abs(quoted_db) / 2)
    return Check(what, quantity, over, round(quoted_db - reach, 3), round(quoted_db + reach, 3))


def follows(what: str, probe: Probe, formula: Formula, over: Choices) -> Check:
    return Check(what, excess(probe, formula), over, -CLOSE_DB, CLOSE_DB)


def works(probe: Probe) -> Check:
    """Check that a receiver works, since one that guesses would also give results that agree."""
    # The point is stated, so that a reading which sets the SNR does not move it.
    point = {"": {"snr_db": probe.snr_db}}
    name, high = ("NMSE", -3) if probe.metric.endswith("_db") else (probe.metric.upper(), 0.25)
    level = Quantity(lambda lab, where: lab.sample(probe.under(where)))
    return Check(f"{name} at {probe.snr_db:g} dB", level, point, high=high)
