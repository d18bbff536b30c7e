"""The steps from a file to taps, in order."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded.channels.evidence import MIN_REALISATIONS, Evidence, decibels
from unfolded.channels.pool import VERSION
from unfolded.channels.suspicions import is_dead
from unfolded.errors import InputError, warn
from unfolded.formats.arrays import ArrayFile, write_arrays
from unfolded.importing.band import Band, find_band
from unfolded.importing.choosing import Contents, choose, with_labels
from unfolded.importing.impulses import Taps, energy_of, limit, trim, trim_each_step
from unfolded.importing.layout import in_order, name_axes
from unfolded.importing.paths import delays_in_samples, paths_to_taps, resample
from unfolded.importing.rebuilding import Loss, Reference
from unfolded.importing.settings import RESPONSES, FileReading, OpenQuestionError, percent
from unfolded.importing.spectra import to_taps, without_junk

_LARGEST, _SMALLEST = 1e100, 1e-100


class Responses(NamedTuple):
    """Frequency responses as the file has them, from the lowest tone up.

    Attributes:
        values: in the layout of the taps, with tones in their place.
        tones: each one's distance from the carrier, on a grid of `fft_size`.
    """

    values: np.ndarray
    tones: np.ndarray
    fft_size: int


@dataclass(frozen=True, eq=False)
class ImportedChannels:
    """Channels in the layout of `link.channel_file`.

    Attributes:
        taps: (realisations, taps) or (realisations, taps, time), at the file's own scale.
        antennas: how many neighbouring rows are the antennas of one realisation.
        sample_rate_hz: of the taps, if it is known.
        cut: the share of the channels' energy that the taps do not rebuild.
        notes: how the file was read, and why.
        responses: the file's frequency responses, if it has them and no key changed them.
    """

    source: Path
    taps: np.ndarray = field(repr=False)
    antennas: int
    sample_rate_hz: float | None
    cut: float
    notes: list[str] = field(repr=False)
    responses: Responses | None = field(default=None, repr=False)

    def save(self, path: str | Path) -> None:
        """Write a .npz or .mat file for `link.channel_file`."""
        if Path(path).resolve() == self.source.resolve():
            raise InputError(f"output={path} would overwrite the input")
        facts = {"format_version": np.int32(VERSION), "antennas": np.int32(self.antennas)}
        rate = {"sample_rate_hz": self.sample_rate_hz} if self.sample_rate_hz else {}
        kept = zip(("responses", "response_tones", "fft_size"), self.responses or (), strict=False)
        write_arrays(Path(path), {"taps": self.taps} | facts | rate | dict(kept))


def import_channels(file: ArrayFile, reading: FileReading) -> ImportedChannels:
    """Turn a file into taps, and check that they rebuild it.

    Raises:
        OpenQuestionError: if a further key is needed, or too much would be lost.
    """
    contents, kind, values, delays = _arranged(choose(file, reading), reading)
    keys, rate, band = reading.keys, contents.sample_rate_hz, None
    if delays is not None:
        reference, rate = Reference.of_paths(values, delays), keys.sample_rate_hz
        taps = paths_to_taps(values, delays, reading)
    elif kind == "tones":
        band = _used_band(values, contents, reading)
        values, rate = values[:, :, band.columns], rate and rate * band.share
        reference = Reference.of_tones(values, band.tones / band.size)
        taps = to_taps(values, band, reading)
    else:
        reference = Reference.of_taps(values)
        taps = (trim_each_step if len(values) < MIN_REALISATIONS else trim)(Taps(values), reading)
    if not (delays is not None and keys.taps):  # paths past `taps` are never interpolated
        error = reference.loss(taps, 1).largest
        _require_small(error, "its taps rebuild it with an error", reading)
    length, ratio = taps.values.shape[2], _rate_ratio(rate, reading)
    taps = limit(taps if ratio == 1 else resample(taps, ratio, reading), reading)
    loss, steady = reference.loss(taps, ratio), _steadied(taps.values, reading)
    blocks, responses = _into_blocks(steady, reading), None
    is_retimed = steady is not taps.values or np.ptp(np.atleast_1d(taps.origin), axis=-1).any()
    is_changed = keys.align or ratio != 1 or blocks.shape[2] < length
    if band and not is_changed and not (is_retimed and blocks.shape[3] > 1):
        responses = _kept_responses(values, band, blocks.shape[3], reading)
    _say_result(blocks, loss, reading)
    facts = blocks.shape[1], keys.sample_rate_hz or rate, loss.total
    return ImportedChannels(reading.path, _folded(blocks), *facts, reading.notes, responses)


def _arranged(
    contents: Contents, reading: FileReading
) -> tuple[Contents, str, np.ndarray, np.ndarray | None]:
    """Put the usable values, and any delays, in the order (realisations, antennas, kind, time)."""
    values, names = name_axes(contents, reading)
    axis, kind = next((axis, name) for axis, name in enumerate(names) if name in RESPONSES)
    contents, delays = with_labels(contents, axis, kind, values.shape[axis], reading), None
    if contents.delays is not None and kind != "tones":
        delays = delays_in_samples(values, names, contents.delays, contents.delay_name, reading)
    elif kind == "paths":
        raise reading.refuse("its paths need their delays. Name them with delays=VARIABLE.")
    values = in_order(values, names, reading)
    if delays is not None:
        values = np.where(np.isnan(delays), 0, values)
    values = _known(values, kind == "tones", reading)
    alive = np.ix_(*_alive(values, reading))
    return contents, kind, values[alive], None if delays is None else delays[alive]


def _used_band(values: np.ndarray, contents: Contents, reading: FileReading) -> Band:
    band = find_band(values, contents.tones, contents.is_centred, reading)
    band = without_junk(values, band, reading)
    if (outside := 1 - energy_of(values[:, :, band.columns]) / energy_of(values)) > 1e-4:
        reading.say(f"The columns that are left out hold {percent(outside)} of the file's energy.")
        # Junk tones can be strong. But where the power looks like a delay profile, those are paths.
        seen = Evidence.along(values, 2)
        if seen.decays or seen.is_compact:
            _require_small(outside, "it looks like taps, and as tones it has a loss", reading)
    return band


def _require_small(share: float, what: str, reading: FileReading) -> None:
    if share > (most := reading.keys.max_error):
        raise OpenQuestionError(
            f"{what} of {percent(share)} of the energy, and max_error={most:g}. Either it is "
            "that noisy, or it was misread.",
            ["align=false"] * (reading.keys.align is not False),
            f"max_error={min(1, math.ceil(100 * share + 1e-6) / 100):g}",
        )


def _rate_ratio(rate: float | None, reading: FileReading) -> float:
    """Return the link's sample rate over the file's."""
    wanted = reading.keys.sample_rate_hz
    if wanted and not rate:
        raise reading.refuse("it does not state its own sample rate. Give it as input_rate_hz.")
    if not (wanted and rate) or np.isclose(rate, wanted):
        return 1
    reading.say(f"Resampled from {rate:g} Hz to {wanted:g} Hz.")
    return wanted / rate


def _kept_responses(values: np.ndarray, band: Band, steps: int, reading: FileReading) -> Responses:
    order = np.argsort(band.tones)
    reading.say(
        f"Kept the responses too, unchanged. mimo_uplink uses them in place of the taps if it "
        f"has just these {len(order)} tones, or some of them and link.subcarriers={band.size}."
    )
    return Responses(_folded(_pieces(values[:, :, order], steps)), band.tones[order], band.size)


def _known(values: np.ndarray, has_tones: bool, reading: FileReading) -> np.ndarray:
    """A whole tone or a whole response of NaN is a missing one, and becomes 0."""
    is_nan = np.isnan(values)
    is_missing = is_nan.all(2, keepdims=True) | (is_nan.all((0, 1, 3), keepdims=True) & has_tones)
    values = np.where(is_missing, 0, values)
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise reading.refuse(f"realisation {bad[0][0]} holds NaN or infinity at entry {bad[0][2]}.")
    if not _SMALLEST < (largest := np.abs(values).max()) < _LARGEST:
        raise reading.refuse(f"its largest value is {largest:.3g}, which is no channel.")
    return values


def _alive(values: np.ndarray, reading: FileReading) -> tuple[np.ndarray, np.ndarray]:
    """Mark the realisations and the antennas that are not zero."""
    dead = is_dead(np.sum(np.abs(values) ** 2, (2, 3)))
    antennas = np.asarray(~dead.all(0))
    rows = np.asarray(~dead[:, antennas].any(1))
    for name, kept in (("antennas", antennas), ("realisations", rows)):
        if dropped := np.sum(~kept):
            reading.say(f"Dropped {dropped} of {len(kept)} {name}, which are zero or missing.")
    if not rows.any():
        options = [f"pick={{antennas:{n}}}" for n in np.flatnonzero(antennas)]
        raise OpenQuestionError("each realisation has an antenna that is zero.", options)
    return rows, antennas


def _steadied(taps: np.ndarray, reading: FileReading) -> np.ndarray:
    """Remove the phase that each packet gets from free-running oscillators, if there is one."""
    if taps.shape[3] == 1 or reading.keys.align is False:
        return taps
    turns = np.sum(taps[..., 1:] * taps[..., :-1].conj(), (1, 2))
    alike = np.abs(turns).sum()
    if alike < 0.8 * energy_of(taps[..., 1:]) or np.abs(turns.sum(1)).sum() > 0.7 * alike:
        return taps
    reading.say("Removed each time step's own phase, which jumps while the shape stays.")
    phases = np.pad(np.angle(turns).cumsum(1), ((0, 0), (1, 0)))
    return taps * np.exp(-1j * phases)[:, None, None]


def _into_blocks(taps: np.ndarray, reading: FileReading) -> np.ndarray:
    """Cut long recordings into realisations of `steps`."""
    count, time = len(taps), taps.shape[3]
    steps = reading.keys.steps or (time if count >= MIN_REALISATIONS else 1)
    if steps > time:
        problem = f"steps={steps}, but it has {time} along its axis of time."
        raise reading.refuse(f"{problem} Ask for fewer, or name that axis `time` in `axes`.")
    if steps < time:
        taps = _pieces(taps, steps)
        reading.say(f"Time: cut into realisations of steps={steps}; {time % steps} were left over.")
    if len(taps) < MIN_REALISATIONS:
        raise reading.refuse(f"it has {len(taps)} realisations; links need {MIN_REALISATIONS}.")
    return taps


def _pieces(values: np.ndarray, steps: int) -> np.ndarray:
    count, antennas, length, time = values.shape
    pieces = values[..., : time // steps * steps].reshape(count, antennas, length, -1, steps)
    return pieces.transpose(0, 3, 1, 2, 4).reshape(-1, antennas, length, steps)


def _folded(values: np.ndarray) -> np.ndarray:
    """Lay the antennas along the first axis, and drop an axis of time that has one step."""
    return values.reshape(-1, *values.shape[2 : 4 if values.shape[3] > 1 else 3])


def _say_result(taps: np.ndarray, loss: Loss, reading: FileReading) -> None:
    count, antennas, length, steps = taps.shape
    if antennas > 1:
        spread = np.ptp(decibels(np.sum(np.abs(taps) ** 2, (0, 2, 3))))
        reading.say(
            f"Antennas: mimo_uplink takes all {antennas}, and other links take each as a "
            f"realisation. Their powers differ by {spread:.0f} dB; pick={{antennas:0}} keeps one."
        )
    level = f" ({decibels(loss.error):.1f} dB)" if loss.error else ""
    check = f"the taps rebuild the input with an error of {percent(loss.error)}{level}"
    reading.say(f"Check: {check}, and the median realisation with {percent(loss.typical)}.")
    if loss.largest > reading.keys.max_error:
        warn(f"{reading.path}: with so few taps, {percent(loss.largest)} of the energy is lost")
    reading.say(
        f"Result: {count} realisations of {length} taps{f' and {steps} steps' * (steps > 1)}, "
        f"with {percent(loss.total)} of the energy cut."
    )
