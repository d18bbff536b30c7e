"""Which rows and columns of a table hold channels, and which only label them."""

import re
from typing import NamedTuple

import numpy as np

from unfolded.channels.evidence import is_counter
from unfolded.formats.text import NUMBER
from unfolded.formats.text_table import TextTable
from unfolded.formats.variables import Variable
from unfolded.importing import names as known
from unfolded.importing.names import matching, named
from unfolded.importing.settings import MAX_VALUES, FileReading, OpenQuestionError

_PARTS = "re(al)?", "im(ag|aginary)?"
_POLAR = r"(?<![a-z])(phase|angle|arg)(?![a-z])"


class Labels(NamedTuple):
    """The numbers that label one axis of a table, such as delays. `name` may end in their unit."""

    name: str
    values: np.ndarray


def is_list(table: TextTable) -> bool:
    """Whether each line is one path, tap or tone, and another column names its realisation."""
    place = named(table.names, f"{known.DELAYS}|{known.TAP}|{known.TONES}")
    if place is None:
        return False
    in_order = np.all(np.diff(table.values[:, table.names.index(place)].real) > 0)
    return not in_order or bool(named(table.names, known.REALISATION))


def grouped(table: TextTable, reading: FileReading) -> dict[str, Variable]:
    """Turn each column of a list into a variable (realisations, entries), padded with NaN."""
    values, names = table.values, table.names
    if not (row := named(names, known.REALISATION)):
        raise reading.refuse("a list of paths needs a column `realisation` that groups them.")
    groups = [row, *matching(names, known.ANTENNA)]
    keys = values[:, [names.index(name) for name in groups]].real
    _, rows, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    if len(counts) * counts.max() > MAX_VALUES:
        raise reading.refuse(f"its paths fill more than the limit of {MAX_VALUES:,} values.")
    order = np.argsort(rows, kind="stable")
    places = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    variables = {}
    for name, column in zip(names, values[order].T, strict=True):
        if not name or name in groups or matching([name], known.LABEL):
            continue
        column = column if column.imag.any() else column.real
        padded = np.full((len(counts), counts.max()), np.nan, column.dtype)
        padded[rows[order], places] = column
        if matching([name], known.TONES):
            if np.any(padded != padded[0]):
                raise reading.refuse(f"each '{row}' must list the same '{name}', in one order.")
            padded = padded[0]
        is_tap = matching([name], known.TAP) and not named(names, known.DELAYS)
        variables["delay_samples" if is_tap else name] = Variable.of(padded)
    reading.say(f"Text: an entry on each line, and a realisation for each {' and '.join(groups)}.")
    return variables


def without_labels(
    values: np.ndarray, reading: FileReading, table: TextTable | None = None
) -> tuple[np.ndarray, dict[int, Labels]]:
    """Split a matrix into its channels and the labels along each axis.

    Args:
        table: the text that the matrix is from, whose names and spelling are evidence too.
    """
    names, labels = table.names if table else [], {}
    is_complex = table.is_complex if table else None
    columns = _label_columns(values, reading, table)
    kept = np.setdiff1d(np.arange(values.shape[1]), columns)
    if not len(kept):
        raise reading.refuse("all its columns are labels, and none holds a channel.")
    if _has_header(values, kept, None if names else is_complex, bool(names), reading):
        reading.say("Table: left out the first row, which labels the columns.")
        labels[1], values = Labels("the header", values[0, kept].real), values[1:]
    elif names and (numbers := _numbers_in([names[n] for n in kept])):
        labels[1] = numbers
    if columns:
        listed = (f"{n} ('{names[n]}')" if names and names[n] else str(n) for n in columns)
        reading.say(f"Table: left out as labels of the rows: column {', '.join(listed)}.")
        name = named([names[n] for n in columns if names], f"{known.DELAYS}|{known.TONES}")
        first = names.index(name) if name else columns[0]
        labels[0] = Labels(name or "the first column", values[:, first].real)
    values = values[:, kept] if columns else values
    return _joined(values, [names[n] for n in kept if names], reading), labels


