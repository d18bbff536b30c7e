"""Figures fit for a paper, as PNG and PDF."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unfolded.evaluation.intervals import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from unfolded.reporting.canvas import PaperFigure

# Okabe and Ito's palette, which readers with colour-vision deficiency can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = "osD^P*X<>h"
_LINES = ("-", "-.", ":", "--")

METRIC_LABELS = {
    "ber": "Bit error rate",
    "ser": "Symbol error rate",
    "bler": "Block error rate",
    "goodput": "Goodput (bits a tone)",
    "nmse_db": "NMSE (dB)",
    "nmse_median_db": "Median NMSE (dB)",
    "nmse_by_symbol_db": "Mean NMSE of a symbol (dB)",
    "nmse_sr_db": "NMSE, source to relay (dB)",
    "nmse_rd_db": "NMSE, relay to destination (dB)",
    "nmse_sd_db": "NMSE, direct link (dB)",
}


@dataclass(frozen=True)
class Curve:
    """A `theory` curve is dashed, in the colour of the measured curve before it. A curve with no
    `x` is a level that holds along the whole axis. Curves that give a `look` share a colour
    by its first number, and a line and a marker by its second."""

    label: str
    x: Sequence[float]
    y: Sequence[Interval]
    theory: bool = False
    look: tuple[int, int] | None = None
    is_scatter: bool = False  # black crosses, with no line


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_y: bool = False
    log_x: bool = False
    title: str = ""
    ticks: Sequence[str] = ()  # for an axis of names, which lie at 0, 1, ...


def exact(value: float) -> Interval:
    return Interval(value, value, value)


def save_figure(stem: Path, panels: Sequence[Panel], title: str = "") -> Path:
    """Write `stem`.png and `stem`.pdf, and return the first."""
    return draw_figure(panels, title).save_both(stem)


def draw_figure(panels: Sequence[Panel], title: str = "") -> "PaperFigure":
    # Imported here, so that commands which draw nothing start sooner.
    from unfolded.reporting.canvas import PaperFigure, paper_style

    columns = 2 if len(panels) == 4 else min(len(panels), 3 if len(panels) < 10 else 4)
    rows = math.ceil(len(panels) / columns)
    one_legend = len({tuple(curve.label for curve in panel.curves) for panel in panels}) == 1
    with paper_style():
        size = (4.0 * columns + 0.8, 3.2 * rows + 0.6) if rows < 3 else (3.0 * columns, 2.2 * rows)
        figure = PaperFigure(figsize=size, layout="constrained")
        for index, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, index + 1)
            handles = _draw(axes, panel)
            labels = [_plain(curve.label) for curve in panel.curves]
            if not one_legend:
                axes.legend(handles, labels, fontsize=7)
        if one_legend:
            wide = max(map(len, labels)) + 8
            across = max(1, min(len(labels), int(size[0] * 17 / wide)))
            # Legend rows past the second would come out of the axes' height.
            figure.set_figheight(size[1] + 0.17 * max(0, math.ceil(len(labels) / across) - 2))
            figure.legend(
                handles, labels, loc="outside lower center", ncols=across, frameon=False, fontsize=8
            )
        if title:
            figure.suptitle(_plain(title), fontsize=10)
    return figure


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _draw(axes: "Axes", panel: Panel) -> list[Any]:
    from matplotlib.ticker import MaxNLocator

    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    handles, colour = [], "black"
    for curve in panel.curves:
        x = np.asarray(curve.x, float)
        value, low, high = np.asarray(curve.y, float).reshape(-1, 3).T
        if curve.is_scatter:
            handles += axes.plot(x, value, "x", color="black", zorder=3)
            continue
        if curve.theory:
            handles += axes.plot(x, value, "--", color=colour, linewidth=0.9)
            continue
        (colour, marker), line = next(styles), "-"
        if curve.look:
            hue, kind = curve.look
            colour, marker, line = _COLOURS[hue], _MARKERS[kind], _LINES[kind]
        if len(x) < len(value):
            level = value[0] or (high[0] if panel.log_y else 0)
            handles.append(axes.axhline(level, color=colour, linestyle=":"))
            continue
        seen = value > 0 if panel.log_y else np.isfinite(value)
        bounds = np.where(np.isfinite([low, high]), [low, high], value)
        reach = np.abs(bounds - value)[:, seen]
        marker = marker if len(x) < 40 else ""
        handles += axes.plot(
            x[seen], value[seen], color=colour, marker=marker, linestyle=line, fillstyle="none"
        )
        axes.errorbar(x[seen], value[seen], reach, fmt="none", ecolor=colour, elinewidth=0.7)
        # Where no error was seen, a triangle marks the upper bound.
        axes.plot(x[~seen], high[~seen], "v", color=colour)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label, title=_plain(panel.title))
    axes.set_yscale("log" if panel.log_y else "linear")
    if panel.ticks:
        slant: Any = {"rotation": 30, "ha": "right"} if len("".join(panel.ticks)) > 40 else {}
        axes.set_xticks(range(len(panel.ticks)), list(map(_plain, panel.ticks)), **slant)
    elif panel.log_x:
        axes.set_xscale("log")
        places = sorted({x for curve in panel.curves for x in curve.x})
        if len(places) <= 10 and places[-1] < 1e4 and np.diff(np.log(places)).min(initial=1) > 0.3:
            axes.set_xticks(places, [f"{x:.3g}" if x < 100 else f"{x:g}" for x in places])
        axes.set_xticks([], minor=True)
    elif all(float(x).is_integer() for c in panel.curves if not c.theory for x in c.x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.grid(True, which="both")
    return handles
