"""What `reproduce` and `study` share: runs that measure many points, described as data."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import Plan, Point, ScoredSplit, Seed
from unfolded.evaluation.results_csv import write_results
from unfolded.evaluation.schedule import Schedule
from unfolded.evaluation.workers import Workers
from unfolded.machine import WorkerCount
from unfolded.process import using_threads
from unfolded.reporting.progress import progress_bar
from unfolded.reporting.tracking import WandbSettings
from unfolded.runs.keys import ComputingKeys
from unfolded.runs.lab import Lab

LabMaker = Callable[..., Lab]


class CampaignKeys(ComputingKeys):
    effort: Literal["quick", "full"]
    seed: Seed
    wandb: WandbSettings
    workers: WorkerCount | None = None


@contextmanager
def labs(keys: CampaignKeys, folder: Path) -> Iterator[LabMaker]:
    """Yields a maker of labs by block count. All that they measure ends in `results.csv`."""
    made: list[Lab] = []
    with (
        using_threads(keys.threads),
        progress_bar(keys.verb, unit="points") as bar,
        Workers(keys.workers) as workers,
    ):

        def show(point: Point, is_done: bool) -> None:
            where = f"{point.link.name}: {point.receiver.name} at {point.snr_db:g} dB"
            bar.set_postfix_str(where, refresh=False)
            bar.update(is_done)

        schedule = Schedule(workers, Journal(folder / "progress"), show, is_long=True)

        def make(blocks: int, split: ScoredSplit = "test") -> Lab:
            common = {key: getattr(keys, key) for key in ("seed", "precision", "device")}
            made.append(Lab(Plan(blocks=max(blocks, 2), split=split, **common), schedule))
            return made[-1]

        yield make
    write_results(folder / "results.csv", [row for lab in made for row in lab.results])
