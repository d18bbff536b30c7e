"""LMMSE detection under inter-carrier interference, with no N×N matrix.

A channel H with L time-varying taps has a cyclic-banded H^H·H. A *band* (blocks, 2L-1, N) holds
its diagonals: band[L-1+d, n] is the entry at row n, column n + d.
"""

import torch
from torch import Tensor

from unfolded.dsp.ofdm import frequency_response
from unfolded.dsp.solvers import conjugate_gradients

# Below this size, calls into torch cost more than passes over memory.
_FEW_VALUES = 2**15


def upper_band(taps: Tensor) -> Tensor:
    """The diagonals d = 0 .. L-1 of H^H·H, for `taps` (blocks, L, N)."""
    upper = torch.zeros_like(taps)
    for delay in range(taps.shape[1]):
        products = taps[:, delay, None].conj() * taps[:, : delay + 1].flip(1)
        upper[:, : delay + 1] += products.roll(-delay, -1)
    return upper


def hermitian_band(upper: Tensor) -> Tensor:
    lower = [upper[:, lag].roll(lag, -1).conj() for lag in range(upper.shape[1] - 1, 0, -1)]
    return torch.stack([*lower, *upper.unbind(1)], 1)


def band_product(band: Tensor, vector: Tensor) -> Tensor:
    reach, size = band.shape[1] // 2, vector.shape[-1]
    wrapped = torch.cat([vector[:, size - reach :], vector, vector[:, :reach]], -1)
    windows = wrapped.unfold(-1, size, 1)
    if torch.is_grad_enabled() or band.numel() < _FEW_VALUES:
        return (band * windows).sum(1)
    diagonals, shifted = band.unbind(1), windows.unbind(1)
    total = diagonals[0] * shifted[0]
    for diagonal, window in zip(diagonals[1:], shifted[1:], strict=True):
        total.addcmul_(diagonal, window)
    return total


def tone_gains(upper: Tensor) -> Tensor:
    """The diagonal of F·band·F^H: the energy that each tone delivers, leakage included."""
    means = upper.mean(-1)
    gains = 2 * frequency_response(means.conj(), upper.shape[-1]).real - means[:, :1].real
    return gains.clamp_min(0)


def _tone_product(tones: Tensor, band: Tensor, ridge: Tensor) -> Tensor:
    return torch.addcmul(torch.fft.fft(band_product(band, torch.fft.ifft(tones))), ridge, tones)


def solve_tones(
    band: Tensor,
    ridge: Tensor,
    target: Tensor,
    guess: Tensor | None = None,
    noise: Tensor | None = None,
) -> Tensor:
    """Solve (F·band·F^H + diag(ridge))·x = target, all of shape (blocks, N)."""
    diagonal = tone_gains(band[:, band.shape[1] // 2 :].detach()) + ridge
    operands = (band, ridge.to(target.dtype))
    return conjugate_gradients(_tone_product, operands, target, diagonal, guess, noise)
