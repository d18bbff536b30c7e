"""One hop of a link: its statistics, and draws from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np
from torch import Tensor

from unfolded.channels.bases import jakes, principal, product
from unfolded.channels.structure import Part, Structure
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant


@dataclass(frozen=True, eq=False)
class Hop:
    """The statistics of the fading channel between two nodes, from which channels are drawn.

    By default the taps are independent and Rayleigh distributed, and all have the same correlation
    over time. A link usually gets its hops from `Link.hop`. Time is counted in steps, which are
    samples or OFDM symbols, as the link chooses.

    Attributes:
        powers: The mean power of the tap at each delay, of shape (taps,). It is linear, not in dB,
            and neighbouring taps are one sample apart.
        time: A matrix F of shape (steps, rank), such that F·Fᴴ is the correlation over time of a
            tap of unit power. A static hop has one step.
        structure: The means of the taps and the correlations between them, or None if the taps are
            independent and have zero mean.
        roughness: The share of the energy, from 0 to 1, that changes too fast for `time` to
            describe. Receivers treat it as noise.

    Examples:
        >>> hop = Hop.jakes(np.array([0.8, 0.2]), dopplers=(0.01,), steps=16)
        >>> tuple(hop.draw(Random(seed=0), 5).shape)
        (5, 2, 16)
    """

    powers: np.ndarray
    time: np.ndarray
    structure: Structure | None = field(default=None, kw_only=True)
    roughness: float = field(default=0.0, kw_only=True)

    @classmethod
    def jakes(cls, powers: np.ndarray, dopplers: tuple[float, ...], steps: int) -> Self:
        """Make a hop whose taps have Jakes' Doppler spectrum.

        The correlation at a lag of n steps is the product of J₀(2π·f·n) over the shifts f.

        Args:
            powers: The mean power of each tap, of shape (taps,).
            dopplers: The largest Doppler shift of each end that moves, in cycles per step.
            steps: The number of instants at which the channel is drawn.
        """
        factors = [jakes(doppler, steps) for doppler in dopplers if doppler]
        return cls(powers, reduce(product, factors) if factors else np.ones((steps, 1)))

    @property
    def taps(self) -> int:
        return len(self.powers)

    @property
    def structured(self) -> Structure:
        independent = (Part(np.diag(self.powers), self.time),)
        return self.structure or Structure(np.zeros(self.taps), independent)

    def after(self, skip: int) -> "Hop":
        """Return the statistics of this hop without its first `skip` steps, such as a prefix."""
        structure = self.structure and self.structure.after(skip)
        return Hop(self.powers, self.time[skip:], structure=structure, roughness=self.roughness)

    def loosened(self, share: float) -> "Hop":
        """Return the statistics of this hop after it is multiplied by a gain of unknown phase.

        The taps lose their mean, and the fraction `share` of their power is taken as independent
        from tap to tap. A hop whose taps are already independent is returned unchanged.
        """
        if self.structure is None:
            return self
        across = (1 - share) * self.structure.moments + share * np.diag(self.powers)
        structure = Structure(np.zeros(self.taps), (Part(across, self.time),))
        return Hop(self.powers, self.time, structure=structure)

    def draw(self, random: Random, *shape: int) -> Tensor:
        """Draw independent realisations: complex tap gains of shape (*shape, taps, steps)."""
        weights = random.normal(*shape, self.taps, len(self._tables[1]))
        amplitudes, time = (constant(table, weights) for table in self._tables)
        return (weights * amplitudes) @ time

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        # A process this far below the signal is lost in the noise of any SNR that links accept.
        return np.sqrt(self.powers)[:, None], principal(self.time, 1e-11).T.astype(complex)


def cascaded(first: Hop, second: Hop, skip: int = 0) -> Hop:
    """The statistics of two hops in a row, without their first `skip` steps."""
    time = product(first.time[skip:], second.time[skip:])
    powers, structure = np.convolve(first.powers, second.powers), None
    if first.structure or second.structure:
        structure = first.structured.then(second.structured, skip)
        powers = structure.moments.diagonal().real.clip(0) * (powers > 0)
    return Hop(powers, time, structure=structure, roughness=first.roughness + second.roughness)


def combined(hops: Sequence[Hop], powers: Sequence[float]) -> Hop:
    """The sum of independent hops at these `powers`. They share the first one's `time`."""
    taps, pairs = max(hop.taps for hop in hops), list(zip(hops, powers, strict=True))
    profile = sum(np.pad(hop.powers, (0, taps - hop.taps)) * power for hop, power in pairs)
    structure = None
    if any(hop.structure for hop in hops):
        structure = reduce(add, (hop.structured.scaled(power, taps) for hop, power in pairs))
        profile = structure.moments.diagonal().real.clip(0) * (profile > 0)
    return Hop(np.asarray(profile), hops[0].time, structure=structure, roughness=hops[0].roughness)
