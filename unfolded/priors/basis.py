"""A basis: the linear maps between a channel's coefficients and the received tones.

Shapes: B blocks, P paths (transmit signals, each with its own channel), T OFDM symbols, K tones
and C coefficients. The coefficients are scaled so that their usual prior is CN(0, I).

A *grid* (B, P, T, K) is what each path is fed. A *response* (B, P, Q, T or 1, K) is a channel in
Q branches. Branch 0 is the gain on each tone. The others exist only where the channel changes
within a symbol: each is a gain, followed by a zero-mean shape over the symbol that leaks into
other tones.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import constant, dot_axis, sum_axis


class Basis(ABC):
    """Maps coefficients to responses, and responses to received tones. It believes nothing.

    Args:
        shapes: (Q - 1, K), the shape over a symbol of each branch that leaks.
    """

    def __init__(self, shapes: np.ndarray) -> None:
        self.tones, self.leaks = shapes.shape[1], len(shapes) > 0
        self._leak_kernels = np.fft.rfft(np.abs(np.fft.fft(shapes) / self.tones) ** 2).real[:, None]
        # Scaled here, which spares the transforms a pass each.
        self._scaled_shapes = shapes[:, None].astype(complex) / self.tones

    @property
    @abstractmethod
    def size(self) -> int:
        """C, the number of coefficients."""

    @abstractmethod
    def mean_power(self, like: Tensor) -> Tensor:
        """E|response|² (1, P, Q, T or 1, 1), for coefficients of unit variance."""

    @abstractmethod
    def response(self, coefficients: Tensor) -> Tensor:
        """The response that `coefficients` (B, C) stand for."""

    @abstractmethod
    def response_adjoint(self, response: Tensor) -> Tensor:
        """The adjoint of `response`, (B, C)."""

    @abstractmethod
    def error_power(self, covariance: Tensor) -> Tensor:
        """The variance of each entry of the response, for coefficients of this covariance."""

    @abstractmethod
    def regressors(self, grid: Tensor) -> Tensor:
        """A (B, C, T·K), such that the received tones are Σ_c coefficient_c·A_c."""

    def gram(self, grid: Tensor, weights: Tensor) -> Tensor:
        """A^H·diag(weights)·A, (B, C, C), for `weights` (B, T, K)."""
        rows = self.regressors(grid)
        return ((rows * weights.expand_as(grid[:, 0]).flatten(1)[:, None]) @ rows.mH).mT

    def column_energy(self, grid: Tensor, weights: Tensor) -> Tensor:
        """The diagonal of `gram`, (B, C)."""
        return self.gram(grid, weights).diagonal(0, 1, 2).real

    def independent_error(self, variance: Tensor) -> Tensor:
        """`error_power` for coefficients whose errors are independent, of this variance (B, C)."""
        return self.error_power(torch.diag_embed(variance + 0j))

    def apply(self, response: Tensor, grid: Tensor) -> Tensor:
        """The received tones (B, T, K), without noise."""
        parts = dot_axis(response, grid[:, :, None], 1)
        if not self.leaks:
            return parts.squeeze(1)
        leaked = dot_axis(unscaled_ifft(parts[:, 1:]), constant(self._scaled_shapes, parts), -3)
        return parts[:, 0] + torch.fft.fft(leaked)

    def split(self, tones: Tensor, leaked: Tensor | None = None) -> Tensor:
        """`tones` as each branch sees them, (B, 1, Q, T, K); the adjoint of summing branches.

        If given, `leaked` takes the place of `tones` for all branches but the first.
        """
        views = tones[:, None]
        if self.leaks:
            samples = unscaled_ifft(tones if leaked is None else leaked)[:, None]
            shaped = torch.fft.fft(samples * constant(self._scaled_shapes, tones))
            views = torch.cat([views, shaped], 1)
        return views[:, None]

    def leak(self, gains: Tensor, energy: Tensor) -> Tensor:
        """The power (B, T, K) that branches of power `gains` spill from a grid of `energy`."""
        if not self.leaks:
            return energy.new_zeros(1, 1, 1)
        spectra = torch.fft.rfft(dot_axis(gains[:, :, 1:], energy[:, :, None], 1))
        spread = sum_axis(spectra * constant(self._leak_kernels, spectra), 1)
        return torch.fft.irfft(spread, self.tones).clamp_min(0)

    def split_weights(self, weights: Tensor, leaked: Tensor) -> Tensor:
        """The counterpart of `split` for powers: `weights` as each branch sees them."""
        views = weights[:, None]
        if self.leaks:
            spectra = torch.fft.rfft(leaked)[:, None] * constant(self._leak_kernels, leaked)
            views = torch.cat([views, torch.fft.irfft(spectra, self.tones).clamp_min(0)], 1)
        return views[:, None]


def own_branch(response: Tensor) -> Tensor:
    """The gain on each tone, (B, P, T or 1, K). If it is the only branch, no gradient is copied."""
    return response.squeeze(2) if response.shape[2] == 1 else response[:, :, 0]


def unscaled_ifft(tones: Tensor) -> Tensor:
    return torch.fft.ifft(tones, norm="forward")
