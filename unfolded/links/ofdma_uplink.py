"""Zhang, Dai, Li and Ye (2009): an OFDMA uplink with pilots superimposed over the whole band."""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.dsp.ofdm import convolve, on_air, steering, to_samples
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import TINY, constant, scatter
from unfolded.errors import InputError, warn
from unfolded.links.base import Hertz, Link, Prefix, Taps, Tones, every_block
from unfolded.links.blocks import Channels
from unfolded.links.caching import per_link
from unfolded.links.design import energy_on_air, learnable, scaled_to
from unfolded.links.emissions import numbered
from unfolded.links.limits import require_multiple, require_prefix, require_size
from unfolded.links.offsets import without_prefix
from unfolded.links.operator import Operator
from unfolded.priors.basis import own_branch
from unfolded.settings import added


class OfdmaUplinkOperator(Operator["OfdmaUplink"]):
    """One path for each user. Variation within a symbol counts as noise."""

    settles_fast = True

    @cached_property
    def pilots(self) -> Tensor:
        return self.observation.pilots[:, :, None]

    @cached_property
    def _amplitudes(self) -> Tensor | None:
        """The amplitude of each symbol, if a design sets it."""
        return self.link.amplitudes(self.noise_variance) if self.link.is_designed else None

    def _scaled(self, values: Tensor, exponent: int) -> Tensor:
        return values if self._amplitudes is None else values * self._amplitudes**exponent

    def place(self, symbols: Tensor) -> Tensor:
        return self.link.place_data(self._scaled(symbols, 1))

    def collect(self, grid: Tensor) -> Tensor:
        return self._scaled(self.link.off_tones(self.link.own_subbands(grid)), 1)

    def place_power(self, variance: Tensor) -> Tensor:
        return self.link.place_data(self._scaled(variance, 2))

    def collect_power(self, grid: Tensor) -> Tensor:
        return self._scaled(self.link.off_tones(self.link.own_subbands(grid)), 2)

    def noise(self, gains: Tensor) -> Tensor:
        if not self.link.vary_within_symbol:
            return self.noise_variance
        return self.noise_variance + constant(self.link.leaked_power, self.noise_variance)

    def channels(self, coefficients: Tensor) -> Channels:
        return {"end_to_end": self.basis.taps(coefficients)}

    def response_of(self, channels: Channels) -> Tensor:
        return self.basis.response_of(channels["end_to_end"])

    def equalise(
        self,
        response: Tensor,
        gains: Tensor,
        symbols: Tensor,
        spread: Tensor,
        residual: Tensor,
        noise: Tensor,
        leaked: tuple[Tensor, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The matched filter, on each user's own subband alone."""
        link, weights = self.link, noise.reciprocal().expand(residual.shape)
        response, gains = (link.own_subbands(own_branch(part)) for part in (response, gains))
        matched = self._scaled(link.off_tones(response.conj() * residual * weights), 1)
        variance = (self._scaled(link.off_tones(gains * weights), 2) + TINY).reciprocal()
        return symbols + matched * variance, variance


class OfdmaUplink(Link):
    """Users send on adjacent subbands, and add weak pilots over the whole band to their data.

    A block is one frame, and each user has a channel of its own.

    The `overlap` symbols at each edge are scored by the neighbouring frames. With
    `training=multiplexed`, each user has `multiplexed_pilots` unit pilots and no superimposed
    ones; `multiplexed_span` puts them in its own `subband`, or over the whole `band`. `doppler_hz`
    is one value, or one for each user.
    Samples: (blocks, symbols, samples). Pilots: (blocks, users, tones).
    Channels: `end_to_end` (blocks, users, taps, symbols).

    Paper: zhang2009.
    """

    name: ClassVar[str] = "ofdma_uplink"
    operator: ClassVar[type[OfdmaUplinkOperator]] = OfdmaUplinkOperator
    _tap_keys: ClassVar[Any] = ("taps",)
    accepts_any_pilots: ClassVar[bool] = False
    reports_symbol_mean: ClassVar[bool] = True

    subcarriers: Tones = 512
    users: Annotated[int, Field(ge=1, le=64)] = 4
    taps: Taps = 10
    cyclic_prefix: Prefix = 15
    symbols: Annotated[int, Field(ge=1, le=8192)] = 256
    overlap: Annotated[int, Field(ge=0)] = 16
    doppler_hz: Hertz | tuple[Hertz, ...] = 300.0
    pilot_power: Annotated[float, Field(ge=1e-6, le=100)] = 0.01
    vary_within_symbol: bool = False
    training: Literal["superimposed", "multiplexed"] = "superimposed"
    multiplexed_pilots: Annotated[int, Field(ge=1)] = 16
    multiplexed_span: Literal["subband", "band"] = added("subband")

    def check(self) -> None:
        require_multiple(self, "subcarriers", "users")
        if len(self._dopplers) != self.users:
            raise InputError(
                f"link.doppler_hz needs one value, or one for each of {self.users} users"
            )
        require_size(self.block_values, "link.symbols, link.subcarriers, link.users and link.taps")
        if 2 * self.overlap >= self.symbols:
            raise InputError(
                f"link.overlap={self.overlap} at both edges leaves none of "
                f"link.symbols={self.symbols} to score"
            )
        require_prefix(self, self.cyclic_prefix, self.every_hop.taps)
        if self.training == "multiplexed":
            self._check_multiplexed()
        elif self.unknowns > self.subcarriers:
            raise InputError(
                f"link.users={self.users} with {self.every_hop.taps} taps each do not fit in "
                f"link.subcarriers={self.subcarriers}, so their pilots would overlap"
            )
        elif self.unknowns > 0.2 * self.subcarriers:
            warn("link.users times the taps is over a fifth of link.subcarriers, the paper's limit")
        most = 0.5 / (1 + self.cyclic_prefix / self.subcarriers)
        if self.setting("frequency_offset") > most and self.training == "superimposed":
            warn(f"link.frequency_offset: pilots that are one pulse a symbol alias past {most:.3f}")
        if self.cycles > 0.1 * self.symbols and not self.vary_within_symbol:
            warn("link.doppler_hz changes the channel within a symbol; set link.vary_within_symbol")

    def _check_multiplexed(self) -> None:
        pilots, width = self.multiplexed_pilots, self.subcarriers // self.users
        if width % pilots or pilots == width:
            raise InputError(
                f"link.multiplexed_pilots={pilots} must divide a subband of {width} tones "
                "and leave room for data"
            )
        taps = self.every_hop.taps
        if pilots * (self.users if self.multiplexed_span == "subband" else 1) < taps:
            raise InputError(f"link.multiplexed_pilots={pilots} is too few for {taps} taps")

    def idle_keys(self) -> dict[str, str]:
        multiplexed = ["multiplexed_pilots", "multiplexed_span"]
        others = ["pilot_power"] if self.training == "multiplexed" else multiplexed
        return super().idle_keys() | dict.fromkeys(others, f"with link.training={self.training}")

    @property
    def _dopplers(self) -> tuple[float, ...]:
        shift = self.doppler_hz
        return shift if isinstance(shift, tuple) else (shift,) * self.users

    @property
    def _samples(self) -> int:
        return self.symbols * (self.subcarriers + self.cyclic_prefix)

    @property
    def cycles(self) -> float:
        """The fastest user's Doppler shift, in cycles a frame."""
        return max(self._dopplers) * self._samples / self.sample_rate_hz

    @cached_property
    def leaked_power(self) -> np.ndarray:
        """What variation within a symbol moves between the tones of each subband, (tones,)."""
        cycles = np.array(self._dopplers) * self.subcarriers / self.sample_rate_hz
        return np.repeat((math.pi * cycles) ** 2 / 6, self.subcarriers // self.users)

    @property
    def every_hop(self) -> Hop:
        """The first user's channel, with one step a symbol. All have the same delay profile."""
        return self._hops(self.symbols)[0]

    @per_link
    def _hops(self, steps: int) -> list[Hop]:
        cycles = {shift: shift * self._samples / self.sample_rate_hz for shift in self._dopplers}
        by_shift = {shift: self.hop(self.taps, (x / steps,), steps) for shift, x in cycles.items()}
        return [by_shift[shift] for shift in self._dopplers]

    def _draw_taps(self, random: Random, blocks: int, steps: int) -> Tensor:
        hops = self._hops(steps)
        if len(set(hops)) == 1:
            return hops[0].draw(random, blocks, self.users)
        return torch.stack([hop.draw(random, blocks) for hop in hops], 1)

    @property
    def unknowns(self) -> int:
        """NL, the number of taps of all users together."""
        return self.users * self.every_hop.taps

    def paths(self) -> tuple[list[Hop], bool]:
        return self._hops(self.symbols), False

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
    def sent_energy(self) -> float:
        return self.symbol_count + self.symbols * float(np.sum(np.abs(self.pilot_grid) ** 2))

    @property
    def coded_symbols(self) -> np.ndarray:
        by_user = super().coded_symbols.reshape(self.symbols - 2 * self.overlap, self.users, -1)
        return by_user.swapaxes(0, 1).reshape(self.users, -1)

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
        """(10), or a comb shared among the users; (users, tones)."""
        if self.training == "superimposed":
            delays = tuple(range(0, self.unknowns, self.every_hop.taps))
            return math.sqrt(self.pilot_power) * steering(delays, self.subcarriers)
        spacing = self.subcarriers // self.users // self.multiplexed_pilots
        comb = np.arange(self.subcarriers) % spacing == spacing // 2
        in_turn = np.arange(self.subcarriers) // spacing % self.users == np.c_[: self.users]
        owners = self.subbands[:, 0] if self.multiplexed_span == "subband" else in_turn
        return (owners * comb).astype(complex)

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

    @cached_property
    def _budget(self) -> tuple[np.ndarray, np.ndarray]:
        """Each user's energy in one symbol of the paper's design: all of it, and the pilots'."""
        pilots = energy_on_air(torch.tensor(self.pilot_grid), self.cyclic_prefix).numpy()
        return pilots + len(self._data_tones) / self.users, pilots

    @learnable("fraction")
    def pilot_share(self) -> np.ndarray:
        return self._budget[1] / self._budget[0]

    @learnable("complex", pace=0.25)
    def pilot_shape(self) -> np.ndarray:
        return self.pilot_grid

    @learnable(pace=0.05)
    def data_shape(self) -> np.ndarray:
        return np.ones((self.users, len(self._data_tones) // self.users))

    def transmitter(self, noise_variance: Tensor) -> dict[str, Tensor]:
        like, total = noise_variance, constant(self._budget[0], noise_variance)
        share, pilots, data = self.pilot_share(like), self.pilot_shape(like), self.data_shape(like)
        return {
            "pilots": scaled_to(pilots, energy_on_air(pilots, self.cyclic_prefix), share * total),
            "data_amplitudes": scaled_to(data, data.square().sum(1), (1 - share) * total),
        }

    def amplitudes(self, like: Tensor) -> Tensor:
        """Return the amplitude that a design gives each symbol of a block."""
        return self.transmitter(like)["data_amplitudes"].flatten().repeat(self.symbols)

    @property
    def _cuts_own_window(self) -> bool:
        return self.vary_within_symbol

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        blocks, pilots = len(symbols), constant(self.pilot_grid, symbols)
        if self.is_designed:
            pilots = self.transmitter(symbols)["pilots"]
            symbols = symbols * self.amplitudes(symbols)

        def sent() -> Tensor:
            return on_air(self.place_data(symbols) + pilots[:, None], self.cyclic_prefix)

        self.radiate(lambda: numbered("user", sent().unbind(1)))
        if self.vary_within_symbol:
            taps, stream = self._draw_taps(random, blocks, self._samples), sent().flatten(2)
            samples, taps = (
                without_prefix(self, part.unflatten(-1, (self.symbols, -1)), random)
                for part in (convolve(taps, stream).sum(1), taps)
            )
            taps = taps.mean(-1)
        else:
            taps = self._draw_taps(random, blocks, self.symbols)
            waves = steering(tuple(range(taps.shape[2])), self.subcarriers)
            delayed_pilots = (pilots[:, None] * constant(waves, taps)).flatten(0, 1)
            training = taps.flatten(1, 2).mT @ delayed_pilots
            samples = to_samples(self.own_gains(taps) * self.on_tones(symbols) + training)
        samples = random.add_noise(samples, noise_variance)
        return samples, every_block(pilots, blocks), {"end_to_end": taps}
