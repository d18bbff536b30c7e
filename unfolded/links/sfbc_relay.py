"""Neves, Ribeiro, Silva and Gameiro (2012): Alamouti coding through an equalise-and-forward
relay, 2×2×1, beside a direct link."""

from functools import cache, cached_property
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
import scipy.special
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.dsp import alamouti
from unfolded.dsp.ofdm import frequency_response, on_air, steering, to_samples
from unfolded.dsp.random import Random
from unfolded.dsp.solvers import solve_ridge
from unfolded.dsp.tensors import TINY, constant, pad_to, power, sum_axis
from unfolded.errors import InputError, warn
from unfolded.links.base import Prefix, Taps, Tones, every_block
from unfolded.links.blocks import Channels
from unfolded.links.design import energy_on_air, learnable, scaled_to
from unfolded.links.direct_path import DirectPathLink
from unfolded.links.impairments import Backoff, saturate_tones
from unfolded.links.limits import require_multiple, require_prefix
from unfolded.links.operator import Operator
from unfolded.priors.basis import own_branch
from unfolded.priors.lanes import Feed, Lanes
from unfolded.settings import added

# Noise on the hops (to the relay, from the relay), relative to the direct link's. Table 2.
_SCENARIOS = {1: (1.0, 1.0), 2: (0.1, 1.0), 3: (0.1, 0.1)}
# The share of independent taps in the priors of the relayed path and of its offset.
_BLUR = 3e-5, 1e-3


class SfbcRelayOperator(Operator["SfbcRelay"]):
    """Three pairs of antennas: the direct link, the relay as its data sees it, and an offset.

    The relay equalises with estimated channels, so the data that it forwards carry a gain error
    which its fresh pilots do not. The third pair, fed on the pilots alone, is that difference.
    """

    @cached_property
    def _levels(self) -> "Levels":
        return self.link.levels(self.observation.noise_variance)

    @cached_property
    def _offset(self) -> Tensor:
        """The deviation of that gain error, (B, 1, 1): σ_Δ²·E[1/2Γ], with E[1/Γ] = 2/3."""
        error = self.link.relay_error(self.noise_variance, self._levels.pilots)
        return (error / (1 + error) / 3).clamp_min(TINY**2).sqrt()  # a root has no slope at 0

    @cached_property
    def lanes(self) -> Lanes:
        """A lane is an antenna, and a turn a phase."""
        feeds = [Feed(n, phase, 2 * phase + n) for phase in range(2) for n in range(2)]
        feeds += [Feed(n, 1, 4 + n, self._offset, self.link.pilot_spacing) for n in range(2)]
        return Lanes(feeds, self.link.grid)

    @cached_property
    def pilots(self) -> Tensor:
        comb = self._levels.pilots
        return self.to_paths(torch.stack([comb, comb * self._levels.relay_pilots], 1)[None])

    def place(self, symbols: Tensor) -> Tensor:
        return self._both_phases(alamouti.encode(symbols), 1)

    def collect(self, grid: Tensor) -> Tensor:
        return alamouti.encode_adjoint(self._sum_phases(grid, 1))

    def place_power(self, variance: Tensor) -> Tensor:
        return self._both_phases(torch.stack([variance, alamouti.swap(variance)], 1) * 0.5, 2)

    def collect_power(self, grid: Tensor) -> Tensor:
        first, second = self._sum_phases(grid, 2).unbind(1)
        return (first + alamouti.swap(second)) * 0.5

    def noise(self, gains: Tensor) -> Tensor:
        is_data, levels = constant(self.link.is_data, gains), self._levels
        second_hop = sum_axis(own_branch(gains if self.is_packed else gains[:, 2:4]), 1)[:, -1:]
        forwarded = self.link.forwarded_noise(self.noise_variance / levels.data**2)
        forwarded = forwarded * levels.relay_data**2 / 2 * is_data
        relayed = torch.addcmul(self.noise_variance * self.link.hop_noise[1], forwarded, second_hop)
        return torch.cat([self.noise_variance.expand_as(relayed), relayed], 1)

    def channels(self, coefficients: Tensor) -> Channels:
        direct, relayed, offset = self.prior.response(coefficients)[:, :, 0, 0].split(2, 1)
        return {"end_to_end": relayed + offset * self._offset, "sd": direct}

    def response_of(self, channels: Channels) -> Tensor:
        pairs = [channels["sd"], channels["end_to_end"], torch.zeros_like(channels["sd"])]
        return torch.cat(pairs, 1)[:, :, None, None]

    @property
    def symbol_groups(self) -> Tensor:
        return super().symbol_groups.view(-1, 2).T

    def _both_phases(self, antennas: Tensor, exponent: int) -> Tensor:
        tones = self.link.on_tones(antennas)
        phases = torch.broadcast_tensors(*self._scaled(tones, tones, exponent))
        return self.to_paths(torch.stack(phases, 2), exponent)

    def _sum_phases(self, grid: Tensor, exponent: int) -> Tensor:
        direct, relayed = self.to_lanes(grid, exponent).unbind(2)
        direct, relayed = self._scaled(direct, relayed, exponent)
        return self.link.off_tones(direct + relayed)

    def _scaled(self, direct: Tensor, relayed: Tensor, exponent: int) -> tuple[Tensor, Tensor]:
        if not self.link.is_designed:
            return direct, relayed
        return direct * self._levels.data**exponent, relayed * self._levels.relay_data**exponent


