"""Offsets of frequency and timing at the destination, and an amplifier that saturates."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from unfolded.dsp.ofdm import to_samples, to_tones
from unfolded.dsp.tensors import TINY, power

Backoff = Annotated[float, Field(ge=-20, le=60)] | None


@dataclass(frozen=True)
class Offsets:
    """Each block's offsets: the carrier's in subcarrier spacings, the window's in samples early."""

    frequency: Tensor
    timing: Tensor

    @classmethod
    def among(cls, conditions: dict[str, Tensor]) -> "Offsets | None":
        """Those that an estimate reports, if it reports any."""
        found = [conditions.get(f"{name}_offset") for name in ("frequency", "timing")]
        if (given := next((each for each in found if each is not None), None)) is None:
            return None
        frequency, timing = (torch.zeros_like(given) if each is None else each for each in found)
        return cls(frequency, timing.long())

    @property
    def conditions(self) -> dict[str, Tensor]:
        return {"frequency_offset": self.frequency, "timing_offset": self.timing}


def rotation(frequency: Tensor, times: Tensor) -> Tensor:
    """exp(j2π·frequency·times), (blocks, *times.shape), for `times` in symbol lengths."""
    angles = frequency.reshape(-1, *[1] * times.dim()) * times * (2 * math.pi)
    return torch.complex(angles.cos(), angles.sin())


def per_block(values: Tensor, like: Tensor) -> Tensor:
    """`values` (blocks, ...) with axes of length 1 after the first, to broadcast with `like`."""
    return values.reshape(len(values), *[1] * (like.dim() - values.dim()), *values.shape[1:])


def window(samples: Tensor, starts: Tensor, length: int) -> Tensor:
    """`length` samples from each block's own start, around the end if need be."""
    places = (starts[:, None] + torch.arange(length, device=starts.device)) % samples.shape[-1]
    return samples.gather(-1, per_block(places, samples).expand(*samples.shape[:-1], length))


def saturate(samples: Tensor, mean_power: Tensor | float, backoff_db: float | None) -> Tensor:
    """An ideal limiter, whose largest power is `backoff_db` above the `mean_power` it is fed."""
    if backoff_db is None:
        return samples
    mean = per_block(mean_power, samples) if isinstance(mean_power, Tensor) else mean_power
    return samples * (mean * 10 ** (backoff_db / 10) / (power(samples) + TINY)).clamp_max(1).sqrt()


def saturate_tones(tones: Tensor, mean_power: float, backoff_db: float | None) -> Tensor:
    if backoff_db is None:
        return tones
    return to_tones(saturate(to_samples(tones), mean_power, backoff_db))
