"""What the axes of an array mean, and how its real numbers make complex ones."""

import math

import numpy as np

from unfolded.channels.evidence import MIN_REALISATIONS, Evidence, parts_along
from unfolded.importing.choosing import Contents
from unfolded.importing.settings import RESPONSES, Reading

ORDER = ("realisations", "users", "antennas", "response", "time")


def name_axes(contents: Contents, reading: Reading) -> tuple[np.ndarray, list[str]]:
    """The values as complex numbers, and the name of each axis."""
    values, given = contents.values, reading.keys.axes
    if given is None or len(given) != values.ndim:
        values = values.squeeze()
    if given is not None and len(given) != values.ndim:
        shape = contents.values.shape
        raise reading.refuse(f"axes names {len(given)} axes, but the shape is {shape}.")
    names: list[str] = list(given or ())
    if contents.antennas and not names:
        reading.say("Axes: as `unfolded channels` wrote them.")
        values = contents.values.reshape(-1, contents.antennas, *contents.values.shape[1:])
        return values, ["realisations", "antennas", "taps", "time"][: values.ndim]
    if values.ndim < 2:
        raise reading.refuse(
            f"holds one line of {values.size} values. A channel file needs at least "
            f"{MIN_REALISATIONS} realisations, along an axis of their own."
        )
    values, names = _as_complex(values, names, reading)
    if names:
        reading.say(f"Axes: {_listed(names, values)}, as given.")
        return values, names
    axis, kind, reason = _find_response(values, contents, reading)
    names = _name_others(values, axis, kind, reading)
    reading.say(f"Axes: {_listed(names, values)}, since {reason}.")
    return values, names


def in_order(values: np.ndarray, names: list[str], reading: Reading) -> np.ndarray:
    """As (realisations and users, antennas, response, time), after `pick`."""
    for name, index in (reading.keys.pick or {}).items():
        if name in RESPONSES or name not in names or index >= values.shape[names.index(name)]:
            raise reading.refuse(f"pick: {name} {index} is not in {_listed(names, values)}.")
        values = values.take([index], names.index(name))
    names = ["response" if name in RESPONSES else name for name in names]
    missing = [name for name in ORDER if name not in names]
    values = values.reshape(values.shape + (1,) * len(missing))
    values = values.transpose([(names + missing).index(name) for name in ORDER])
    return values.reshape(-1, *values.shape[2:])


def _listed(names: list[str], values: np.ndarray) -> str:
    return ", ".join(f"{size} {name}" for name, size in zip(names, values.shape, strict=True))


def _as_complex(
    values: np.ndarray, names: list[str], reading: Reading
) -> tuple[np.ndarray, list[str]]:
    how = reading.keys.complex
    if np.iscomplexobj(values):
        if "parts" in names or how in ("halves", "pairs"):
            raise reading.refuse("its numbers are complex already, so they have no parts to join.")
        return values.astype(complex), names
    values = values.astype(float)
    twos = [axis for axis, size in enumerate(values.shape) if size == 2]
    if "parts" in names or (not (names or how) and len(twos) == 1 and values.ndim > 2):
        axis = names.index("parts") if names else twos[0]
        if axis not in twos:
            raise reading.refuse(f"its axis of parts has {values.shape[axis]} entries, not 2.")
        reading.say(f"Complex numbers: real and imaginary parts lie on axis {axis}.")
        real, imaginary = np.moveaxis(values, axis, 0)
        return real + 1j * imaginary, [name for name in names if name != "parts"]
    if how == "real":
        return values.astype(complex), names
    axis, parts, reason = _find_parts(values, names, reading)
    if values.shape[axis] % 2:
        raise reading.refuse(f"complex={parts} needs an even length, not {values.shape[axis]}.")
    reading.say(f"Complex numbers: parts in {parts} along axis {axis}, {reason}.")
    last = np.moveaxis(values, axis, -1)
    real, imaginary = (
        np.split(last, 2, -1) if parts == "halves" else (last[..., ::2], last[..., 1::2])
    )
    return np.moveaxis(real + 1j * imaginary, -1, axis), names


def _find_parts(values: np.ndarray, names: list[str], reading: Reading) -> tuple[int, str, str]:
    given = reading.keys.complex
    axes = [n for n, name in enumerate(names) if name in RESPONSES] or range(values.ndim)
    found = [(axis, parts) for axis in axes if (parts := parts_along(values, axis))]
    if given:
        fitting = [axis for axis, parts in found if parts == given]
        return (fitting or axes)[-1], given, "as given"
    if len(found) == 1:
        return *found[0], "since the powers repeat in that way"
    raise reading.ask(
        "its numbers are real, and nothing shows where the imaginary parts are.",
        *("complex=halves", "complex=pairs", "complex=real", "`parts` among the axes"),
    )


