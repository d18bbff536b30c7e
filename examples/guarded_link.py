"""A link with guard tones: unfolded evaluate link=guarded_link.Guarded receiver=soft"""

from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor

from unfolded import Hop, Link, Operator, Random


class GuardedOperator(Operator["Guarded"]):
    """Symbols (blocks, S) lie on some tones of the grid (blocks, 1 path, 1 symbol, tones)."""

    def place(self, symbols: Tensor) -> Tensor:
        return self.link.on_tones(symbols)[:, None, None]

    def collect(self, grid: Tensor) -> Tensor:
        return grid[:, 0, 0].index_select(1, self.link.used.to(grid.device))

    # Each symbol has a tone of its own at unit gain, so variances go where symbols go.
    def place_power(self, variance: Tensor) -> Tensor:
        return self.place(variance)

    def collect_power(self, grid: Tensor) -> Tensor:
        return self.collect(grid)


class Guarded(Link):
    """One OFDM symbol, with `guards` empty tones at each edge and an empty one at the carrier."""

    operator: ClassVar[type[GuardedOperator]] = GuardedOperator

    subcarriers: int = Field(64, ge=32, le=4096)
    guards: int = Field(6, ge=0, le=12)

    @property
    def used(self) -> Tensor:
        """The tones in use, in the transform's order."""
        reach = self.subcarriers // 2 - self.guards
        return torch.cat([torch.arange(1, reach), torch.arange(-reach, 0) + self.subcarriers])

    @property
    def grid(self) -> tuple[int, int]:
        return 1, self.subcarriers

    @property
    def symbol_count(self) -> int:
        return len(self.used)

    def on_tones(self, values: Tensor) -> Tensor:
        empty = values.new_zeros(len(values), self.subcarriers)
        return empty.index_copy(1, self.used.to(values.device), values)

    def paths(self) -> tuple[list[Hop], bool]:
        return [self.hop(4)], False

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        taps = self.hop(4).draw(random, len(symbols))
        pilots = self.on_tones(random.normal(*symbols.shape).sgn())[:, None]
        sent = self.on_tones(symbols)[:, None] + pilots
        samples = torch.fft.ifft(torch.fft.fft(taps.mT, self.subcarriers) * sent, norm="ortho")
        return random.add_noise(samples, noise_variance), pilots, {"end_to_end": taps}
