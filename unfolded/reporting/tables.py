"""Tables in the terminal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from unfolded.evaluation.intervals import Interval, format_interval
from unfolded.evaluation.results import Result, curve_labels, final

# The heading and the format of each.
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
    metrics = [
        name
        for name in ("ber", "ser", "nmse_db", "bler", "goodput")
        if any(r.metric == name for r in last)
    ]
    keys = [key for key in _COSTS if any(key in row.config for row in last)]
    points: dict[tuple[float, int], dict[str, Result]] = {}
    for row in last:
        points.setdefault((row.snr_db, list(labels).index(row.curve)), {})[row.metric] = row
    rows = []
    for (snr_db, _), found in sorted(points.items()):
        first = next(iter(found.values()))
        cells = [
            format_interval(Interval(row.value, row.ci_low, row.ci_high), name.endswith("_db"))
            if (row := found.get(name))  # type: ignore[assignment]
            else ""
            for name in metrics
        ]
        costs = [
            format(first.config[key], _COSTS[key][1]) if key in first.config else "" for key in keys
        ]
        rows.append(
            [f"{snr_db:g}", labels[first.curve], first.iteration, *cells, first.blocks, *costs]
        )
    links = ", ".join(dict.fromkeys(row.link for row in last))
    names = [name.upper().replace("_DB", " (dB)") for name in metrics]
    columns = ["SNR", "receiver", "depth", *names, "blocks", *(_COSTS[key][0] for key in keys)]
    print_table(f"{links}, with 95 % intervals", columns, rows)


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        return f"{self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
