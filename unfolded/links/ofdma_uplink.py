"""Zhang, Dai, Li and Ye (2009): an OFDMA uplink with pilots superimposed over the whole band."""

import math
from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.dsp.ofdm import add_prefix, convolve, steering, to_samples
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant, scatter
from unfolded.errors import InputError, warn
from unfolded.links.base import Hertz, Link, Prefix, Taps, Tones, every_block
from unfolded.links.blocks import Channels
from unfolded.links.operator import Operator


class OfdmaUplinkOperator(Operator["OfdmaUplink"]):
    """One path for each user. Variation within a symbol counts as noise."""

    @cached_property
    def pilots(self) -> Tensor:
        return self.observation.pilots[:, :, None]

    def place(self, symbols: Tensor) -> Tensor:
        return self.link.place_data(symbols)

    def collect(self, grid: Tensor) -> Tensor:
        return self.link.off_tones(self.link.own_subbands(grid))

    def place_power(self, variance: Tensor) -> Tensor:
        return self.place(variance)

    def collect_power(self, grid: Tensor) -> Tensor:
        return self.collect(grid)

    def noise(self, gains: Tensor) -> Tensor:
        cycles = self.link.doppler_hz * self.link.subcarriers / self.link.sample_rate_hz
        return self.noise_variance + self.link.vary_within_symbol * (math.pi * cycles) ** 2 / 6

    def channels(self, coefficients: Tensor) -> Channels:
        return {"end_to_end": self.prior.taps(coefficients)}

    def response_of(self, channels: Channels) -> Tensor:
        return self.prior.response_of(channels["end_to_end"])