class Levels(NamedTuple):
    """The base station's pilots (2, tones), and amplitudes that are all 1 in the paper."""

    pilots: Tensor
    data: Tensor | float = 1.0
    relay_pilots: Tensor | float = 1.0  # over the base station's
    relay_data: Tensor | float = 1.0  # (B, 1, 1)


class SfbcRelay(DirectPathLink):
    """A base station sends Alamouti-coded OFDM to a user, directly and then through a relay.

    `snr_db` is the direct link's Eb/N0. `taps` sizes the exponential and uniform profiles only.
    `relay_power` is the share of the paper's power that the relay sends, so 0 leaves the direct
    link alone.

    Samples: (blocks, 2 phases, samples). Pilots: (blocks, pilots), all 1; with a design or a lower
    `relay_power` (blocks, 2 antennas, pilots). Channels: `end_to_end` (αΓ·h_ru) and `sd`,
    each (blocks, 2 antennas, tones).

    Paper: neves2012.
    """

    name: ClassVar[str] = "sfbc_relay"
    operator: ClassVar[type[SfbcRelayOperator]] = SfbcRelayOperator
    snr_range_db: ClassVar[tuple[float, float]] = (0.0, 18.0)
    _relay_keys: ClassVar[tuple[str, ...]] = ("scenario", "relay_csi", "relay_backoff_db")

    subcarriers: Tones = 1024
    cyclic_prefix: Prefix = 256
    pilot_spacing: Annotated[int, Field(ge=2, le=8192)] = 4
    profile: str = "itu_ped_a"
    taps: Taps = 4
    scenario: Annotated[int, Field(ge=1, le=3)] = 1
    relay_csi: Literal["estimated", "perfect"] = "estimated"
    relay_backoff_db: Backoff = added(None)
    relay_power: Annotated[float, Field(ge=0, le=1)] = added(1.0)

    def check(self) -> None:
        require_multiple(self, "subcarriers", "pilot_spacing", times=2)
        require_prefix(self, min(self.cyclic_prefix, self.subcarriers), self.every_hop.taps)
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

    @cached_property
    def delays(self) -> np.ndarray:
        return np.flatnonzero(self.every_hop.powers)

    def paths(self) -> tuple[list[Hop], bool]:
        # The relay's gain differs from tone to tone, which blurs the structure of a file's taps.
        hop, (relayed, offset) = self.every_hop, map(self.every_hop.loosened, _BLUR)
        return [hop, hop, relayed, relayed, offset, offset], False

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

    def on_tones(self, values: Tensor) -> Tensor:
        between = values.unflatten(-1, (-1, self.pilot_spacing - 1))
        return torch.nn.functional.pad(between, (1, 0)).flatten(-2)

    def off_tones(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, self.pilot_spacing))[..., 1:].flatten(-2)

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

    @cached_property
    def _budget(self) -> tuple[float, float]:
        """The base station's energy in the paper's design: all of it, and the pilots'."""
        pilots = float(energy_on_air(torch.tensor(self.pilot_grid), self.cyclic_prefix).sum())
        return pilots + self.symbol_count, pilots

    @learnable("fraction")
    def pilot_share(self) -> float:
        return self._budget[1] / self._budget[0]

    @learnable("fraction")
    def relay_share(self) -> float:
        """The share of the relay's energy that goes to pilots, without noise."""
        return self._budget[1] / self._budget[0]

    @learnable("complex", pace=0.1)
    def pilot_shape(self) -> np.ndarray:
        """Each antenna's pilots, on every tone that is free of data."""
        return self.pilot_grid[:, :: self.pilot_spacing]

    def transmitter(self, noise_variance: Tensor) -> dict[str, Tensor]:
        like, (total, usual) = noise_variance, self._budget
        share, relay_share = self.pilot_share(like), self.relay_share(like)
        pilots = pad_to(self.pilot_shape(like)[..., None], self.pilot_spacing).flatten(1)
        pilots = scaled_to(pilots, energy_on_air(pilots, self.cyclic_prefix).sum(), share * total)
        data = ((1 - share) * total / self.symbol_count).sqrt()
        # The relay's pilots fade with its first hop, so what they leave depends on the noise.
        noise = noise_variance * self.hop_noise[0]
        spent = relay_share * total * _mean_pilot_gain(noise / data.square())
        left = self.symbol_count + usual * _mean_pilot_gain(noise) - spent
        return {
            "pilots": pilots,
            "data_amplitudes": data,
            "relay_pilot_gain": (relay_share / share).sqrt() * self.relay_power**0.5,
            "relay_gain": (left.clamp_min(TINY) / self.symbol_count).sqrt() * self.relay_power**0.5,
        }

    def levels(self, noise_variance: Tensor) -> Levels:
        if not self.is_designed:
            return Levels(constant(self.pilot_grid, noise_variance))
        pilots, data, relay_pilots, relay_data = self.transmitter(noise_variance).values()
        return Levels(pilots, data, relay_pilots, relay_data[:, None, None])

    def relay_error(self, noise_variance: Tensor, pilots: Tensor) -> Tensor:
        """σ_Δ², of the relay's least-squares estimate of a tone's gain from these `pilots`."""
        noise = noise_variance * self.hop_noise[0] * (self.relay_csi == "estimated")
        return noise * len(self.delays) / (power(pilots).sum() / 2)

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        # With a long enough prefix, a static hop multiplies each tone by its gain.
        taps = self.every_hop.draw(random, len(symbols), 4, 2)[..., 0]
        gains = frequency_response(taps, self.subcarriers)
        direct, to_relay, from_relay = gains[:, 0], gains[:, 1:3], gains[:, 3]
        levels, prefix = self.levels(noise_variance), self.cyclic_prefix
        sent = self.on_tones(alamouti.encode(symbols * levels.data)) + levels.pilots
        relay_noise = noise_variance * self.hop_noise[0]
        at_relay = random.add_noise((to_relay * sent[:, None]).sum(2), relay_noise)
        soft, amplitude = self._equalise(at_relay, to_relay, noise_variance[:, None], levels)
        forwarded = self.on_tones(alamouti.encode(soft) * levels.relay_data)
        forwarded = forwarded + levels.pilots * (amplitude[:, None] * levels.relay_pilots)
        forwarded = saturate_tones(forwarded, 0.5, self.relay_backoff_db)  # for each antenna
        self.radiate(lambda: {"source": on_air(sent, prefix), "relay": on_air(forwarded, prefix)})
        phases = [
            random.add_noise((direct * sent).sum(1), noise_variance),
            random.add_noise((from_relay * forwarded).sum(1), noise_variance * self.hop_noise[1]),
        ]
        known = levels.pilots[:, :: self.pilot_spacing]
        known = every_block(known if self.is_designed else known.sum(0), len(symbols))
        channels = {"end_to_end": from_relay * amplitude[:, None], "sd": direct}
        return to_samples(torch.stack(phases, 1)), known, channels

    def _equalise(
        self, tones: Tensor, gains: Tensor, noise_variance: Tensor, levels: Levels
    ) -> tuple[Tensor, Tensor]:
        """The relay's soft symbols α·s of (3) and (4), and its pilots' amplitude αΓ."""
        noise = noise_variance * self.hop_noise[0]
        if self.relay_csi == "estimated" and self.is_designed:
            gains = self._estimate(tones, levels.pilots, noise)
        elif self.relay_csi == "estimated":
            error = noise[..., None, None] / self.pilots_per_antenna
            gains = self.filter_taps(self.pilot_taps(tones), error)
        if self.is_designed:
            # Weaker pilots leave more error in the soft symbols, which must not become power.
            usual = self.relay_error(noise_variance, constant(self.pilot_grid, noise))
            more = self.relay_error(noise_variance, levels.pilots) - usual
            gains = gains * levels.data
            noise = noise + (more / (1 + more.abs())).maximum(-noise / 4) * levels.data**2
        paired = self.codeword_gains(gains)
        soft = alamouti.combine(paired, self.off_tones(tones)).sum(1)
        gamma, by_tone = (power(part).sum((1, 2)) / 2 for part in (paired, gains))
        alpha = (gamma * (gamma + noise) + TINY**2).rsqrt()
        return soft * alpha, (by_tone / (by_tone + noise)).sqrt()

    def _estimate(self, tones: Tensor, pilots: Tensor, noise: Tensor) -> Tensor:
        """(7) and (9) for any `pilots`: both antennas' LMMSE gains, from `tones` (B, 2, K)."""
        waves = constant(self._tables[0], tones) * self.tap_powers(tones).sqrt()[:, None]
        rows = (pilots[:, None] * waves).flatten(0, 1)[:, :: self.pilot_spacing].conj()
        gram = (rows @ rows.mH).expand(len(tones), 1, -1, -1)
        taps = solve_ridge(gram, tones[..., :: self.pilot_spacing] @ rows.T, noise[..., None])
        return taps.unflatten(-1, (2, -1)) @ waves


def _mean_pilot_gain(noise: Tensor) -> Tensor:
    """E[Γ/(Γ + noise)] over Rayleigh hops, where 2Γ is a gamma variable of shape 4."""
    nodes, weights = (constant(table, noise) for table in _quadrature())
    return (nodes / (nodes + 2 * noise[..., None])) @ (weights / weights.sum())


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    return scipy.special.roots_genlaguerre(24, 3)
