"""Figures as data: an axis that changes a probe, and the series that are read along it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded.evaluation.intervals import Interval, decibels
from unfolded.formats.tables import write_csv
from unfolded.reporting.figures import METRIC_LABELS, Curve, Panel, exact, save_figure
from unfolded.runs.lab import Lab, Probe

# A closed form of the link and the SNR in dB.
Formula = Callable[[Any, float], float]

_COLUMNS = ("panel", "x_label", "y_label", "curve", "theory", "x", "value", "ci_low", "ci_high")


@dataclass(frozen=True)
class Axis:
    """`change` is the key of the probe that takes each value, or maps a value to such keys."""

    label: str
    values: Sequence[float]
    change: str | Callable[[Any], dict[str, Any]]
    log: bool = False

    def at(self, probe: Probe, value: float) -> Probe:
        changes = {self.change: value} if isinstance(self.change, str) else self.change(value)
        return probe.but(**changes)


@dataclass(frozen=True)
class Series:
    label: str
    probe: Probe
    read: Callable[[Lab, Probe], Interval] = Lab.read
    is_theory: bool = False
    look: tuple[int, int] | None = None


@dataclass(frozen=True)
class Plot:
    axis: Axis
    series: Sequence[Series]
    title: str = ""
    y_label: str = ""

    def measure(self, lab: Lab) -> Panel:
        axis, metric = self.axis, self.series[0].probe.metric

        def curve(series: Series) -> Curve:
            points = lab.map(lambda x: series.read(lab, axis.at(series.probe, x)), axis.values)
            return Curve(series.label, axis.values, points, series.is_theory, series.look)

        curves = lab.map(curve, self.series)
        y_label = self.y_label or METRIC_LABELS[metric]
        return Panel(axis.label, y_label, curves, metric in ("ber", "ser"), axis.log, self.title)


class Figure:
    """A paper's figure, with a panel for each of its `plots`."""

    def __init__(self, number: int, caption: str, *plots: Plot) -> None:
        self.number, self.caption, self.plots = number, caption, plots

    def draw(self, lab: Lab, paper: str, folder: Path) -> Path:
        """Write the figure's PNG, PDF and CSV, and return the first."""
        panels = lab.map(lambda plot: plot.measure(lab), self.plots)
        stem = folder / paper / f"figure{self.number:02}"
        rows = [
            (panel.title, panel.x_label, panel.y_label, curve.label, curve.theory, x, *y)
            for panel in panels
            for curve in panel.curves
            for x, y in zip(curve.x, curve.y, strict=True)
        ]
        write_csv(stem.with_suffix(".csv"), _COLUMNS, rows)
        return save_figure(stem, panels, f"{paper}, Fig. {self.number}")


def snr_axis(values: Sequence[float], label: str = "SNR (dB)") -> Axis:
    return Axis(label, values, "snr_db")


def iteration_axis(last: int) -> Axis:
    return Axis("Iteration", range(last + 1), "iteration")


def iterations(probe: Probe, counts: Sequence[int], start: str) -> list[Series]:
    """Make a series for each count of iterations. `start` names the one with none."""
    names = [f"{count} iteration{'s' * (count > 1)}" if count else start for count in counts]
    return [Series(name, probe.but(iteration=n)) for name, n in zip(names, counts, strict=True)]


def theory(label: str, probe: Probe, formula: Formula) -> Series:
    """Make the series of a closed form, which is drawn in dB."""
    return Series(label, probe, lambda _, at: predict(formula, at), is_theory=True)


def predict(formula: Formula, probe: Probe) -> Interval:
    return exact(decibels(formula(probe.build_link(), probe.snr_db)))
