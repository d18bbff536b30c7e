"""The prior of independent taps, whose posterior needs no dense matrix."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.solvers import cholesky, inverse, refine
from unfolded.dsp.tensors import constant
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
        work = basis.size**2 * (basis.tones if basis.within_symbol else basis.size // 2)
        if basis.shape[2] == 1 or work < _DENSE_WORK:
            return super().infer(grid, weights, evidence, strength, guess)
        (paths, _, rank), conjugate = basis.shape, grid.conj().resolve_conj()
        strength, scale = strength.expand(len(grid), basis.size), weights.to(grid.dtype)

        def by_function(values: Tensor) -> Tensor:
            return values.unflatten(1, (-1, rank)).mT

        def by_steps(coefficients: Tensor) -> Tensor:
            mixing = constant(basis.mixing, coefficients)
            taps = torch.einsum("bplj,psj->bspl", coefficients.unflatten(1, basis.shape), mixing)
            matched = (steps @ taps.flatten(2)[..., None]).view(taps.shape)
            return (
                torch.einsum("bspl,psj->bplj", matched, mixing).flatten(1) + coefficients * strength
            )

        def by_tones(coefficients: Tensor) -> Tensor:
            tones = basis.apply(basis.response(coefficients), grid) * scale
            matched = basis.response_adjoint(conjugate[:, :, None] * basis.split(tones))
            return matched + coefficients * strength

        def precondition(residual: Tensor) -> Tensor:
            return (blocks * by_function(residual)[:, :, None]).sum(-1).mT.flatten(1)

        branches = basis.split_weights(weights, weights).flatten(1, 3)
        by_lag = basis.by_lag(grid, conjugate, branches)
        blocks = torch.einsum("bpqsd,pqsj->bjpqd", by_lag, constant(self._pairs, grid))
        blocks = inverse(cholesky(basis.toeplitz(blocks), by_function(strength)))
        product = by_tones
        if not basis.within_symbol and basis.size // rank < basis.tones // 2:
            product, steps = by_steps, basis.toeplitz(by_lag.permute(0, 3, 1, 2, 4))
        target = basis.response_adjoint(evidence)
        mean = refine(product, precondition, target, guess, _SOLVE_ERROR * basis.size)
        own = blocks.unflatten(3, (paths, -1)).unflatten(2, (paths, -1)).diagonal(0, 2, 4)
        error = basis.error_of(own.permute(0, 4, 2, 3, 1), constant(basis.mixing, own).square())
        return Posterior(mean, error, blocks.diagonal(0, 2, 3).real.mT.flatten(1))

    @cached_property
    def _pairs(self) -> np.ndarray:
        return self.basis.mixing[:, None] * self.basis.mixing
