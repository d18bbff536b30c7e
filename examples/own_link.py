"""A link of your own: unfolded evaluate link=own_link.PointToPoint receiver=soft"""

from functools import cached_property

import torch
from pydantic import Field
from torch import Tensor

from unfolded import Hop, Link, Random, learnable


class PointToPoint(Link):
    """One OFDM symbol over a static channel, with a pilot added to every tone."""

    subcarriers: int = Field(64, ge=8, le=4096)
    taps: int = Field(4, ge=1, le=8)
    pilot_power: float = Field(0.5, gt=0)

    @property
    def grid(self) -> tuple[int, int]:
        return 1, self.subcarriers

    @cached_property
    def channel(self) -> Hop:
        return self.hop(self.taps)  # follows link.profile and link.channel_file

    def paths(self) -> tuple[list[Hop], bool]:
        return [self.channel], False

    @learnable(pace=0.5)
    def pilot_shape(self) -> list[float]:
        return [1.0] * self.subcarriers  # trainer.design=true may learn other amplitudes

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        taps = self.channel.draw(random, len(symbols))  # (blocks, taps, 1)
        shape = self.pilot_shape(symbols)
        amplitudes = shape * (self.pilot_power / shape.square().mean()).sqrt()
        pilots = random.normal(len(symbols), *self.grid).sgn() * amplitudes
        sent = symbols[:, None] + pilots
        self.radiate(lambda: {"source": torch.fft.ifft(sent, norm="ortho")})
        tones = torch.fft.fft(taps.mT, self.subcarriers) * sent
        samples = random.add_noise(torch.fft.ifft(tones, norm="ortho"), noise_variance)
        return samples, pilots, {"end_to_end": taps}
