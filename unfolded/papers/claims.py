"""A paper's claims, each tested under every plausible reading of what the paper leaves open."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from unfolded.papers.checks import BEST_TO_WORST, Check, Choices, Outcome, Where
from unfolded.papers.complexity import Complexity
from unfolded.papers.figures import Figure
from unfolded.runs.lab import Lab

Verdict = Outcome | Literal["depends"]

IN_WORDS = {"fails": "not reproduced"}


@dataclass(frozen=True)
class Reading:
    """A claim's outcome under one choice of the settings that the paper leaves open."""

    name: str
    outcome: Outcome
    measured: str


@dataclass(frozen=True)
class Finding:
    """A claim's verdict. `measured` is under our own reading, the first of `readings`.

    The verdict is "depends" if one reading holds and another fails. Otherwise it is the outcome of
    our own reading.
    """

    paper: str
    claim: str
    expected: str
    measured: str
    verdict: Verdict
    place: str = ""
    depends_on: str = ""
    note: str = ""
    readings: Sequence[Reading] = ()

    @property
    def in_words(self) -> str:
        """The verdict as tables print it. Where readings differ, it says what ours gives."""
        ours = self.readings[0].outcome if self.readings else self.verdict
        words = IN_WORDS.get(ours, ours)
        if any(reading.outcome != ours for reading in self.readings):
            words += " at our setting"
        return f"depends on {self.depends_on}; {words}" if self.depends_on else words


@dataclass(frozen=True)
class Remark:
    """An explanation, which is given only if its `check` holds.

    Without a check of its own, the claim itself must hold under the `changes`.
    """

    text: str
    check: Check | None = None
    changes: Where = field(default_factory=dict)


class Claim:
    """A statement at a `place` in a paper, which holds if all of its `checks` do.

    `open` maps each setting that the paper leaves open to a few values, ours first.
    """

    def __init__(
        self,
        text: str,
        place: str,
        *checks: Check,
        open: Mapping[str, Choices] | None = None,
        remarks: Sequence[Remark] = (),
    ) -> None:
        self.text, self.place, self.checks = text, place, checks
        self.open, self.remarks = open or {}, remarks

    def test(self, paper: str, lab: Lab, longer: Lab | None = None) -> Finding:
        """Test every reading in `lab`, and those that stay undecided again in `longer`."""

        def read(parts: Sequence[tuple[str, Where]]) -> tuple[tuple[str, ...], Reading]:
            names = tuple(name for name, _ in parts)
            changes = {key: value for _, part in parts for key, value in part.items()}
            return names, Reading(", ".join(names), *_run(self.checks, changes, lab, longer))

        readings = dict(lab.map(read, itertools.product(*(x.items() for x in self.open.values()))))
        ours = next(iter(readings.values()))
        deciding = self._deciding({names: each.outcome for names, each in readings.items()})
        notes = []
        for remark in self.remarks:
            checks = [remark.check] if remark.check else self.checks
            outcome, measured = _run(checks, remark.changes, lab, longer)
            tested = f"{remark.check.expected}; measured " if remark.check else ""
            notes += [f"{remark.text} ({tested}{measured})."] * (outcome == "holds")
        return Finding(
            paper,
            self.text,
            "; ".join(check.expected for check in self.checks),
            ours.measured,
            "depends" if deciding else ours.outcome,
            self.place,
            " and ".join(filter(None, [", ".join(deciding[:-1]), *deciding[-1:]])),
            " ".join(notes),
            list(readings.values()) if self.open else (),
        )

    def _deciding(self, outcomes: Mapping[tuple[str, ...], Outcome]) -> list[str]:
        """Name the settings in which the nearest readings that hold and that fail differ."""
        held = [names for names, outcome in outcomes.items() if outcome == "holds"]
        failed = [names for names, outcome in outcomes.items() if outcome == "fails"]
        differences = [
            [name for name, one, other in zip(self.open, *pair, strict=True) if one != other]
            for pair in itertools.product(held, failed)
        ]
        fewest = min(map(len, differences), default=0)
        named = {name for names in differences if len(names) == fewest for name in names}
        return [name for name in self.open if name in named]


@dataclass(frozen=True)
class Paper:
    key: str
    citation: str
    quick_blocks: int
    full_blocks: int
    figures: Sequence[Figure]
    claims: Sequence[Claim]
    costs: Sequence[Complexity] = ()


def _run(
    checks: Sequence[Check], changes: Where, lab: Lab, longer: Lab | None
) -> tuple[Outcome, str]:
    """Return the worst outcome of the checks, and what each of them measured."""
    results = lab.map(lambda check: check.run(lab, changes), checks)
    if longer and all(outcome != "fails" for outcome, _ in results):
        results = lab.map(lambda check: check.run(lab, changes, longer), checks)
    outcomes, texts = zip(*results, strict=True)
    return max(outcomes, key=BEST_TO_WORST.index), "; ".join(texts)
