"""Tables in the terminal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from unfolded.evaluation.intervals import Interval, format_interval
from unfolded.evaluation.results import Result, curve_labels, final

_METRICS = ("ber", "ser", "nmse_db", "bler", "goodput")
# The heading and the format of each cost.
_COSTS = {
    "cost.learned_values": ("learned", ",.0f"),
    "cost.multiplications": ("mult./block", ".3g"),
    "cost.seconds": ("s/block", ".2g"),
}


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    # Users' text is never markup. In a pipe or a log file, no row is folded.
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    table = RichTable(title=title, title_justify="left", box=box.SIMPLE_HEAD, collapse_padding=True)
    for column in columns:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    console.print(table)


def print_results(results: Sequence[Result]) -> None:
    labels, last = curve_labels(results), final(results)
    metrics = [name for name in _METRICS if any(row.metric == name for row in last)]
    keys = [key for key in _COSTS if any(key in row.config for row in last)]
    points: dict[tuple[float, int], dict[str, Result]] = {}
    for row in last:
        points.setdefault((row.snr_db, list(labels).index(row.curve)), {})[row.metric] = row
    rows = []
    for (snr_db, _), found in sorted(points.items()):
        first = next(iter(found.values()))
        cells = [_cell(found[name]) if name in found else "" for name in metrics]
        costs = [format(first.config[k], _COSTS[k][1]) if k in first.config else "" for k in keys]
        label = labels[first.curve]
        rows.append([f"{snr_db:g}", label, first.iteration, *cells, first.blocks, *costs])
    links = ", ".join(dict.fromkeys(row.link for row in last))
    names = [name.upper().replace("_DB", " (dB)") for name in metrics]
    columns = ["SNR", "receiver", "depth", *names, "blocks", *(_COSTS[key][0] for key in keys)]
    print_table(f"{links}, with 95 % intervals", columns, rows)


def _cell(row: Result) -> str:
    return format_interval(Interval(row.value, row.ci_low, row.ci_high), row.metric.endswith("_db"))


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        return f"{self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
