"""Impulse responses: where each begins, and where they end in noise.

Arrays here are (realisations, antennas, taps, time).
"""

import numpy as np

from unfolded.channels.profiles import MAX_TAPS
from unfolded.importing.settings import Reading

# Noise passes this many times its power once in 160,000 samples.
_ARRIVAL = 12.0
# Single precision leaves about this much where a tap should be zero.
_ROUNDING = 1e-12


def energy_of(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)


def profiles_of(taps: np.ndarray) -> np.ndarray:
    """The power (realisations, taps) of each realisation, summing to 1."""
    power = np.mean(np.abs(taps) ** 2, (1, 3))
    return power / (power.sum(1, keepdims=True) + 1e-300)


def noise_floor(taps: np.ndarray) -> np.ndarray:
    """Each realisation's noise in `profiles_of`, if many taps lie level far below the peak."""
    profiles, length = profiles_of(taps), taps.shape[2]
    typical = np.quantile(profiles, 0.5, axis=0)
    low = np.quantile(typical, 0.2)
    quiet = (typical < 2 * low) & (typical > low / 2)
    is_floor = quiet.sum() >= max(4, 0.25 * length) and low < 0.01 * np.median(profiles.max(1))
    if not is_floor:
        return np.full((len(taps), 1), _ROUNDING)
    # A median, since a late realisation has its signal where the others have noise.
    floor = np.median(profiles[:, quiet], 1, keepdims=True) / np.log(2)
    if quiet.sum() < 16:  # too few for each realisation to have its own
        energy = np.sum(np.abs(taps) ** 2, (1, 2, 3))[:, None]
        floor = np.median(floor * energy) / energy
    return np.maximum(floor, _ROUNDING)


def trim(taps: np.ndarray, reading: Reading) -> np.ndarray:
    """Without the delay before the first arrival and the noise after the last."""
    whole, floor, profiles = energy_of(taps), noise_floor(taps), profiles_of(taps)
    thresholds = np.minimum(_ARRIVAL * floor, profiles.max(1, keepdims=True) / 4)
    onsets = np.argmax(profiles > thresholds, 1)
    first, late = np.quantile(onsets, [0.05, 0.8], method="lower")
    is_moving = late > first if reading.keys.align is None else reading.keys.align
    starts = onsets if is_moving else np.full(len(taps), first * (reading.keys.align is None))
    if starts.any():
        places = starts[:, None] + np.arange(taps.shape[2] - starts.min())
        padded = np.pad(taps, ((0, 0), (0, 0), (0, starts.max()), (0, 0)))
        taps = np.take_along_axis(padded, places[:, None, :, None], 2)
        span = f"{starts.min()} to {starts.max()}" if np.ptp(starts) else starts[0]
        reading.cut(1 - energy_of(taps) / whole, f"a leading delay of {span} samples")
    above = np.flatnonzero(profiles_of(taps).mean(0) > 2 * floor.mean())
    length = int(above[-1]) + 1 if len(above) else 1
    return shorten(taps, length, "a tail at the level of the noise", reading)


def shorten(taps: np.ndarray, length: int, what: str, reading: Reading) -> np.ndarray:
    if length < taps.shape[2]:
        share = energy_of(taps[:, :, length:]) / energy_of(taps)
        reading.cut(share, f"{what}, from tap {length} of {taps.shape[2]}")
    return taps[:, :, :length]


def limit(taps: np.ndarray, reading: Reading) -> np.ndarray:
    taps = shorten(taps, reading.keys.taps or taps.shape[2], "what lies past `taps`", reading)
    if taps.shape[2] > MAX_TAPS:
        raise too_long(taps.shape[2], reading)
    return taps


def too_long(length: float, reading: Reading) -> Exception:
    problem = f"its channels span {length:.0f} taps, and links take {MAX_TAPS}."
    return reading.ask(problem, f"taps={MAX_TAPS}", "a lower sample_rate_hz")
