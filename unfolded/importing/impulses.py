"""Impulse responses: where each begins, and where they end in noise.

Arrays here are (realisations, antennas, taps, time).
"""

from typing import NamedTuple

import numpy as np

from unfolded.channels.evidence import rows_along
from unfolded.channels.profiles import MAX_TAPS
from unfolded.importing.settings import FileReading, OpenQuestionError

# Noise passes this many times its power once in 160,000 samples.
_ARRIVAL = 12.0
# Single precision leaves about this much where a tap should be zero.
_ROUNDING = 1e-12
# Up to this many taps keep the skirts of their sincs. More lose this share at each end.
_SHORT, _SKIRT_SHARE = 128, 0.002


class Taps(NamedTuple):
    """Taps, and the delay that tap 0 had in the file.

    Attributes:
        values: (realisations, antennas, taps, time).
        origin: in samples. It broadcasts to (realisations, 1, 1, time).
    """

    values: np.ndarray
    origin: np.ndarray | float = 0.0


def energy_of(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)


def profiles_of(taps: np.ndarray) -> np.ndarray:
    """The power (realisations, taps) of each realisation, summing to 1."""
    power = np.mean(np.abs(taps) ** 2, (1, 3))
    return power / (power.sum(1, keepdims=True) + 1e-300)


def trim(taps: Taps, reading: FileReading) -> Taps:
    """Remove the delay before the first arrival, and the noise after the last."""
    profiles, align = profiles_of(taps.values), reading.keys.align
    quiet = _quiet_taps(profiles)
    # The first tap within 13 dB of the peak is a path, and neither noise nor a sinc's skirt.
    arrivals = np.argmax(profiles > profiles.max(1, keepdims=True) / 20, 1)
    if _are_skirts(taps.values[:, :, quiet]):
        if align or (align is None and _scatter(arrivals) > _SHORT / 8):
            taps = _advanced(taps, arrivals - arrivals.min(), reading)
        return _without_skirts(taps, reading) if taps.values.shape[2] > _SHORT else taps
    floor = _noise_floor(taps.values, profiles, quiet)
    thresholds = np.minimum(_ARRIVAL * floor, profiles.max(1, keepdims=True) / 4)
    onsets = np.argmax(profiles > thresholds, 1)
    is_moving = _scatter(arrivals) > 1 and 0 < _scatter(onsets) <= 3 * _scatter(arrivals)
    if align or (align is None and is_moving):
        taps = _advanced(taps, onsets, reading)
    elif align is None:
        first = np.quantile(onsets, 0.05, method="lower")
        taps = _advanced(taps, np.full(len(onsets), first), reading)
    above = np.flatnonzero(profiles_of(taps.values).mean(0) > 2 * floor.mean())
    length = int(above[-1]) + 1 if len(above) else 1
    return _window(taps, 0, length, "a tail at the level of the noise", reading)


def trim_each_step(taps: Taps, reading: FileReading) -> Taps:
    """Trim a recording, in which the packet of each time step has a delay of its own."""
    count, antennas, length, steps = taps.values.shape
    by_step = taps.values.transpose(0, 3, 1, 2).reshape(-1, antennas, length, 1)
    packets = trim(Taps(by_step), reading)
    origin = np.broadcast_to(packets.origin, (count * steps, 1, 1, 1)).reshape(count, 1, 1, steps)
    values = packets.values.reshape(count, steps, antennas, -1).transpose(0, 2, 3, 1)
    return Taps(values, taps.origin + origin)


def limit(taps: Taps, reading: FileReading) -> Taps:
    """Keep the `taps` adjacent taps with the most energy, or the first ones with `align=false`."""
    count = taps.values.shape[2]
    length = min(reading.keys.taps or count, count)
    if length > MAX_TAPS:
        raise too_long(length, reading)
    energies = np.convolve(profiles_of(taps.values).sum(0), np.ones(length), "valid")
    start = 0 if reading.keys.align is False else int(energies.argmax())
    return _window(taps, start, length, "what does not fit into `taps`", reading)


def too_long(length: float, reading: FileReading) -> OpenQuestionError:
    problem = f"its channels span {length:.0f} taps, and links take {MAX_TAPS}."
    hint = " A lower sample_rate_hz gives fewer." * bool(reading.keys.sample_rate_hz)
    return OpenQuestionError(problem + hint, [f"taps={MAX_TAPS}"])


def _quiet_taps(profiles: np.ndarray) -> np.ndarray:
    """Mark the taps that lie level far below the peak, if there are many."""
    typical = np.quantile(profiles, 0.5, axis=0)
    low = np.quantile(typical, 0.2)
    quiet = (typical < 2 * low) & (typical > low / 2)
    is_many = quiet.sum() >= max(4, 0.25 * len(quiet))
    return quiet & (is_many and low < 0.01 * np.median(profiles.max(1)))


def _are_skirts(quiet: np.ndarray) -> bool:
    """Whether quiet taps are the skirts of paths between samples. Noise would have full rank."""
    if quiet.shape[2] < 8 or len(rows := rows_along(quiet, 2)[:256, :1024]) < 8:
        return False
    shares = np.linalg.svd(rows, compute_uv=False) ** 2
    return bool(shares[: min(4, len(shares) // 4)].sum() > 0.98 * shares.sum())


def _noise_floor(values: np.ndarray, profiles: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """Estimate each realisation's noise in `profiles` from the `quiet` taps."""
    if not quiet.any():
        return np.full((len(values), 1), _ROUNDING)
    # A median, since a late realisation has its signal where the others have noise.
    floor = np.median(profiles[:, quiet], 1, keepdims=True) / np.log(2)
    if quiet.sum() < 16:  # too few for each realisation to have its own
        energy = np.sum(np.abs(values) ** 2, (1, 2, 3))[:, None]
        floor = np.median(floor * energy) / energy
    return np.maximum(floor, _ROUNDING)


def _scatter(starts: np.ndarray) -> int:
    """How far most rows' `starts` lie apart. The latest are left out, as a first path may fade."""
    return int(np.ptp(np.quantile(starts, [0.05, 0.8], method="lower")))


def _advanced(taps: Taps, starts: np.ndarray, reading: FileReading) -> Taps:
    """Move each realisation's tap `starts` to tap 0."""
    if not starts.any():
        return taps
    places = starts[:, None] + np.arange(taps.values.shape[2] - starts.min())
    padded = np.pad(taps.values, ((0, 0), (0, 0), (0, starts.max()), (0, 0)))
    values = np.take_along_axis(padded, places[:, None, :, None], 2)
    span = f"{starts.min()} to {starts.max()}" if np.ptp(starts) else starts[0]
    share = 1 - energy_of(values) / energy_of(taps.values)
    reading.cut(share, f"a leading delay of {span} samples")
    return Taps(values, taps.origin + starts[:, None, None, None])


def _without_skirts(taps: Taps, reading: FileReading) -> Taps:
    shares = profiles_of(taps.values).mean(0)
    before, after = (int(np.sum(x.cumsum() < _SKIRT_SHARE)) for x in (shares, shares[::-1]))
    start = 0 if reading.keys.align is False else before
    return _window(taps, start, len(shares) - after - start, "the skirts of the sincs", reading)


def _window(taps: Taps, start: int, length: int, what: str, reading: FileReading) -> Taps:
    values, count = taps.values[:, :, start : start + length], taps.values.shape[2]
    if length < count:
        share = 1 - energy_of(values) / energy_of(taps.values)
        reading.cut(share, f"{what}, outside taps {start} to {start + length - 1} of {count}")
    return Taps(values, taps.origin + start)
