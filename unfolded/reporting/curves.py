"""Result rows as curves, against any setting."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded.errors import InputError, unknown
from unfolded.evaluation.averaging import average_over_seeds
from unfolded.evaluation.intervals import Interval
from unfolded.evaluation.results import Result, config_keys, curve_labels, final
from unfolded.reporting.figures import METRIC_LABELS, Curve, Panel, draw_figure, save_figure
from unfolded.settings import as_override

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OWN_AXES = {"snr_db": "SNR (dB)", "iteration": "Iteration", "seed": "Seed"}
_COST_AXES = {
    "cost.multiplications": "Real multiplications a block",
    "cost.seconds": "Seconds a block",
    "cost.learned_values": "Learned values",
}
_MAIN_METRICS = ("ber", "nmse_db", "nmse_median_db")
_CODED = ("bler", "goodput")
# Positive values that span this factor get a logarithmic axis.
_WIDE_RANGE = 16
# The true channel's error is below this, and would only stretch the axis.
_NIL_DB = -250
# The place of a row that lacks the setting, and so holds along the whole axis.
_EVERYWHERE = object()

Point = tuple[Any, Result]


def plot(
    rows: Iterable[Result], x: str | None = None, metric: str | Sequence[str] | None = None
) -> "Figure":
    """Plot results with their 95 % confidence intervals, as one curve for each receiver.

    Rows that differ only in their seed are averaged.

    Args:
        rows: The rows from `evaluate` or `read_results`. Join lists with `+` to show several runs.
        x: The horizontal axis: "snr_db", "iteration", "seed" or any key, such as "link.pilots". By
            default it is the SNR or, if there is only one SNR, the one setting that varies.
        metric: The name of a metric, or a list of names, each of which gets a panel. By default
            these are "ber" and "nmse_db".

    Returns:
        A Matplotlib figure. Save it with `figure.savefig("curves.pdf")`.

    Examples:
        >>> import unfolded
        >>> rows = unfolded.evaluate("multi_relay", "tikhonov", [10, 20], blocks=16, workers=1)
        >>> len(plot(rows, metric="ber").axes)
        1
    """
    results = list(rows)
    if not results or not all(isinstance(row, Result) for row in results):
        raise InputError("plot needs the rows that evaluate or read_results returned")
    found = {row.metric for row in results}
    metrics = [metric] if isinstance(metric, str) else metric
    for name in metrics or ():
        if name not in found:
            raise unknown("metric", name, found)
    x = choose_axis(results, x)
    results = results if x == "seed" else average_over_seeds(results)
    found = _worth_plotting(results)
    shown = metrics or [name for name in _MAIN_METRICS[:2] if name in found] or sorted(found)
    return draw_figure(_panels(results, x, shown), _title(results, x))


def plot_results(folder: Path, results: Sequence[Result], x: str | None = None) -> list[Path]:
    """Plot `results` and `details` against `x`, and `iterations` and `cost` at the top SNR."""
    x, found = choose_axis(results, x), _worth_plotting(results)
    main = [name for name in _MAIN_METRICS if name in found]
    others = sorted(found - {*main, *_CODED}, key=lambda name: (name != "ser", name))
    figures = [
        ("results", results, x, main + [name for name in _CODED if name in found]),
        ("details", results, x, others),
    ]
    top = max(row.snr_db for row in results)
    at_top = [row for row in results if row.snr_db == top]
    if any(row.iteration for row in results):
        figures.append(("iterations", at_top, "iteration", main))
    if all("cost.multiplications" in row.config for row in results):
        shown: list[str] = [name for name in ("ber", "bler", "nmse_db") if name in found]
        figures.append(("cost", at_top, "cost.multiplications", shown))
    return [
        save_figure(folder / name, _panels(rows, axis, metrics), _title(rows, axis))
        for name, rows, axis, metrics in figures
        if metrics
    ]


def _worth_plotting(results: Sequence[Result]) -> set[str]:
    """The metrics, without an NMSE that is nil because every receiver has the true channel."""
    shown = [row for row in results if not row.value < _NIL_DB] or results
    return {row.metric for row in shown}


def choose_axis(results: Sequence[Result], x: str | None) -> str:
    known = [*_OWN_AXES, *config_keys(results)]
    if x is not None:
        if x not in known:
            whole = [key for key in known if key.endswith(f".{x}")]
            raise unknown("x axis", x, whole or known)
        return x
    if len({row.snr_db for row in results}) > 1:
        return "snr_db"
    values = defaultdict(set)
    for row in {row.curve: row for row in results}.values():
        receiver = row.link, row.receiver, bool(row.weights), row.label
        for key, value in row.config.items():
            values[key, receiver].add(as_override(value))
    varied = {key for (key, _), seen in values.items() if len(seen) > 1} - set(_COST_AXES)
    return varied.pop() if len(varied) == 1 else "snr_db"


def _title(results: Sequence[Result], x: str) -> str:
    links, levels = dict.fromkeys(row.link for row in results), {row.snr_db for row in results}
    at = f" at {min(levels):g} dB" if x != "snr_db" and len(levels) == 1 else ""
    return ", ".join(links) + at


def _panels(results: Sequence[Result], x: str, metrics: Sequence[str]) -> list[Panel]:
    points = _along(results if x == "iteration" else final(results), x)
    values = list(dict.fromkeys(value for value, _ in points if value is not _EVERYWHERE))
    is_numeric = all(type(value) in (int, float) for value in values)
    names = [] if is_numeric else ["null" if v is None else as_override(v) for v in values]
    is_wide = is_numeric and x not in _OWN_AXES and 0 < min(values) <= max(values) / _WIDE_RANGE
    labels = curve_labels(row for _, row in points)
    by_snr = x != "snr_db" and len({row.snr_db for row in results}) > 1
    curves: dict[str, list[Point]] = defaultdict(list)
    for value, row in points:
        place = values.index(value) if names and value is not _EVERYWHERE else value
        curves[labels[row.curve] + f", {row.snr_db:g} dB" * by_snr].append((place, row))
    return [
        Panel(
            _axis_label(x, results),
            METRIC_LABELS.get(metric, metric),
            [_curve(label, own, metric) for label, own in curves.items()],
            log_y=metric in ("ber", "ser", "bler"),
            log_x=is_wide and (x in _COST_AXES or not _evenly_spaced(values)),
            ticks=names,
        )
        for metric in metrics
    ]


def _axis_label(x: str, results: Sequence[Result]) -> str:
    conventions = {row.config.get("link.snr_as", "snr") for row in results}
    if x == "snr_db" and "ebno" in conventions:
        return "Eb/N0 (dB)" if len(conventions) == 1 else "SNR or Eb/N0 (dB)"
    return (_OWN_AXES | _COST_AXES).get(x, x)


def _evenly_spaced(values: Sequence[float]) -> bool:
    ordered = sorted(values)
    gaps = [after - before for before, after in itertools.pairwise(ordered)]
    return max(gaps) < 3 * min(gaps)


def _curve(label: str, points: Sequence[Point], metric: str) -> Curve:
    own = [(place, row) for place, row in points if row.metric == metric]
    own = [] if all(row.value < _NIL_DB for _, row in own) else own
    own.sort(key=lambda point: 0 if point[0] is _EVERYWHERE else point[0])
    places = [place for place, _ in own if place is not _EVERYWHERE]
    return Curve(label, places, [Interval(row.value, row.ci_low, row.ci_high) for _, row in own])


def _along(results: Sequence[Result], x: str) -> list[Point]:
    """Take the setting `x` out of each row as its place, so that a curve's rows are alike."""
    if x in _OWN_AXES:
        return [(getattr(row, x), row) for row in results]
    points = []
    for row in results:
        settings = " ".join(f"{key}={text}" for key, text in row.overrides.items() if key != x)
        config = {key: value for key, value in row.config.items() if key != x}
        value = row.config.get(x, _EVERYWHERE)
        value = value if value is _EVERYWHERE or _is_hashable(value) else as_override(value)
        points.append((value, replace(row, settings=settings, config=config)))
    return _join_retrained(points)


def _is_hashable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_hashable, value))
    return not isinstance(value, dict)


def _join_retrained(points: list[Point]) -> list[Point]:
    """Weights that were each trained for one place on the axis make one curve together."""

    def family(row: Result) -> str:
        return repr((row.link, row.receiver, row.label, row.settings, row.config))

    places: dict[str, dict[object, set[Any]]] = defaultdict(lambda: defaultdict(set))
    for value, row in points:
        if row.weights:
            places[family(row)][row.curve].add(value)
    joined: dict[object, str] = {}
    for name, curves in places.items():
        single = {curve: seen for curve, seen in curves.items() if len(seen) == 1}
        if 1 < len(single) == len(set().union(*single.values())):
            joined |= dict.fromkeys(single, name)
    return [
        (value, replace(row, weights="at each point", recipe=joined[row.curve]))
        if row.curve in joined
        else (value, row)
        for value, row in points
    ]
