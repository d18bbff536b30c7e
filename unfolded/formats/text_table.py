"""A table of real or complex numbers in a text or CSV file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded.errors import InputError
from unfolded.formats.text import NUMBER, UNSIGNED, decimal_mark, read_lines, split_cells

_MAX_BYTES = 2**27
_PART = rf"(?:{UNSIGNED}|nan)"
_VALUE = re.compile(
    rf"(?P<real>[+-]?{_PART})(?:(?P<imaginary>(?:\+-|[+-]){_PART})\*?[ij])?"
    rf"|(?P<alone>[+-]?{_PART})\*?[ij]",
    re.IGNORECASE | re.ASCII,
)
_BRACKETS = re.compile(r"\(([^()]*)\)")
_SPACED_SIGN = re.compile(r"(?<=[\dnN.]) +([+-]) +(?=[\d.nN])")
# Only a line with a word is a title. Any other is data, and so cannot be skipped if damaged.
_WORD = re.compile(r"[^\W\d_eij]|[^\W\d_]{2}", re.IGNORECASE)
_LONE_NUMBER = re.compile(rf"(?<![\w.])(?:{UNSIGNED})[ij]?(?![\w.])")
_LONGEST_CELL = 200


@dataclass(frozen=True)
class TextTable:
    """`names` are those of the columns, if a line gives them. `notes` say what was left out."""

    values: np.ndarray
    names: list[str]
    notes: list[str]


def read_table(path: Path) -> TextTable:
    lines = read_lines(path, _MAX_BYTES)
    if any(line.startswith(("# Created by Octave", "# name: ")) for line in lines[:3]):
        raise InputError(f"{path}: is in Octave's text format. Save it again with `save -v7`.")
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t,;")]
    data = [row for row in filled if not _is_comment(row[1])]
    first = next((n for n, (_, line) in enumerate(data) if not _is_title(line)), None)
    if first is None:
        raise InputError(f"{path}: holds no rows of numbers")
    notes = [f"skipped the text down to line {data[first - 1][0]}"] if first else []
    above = [row for row in filled if row[0] < data[first][0]]
    data = data[first:]
    delimiter = _delimiter(data[0][1])

    def cells() -> Iterator[tuple[int, list[str]]]:
        return ((number, _cells(path, number, line, delimiter)) for number, line in data)

    numbers = (
        (n, x) for n, row in cells() for cell in row for x in NUMBER.findall(cell[:_LONGEST_CELL])
    )
    mark = decimal_mark(path, numbers, delimiter)
    rows: list[np.ndarray] = []
    for number, row in cells():
        if not rows and row[:1] == [""] and row[1:] == list(map(str, range(len(row) - 1))):
            row[0] = "nan"  # the corner of a table with numbered rows and columns
        if rows and len(row) != len(rows[0]):
            usual = f"line {data[0][0]} has {len(rows[0])}"
            raise InputError(f"{path}, line {number}: {len(row)} values, but {usual}")
        rows.append(np.array([_value(path, number, cell, mark) for cell in row]))
    names = _cells(path, above[-1][0], above[-1][1].lstrip("#% "), delimiter) if above else []
    return _without_counters(np.stack(rows), names * (len(names) == len(rows[0])), notes)


def _is_comment(line: str) -> bool:
    """A spreadsheet's #N/A is a missing value."""
    return bool(re.match(r"\s*(%|//|#(?![A-Z/0]+[!?]|N/A))", line))


def _is_title(line: str) -> bool:
    words = len(_WORD.findall(re.sub(r"\b(nan|inf)[ij]?\b", "", line, flags=re.IGNORECASE)))
    cells = re.split(r"[\s,;]+", line.strip())
    return words > 0 and 2 * len(_LONE_NUMBER.findall(line)) <= min(len(cells), 2 * words)


def _delimiter(line: str) -> str:
    bare = re.sub(r'"[^"]*"|\([^()]*\)', "x", line.strip())
    return next((mark for mark in ";\t|," if mark in bare), " ")


def _cells(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    def bare(match: re.Match[str]) -> str:
        inner = match[1].replace(" ", "")
        # C++ and Fortran print (real,imaginary).
        is_pair = inner.count(",") == 1 and not inner.endswith(("i", "j"))
        if is_pair:
            return inner.replace(",", "+") + "j"
        return inner if inner.endswith(("i", "j")) else match[0]  # to an accountant, (2) is -2

    line = (
        _SPACED_SIGN.sub(r"\1", _BRACKETS.sub(bare, line)) if "(" in line or " " in line else line
    )
    cells = split_cells(path, number, line.strip(" "), delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _value(path: Path, number: int, cell: str, mark: str) -> float | complex:
    match = _VALUE.fullmatch(cell) if len(cell) <= _LONGEST_CELL else None
    parts = [
        float(text.replace(mark, ".").replace("+-", "-")) if text else 0.0
        for text in (match.groups() if match else ("inf", "", ""))
    ]
    if not match or np.inf in map(abs, parts):
        found = f"'{cell[:40]}' is not a finite number" if cell else "a value is missing"
        raise InputError(f"{path}, line {number}: {found}")
    return complex(parts[0], parts[1] + parts[2]) if match[2] or match[3] else parts[0]


def _without_counters(values: np.ndarray, names: list[str], notes: list[str]) -> TextTable:
    def counts(line: np.ndarray) -> bool:
        return len(line) > 2 and line[0] in (0, 1) and bool(np.all(np.diff(line) == 1))

    if len(values) > 1 and counts(values[0, int(np.isnan(values[0, 0])) :]):
        values, notes = values[1:], [*notes, "left out the first row, which numbers the columns"]
    if values.shape[1] > 1 and counts(values[:, 0]):
        values, names = values[:, 1:], names[1:]
        notes = [*notes, "left out the first column, which numbers the rows"]
    return TextTable(values, names, notes)
