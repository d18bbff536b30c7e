"""Measured or ray-traced channels to an antenna array, from a file."""

import numpy as np
from torch import Tensor

from unfolded.channels.evidence import MIN_REALISATIONS
from unfolded.channels.pool import Pool, Source
from unfolded.channels.profiles import MAX_TAPS
from unfolded.channels.suspicions import doubts_of_layout
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant
from unfolded.errors import InputError


class MeasuredArray:
    """A file's `taps` (realisations, antennas, taps[, symbols]), or its `tones` likewise.

    Args:
        cycles: the frequency of each used tone, in cycles a sample.
    """

    def __init__(self, source: Source, antennas: int, symbols: int, cycles: np.ndarray) -> None:
        path, (name, values, facts) = source.path, source.read("taps", "tones")
        if facts and values.ndim > 1:  # `unfolded channels` lays the antennas along the first axis
            each = max(1, int(facts.get("antennas", 1)))
            values = values[: len(values) // each * each].reshape(-1, each, *values.shape[1:])
        shape, most = values.shape, len(cycles) if name == "tones" else MAX_TAPS
        if (
            values.ndim not in (3, 4)
            or len(values) < MIN_REALISATIONS
            or shape[1] != antennas
            or not (most if name == "tones" else 1) <= shape[2] <= most
        ):
            count = f"{most} tones" if name == "tones" else f"up to {most} taps"
            raise source.refusal(
                f"{path}: the shape {shape} is not (at least {MIN_REALISATIONS} realisations, "
                f"link.antennas={antennas}, {count}), with or without a last axis of symbols"
            )
        self.doubts = [] if facts or name == "tones" else list(doubts_of_layout(path, values, 2))
        values = values.reshape(*shape[:3], -1).swapaxes(2, 3)
        if 1 < values.shape[2] < symbols:
            raise InputError(f"{path}: has {values.shape[2]} symbols, but a slot needs {symbols}")
        self._symbols, self._waves = symbols, None
        self.taps = shape[2] if name == "taps" else 0
        if self.taps:
            self._waves = np.exp(-2j * np.pi * np.outer(np.arange(self.taps), cycles))
        values = values[:, :, :symbols].astype(complex)
        self.pool = Pool(source, values, self.taps or 1)
        self.doubts += self.pool.doubts
        self.sample_rate_hz = facts.get("sample_rate_hz")

    def draw(self, random: Random, blocks: int, users: int) -> Tensor:
        """Draw (blocks, users, antennas, symbols, tones), with another row for each user."""
        drawn = self.pool.draw(random, blocks, users)
        drawn = drawn if self._waves is None else drawn @ constant(self._waves, drawn)
        return drawn.expand(-1, -1, -1, self._symbols, -1)
