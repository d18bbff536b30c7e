"""Which columns of a frequency response carry the channel, and at which frequencies."""

from typing import NamedTuple

import numpy as np
import scipy

from unfolded.channels.evidence import decibels, rows_along
from unfolded.importing.settings import FileReading, OpenQuestionError

_EMPTY_DB, _SPIKE_DB = 25.0, 12.0
_NARROWEST = 8


class Band(NamedTuple):
    columns: np.ndarray
    tones: np.ndarray  # the distance of each column from the carrier, in spacings
    size: int  # of the grid, so that taps are 1 / (size·spacing) apart
    share: float = 1.0  # of the file's bandwidth that the grid spans


def find_band(
    values: np.ndarray, listed: np.ndarray | None, is_centred: bool, reading: FileReading
) -> Band:
    """Find the used tones of `values` (realisations, antennas, columns, time).

    Args:
        listed: each column's tone, if the file or the user gives it.
        is_centred: whether the file says that the columns run from the lowest frequency up.
    """
    rows, count = rows_along(values, 2), values.shape[2]
    power = np.mean(np.abs(rows) ** 2, 0)
    is_known, levels = power > 1e-14 * np.median(power[power > 0]), decibels(power)
    usual = levels.copy()
    usual[is_known] = scipy.ndimage.median_filter(levels[is_known], 9, mode="mirror")
    is_used = is_known & (levels > usual.max() - _EMPTY_DB) & (levels < usual + _SPIKE_DB)
    keys = reading.keys
    if listed is not None:
        band = _from_list(listed, count, reading)
    elif keys.band and keys.band != (0, count - 1):
        if keys.band[1] >= count:
            raise reading.refuse(f"band ends at {keys.band[1]}, but there are {count} tones.")
        band = _around(np.arange(keys.band[0], keys.band[1] + 1), count, reading)
    else:
        runs = [] if keys.band else sorted(_runs(is_used), key=lambda x: -np.median(levels[x]))
        if len(runs) > 1 and is_known[~is_used].mean() > 0.5:
            bands = [(run[0], run[-1]) for run in runs if run[0] < run[-1]]
            raise OpenQuestionError(
                "it has several bands, with noise between them.",
                [f"band=[{first},{last}]" for first, last in (*bands, (0, count - 1))],
            )
        order = (True, "as the file says") if is_centred else _where_the_edge_is(rows, is_used)
        band = _from_levels(is_used, runs, reading, order)
    kept = is_used[band.columns]
    if kept.sum() < 2:
        raise reading.refuse("fewer than two of its tones carry a channel.")
    if not kept.all():
        reading.say(f"Left out as empty or junk: columns {ranges(band.columns[~kept])}.")
    return band._replace(columns=band.columns[kept], tones=band.tones[kept])


def ranges(indices: np.ndarray) -> str:
    ordered = np.sort(indices)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(words[:12]) + " and more" * (len(words) > 12)


def _grid(tones: np.ndarray, reading: FileReading) -> int:
    span = int(np.ptp(tones)) + 1
    if (size := reading.keys.fft_size or 1 << (span - 1).bit_length()) < span:
        raise reading.refuse(f"fft_size={size} is less than the {span} that its tones span.")
    return size


def _from_list(tones: np.ndarray, count: int, reading: FileReading) -> Band:
    is_whole = np.all(tones == tones.real.round()) and np.abs(tones).max() <= 2**16
    if len(tones) != count or not is_whole or len(set(tones)) < count:
        raise reading.refuse(
            f"its list of {len(tones)} tones must give each of the {count} columns a whole "
            "number of its own: its distance from the carrier, in spacings, as in "
            "tones=[-2,-1,1,2]."
        )
    tones = tones.real.astype(int)
    size = _grid(tones, reading)
    if tones.min() >= 0:  # bins of a transform, which count from an edge or from the carrier
        size = reading.keys.fft_size or 1 << int(tones.max()).bit_length()
        if tones.max() >= size:
            raise reading.refuse(f"fft_size={size} is too small for its tone {tones.max()}.")
        whole = _from_levels(np.isin(np.arange(size), tones), [], reading)
        return Band(np.arange(count), whole.tones[tones], size)
    reading.say(f"Tones: {tones.min()} to {tones.max()}, as listed, on a grid of {size}.")
    return Band(np.arange(count), tones, size)


def _around(columns: np.ndarray, count: int, reading: FileReading) -> Band:
    tones = np.arange(len(columns)) - len(columns) // 2
    size = _grid(tones, reading)
    reading.say(
        f"Tones: columns {columns[0]} to {columns[-1]}, with the carrier at "
        f"{columns[len(columns) // 2]}, on a grid of {size}."
    )
    return Band(columns, tones, size, size / count)


def _from_levels(
    is_used: np.ndarray,
    runs: list[np.ndarray],
    reading: FileReading,
    order: tuple[bool, str] | None = None,
) -> Band:
    """Place the columns on a grid. `order` is other evidence of `centred`, with its reason."""
    count, centred, reason = len(is_used), reading.keys.centred, "as given"
    if centred is None:
        centred, reason = _where_guards_are(is_used), "by where the guard tones are"
    if centred is None and order:
        centred, reason = order
    if centred is None and len(runs) == 1 and len(runs[0]) <= count // 2:
        return _around(runs[0], count, reading)
    if centred is None:
        problem = "no guard tones show whether the zero frequency is the middle tone or the first."
        raise OpenQuestionError(problem, ["centred=true", "centred=false"])
    tones = np.arange(count) - count // 2
    size = _grid(tones, reading) if reading.keys.fft_size else count
    where = "middle" if centred else "first"
    reading.say(f"Tones: on a grid of {size}, with the zero frequency the {where}, {reason}.")
    return Band(np.arange(count), tones if centred else np.fft.ifftshift(tones), size)


def _runs(is_used: np.ndarray) -> list[np.ndarray]:
    """The wide stretches of used tones, around the circle and across narrow gaps."""
    closed = scipy.ndimage.grey_closing(is_used, 5, mode="wrap")
    start = int(np.argmin(closed))
    labels, count = scipy.ndimage.label(np.roll(closed, -start))
    runs = [(np.flatnonzero(labels == n) + start) % len(is_used) for n in range(1, count + 1)]
    return [run for run in runs if len(run) >= _NARROWEST]


def _where_the_edge_is(rows: np.ndarray, is_used: np.ndarray) -> tuple[bool, str] | None:
    """Whether tones without guards are centred: the highest one does not lead on to the lowest."""
    if not is_used.all() or len(is_used) < _NARROWEST:
        return None
    jumps = np.mean(np.abs(rows - np.roll(rows, 1, 1)) ** 2, 0)
    edge = int(jumps.argmax())
    if edge in (0, (len(jumps) + 1) // 2) and jumps[edge] > 3 * np.delete(jumps, edge).max():
        return edge == 0, "by where the responses jump"
    return None


def _where_guards_are(is_used: np.ndarray) -> bool | None:
    """Tell guards at both edges (True) from those in the middle. A gap may be the carrier's."""

    def gap(shifted: np.ndarray) -> tuple[int, int]:
        return int(np.argmax(shifted)), int(np.argmax(shifted[::-1]))

    edges, middle = gap(is_used), gap(np.fft.fftshift(is_used))
    for centred, sides, others in ((True, edges, middle), (False, middle, edges)):
        is_even = min(sides) >= 1 and abs(sides[0] - sides[1]) <= 2 + 0.1 * len(is_used)
        if is_even and sum(sides) > sum(others) + 1:
            return centred
    return None
