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
from unfolded.papers.design_study import DESIGN_STUDIES, DesignStudy
from unfolded.papers.lab import Lab
from unfolded.papers.report import Section, write_report
from unfolded.papers.study import STUDIES, Study
from unfolded.papers.withheld_study import WITHHELD_STUDIES, WithheldStudy
from unfolded.process import using_threads
from unfolded.reporting.pages import check_pages, fill
from unfolded.reporting.progress import progress_bar
from unfolded.reporting.tables import Table
from unfolded.reporting.tracking import WandbSettings
from unfolded.runs.folder import claimed
from unfolded.runs.keys import ComputingKeys, Text
from unfolded.settings import added

LabMaker = Callable[..., Lab]
Outcome = tuple[dict[str, Table], list[Path]]

_CLAIM_COLUMNS = (
    "paper",
    "claim",
    "expected",
    "measured",
    "verdict",
    "place",
    "depends_on",
    "note",
    "in_words",
)
# At `effort=full`, a point that leaves a claim undecided runs again on this many times the blocks.
_LONGER = 4
# A study's `effort=quick`, and its runs away from the training settings, divide its blocks.
_QUICK, _AWAY = 10, 4
_STUDIES: dict[str, Mapping[str, Any]] = {
    "receivers": STUDIES,
    "designs": DESIGN_STUDIES,
    "withheld": WITHHELD_STUDIES,
}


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
    of: Literal["receivers", "designs", "withheld"] = added("receivers")
    pages: Text | None = added(None)

    def check(self) -> None:
        super().check()
        check_pages(self.pages)
        known = ["all", *_STUDIES[self.of]]
        if self.links not in known:
            raise unknown("link", self.links, known)


def reproduce(keys: ReproduceKeys, folder: Path) -> list[Finding]:
    sections = []
    with claimed(folder, keys) as tracker:
        with _labs(keys, folder) as make_lab:
            for paper in (paper for key, paper in PAPERS.items() if keys.paper in ("all", key)):
                blocks = paper.full_blocks if keys.effort == "full" else paper.quick_blocks
                lab = make_lab(blocks)
                longer = make_lab(_LONGER * blocks) if keys.effort == "full" else None
                images = [figure.draw(lab, paper.key, folder) for figure in paper.figures]
                findings = [claim.test(paper.key, lab, longer) for claim in paper.claims]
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
        for name, each in _STUDIES[keys.of].items():
            if keys.links not in ("all", name):
                continue
            blocks = each.full_blocks // (_QUICK if keys.effort == "quick" else 1)
            found, plots = _RUNS[keys.of](each, blocks, make_lab, folder)
            tables += found.values()
            tracker.plots(plots)
            for kind, table in found.items():
                fill(keys.pages, f"{kind} {name}", table.markdown())
            write_text(folder / "tables.md", "\n".join(table.markdown() for table in tables))
        for index, table in enumerate(tables):
            tracker.table(f"table_{index}", table.columns, table.rows)
    return tables


def _receivers(each: Study, blocks: int, make_lab: LabMaker, folder: Path) -> Outcome:
    lab, coarse = make_lab(blocks), make_lab(blocks // _AWAY)
    tables = {"receivers": each.side_by_side(lab), "away": each.away_from_training(coarse)}
    return tables, each.draw(lab, folder)


def _designs(each: DesignStudy, blocks: int, make_lab: LabMaker, folder: Path) -> Outcome:
    validation = make_lab(blocks // (2 * _AWAY), "validation")
    searched = each.search(validation)
    lab, coarse = make_lab(blocks), make_lab(blocks // _AWAY)
    tables = {"designs": each.side_by_side(lab, coarse, searched)}
    if each.relays:
        tables["relays"] = each.relays.table(validation, lab, each.probe)
    if each.goodput:  # block errors are few, so they take more blocks than bit errors
        labs = make_lab(blocks // 2, "validation"), make_lab(2 * blocks)
        tables["goodput"] = each.goodput.table(*labs, each.slots_by_training(searched))
    tables |= {"designs away": each.away_from_training(coarse, searched), "peaks": each.on_air()}
    return tables, each.draw(coarse, searched, folder)


def _withheld(each: WithheldStudy, blocks: int, make_lab: LabMaker, _: Path) -> Outcome:
    tables = {"withheld": each.table(make_lab(blocks))}
    if each.dense_snr_db is not None:
        tables["dense"] = each.dense(make_lab(blocks // 2))
    return tables, []


_RUNS: dict[str, Callable[..., Outcome]] = {
    "receivers": _receivers,
    "designs": _designs,
    "withheld": _withheld,
}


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
