"""A table of real or complex numbers in a text or CSV file."""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import islice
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
_NAME = re.compile(r"[^\W\d][\w :/\[\]()]*")
_DATE_OR_TIME = re.compile(r"\d[:/]\d|\d[-.]\d+[-.]\d")
_LONGEST_CELL, _SAMPLE_ROWS = 200, 9


@dataclass(frozen=True)
class TextTable:
    """The numbers of a text file.

    Attributes:
        names: those of the columns, if a line gives them.
        notes: what was left out.
        is_complex: which values were written with an imaginary part, even one of 0.
        text_columns: those that hold words or dates. Their values number the different texts.
    """

    values: np.ndarray
    names: list[str]
    notes: list[str]
    is_complex: np.ndarray
    text_columns: list[int]


def read_table(path: Path) -> TextTable:
    """Read the rows of numbers, below any titles and comments."""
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

    top, *sample = (row for _, row in islice(cells(), 1 + _SAMPLE_ROWS))
    texts: dict[int, dict[str, int]] = {column: {} for column in _text_columns(sample)}
    names = _cells(path, above[-1][0], above[-1][1].lstrip("#% "), delimiter) if above else []
    if sample and len(top) == len(sample[0]) and _is_header(top, sample[0], texts):
        names, data = top, data[1:]
    numbers = (
        (number, found)
        for number, row in cells()
        for column, cell in enumerate(row)
        if column not in texts
        for found in NUMBER.findall(cell[:_LONGEST_CELL])
    )
    mark = decimal_mark(path, numbers, delimiter)
    rows: list[np.ndarray] = []
    is_complex = []
    for number, row in cells():
        if rows and len(row) != len(rows[0]):
            usual = f"line {data[0][0]} has {len(rows[0])}"
            raise InputError(f"{path}, line {number}: {len(row)} values, but {usual}")
        values = [
            texts[column].setdefault(cell, len(texts[column]))
            if column in texts
            else _value(path, number, cell, mark)
            for column, cell in enumerate(row)
        ]
        rows.append(np.array(values) + 0.0)
        is_complex.append(np.array([isinstance(value, complex) for value in values]))
    names *= len(names) == len(rows[0])
    return TextTable(np.stack(rows), names, notes, np.stack(is_complex), list(texts))


def _text_columns(sample: list[list[str]]) -> list[int]:
    """Find the few columns that hold a word or a date in every row of a full sample."""

    def is_text(cell: str) -> bool:
        is_value = _VALUE.fullmatch(cell) or re.match(r"#|[+-]?inf", cell, re.IGNORECASE)
        return not is_value and bool(_WORD.search(cell) or _DATE_OR_TIME.search(cell))

    columns = list(zip(*sample, strict=False)) if len(sample) == _SAMPLE_ROWS else []
    found = [n for n, cells in enumerate(columns) if all(is_text(x[:_LONGEST_CELL]) for x in cells)]
    return found if 2 * len(found) <= len(columns) else []


def _is_header(row: list[str], below: list[str], text_columns: Container[int]) -> bool:
    """Whether a row mixes numbers with names or an empty corner, as `time,0,1,2` or `,0,1,2`."""
    numbers = {column: cell for column, cell in enumerate(row) if NUMBER.fullmatch(cell)}
    others = {column: cell for column, cell in enumerate(row) if column not in numbers}
    are_names = all(
        (_NAME.fullmatch(cell) and not re.fullmatch("nan|inf", cell, re.IGNORECASE))
        or (column, cell) == (0, "")
        for column, cell in others.items()
    )
    if not are_names or all(column in text_columns and cell for column, cell in others.items()):
        return False
    # A row of data with a missing value must not pass for a header.
    values = np.array([float(cell.replace(",", ".")) for cell in numbers.values()])
    is_like_data = all(re.fullmatch(r"[+-]?\d+", below[column]) for column in numbers)
    are_whole = np.all(values == values.round())
    return bool(np.all(np.diff(values) > 0) or (are_whole and not is_like_data))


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
        if inner.count(",") == 1 and not inner.endswith(("i", "j")):
            return inner.replace(",", "+") + "j"
        return inner if inner.endswith(("i", "j")) else match[0]  # to an accountant, (2) is -2

    if "(" in line or " " in line:
        line = _SPACED_SIGN.sub(r"\1", _BRACKETS.sub(bare, line))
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
