"""He, Wu, Ma, Ng and Poor (2012): amplify-and-forward relays over doubly selective hops."""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop, cascaded, combined
from unfolded.dsp.ofdm import add_prefix, cascade, convolve, to_samples
from unfolded.dsp.random import Random
from unfolded.dsp.sequences import chirp
from unfolded.dsp.tensors import constant, scatter
from unfolded.errors import InputError, warn
from unfolded.links.base import Link, Prefix, SampleRate, Taps, Tones, every_block
from unfolded.links.blocks import Channels
from unfolded.links.design import energy_on_air, learnable, scaled_to
from unfolded.links.emissions import numbered
from unfolded.links.impairments import Backoff, saturate
from unfolded.links.limits import require_multiple, require_prefix, require_size
from unfolded.links.offsets import without_prefix
from unfolded.links.operator import Operator
from unfolded.priors.taps import MAX_COEFFICIENTS
from unfolded.settings import added

TapsByRelay = Annotated[tuple[Taps, ...], Field(min_length=1, max_length=64)]
Doppler = Annotated[float, Field(ge=0, le=4)]
Powers = Annotated[tuple[Annotated[float, Field(ge=0, le=1e3)], ...], Field(max_length=64)]
Oversampling = Annotated[int, Field(ge=1, le=32)]


class MultiRelayOperator(Operator["MultiRelay"]):
    """One path: the sum of the cascades. The relays' gain, which depends on the SNR, is part
    of the grid, so that the prior does not depend on it."""

    @cached_property
    def gain(self) -> Tensor:
        """The end-to-end channel's amplitude, (B, 1)."""
        return (1 + self.observation.noise_variance[:, None]).rsqrt()

    @cached_property
    def total_noise(self) -> Tensor:
        """σ² of (27), (B, 1)."""
        noise = self.observation.noise_variance[:, None]
        return noise * (1 + self.gain.square() * self.link.relay_power)

    @cached_property
    def pilot_tones(self) -> Tensor:
        """E·x_p of (2), (B, N)."""
        return self.link.place_pilots(self.observation.pilots)

    @cached_property
    def pilots(self) -> Tensor:
        return (self.pilot_tones * self.gain)[:, None, None]

    @cached_property
    def _amplitudes(self) -> Tensor:
        return self.link.amplitudes(self.gain) * self.gain

    def place(self, symbols: Tensor) -> Tensor:
        return (self.link.on_tones(symbols) * self._amplitudes)[:, None, None]

    def collect(self, grid: Tensor) -> Tensor:
        return self.link.off_tones(grid.flatten(1) * self._amplitudes)

    def place_power(self, variance: Tensor) -> Tensor:
        return (self.link.on_tones(variance) * self._amplitudes.square())[:, None, None]

    def collect_power(self, grid: Tensor) -> Tensor:
        return self.link.off_tones(grid.flatten(1) * self._amplitudes.square())

    def noise(self, gains: Tensor) -> Tensor:
        return self.total_noise[..., None]

    def channels(self, coefficients: Tensor) -> Channels:
        return super().channels(coefficients * self.gain)

    def response_of(self, channels: Channels) -> Tensor:
        return super().response_of({"end_to_end": channels["end_to_end"] / self.gain[..., None]})


