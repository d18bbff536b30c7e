"""The Lightning data module that draws a link's blocks."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from unfolded.dsp.random import Precision, Split
from unfolded.evaluation.monte_carlo import Plan
from unfolded.links import make_link
from unfolded.links.base import Link
from unfolded.links.design import Design
from unfolded.training.settings import TrainerSettings
from unfolded.training.stream import Batch, Stream


class _Batches:
    """Drawn when asked for. A DataLoader's workers and samplers would have nothing to do."""

    def __init__(self, indices: range, draw: Callable[[int], Batch]) -> None:
        self._indices, self._draw = indices, draw

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Batch]:
        return map(self._draw, self._indices)


class LinkDataModule(LightningDataModule):
    """A Lightning data module that simulates batches of `(observation, truth)` on a link.

    Use it with a `ReceiverModule` and your own `Trainer`. Training batches are always new, while
    validation and test batches are fixed. A training batch follows from the seed, the Trainer's
    step and the process, so a resumed run sees the blocks that an uninterrupted one would.

    Args:
        link: A link, or its name.
        blocks: The number of blocks in a batch, for each process. By default it is a quarter of
            `link.batch_size`.
        snr_db: The lowest and the highest SNR in dB. By default they are the link's range.
        seed: The seed of all the blocks.
        variations: Changes of the link's keys, such as `[{"pilots": 32}]`. The changed links take
            turns with the link itself, so that the weights suit them all.
        validate_every: The number of optimiser steps in an epoch, unless the Trainer's
            `val_check_interval` is a number of batches.
        validation_batches: The number of batches for validation, and also for `Trainer.test`.
        precision: "single" or "double". By default it follows the Trainer.

    Examples:
        >>> data = LinkDataModule("multi_relay", blocks=8, snr_db=(10, 30))
        >>> observation, truth = next(iter(data.train_dataloader()))
        >>> tuple(truth.bits.shape)
        (8, 128, 2)
    """

    def __init__(
        self,
        link: Link | str,
        *,
        blocks: int | None = None,
        snr_db: Sequence[float] | None = None,
        seed: int = 0,
        variations: Sequence[Mapping[str, Any]] = (),
        validate_every: int = 50,
        validation_batches: int = 8,
        precision: Precision | None = None,
    ) -> None:
        super().__init__()
        self.link = link if isinstance(link, Link) else make_link(link)
        self._settings = TrainerSettings().replace(
            blocks=blocks,
            snr_db=snr_db,
            variations=variations,
            validate_every=validate_every,
            validation_batches=validation_batches,
        )
        plan = Plan(seed=seed, precision=precision or "single")
        self._stream = Stream(self.link, self._settings, plan.seed, plan.precision)
        self._follows_trainer, self._sends = precision is None, False
        # Whether all processes get the same training batch, of which each receives a share.
        self.is_shared = False
        self.seconds_drawing = 0.0
        self.position = -1, 0  # the step and the lane of the last training batch

    def setup(self, stage: str | None = None) -> None:
        self.position = -1, 0
        if self._follows_trainer and self.trainer:
            is_double = str(self.trainer.precision).startswith("64")
            self._stream.precision = "double" if is_double else "single"

    def send(self, design: Design) -> None:
        """Draw all later batches with this transmitter design, and follow it as it is trained.

        A `ReceiverModule` with `design=True` calls this itself.
        """
        self._sends = True
        self._stream.links = [each.replace(design=design) for each in self._stream.links]

    def train_dataloader(self) -> _Batches:
        count = self._settings.validate_every
        if self.trainer:
            interval = self.trainer.val_check_interval
            count *= self.trainer.accumulate_grad_batches
            count = interval if isinstance(interval, int) else count
        return _Batches(range(count), self._training_batch)

    def val_dataloader(self) -> _Batches:
        return self._fixed("validation")

    def test_dataloader(self) -> _Batches:
        return self._fixed("test")

    def _fixed(self, split: Split) -> _Batches:
        draw = partial(self._stream.fixed, split, device=self._device)
        indices, trainer = range(self._settings.validation_batches), self.trainer
        # The first batch decides a design's peaks, so with one, every process needs it.
        if self.is_shared and trainer and not self._sends and len(indices) >= trainer.world_size:
            indices = indices[trainer.global_rank :: trainer.world_size]
        return _Batches(indices, draw)

    def _training_batch(self, _: int) -> Batch:
        began, (step, lane), trainer = time.perf_counter(), self.position, self.trainer
        if trainer is None:
            self.position = step + 1, 0
        elif trainer.global_step == step:
            self.position = step, lane + 1
        else:
            # Lanes are numbered so that two processes see what one does with two batches a step.
            first = 0 if self.is_shared else trainer.global_rank * trainer.accumulate_grad_batches
            self.position = trainer.global_step, first
        batch = self._stream.training(*self.position, self._device)
        self.seconds_drawing += time.perf_counter() - began
        return batch

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
