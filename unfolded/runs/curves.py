"""Measuring a run's curves, and publishing them to its folder and to W&B."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from unfolded.evaluation.cost import measure_cost
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import Plan, measure, point_results
from unfolded.evaluation.results import Result, Results, as_table, curve_labels, final
from unfolded.evaluation.results_csv import write_results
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
    setups: Sequence[Setup], levels: Sequence[float], folder: Path | None, with_cost: bool = False
) -> Results:
    """With a `folder`, progress is kept there, and `results.csv` grows with each point."""
    journal, results = Journal(folder / "progress") if folder else None, Results()
    with progress_bar("evaluating", len(setups) * len(levels), "points") as bar:
        for setup in setups:
            for level in levels:
                where = f"{setup.label or setup.receiver.name} at {level:g} dB"

                def show(blocks: int, _: int, where: str = where) -> None:
                    bar.set_postfix_str(f"{where}, {blocks} blocks", refresh=False)
                    bar.update(0)

                point = setup.link, setup.receiver, level, setup.plan
                tally = measure(*point, journal, show, setup.label)
                rows = point_results(*point, tally, setup.label)
                if with_cost:
                    cost = measure_cost(setup.receiver, setup.link, level, setup.plan)
                    config = {**rows[0].config, **{f"cost.{k}": x for k, x in asdict(cost).items()}}
                    rows = [replace(row, config=config) for row in rows]
                results.extend(rows)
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
