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

    def mislead(self, observation: Observation, assumed: Link, first: int) -> Observation:
        """What the receiver is given. The batch begins at block `first` of its run."""
        samples = self.amplified({"": observation.samples}, first)[""]
        noise = observation.noise_variance * 10 ** (self.noise_db / 10)
        return replace(observation, link=assumed, samples=samples, noise_variance=noise)

    def amplified(self, channels: Channels, first: int, exponent: int = 1) -> Channels:
        """`channels` times the gains of the blocks from `first` on, raised to `exponent`."""
        if not self.gain_db:
            return channels
        return {
            name: taps * per_block(self._gains(first, taps) ** exponent, taps)
            for name, taps in channels.items()
        }

    def _gains(self, first: int, like: Tensor) -> Tensor:
        """Steps of the golden ratio spread any run of blocks evenly over the range."""
        places = torch.arange(first + 1, first + 1 + len(like), dtype=torch.float64)
        gains = 10 ** ((places * _GOLDEN % 1 * 2 - 1) * self.gain_db / 20)
        return gains.to(like.device, like.dtype.to_real())
