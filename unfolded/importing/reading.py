"""The steps from a file to taps, in order."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from unfolded.channels.evidence import MIN_REALISATIONS, decibels
from unfolded.channels.pool import VERSION
from unfolded.channels.suspicions import is_dead
from unfolded.errors import InputError
from unfolded.formats.arrays import ArrayFile, write_arrays
from unfolded.importing.band import find_band
from unfolded.importing.choosing import choose
from unfolded.importing.impulses import energy_of, limit, trim
from unfolded.importing.layout import in_order, name_axes
from unfolded.importing.paths import delays_in_samples, from_first_arrival, interpolate, resample
from unfolded.importing.settings import Reading
from unfolded.importing.spectra import to_taps

_LARGEST, _SMALLEST = 1e100, 1e-100


@dataclass(frozen=True, eq=False)
class ImportedChannels:
    """Channels in the layout of `link.channel_file`.

    Attributes:
        taps: (realisations, taps) or (realisations, taps, time), at the file's own scale.
        antennas: how many neighbouring rows are the antennas of one realisation.
        sample_rate_hz: of the taps, if it is known.
        cut: the share of the channels' energy that was cut.
        notes: how the file was read, and why.
    """

    source: Path
    taps: np.ndarray = field(repr=False)
    antennas: int
    sample_rate_hz: float | None
    cut: float
    notes: list[str] = field(repr=False)

    def save(self, path: str | Path) -> None:
        """Write a .npz or .mat file for `link.channel_file`."""
        if Path(path).resolve() == self.source.resolve():
            raise InputError(f"output={path} would overwrite the input")
        facts = {"format_version": np.int32(VERSION), "antennas": np.int32(self.antennas)}
        rate = {"sample_rate_hz": self.sample_rate_hz} if self.sample_rate_hz else {}
        write_arrays(Path(path), {"taps": self.taps} | facts | rate)


def import_channels(reading: Reading) -> ImportedChannels:
    contents, keys = choose(ArrayFile(reading.path, anything=True), reading), reading.keys
    values, names = name_axes(contents, reading)
    rate, delays = contents.sample_rate_hz, None
    if "paths" in names or ("taps" in names and contents.delays is not None):
        if contents.delays is None:
            raise reading.ask("its paths need their delays.", "delays=VARIABLE")
        delays = delays_in_samples(values, names, contents.delays, contents.delay_name, reading)
    values = in_order(values, names, reading)
    if delays is not None:
        values = np.where(np.isnan(delays), 0, values)
    values = _known(values, "tones" in names, reading)
    rows, antennas = _alive(values, reading)
    values = values[rows][:, antennas]
    if delays is not None:
        delays, rate = delays[rows][:, antennas], keys.sample_rate_hz
        taps = interpolate(values, from_first_arrival(values, delays, reading), reading)
    elif "tones" in names:
        band = find_band(values, contents.tones, reading)
        taps, rate = to_taps(values, band, reading), rate and rate * band.share
    elif len(values) < MIN_REALISATIONS:  # a recording, in which each packet has its own delay
        packets = trim(values.transpose(0, 3, 1, 2).reshape(-1, *values.shape[1:3], 1), reading)
        taps = packets.reshape(len(values), -1, *packets.shape[1:3]).transpose(0, 2, 3, 1)
    else:
        taps = trim(values, reading)
    if keys.sample_rate_hz and rate and not np.isclose(rate, keys.sample_rate_hz):
        reading.say(f"Resampled from {rate:g} Hz to {keys.sample_rate_hz:g} Hz.")
        taps = resample(taps, keys.sample_rate_hz / rate, reading)
    elif keys.sample_rate_hz and not rate:
        raise reading.ask("it does not state its own sample rate.", "input_rate_hz=RATE")
    taps = _into_blocks(_steadied(limit(taps, reading), reading), reading)
    _say_result(taps, reading)
    folded = taps.reshape(-1, *taps.shape[2 : 4 if taps.shape[3] > 1 else 3])
    facts = taps.shape[1], keys.sample_rate_hz or rate, max(0.0, 1 - reading.kept)
    return ImportedChannels(reading.path, folded, *facts, reading.notes)


def _known(values: np.ndarray, has_tones: bool, reading: Reading) -> np.ndarray:
    """A whole tone or a whole response of NaN is a missing one, and becomes 0."""
    is_nan = np.isnan(values)
    is_missing = is_nan.all(2, keepdims=True) | (is_nan.all((0, 1, 3), keepdims=True) & has_tones)
    values = np.where(is_missing, 0, values)
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise reading.refuse(f"realisation {bad[0][0]} holds NaN or infinity at entry {bad[0][2]}.")
    if not _SMALLEST < np.abs(values).max() < _LARGEST:
        raise reading.refuse(
            f"its largest value is {np.abs(values).max():.3g}, which is no channel."
        )
    return values


def _alive(values: np.ndarray, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The realisations and antennas to keep."""
    dead = is_dead(np.sum(np.abs(values) ** 2, (2, 3)))
    antennas = np.asarray(~dead.all(0))
    rows = np.asarray(~dead[:, antennas].any(1))
    for name, kept in (("antennas", antennas), ("realisations", rows)):
        if not kept.all():
            reading.say(
                f"Dropped {np.sum(~kept)} of {len(kept)} {name}, which are zero or missing."
            )
    if not rows.any():
        raise reading.ask("each realisation has an antenna that is zero.", "pick={antennas:0}")
    return rows, antennas


