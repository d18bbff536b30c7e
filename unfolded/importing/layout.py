"""What the axes of an array mean, and how its real numbers make complex ones."""

import math

import numpy as np

from unfolded.channels.evidence import MIN_REALISATIONS, Evidence, parts_along
from unfolded.channels.suspicions import axes_key
from unfolded.importing.choosing import Contents
from unfolded.importing.settings import RESPONSES, FileReading, OpenQuestionError

ORDER = ("realisations", "users", "antennas", "response", "time")


def name_axes(contents: Contents, reading: FileReading) -> tuple[np.ndarray, list[str]]:
    """Return the values as complex numbers, and the name of each axis."""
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
    values, parts = _as_complex(values, names, reading)
    seen = [Evidence.along(values, axis) for axis in range(values.ndim)]
    if names := [name for name in names if name != "parts"]:
        reason = "as given"
    elif (found := _find_response(values, seen, contents, reading)) and (
        names := _name_others(values.shape, seen, *found[:2], is_sure=True)
    ):
        reason = f"since {found[2]}"
    else:
        raise OpenQuestionError(
            f"the values do not show clearly what the axes of the shape {values.shape} mean. "
            "`axes` takes any order of realisations, taps, tones, paths, time, antennas and users.",
            [key for key, _ in _possible_axes(values.shape, seen, parts, found)],
        )
    reading.say(f"Axes: {_listed(names, values)}, {reason}.")
    possible = _possible_axes(values.shape, seen, parts, None)
    reading.other_axes = [key for key, score in possible if score > 0 and "taps" in key]
    reading.other_axes *= "tones" in names
    return values, names


def in_order(values: np.ndarray, names: list[str], reading: FileReading) -> np.ndarray:
    """Apply `pick`, and arrange as (realisations and users, antennas, response, time)."""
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
    values: np.ndarray, names: list[str], reading: FileReading
) -> tuple[np.ndarray, int | None]:
    """Return complex values, and the axis of two parts that was used up for them, if one was."""
    how = reading.keys.complex
    if np.iscomplexobj(values):
        if "parts" in names or how in ("halves", "pairs"):
            raise reading.refuse("its numbers are complex already, so they have no parts to join.")
        return values.astype(complex), None
    values = values.astype(float)
    twos = [axis for axis, size in enumerate(values.shape) if size == 2]
    if "parts" in names or (not (names or how) and len(twos) == 1 and values.ndim > 2):
        axis = names.index("parts") if names else twos[0]
        if axis not in twos:
            raise reading.refuse(f"its axis of parts has {values.shape[axis]} entries, not 2.")
        reading.say(f"Complex numbers: real and imaginary parts lie on axis {axis}.")
        real, imaginary = np.moveaxis(values, axis, 0)
        return real + 1j * imaginary, axis
    if how == "real":
        return values.astype(complex), None
    axis, parts, reason = _find_parts(values, names, reading)
    if values.shape[axis] % 2:
        raise reading.refuse(f"complex={parts} needs an even length, not {values.shape[axis]}.")
    reading.say(f"Complex numbers: parts in {parts} along axis {axis}, {reason}.")
    last = np.moveaxis(values, axis, -1)
    interleaved = last[..., ::2], last[..., 1::2]
    real, imaginary = np.split(last, 2, -1) if parts == "halves" else interleaved
    return np.moveaxis(real + 1j * imaginary, -1, axis), None


def _find_parts(values: np.ndarray, names: list[str], reading: FileReading) -> tuple[int, str, str]:
    given = reading.keys.complex
    axes = [n for n, name in enumerate(names) if name in RESPONSES] or range(values.ndim)
    found = [(axis, parts) for axis in axes if (parts := parts_along(values, axis))]
    if given:
        fitting = [axis for axis, parts in found if parts == given]
        return (fitting or axes)[-1], given, "as given"
    if len(found) == 1:
        return *found[0], "since the powers repeat in that way"
    raise OpenQuestionError(
        "its numbers are real, and nothing shows where the imaginary parts are."
        + " If an axis holds them, call it `parts` in `axes`." * (2 in values.shape),
        ["complex=halves", "complex=pairs", "complex=real"],
    )