def _label_columns(values: np.ndarray, reading: FileReading, table: TextTable | None) -> list[int]:
    width, given = values.shape[1], reading.keys.label_columns
    found = set(table.text_columns if table else ())
    if given is not None:
        if max(given, default=0) >= width:
            raise reading.refuse(f"label_columns has {max(given)}, but there are {width} columns.")
        return sorted(found.union(given))
    names = table.names if table else []
    # The first row may be a header, so it is no evidence.
    body = values[1:] if len(values) > 3 else values
    is_real = ~np.asarray((table.is_complex[-len(body) :] if table else body.imag).any(0))
    by_name = matching(names, f"{known.LABEL}|{known.DELAYS}|{known.TONES}")
    found |= {n for n, x in enumerate(names) if is_real[n] and (x in by_name or (n, x) == (0, ""))}
    for run in (range(width), range(width)[::-1] if table else ()):
        for n in run:
            others = [m for m in range(0, width, 1 + width // 64) if m != n and m not in found]
            if n not in found and not (is_real[n] and is_counter(body[:, n], body.T[others])):
                break
            found.add(n)
    if table is None:
        return sorted(found)
    has_parts = [any(_has_word(name, part) for part in _PARTS) for name in names]
    is_numbered = [bool(re.search(r"\d", name)) for name in names]
    if not is_real.all():
        odd = is_real & np.nan_to_num(body).any(0)
    elif 2 * sum(has_parts) > width:
        odd = ~np.array(has_parts)
    else:
        odd = ~np.array(is_numbered) if 2 * sum(is_numbered) > width else np.zeros(width, bool)
    unsure = [n for n in np.flatnonzero(odd).tolist() if n not in found]
    is_named = names and (2 * sum(has_parts) > width or not is_real.all())
    if is_named and (any(has_parts) or not any(is_numbered[n] for n in unsure)):
        return sorted(found.union(unsure))
    if unsure:
        choices = sorted(found.union(unsure)), sorted(found)
        raise OpenQuestionError(
            f"its column {unsure[0]} is unlike the others, and may be a label or a channel.",
            [f"label_columns=[{','.join(map(str, columns))}]" for columns in choices],
        )
    return sorted(found)


def _has_header(
    values: np.ndarray,
    columns: np.ndarray,
    is_complex: np.ndarray | None,
    has_names: bool,
    reading: FileReading,
) -> bool:
    """Whether the first row numbers the `columns`, or gives their delays or tones."""
    if reading.keys.header is not None or has_names or len(values) < 2:
        return bool(reading.keys.header) and len(values) > 1
    top, rest = values[0, columns], values[1 :: 1 + len(values) // 64][:, columns]
    if is_complex is None or not is_complex[1:].any():
        # Real and imaginary parts may each have their own run of labels.
        halves, pairs = top[: len(top) // 2], top[::2]
        return is_counter(top, rest) or any(
            np.array_equal(top, repeated) and is_counter(part, rest[:, : len(part)])
            for part, repeated in ((halves, np.tile(halves, 2)), (pairs, pairs.repeat(2)))
        )
    if is_complex[0].any() or not np.nan_to_num(top).any():
        return False
    if np.all(np.diff(top.real) > 0) or is_counter(top, rest):
        return True
    raise OpenQuestionError(
        "its first row is real and the others are complex, so it may be a header.",
        ["header=true", "header=false"],
    )


def _numbers_in(names: list[str]) -> Labels | None:
    """Read names such as `50` or `50 ns` as numbers."""
    found = [re.fullmatch(rf"({NUMBER.pattern}) ?(s|ms|us|ns|)", name) for name in names]
    units = {match and match[2] for match in found}
    if len(units) > 1 or None in units:
        return None
    numbers = np.array([float(match[1].replace(",", ".")) for match in found if match])
    return Labels(f"the header in {unit}" if (unit := units.pop()) else "the header", numbers)


def _has_word(name: str, word: str) -> bool:
    return bool(re.search(rf"(?<![a-z]){word}(?![a-z])", name.lower()))


def _joined(values: np.ndarray, names: list[str], reading: FileReading) -> np.ndarray:
    """Make complex numbers of the columns whose names call them real and imaginary parts."""
    if reading.keys.complex or not names:
        return values
    real, imaginary = ([n for n, x in enumerate(names) if _has_word(x, part)] for part in _PARTS)
    if len(real) == len(imaginary) == len(names) / 2:
        reading.say("Complex numbers: the header names the real and imaginary parts.")
        return values[:, _by_number(real, names)] + 1j * values[:, _by_number(imaginary, names)]
    if polar := next((name for name in names if re.search(_POLAR, name.lower())), None):
        raise reading.refuse(f"'{polar}' is a phase. Save complex numbers, or their two parts.")
    return values[:, _by_number(list(range(len(names))), names)]


def _by_number(columns: list[int], names: list[str]) -> list[int]:
    """Sort columns such as `h1`, `h10`, `h2` by number, if their names differ in nothing else."""
    found = [re.fullmatch(r"([^\d-]+)(\d+)(\D*)", names[column]) for column in columns]
    if len({match and (match[1], match[3]) for match in found}) > 1 or not found[0]:
        return columns
    return [n for _, n in sorted((int(x[2]), n) for x, n in zip(found, columns, strict=True) if x)]
