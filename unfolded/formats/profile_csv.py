"""Delay profiles from CSV files, as people and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from unfolded.errors import InputError
from unfolded.formats.files import read_text

_COLUMNS = ("delay_ns", "power_db")
_MAX_BYTES = 2**20
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-"))
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
# "1,200" is 1200 in one country and 1.2 in another.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Cell = tuple[int, str]


def read_profile(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The columns `delay_ns` and `power_db`."""
    # Only ASCII digits and the two column names are read, so any code page gives the same result.
    text = unicodedata.normalize("NFKC", read_text(path, _MAX_BYTES, fallback="cp1252"))
    text = "".join(char for char in text if unicodedata.category(char) != "Cf")
    lines = text.translate(_MINUS_SIGNS).split("\n")
    header_line, delimiter, names = _find_header(path, lines)
    columns: list[list[Cell]] = [[], []]
    for number, line in enumerate(lines[header_line:], header_line + 1):
        cells = _split(line, delimiter)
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
    mark = _decimal_mark(path, columns[0] + columns[1], delimiter)
    delays, powers = (np.array([_number(path, cell, mark) for cell in part]) for part in columns)
    if delays.min() < 0:
        number, value = columns[0][int(delays.argmin())]
        raise InputError(f"{path}, line {number}: the delay {value} is negative")
    return delays, powers


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\0", "\ufffd")[: csv.field_size_limit()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines, 1):
        for delimiter in ",;\t| ":
            cells = _split(line, delimiter)
            names = ["_".join(re.findall(r"[^\W_]+", cell.lower())) for cell in cells]
            if all(name in names for name in _COLUMNS):
                if any(names.count(name) > 1 for name in _COLUMNS):
                    raise InputError(f"{path}, line {number}: a column name appears twice")
                return number, delimiter, names
    raise InputError(f"{path}: no line names the columns delay_ns and power_db")


def _decimal_mark(path: Path, cells: list[Cell], delimiter: str) -> str:
    """The file's one decimal mark, from the values that can be read in only one way."""
    marked = [
        (number, text, "," if "," in text else ".")
        for number, text in cells
        if _NUMBER.fullmatch(text) and ("," in text or "." in text)
    ]
    clear = [mark for _, text, mark in marked if not _MAYBE_THOUSANDS.fullmatch(text)]
    decimal = clear[0] if clear else "." if delimiter in ", " else None
    for number, text, mark in marked:
        if mark != decimal:
            raise InputError(
                f"{path}, line {number}: '{text}' is ambiguous, since '{mark}' could mark "
                "decimals or thousands. Use one decimal mark and no thousands separators."
            )
    return decimal or "."


def _number(path: Path, cell: Cell, mark: str) -> float:
    number, text = cell
    value = float(text.replace(mark, ".")) if _NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(value):
        found = f"'{text[:40]}' is not a plain finite number" if text else "a value is missing"
        raise InputError(f"{path}, line {number}: {found}")
    return value
