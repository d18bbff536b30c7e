"""`reproduce` and `study`: runs that measure many points, which are described as data."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Literal

from unfolded.errors import unknown
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import Plan, ScoredSplit, Seed
from unfolded.evaluation.results_csv import write_results
from unfolded.formats.files import write_text
from unfolded.formats.tables import write_csv
from unfolded.papers import PAPERS
from unfolded.papers.claims import Finding
from unfolded.papers.design_study import DESIGN_STUDIES
from unfolded.papers.lab import Lab
from unfolded.papers.report import Section, write_report
from unfolded.papers.study import STUDIES
from unfolded.process import using_threads
from unfolded.reporting.progress import progress_bar
from unfolded.reporting.tables import Table
from unfolded.reporting.tracking import WandbSettings
from unfolded.runs.folder import claimed
from unfolded.runs.keys import ComputingKeys
from unfolded.settings import added

LabMaker = Callable[..., Lab]
Outcome = tuple[list[Table], list[Path]]

_CLAIM_COLUMNS = (
    "paper",
    "claim",
    "expected",
    "measured",
    "verdict",
    "place",
    "depends_on",
    "note",
)
# A study's `effort=quick`, and its runs away from the training settings, divide its blocks.
_QUICK, _AWAY = 10, 4


class CampaignKeys(ComputingKeys):
    effort: Literal["quick", "full"]
    seed: Seed
    wandb: WandbSettings


class ReproduceKeys(CampaignKeys):
    verb: ClassVar[str] = "reproduce"

    paper: str

    def check(self) -> None:
        super().check()
        if self.paper not in ("all", *PAPERS):
            raise unknown("paper", self.paper, ["all", *PAPERS])


class StudyKeys(CampaignKeys):
    verb: ClassVar[str] = "study"

    links: str
    of: Literal["receivers", "designs"] = added("receivers")

    def check(self) -> None:
        super().check()
        known = ["all", *(STUDIES if self.of == "receivers" else DESIGN_STUDIES)]
        if self.links not in known:
            raise unknown("link", self.links, known)


def reproduce(keys: ReproduceKeys, folder: Path) -> list[Finding]:
    sections = []
    with claimed(folder, keys) as tracker:
        with _labs(keys, folder) as make_lab:
            for paper in (paper for key, paper in PAPERS.items() if keys.paper in ("all", key)):
                blocks = paper.full_blocks if keys.effort == "full" else paper.quick_blocks
                lab = make_lab(blocks)
                images = [figure.draw(lab, paper.key, folder) for figure in paper.figures]
                findings = [claim.test(paper.key, lab) for claim in paper.claims]
                costs = [cost.measure(lab.plan) for cost in paper.costs]
                sections.append(Section(paper, blocks, images, findings, costs))
                write_text(folder / paper.key / "claims.md", sections[-1].markdown())
                tracker.plots(images, paper.key)
        findings = [finding for section in sections for finding in section.findings]
        rows = [[getattr(finding, column) for column in _CLAIM_COLUMNS] for finding in findings]
        write_csv(folder / "claims.csv", _CLAIM_COLUMNS, rows)
        command = f"unfolded reproduce paper={keys.paper} effort={keys.effort} seed={keys.seed}"
        write_report(folder / "report.html", sections, command)
        tracker.table("claims", _CLAIM_COLUMNS, rows)
    return findings


def study(keys: StudyKeys, folder: Path) -> list[Table]:
    tables: list[Table] = []
    with claimed(folder, keys) as tracker, _labs(keys, folder) as make_lab:
        for found, plots in _STUDIES_OF[keys.of](keys, make_lab, folder):
            tables += found
            tracker.plots(plots)
            write_text(folder / "tables.md", "\n".join(table.markdown() for table in tables))
        for index, table in enumerate(tables):
            tracker.table(f"table_{index}", table.columns, table.rows)
    return tables


def _receivers(keys: StudyKeys, make_lab: LabMaker, folder: Path) -> Iterator[Outcome]:
    for each, blocks in _chosen(keys, STUDIES):
        lab = make_lab(blocks)
        tables = [each.side_by_side(lab), each.away_from_training(make_lab(blocks // _AWAY))]
        yield tables, each.draw(lab, folder)


def _designs(keys: StudyKeys, make_lab: LabMaker, folder: Path) -> Iterator[Outcome]:
    for each, blocks in _chosen(keys, DESIGN_STUDIES):
        searched = each.search(make_lab(blocks // (2 * _AWAY), "validation"))
        coarse = make_lab(blocks // _AWAY)
        lab = make_lab(blocks)
        tables = [each.side_by_side(lab, coarse, searched), *each.goodput(lab, searched)]
        tables += [each.away_from_training(coarse, searched), each.on_air()]
        yield tables, each.draw(coarse, searched, folder)


_STUDIES_OF = {"receivers": _receivers, "designs": _designs}


def _chosen(keys: StudyKeys, studies: Mapping[str, Any]) -> Iterator[tuple[Any, int]]:
    for each in (each for key, each in studies.items() if keys.links in ("all", key)):
        yield each, each.full_blocks // (_QUICK if keys.effort == "quick" else 1)


@contextmanager
def _labs(keys: CampaignKeys, folder: Path) -> Iterator[LabMaker]:
    """Yields a maker of labs by block count. All that they measure ends in `results.csv`."""
    made: list[Lab] = []
    with using_threads(keys.threads), progress_bar(keys.verb, unit="points") as bar:

        def announce(point: str) -> None:
            bar.set_postfix_str(point, refresh=False)
            bar.update()

        def make(blocks: int, split: ScoredSplit = "test") -> Lab:
            common = {key: getattr(keys, key) for key in ("seed", "precision", "device")}
            plan = Plan(blocks=max(blocks, 2), split=split, **common)
            made.append(Lab(plan, Journal(folder / "progress"), announce))
            return made[-1]

        yield make
    write_results(folder / "results.csv", [row for lab in made for row in lab.results])
