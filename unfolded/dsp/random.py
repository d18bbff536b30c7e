"""Seeded random numbers. Nothing in the package touches a global generator."""

import math
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import InputError, unknown

Split = Literal["train", "validation", "test"]
Precision = Literal["single", "double"]


def find_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
        torch.empty(0, dtype=torch.complex128, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"device={name} is not available for complex numbers: {reason}") from None
    return device


class Random:
    """The random numbers of one batch, fixed by (seed, split, step, rank).

    Both precisions see the same numbers, so their results can be compared block by block.
    """

    def __init__(
        self,
        seed: int,
        split: Split = "test",
        step: int = 0,
        rank: int = 0,
        precision: Precision = "single",
        device: str | torch.device = "cpu",
    ) -> None:
        if split not in get_args(Split):
            raise unknown("split", split, get_args(Split))
        if precision not in get_args(Precision):
            raise unknown("precision", precision, get_args(Precision))
        if min(seed, step, rank) < 0:
            raise InputError("seed, step and rank must not be negative")
        self.split = split
        self.device = find_device(device)
        self.dtype = torch.float32 if precision == "single" else torch.float64
        index = get_args(Split).index(split)
        state = int(np.random.SeedSequence([seed, index, step, rank]).generate_state(1)[0])
        # The CPU generator reads 32 bits. Two of them name the split, so splits cannot collide.
        self._generator = torch.Generator("cpu" if self.device.type == "meta" else self.device)
        self._generator.manual_seed(state & ~3 | index)

    def normal(self, *shape: int) -> Tensor:
        """Circular complex Gaussian values of unit variance."""
        parts = torch.randn(*shape, 2, generator=self._generator, device=self.device)
        return torch.view_as_complex(parts.to(self.dtype).mul_(math.sqrt(0.5)))

    def integers(self, below: int, *shape: int) -> Tensor:
        return torch.randint(below, shape, generator=self._generator, device=self.device)

    def add_noise(self, signal: Tensor, variance: Tensor) -> Tensor:
        """`signal` (blocks, ...) plus white noise of `variance` (blocks,)."""
        deviation = variance.sqrt().reshape(-1, *[1] * (signal.dim() - 1))
        return signal + self.normal(*signal.shape) * deviation
