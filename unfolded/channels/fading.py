"""One hop of a link: its statistics, and draws from them."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
from torch import Tensor

from unfolded.channels.bases import jakes, principal, product
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant


@dataclass(frozen=True, eq=False)
class Hop:
    """Independent Rayleigh taps that share one correlation over time.

    Attributes:
        powers: mean power of the tap at each delay, (taps,).
        time: factor of the unit-power correlation over time, (steps, rank). A static hop has
            one step.
    """

    powers: np.ndarray
    time: np.ndarray

    @classmethod
    def jakes(cls, powers: np.ndarray, dopplers: tuple[float, ...], steps: int) -> Self:
        """The correlation Π J0(2π·doppler·lag), with a Doppler for each end that moves."""
        factors = [jakes(doppler, steps) for doppler in dopplers if doppler]
        return cls(powers, reduce(product, factors) if factors else np.ones((steps, 1)))

    @property
    def taps(self) -> int:
        return len(self.powers)

    def draw(self, random: Random, *shape: int) -> Tensor:
        """Independent realisations, (*shape, taps, steps)."""
        weights = random.normal(*shape, self.taps, len(self._tables[1]))
        amplitudes, time = (constant(table, weights) for table in self._tables)
        return (weights * amplitudes) @ time

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        # A process this far below the signal is lost in the noise of any SNR that links accept.
        return np.sqrt(self.powers)[:, None], principal(self.time, 1e-11).T.astype(complex)
