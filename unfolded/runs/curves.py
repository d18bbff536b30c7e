"""Measuring a run's curves, and publishing them to its folder and to W&B."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from unfolded.evaluation.cost import measure_cost
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import Plan, Point
from unfolded.evaluation.results import Result, Results, as_table, curve_labels, final
from unfolded.evaluation.results_csv import write_results
from unfolded.evaluation.schedule import Schedule
from unfolded.evaluation.workers import Workers
from unfolded.links.base import Link
from unfolded.reporting.curves import plot_results
from unfolded.reporting.progress import progress_bar
from unfolded.reporting.tracking import Tracker
from unfolded.unfolding.receiver import Receiver


@dataclass(frozen=True)
class Setup:
    """All that a curve needs but the SNR."""

    link: Link
    receiver: Receiver
    plan: Plan
    label: str = ""


def measure_curves(
    setups: Sequence[Setup],
    levels: Sequence[float],
    folder: Path | None,
    workers: int | None,
    with_cost: bool = False,
) -> Results:
    """With a `folder`, progress is kept there, and `results.csv` grows with each point."""
    points = [Point(x.link, x.receiver, level, x.plan, x.label) for x in setups for level in levels]
    rows: dict[Point, list[Result]] = {point: [] for point in points}

    def written() -> Results:
        results = Results(row for each in rows.values() for row in each)
        if folder:
            write_results(folder / "results.csv", results)
        return results

    with progress_bar("evaluating", len(points), "points") as bar, Workers(workers) as pool:

        def show(point: Point, is_done: bool) -> None:
            where = f"{point.label or point.receiver.name} at {point.snr_db:g} dB"
            bar.set_postfix_str(f"{where}, {point.tally.blocks} blocks", refresh=False)
            bar.update(is_done)
            if is_done:
                rows[point] = point.results()
                written()

        Schedule(pool, Journal(folder / "progress") if folder else None, show).measure(points)
    # Only now, so that no worker disturbs the clock.
    for point in points if with_cost else ():
        cost = measure_cost(point.receiver, point.link, point.snr_db, point.plan)
        config = {**rows[point][0].config, **{f"cost.{k}": x for k, x in asdict(cost).items()}}
        rows[point] = [replace(row, config=config) for row in rows[point]]
    return written()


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
