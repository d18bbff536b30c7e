"""Measured or ray-traced channels to an antenna array, from a file."""

import numpy as np

from unfolded.channels.evidence import MIN_REALISATIONS
from unfolded.channels.pool import FileUse, Pool
from unfolded.channels.profiles import MAX_TAPS
from unfolded.channels.source import ArrayChannels
from unfolded.channels.suspicions import (
    LayoutError,
    Suspicion,
    axes_key,
    energy_suspicions,
    layout_suspicions,
)
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant
from unfolded.errors import InputError
from unfolded.formats.arrays import ArrayFile


class MeasuredArray:
    """A file's `taps` (realisations, antennas, taps[, symbols]), or its `tones` likewise.

    Where `unfolded channels` kept frequency responses on the link's tones, those are drawn.

    Args:
        tones: the distance of each used tone from the carrier, on a grid of `subcarriers`.
    """

    def __init__(
        self, source: FileUse, antennas: int, symbols: int, tones: np.ndarray, subcarriers: int
    ) -> None:
        path, (name, values, facts) = source.path, source.read("taps", "tones")
        self.sample_rate_hz = facts.get("sample_rate_hz")
        if size := facts.get("fft_size"):
            responses = _responses_on(ArrayFile(path), tones, size == subcarriers)
            if responses is not None:
                name, values = "tones", responses
                # The tones keep their spacing, however wide the link's grid is.
                if self.sample_rate_hz:
                    self.sample_rate_hz = self.sample_rate_hz * subcarriers / size
        if facts and values.ndim > 1:  # `unfolded channels` lays the antennas along the first axis
            each = max(1, int(facts.get("antennas", 1)))
            values = values[: len(values) // each * each].reshape(-1, each, *values.shape[1:])
        shape, most = values.shape, len(tones) if name == "tones" else MAX_TAPS
        is_array = values.ndim in (3, 4) and len(values) >= MIN_REALISATIONS
        fewest = most if name == "tones" else 1
        if not (is_array and shape[1] == antennas and fewest <= shape[2] <= most):
            count = f"{most} tones" if name == "tones" else f"up to {most} taps"
            problem = (
                f"{path}: the shape {shape} is not (at least {MIN_REALISATIONS} realisations, "
                f"link.antennas={antennas}, {count}), with or without a last axis of symbols."
            )
            swapped = axes_key(["realisations", name, "antennas", "time"][: values.ndim])
            raise LayoutError(Suspicion(problem, ("", swapped), antennas))
        names = ["realisations", "antennas", name, "time"][: values.ndim]
        self.suspicions = [] if facts else list(layout_suspicions(values, names))
        values = values.reshape(*shape[:3], -1).swapaxes(2, 3)
        if 1 < values.shape[2] < symbols:
            raise InputError(f"{path}: has {values.shape[2]} symbols, but a slot needs {symbols}")
        self._symbols, self._waves = symbols, None
        self.taps = shape[2] if name == "taps" else 0
        if self.taps:
            self._waves = np.exp(-2j * np.pi * np.outer(np.arange(self.taps), tones / subcarriers))
        self.pool = Pool(source, values[:, :, :symbols].astype(complex), self.taps or 1)
        self.suspicions += energy_suspicions(self.pool.splits, names)

    def draw(self, random: Random, blocks: int, users: int) -> ArrayChannels:
        """Draw another row for each user of a block."""
        drawn = self.pool.draw(random, blocks, users).expand(-1, -1, -1, self._symbols, -1)
        return ArrayChannels(drawn, None if self._waves is None else constant(self._waves, drawn))


def _responses_on(file: ArrayFile, tones: np.ndarray, is_same_grid: bool) -> np.ndarray | None:
    """Return the stored responses on a link's `tones`, or None if they do not cover those."""
    stored, responses = file.read("response_tones").ravel(), file.read("responses")
    if responses.shape[1:2] != stored.shape:
        raise InputError(f"{file.path}: damaged, 'response_tones' does not fit 'responses'")
    if np.isin(tones, stored).all() and (is_same_grid or len(tones) == len(stored)):
        return responses[:, np.searchsorted(stored, tones)]
    # Columns without gaps stand for the used tones, as those of a variable `tones` do.
    return responses if len(tones) == len(stored) == np.ptp(stored) + 1 else None
