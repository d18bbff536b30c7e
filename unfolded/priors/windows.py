"""A plainer prior, for slots too small to show a profile: a mean over simple ones."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import constant, power
from unfolded.priors.delays import DelayGrid, Sampling

# In steps of the grid: how fast a window falls after its peak, and at most how slowly it rises.
_DECAYS, _RISE = (0.2, 0.4, 0.7, 1.2, 2.0, 4.0, 8.0), 0.6
# A receiver has placed its window so that the peak is likely within this share of a symbol.
_USUAL_DELAY = 0.04
_SNRS = 2.0 ** np.arange(1, 33)


def window_variances(grid: DelayGrid, sampling: Sampling, seen: Tensor) -> Tensor:
    """The variance (B, U, D) of each delay, given `seen` (B, U, A, M) at unit noise.

    It is the posterior mean over windows of any peak, decay and power, which the antennas share.
    """
    windows, odds, vectors, precisions, logs = (constant(x, seen) for x in _family(grid, sampling))
    projected = seen @ vectors.to(seen.dtype)
    energy = power(projected).sum(2).unflatten(2, (len(odds), -1))
    precisions = precisions.expand(seen.shape[1], -1, -1, -1)
    scores = odds[:, None] - seen.shape[2] * logs
    scores = scores - torch.einsum("uwsm,buwm->buws", precisions, energy)
    # The clamp keeps the numbers normal, and so the arithmetic fast.
    posterior = (scores - scores.logsumexp((2, 3), keepdim=True)).clamp_min(-40).exp()
    return ((posterior @ constant(_SNRS, logs))[:, :, None] @ windows)[:, :, 0]


@lru_cache(maxsize=16)
def _family(grid: DelayGrid, sampling: Sampling) -> tuple[np.ndarray, ...]:
    """W windows (U, W, D) and their log odds (W,); and, for the covariance of each, the
    eigenvectors (U, M, W·M), the precisions (U, W, SNRs, M) and the log-determinants."""
    places = np.arange(len(grid.delays))
    late, decays = places - np.c_[places], np.reshape(_DECAYS, (-1, 1, 1))
    shapes = np.exp(-np.abs(late) / np.where(late > 0, decays, np.minimum(decays, _RISE)))
    windows = shapes.reshape(-1, len(places)) * sampling.unambiguous + 1e-15
    windows /= windows.sum(2, keepdims=True)
    odds = np.log(np.exp(-np.abs(grid.delays) / grid.span / _USUAL_DELAY) + 0.02)
    atoms = sampling.atoms[:, None]
    values, vectors = np.linalg.eigh(atoms * windows[:, :, None] @ atoms.conj().swapaxes(2, 3))
    variances = 1 + np.c_[_SNRS] * values.clip(0)[:, :, None]
    columns = vectors.conj().swapaxes(1, 2).reshape(len(vectors), vectors.shape[2], -1)
    return windows, np.tile(odds, len(_DECAYS)), columns, 1 / variances, np.log(variances).sum(3)
