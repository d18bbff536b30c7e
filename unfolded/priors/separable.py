"""Channels to several antennas, with one covariance each over antennas, symbols and tones.

A grid has a row for each antenna and OFDM symbol.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.dsp.ofdm import steering
from unfolded.dsp.solvers import conjugate_gradients
from unfolded.dsp.tensors import constant, power, rows_where
from unfolded.priors.basis import Basis
from unfolded.priors.covariances import eigen_factor, orthogonalised
from unfolded.priors.prior import Prior


class KroneckerBasis(Basis):
    """Independent paths, each in the eigenvectors of the covariance space ⊗ time ⊗ frequency.

    Args:
        factors: gives the scaled eigenvectors over antennas, OFDM symbols and tones. Measuring
            them takes time, so it is called only once they are needed.
    """

    def __init__(
        self, factors: Callable[[], list[np.ndarray]], paths: int, tolerance: float
    ) -> None:
        super().__init__(np.zeros((0, 1)))
        self._measure, self._paths, self._tolerance = factors, paths, tolerance

    @cached_property
    def factors(self) -> list[np.ndarray]:
        return [_strong_columns(factor, self._tolerance) for factor in self._measure()]

    @cached_property
    def _powers(self) -> list[np.ndarray]:
        return [np.abs(factor) ** 2 for factor in self.factors]

    @cached_property
    def ranks(self) -> tuple[int, ...]:
        return self._paths, *(factor.shape[1] for factor in self.factors)

    @property
    def size(self) -> int:
        return math.prod(self.ranks)

    @cached_property
    def antennas(self) -> int:
        return len(self.factors[0])

    def mean_power(self, like: Tensor) -> Tensor:
        energy = math.prod(part.sum(1).mean() for part in self._powers)
        return like.real.new_full((1, self._paths, 1, 1, 1), energy)

    @classmethod
    def of_hop(
        cls, hop: Hop, paths: int, antennas: int, grid: tuple[int, int], tolerance: float
    ) -> Self:
        """The basis in which every path and antenna fades on its own, as `hop` does."""
        waves = steering(tuple(range(hop.taps)), grid[1])
        time = np.broadcast_to(hop.time @ hop.time.T, (grid[0], grid[0]))
        frequency = orthogonalised(waves.T @ eigen_factor(hop.structured.moments))
        factors = [np.eye(antennas, dtype=complex), eigen_factor(time), frequency]
        return cls(lambda: factors, paths, tolerance)

    def response(self, coefficients: Tensor) -> Tensor:
        return self._expand(coefficients, self.factors)

    def response_adjoint(self, response: Tensor) -> Tensor:
        adjoints = (factor.mH for factor in _tables(self.factors, response))
        by_antenna = response[:, :, 0].unflatten(2, (self.antennas, -1))
        return _along_axes(by_antenna, *adjoints).flatten(1)

    def error_power(self, covariance: Tensor) -> Tensor:
        return self._expand(covariance, self._powers)

    def independent_error(self, variance: Tensor) -> Tensor:
        return self.error_power(variance)

    def column_energy(self, grid: Tensor, weights: Tensor) -> Tensor:
        energy = (power(grid) * weights[:, None]).unflatten(2, (self.antennas, -1))
        return _along_axes(energy, *(x.T for x in _tables(self._powers, grid))).flatten(1)

    def regressors(self, grid: Tensor) -> Tensor:
        each = math.prod(self.ranks[1:])
        unit = torch.eye(each, dtype=grid.dtype, device=grid.device).unflatten(1, self.ranks[1:])
        responses = _along_axes(unit[None], *_tables(self.factors, grid)).flatten(2, 3)
        return (grid[:, :, None] * responses).flatten(1, 2).flatten(2)

    def _expand(self, values: Tensor, tables: list[np.ndarray]) -> Tensor:
        expanded = _along_axes(values.unflatten(1, self.ranks), *_tables(tables, values))
        return expanded.flatten(2, 3)[:, :, None]


class SeparablePrior(Prior[KroneckerBasis]):
    """Its coefficients are too many for a dense covariance. `posterior` solves for their mean, and
    gives one variance for each, (B, C): the inverse of the precision's diagonal."""

    def posterior(
        self, grid: Tensor, weights: Tensor, evidence: Tensor, strength: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        fed = grid.unflatten(2, (self.basis.antennas, -1))
        weights = weights.expand(len(grid), -1, -1).expand_as(grid[:, 0]).reshape(fed[:, 0].shape)
        # From pilots alone, most symbols say nothing.
        used = rows_where((fed[:, :, 0] != 0).any(-1).flatten(0, 1).any(0))
        used = used if len(used) else used.new_zeros(1)
        fed, weights = fed.index_select(3, used), weights.index_select(2, used)
        space, time, frequency = _tables(self.basis.factors, grid)
        factors = space, time[used], frequency
        adjoints = [factor.mH for factor in factors]
        ridge = strength * torch.ones_like(weights[:, :1, 0, 0])

        def product(vector: Tensor, fed: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
            tones = (_along_axes(vector.unflatten(1, self.basis.ranks), *factors) * fed).sum(1)
            matched = fed.conj() * (tones * weights)[:, None]
            return _along_axes(matched, *adjoints).flatten(1) + ridge * vector

        squares = (power(factor) for factor in adjoints)
        diagonal = _along_axes(power(fed) * weights[:, None], *squares).flatten(1) + ridge
        target = self.basis.response_adjoint(evidence)
        mean = conjugate_gradients(product, (fed, weights, ridge), target, diagonal)
        return mean, diagonal.reciprocal()


def _tables(tables: list[np.ndarray], like: Tensor) -> list[Tensor]:
    return [constant(table, like) for table in tables]


def _strong_columns(factor: np.ndarray, tolerance: float) -> np.ndarray:
    """`factor` without the weakest columns, which together hold `tolerance` of the energy."""
    energy = np.sum(np.abs(factor) ** 2, 0)
    order = np.argsort(energy)
    return factor[:, order[np.cumsum(energy[order]) > max(tolerance, 1e-8) * energy.sum()]]


def _along_axes(values: Tensor, space: Tensor, time: Tensor, frequency: Tensor) -> Tensor:
    """Each matrix applied to its axis of (B, P, ·, ·, ·); the tones' where rows are fewest."""
    if time.shape[0] > time.shape[1]:
        return time @ _mix_antennas(space, values @ frequency.T)
    return _mix_antennas(space, (time @ values) @ frequency.T)


def _mix_antennas(space: Tensor, values: Tensor) -> Tensor:
    return (space @ values.flatten(3)).unflatten(3, values.shape[3:])
