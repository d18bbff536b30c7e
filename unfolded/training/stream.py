"""Fresh training blocks for every step, and fixed validation blocks."""

import numpy as np
import torch

from unfolded.dsp.random import Precision, Split
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth
from unfolded.training.settings import TrainerSettings

_SNRS_A_BATCH = 4
# Autograd keeps each layer's arrays, about a kilobyte for each of these values.
_MAX_VALUES_A_STEP = 2**25


Batch = tuple[Observation, Truth]


def snr_groups(blocks: int) -> int:
    """How many runs of blocks in a batch each share an SNR."""
    return min(_SNRS_A_BATCH, blocks)


class Stream:
    """A batch depends only on (seed, split, step, lane), so a resumed run sees the same data and
    no two steps or processes see the same."""

    def __init__(
        self, link: Link, settings: TrainerSettings, seed: int, precision: Precision
    ) -> None:
        self.links = [link, *(link.replace(**changes) for changes in settings.variations)]
        self._blocks = settings.blocks or max(1, link.batch_size // 4)
        most = max(1, _MAX_VALUES_A_STEP // max(each.block_values for each in self.links))
        if self._blocks > most:
            raise InputError(
                f"trainer.blocks={self._blocks} is past this link's limit of {most}; "
                "raise trainer.accumulate instead"
            )
        self._range = settings.snr_db or link.snr_range_db
        self._validation_batches = settings.validation_batches
        self._seed, self.precision = seed, precision

    def training(self, step: int, lane: int, device: torch.device) -> Batch:
        offset = np.random.default_rng([self._seed, step, lane]).random()
        return self._draw("train", step, lane, offset, device)

    def fixed(self, split: Split, index: int, device: torch.device) -> Batch:
        return self._draw(split, index, 0, (index + 0.5) / self._validation_batches, device)

    def _draw(
        self, split: Split, step: int, lane: int, offset: float, device: torch.device
    ) -> Batch:
        groups = snr_groups(self._blocks)
        low, high = self._range
        snr_db = torch.empty(self._blocks, dtype=torch.float64)
        for group, part in enumerate(snr_db.tensor_split(groups)):
            part.fill_(low + (high - low) * (group + offset) / groups)
        return self.links[step % len(self.links)].draw(
            self._blocks,
            snr_db,
            self._seed,
            split=split,
            step=step,
            rank=lane,
            precision=self.precision,
            device=device,
        )
