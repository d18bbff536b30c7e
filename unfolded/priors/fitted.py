"""A prior whose coefficients have a mean and correlations."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy
from torch import Tensor

from unfolded.channels.structure import Structure
from unfolded.dsp.solvers import cholesky, gaussian_posterior
from unfolded.dsp.tensors import constant
from unfolded.priors.prior import Prior
from unfolded.priors.taps import TapBasis


class FittedPrior(Prior[TapBasis]):
    """The coefficients of `basis`, as `mean` + `factor`·CN(0, I).

    Solving for that white variable needs no inverse, so the covariance may be singular.
    """

    def __init__(
        self, basis: TapBasis, left_out: float, mean: np.ndarray, factor: np.ndarray
    ) -> None:
        super().__init__(basis, left_out)
        self._mean, self._factor = mean.astype(complex), factor.astype(complex)

    @classmethod
    def of_samples(cls, basis: TapBasis, left_out: float, samples: np.ndarray) -> Self:
        """The zero-mean prior with the second moments of `samples` (n, C)."""
        return cls(basis, left_out, np.zeros(basis.size), _root(shrunk_covariance(samples)))

    @classmethod
    def of_structures(cls, basis: TapBasis, left_out: float, paths: Sequence[Structure]) -> Self:
        means, factors = [], []
        for index, path in enumerate(paths):
            across, over = basis.coordinates(index)
            across = across[:, : len(path.mean)]
            covariance = np.zeros((len(across) * len(over),) * 2, complex)
            for part in path.parts:
                time = over @ np.broadcast_to(part.time, (over.shape[1], part.time.shape[1]))
                covariance += np.kron(across @ part.across @ across.T, time @ time.conj().T)
            means.append(np.kron(across @ path.mean, over.sum(1)))
            factors.append(_root(covariance))
        return cls(basis, left_out, np.concatenate(means), scipy.linalg.block_diag(*factors))

    def posterior(
        self, grid: Tensor, weights: Tensor, evidence: Tensor, strength: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        gram = self.basis.gram(grid, weights)
        mean, factor = constant(self._mean, gram), constant(self._factor, gram)
        target = (self.basis.response_adjoint(evidence) - gram @ mean) @ factor.conj()
        white, spread = gaussian_posterior(cholesky(factor.mH @ gram @ factor, strength), target)
        return mean + white @ factor.mT, factor @ spread @ factor.mH


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0)))[:, values >= 1e-10 * values[-1]]


def shrunk_covariance(samples: np.ndarray) -> np.ndarray:
    """The second moments, with the correlations shrunk by the share of them that is sampling noise.

    The share is that of Schäfer and Strimmer (2005).
    """
    count, size = samples.shape
    deviations = np.sqrt(np.mean(np.abs(samples) ** 2, 0) + 1e-6)
    scaled = samples / deviations
    correlation, squares = scaled.T @ scaled.conj() / count, np.abs(scaled) ** 2
    apart = ~np.eye(size, dtype=bool)
    found = np.sum(np.abs(correlation[apart]) ** 2)
    noise = (np.sum((squares.T @ squares)[apart]) / count - found) / (count - 1)
    share = np.clip(noise / (found + 1e-300), 1e-4, 1)
    shrunk = np.where(apart, (1 - share) * correlation, 1)
    return shrunk * np.outer(deviations, deviations)