def _find_response(
    values: np.ndarray, contents: Contents, reading: Reading
) -> tuple[int, str, str]:
    shape, keys = values.shape, reading.keys
    possible = [a for a, size in enumerate(shape) if values.size // size >= MIN_REALISATIONS]
    if not possible:
        raise reading.refuse(f"the shape {shape} holds fewer than {MIN_REALISATIONS} realisations.")
    seen = {axis: Evidence.along(values, axis) for axis in possible}
    if contents.delays is not None and (axis := _paths_axis(values, contents.delays)) is not None:
        return axis, "paths", f"'{contents.delay_name}' gives the delays along axis {axis}"
    count = None if contents.tones is None else len(contents.tones)
    if len(listed := [axis for axis in possible if shape[axis] == count]) == 1:
        return listed[0], "tones", f"the list of tones is as long as axis {listed[0]}"
    taps = [axis for axis, each in seen.items() if each.decays]
    smooth = [axis for axis, each in seen.items() if each.is_smooth and not each.decays]
    tones = [axis for axis in smooth if seen[axis].is_delayed or seen[axis].has_gaps]
    is_told = keys.centred is not None or keys.band or keys.fft_size
    if is_told and len(tones := tones or smooth) == 1:
        return tones[0], "tones", f"neighbours along axis {tones[0]} nearly agree"
    # Rows that evolve slowly can pass for tones, but no count of rows falls as a profile does.
    if len(taps) == 1 and not is_told and not (tones and _may_be_rows(values, taps[0], tones[0])):
        return taps[0], "taps", f"the power falls along axis {taps[0]}"
    if len(tones) == 1 and not taps:
        return tones[0], "tones", f"neighbours along axis {tones[0]} agree as tones do"
    if len(shape) == 2 and len(possible) == 1 and not (smooth or is_told):
        return possible[0], "taps", f"{shape[possible[0]]} are too few to be realisations"
    raise _ask_for_axes(values, reading)


def _may_be_rows(values: np.ndarray, decaying: int, smooth: int) -> bool:
    """Whether the axis that falls in power could hold realisations, and the smooth one tones."""
    if values.ndim > 2:
        return True
    rows = np.moveaxis(np.nan_to_num(values), smooth, 0)
    steps = np.sum(np.abs(np.diff(rows, axis=0)) ** 2) / np.sum(np.abs(rows) ** 2)
    # Over the tones of even the shortest channel, the phase turns once.
    return bool(np.sqrt(steps) * len(rows) > np.pi and values.shape[decaying] * 4 > len(rows))


def _paths_axis(values: np.ndarray, delays: np.ndarray) -> int | None:
    """Paths are the delays' last axis, unless the delays are in order along another."""
    delays = np.atleast_1d(np.nan_to_num(delays.real.squeeze(), nan=-1))
    is_sorted = [
        bool(np.all((np.diff(rows) >= 0) | (rows[..., 1:] <= 0)) and (np.diff(rows) > 0).any())
        for rows in (np.moveaxis(delays, axis, -1) for axis in range(delays.ndim))
    ]
    own = is_sorted.index(True) if sum(is_sorted) == 1 else delays.ndim - 1
    if not any(is_sorted) and delays.ndim == 2 and delays.shape[0] < MIN_REALISATIONS:
        own = 0
    places = matching_axes(delays.shape, values.shape)
    return places[own] if places else None


def matching_axes(part: tuple[int, ...], whole: tuple[int, ...]) -> list[int]:
    """Where the axes of the shape `part` lie in `whole`, in order; none if they do not."""
    rest = iter(enumerate(whole))
    places = [next((axis for axis, size in rest if size == wanted), -1) for wanted in part]
    return [] if -1 in places else places


def _name_others(values: np.ndarray, response: int, kind: str, reading: Reading) -> list[str]:
    names, shape = {response: kind}, values.shape
    others = sorted(set(range(values.ndim)) - {response}, key=lambda axis: -shape[axis])
    smooth = [a for a in others if len(others) > 1 and Evidence.along(values, a).is_smooth]
    if (
        len(smooth) == 1
        and math.prod(shape[a] for a in others if a != smooth[0]) >= MIN_REALISATIONS
    ):
        names[smooth[0]] = "time"
        others.remove(smooth[0])
    if (
        len(smooth) > 1
        or len(others) > 2
        or shape[others[0]] < 4 * math.prod(shape[a] for a in others[1:])
    ):
        raise _ask_for_axes(values, reading)
    names |= dict(zip(others, ("realisations", "antennas"), strict=False))
    return [names[axis] for axis in range(values.ndim)]


def _ask_for_axes(values: np.ndarray, reading: Reading) -> Exception:
    middle = ["users", "antennas"][max(0, 4 - values.ndim) :] if values.ndim > 2 else []
    example = ["realisations", *middle, "taps", "time"][: values.ndim]
    return reading.ask(
        f"the values do not show clearly what the axes of the shape {values.shape} mean.",
        f"axes=[{','.join(example)}]",
        "any other order of realisations, taps, tones, paths, time, antennas and users",
    )
