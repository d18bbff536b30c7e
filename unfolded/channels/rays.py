"""Hops with a line of sight, or with paths between the samples."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded.channels.bases import principal
from unfolded.channels.fading import Hop
from unfolded.channels.structure import Part, Structure
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant

# A line of sight arrives at 45° to each end's motion, as in Sionna.
_SHARE_OF_DOPPLER = math.cos(math.pi / 4)
# A sinc has no end. Each side stops where 0.5 % of the energy is left, or after six samples.
_SKIRT, _SKIRT_SHARE = 6, 0.005


def pulses(delays: np.ndarray, powers: np.ndarray, is_exact: bool) -> np.ndarray:
    """The taps (paths, taps) of each path at `delays`, in samples."""
    if not is_exact:
        nearest = np.floor(delays + 0.5).astype(int)
        return np.eye(nearest.max() + 1)[nearest]
    shapes = np.sinc(np.arange(-_SKIRT, math.ceil(delays.max()) + _SKIRT + 1) - delays[:, None])
    shares = powers @ shapes**2 / np.sum(powers @ shapes**2)
    before, after = (
        min(_SKIRT, int(np.sum(part.cumsum() < _SKIRT_SHARE))) for part in (shares, shares[::-1])
    )
    return shapes[:, before : len(shares) - after].round(15)


@dataclass(frozen=True, eq=False)
class RayHop(Hop):
    """Rayleigh paths, and a line of sight with a steady amplitude and a random phase.

    Attributes:
        scatter: the paths, each as if it were a tap.
        shapes: the taps of each path, (paths, taps).
        line: the line of sight, (taps, steps).
    """

    scatter: Hop
    shapes: np.ndarray
    line: np.ndarray

    @classmethod
    def of(cls, scatter: Hop, shapes: np.ndarray, share: float, doppler: float) -> Self:
        """The line has `share` of the power, and the first path's delay. `doppler` is the sum
        of both ends' largest shifts, in cycles a step."""
        across = (shapes.T * scatter.powers) @ shapes
        scale = math.sqrt((1 - share) / np.trace(across))
        direct = shapes[0] * math.sqrt(share) / np.linalg.norm(shapes[0])
        wave = np.exp(2j * np.pi * doppler * _SHARE_OF_DOPPLER * np.arange(len(scatter.time)))
        turning = np.stack([wave.real, wave.imag], 1)
        parts = Part(across * scale**2, scatter.time), Part(np.outer(direct, direct), turning)
        structure = Structure(np.zeros(len(direct)), parts)
        time = principal(np.hstack([scatter.time * (1 - share) ** 0.5, turning * share**0.5]))
        powers = structure.moments.diagonal()
        is_plain = not (share and doppler) and np.array_equal(structure.moments, np.diag(powers))
        rays = scatter, shapes * scale, np.outer(direct, wave)
        return cls(powers, time, *rays, structure=None if is_plain else structure)

    def draw(self, random: Random, *shape: int) -> Tensor:
        paths = self.scatter.draw(random, *shape)
        taps = constant(self._mixing, paths) @ paths
        return torch.addcmul(taps, constant(self.line, taps), random.normal(*shape, 1, 1).sgn())

    @cached_property
    def _mixing(self) -> np.ndarray:
        return self.shapes.T.astype(complex)
