"""Paths at any delay, as taps one sample apart. Another sample rate is a case of that."""

import re

import numpy as np

from unfolded.channels.profiles import MAX_TAPS
from unfolded.importing.impulses import Taps, energy_of, too_long
from unfolded.importing.layout import in_order, matching_axes
from unfolded.importing.names import UNIT
from unfolded.importing.settings import MAX_VALUES, FileReading, OpenQuestionError

_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# A delay between two samples spreads as a sinc. This much of it may be lost at each end.
_SKIRT, _SKIRT_SHARE = 16, 0.005


def delays_in_samples(
    gains: np.ndarray, names: list[str], delays: np.ndarray, name: str, reading: FileReading
) -> np.ndarray:
    """In the layout of `in_order`, and NaN where a list is padded."""
    delays = np.atleast_1d(delays.real.squeeze()).astype(float)
    # Antennas usually share their delays, so their axis is matched last.
    shared = tuple(0 if x == "antennas" else n for x, n in zip(names, gains.shape, strict=True))
    places = matching_axes(delays.shape, shared) or matching_axes(delays.shape, gains.shape)
    if not places or not any(names[place] in ("paths", "taps") for place in places):
        raise reading.refuse(f"'{name}' {delays.shape} does not fit the gains {gains.shape}.")
    delays = delays.reshape([size if a in places else 1 for a, size in enumerate(gains.shape)])
    delays = in_order(np.broadcast_to(delays, gains.shape), names, reading)
    if not (delays >= 0).any() or np.isinf(delays).any():
        raise reading.refuse(f"'{name}' holds infinity, or no delay that is 0 or more.")
    delays = np.where(delays >= 0, delays, np.nan)  # Sionna pads with -1
    named = re.search(UNIT, name.lower())
    unit = reading.keys.delay_unit or (named and named[1])
    if not unit and np.nanmax(delays) > 1e-3:
        raise OpenQuestionError(
            f"'{name}' gives delays up to {np.nanmax(delays):.3g}, in no stated unit.",
            [f"delay_unit={each}" for each in ("ns", "us", "samples", "ms", "s")],
        )
    reading.say(f"Delays: '{name}', in {unit or 's, since they are all below 0.001'}.")
    if unit == "samples":
        return delays
    if reading.keys.sample_rate_hz is None:
        problem = "a list of paths needs the link's sample rate, for example 10 MHz."
        raise OpenQuestionError(problem, ["sample_rate_hz=1e7"])
    return delays * _SECONDS[unit or "s"] * reading.keys.sample_rate_hz


def paths_to_taps(gains: np.ndarray, delays: np.ndarray, reading: FileReading) -> Taps:
    """Interpolate the paths, from each realisation's first arrival unless `align=false`."""
    delays = np.where(gains != 0, delays, np.nan)
    first = np.nanmin(delays, (1, 2, 3), keepdims=True) * (reading.keys.align is not False)
    if first.any():
        reading.say(f"Removed a leading delay of {first.min():.3g} to {first.max():.3g} samples.")
    taps = interpolate(gains, np.nan_to_num(delays - first), reading)
    return Taps(taps.values, taps.origin + first)


def interpolate(gains: np.ndarray, delays: np.ndarray, reading: FileReading) -> Taps:
    """The band-limited taps of `gains` at `delays`, which broadcast to them."""
    last, wanted = float(np.ceil(delays.max() - 1e-6)), reading.keys.taps
    if last >= MAX_TAPS and not wanted:
        raise too_long(last + 1, reading)
    is_whole = bool(np.abs(delays - delays.round()).max() < 1e-4)
    delays, skirt = (delays.round(), 0) if is_whole else (delays, _SKIRT)
    span = int(min(last, 2 * (wanted or MAX_TAPS))) + 1
    places = np.arange(-skirt, span + skirt)
    if gains.size // gains.shape[2] * len(places) > MAX_VALUES:
        problem = f"its taps would be more than the limit of {MAX_VALUES:,} values."
        hint = " `pick` or a lower sample_rate_hz gives fewer."
        raise OpenQuestionError(problem + hint, ["taps=16"])
    taps = np.zeros((*gains.shape[:2], len(places), gains.shape[3]), complex)
    for path in range(gains.shape[2]):
        offsets = places[:, None] - delays[:, :, path, None]
        taps += gains[:, :, path, None] * (offsets == 0 if is_whole else np.sinc(offsets))
    if (beyond := energy_of(gains * (delays >= span))) > 0:
        reading.cut(beyond / energy_of(gains), f"the paths past {span} samples")
    if is_whole:
        return Taps(taps)
    shares = np.sum(np.abs(taps) ** 2, (0, 1, 3)) / energy_of(taps)
    before, after = (int(np.sum(x.cumsum() < _SKIRT_SHARE)) for x in (shares, shares[::-1]))
    before, after = min(before, skirt), len(places) - min(after, skirt)
    reading.say(f"Delays lie between samples, so each is a sinc. Delay 0 is tap {skirt - before}.")
    reading.cut(1 - shares[before:after].sum(), "the skirts of the sincs")
    return Taps(taps[:, :, before:after], before - skirt)


def resample(taps: Taps, ratio: float, reading: FileReading) -> Taps:
    """Change to `ratio` times the sample rate, with the same response within the narrower band."""
    if ratio > 1:
        reading.say("The link's band is wider than the file's, so each tap is taken as one path.")
    delays = np.arange(taps.values.shape[2]).reshape(1, 1, -1, 1) * ratio
    found = interpolate(taps.values, delays, reading)
    return Taps(found.values, found.origin + taps.origin * ratio)
