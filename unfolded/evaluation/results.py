"""Result rows, and the CSV files that hold them."""

import contextlib
import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

from unfolded.errors import InputError
from unfolded.files import check_version, read_text, write_text

_VERSION = 1
# A spreadsheet would run text that starts with one of these. The quote itself is escaped too.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@dataclass(frozen=True)
class Result:
    """One metric at one SNR and iteration. A point's highest iteration is its final result.

    Attributes:
        settings: the overrides that differ from the defaults.
        weights: where the weights came from; empty for a classical receiver.
        recipe: the same for weights whose training differed only in its seed.
    """

    link: str
    receiver: str
    snr_db: float
    iteration: int
    metric: str
    value: float
    ci_low: float
    ci_high: float
    blocks: int
    seed: int
    settings: str
    weights: str
    recipe: str

    @property
    def curve(self) -> tuple[str, str, str, str, str]:
        return self.link, self.receiver, self.settings, self.weights, self.recipe


COLUMNS = [column.name for column in fields(Result)]


def final(results: Iterable[Result]) -> list[Result]:
    """Each point's last iteration."""
    last = {}
    for result in sorted(results, key=lambda result: result.iteration):
        last[result.curve, result.seed, result.snr_db, result.metric] = result
    return list(last.values())


def curve_labels(results: Iterable[Result]) -> dict[tuple[str, ...], str]:
    """A short name for each curve, which tells it from the others."""
    curves = list(dict.fromkeys(result.curve for result in results))
    shared = set.intersection(*(set(curve[2].split(" ")) for curve in curves))
    labels: dict[tuple[str, ...], str] = {}
    for curve in curves:
        link, receiver, settings, weights, _ = curve
        rivals = {other[3] for other in curves if other[:3] == curve[:3] and other[3]}
        parts = [link] * any(other[0] != link for other in curves) + [receiver]
        parts += [f"trained ({weights})" if len(rivals) > 1 else "trained"] * bool(weights)
        own = [change for change in settings.split(" ") if change and change not in shared]
        parts += [change.removeprefix("link.").removeprefix("receiver.") for change in own]
        labels[curve] = ", ".join(parts)
    return labels


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def protect(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    text = io.StringIO()
    csv.writer(text).writerows([protect(cell) for cell in row] for row in (header, *rows))
    write_text(path, text.getvalue())


def write_results(path: Path, results: Iterable[Result]) -> None:
    write_csv(path, [*COLUMNS, "format_version"], [(*astuple(row), _VERSION) for row in results])


def read_results(path: str | Path) -> list[Result]:
    """A `results.csv`, also after a spreadsheet has saved it again."""
    path = Path(path)
    text = read_text(path, 2**30)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter)
    results = []
    try:
        header = [name.strip().lower() for name in next(reader, [])]
        missing = [name for name in (*COLUMNS, "format_version") if name not in header]
        if missing:
            raise InputError(f"{path}: not a results file, line 1 has no column '{missing[0]}'")
        for cells in reader:
            if any(cell.strip() for cell in cells):
                if len(cells) != len(header):
                    raise ValueError(f"{len(cells)} values under {len(header)} column names")
                row = dict(zip(header, cells, strict=True))
                check_version(path, _parse(row, "format_version", int), _VERSION)
                results.append(Result(*(_parse(row, f.name, f.type) for f in fields(Result))))
    except InputError:
        raise
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    if not results:
        raise InputError(f"{path}: holds no results")
    return results


def _parse(row: dict[str, str], column: str, kind: Any) -> Any:
    cell = row[column].strip()
    if column == "metric" and not re.fullmatch(r"ber|ser|nmse_\w*db", cell):
        raise ValueError(f"unknown metric {cell!r}")
    if kind is str:
        return cell.removeprefix("'")
    with contextlib.suppress(ValueError):
        if not math.isnan(value := kind(cell.replace(",", ".").replace("\u2212", "-"))):
            return value
    raise ValueError(f"{column} is {cell!r}, not a{' whole' * (kind is int)} number")
