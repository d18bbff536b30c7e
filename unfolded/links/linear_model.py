"""A channel's estimation as the problem y = A·x + n of compressed sensing.

Shapes: B blocks, M measurements and N unknowns. The noise n is white, and the columns of A have a
mean energy of 1. Values are real or complex, as `measured` is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.solvers import cholesky, solve_ridge
from unfolded.dsp.tensors import TINY, constant, power
from unfolded.links.blocks import Channels
from unfolded.priors.prior import Prior
from unfolded.priors.separable import SeparablePrior

if TYPE_CHECKING:
    from unfolded.links.operator import Operator

_POWER_ITERATIONS = 20


class LinearModel(ABC):
    """What the standard sparse estimators know of a batch.

    Attributes:
        measured: y, (B, M).
        noise: the variance of each entry of n, (B, 1).
        size: N.
        is_even: whether all unknowns are seen about equally well, as through a random matrix.
    """

    measured: Tensor
    noise: Tensor
    size: int
    is_even: ClassVar[bool]

    @abstractmethod
    def apply(self, unknowns: Tensor) -> Tensor:
        """A·x, from (B, N) to (B, M)."""

    @abstractmethod
    def adjoint(self, residual: Tensor) -> Tensor:
        """Aᴴ·r, from (B, M) to (B, N)."""

    @abstractmethod
    def solve(self, residual: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean (B, N) of x given `residual` = A·x + n, and its variance.

        The prior is Gaussian, with zero mean and this `precision`. If that is (B, 1) and not
        (B, N), the variance may be the mean over the unknowns.
        """

    @abstractmethod
    def least_squares(self, support: Tensor) -> Tensor:
        """The x (B, N) that fits y best, of those that are 0 outside the indices (B, k)."""

    @abstractmethod
    def channels(self, unknowns: Tensor) -> Channels:
        """The link's named channels, for these unknowns."""

    @abstractmethod
    def stated_error(self, variance: Tensor) -> dict[str, Tensor]:
        """The keywords of `ChannelEstimate` for unknowns of this error variance (B, N)."""

    @property
    @abstractmethod
    def lipschitz(self) -> Tensor:
        """The largest eigenvalue of Aᴴ·A, (B or 1, 1)."""

    def zeros(self) -> Tensor:
        return self.measured.new_zeros(len(self.measured), self.size)

    @cached_property
    def signal_power(self) -> Tensor:
        """The mean of |x|² over the unknowns (B, 1), estimated from the energy of y."""
        rows = self.measured.shape[1]
        energy = power(self.measured).sum(1, keepdim=True) - rows * self.noise
        return energy.maximum(self.noise * rows**0.5) / self.size


@dataclass(frozen=True, eq=False)
class FixedMatrix:
    """A matrix that all blocks share, as `scale` times one whose columns have unit mean energy."""

    values: np.ndarray
    scale: float

    @classmethod
    def of(cls, matrix: np.ndarray) -> FixedMatrix:
        scale = float(np.linalg.norm(matrix)) / matrix.shape[1] ** 0.5
        return cls(matrix / scale, scale)

    @cached_property
    def gram(self) -> np.ndarray:
        return self.values.conj().T @ self.values

    @cached_property
    def svd(self) -> tuple[np.ndarray, ...]:
        return tuple(np.linalg.svd(self.values, full_matrices=False))


