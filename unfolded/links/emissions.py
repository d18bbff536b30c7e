"""What each node of a link puts on the air: its power and its peaks."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, power

_OVERSAMPLING = 4

_heard: ContextVar[dict[str, Tensor] | None] = ContextVar("heard", default=None)


@contextmanager
def listening() -> Iterator[dict[str, Tensor]]:
    """Yields the samples that are radiated within the block, by node."""
    heard: dict[str, Tensor] = {}
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


def radiate(nodes: Callable[[], dict[str, Tensor]]) -> None:
    if (heard := _heard.get()) is not None:
        heard.update(nodes())


def numbered(kind: str, samples: Iterable[Tensor]) -> dict[str, Tensor]:
    return {f"{kind}_{number}": each for number, each in enumerate(samples, 1)}


def mean_power(samples: Tensor) -> Tensor:
    return power(samples).mean()


def peak_ratios_db(samples: Tensor, size: int) -> Tensor:
    """Each symbol's peak over the mean power of its block, for `samples` (blocks, ..., samples).

    The last `size` samples are interpolated, so that a peak cannot hide between two of them.
    """
    tones = torch.fft.fftshift(torch.fft.fft(samples[..., -size:]), -1)
    peaks = power(torch.fft.ifft(tones, _OVERSAMPLING * size)).amax(-1) * _OVERSAMPLING**2
    ratios = peaks.reshape(len(samples), -1) / (power(samples).flatten(1).mean(1, True) + TINY)
    return 10 * ratios.flatten().clamp_min(TINY).log10()


def mean_peak_ratio_db(samples: Tensor, size: int) -> Tensor:
    """Each symbol counts by its energy, so that silence cannot make up for a burst."""
    energy = power(samples).mean(-1).reshape(len(samples), -1)
    shares = energy / (energy.sum(1, keepdim=True) + TINY)
    return shares.flatten() @ peak_ratios_db(samples, size) / len(samples)
