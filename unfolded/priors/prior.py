"""A prior: what a receiver believes of a basis's coefficients, and how evidence changes that."""

import copy
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from unfolded.dsp.solvers import cholesky, gaussian_posterior
from unfolded.priors.basis import Basis

BasisT = TypeVar("BasisT", bound=Basis)


class Posterior(NamedTuple):
    mean: Tensor  # of the coefficients, (B, C)
    error: Tensor  # the variance of each entry of the response
    variance: Tensor  # of each coefficient


class Prior(Generic[BasisT]):
    """The belief that the coefficients of `basis` are CN(0, I).

    Another belief overrides `posterior`, the one place where it meets the evidence.

    Args:
        left_out: the power of a measured channel's noise, which no basis holds.
    """

    def __init__(self, basis: BasisT, left_out: float = 0.0) -> None:
        self.basis, self.left_out = basis, left_out
        self.response, self.error_power = basis.response, basis.error_power

    @property
    def size(self) -> int:
        return self.basis.size

    def on(self, basis: Basis) -> "Prior[Any]":
        """The same belief about the same coefficients, seen through the maps of another `basis`."""
        prior: Prior[Any] = copy.copy(self)
        Prior.__init__(prior, basis, self.left_out)
        return prior

    def posterior(
        self, grid: Tensor, weights: Tensor, evidence: Tensor, strength: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The coefficients' mean (B, C), and their covariance (B, C, C) or its diagonal (B, C).

        Args:
            weights: the inverse of the noise on each tone, (B, T, K).
            evidence: the weighted tones matched to `grid`, in the shape of a response.
            strength: multiplies the prior's precision.
        """
        factor = cholesky(self.basis.gram(grid, weights), strength)
        return gaussian_posterior(factor, self.basis.response_adjoint(evidence))

    def infer(
        self,
        grid: Tensor,
        weights: Tensor,
        evidence: Tensor,
        strength: Tensor,
        guess: Tensor | None,
    ) -> Posterior:
        """What a receiver needs of `posterior`. A `guess` at the mean may save time."""
        mean, covariance = self.posterior(grid, weights, evidence, strength)
        variance = covariance.diagonal(0, 1, 2).real if covariance.dim() == 3 else covariance
        return Posterior(mean, self.error_power(covariance), variance)