class OfdmaUplink(Link):
    """Users on adjacent subbands, each with its own channel. A block is one frame.

    The `overlap` symbols at each edge are scored by the neighbouring frames. With
    `training=multiplexed`, each user has `multiplexed_pilots` unit pilots in its own subband
    and no superimposed ones. Samples: (blocks, symbols, samples). Pilots: (blocks, users, tones).
    Channels: `end_to_end` (blocks, users, taps, symbols).
    """

    name: ClassVar[str] = "ofdma_uplink"
    operator: ClassVar[type[OfdmaUplinkOperator]] = OfdmaUplinkOperator
    accepts_any_pilots: ClassVar[bool] = False

    subcarriers: Tones = 512
    users: Annotated[int, Field(ge=1, le=64)] = 4
    taps: Taps = 10
    cyclic_prefix: Prefix = 15
    symbols: Annotated[int, Field(ge=1, le=8192)] = 256
    overlap: Annotated[int, Field(ge=0)] = 16
    doppler_hz: Hertz = 300.0
    pilot_power: Annotated[float, Field(ge=1e-6, le=100)] = 0.01
    vary_within_symbol: bool = False
    training: Literal["superimposed", "multiplexed"] = "superimposed"
    multiplexed_pilots: Annotated[int, Field(ge=1)] = 16

    def check(self) -> None:
        self.require_multiple("subcarriers", "users")
        self.require_size(
            self.block_values, "link.symbols, link.subcarriers, link.users and link.taps"
        )
        if 2 * self.overlap >= self.symbols:
            raise InputError(
                f"link.overlap={self.overlap} at both edges leaves none of "
                f"link.symbols={self.symbols} to score"
            )
        self.require_prefix(self.cyclic_prefix, self.every_hop.taps)
        if self.training == "multiplexed":
            self._check_multiplexed()
        elif self.unknowns > self.subcarriers:
            raise InputError(
                f"link.users={self.users} with {self.every_hop.taps} taps each do not fit in "
                f"link.subcarriers={self.subcarriers}, so their pilots would overlap"
            )
        elif self.unknowns > 0.2 * self.subcarriers:
            warn("link.users times the taps is over a fifth of link.subcarriers, the paper's limit")
        if self.cycles > 0.1 * self.symbols and not self.vary_within_symbol:
            warn("link.doppler_hz changes the channel within a symbol; set link.vary_within_symbol")

    def _check_multiplexed(self) -> None:
        pilots, width = self.multiplexed_pilots, self.subcarriers // self.users
        if width % pilots or pilots == width:
            raise InputError(
                f"link.multiplexed_pilots={pilots} must divide a subband of {width} tones "
                "and leave room for data"
            )
        if pilots * self.users < self.every_hop.taps:
            raise InputError(
                f"link.multiplexed_pilots={pilots} is too few for {self.every_hop.taps} taps"
            )

    @property
    def _tap_keys(self) -> tuple[str, ...]:
        return ("taps",)

    def idle_keys(self) -> dict[str, str]:
        other = "pilot_power" if self.training == "multiplexed" else "multiplexed_pilots"
        return super().idle_keys() | {other: f"with link.training={self.training}"}

    @property
    def cycles(self) -> float:
        """The Doppler shift in cycles a frame."""
        samples = self.symbols * (self.subcarriers + self.cyclic_prefix)
        return self.doppler_hz * samples / self.sample_rate_hz

    @cached_property
    def every_hop(self) -> Hop:
        """A user's channel, with one step a symbol."""
        return self.hop(self.taps, (self.cycles / self.symbols,), self.symbols)

    @cached_property
    def _hop_by_sample(self) -> Hop:
        steps = self.symbols * (self.subcarriers + self.cyclic_prefix)
        return self.hop(self.taps, (self.cycles / steps,), steps)

    @property
    def unknowns(self) -> int:
        """NL."""
        return self.users * self.every_hop.taps

    def paths(self) -> tuple[list[Hop], bool]:
        return [self.every_hop] * self.users, False

    @property
    def grid(self) -> tuple[int, int]:
        return self.symbols, self.subcarriers

    @property
    def block_values(self) -> int:
        per_user = max(self.users, self.taps) if self.vary_within_symbol else self.users
        return math.prod(self.grid) * self.users * per_user

    @property
    def symbol_count(self) -> int:
        return self.symbols * len(self._data_tones)

    @property
    def scored(self) -> tuple[slice, slice]:
        first, last, width = self.overlap, self.symbols - self.overlap, len(self._data_tones)
        return slice(first * width, last * width), slice(first, last)

    @cached_property
    def subbands(self) -> np.ndarray:
        """1 where a tone belongs to a user, (users, 1, tones)."""
        return np.repeat(np.eye(self.users), self.subcarriers // self.users, 1)[:, None]

    @cached_property
    def pilot_grid(self) -> np.ndarray:
        """(10), or a comb within each subband; (users, tones)."""
        if self.training == "superimposed":
            delays = tuple(range(0, self.unknowns, self.every_hop.taps))
            return math.sqrt(self.pilot_power) * steering(delays, self.subcarriers)
        spacing = self.subcarriers // self.users // self.multiplexed_pilots
        comb = np.arange(self.subcarriers) % spacing == spacing // 2
        return (self.subbands[:, 0] * comb).astype(complex)

    @cached_property
    def _data_tones(self) -> np.ndarray:
        if self.training == "superimposed":
            return np.arange(self.subcarriers)
        return np.flatnonzero(~self.pilot_grid.any(0))

    def on_tones(self, values: Tensor) -> Tensor:
        """One value for each symbol (B, S), as (B, symbols, tones)."""
        values = values.unflatten(1, (self.symbols, -1))
        if self.training == "superimposed":
            return values
        return scatter(values, constant(self._data_tones, values), self.subcarriers)

    def off_tones(self, values: Tensor) -> Tensor:
        if self.training == "multiplexed":
            values = values[..., constant(self._data_tones, values)]
        return values.flatten(1)

    def place_data(self, symbols: Tensor) -> Tensor:
        return self.on_tones(symbols)[:, None] * constant(self.subbands, symbols)

    def own_subbands(self, grid: Tensor) -> Tensor:
        """From (B, users, symbols, tones), each user's own subband, side by side."""
        width = self.subcarriers // self.users
        parts = [part[..., n * width : (n + 1) * width] for n, part in enumerate(grid.unbind(1))]
        return torch.cat(parts, -1)

    def own_gains(self, taps: Tensor) -> Tensor:
        """The gain (B, symbols, tones) of whichever user has the tone, for `taps` by user."""
        waves = constant(steering(tuple(range(taps.shape[2])), self.subcarriers), taps)
        by_user = taps.mT @ waves.unflatten(1, (self.users, -1)).transpose(0, 1)
        return by_user.transpose(1, 2).flatten(2)

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        blocks, pilots = len(symbols), constant(self.pilot_grid, symbols)
        if self.vary_within_symbol:
            sent = self.place_data(symbols) + pilots[:, None]
            taps = self._hop_by_sample.draw(random, blocks, self.users)
            stream = add_prefix(to_samples(sent), self.cyclic_prefix).flatten(2)
            samples, taps = (
                part.unflatten(-1, (self.symbols, -1))[..., self.cyclic_prefix :]
                for part in (convolve(taps, stream).sum(1), taps)
            )
            taps = taps.mean(-1)
        else:
            taps = self.every_hop.draw(random, blocks, self.users)
            waves = steering(tuple(range(taps.shape[2])), self.subcarriers)
            delayed_pilots = (pilots[:, None] * constant(waves, taps)).flatten(0, 1)
            training = taps.flatten(1, 2).mT @ delayed_pilots
            samples = to_samples(self.own_gains(taps) * self.on_tones(symbols) + training)
        samples = random.add_noise(samples, noise_variance)
        return samples, every_block(pilots, blocks), {"end_to_end": taps}
