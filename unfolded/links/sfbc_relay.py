"""Neves, Ribeiro, Silva and Gameiro (2012): Alamouti coding through an equalise-and-forward
relay, 2×2×1, beside a direct link."""

from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.dsp import alamouti
from unfolded.dsp.ofdm import frequency_response, steering, to_samples
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import TINY, constant, power, scatter
from unfolded.errors import InputError, warn
from unfolded.links.base import Link, Prefix, Taps, Tones, every_block
from unfolded.links.blocks import Channels
from unfolded.links.operator import Operator

# Noise on the hops (to the relay, from the relay), relative to the direct link's. Table 2.
_SCENARIOS = {1: (1.0, 1.0), 2: (0.1, 1.0), 3: (0.1, 0.1)}


class SfbcRelayOperator(Operator["SfbcRelay"]):
    """Three pairs of antennas: the direct link, the relay as its data sees it, and an offset.

    The relay equalises with estimated channels, so the data that it forwards carry a gain error
    which its fresh pilots do not. The third pair, fed on the pilots alone, is that difference.
    """

    @cached_property
    def _offset(self) -> Tensor:
        """The deviation of that gain error, (B, 1, 1): σ_Δ²·E[1/2Γ], with E[1/Γ] = 2/3."""
        noise = self.noise_variance * self.link.hop_noise[0] * (self.link.relay_csi == "estimated")
        error = noise * len(self.link.delays) / self.link.pilots_per_antenna
        return (error / (1 + error) / 3).sqrt()

    @cached_property
    def pilots(self) -> Tensor:
        comb = constant(self.link.pilot_grid, self._offset).expand(len(self._offset), -1, -1)
        return _by_phase(comb, comb, comb * self._offset)

    def place(self, symbols: Tensor) -> Tensor:
        return self._both_phases(alamouti.encode(symbols))

    def collect(self, grid: Tensor) -> Tensor:
        return alamouti.encode_adjoint(self._sum_phases(grid))

    def place_power(self, variance: Tensor) -> Tensor:
        return self._both_phases(torch.stack([variance, alamouti.swap(variance)], 1) * 0.5)

    def collect_power(self, grid: Tensor) -> Tensor:
        first, second = self._sum_phases(grid).unbind(1)
        return (first + alamouti.swap(second)) * 0.5

    def noise(self, gains: Tensor) -> Tensor:
        is_data = constant(self.link.is_data, gains)
        second_hop = gains[:, 2:4, 0, -1:].mean(1)
        forwarded = self.link.forwarded_noise(self.noise_variance) * second_hop
        relayed = self.noise_variance * self.link.hop_noise[1] + forwarded * is_data
        return torch.cat([self.noise_variance.expand_as(relayed), relayed], 1)

    def channels(self, coefficients: Tensor) -> Channels:
        direct, relayed, offset = self.prior.response(coefficients)[:, :, 0, 0].split(2, 1)
        return {"end_to_end": relayed + offset * self._offset, "sd": direct}

    def response_of(self, channels: Channels) -> Tensor:
        pairs = [channels["sd"], channels["end_to_end"], torch.zeros_like(channels["sd"])]
        return torch.cat(pairs, 1)[:, :, None, None]

    def _both_phases(self, antennas: Tensor) -> Tensor:
        tones = self.link.on_tones(antennas)
        return _by_phase(tones, tones, torch.zeros_like(tones))

    def _sum_phases(self, grid: Tensor) -> Tensor:
        return self.link.off_tones(grid[:, :2, 0] + grid[:, 2:4, 1])


def _by_phase(direct: Tensor, relayed: Tensor, offset: Tensor) -> Tensor:
    silent = torch.zeros_like(direct)
    phases = [torch.cat([direct, silent, silent], 1), torch.cat([silent, relayed, offset], 1)]
    return torch.stack(phases, 2)


