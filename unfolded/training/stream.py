"""Fresh training blocks for every step, and fixed validation blocks."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from unfolded.dsp.random import Precision, Split
from unfolded.errors import InputError
from unfolded.evaluation.mismatch import Mismatch
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth
from unfolded.training.settings import TrainerSettings

_SNRS_A_BATCH = 4
# Autograd keeps each layer's arrays, about a kilobyte for each of these values.
_MAX_VALUES_A_STEP = 2**25
# Sets the lanes' blocks far apart in the run, whose places decide their gains.
_STEPS_A_LANE = 10_007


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
        varied = [_varied(link, changes) for changes in settings.variations]
        self.links = [link, *(each for each, _ in varied)]
        self._mismatches = [Mismatch(), *(each for _, each in varied)]
        wrong = [(turn, each) for turn, each in enumerate(self._mismatches) if each.changes()]
        self._assumed = {turn: each.assumed(self.links[turn]) for turn, each in wrong}
        if self._assumed and settings.design:
            raise InputError("trainer.design takes no mismatch keys in trainer.variations")
        self.blocks = settings.blocks or max(1, link.batch_size // 4)
        most = max(1, _MAX_VALUES_A_STEP // max(each.block_values for each in self.links))
        if self.blocks > most:
            raise InputError(
                f"trainer.blocks={self.blocks} is past this link's limit of {most}; "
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
        groups = snr_groups(self.blocks)
        low, high = self._range
        snr_db = torch.empty(self.blocks, dtype=torch.float64)
        for group, part in enumerate(snr_db.tensor_split(groups)):
            part.fill_(low + (high - low) * (group + offset) / groups)
        turn = step % len(self.links)
        draw = partial(self.links[turn].draw, split=split, precision=self.precision, device=device)
        observation, truth = draw(self.blocks, snr_db, self._seed, step=step, rank=lane)
        if turn not in self._assumed:
            return observation, truth
        mismatch = self._mismatches[turn]
        first = (step // len(self.links) + lane * _STEPS_A_LANE) * self.blocks
        truth = replace(truth, channels=mismatch.amplified(truth.channels, first))
        return mismatch.mislead(observation, self._assumed[turn], first), truth


def _varied(link: Link, changes: dict[str, Any]) -> tuple[Link, Mismatch]:
    own = {key: value for key, value in changes.items() if key != "mismatch"}
    if not isinstance(wrong := changes.get("mismatch", {}), dict):
        raise InputError("in trainer.variations, mismatch takes keys, as {mismatch:{doppler:0.5}}")
    return link.replace(**own), Mismatch(**wrong)
