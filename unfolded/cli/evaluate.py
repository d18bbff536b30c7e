"""`unfolded evaluate`."""

from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path

from unfolded.cli.display import print_results, progress_bars
from unfolded.cli.folder import claimed
from unfolded.cli.verb import SnrList, WithReceiver
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import (
    Blocks,
    Mismatch,
    Plan,
    Seed,
    Stop,
    measure,
    point_results,
)
from unfolded.evaluation.plots import plot_results
from unfolded.evaluation.results import COLUMNS, Result, curve_labels, final, write_results
from unfolded.evaluation.tracking import Tracker, WandbSettings
from unfolded.links.base import Link
from unfolded.receivers.base import Receiver


class Evaluate(WithReceiver):
    snr_db: SnrList | None
    blocks: Blocks | None
    seed: Seed
    stop: Stop
    mismatch: Mismatch
    wandb: WandbSettings

    def check(self) -> None:
        super().check()
        self.built_receiver.check(self.mismatch.assumed(self.built_link))

    def run(self, folder: Path) -> None:
        plan = Plan(**{key: getattr(self, key) for key in Plan.model_fields})
        levels = self.snr_db or self.snr_points(7)
        with claimed(folder, self, self.input_files()) as tracker:
            run_curves(folder, self.built_link, [self.built_receiver], levels, plan, tracker)


def run_curves(
    folder: Path,
    link: Link,
    receivers: Sequence[Receiver],
    levels: Sequence[float],
    plan: Plan,
    tracker: Tracker,
) -> None:
    """Measure, with `results.csv` brought up to date after each point; then show the results."""
    journal, results = Journal(folder / "progress"), []
    with progress_bars() as bars:
        bar = bars.add_task("")
        for receiver in receivers:
            for level in dict.fromkeys(levels):
                bars.update(bar, description=f"{receiver.name} at {level:g} dB", completed=0)
                tally = measure(
                    link,
                    receiver,
                    level,
                    plan,
                    journal,
                    lambda done, most: bars.update(bar, completed=done, total=most),
                )
                results += point_results(link, receiver, level, plan, tally)
                write_results(folder / "results.csv", results)
    show(folder, results, tracker)


def show(folder: Path, results: Sequence[Result], tracker: Tracker) -> None:
    print_results(results)
    plots = plot_results(folder, results)
    tracker.table("results", COLUMNS, [astuple(row) for row in results])
    tracker.plots(plots)
    labels = curve_labels(results)
    tracker.summarise(
        {f"test/{labels[r.curve]}/{r.metric}/{r.snr_db:g}dB": r.value for r in final(results)}
    )
    print(f"Results: {folder / 'results.csv'}\nPlot:    {plots[0]}")
