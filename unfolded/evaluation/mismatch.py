"""What a receiver is told wrongly."""

from dataclasses import replace
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from unfolded.links.base import Link
from unfolded.links.blocks import Channels, Observation
from unfolded.links.impairments import per_block
from unfolded.settings import Settings, added

_GOLDEN = (5**0.5 - 1) / 2


class Mismatch(Settings):
    """The receiver's noise level is `noise_db` too high, it takes the Doppler as `doppler` times
    the true one, and each block's samples have an unknown gain within ±`gain_db`. Oracles are not
    misled."""

    prefix: ClassVar[str] = "mismatch."

    noise_db: Annotated[float, Field(ge=-30, le=30)] = 0.0
    doppler: Annotated[float, Field(ge=0, le=100)] = 1.0
    gain_db: Annotated[float, Field(ge=0, le=60)] = added(0.0)

    def assumed(self, link: Link) -> Link:
        return link if self.doppler == 1 else link.with_doppler(self.doppler)

    def mislead(self, observation: Observation, assumed: Link) -> Observation:
        samples = self.amplified({"": observation.samples})[""]
        noise = observation.noise_variance * 10 ** (self.noise_db / 10)
        return replace(observation, link=assumed, samples=samples, noise_variance=noise)

    def amplified(self, channels: Channels, exponent: int = 1) -> Channels:
        if not self.gain_db:
            return channels
        return {k: x * per_block(self._gains(x) ** exponent, x) for k, x in channels.items()}

    def _gains(self, like: Tensor) -> Tensor:
        """Spread evenly over the range, however few the blocks are."""
        index = torch.arange(1, len(like) + 1, dtype=like.dtype.to_real(), device=like.device)
        return 10 ** ((index * _GOLDEN % 1 * 2 - 1) * self.gain_db / 20)
