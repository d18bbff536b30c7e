"""One HTML file with every figure and claim of a reproduction."""

import base64
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from unfolded import __version__
from unfolded.formats.files import write_text
from unfolded.papers.claims import IN_WORDS, Finding, Paper
from unfolded.papers.complexity import COST_COLUMNS
from unfolded.reporting.tables import Table

_COUNT_COLUMNS = (
    "Paper",
    "Claims",
    "Hold",
    "Depend on a setting (and fail at ours)",
    "Not reproduced",
    "Undecided",
)


@dataclass(frozen=True)
class Section:
    paper: Paper
    blocks: int
    images: Sequence[Path]
    findings: Sequence[Finding]
    costs: Sequence[Sequence[str]] = ()

    def markdown(self) -> str:
        """Write the claims and the operation counts, as the manual prints them."""
        rows = []
        notes: list[str] = []
        for finding in self.findings:
            parts = [
                f"{each.name}: {IN_WORDS.get(each.outcome, each.outcome)}, {each.measured}."
                for each in finding.readings
            ]
            outcomes = {each.outcome for each in finding.readings}
            is_split = len(outcomes) > 1 or finding.verdict != "holds"
            note = " ".join([*(parts if is_split else ()), finding.note]).strip()
            notes += [f"{len(notes) + 1}. {note}\n"] * bool(note)
            verdict = finding.in_words + f" ({len(notes)})" * bool(note)
            claim = f"{finding.claim} ({finding.place})"
            rows.append([claim, finding.expected, finding.measured, verdict])
        columns = ["Claim", "Test", "Measured", "Verdict"]
        claims = Table(f"{self.blocks} blocks a point:", columns, rows)
        costs = Table("Operation counts, and our whole receiver's time:", COST_COLUMNS, self.costs)
        return "\n".join(filter(None, [claims.markdown(), "".join(notes), costs.markdown()]))


def verdict_counts(sections: Sequence[Section]) -> Table:
    """Count the claims of each paper, and of all papers together, by their verdict."""
    groups = {section.paper.key: section.findings for section in sections}
    groups["all"] = [finding for section in sections for finding in section.findings]
    rows = []
    for name, findings in groups.items():
        count = Counter(finding.verdict for finding in findings)
        failing = sum(x.verdict == "depends" and x.readings[0].outcome == "fails" for x in findings)
        depends = f"{count['depends']} ({failing})" if count["depends"] else 0
        cells = name, len(findings), count["holds"], depends, count["fails"], count["undecided"]
        rows.append([str(cell) for cell in cells])
    return Table("The number of claims with each verdict:", _COUNT_COLUMNS, rows)


def write_report(path: Path, sections: Sequence[Section], command: str) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["embedded"] = lambda image: base64.b64encode(image.read_bytes()).decode()
    environment.globals.update(words=IN_WORDS, cost_columns=COST_COLUMNS, version=__version__)
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    write_text(path, template.render(sections=sections, command=command))
