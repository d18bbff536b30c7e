"""Delay profiles from CSV files, as people and spreadsheets save them."""

import math
import re
from pathlib import Path

import numpy as np

from unfolded.errors import InputError
from unfolded.formats.text import NUMBER, Cell, decimal_mark, read_lines, split_cells

_COLUMNS = ("delay_ns", "power_db")
_MAX_BYTES = 2**20


def read_profile(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The columns `delay_ns` and `power_db`."""
    lines = read_lines(path, _MAX_BYTES)
    header_line, delimiter, names = _find_header(path, lines)
    columns: list[list[Cell]] = [[], []]
    for number, line in enumerate(lines[header_line:], header_line + 1):
        cells = split_cells(path, number, line, delimiter)
        # A comment needs its space: a spreadsheet's #N/A is a missing value.
        if not any(cells) or line.lstrip().startswith("# "):
            continue
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} values under {len(names)} column names. "
                "Decimal commas need semicolons or tabs between the columns."
            )
        cells += [""] * len(names)
        for column, name in zip(columns, _COLUMNS, strict=True):
            column.append((number, cells[names.index(name)]))
    if not columns[0]:
        raise InputError(f"{path}: no rows below the header on line {header_line}")
    numbers = [cell for cell in columns[0] + columns[1] if NUMBER.fullmatch(cell[1])]
    mark = decimal_mark(path, numbers, delimiter)
    delays, powers = (np.array([_number(path, cell, mark) for cell in part]) for part in columns)
    if delays.min() < 0:
        number, value = columns[0][int(delays.argmin())]
        raise InputError(f"{path}, line {number}: the delay {value} is negative")
    return delays, powers


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines, 1):
        for delimiter in ",;\t| ":
            cells = split_cells(path, number, line, delimiter)
            names = ["_".join(re.findall(r"[^\W_]+", cell.lower())) for cell in cells]
            if all(name in names for name in _COLUMNS):
                if any(names.count(name) > 1 for name in _COLUMNS):
                    raise InputError(f"{path}, line {number}: a column name appears twice")
                return number, delimiter, names
    raise InputError(f"{path}: no line names the columns delay_ns and power_db")


def _number(path: Path, cell: Cell, mark: str) -> float:
    number, text = cell
    value = float(text.replace(mark, ".")) if NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(value):
        found = f"'{text[:40]}' is not a plain finite number" if text else "a value is missing"
        raise InputError(f"{path}, line {number}: {found}")
    return value
