"""The beams of one user: directions across the antennas in which its channel is uncorrelated."""

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, power

# An entry must stand this many of its own variances above zero to be kept at all.
_THRESHOLD = 3.0


def eigenbeams(samples: Tensor, weights: Tensor, noise: Tensor, rows: int) -> Tensor:
    """A unitary matrix (..., A, A) whose columns are the beams, the strongest last.

    Sample eigenvectors take in noise along all A antennas. A panel's covariance is nearly the
    Kronecker product of one along its rows and one down its columns, which have few entries. So
    it is written in their eigenvectors, where only entries that stand above the noise are kept.
    For any other array, many do.

    Args:
        samples: (..., A, n), the channel plus noise of covariance `noise` (..., A, A).
        weights: (..., n), from 0 where a sample is all noise to 1.
    """
    total = weights.sum(-1)[..., None, None]
    covariance = ((samples * weights[..., None, :]) @ samples.mH - noise * total).to(torch.cdouble)
    panel = covariance.unflatten(-1, (-1, rows)).unflatten(-3, (-1, rows))
    across = _eigenvectors(panel.diagonal(dim1=-3, dim2=-1).sum(-1))
    down = _eigenvectors(panel.diagonal(dim1=-4, dim2=-2).sum(-1))
    basis = (across[..., :, None, :, None] * down[..., None, :, None, :]).reshape(covariance.shape)

    rotated = basis.mH @ covariance @ basis
    energy = rotated.diagonal(dim1=-2, dim2=-1).real.clamp_min(0)
    level = along(noise.to(basis.dtype), basis)
    shared = level[..., None] * energy[..., None, :]
    variance = shared + shared.mT + level[..., None] * level[..., None, :] * total
    kept = (1 - _THRESHOLD * variance / (power(rotated) + TINY)).clamp_min(0)
    kept = torch.maximum(kept, torch.diag_embed(torch.ones_like(energy)))
    return (basis @ _eigenvectors(rotated * kept)).to(samples.dtype)


def along(covariance: Tensor, beams: Tensor) -> Tensor:
    """The variance (..., A) in each of the `beams`."""
    return (beams.conj() * (covariance @ beams)).sum(-2).real


def _eigenvectors(matrix: Tensor) -> Tensor:
    # LAPACK raises on NaN. Passed on instead, it reaches the check that names the receiver.
    return torch.linalg.eigh(torch.nan_to_num(matrix, 0.0, 0.0, 0.0))[1]