class SfbcRelay(Link):
    """Two phases: the base station sends to relay and user, then the relay forwards.

    `snr_db` is the direct link's Eb/N0. `taps` sizes the exponential and uniform profiles only.
    Samples: (blocks, 2 phases, samples). Pilots: (blocks, pilots), all 1. Channels: `end_to_end`
    (αΓ·h_ru) and `sd`, each (blocks, 2 antennas, tones).
    """

    name: ClassVar[str] = "sfbc_relay"
    operator: ClassVar[type[SfbcRelayOperator]] = SfbcRelayOperator
    snr_range_db: ClassVar[tuple[float, float]] = (0.0, 18.0)
    accepts_any_pilots: ClassVar[bool] = False
    _rate_only_places_delays: ClassVar[bool] = True

    subcarriers: Tones = 1024
    cyclic_prefix: Prefix = 256
    pilot_spacing: Annotated[int, Field(ge=2, le=8192)] = 4
    profile: str = "itu_ped_a"
    taps: Taps = 4
    scenario: Annotated[int, Field(ge=1, le=3)] = 1
    relay_csi: Literal["estimated", "perfect"] = "estimated"

    def check(self) -> None:
        self.require_multiple("subcarriers", "pilot_spacing", times=2)
        self.require_prefix(min(self.cyclic_prefix, self.subcarriers), self.every_hop.taps)
        pilots, spacing = self.pilots_per_antenna, f"link.pilot_spacing={self.pilot_spacing}"
        if pilots < len(self.delays):
            raise InputError(
                f"{spacing} leaves {pilots} pilots an antenna, too few for {len(self.delays)} taps"
            )
        if len(np.unique(self.delays % pilots)) < len(self.delays):
            warn(
                f"{spacing}: taps whose delays differ by a multiple of {pilots} samples alias "
                "onto each other, so the pilots cannot tell them apart and the error has a floor"
            )

    @property
    def _tap_keys(self) -> tuple[str, ...]:
        return ("taps",)

    @cached_property
    def every_hop(self) -> Hop:
        return self.hop(self.taps)

    @cached_property
    def delays(self) -> np.ndarray:
        return np.flatnonzero(self.every_hop.powers)

    def paths(self) -> tuple[list[Hop], bool]:
        return [self.every_hop] * 6, False

    @property
    def grid(self) -> tuple[int, int]:
        return 2, self.subcarriers

    @property
    def symbol_count(self) -> int:
        return self.subcarriers - 2 * self.pilots_per_antenna

    @property
    def pilots_per_antenna(self) -> int:
        return self.subcarriers // (2 * self.pilot_spacing)

    @property
    def sent_energy(self) -> float:
        return self.subcarriers

    @property
    def noise_at_0_db(self) -> float:
        return 1 / self.constellation.bits_per_symbol

    @property
    def hop_noise(self) -> tuple[float, float]:
        return _SCENARIOS[self.scenario]

    def forwarded_noise(self, noise_variance: Tensor) -> Tensor:
        """The relay's share of σ_t² in (15)."""
        at_relay = noise_variance * self.hop_noise[0]
        return 2 * at_relay / (5 + 2 * at_relay)

    @cached_property
    def pilot_grid(self) -> np.ndarray:
        """Each antenna's pilots, (2, tones). Each is silent on the other's."""
        position = np.arange(self.subcarriers) % (2 * self.pilot_spacing)
        return np.stack([position == 0, position == self.pilot_spacing]).astype(complex)

    @cached_property
    def is_data(self) -> np.ndarray:
        return 1 - self.pilot_grid.real.sum(0)

    @cached_property
    def _data_tones(self) -> np.ndarray:
        return np.flatnonzero(self.is_data)

    def on_tones(self, values: Tensor) -> Tensor:
        return scatter(values, constant(self._data_tones, values), self.subcarriers)

    def off_tones(self, values: Tensor) -> Tensor:
        return values.index_select(-1, constant(self._data_tones, values))

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        waves = steering(tuple(self.delays), self.subcarriers)
        from_pilots = self.pilot_grid[:, :, None] * waves.conj().T / self.pilots_per_antenna
        return waves, np.hstack(list(from_pilots)), self.every_hop.powers[self.delays]

    def pilot_taps(self, tones: Tensor) -> Tensor:
        """The LS estimate (7) at the profile's delays, (..., 2 antennas, delays)."""
        spacing = self.pilot_spacing
        correlator = constant(self._tables[1], tones)[::spacing]
        return (tones[..., ::spacing] @ correlator).unflatten(-1, (2, -1))

    def data_taps(self, gains: Tensor) -> Tensor:
        """The impulse response (20) at the profile's delays, from `gains` on the data tones."""
        return self.on_tones(gains) @ constant(self._tables[0], gains).mH / self.symbol_count

    def tap_powers(self, like: Tensor) -> Tensor:
        return constant(self._tables[2], like)

    def filter_taps(self, taps: Tensor, error_variance: Tensor) -> Tensor:
        """The gain on each tone after the MMSE filter (9), for taps that have this error."""
        powers = self.tap_powers(taps)
        return (taps * (powers / (powers + error_variance))) @ constant(self._tables[0], taps)

    def codeword_gains(self, gains: Tensor) -> Tensor:
        """`gains` on the data tones, with a codeword's two tones taken as alike."""
        return alamouti.pair_mean(self.off_tones(gains))

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        # With a long enough prefix, a static hop multiplies each tone by its gain.
        taps = self.every_hop.draw(random, len(symbols), 4, 2)[..., 0]
        gains = frequency_response(taps, self.subcarriers)
        direct, to_relay, from_relay = gains[:, 0], gains[:, 1:3], gains[:, 3]
        pilots = constant(self.pilot_grid, symbols)
        sent = self.on_tones(alamouti.encode(symbols)) + pilots
        relay_noise = noise_variance * self.hop_noise[0]
        at_relay = random.add_noise((to_relay * sent[:, None]).sum(2), relay_noise)
        soft, amplitude = self._equalise(at_relay, to_relay, relay_noise[:, None])
        forwarded = self.on_tones(alamouti.encode(soft)) + pilots * amplitude[:, None]
        phases = [
            random.add_noise((direct * sent).sum(1), noise_variance),
            random.add_noise((from_relay * forwarded).sum(1), noise_variance * self.hop_noise[1]),
        ]
        known = every_block(pilots.new_ones(2 * self.pilots_per_antenna), len(symbols))
        channels = {"end_to_end": from_relay * amplitude[:, None], "sd": direct}
        return to_samples(torch.stack(phases, 1)), known, channels

    def _equalise(self, tones: Tensor, gains: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The relay's soft symbols α·s of (3) and (4), and its pilots' amplitude αΓ."""
        if self.relay_csi == "estimated":
            error = noise[..., None, None] / self.pilots_per_antenna
            gains = self.filter_taps(self.pilot_taps(tones), error)
        paired = self.codeword_gains(gains)
        soft = alamouti.combine(paired, self.off_tones(tones)).sum(1)
        gamma, by_tone = (power(part).sum((1, 2)) / 2 for part in (paired, gains))
        alpha = (gamma * (gamma + noise) + TINY**2).rsqrt()
        return soft * alpha, (by_tone / (by_tone + noise)).sqrt()
