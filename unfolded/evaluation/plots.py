"""Figures fit for a paper, as PNG and PDF."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unfolded.evaluation.intervals import Interval
from unfolded.evaluation.results import Result, curve_labels, final
from unfolded.files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with colour-vision deficiency can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = "osD^P*X<>h"
_STYLE: Any = {
    "font.family": "serif",
    "font.size": 9,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "grid.linewidth": 0.3,
    "grid.alpha": 0.6,
}

METRIC_LABELS = {
    "ber": "Bit error rate",
    "ser": "Symbol error rate",
    "nmse_db": "NMSE (dB)",
    "nmse_median_db": "Median NMSE (dB)",
    "nmse_sr_db": "NMSE, source to relay (dB)",
    "nmse_rd_db": "NMSE, relay to destination (dB)",
    "nmse_sd_db": "NMSE, direct link (dB)",
}


@dataclass(frozen=True)
class Curve:
    """A `theory` curve is dashed, in the colour of the measured curve before it."""

    label: str
    x: Sequence[float]
    y: Sequence[Interval]
    theory: bool = False


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_y: bool = False
    log_x: bool = False
    title: str = ""


def exact(value: float) -> Interval:
    return Interval(value, value, value)


def save_figure(stem: Path, panels: Sequence[Panel], title: str = "") -> Path:
    """Write `stem`.png and `stem`.pdf, and return the first."""
    # Imported here, so that commands which draw nothing start sooner.
    import matplotlib
    from matplotlib.figure import Figure

    columns = 2 if len(panels) == 4 else min(len(panels), 3 if len(panels) < 10 else 4)
    rows = math.ceil(len(panels) / columns)
    one_legend = len({tuple(curve.label for curve in panel.curves) for panel in panels}) == 1
    with matplotlib.rc_context(_STYLE):
        size = (4.0 * columns + 0.8, 3.2 * rows + 0.6) if rows < 3 else (3.0 * columns, 2.2 * rows)
        figure = Figure(figsize=size, layout="constrained")
        for index, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, index + 1)
            handles = _draw(axes, panel)
            labels = [_plain(curve.label) for curve in panel.curves]
            if not one_legend:
                axes.legend(handles, labels, fontsize=7)
        if one_legend:
            wide = max(map(len, labels)) + 8
            across = max(1, min(len(labels), int(size[0] * 15 / wide)))
            figure.legend(
                handles, labels, loc="outside lower center", ncols=across, frameon=False, fontsize=8
            )
        if title:
            figure.suptitle(_plain(title), fontsize=10)
        for suffix in (".png", ".pdf"):
            with replacing(stem.with_name(stem.name + suffix)) as scratch:
                figure.savefig(scratch, dpi=160)
            figure.set_layout_engine("none")  # the second format reuses the first one's layout
    return stem.with_name(stem.name + ".png")


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _draw(axes: "Axes", panel: Panel) -> list[Any]:
    from matplotlib.ticker import MaxNLocator

    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    handles, colour = [], "black"
    for curve in panel.curves:
        x = np.asarray(curve.x, float)
        value, low, high = np.asarray(curve.y, float).reshape(-1, 3).T
        if curve.theory:
            handles += axes.plot(x, value, "--", color=colour, linewidth=0.9)
            continue
        colour, marker = next(styles)
        seen = value > 0 if panel.log_y else np.isfinite(value)
        bounds = np.where(np.isfinite([low, high]), [low, high], value)
        reach = np.abs(bounds - value)[:, seen]
        marker = marker if len(x) < 40 else ""
        handles += axes.plot(x[seen], value[seen], color=colour, marker=marker, fillstyle="none")
        axes.errorbar(x[seen], value[seen], reach, fmt="none", ecolor=colour, elinewidth=0.7)
        # Where no error was seen, a triangle marks the upper bound.
        axes.plot(x[~seen], high[~seen], "v", color=colour)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label, title=_plain(panel.title))
    axes.set_yscale("log" if panel.log_y else "linear")
    if panel.log_x:
        axes.set_xscale("log")
        axes.set_xticks(panel.curves[0].x, [f"{x:g}" for x in panel.curves[0].x])
        axes.set_xticks([], minor=True)
    elif all(float(x).is_integer() for c in panel.curves if not c.theory for x in c.x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.grid(True, which="both")
    return handles


def plot_results(folder: Path, results: Sequence[Result]) -> list[Path]:
    """`results` against the SNR, and `iterations` at the highest SNR if any receiver iterates."""
    labels, last = curve_labels(results), final(results)
    links = ", ".join(dict.fromkeys(row.link for row in results))
    found = {row.metric for row in results}
    shown = [name for name in ("ber", "nmse_db", "nmse_median_db") if name in found]
    top = max(row.snr_db for row in results)

    def panels(
        rows: Sequence[Result], metrics: Sequence[str], axis: str, label: str
    ) -> list[Panel]:
        def curve(key: tuple[str, ...], metric: str) -> Curve:
            own = [row for row in rows if row.curve == key and row.metric == metric]
            own.sort(key=lambda row: getattr(row, axis))
            points = [Interval(row.value, row.ci_low, row.ci_high) for row in own]
            # The true channel's error is nil, and would only stretch the axis.
            points = [] if all(point.value < -250 for point in points) else points
            return Curve(labels[key], [getattr(row, axis) for row in own[: len(points)]], points)

        return [
            Panel(label, METRIC_LABELS.get(m, m), [curve(k, m) for k in labels], m[-3:] != "_db")
            for m in metrics
        ]

    paths = [save_figure(folder / "results", panels(last, shown, "snr_db", "SNR (dB)"), links)]
    if others := sorted(found - set(shown), key=lambda name: (name != "ser", name)):
        paths.append(
            save_figure(folder / "details", panels(last, others, "snr_db", "SNR (dB)"), links)
        )
    if any(row.iteration for row in results):
        at_top = [row for row in results if row.snr_db == top]
        by_depth = panels(at_top, shown, "iteration", "Iteration")
        paths.append(save_figure(folder / "iterations", by_depth, f"{links} at {top:g} dB"))
    return paths