def _steadied(taps: np.ndarray, reading: Reading) -> np.ndarray:
    """Without the phase that each packet gets from free-running oscillators, if there is one."""
    if taps.shape[3] == 1 or reading.keys.align is False:
        return taps
    turns = np.sum(taps[..., 1:] * taps[..., :-1].conj(), (1, 2))
    alike = np.abs(turns).sum()
    if alike < 0.8 * energy_of(taps[..., 1:]) or np.abs(turns.sum(1)).sum() > 0.7 * alike:
        return taps
    reading.say("Removed each time step's own phase, which jumps while the shape stays.")
    phases = np.pad(np.angle(turns).cumsum(1), ((0, 0), (1, 0)))
    return taps * np.exp(-1j * phases)[:, None, None]


def _into_blocks(taps: np.ndarray, reading: Reading) -> np.ndarray:
    """Cut long recordings into realisations of `steps`."""
    count, antennas, length, time = taps.shape
    steps = reading.keys.steps or (time if count >= MIN_REALISATIONS else 1)
    if steps > time:
        problem = f"steps={steps}, but it has {time} along its axis of time."
        raise reading.ask(problem, "axes=[time,...]", "fewer steps")
    if steps < time:
        pieces = taps[..., : time // steps * steps].reshape(count, antennas, length, -1, steps)
        taps = pieces.transpose(0, 3, 1, 2, 4).reshape(-1, antennas, length, steps)
        reading.say(f"Time: cut into realisations of steps={steps}; {time % steps} were left over.")
    if len(taps) < MIN_REALISATIONS:
        raise reading.refuse(f"it has {len(taps)} realisations; links need {MIN_REALISATIONS}.")
    return taps


def _say_result(taps: np.ndarray, reading: Reading) -> None:
    count, antennas, length, steps = taps.shape
    if antennas > 1:
        spread = np.ptp(decibels(np.sum(np.abs(taps) ** 2, (0, 2, 3))))
        reading.say(
            f"Antennas: mimo_uplink takes all {antennas}, and other links take each as a "
            f"realisation. Their powers differ by {spread:.0f} dB; pick={{antennas:0}} keeps one."
        )
    reading.say(
        f"Result: {count} realisations of {length} taps{f' and {steps} steps' * (steps > 1)}, "
        f"with {100 * max(0, 1 - reading.kept):.2g} % of the energy cut."
    )