def _find_response(
    values: np.ndarray, seen: list[Evidence], contents: Contents, reading: FileReading
) -> tuple[int, str, str] | None:
    """Find the axis of the responses, their kind and the reason, if the evidence is clear."""
    shape, keys = values.shape, reading.keys
    possible = [a for a, size in enumerate(shape) if values.size // size >= MIN_REALISATIONS]
    if not possible:
        raise reading.refuse(f"the shape {shape} holds fewer than {MIN_REALISATIONS} realisations.")
    if contents.delays is not None and (axis := _paths_axis(values, contents.delays)) is not None:
        return axis, "paths", f"'{contents.delay_name}' gives the delays along axis {axis}"
    count = None if contents.tones is None else len(contents.tones)
    if len(listed := [axis for axis in possible if shape[axis] == count]) == 1:
        return listed[0], "tones", f"the list of tones is as long as axis {listed[0]}"
    taps = [axis for axis in possible if seen[axis].decays]
    smooth = [axis for axis in possible if seen[axis].is_level_and_smooth]
    tones = [axis for axis in smooth if seen[axis].is_delayed or seen[axis].has_gaps]
    is_told = keys.centred is not None or keys.band or keys.fft_size or contents.is_centred
    if is_told and len(tones := tones or smooth) == 1:
        return tones[0], "tones", f"neighbours along axis {tones[0]} nearly agree"
    # Rows that evolve slowly can pass for tones, but no count of rows falls as a profile does.
    if len(taps) == 1 and not is_told and not (tones and _may_be_rows(values, taps[0], tones[0])):
        return taps[0], "taps", f"the power falls along axis {taps[0]}"
    if len(tones) == 1 and not taps:
        return tones[0], "tones", f"neighbours along axis {tones[0]} agree as tones do"
    if len(shape) == 2 and len(possible) == 1 and not (smooth or is_told):
        return possible[0], "taps", f"{shape[possible[0]]} are too few to be realisations"
    return None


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


def _name_others(
    shape: tuple[int, ...], seen: list[Evidence], response: int, kind: str, is_sure: bool = False
) -> list[str]:
    """Name the axes beside the responses: a smooth one is time, and the longest realisations.

    With `is_sure`, return no names where another naming would be as likely.
    """
    names = {response: kind}
    others = sorted(set(range(len(shape))) - {response}, key=lambda axis: -shape[axis])
    smooth = [axis for axis in others if len(others) > 1 and seen[axis].is_smooth]
    if smooth and math.prod(shape[a] for a in others if a != smooth[-1]) >= MIN_REALISATIONS:
        names[smooth[-1]] = "time"
        others.remove(smooth[-1])
    is_unclear = shape[others[0]] < 4 * math.prod(shape[axis] for axis in others[1:])
    if len(others) > 3 or (is_sure and (is_unclear or len(smooth) > 1 or len(others) > 2)):
        return []
    names |= dict(zip(others, ("realisations", "antennas", "users"), strict=False))
    return [names[axis] for axis in range(len(shape))]


def _possible_axes(
    shape: tuple[int, ...],
    seen: list[Evidence],
    parts: int | None,
    found: tuple[int, str, str] | None,
) -> list[tuple[str, float]]:
    """List values of the key `axes`, each with the weight of its evidence, the best first."""
    scores = {}
    for axis in sorted(range(len(shape)), key=lambda axis: (shape[axis] == max(shape), -axis)):
        each = seen[axis]
        if each.is_level_and_smooth:
            scores[axis, "tones"] = 1.0 + (each.is_delayed or each.has_gaps)
        scores[axis, "taps"] = 2 * each.decays + each.is_compact + min(each.fall_db // 1 / 4, 1.5)
        if len(scores) == 1 and shape[axis] > 2:  # too few tones, or too noisy ones, leave no sign
            scores[axis, "tones"] = 0.0
    if found:
        scores = {found[:2]: 1.0}
    possible = []
    for (axis, kind), score in sorted(scores.items(), key=lambda item: -item[1]):
        if names := _name_others(shape, seen, axis, kind):
            if parts is not None:
                names.insert(parts, "parts")
            possible.append((axes_key(names), score))
    # Any axis can be read as taps, so those without evidence count only if none has any.
    return [each for each in possible if each[1] > 0] or possible
