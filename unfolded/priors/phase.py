"""The phase of each user over a slot: a frequency offset of its own, and a drift that all share."""

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY

# In radians a symbol: the frequency offset that an ordinary front end leaves.
USUAL_OFFSET = 0.02
# The variances a symbol, in radians², among which that of the drift's random walk is chosen.
_WALKS = (0.0, 3e-5, 3e-4, 3e-3, 3e-2)
# The log-likelihood that a drift must gain, so that noise seldom passes for one.
_EVIDENCE = 3.0


def smoothed_phase(
    measured: Tensor, precision: Tensor, rows: Tensor, offset: Tensor, symbols: int
) -> tuple[Tensor, Tensor]:
    """Each user's phase (B, U, T), and the variance (B, T) of the common drift's error.

    Args:
        measured, precision: (B, U, T'), the phase at the OFDM symbols `rows`.
        offset: (B, U), a first estimate of the frequency offset, in radians a symbol.
    """
    time, weights = torch.arange(symbols, device=rows.device).double(), precision.double() + TINY
    total = weights.sum(2, keepdim=True)
    apart = time - (weights * time[rows]).sum(2, keepdim=True) / total
    spread = (weights * apart[..., rows].square()).sum(2) + 1 / (USUAL_OFFSET**2 + offset.square())
    slope = (weights * apart[..., rows] * measured).sum(2) / spread
    line = (weights * measured).sum(2, keepdim=True) / total + slope[..., None] * apart
    pooled = weights.sum(1)
    left = (weights * (measured - line[..., rows])).sum(1) / pooled
    drift, variance = _random_walk(left, pooled.reciprocal().clamp(1e-8, 1e4), rows, time)
    return (line + drift[:, None]).to(measured.dtype), variance.to(measured.dtype)


def _random_walk(seen: Tensor, noise: Tensor, rows: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior (B, T) of a walk with jitter, of the variance that makes `seen` likeliest."""
    walks = time.new_tensor(_WALKS)[:, None, None]
    shape = torch.minimum(time, time[:, None]) + torch.diag_embed(torch.ones_like(time))
    kernel = walks * shape + 1  # the constant takes up where the walk starts
    factor = torch.linalg.cholesky_ex(
        kernel[:, rows][..., rows] + torch.diag_embed(noise)[:, None]
    )[0]
    white = torch.linalg.solve_triangular(factor, seen[:, None, :, None], upper=False)
    score = -white.square().sum((2, 3)) / 2 - factor.diagonal(0, 2, 3).log().sum(2)
    best = (score - _EVIDENCE * (walks.flatten() > 0)).argmax(1)
    blocks, kernel = torch.arange(len(best), device=best.device), kernel[best]
    gains = torch.linalg.solve_triangular(factor[blocks, best], kernel[:, rows], upper=False)
    variance = (kernel.diagonal(0, 1, 2) - gains.square().sum(1)).clamp_min(0)
    return (gains * white[blocks, best]).sum(1), variance * (best > 0)[:, None]
