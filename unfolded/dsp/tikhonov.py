"""Tikhonov-regularised least squares, with the L-curve's corner in closed form.

Everything here expects double precision.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import constant, power

# Candidate values of λ, relative to the largest singular value. Below these, the squared singular
# values are mostly rounding error.
_GRID = np.geomspace(1e-6, 1, 112)
_TINY = 1e-60


@dataclass(frozen=True)
class Spectrum:
    """The problem min |A·u - y|² + λ²|u|² in A's singular coordinates, for every λ at once."""

    squares: Tensor  # σ², (blocks, R)
    weights: Tensor  # σ·(left vector)^H·y, (blocks, R)
    vectors: Tensor  # right singular vectors, (blocks, C, R)
    outside: Tensor  # energy of y outside A's range, (blocks, 1)

    def solve(self, penalty: Tensor) -> Tensor:
        """u for λ = `penalty` (blocks, 1). Gradients reach λ and never the decomposition."""
        filtered = self.weights * (self.squares + penalty.square() + _TINY).reciprocal()
        return (self.vectors * filtered[:, None]).sum(-1)

    def corner(self) -> Tensor:
        """The λ (blocks, 1) at which (log|A·u - y|, log|u|) has its greatest curvature."""
        # The curve's shape does not depend on the scale of A or of y.
        largest = self.squares.amax(-1, keepdim=True) + _TINY
        squares = self.squares / largest
        energies = power(self.weights) / (self.squares + _TINY)
        total = energies.sum(-1, keepdim=True) + self.outside + _TINY
        energies = (energies / total)[..., None]
        grid = constant(_GRID, squares)
        level = grid.square()
        inverse = (level[:, None] + squares[:, None]).reciprocal()
        squared = inverse.square()
        residual = level.square() * (squared @ energies)[..., 0] + self.outside / total
        norm = (squared @ (energies * squares[..., None]))[..., 0]
        fall = 2 * ((squared * inverse) @ (energies * squares[..., None]))[..., 0] + _TINY
        # With t = λ², d(norm)/dt = -fall and d(residual)/dt = t·fall. The curvature follows.
        bend = norm * residual / fall - level * (residual + level * norm)
        speed = (level * norm).square() + residual.square() + _TINY
        curvature = norm * residual * bend / (speed * speed.sqrt())
        return grid[curvature.argmax(-1, keepdim=True)] * largest.sqrt()


def decompose(matrix: Tensor, target: Tensor) -> Spectrum:
    """The spectrum of `matrix` (blocks, M, C), from the smaller of its two Gram matrices."""
    wide = matrix.shape[-2] <= matrix.shape[-1]
    squares, vectors = torch.linalg.eigh(matrix @ matrix.mH if wide else matrix.mH @ matrix)
    resolved = squares > 8 * torch.finfo(squares.dtype).eps * squares[:, -1:] + _TINY
    squares = squares * resolved
    scale = resolved * (squares + _TINY).rsqrt()
    if wide:
        along = (vectors.conj() * target[..., None]).sum(-2)
        weights, vectors = along * squares.sqrt(), (matrix.mH @ vectors) * scale[:, None]
    else:
        weights = ((matrix @ vectors).conj() * target[..., None]).sum(-2) * resolved
    inside = power(weights * scale).sum(-1, keepdim=True)
    outside = (power(target).sum(-1, keepdim=True) - inside).clamp_min(0)
    return Spectrum(squares, weights, vectors, outside)


class Penalty:
    """A penalty |L·u|² of any shape and rank, as a change of variables to the penalty |v|²."""

    def __init__(self, matrix: np.ndarray) -> None:
        _, values, rows = np.linalg.svd(matrix.astype(complex))
        rank = int(np.sum(values > 1e-10 * values[0]))
        self._penalised = rows[:rank].conj().T / values[:rank]
        self._free = rows[rank:].conj().T

    def reduce(self, matrix: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The problem in v: what remains once the unpenalised directions have been fitted."""
        both = torch.cat([matrix @ constant(self._penalised, matrix), target[..., None]], -1)
        both = both - matrix @ self._fit_free(matrix, both)
        return both[..., :-1], both[..., -1]

    def restore(self, matrix: Tensor, target: Tensor, reduced: Tensor) -> Tensor:
        solution = constant(self._penalised, matrix) @ reduced[..., None]
        return (solution + self._fit_free(matrix, target[..., None] - matrix @ solution))[..., 0]

    def _fit_free(self, matrix: Tensor, targets: Tensor) -> Tensor:
        free = constant(self._free, matrix)
        return free @ (torch.linalg.pinv(matrix @ free) @ targets)
