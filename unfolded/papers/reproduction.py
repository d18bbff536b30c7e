"""`reproduce`: draw the papers' figures, and test their claims."""

from dataclasses import fields
from pathlib import Path
from typing import ClassVar

from unfolded.errors import unknown
from unfolded.formats.files import write_text
from unfolded.formats.tables import write_csv
from unfolded.papers import PAPERS
from unfolded.papers.claims import Finding
from unfolded.papers.report import Section, verdict_counts, write_report
from unfolded.reporting.pages import check_pages, fill
from unfolded.runs.campaign import CampaignKeys, labs
from unfolded.runs.folder import claimed
from unfolded.runs.keys import Text
from unfolded.settings import added

_CLAIM_COLUMNS = [each.name for each in fields(Finding) if each.name != "readings"] + ["in_words"]
# At `effort=full`, a point that leaves a claim undecided runs again on this many times the blocks.
_LONGER = 4


class ReproduceKeys(CampaignKeys):
    verb: ClassVar[str] = "reproduce"

    paper: str
    pages: Text | None = added(None)

    def check(self) -> None:
        super().check()
        check_pages(self.pages)
        if self.paper not in ("all", *PAPERS):
            raise unknown("paper", self.paper, ["all", *PAPERS])


def reproduce(keys: ReproduceKeys, folder: Path) -> list[Finding]:
    sections = []
    with claimed(folder, keys) as tracker:
        with labs(keys, folder) as make_lab:
            for paper in (paper for key, paper in PAPERS.items() if keys.paper in ("all", key)):
                blocks = paper.full_blocks if keys.effort == "full" else paper.quick_blocks
                lab = make_lab(blocks)
                longer = make_lab(_LONGER * blocks) if keys.effort == "full" else None
                images = [figure.draw(lab, paper.key, folder) for figure in paper.figures]
                findings = [claim.test(paper.key, lab, longer) for claim in paper.claims]
                costs = [cost.measure(lab.plan) for cost in paper.costs]
                sections.append(Section(paper, blocks, images, findings, costs))
                write_text(folder / paper.key / "claims.md", sections[-1].markdown())
                fill(keys.pages, f"claims {paper.key}", sections[-1].markdown())
                tracker.plots(images, paper.key)
        if keys.paper == "all":
            fill(keys.pages, "claims all", verdict_counts(sections).markdown())
        findings = [finding for section in sections for finding in section.findings]
        rows = [[getattr(finding, column) for column in _CLAIM_COLUMNS] for finding in findings]
        write_csv(folder / "claims.csv", _CLAIM_COLUMNS, rows)
        command = f"unfolded reproduce paper={keys.paper} effort={keys.effort} seed={keys.seed}"
        write_report(folder / "report.html", sections, command)
        tracker.table("claims", _CLAIM_COLUMNS, rows)
    return findings
