"""`study`: measure one family of studies, and write its tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from unfolded.errors import unknown
from unfolded.formats.files import write_text
from unfolded.reporting.pages import check_pages, fill
from unfolded.reporting.tables import Table
from unfolded.runs.campaign import CampaignKeys, LabMaker, labs
from unfolded.runs.folder import claimed
from unfolded.runs.keys import Text
from unfolded.settings import added
from unfolded.studies import detection, sparse
from unfolded.studies.designs import DESIGN_STUDIES, DesignStudy
from unfolded.studies.receivers import STUDIES, Study
from unfolded.studies.withheld import WITHHELD_STUDIES, WithheldStudy

Outcome = tuple[dict[str, Table], list[Path]]

# A study's `effort=quick`, and its runs away from the training settings, divide its blocks.
_QUICK, _AWAY = 10, 4


class StudyKeys(CampaignKeys):
    verb: ClassVar[str] = "study"

    links: str
    of: Literal["receivers", "designs", "withheld", "textbook"] = added("receivers")
    pages: Text | None = added(None)

    def check(self) -> None:
        super().check()
        check_pages(self.pages)
        known = ["all", *_FAMILIES[self.of][0]]
        if self.links not in known:
            raise unknown("link", self.links, known)


def study(keys: StudyKeys, folder: Path) -> list[Table]:
    studies, run = _FAMILIES[keys.of]
    tables: list[Table] = []
    with claimed(folder, keys) as tracker, labs(keys, folder) as make_lab:
        for name, each in studies.items():
            if keys.links not in ("all", name):
                continue
            blocks = each.full_blocks // (_QUICK if keys.effort == "quick" else 1)
            found, plots = run(each, blocks, make_lab, folder)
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
        both = make_lab(blocks // 2, "validation"), make_lab(2 * blocks)
        tables["goodput"] = each.goodput.table(*both, each.slots_by_training(searched))
    tables |= {"designs away": each.away_from_training(coarse, searched), "peaks": each.on_air()}
    return tables, each.draw(coarse, searched, folder)


def _withheld(each: WithheldStudy, blocks: int, make_lab: LabMaker, _: Path) -> Outcome:
    tables = {"withheld": each.table(make_lab(blocks))}
    if each.dense_snr_db is not None:
        tables["dense"] = each.dense(make_lab(blocks // 2))
    return tables, []


@dataclass(frozen=True)
class _Textbook:
    run: Callable[[int, LabMaker, Path], Outcome]
    full_blocks: int


def _recovery(blocks: int, make_lab: LabMaker, folder: Path) -> Outcome:
    lab = make_lab(blocks)
    return sparse.recovery_tables(lab), [sparse.draw_recovery(lab, folder)]


def _detection(blocks: int, make_lab: LabMaker, folder: Path) -> Outcome:
    lab, effort = make_lab(blocks), blocks / _TEXTBOOK["mimo_uplink"].full_blocks
    published, curves = detection.beside_published(lab, folder)
    channels, costs = detection.by_channel(lab, folder, effort)
    return {"textbook": published, "detectors": channels}, [curves, costs]


def _on_relays(blocks: int, make_lab: LabMaker, _: Path) -> Outcome:
    links = {
        "multi_relay": (20, 1.0),
        "mobile_relay": (20, 0.1),
        "sfbc_relay": (6, 0.1),
        "ofdma_uplink": (18, 0.002),
        "single_carrier_relay": (20, 0.05),
    }
    labs = make_lab(blocks // _AWAY, "validation"), make_lab(blocks)
    return {"textbook": sparse.relay_table(*labs, links)}, []


_TEXTBOOK = {
    "sparse_recovery": _Textbook(_recovery, 4000),
    "mimo_uplink": _Textbook(_detection, 150),
    "relays": _Textbook(_on_relays, 2000),
}

# Each family's studies by link, and the function that runs one of them.
_FAMILIES: dict[str, tuple[Mapping[str, Any], Callable[..., Outcome]]] = {
    "receivers": (STUDIES, _receivers),
    "designs": (DESIGN_STUDIES, _designs),
    "withheld": (WITHHELD_STUDIES, _withheld),
    "textbook": (_TEXTBOOK, lambda each, *given: each.run(*given)),
}
