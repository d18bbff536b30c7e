"""Which of a file's variables hold the channels, and which describe them."""

import copy
import math
import re
import shlex
from dataclasses import dataclass, field, replace

import numpy as np

from unfolded.formats.arrays import ArrayFile
from unfolded.importing import names as known
from unfolded.importing.names import matching, named
from unfolded.importing.ragged import evened
from unfolded.importing.settings import MAX_VALUES, FileReading, OpenQuestionError
from unfolded.importing.tables import Labels, grouped, is_list, without_labels

_PAIR = r"(.*?)[._]?(real|re)", r"{}[._]?(imag|im|imaginary)"
_FEWEST_VALUES = 10


@dataclass(frozen=True)
class Contents:
    """The array of channels, and what the file says about it.

    Attributes:
        labels: the header or the first column of a table, by the axis that they run along.
        antennas: in a file that `unfolded channels` wrote, the neighbouring rows that are the
            antennas of one realisation.
        is_centred: whether these are the `tones` that a link takes, from the lowest frequency up.
    """

    values: np.ndarray
    delays: np.ndarray | None = None
    delay_name: str = ""
    tones: np.ndarray | None = None
    sample_rate_hz: float | None = None
    labels: dict[int, Labels] = field(default_factory=dict)
    antennas: int = 0
    is_centred: bool = False


def choose(file: ArrayFile, reading: FileReading) -> Contents:
    """Find the channels among a file's variables, with their delays, tones and sample rate."""
    reading.say(f"Variables: {_describe(file)}.")
    table, keys = file.table, reading.keys
    for note in table.notes if table else ():
        reading.say(f"Text: {note}.")
    if table and is_list(table):
        file = copy.copy(file)
        file.variables, table = grouped(table, reading), None
    names = [name for name, each in file.variables.items() if each.is_numeric]

    def read(name: str) -> np.ndarray:
        return file.read(name, MAX_VALUES, finite=False)

    def size(name: str) -> int:
        return math.prod(file.variables[name].shape)

    lines = [name for name in names if size(name) == max(file.variables[name].shape, default=1)]
    delays = keys.delays or named([name for name in names if size(name) > 1], known.DELAYS)
    tones = keys.tones if isinstance(keys.tones, str) else named(lines, known.TONES)
    rate = named([name for name in names if size(name) == 1], known.RATE)
    others = [x for x in names if size(x) >= _FEWEST_VALUES and x not in (delays, tones)]
    others = [name for name in others if name not in lines] or others
    is_ours = {"format_version", "antennas", "taps"} <= set(names)
    labels: dict[int, Labels] = {}
    if not keys.variable and delays and (power := _power_among(others)):
        name = power
        values = _from_polar(reading, power, read(power), named(others, known.PHASE), file)
    elif not keys.variable and (pair := _pair(others, file)):
        name, (real, imaginary) = pair[0], map(read, pair)
        if real.shape != imaginary.shape:
            raise reading.refuse(f"'{pair[0]}' and '{pair[1]}' differ in shape.")
        reading.say(f"Channels: '{pair[0]}' and '{pair[1]}', as real and imaginary parts.")
        values = real + 1j * imaginary
    else:
        gains = named(others, known.GAINS) if delays and not named(others, known.PHASE) else None
        values = read(name := keys.variable or gains or _likeliest(reading, others, file))
        reading.say(f"Channels: '{name}'.")
        if values.ndim == 2 and not (is_ours or delays) and values.dtype.kind in "ifc":
            values, labels = without_labels(values, reading, table)
    if (shapes := file.variables[name].entry_shapes) is not None:
        if delays and not keys.ragged:  # each realisation has its own number of paths
            reading.say(f"Padded the lists of paths in '{name}' with zeros.")
        else:
            values = evened(values, shapes, name, reading)
    listed = np.array(keys.tones) if isinstance(keys.tones, tuple) else None
    return Contents(
        values,
        read(delays) if delays else None,
        delays or "",
        file.read(tones, MAX_VALUES).ravel() if listed is None and tones else listed,
        keys.input_rate_hz or (float(abs(file.read(rate).item())) if rate else None),
        labels,
        max(1, int(file.read("antennas", 1).real.item())) if is_ours else 0,
        name == "tones" and values.ndim > 2,
    )


