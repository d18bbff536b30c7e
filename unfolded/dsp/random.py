"""Seeded random numbers, which leave torch's global generators as they found them."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import InputError, unknown

Split = Literal["train", "validation", "test"]
Precision = Literal["single", "double"]


def parse_device(name: str | torch.device) -> torch.device:
    """The device of this name, whether or not this machine has it."""
    try:
        return torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"device={name} names no device: use cpu, cuda or cuda:N") from None


def find_device(name: str | torch.device) -> torch.device:
    device = parse_device(name)
    try:
        torch.empty(0, dtype=torch.complex128, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"device={name} is not available for complex numbers: {reason}") from None
    return device


def seed_layers(*keys: int) -> None:
    """Seed the global generators, from which a user's layers take initial weights and dropout."""
    state = int(np.random.SeedSequence(keys).generate_state(1)[0])
    torch.default_generator.manual_seed(state)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(state)


@contextmanager
def seeded_layers(*keys: int) -> Iterator[None]:
    """`seed_layers`, until the block ends."""
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with torch.random.fork_rng(gpus):
        seed_layers(*keys)
        yield


class Random:
    """The random number generator of one batch of blocks.

    A link's `transmit` must draw from this generator alone. The same seed then gives every receiver
    the same blocks, and PyTorch's global generator is left untouched.

    Args:
        seed: A whole number, 0 or more. With `split`, `step` and `rank` it fixes all draws.
        split: "train", "validation" or "test". Two splits never share a generator's seed.
        step: The number of the batch within its split.
        rank: The number of the process, in distributed training.
        precision: "single" or "double". Both give the same numbers, so their results can be
            compared block by block.
        device: The device on which the tensors are made.

    Examples:
        >>> Random(seed=1).normal(2, 3).shape
        torch.Size([2, 3])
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
        self.rows_taken: list[tuple[Tensor, int]] = []
        self.device = find_device(device)
        self.dtype = torch.float32 if precision == "single" else torch.float64
        index = get_args(Split).index(split)
        state = int(np.random.SeedSequence([seed, index, step, rank]).generate_state(1)[0])
        # The CPU generator reads 32 bits. Two of them name the split, so splits cannot collide.
        self._generator = torch.Generator("cpu" if self.device.type == "meta" else self.device)
        self._generator.manual_seed(state & ~3 | index)

    def normal(self, *shape: int) -> Tensor:
        """Draw circular complex Gaussian values of unit variance, in a tensor of this shape."""
        parts = torch.randn(*shape, 2, generator=self._generator, device=self.device)
        return torch.view_as_complex(parts.to(self.dtype).mul_(math.sqrt(0.5)))

    def integers(self, below: int, *shape: int) -> Tensor:
        """Draw whole numbers uniformly from 0 to `below` - 1, in a tensor of this shape."""
        return torch.randint(below, shape, generator=self._generator, device=self.device)

    def aside(self) -> "Random":
        """Return a second generator for this batch, whose draws do not advance this one.

        Every call returns a generator in the same state. Use it for an optional effect, so that
        switching the effect on changes neither the channels nor the noise.
        """
        other, seed = copy.copy(self), self._generator.initial_seed()
        other._generator = torch.Generator(self._generator.device).manual_seed(seed ^ 0x5BD1E994)
        return other

    def uniform(self, *shape: int) -> Tensor:
        """Draw real values uniformly from -1 to 1, in a tensor of this shape."""
        return self.normal(*shape).angle() / math.pi

    def noting(self, rows: Tensor, count: int) -> Tensor:
        """Record which realisations of a channel file the blocks use, and return `rows`.

        Confidence intervals need this record, since blocks that share a realisation are not
        independent.

        Args:
            rows: The indices of the realisations, of shape (blocks, ...).
            count: The number of realisations from which they were chosen.
        """
        self.rows_taken.append((rows, count))
        return rows

    def seed_for_others(self) -> int:
        """Draw a seed for another library's generator. Two splits never get the same seed."""
        drawn = torch.randint(2**30, (), generator=self._generator, device=self._generator.device)
        return int(drawn) * 4 + get_args(Split).index(self.split)

    def add_noise(self, signal: Tensor, variance: Tensor) -> Tensor:
        """Return `signal` (blocks, ...) plus complex white noise of `variance` (blocks,)."""
        deviation = variance.sqrt().reshape(-1, *[1] * (signal.dim() - 1))
        return signal + self.normal(*signal.shape) * deviation