class MultiRelay(Link):
    """One OFDM symbol passes through several amplify-and-forward relays, over fast fading.

    The pilots are added on top of the data, which are scaled down on the pilots' tones.

    `taps_sr` and `taps_rd` have one entry for each relay. Dopplers are in cycles a block.
    `relay_powers` are the p_k of (6); by default the relays share a power of 1 equally.
    Pilots: (blocks, pilots), or with a design (blocks, subcarriers). Channels: `end_to_end`
    (blocks, taps, samples), gains included.

    Paper: he2012.
    """

    name: ClassVar[str] = "multi_relay"
    operator: ClassVar[type[MultiRelayOperator]] = MultiRelayOperator
    _cuts_own_window: ClassVar[Any] = True
    reports_median: ClassVar[bool] = True
    _source_keys: ClassVar[tuple[str, ...]] = (*Link._source_keys, "sample_rate_hz")
    _start_keys: ClassVar[tuple[str, ...]] = ("pilots",)

    subcarriers: Tones = 128
    cyclic_prefix: Prefix = 8
    pilots: Annotated[int, Field(ge=1, le=16384)] = 16
    xi: Annotated[float, Field(ge=0, le=1)] = 0.8
    taps_sr: TapsByRelay = (2, 3)
    taps_rd: TapsByRelay = (3, 2)
    doppler_sr: Doppler = 0.05
    doppler_rd: Doppler = 0.15
    oversampling_sr: Oversampling = 12
    oversampling_rd: Oversampling = 6
    relay_powers: Powers | None = added(None)
    relay_backoff_db: Backoff = added(None)
    profile: str = "exponential"
    sample_rate_hz: SampleRate = 5e5

    def check(self) -> None:
        relays, listed = len(self.taps_sr), len(self.taps_rd)
        if listed != relays:
            raise InputError(f"link.taps_sr lists {relays} relays, but link.taps_rd lists {listed}")
        if self.relay_powers is not None and len(self.relay_powers) != relays:
            raise InputError(f"link.relay_powers needs a value for each of {relays} relays")
        if self.relay_power < 1e-6:
            raise InputError("link.relay_powers leaves no relay that transmits")
        require_multiple(self, "subcarriers", "pilots")
        require_prefix(self, self.cyclic_prefix, self.taps)
        if self.pilots < self.taps:
            raise InputError(f"link.pilots={self.pilots} is too few for {self.taps} taps")
        if self.symbol_count == 0:
            raise InputError("link.xi=1 with link.pilots on every subcarrier leaves no data")
        coefficients = len(self.basis_cycles) * self.taps
        if coefficients > MAX_COEFFICIENTS:
            raise InputError(
                f"the taps, link.doppler and link.oversampling settings need {coefficients} "
                f"channel coefficients a block; the limit is {MAX_COEFFICIENTS}"
            )
        values = max(self.block_values, 4 * self.subcarriers * coefficients)
        require_size(values, "link.subcarriers, the taps and the Doppler")
        if self.pilots < 2 * self.taps:
            warn(f"link.pilots={self.pilots} leaves little to average over {self.taps} taps")

    @property
    def _tap_keys(self) -> tuple[str, ...]:
        # Lists of another length also change the number of relays.
        same_count = len(self.taps_sr) == len(self.defaults()["taps_sr"])
        return ("taps_sr", "taps_rd") if same_count else ()

    @cached_property
    def hops(self) -> list[tuple[Hop, Hop]]:
        steps = self.subcarriers + self.cyclic_prefix
        sr, rd = self.doppler_sr / self.subcarriers, self.doppler_rd / self.subcarriers
        return [
            (self.hop(first, (sr,), steps), self.hop(second, (rd,), steps))
            for first, second in zip(self.taps_sr, self.taps_rd, strict=True)
        ]

    @cached_property
    def taps(self) -> int:
        """L_e, the length of the end-to-end channel."""
        return max(first.taps + second.taps - 1 for first, second in self.hops)

    @property
    def relay_power(self) -> float:
        """The power of all relays together."""
        return 1.0 if self.relay_powers is None else sum(self.relay_powers)

    @cached_property
    def _power_ratios(self) -> np.ndarray:
        """Each relay's power, over an equal share of 1."""
        relays, powers = len(self.taps_sr), self.relay_powers
        return np.ones(relays) if powers is None else relays * np.array(powers)

    @cached_property
    def end_to_end(self) -> Hop:
        """The statistics (59), for relays that hear no noise."""
        relays = [cascaded(*pair, skip=self.cyclic_prefix) for pair in self.hops]
        return combined(relays, list(self._power_ratios / len(relays)))

    def paths(self) -> tuple[list[Hop], bool]:
        return [self.end_to_end], True

    @cached_property
    def basis_cycles(self) -> np.ndarray:
        """The N_b distinct frequencies of the cascaded GCE-BEM (21), in cycles a block."""
        common = math.lcm(self.oversampling_sr, self.oversampling_rd)

        def indices(doppler: float, oversampling: int) -> np.ndarray:
            reach = math.ceil(round(oversampling * doppler, 9))
            return np.arange(-reach, reach + 1) * (common // oversampling)

        first = indices(self.doppler_sr, self.oversampling_sr)
        return np.unique(first[:, None] + indices(self.doppler_rd, self.oversampling_rd)) / common

    @property
    def grid(self) -> tuple[int, int]:
        return 1, self.subcarriers

    @property
    def symbol_count(self) -> int:
        return self.subcarriers - (self.pilots if self.xi == 1 else 0)

    @property
    def scale(self) -> float:
        """The factor that gives the block unit mean power."""
        return (1 + (1 - self.xi) ** 2 * self.pilots / self.subcarriers) ** -0.5

    @cached_property
    def data_amplitudes(self) -> np.ndarray:
        """The diagonal of A in (3), scaled."""
        amplitudes = np.full(self.subcarriers, self.scale)
        amplitudes[:: self.subcarriers // self.pilots] *= 1 - self.xi
        return amplitudes

    @cached_property
    def _data_tones(self) -> np.ndarray:
        return np.flatnonzero(self.data_amplitudes)

    def on_tones(self, values: Tensor) -> Tensor:
        """One value for each symbol, as one for each tone. At xi=1 pilot tones have no symbol."""
        if self.xi < 1:
            return values
        return scatter(values, constant(self._data_tones, values), self.subcarriers)

    def off_tones(self, values: Tensor) -> Tensor:
        return values if self.xi < 1 else values[..., constant(self._data_tones, values)]

    @learnable("fraction")
    def pilot_share(self) -> float:
        return self.scale**2 * self.pilots / self.subcarriers

    @learnable("complex", pace=0.25)
    def pilot_shape(self) -> np.ndarray:
        """The paper's tones. Its values are random, and a design's are fixed."""
        return np.kron(chirp(self.pilots), np.eye(self.subcarriers // self.pilots)[0])

    @learnable(pace=0.5)
    def data_shape(self) -> np.ndarray:
        return self.data_amplitudes[self._data_tones]

    def transmitter(self, noise_variance: Tensor) -> dict[str, Tensor]:
        """The relays do not train, so their power leaves their gain no freedom."""
        like, size = noise_variance, self.subcarriers
        share, pilots, data = self.pilot_share(like), self.pilot_shape(like), self.data_shape(like)
        data = scaled_to(data, data.square().sum(), (1 - share) * size)
        return {
            "pilots": scaled_to(pilots, energy_on_air(pilots, self.cyclic_prefix), share * size),
            "data_amplitudes": self.on_tones(data),
        }

    def amplitudes(self, like: Tensor) -> Tensor:
        """Return the amplitude of the data on each tone."""
        if self.is_designed:
            return self.transmitter(like)["data_amplitudes"]
        return constant(self.data_amplitudes, like)

    def place_data(self, symbols: Tensor) -> Tensor:
        return self.on_tones(symbols) * self.amplitudes(symbols)

    def place_pilots(self, pilots: Tensor) -> Tensor:
        if self.is_designed:
            return pilots
        gaps = (0, self.subcarriers // self.pilots - 1)
        return torch.nn.functional.pad(pilots[..., None] * self.scale, gaps).flatten(1)

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        blocks, prefix = len(symbols), self.cyclic_prefix
        pilots = random.normal(blocks, self.pilots)  # drawn anyway, so that channels stay the same
        if self.is_designed:
            pilots = every_block(self.transmitter(noise_variance)["pilots"], blocks)
        sent = add_prefix(to_samples(self.place_data(symbols) + self.place_pilots(pilots)), prefix)
        gain = (len(self.hops) * (1 + noise_variance)).rsqrt()[:, None, None]  # (6)
        received = torch.zeros_like(sent)
        channel = sent.new_zeros(blocks, self.taps, sent.shape[-1])
        relays = []
        for (first_hop, second_hop), ratio in zip(self.hops, self._power_ratios, strict=True):
            first, own_gain = first_hop.draw(random, blocks), gain * math.sqrt(ratio)
            second = second_hop.draw(random, blocks) * own_gain
            heard = random.add_noise(convolve(first, sent), noise_variance)
            heard = saturate(heard, 1 + noise_variance, self.relay_backoff_db)
            relays.append((heard, own_gain[:, 0]))
            received += convolve(second, heard)
            relayed = cascade(first, second)
            channel[:, : relayed.shape[1]] += relayed
        self.radiate(lambda: {"source": sent} | numbered("relay", (x * g for x, g in relays)))
        samples = random.add_noise(without_prefix(self, received[:, None], random), noise_variance)
        return samples, pilots, {"end_to_end": without_prefix(self, channel, random)}
