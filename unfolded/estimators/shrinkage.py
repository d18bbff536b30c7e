"""Shrinkage functions, which estimate x from r = x + noise, entry by entry.

Each returns the estimate and its derivative by r. Of a complex function, that is the mean of the
derivatives along the real and the imaginary axis, as message passing needs it.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from unfolded.dsp.tensors import power

Shrinkage = Literal["soft", "garrote", "bernoulli_gaussian"]

_SMALLEST = 1e-30


class Shrunk(NamedTuple):
    mean: Tensor
    slope: Tensor


class SparsePrior(NamedTuple):
    """An entry is Gaussian of this `variance` with the probability `active`, and else 0."""

    active: Tensor
    variance: Tensor


def threshold(kind: Shrinkage, noisy: Tensor, level: Tensor) -> Shrunk:
    """Zero below `level`. Above it, `soft` takes off the level, and `garrote` level²/|r|."""
    size = noisy.abs()
    is_kept, ratio = size > level, level / torch.maximum(size, level).clamp_min(_SMALLEST)
    if kind == "soft":
        slope = 1 - ratio / 2 if noisy.is_complex() else torch.ones_like(ratio)
        return Shrunk(noisy * ((1 - ratio) * is_kept), slope * is_kept)
    slope = torch.ones_like(ratio) if noisy.is_complex() else 1 + ratio.square()
    return Shrunk(noisy * ((1 - ratio.square()) * is_kept), slope * is_kept)


def posterior_mean(noisy: Tensor, noise: Tensor, prior: SparsePrior) -> Shrunk:
    """The MMSE estimate. Its posterior variance is `noise` times the slope."""
    odds, gain, energy = _activity(noisy, noise, prior)
    return Shrunk(noisy * (odds * gain), odds * gain * (1 + (1 - odds) * gain * energy))


def refitted(noisy: Tensor, noise: Tensor, prior: SparsePrior) -> SparsePrior:
    """One step of expectation maximisation for each block's prior (Vila and Schniter, 2013)."""
    odds, gain, energy = _activity(noisy, noise, prior)
    moment = (odds * gain * (1 + gain * energy) * noise).mean(1, keepdim=True)
    active = odds.mean(1, keepdim=True).clamp(0.5 / noisy.shape[1], 1 - 1e-4)
    return SparsePrior(active, (moment / active).maximum(noise.amin(1, keepdim=True) * 1e-3))


def _activity(noisy: Tensor, noise: Tensor, prior: SparsePrior) -> tuple[Tensor, Tensor, Tensor]:
    """The probability that each entry is active, its Wiener gain if so, and |r|² over the noise."""
    gain, energy = prior.variance / (prior.variance + noise), power(noisy) / noise
    evidence = gain * energy - (prior.variance / noise).log1p()
    logits = evidence * (1 if noisy.is_complex() else 0.5) + prior.active.logit(1e-6)
    return logits.sigmoid(), gain, energy