class MatrixModel(LinearModel):
    """The problem of a matrix that is given as such."""

    is_even = True

    def __init__(self, matrix: FixedMatrix, measured: Tensor, noise: Tensor) -> None:
        self.matrix, self.size = matrix, matrix.values.shape[1]
        self.measured, self.noise = measured / matrix.scale, noise / matrix.scale**2
        self._values = constant(matrix.values, measured)

    def apply(self, unknowns: Tensor) -> Tensor:
        return unknowns @ self._values.T

    def adjoint(self, residual: Tensor) -> Tensor:
        return residual @ self._values.conj()

    def solve(self, residual: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        if precision.shape[1] == 1:
            left, values, right = (constant(part, residual) for part in self.matrix.svd)
            gains = values / (values.square() + precision * self.noise)
            unseen = 1 - (gains * values).sum(1, keepdim=True) / self.size
            return (residual @ left.conj() * gains) @ right.conj(), unseen / precision
        # Woodbury's identity leaves a system in the M measurements.
        spread = self._values * precision.reciprocal()[:, None]
        factor = cholesky(spread @ self._values.mH, self.noise)
        both = torch.cat([spread, residual[..., None]], 2)
        whitened, target = torch.linalg.solve_triangular(factor, both, upper=False).split(
            [self.size, 1], 2
        )
        variance = precision.reciprocal() - power(whitened).sum(1)
        return (whitened.mH @ target)[..., 0], variance.clamp_min(0)

    def least_squares(self, support: Tensor) -> Tensor:
        gram = constant(self.matrix.gram, self.measured)[support[:, :, None], support[:, None]]
        return self.zeros().scatter(
            1, support, solve_ridge(gram, self._matched.gather(1, support), 0.0)
        )

    @cached_property
    def _matched(self) -> Tensor:
        return self.adjoint(self.measured)

    def channels(self, unknowns: Tensor) -> Channels:
        return {"end_to_end": unknowns}

    def stated_error(self, variance: Tensor) -> dict[str, Tensor]:
        return {"channel_variance": variance}

    @property
    def lipschitz(self) -> Tensor:
        return constant(self.matrix.svd[1], self.noise)[:1, None].square()


class PilotModel(LinearModel):
    """The problem of a link's pilots. The unknowns are the coefficients of the link's basis.

    Each tone is divided by the deviation of all else on it: noise, data, and what data leak.

    Args:
        equilibrated: scale the unknowns so that all columns that stand out of the noise have
            about the same energy. Methods that take gradient steps need that.
    """

    is_even = False

    def __init__(self, operator: Operator[Any], equilibrated: bool) -> None:
        self._operator, self._basis = operator, operator.basis
        unknown, variance = operator.no_symbols()
        self._weights = operator.tone_weights(variance).expand(operator.received.shape)
        self._pilots = operator.transmit(unknown)
        energy = self._basis.column_energy(self._pilots, self._weights)
        # Each unknown is its coefficient times this.
        self._units = (energy + 1).sqrt() if equilibrated else torch.ones_like(energy[:, :1])
        self.noise = ((energy / self._units.square()).mean(1, keepdim=True) + TINY).reciprocal()
        self._whitening = (self._weights * self.noise[..., None]).sqrt()
        self.measured, self.size = (
            (operator.received * self._whitening).flatten(1),
            self._basis.size,
        )
        # A link's own prior may know more than its basis, such as a mean.
        is_plain = not isinstance(operator.prior, SeparablePrior)
        self._solver = Prior(self._basis) if is_plain else operator.prior

    def apply(self, unknowns: Tensor) -> Tensor:
        response = self._basis.response(unknowns / self._units)
        return (self._basis.apply(response, self._pilots) * self._whitening).flatten(1)

    def adjoint(self, residual: Tensor) -> Tensor:
        return self._basis.response_adjoint(self._evidence(residual)) / self._units

    def _evidence(self, residual: Tensor) -> Tensor:
        tones = residual.view(self._whitening.shape) * self._whitening
        return self._pilots.conj()[:, :, None] * self._basis.split(tones)

    def solve(self, residual: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        evidence, units = self._evidence(residual / self.noise), self._units
        found = self._solver.posterior(self._pilots, self._weights, evidence, precision * units**2)
        variance = found[1].diagonal(0, 1, 2).real if found[1].dim() == 3 else found[1]
        return found[0] * units, variance * units**2

    def least_squares(self, support: Tensor) -> Tensor:
        # A link's columns can be all but parallel, so the basis's own scale regularises the fit.
        chosen = torch.zeros_like(self.zeros().real).scatter(1, support, 1.0)
        precision = (1 + (1 - chosen) * 1e6 * self._units**2) / self._units**2
        return self.solve(self.measured, precision)[0] * chosen

    def channels(self, unknowns: Tensor) -> Channels:
        return self._operator.channels(unknowns / self._units)

    def stated_error(self, variance: Tensor) -> dict[str, Tensor]:
        error = self._basis.independent_error(variance / self._units**2)
        if self._operator.scores_tones:
            return {"channel_variance": self._operator.by_antenna(error[:, :, 0])}
        return {"response_variance": error}

    @cached_property
    @torch.no_grad()
    def lipschitz(self) -> Tensor:
        places = torch.arange(self.size, device=self.noise.device)
        vector = self.zeros() + torch.polar(self.noise, places.square() * self.noise.new_ones(()))
        for _ in range(_POWER_ITERATIONS):
            vector = self.adjoint(self.apply(vector / (vector.norm(dim=1, keepdim=True) + TINY)))
        # The iteration comes from below, and too long a step would diverge.
        return 1.05 * vector.norm(dim=1, keepdim=True) + TINY
