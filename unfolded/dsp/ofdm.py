"""Unitary transforms, cyclic prefixes and time-varying convolution, all along the last axis."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import constant


def to_tones(samples: Tensor) -> Tensor:
    return torch.fft.fft(samples, norm="ortho")


def to_samples(tones: Tensor) -> Tensor:
    return torch.fft.ifft(tones, norm="ortho")


def add_prefix(samples: Tensor, length: int) -> Tensor:
    return torch.cat([samples[..., samples.shape[-1] - length :], samples], -1)


def on_air(tones: Tensor, prefix: int) -> Tensor:
    """The samples of OFDM symbols (..., tones), each with its prefix."""
    return add_prefix(to_samples(tones), min(prefix, tones.shape[-1]))


@lru_cache(maxsize=64)
def steering(delays: tuple[int, ...], tones: int) -> np.ndarray:
    """exp(-j2π·delay·k/tones), of shape (delays, tones)."""
    return np.exp(-2j * np.pi * np.outer(delays, np.arange(tones)) / tones)


def frequency_response(taps: Tensor, tones: int) -> Tensor:
    """The gain on each tone of `taps` (..., L) at delays 0 to L-1."""
    if taps.shape[-1] > 16:
        return torch.fft.fft(taps, n=tones)
    return taps @ constant(steering(tuple(range(taps.shape[-1])), tones), taps)


def delayed(samples: Tensor, count: int) -> Tensor:
    """The cyclic shifts s(n - l) for l below `count`, of shape (..., count, N)."""
    return add_prefix(samples, count - 1).unfold(-1, samples.shape[-1], 1).flip(-2)


def convolve(taps: Tensor, samples: Tensor) -> Tensor:
    """y(n) = Σ_l taps[l, n]·s(n - l) for `taps` (..., L, N or 1), with silence before s."""
    received = taps[..., 0, :] * samples
    taps = taps.expand(*taps.shape[:-1], samples.shape[-1])
    for delay in range(1, min(taps.shape[-2], samples.shape[-1])):
        received[..., delay:].addcmul_(taps[..., delay, delay:], samples[..., :-delay])
    return received


def convolve_cyclic(taps: Tensor, samples: Tensor) -> Tensor:
    """`convolve` as seen after a long enough prefix is removed."""
    return (taps * delayed(samples, taps.shape[-2])).sum(-2)


def correlate_cyclic(taps: Tensor, received: Tensor) -> Tensor:
    """The adjoint of `convolve_cyclic` in the samples."""
    products = (taps.conj() * received[..., None, :]).unbind(-2)
    return torch.stack([part.roll(-delay, -1) for delay, part in enumerate(products)]).sum(0)


def cascade(first: Tensor, second: Tensor) -> Tensor:
    """Taps of two hops in a row: h[l + m, n] = Σ second[m, n]·first[l, n - m].

    `first` is (..., L1, N) and `second` (..., L2, N), with N = 1 for static hops. The first
    L2 - 1 instants lack a past and belong to the prefix.
    """
    length, steps = first.shape[-2:]
    total = first.new_zeros(*first.shape[:-2], length + second.shape[-2] - 1, steps)
    for delay in range(second.shape[-2]):
        lag = delay if steps > 1 else 0
        total[..., delay : delay + length, lag:].addcmul_(
            second[..., delay, None, lag:], first[..., : steps - lag]
        )
    return total
