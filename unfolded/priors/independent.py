"""The prior of independent taps, whose posterior needs no dense matrix."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.solvers import cholesky, inverse, refine
from unfolded.dsp.tensors import constant, dot_axis
from unfolded.priors.prior import Posterior, Prior
from unfolded.priors.taps import TapBasis

# From this many multiplications a block, a dense solve costs more than an iterated one.
_DENSE_WORK = 2**20
# The iteration's error, as a share of the estimate's own.
_SOLVE_ERROR = 0.005


class IndependentPrior(Prior[TapBasis]):
    """Independent Rayleigh taps.

    The basis functions are orthogonal over time, so the Gram matrix is nearly block diagonal,
    with a Toeplitz block for each. In a large problem those blocks stand for the covariance, and
    precondition the exact equations of the mean.
    """

    def infer(
        self,
        grid: Tensor,
        weights: Tensor,
        evidence: Tensor,
        strength: Tensor,
        guess: Tensor | None,
    ) -> Posterior:
        basis = self.basis
        if not isinstance(basis, TapBasis) or not _is_large(basis):
            return super().infer(grid, weights, evidence, strength, guess)
        (paths, _, rank), amplitudes = basis.shape, constant(basis.amplitudes, grid)
        strength = strength.expand(len(grid), basis.size)

        def by_function(values: Tensor) -> Tensor:
            return values.unflatten(1, (-1, rank)).mT

        def by_steps(coefficients: Tensor) -> Tensor:
            """The Gram matrix of each OFDM symbol is Toeplitz, so a short DFT makes it diagonal."""
            mixing, waves = constant(basis.mixing, grid), constant(basis.lag_waves[0], grid)
            scaled = coefficients.unflatten(1, basis.shape) * amplitudes
            taps = mixing @ (scaled.mT @ waves)
            matched = (mixing.mT @ dot_axis(spectra, taps[:, None], 2)) @ waves.mH
            return (matched.mT * amplitudes).flatten(1) + coefficients * strength

        def by_tones(coefficients: Tensor) -> Tensor:
            tones = basis.apply(basis.response(coefficients), grid) * scale
            matched = basis.response_adjoint(conjugate[:, :, None] * basis.split(tones))
            return matched + coefficients * strength

        def precondition(residual: Tensor) -> Tensor:
            return (blocks * by_function(residual)[:, :, None]).sum(-1).mT.flatten(1)

        branches = basis.split_weights(weights, weights).flatten(1, 3)
        by_lag = basis.by_lag(grid, branches)
        blocks = torch.einsum("bpqsd,pqsj->bjpqd", by_lag, constant(self._pairs, grid))
        blocks = inverse(cholesky(basis.toeplitz(blocks), by_function(strength)))
        if not basis.within_symbol and paths * basis.lag_waves[0].shape[1] < basis.tones:
            product, spectra = by_steps, by_lag @ constant(basis.lag_waves[1], grid)
        else:
            product, scale, conjugate = by_tones, weights.to(grid.dtype), grid.conj_physical()
        target = basis.response_adjoint(evidence)
        mean = refine(product, precondition, target, guess, _SOLVE_ERROR * basis.size)
        own = blocks.unflatten(3, (paths, -1)).unflatten(2, (paths, -1)).diagonal(0, 2, 4)
        error = basis.error_of(own.permute(0, 4, 2, 3, 1), constant(basis.mixing, own).square())
        return Posterior(mean, error, blocks.diagonal(0, 2, 3).real.mT.flatten(1))

    @cached_property
    def _pairs(self) -> np.ndarray:
        return self.basis.mixing[:, None] * self.basis.mixing


def _is_large(basis: TapBasis) -> bool:
    work = basis.size**2 * (basis.tones if basis.within_symbol else basis.size // 2)
    return basis.shape[2] > 1 and work >= _DENSE_WORK
