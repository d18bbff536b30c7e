"""A prior whose covariance is that of sample channels."""

import numpy as np
from torch import Tensor

from unfolded.dsp.solvers import cholesky, gaussian_posterior
from unfolded.dsp.tensors import constant
from unfolded.priors.given import ChannelPrior


class FittedPrior(ChannelPrior):
    """The coefficients of `basis`, with the covariance of `samples` (n, C) in place of I."""

    def __init__(self, basis: ChannelPrior, samples: np.ndarray) -> None:
        vars(self).update(vars(basis))
        self._precision = np.linalg.inv(shrunk_covariance(samples))

    def posterior(
        self, grid: Tensor, weights: Tensor, evidence: Tensor, strength: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        scale = strength[..., None] if isinstance(strength, Tensor) else strength
        precision = self.gram(grid, weights) + constant(self._precision, grid) * scale
        return gaussian_posterior(cholesky(precision, 0.0), self.response_adjoint(evidence))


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