def with_labels(
    contents: Contents, axis: int, kind: str, length: int, reading: FileReading
) -> Contents:
    """Take a table's labels along the responses as delays or tones, if they do more than count."""
    if axis not in contents.labels or contents.delays is not None or contents.tones is not None:
        return contents
    name, labels = contents.labels[axis]
    labels = labels[np.sort(np.unique(labels, return_index=True)[1])]  # parts repeat their labels
    if len(labels) != length or length < 2 or not np.isfinite(labels).all():
        return contents
    steps = np.diff(labels)
    is_even = steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0)
    if kind != "tones":
        has_unit = reading.keys.delay_unit or re.search(known.UNIT, name.lower())
        is_wanted = has_unit and reading.keys.sample_rate_hz and not contents.sample_rate_hz
        if kind == "paths" or is_wanted or not is_even:
            return replace(contents, delays=labels - min(labels.min(), 0), delay_name=name)
    elif np.all(labels == labels.round()) and not is_even:
        whole = labels.astype(np.int64)
        return replace(contents, tones=whole // np.gcd.reduce(whole))
    elif is_even and labels[0] < 0:
        return replace(contents, is_centred=True)
    return contents


def _describe(file: ArrayFile) -> str:
    listed = (
        f"{name} {each.shape if each.is_numeric else '(not numbers)'}"
        for name, each in file.variables.items()
    )
    return ", ".join(listed) or "none"


def _power_among(names: list[str]) -> str | None:
    """Find the paths' powers, unless their complex gains are listed as well."""
    has_gains = named(names, known.GAINS) and not named(names, known.PHASE)
    return None if has_gains else named(names, known.POWER)


def _pair(names: list[str], file: ArrayFile) -> tuple[str, str] | None:
    """Find the one pair of real and imaginary parts, unless another variable could be channels."""
    pairs = [
        (real, imaginary)
        for real in names
        if (stem := re.fullmatch(_PAIR[0], real, re.IGNORECASE))
        for imaginary in names
        if re.fullmatch(_PAIR[1].format(re.escape(stem[1])), imaginary, re.IGNORECASE)
    ]
    if len(pairs) != 1:
        return None
    rest = [name for name in names if name not in pairs[0]]
    return None if matching(rest, known.CHANNELS) or _complex(rest, file) else pairs[0]


def _complex(names: list[str], file: ArrayFile) -> list[str]:
    readable = (x for x in names if math.prod(file.variables[x].shape) <= MAX_VALUES)
    return [name for name in readable if np.iscomplexobj(file.read(name, finite=False))]


def _likeliest(reading: FileReading, names: list[str], file: ArrayFile) -> str:
    """Choose the only variable that is complex, or the only one with a channel's name."""
    if "taps" in names:
        return "taps"
    by_name = matching(names, known.CHANNELS)
    unread = [name for name, each in file.variables.items() if not each.is_numeric]
    if len(names) == 1 and (by_name or not matching(unread, known.CHANNELS)):
        return names[0]
    by_type = _complex(names, file)
    if not by_name and not by_type and (hidden := named(unread, known.CHANNELS)):
        file.read(hidden)  # raises, and says why it cannot be read
    if not names:
        raise reading.refuse(f"no variable holds enough numbers (found: {_describe(file)}).")
    both = [name for name in by_name if name in by_type]
    likely = both or [*by_name, *by_type]
    if len(likely) == 1:
        return likely[0]
    options = [shlex.quote(f"variable={name}") for name in likely or names]
    raise OpenQuestionError("several variables could hold the channels.", options)


def _from_polar(
    reading: FileReading, name: str, power: np.ndarray, phase: str | None, file: ArrayFile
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
