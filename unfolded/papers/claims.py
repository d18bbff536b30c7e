"""A paper's claims, each as a quantity and the range in which the text puts it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from unfolded.evaluation.intervals import Interval
from unfolded.papers.figures import Figure, predict
from unfolded.papers.lab import Lab, Probe

Verdict = Literal["holds", "fails", "undecided"]
Quantity = Callable[[Lab], Interval]


@dataclass(frozen=True)
class Finding:
    paper: str
    claim: str
    expected: str
    measured: str
    verdict: Verdict
    note: str


@dataclass(frozen=True)
class Claim:
    """`low` and `high` are our reading of the text. `note` explains it if it fails."""

    text: str
    what: str
    quantity: Quantity
    low: float = -math.inf
    high: float = math.inf
    note: str = ""

    def verdict(self, found: Interval) -> Verdict:
        if self.low <= found.low and found.high <= self.high:
            return "holds"
        return "fails" if found.high < self.low or found.low > self.high else "undecided"

    def test(self, paper: str, lab: Lab) -> Finding:
        found = self.quantity(lab)
        if math.isinf(self.low) or math.isinf(self.high):
            bounds = f"at most {self.high:g}" if math.isinf(self.low) else f"at least {self.low:g}"
        else:
            bounds = f"from {self.low:g} to {self.high:g}"
        measured = f"{found.value:.2f} [{found.low:.2f}, {found.high:.2f}]"
        # A leading hyphen would have to be escaped for spreadsheets.
        measured = measured.replace("-", "\u2212")
        verdict = self.verdict(found)
        note = self.note if verdict == "fails" else ""
        return Finding(paper, self.text, f"{self.what}: {bounds}", measured, verdict, note)


@dataclass(frozen=True)
class Paper:
    key: str
    citation: str
    quick_blocks: int
    full_blocks: int
    figures: Sequence[Figure]
    claims: Sequence[Claim]


def subtract(first: Interval, second: Interval) -> Interval:
    """Taken as independent. Where both sides see the same blocks, this interval is too wide."""
    value = first.value - second.value
    below = math.hypot(first.value - first.low, second.high - second.value)
    above = math.hypot(first.high - first.value, second.value - second.low)
    return Interval(value, value - below, value + above)


def difference(first: Probe, second: Probe) -> Quantity:
    return lambda lab: subtract(lab.read(first), lab.read(second))


def excess(probe: Probe, formula: Callable[[Any, float], float]) -> Quantity:
    """How far a measured error lies above its closed form, in dB."""
    return lambda lab: subtract(lab.read(probe), predict(formula, probe))


def ratio(first: Probe, second: Probe) -> Quantity:
    def quantity(lab: Lab) -> Interval:
        logs = (Interval(*(math.log(max(x, 1e-12)) for x in lab.read(p))) for p in (first, second))
        return Interval(*map(math.exp, subtract(*logs)))

    return quantity


def largest(quantities: Iterable[Quantity]) -> Quantity:
    parts = list(quantities)
    return lambda lab: Interval(*map(max, zip(*(part(lab) for part in parts), strict=True)))
