"""`unfolded reproduce`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import Literal

from unfolded.cli.display import print_table, progress_bars
from unfolded.cli.folder import claimed
from unfolded.cli.verb import Computing
from unfolded.errors import unknown
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import Plan, Seed
from unfolded.evaluation.results import write_csv, write_results
from unfolded.evaluation.tracking import WandbSettings
from unfolded.papers import PAPERS
from unfolded.papers.lab import Lab
from unfolded.papers.report import Section, write_report

_CLAIM_COLUMNS = ("paper", "claim", "expected", "measured", "verdict")


class Campaign(Computing):
    """A verb that measures many points, described as data."""

    effort: Literal["quick", "full"]
    seed: Seed
    wandb: WandbSettings

    @contextmanager
    def labs(self, folder: Path) -> Iterator[Callable[[int], Lab]]:
        """Yields a maker of labs by block count. All that they measure ends in `results.csv`."""
        made: list[Lab] = []
        with progress_bars() as bars:
            bar = bars.add_task("", total=None)

            def announce(point: str) -> None:
                bars.update(bar, description=f"{point:<55}", advance=1)

            def make(blocks: int) -> Lab:
                plan = Plan(
                    blocks=blocks, seed=self.seed, precision=self.precision, device=self.device
                )
                made.append(Lab(plan, Journal(folder / "progress"), announce))
                return made[-1]

            yield make
        write_results(folder / "results.csv", [row for lab in made for row in lab.results])


class Reproduce(Campaign):
    paper: str

    def check(self) -> None:
        super().check()
        if self.paper not in ("all", *PAPERS):
            raise unknown("paper", self.paper, ["all", *PAPERS])

    def run(self, folder: Path) -> None:
        papers = [paper for key, paper in PAPERS.items() if self.paper in ("all", key)]
        sections = []
        with claimed(folder, self) as tracker:
            with self.labs(folder) as make_lab:
                for paper in papers:
                    blocks = paper.full_blocks if self.effort == "full" else paper.quick_blocks
                    lab = make_lab(blocks)
                    images = [figure.draw(lab, paper.key, folder) for figure in paper.figures]
                    findings = [claim.test(paper.key, lab) for claim in paper.claims]
                    sections.append(Section(paper, blocks, images, findings))
                    tracker.plots(images, paper.key)
            rows = [astuple(finding)[:5] for section in sections for finding in section.findings]
            write_csv(folder / "claims.csv", _CLAIM_COLUMNS, rows)
            command = f"unfolded reproduce paper={self.paper} effort={self.effort} seed={self.seed}"
            write_report(folder / "report.html", sections, command)
            tracker.table("claims", _CLAIM_COLUMNS, rows)
        print_table("Claims", ["paper", "claim", "verdict"], [(*row[:2], row[4]) for row in rows])
        print(f"Claims: {folder / 'claims.csv'}\nReport: {folder / 'report.html'}")
