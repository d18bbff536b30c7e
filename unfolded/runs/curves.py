"""Measuring a run's curves, and publishing them to its folder and to W&B."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import Plan, measure, point_results
from unfolded.evaluation.results import Result, Results, as_table, curve_labels, final
from unfolded.evaluation.results_csv import write_results
from unfolded.links.base import Link
from unfolded.receivers.base import Receiver
from unfolded.reporting.curves import plot_results
from unfolded.reporting.progress import progress_bar
from unfolded.reporting.tracking import Tracker


@dataclass(frozen=True)
class Case:
    """All that a curve needs but the SNR."""

    link: Link
    receiver: Receiver
    plan: Plan
    label: str = ""


def measure_cases(cases: Sequence[Case], levels: Sequence[float], folder: Path | None) -> Results:
    """With a `folder`, progress is kept there, and `results.csv` grows with each point."""
    journal, results = Journal(folder / "progress") if folder else None, Results()
    with progress_bar("evaluating", len(cases) * len(levels), "points") as bar:
        for case in cases:
            for level in levels:
                where = f"{case.label or case.receiver.name} at {level:g} dB"

                def show(blocks: int, _: int, where: str = where) -> None:
                    bar.set_postfix_str(f"{where}, {blocks} blocks", refresh=False)
                    bar.update(0)

                point = case.link, case.receiver, level, case.plan
                tally = measure(*point, journal, show, case.label)
                results.extend(point_results(*point, tally, case.label))
                if folder:
                    write_results(folder / "results.csv", results)
                bar.update()
    return results


def publish(
    folder: Path, results: Sequence[Result], tracker: Tracker, x: str | None = None
) -> None:
    tracker.table("results", *as_table(results))
    tracker.plots(plot_results(folder, results, x))
    labels = curve_labels(results)
    summary = {}
    for row in final(results):
        split = row.config.get("split", "test")
        summary[f"{split}/{labels[row.curve]}/{row.metric}/{row.snr_db:g}dB"] = row.value
    tracker.summarise(summary)
