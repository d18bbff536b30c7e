"""`results.csv`. Version 2 adds `label` and a column for each setting."""

import contextlib
import csv
import io
import json
import math
import re
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import Any

from unfolded.errors import InputError
from unfolded.evaluation.mismatch import Mismatch
from unfolded.evaluation.results import COLUMNS, Result, Results, config_keys
from unfolded.formats.files import read_text
from unfolded.formats.tables import write_csv
from unfolded.formats.versions import check_version
from unfolded.links import LINKS
from unfolded.receivers import RECEIVERS
from unfolded.settings import plain

_VERSION = 2
_KINDS = {column.name: column.type for column in fields(Result)}
_FIRST_COLUMNS = [name for name in COLUMNS if name != "label"]
_SETTING = re.compile(r"(link|receiver|mismatch|trainer|cost)(\.\w+)+|precision|split")
_WORDS = {"true": True, "false": False, "null": None, "none": None}


def write_results(path: Path, results: Sequence[Result]) -> None:
    keys, rows = config_keys(results), []
    for row in results:
        first = [getattr(row, name) for name in _FIRST_COLUMNS]
        settings = [_setting_cell(row.config[key]) if key in row.config else "" for key in keys]
        rows.append([*first, _VERSION, row.label, *settings])
    write_csv(path, [*_FIRST_COLUMNS, "format_version", "label", *keys], rows)


def read_results(path: str | Path) -> Results:
    """Read the results that an earlier run wrote to its folder.

    Args:
        path: The run's folder, or its `results.csv`. The file may have been saved again by a
            spreadsheet.

    Returns:
        A list of `Result` rows, as `evaluate` returns it, with the methods `final()` and
            `to_pandas()`.
    """
    path = Path(path, "results.csv") if Path(path).is_dir() else Path(path)
    text = read_text(path, 2**30)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter)
    results = Results()
    try:
        names = [name.strip() for name in next(reader, [])]
        # The keys of a user's own link may have capitals.
        header = [name if _SETTING.fullmatch(name) else name.lower() for name in names]
        missing = [name for name in (*_FIRST_COLUMNS, "format_version") if name not in header]
        if missing:
            raise InputError(f"{path}: not a results file, line 1 has no column '{missing[0]}'")
        for cells in reader:
            if any(cell.strip() for cell in cells):
                if len(cells) != len(header):
                    raise ValueError(f"{len(cells)} values under {len(header)} column names")
                results.append(_row(path, dict(zip(header, map(str.strip, cells), strict=True))))
    except InputError:
        raise
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    if not results:
        raise InputError(f"{path}: holds no results")
    return results


def _row(path: Path, cells: dict[str, str]) -> Result:
    version = _parse(cells, "format_version", int)
    check_version(path, version, _VERSION)
    row = Result(**{name: _parse(cells, name, _KINDS[name]) for name in COLUMNS if name in cells})
    if version == 1:
        return replace(row, config=_first_config(row))
    config = {
        key: _setting(cell.removeprefix("'"))
        for key, cell in cells.items()
        if cell and _SETTING.fullmatch(key)
    }
    for key, usual in _defaults(row.link, row.receiver).items():
        if type(usual) in (int, float) and isinstance(config.get(key), str):
            raise ValueError(f"{key} is {cells[key]!r}, not a plain number")
    for key, text in row.overrides.items():
        if _disagree(config.get(key), _setting(text)):
            raise ValueError(f"{key} is {cells[key]!r} in its column, but {text} under settings")
    return replace(row, config=config)


def _disagree(column: Any, override: Any) -> bool:
    """A spreadsheet may have rounded a number, or grouped its digits."""
    is_number = isinstance(override, int | float) and column is not None
    return is_number and not isinstance(column, str) and not math.isclose(column, override)


@cache
def _defaults(link: str, receiver: str) -> dict[str, Any]:
    """Return the value that a stored file means by leaving each built-in key out."""
    kind = RECEIVERS.get(receiver)
    return {
        group.prefix + key: value
        for group in (LINKS.get(link), kind and kind.Options, Mismatch)
        if group
        for key, value in (group.defaults() | group.former_values()).items()
    }


def _first_config(row: Result) -> dict[str, Any]:
    """Version 1 names only what differs from the defaults, which no release changes."""
    receiver = RECEIVERS.get(row.receiver)
    config = {"precision": "single", "split": "test"} | _defaults(row.link, row.receiver)
    config.pop("receiver.iterations", None)
    if receiver and receiver.default_iterations and not row.weights:
        config["receiver.iterations"] = receiver.default_iterations
    return config | {key: _setting(text) for key, text in row.overrides.items()}


def _setting_cell(value: Any) -> Any:
    is_plain_text = isinstance(value, str) and value and _setting(value) == value
    if type(value) in (int, float) or is_plain_text:
        return value
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def _setting(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for reading in (text, _as_number(text)):
        with contextlib.suppress(ValueError, RecursionError):
            return plain(json.loads(reading, parse_constant=str))
    return text


def _as_number(text: str) -> str:
    return text.replace(",", ".").replace("\u2212", "-")


def _parse(row: dict[str, str], column: str, kind: Any) -> Any:
    cell = row[column]
    if column == "metric" and not re.fullmatch(r"ber|ser|bler|goodput|nmse_\w*db", cell):
        raise ValueError(f"unknown metric {cell!r}")
    if kind is str:
        return cell.removeprefix("'")
    with contextlib.suppress(ValueError):
        if not math.isnan(value := kind(_as_number(cell))):
            return value
    raise ValueError(f"{column} is {cell!r}, not a{' whole' * (kind is int)} number")
