"""Expectation propagation over the users of each tone, as `ep` and `adaptive` run it.

Each symbol's constellation is stood in for by a Gaussian, its *site*. The LMMSE filter under the
sites gives each symbol an unbiased estimate, whose posterior on the constellation moves the site.
Shapes: B blocks, U users and N tones.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.dsp.mimo import cancel_and_filter
from unfolded.dsp.tensors import dot_axis


@dataclass(frozen=True)
class Sites:
    """The mean and variance (B, U, N) of the Gaussians that stand for the constellation."""

    mean: Tensor
    variance: Tensor

    @classmethod
    def unknown(cls, like: Tensor) -> "Sites":
        return cls(torch.zeros_like(like), torch.ones_like(like.real))

    def filtered(self, gram: Tensor, matched: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Unbiased symbols and their variance, and (I + gram·V)⁻¹, from Hᴴ·H/σ² and Hᴴ·y/σ²."""
        residual = matched - dot_axis(gram, self.mean[:, None], 2)
        correction, variance, inverse = cancel_and_filter(gram, residual, self.variance)
        return self.mean + correction, variance, inverse

    def moved(
        self, symbols: Tensor, variance: Tensor, mean: Tensor, spread: Tensor, step: Tensor | float
    ) -> "Sites":
        """Move by the share `step` to the sites that give the posterior `mean` and `spread`."""
        # A posterior wider than the filter's error would need a negative variance.
        share = (spread / variance).clamp(1e-6, 0.9)
        new_variance = (variance * share / (1 - share)).clamp(1e-7, 4)
        new_mean = mean + (mean - symbols) * (new_variance / variance)
        return Sites(
            self.mean + (new_mean - self.mean) * step,
            self.variance + (new_variance - self.variance) * step,
        )

    def moved_in_precision(
        self, symbols: Tensor, variance: Tensor, mean: Tensor, spread: Tensor, step: Tensor | float
    ) -> "Sites":
        """The same in the natural parameters, by (35) to (38) of Céspedes and others (2014).

        A site whose precision would be negative stays where it is.
        """
        old, posterior, cavity = (
            each.clamp_min(2e-6).reciprocal() for each in (self.variance, spread, variance)
        )
        step = step * (posterior >= cavity)
        precision = old + (posterior - cavity - old) * step
        shift = self.mean * old + (mean * posterior - symbols * cavity - self.mean * old) * step
        new_variance = precision.clamp_min(1e-6).reciprocal()
        return Sites(shift * new_variance, new_variance)
