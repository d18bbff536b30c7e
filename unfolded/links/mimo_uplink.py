"""A 5G uplink slot: several users on the same tones, and an antenna array at the base station."""

import math
from functools import cached_property
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.channels.source import MOTION_KEYS, DrawArray, Scene
from unfolded.dsp.constellations import Modulation
from unfolded.dsp.ofdm import add_prefix, to_samples
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant, power, scatter
from unfolded.errors import InputError, warn
from unfolded.links.base import Link, Prefix, every_block
from unfolded.links.blocks import Channels
from unfolded.links.caching import per_link
from unfolded.links.design import learnable, scaled_to
from unfolded.links.dmrs import Dmrs
from unfolded.links.emissions import numbered
from unfolded.links.limits import require_multiple, require_prefix, require_size
from unfolded.links.mimo_operator import MimoOperator
from unfolded.priors.covariances import sample_factors
from unfolded.priors.separable import KroneckerBasis, SeparablePrior
from unfolded.settings import added

Count = Annotated[int, Field(ge=0)]

# The users' channels from which the prior's covariances are taken, and how many are drawn at once.
_FITTED, _FITTED_AT_ONCE = 1024, 32
# Fewer are, if one path of each would have more gains than this.
_GAINS_AT_ONCE = 2**17


def panel_rows(antennas: int) -> int:
    """The rows of the most nearly square panel of so many antennas."""
    return max(n for n in range(1, math.isqrt(antennas) + 1) if antennas % n == 0)


