"""Which of a file's variables hold the channels, and which describe them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from unfolded.formats.arrays import ArrayFile
from unfolded.formats.variables import Variable
from unfolded.importing.settings import MAX_VALUES, Reading

_DELAYS = r"(path_?)?(tau|delay|toa)s?(_?\(?\[?(s|ms|us|ns|samples)\)?\]?)?"
_TONES = r"(tone|subcarrier|sc)s?(_?(index|indices|idx))?"
_RATE = r"fs|sampl(e|ing)_?(rate|frequency)(_hz)?"
_POWER, _PHASE = r"(path_?)?(power|gain)s?_dbm?|powers?", r"phases?(_deg|_rad)?"
_GAINS = r"(path_?)?(a|alpha|gain|amplitude|coefficient)s?"
_ROW = r"(realisation|realization|snapshot|user|ue|rx|link|channel)?_?(id|index)?"
_PAIR = r"(.*?)[._]?(real|re)", r"{}[._]?(imag|im|imaginary)"
_FEWEST_VALUES = 10


@dataclass(frozen=True)
class Contents:
    values: np.ndarray
    delays: np.ndarray | None = None
    delay_name: str = ""
    tones: np.ndarray | None = None
    sample_rate_hz: float | None = None
    # For the files that we wrote: how many neighbouring rows are antennas of one realisation.
    antennas: int = 0


def describe(file: ArrayFile) -> str:
    listed = (
        f"{name} {each.shape if each.is_numeric else '(not numbers)'}"
        for name, each in file.variables.items()
    )
    return ", ".join(listed) or "none"


def choose(file: ArrayFile, reading: Reading) -> Contents:
    reading.say(f"Variables: {describe(file)}.")
    if file.table:
        _use_header(file, reading)
    keys, names = reading.keys, [name for name, each in file.variables.items() if each.is_numeric]

    def read(name: str) -> np.ndarray:
        return file.read(name, MAX_VALUES, finite=False)

    def size(name: str) -> int:
        return math.prod(file.variables[name].shape)

    large = [name for name in names if size(name) >= _FEWEST_VALUES]
    lines = [name for name in names if size(name) == max(file.variables[name].shape, default=1)]
    delays = keys.delays or _named([n for n in names if size(n) > 1], _DELAYS)
    tones = keys.tones if isinstance(keys.tones, str) else _named(lines, _TONES)
    rate = _named([name for name in names if size(name) == 1], _RATE)
    others = [name for name in large if name not in (delays, tones)]
    others = [name for name in others if name not in lines] or others
    others = others if keys.variable or not delays else _named_gains(others)
    if not keys.variable and delays and (power := _named(others, _POWER)):
        values = _from_polar(reading, power, read(power), _named(others, _PHASE), file)
    elif not keys.variable and (pair := _pair(others)):
        real, imaginary = map(read, pair)
        if real.shape != imaginary.shape:
            raise reading.refuse(f"'{pair[0]}' and '{pair[1]}' differ in shape.")
        reading.say(f"Channels: '{pair[0]}' and '{pair[1]}', as real and imaginary parts.")
        values = real + 1j * imaginary
    else:
        values = read(name := keys.variable or _only(reading, others, file))
        reading.say(f"Channels: '{name}'.")
    listed = np.array(keys.tones) if isinstance(keys.tones, tuple) else None
    is_ours = "format_version" in names and "antennas" in names and "taps" in names
    return Contents(
        values,
        read(delays) if delays else None,
        delays or "",
        file.read(tones, MAX_VALUES).ravel() if listed is None and tones else listed,
        keys.input_rate_hz or (float(abs(file.read(rate).item())) if rate else None),
        max(1, int(file.read("antennas", 1).real.item())) if is_ours else 0,
    )


def _named(names: Iterable[str], pattern: str) -> str | None:
    leaves = ((name, name.rpartition(".")[2].replace(" ", "_")) for name in names)
    return next((name for name, leaf in leaves if re.fullmatch(pattern, leaf, re.IGNORECASE)), None)


def _named_gains(names: list[str]) -> list[str]:
    """Ray tracers also list angles and the like."""
    gains = _named(names, _GAINS)
    return [gains] if gains and not _named(names, _PHASE) else names


def _pair(names: list[str]) -> tuple[str, str] | None:
    for real, imaginary in (names, names[::-1]) if len(names) == 2 else ():
        stem = re.fullmatch(_PAIR[0], real, re.IGNORECASE)
        if stem and re.fullmatch(_PAIR[1].format(re.escape(stem[1])), imaginary, re.IGNORECASE):
            return real, imaginary
    return None


def _only(reading: Reading, names: list[str], file: ArrayFile) -> str:
    if "taps" in names or len(names) == 1:
        return "taps" if "taps" in names else names[0]
    if not names:
        raise reading.refuse(f"no variable holds enough numbers (found: {describe(file)}).")
    raise reading.ask(
        "several variables could hold the channels.", *(f"variable={name}" for name in names[:8])
    )


def _from_polar(
    reading: Reading, name: str, power: np.ndarray, phase: str | None, file: ArrayFile
) -> np.ndarray:
    if phase is None or file.variables[phase].shape != power.shape:
        raise reading.refuse(
            f"'{name}' needs a `phase` of the same shape. Powers alone are a delay profile, "
            "which link.profile reads."
        )
    power, angles = power.real.astype(float), file.read(phase, MAX_VALUES, finite=False).real
    in_db = "db" in name.lower() or bool((power < 0).any())
    is_large = bool((np.abs(angles) > 2 * np.pi + 1e-3).any())
    in_degrees = "deg" in phase.lower() or ("rad" not in phase.lower() and is_large)
    reading.say(
        f"Gains: '{name}' {'in dB' if in_db else 'as a ratio'}, and '{phase}' in "
        f"{'degrees' if in_degrees else 'radians'}, by their names and ranges."
    )
    amplitudes = 10 ** (power.clip(-2000, 2000) / 20) if in_db else np.sqrt(power)
    return amplitudes * np.exp(1j * (np.radians(angles) if in_degrees else angles))


def _use_header(file: ArrayFile, reading: Reading) -> None:
    """Join the parts that it names, or turn a list with a path on each line into variables."""
    assert file.table
    values, names = file.table.values, file.table.names
    for note in file.table.notes:
        reading.say(f"Text: {note}.")
    if not _named(names, _DELAYS):
        real, imaginary = (
            [
                n
                for n, name in enumerate(names)
                if re.search(rf"(?<![a-z]){x}(?![a-z])", name.lower())
            ]
            for x in ("re(al)?", "im(ag|aginary)?")
        )
        if names and len(real) == len(imaginary) == len(names) / 2 and not reading.keys.complex:
            reading.say("Complex numbers: the header names the real and imaginary parts.")
            file.variables[file.path.stem] = Variable.of(
                values[:, real] + 1j * values[:, imaginary]
            )
        return
    if not (row := _named(filter(None, names), _ROW)):
        raise reading.refuse("a list of paths needs a column `realisation` that groups them.")
    _, rows, counts = np.unique(
        values[:, names.index(row)], return_inverse=True, return_counts=True
    )
    if len(counts) * counts.max() > MAX_VALUES:
        raise reading.refuse(f"its paths fill more than the limit of {MAX_VALUES:,} values.")
    order = np.argsort(rows, kind="stable")
    places = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    file.variables.clear()
    for name, column in zip(names, values[order].T, strict=True):
        if name != row:
            column = column if column.imag.any() else column.real
            padded = np.full((len(counts), counts.max()), np.nan, column.dtype)
            padded[rows[order], places] = column
            file.variables[name] = Variable.of(padded)
    reading.say(f"Text: a path on each line, grouped by '{row}'.")
