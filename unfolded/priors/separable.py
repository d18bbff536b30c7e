"""A Gaussian prior for channels to several antennas: one covariance each over antennas, symbols
and tones. It has the members of `ChannelPrior`, with a row of the grid for each antenna and symbol.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.dsp.ofdm import steering
from unfolded.dsp.solvers import conjugate_gradients
from unfolded.dsp.tensors import constant, power, rows_where
from unfolded.priors.given import ChannelPrior


class SeparablePrior(ChannelPrior):
    """Independent paths, each with the covariance space ⊗ time ⊗ frequency.

    Its coefficients are too many for a dense covariance. `posterior` solves for their mean, and
    gives one variance for each, (B, C): the inverse of the precision's diagonal.

    Args:
        covariances: gives those over antennas, OFDM symbols and tones. Measuring them takes
            time, so it is called only once they are needed.
    """

    def __init__(
        self, covariances: Callable[[], list[np.ndarray]], paths: int, tolerance: float
    ) -> None:
        self._covariances, self._paths = covariances, paths
        self.tolerance, self.within_symbol, self._shapes = tolerance, False, np.zeros((0, 0))

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        return [_factor(covariance, self.tolerance) for covariance in self._covariances()]

    @cached_property
    def _powers(self) -> list[np.ndarray]:
        return [np.abs(factor) ** 2 for factor in self._factors]

    @cached_property
    def _ranks(self) -> tuple[int, ...]:
        return self._paths, *(factor.shape[1] for factor in self._factors)

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return math.prod(self._ranks)

    @cached_property
    def antennas(self) -> int:
        return len(self._factors[0])

    def mean_power(self, like: Tensor) -> Tensor:
        energy = math.prod(part.sum(1).mean() for part in self._powers)
        return like.real.new_full((1, self._paths, 1, 1, 1), energy)

    @classmethod
    def of_hop(
        cls, hop: Hop, paths: int, antennas: int, grid: tuple[int, int], tolerance: float
    ) -> Self:
        """Every path and antenna fades on its own, as `hop` does."""
        waves = steering(tuple(range(hop.taps)), grid[1])
        time = np.broadcast_to(hop.time @ hop.time.T, (grid[0], grid[0]))
        frequency = waves.T @ hop.structured.moments @ waves.conj()
        return cls(lambda: [np.eye(antennas), time, frequency], paths, tolerance)

    def posterior(
        self, grid: Tensor, weights: Tensor, evidence: Tensor, strength: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        fed = grid.unflatten(2, (self.antennas, -1))
        weights = weights.expand(len(grid), -1, -1).expand_as(grid[:, 0]).reshape(fed[:, 0].shape)
        # From pilots alone, most symbols say nothing.
        used = rows_where((fed[:, :, 0] != 0).any(-1).flatten(0, 1).any(0))
        used = used if len(used) else used.new_zeros(1)
        fed, weights = fed.index_select(3, used), weights.index_select(2, used)
        space, time, frequency = self._tables(self._factors, grid)
        factors = space, time[used], frequency
        adjoints = [factor.mH for factor in factors]
        ridge = strength * torch.ones_like(weights[:, :1, 0, 0])

        def product(vector: Tensor, fed: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
            tones = (_along_axes(vector.unflatten(1, self._ranks), *factors) * fed).sum(1)
            matched = fed.conj() * (tones * weights)[:, None]
            return _along_axes(matched, *adjoints).flatten(1) + ridge * vector

        squares = (power(factor) for factor in adjoints)
        diagonal = _along_axes(power(fed) * weights[:, None], *squares).flatten(1) + ridge
        target = self.response_adjoint(evidence)
        mean = conjugate_gradients(product, (fed, weights, ridge), target, diagonal)
        return mean, diagonal.reciprocal()

    def response(self, coefficients: Tensor) -> Tensor:
        return self._expand(coefficients, self._factors)

    def response_adjoint(self, response: Tensor) -> Tensor:
        adjoints = (factor.mH for factor in self._tables(self._factors, response))
        return _along_axes(response[:, :, 0].unflatten(2, (self.antennas, -1)), *adjoints).flatten(
            1
        )

    def error_power(self, covariance: Tensor) -> Tensor:
        return self._expand(covariance, self._powers)

    def regressors(self, grid: Tensor) -> Tensor:
        each = math.prod(self._ranks[1:])
        unit = torch.eye(each, dtype=grid.dtype, device=grid.device).unflatten(1, self._ranks[1:])
        responses = _along_axes(unit[None], *self._tables(self._factors, grid)).flatten(2, 3)
        return (grid[:, :, None] * responses).flatten(1, 2).flatten(2)

    def gram(self, grid: Tensor, weights: Tensor) -> Tensor:
        rows = self.regressors(grid)
        return ((rows * weights.expand_as(grid[:, 0]).flatten(1)[:, None]) @ rows.mH).mT

    def _expand(self, values: Tensor, tables: list[np.ndarray]) -> Tensor:
        expanded = _along_axes(values.unflatten(1, self._ranks), *self._tables(tables, values))
        return expanded.flatten(2, 3)[:, :, None]

    @staticmethod
    def _tables(tables: list[np.ndarray], like: Tensor) -> list[Tensor]:
        return [constant(table, like) for table in tables]


def sample_covariances(responses: Iterable[Tensor]) -> list[np.ndarray]:
    """Over antennas, symbols and tones, from batches of (..., antennas, symbols, tones).

    The last holds the power; the others have a unit mean diagonal.
    """
    sums, count = [np.zeros(()) for _ in range(3)], 0
    for batch in responses:
        batch = batch.flatten(0, -4)
        # Neighbouring symbols add little to the largest of the three, and cost the most.
        parts = batch, batch, batch[:, :, :: max(1, batch.shape[2] - 1)]
        for axis, part in enumerate(parts):
            rows = part.movedim(axis + 1, 0).flatten(1)
            sums[axis] = sums[axis] + (rows @ rows.mH / rows.shape[1]).numpy().astype(complex)
        count += 1
    space, time, frequency = sums
    return [*(part / np.mean(np.diag(part).real) for part in (space, time)), frequency / count]


def _factor(covariance: np.ndarray, tolerance: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance.astype(complex))
    values = values.clip(0)
    kept = np.cumsum(values) > max(tolerance, 1e-8) * values.sum()
    return vectors[:, kept] * np.sqrt(values[kept])


def _along_axes(values: Tensor, space: Tensor, time: Tensor, frequency: Tensor) -> Tensor:
    """Each matrix applied to its axis of (B, P, ·, ·, ·); the tones' where rows are fewest."""
    if time.shape[0] > time.shape[1]:
        return time @ _mix_antennas(space, values @ frequency.T)
    return _mix_antennas(space, (time @ values) @ frequency.T)


def _mix_antennas(space: Tensor, values: Tensor) -> Tensor:
    return (space @ values.flatten(3)).unflatten(3, values.shape[3:])