class MimoUplink(Link):
    """Several users send a 5G slot on the same tones to a base station with an antenna array.

    Each user has one antenna, and the channel multiplies each tone by a gain.

    With `training=orthogonal`, the users take turns on the tones of the `pilot_symbols`. With
    `dmrs`, each sends a port of 5G's reference signal from each of them on. With `superimposed`,
    each has data everywhere, and gives the share `pilot_power` to pilots on top.
    Every user sends unit mean power on the used tones, and `snr_db` is that over the noise of one
    antenna. `profile` is `clusters`, a table of delays, Sionna's `umi`, `uma` or `cdl_a` to
    `cdl_e`, or `iid` for new gains on every resource element.

    Samples: (blocks, antennas, symbols, subcarriers). Pilots: (blocks, users, symbols, used tones).
    Channels: `end_to_end` (blocks, users, antennas, symbols, used tones). Used tones run from the
    lowest frequency up, and data by user, then symbol, then tone.
    """

    name: ClassVar[str] = "mimo_uplink"
    operator: ClassVar[type[MimoOperator]] = MimoOperator
    snr_range_db: ClassVar[tuple[float, float]] = (-10.0, 20.0)
    _source_keys: ClassVar[tuple[str, ...]] = (
        "delay_spread_ns",
        "clusters",
        "angle_spread_deg",
        "antenna_correlation",
        *MOTION_KEYS,
    )
    _start_keys: ClassVar[tuple[str, ...]] = ("pilot_symbols", "pilot_power")

    users: Annotated[int, Field(ge=1, le=32)] = 4
    antennas: Annotated[int, Field(ge=1, le=256)] = 16
    antenna_rows: Annotated[int, Field(ge=1)] | None = None
    subcarriers: Annotated[int, Field(ge=4, le=4096)] = 624
    guard_tones: tuple[Count, Count] = (0, 0)
    dc_null: bool = False
    cyclic_prefix: Prefix = 44
    symbols: Annotated[int, Field(ge=1, le=140)] = 14
    subcarrier_spacing_hz: Annotated[float, Field(ge=1, le=1e8)] = 15e3
    training: Literal["orthogonal", "superimposed", "dmrs"] = "orthogonal"
    pilot_symbols: Annotated[tuple[Count, ...], Field(min_length=1)] = (2, 11)
    pilot_power: Annotated[float, Field(ge=1e-4, le=0.99)] = 0.15
    dmrs_type: Literal[1, 2] = added(1)
    dmrs_length: Literal[1, 2] = added(1)
    dmrs_ports: Annotated[tuple[Count, ...], Field(min_length=1)] | None = added(None)
    dmrs_empty_groups: Annotated[int, Field(ge=1, le=3)] | None = added(None)
    carrier_hz: Annotated[float, Field(ge=1e6, le=1e12)] = 2.6e9
    speed_km_h: Annotated[float, Field(ge=0, le=1e4)] = 3.0
    clusters: Annotated[int, Field(ge=1, le=256)] = 12
    angle_spread_deg: Annotated[float, Field(ge=0, le=180)] = 15.0
    antenna_correlation: Annotated[float, Field(ge=0, le=0.9999)] = added(0.0)
    modulation: Modulation = "16qam"
    profile: str = "clusters"

    def check(self) -> None:
        if self.antennas % self.rows:
            require_multiple(self, "antennas", "antenna_rows")
        if self.training == "dmrs":
            self._dmrs.check(self.users)
            if self.is_designed:
                raise InputError(
                    "a design starts from link.training=orthogonal or superimposed, not dmrs"
                )
        if len(self.tones) < max(self.pilot_spacing, 12 if self.training == "dmrs" else 2):
            raise InputError(
                f"link.subcarriers={self.subcarriers} and link.guard_tones leave {len(self.tones)} "
                f"tones, too few for the pilots of link.users={self.users}"
            )
        require_prefix(self, min(self.cyclic_prefix, self.subcarriers), 1)
        listed = self._dmrs.rows.tolist() if self.training == "dmrs" else self.pilot_symbols
        if self.training != "superimposed" and not (
            max(listed) < self.symbols and len(set(listed)) == len(listed) < self.symbols
        ):
            raise InputError(
                f"link.pilot_symbols={list(self.pilot_symbols)} must differ, lie below "
                f"link.symbols={self.symbols}, and leave a symbol for data"
                + f"; the pilots are on {listed}"
                * (self.training == "dmrs")
            )
        require_size(
            self.block_values, "link.users, link.antennas, link.symbols and link.subcarriers"
        )
        _ = self._draw_channels  # a bad file or profile is an error now, not at the first draw
        shift = self.scene.cycles_a_symbol
        if shift > 0.1 and not self.channel_file:
            warn(
                f"link.speed_km_h={self.speed_km_h:g} shifts by {shift:.2f} cycles a symbol, but "
                "this link leaves out the interference between tones that would follow"
            )

    def idle_keys(self) -> dict[str, str]:
        others = ["pilot_symbols" if self.training == "superimposed" else "pilot_power"]
        if self.training != "dmrs":
            others += [key for key in type(self).model_fields if key.startswith("dmrs_")]
        return super().idle_keys() | {
            "channel_prior": "on mimo_uplink, whose prior is always fitted",
            "rician_k_db": "on mimo_uplink: link.profile=cdl_d has a line of sight",
            "path_delays": "on mimo_uplink, which never rounds them",
            "sample_rate_hz": "on mimo_uplink: set link.subcarrier_spacing_hz",
            **dict.fromkeys(others, f"with link.training={self.training}"),
        }

    def with_doppler(self, factor: float) -> Self:
        if self.channel_file:
            return super().with_doppler(factor)
        return self.replace(speed_km_h=self.speed_km_h * factor)

    # The slot.

    @property
    def grid(self) -> tuple[int, int]:
        return self.symbols, self.subcarriers

    @property
    def antenna_count(self) -> int:
        return self.antennas

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return self.antennas, *self.grid

    @property
    def rows(self) -> int:
        """Of the panel: `antenna_rows`, or as many as make it most nearly square."""
        return self.antenna_rows or panel_rows(self.antennas)

    @cached_property
    def tones(self) -> np.ndarray:
        """The used tones' distances from the carrier, in spacings."""
        below, above = self.guard_tones
        tones = np.arange(below, self.subcarriers - above) - self.subcarriers // 2
        return tones[tones != 0] if self.dc_null else tones

    @cached_property
    def tone_bins(self) -> np.ndarray:
        return self.tones % self.subcarriers

    @property
    def is_superimposed(self) -> bool:
        """Whether data lie on every symbol. With a design they do, whatever it started from."""
        return self.training == "superimposed" or self.is_designed

    @property
    def _dmrs(self) -> Dmrs:
        ports = self.dmrs_ports or tuple(range(self.users))
        return Dmrs(
            self.dmrs_type, self.dmrs_length, self.pilot_symbols, ports, self.dmrs_empty_groups
        )

    @property
    def pilot_spacing(self) -> int:
        """How many tones apart a user's pilots are, or their cover code repeats."""
        if self.training == "dmrs":
            return 2 * self._dmrs.groups
        return 1 if self.is_superimposed else self.users

    @cached_property
    def has_data(self) -> np.ndarray:
        """(symbols, used tones)."""
        if self.training == "dmrs":
            return self._dmrs.pattern(self.symbols, len(self.tones))[1]
        taken = () if self.is_superimposed else self.pilot_symbols
        return ~np.isin(np.c_[: self.symbols], taken).repeat(len(self.tones), 1)

    @cached_property
    def _data_places(self) -> np.ndarray:
        return np.flatnonzero(self.has_data)

    @property
    def data_power(self) -> float:
        return 1 - self.pilot_power if self.training == "superimposed" else 1.0

    @cached_property
    def _sequence(self) -> np.ndarray:
        """Fixed pseudo-random QPSK, (users, symbols, used tones)."""
        shape = self.users, self.symbols, len(self.tones)
        # NumPy promises that this generator's stream never changes.
        return np.exp(0.5j * np.pi * (np.random.RandomState(0).randint(4, size=shape) + 0.5))

    @cached_property
    def _tile(self) -> np.ndarray:
        """The pilots' amplitudes (users, symbols, users), which repeat along the tones."""
        if self.training == "superimposed":
            return np.full((self.users, self.symbols, self.users), math.sqrt(self.pilot_power))
        rows = np.isin(np.c_[: self.symbols], self.pilot_symbols)
        return np.eye(self.users)[:, None] * rows * math.sqrt(self.users)

    @cached_property
    def _in_tile(self) -> np.ndarray:
        return np.arange(len(self.tones)) % self.users

    @cached_property
    def pilot_grid(self) -> np.ndarray:
        """The pilots without a design, (users, symbols, used tones)."""
        if self.training == "dmrs":
            return self._sequence[0] * self._dmrs.pattern(self.symbols, len(self.tones))[0]
        return self._sequence * self._tile[..., self._in_tile]

    @property
    def symbol_count(self) -> int:
        return self.users * len(self._data_places)

    @property
    def coded_symbols(self) -> np.ndarray:
        return np.arange(self.symbol_count).reshape(self.users, -1)

    @property
    def sent_energy(self) -> float:
        return self.users * self.symbols * len(self.tones)

    @property
    def block_values(self) -> int:
        return math.prod(self.grid) * self.users * max(self.antennas, self.users)

    def on_grid(self, values: Tensor) -> Tensor:
        """One value for each symbol (B, S), as (B, users, symbols, used tones)."""
        values = values.unflatten(1, (self.users, -1))
        slot = scatter(values, constant(self._data_places, values), self.has_data.size)
        return slot.unflatten(2, self.has_data.shape)

    def at_data(self, values: Tensor) -> Tensor:
        """From (..., symbols, used tones) to the N places that carry data, (..., N)."""
        places = constant(self._data_places, values).expand(*values.shape[:-2], -1)
        return values.flatten(-2).gather(-1, places)  # several times as fast as index_select

    def off_grid(self, grid: Tensor) -> Tensor:
        return self.at_data(grid).flatten(1)

    def to_samples(self, tones: Tensor) -> Tensor:
        """The samples of OFDM symbols that have these values on the used tones."""
        return to_samples(scatter(tones, constant(self.tone_bins, tones), self.subcarriers))

    def _on_air(self, tones: Tensor) -> Tensor:
        return add_prefix(self.to_samples(tones), min(self.cyclic_prefix, self.subcarriers))

    def _energy(self, tones: Tensor) -> Tensor:
        """Of each user's slot (users, symbols, used tones), with the prefix counted as data's."""
        return power(self._on_air(tones)).mean(-1).sum(-1) * self.subcarriers

    @cached_property
    def _budget(self) -> tuple[np.ndarray, np.ndarray]:
        """Each user's energy in a slot without a design: all of it, and the pilots'."""
        pilots = self._energy(torch.tensor(self.pilot_grid)).numpy()
        rows = self.symbols - len(self.pilot_symbols) * (self.training == "orthogonal")
        return pilots + rows * len(self.tones) * self.data_power, pilots

    @learnable("fraction")
    def pilot_share(self) -> float:
        return float(np.mean(self._budget[1] / self._budget[0]))

    @learnable("complex", pace=0.25)
    def pilot_shape(self) -> np.ndarray:
        """Multiplies the fixed sequence, so that a design fits any number of tones."""
        return self._tile

    @learnable(pace=0.5)
    def data_shape(self) -> np.ndarray:
        """On each OFDM symbol."""
        return np.ones(self.symbols)

    def transmitter(self, noise_variance: Tensor) -> dict[str, Tensor]:
        like, total = noise_variance, constant(self._budget[0], noise_variance)
        share, data = self.pilot_share(like), self.data_shape(like).expand(self.users, -1)
        tiles = self.pilot_shape(like).index_select(-1, constant(self._in_tile, like))
        pilots, has = tiles * constant(self._sequence, like), data.square().sum(1) * len(self.tones)
        return {
            "pilots": scaled_to(pilots, self._energy(pilots), share * total),
            "data_amplitudes": scaled_to(data, has, (1 - share) * total),
        }

    def amplitudes(self, like: Tensor) -> Tensor:
        """Of each data symbol (S,), or one for all."""
        if not self.is_designed:
            return like.real.new_full((1,), math.sqrt(self.data_power))
        return self.transmitter(like)["data_amplitudes"].repeat_interleave(len(self.tones))

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        blocks, pilots = len(symbols), constant(self.pilot_grid, symbols)
        pilots = self.transmitter(symbols)["pilots"] if self.is_designed else pilots
        channel = self._draw_channels(random, blocks, self.users).response()
        sent = self.on_grid(symbols * self.amplitudes(symbols)) + pilots
        self.radiate(lambda: numbered("user", self._on_air(sent).unbind(1)))
        samples = self.to_samples((channel * sent[:, :, None]).sum(1))
        noisy = random.add_noise(samples, noise_variance)
        return noisy, every_block(pilots, blocks), {"end_to_end": channel}

    # The channel.

    @cached_property
    def scene(self) -> Scene:
        seconds = (1 + self.cyclic_prefix / self.subcarriers) / self.subcarrier_spacing_hz
        slot = self.rows, self.antennas // self.rows, self.symbols, seconds
        motion = self.carrier_hz, self.speed_km_h / 3.6
        band = self.subcarriers, self.subcarrier_spacing_hz
        rays = self.clusters, math.radians(self.angle_spread_deg)
        return Scene(*slot, *motion, self.tones, *band, *rays)

    def paths(self) -> tuple[list[Hop], bool]:
        """None: no formula gives these channels' statistics, so `prior` measures them."""
        return [], False

    @per_link
    def prior(self, tolerance: float) -> SeparablePrior:
        return SeparablePrior(KroneckerBasis(lambda: self._factors, self.users, tolerance))

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        size = min(_FITTED_AT_ONCE, _GAINS_AT_ONCE // (self.antennas * self.symbols))
        batches = (
            self._draw_channels(Random(0, "train", step), size, 1)
            for step in range(_FITTED // size)
        )
        return sample_factors(batches, self.tones, 1 / max(self.pilot_spacing, 4))

    @cached_property
    def _draw_channels(self) -> DrawArray:
        return self.channel_source.array(self.scene)
