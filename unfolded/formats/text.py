"""Numbers as people and spreadsheets write them."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from unfolded.errors import InputError
from unfolded.formats.files import read_text

UNSIGNED = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?"
NUMBER = re.compile(rf"[+-]?{UNSIGNED}")

_MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-"))
# "1,200" is 1200 in one country and 1.2 in another.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Cell = tuple[int, str]  # its line, and its text


def read_lines(path: Path, max_bytes: int) -> list[str]:
    """For files of which only ASCII is read, so that any code page gives the same result."""
    text = read_text(path, max_bytes, fallback="cp1252")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_MINUS_SIGNS)
        hidden = [char for char in set(text) if unicodedata.category(char) == "Cf"]
        text = text.translate(dict.fromkeys(map(ord, hidden)))
    return text.replace("\0", "\ufffd").split("\n")


def split_cells(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    return [cell.strip() for cell in cells]


def decimal_mark(path: Path, numbers: Iterable[Cell], delimiter: str) -> str:
    """The file's one decimal mark, from the values that can be read in only one way."""
    first: dict[str, Cell] = {}
    decimal = None
    for number, text in numbers:
        if mark := "," if "," in text else "." if "." in text else "":
            first.setdefault(mark, (number, text))
            decimal = decimal or (None if _MAYBE_THOUSANDS.fullmatch(text) else mark)
    decimal = decimal or ("." if delimiter in ", " else None)
    for mark, (number, text) in first.items():
        if mark != decimal:
            raise InputError(
                f"{path}, line {number}: '{text[:40]}' is ambiguous, since '{mark}' could mark "
                "decimals or thousands. Use one decimal mark and no thousands separators."
            )
    return decimal or "."
