"""Zhang, Leung, Gao, Gao, Pan and Dai (2012): a moving relay that adds its own training."""

from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop, cascaded
from unfolded.dsp.ofdm import add_prefix, cascade, convolve, to_samples, to_tones
from unfolded.dsp.random import Random
from unfolded.dsp.sequences import chirp
from unfolded.dsp.tensors import constant, pad_to, sum_axis
from unfolded.errors import InputError, warn
from unfolded.links.base import Hertz, Link, Prefix, SampleRate, Taps, Tones
from unfolded.links.blocks import Channels
from unfolded.links.design import energy_on_air, learnable, scaled_to
from unfolded.links.impairments import Backoff, saturate
from unfolded.links.limits import require_multiple, require_prefix, require_size
from unfolded.links.offsets import without_prefix
from unfolded.links.operator import Operator
from unfolded.settings import added

Power = Annotated[float, Field(ge=1e-4, le=1e4)]


class MobileRelayOperator(Operator["MobileRelay"]):
    """Two paths: the cascade carries data and the source's training, the second hop the relay's."""

    @cached_property
    def _design(self) -> dict[str, Tensor]:
        link = self.link
        return link.transmitter(self.observation.noise_variance) if link.is_designed else {}

    @cached_property
    def relay_gain(self) -> Tensor | float:
        """The relay's gain α. With a design it follows the noise, and is (B, 1)."""
        return self._design["relay_gain"][:, None] if self._design else self.link.relay_gain

    @cached_property
    def data_amplitudes(self) -> Tensor | float:
        return self._design.get("data_amplitudes", 1.0)

    @cached_property
    def _data_gain(self) -> Tensor | float:
        return self.relay_gain * self.data_amplitudes

    @cached_property
    def training(self) -> Tensor:
        """α·p_S and p_R, (B, 2, N)."""
        source, relay = self.observation.pilots.unbind(1)
        return torch.stack([source * self.relay_gain, relay], 1)

    @cached_property
    def pilots(self) -> Tensor:
        return to_tones(self.training)[:, :, None]

    def place(self, symbols: Tensor) -> Tensor:
        return _on_first_path(symbols * self._data_gain)

    def collect(self, grid: Tensor) -> Tensor:
        return grid[:, 0, 0] * self._data_gain

    def place_power(self, variance: Tensor) -> Tensor:
        return _on_first_path(variance * self._data_gain**2)

    def collect_power(self, grid: Tensor) -> Tensor:
        return grid[:, 0, 0] * self._data_gain**2

    def noise(self, gains: Tensor) -> Tensor:
        gain = self.relay_gain
        gain = gain[..., None] if isinstance(gain, Tensor) else gain
        return self.noise_variance * (1 + gain**2 * sum_axis(gains[:, 1], 1))

    def channels(self, coefficients: Tensor) -> Channels:
        taps = self.basis.taps(coefficients)
        return {"end_to_end": taps[:, 0], "rd": taps[:, 1, : self.link.hops[1].taps]}

    def response_of(self, channels: Channels) -> Tensor:
        second = pad_to(channels["rd"].mT, self.link.taps).mT
        return self.basis.response_of(torch.stack([channels["end_to_end"], second], 1))


def _on_first_path(values: Tensor) -> Tensor:
    return torch.stack([values, torch.zeros_like(values)], 1)[:, :, None]


class MobileRelay(Link):
    """A moving relay amplifies an OFDM signal, and source and relay both add pilots to it.

    `training` is `optimal` (C1-C3), `random_phase` (type 1) or `random` (type 2); the
    random ones repeat after `training_period` samples, if that is given. Powers are those of (4)
    and (6), for data of power 1. With `relay_power`, the relay trains with what forwarding leaves.
    Pilots: (blocks, 2, samples), the source's then the relay's. Channels: `end_to_end`, `sr` and
    `rd`, each (blocks, taps, samples), without the relay's gain.

    Paper: zhang2012.
    """

    name: ClassVar[str] = "mobile_relay"
    operator: ClassVar[type[MobileRelayOperator]] = MobileRelayOperator
    _cuts_own_window: ClassVar[Any] = True
    _tap_keys: ClassVar[Any] = "taps_sr", "taps_rd"
    _start_keys: ClassVar[tuple[str, ...]] = ("subblocks", "training", "training_period")

    subcarriers: Tones = 512
    cyclic_prefix: Prefix = 64
    sample_rate_hz: SampleRate = 5e6
    taps_sr: Taps = 4
    taps_rd: Taps = 4
    doppler_source_hz: Hertz = 1000.0
    doppler_relay_hz: Hertz = 1000.0
    doppler_destination_hz: Hertz = 0.0
    relay_gain: Annotated[float, Field(ge=1e-3, le=1e3)] = 0.7071
    subblocks: Annotated[int, Field(ge=1, le=1024)] = 4
    training: Literal["optimal", "random_phase", "random"] = "optimal"
    training_period: Annotated[int, Field(ge=1)] | None = added(None)
    source_training_power: Power = added(1.0)
    relay_training_power: Power = added(1.0)
    relay_power: Power | None = added(None)
    relay_backoff_db: Backoff = added(None)

    def check(self) -> None:
        require_multiple(self, "subcarriers", "subblocks")
        require_prefix(self, self.cyclic_prefix, self.taps)
        if self.window < self.unknowns or self.subcarriers % self.window:
            raise InputError(
                f"link.subblocks={self.subblocks} gives subblocks of {self.subblock} samples. "
                f"{self.unknowns} unknown taps must fit in one, or in two if their count is even."
            )
        if self.training_period and self.training != "optimal":
            require_multiple(self, "subcarriers", "training_period")
            if self.training_period < self.unknowns:
                raise InputError(
                    f"link.training_period={self.training_period} is too short "
                    f"for {self.unknowns} unknown taps"
                )
        self.training_powers(torch.zeros(1))
        require_size(self.block_values, "link.subcarriers and the taps")
        if self.cascade_cycles * self.window / self.subcarriers > 0.3 and not self.channel_file:
            warn(f"link.subblocks={self.subblocks}: the channel is far from constant within one")

    def idle_keys(self) -> dict[str, str]:
        idle = super().idle_keys()
        if self.training == "optimal":
            idle["training_period"] = "with link.training=optimal"
        if self.relay_power is not None:
            idle["relay_training_power"] = "beside link.relay_power"
        return idle

    def training_powers(self, noise_variance: Tensor) -> tuple[float, Tensor]:
        """ρ_PS of (4), and ρ_PR of (6) for each block."""
        source = self.source_training_power
        if self.relay_power is None:
            return source, torch.full_like(noise_variance, self.relay_training_power)
        forwarded = self.relay_gain**2 * (1 + source + noise_variance)
        if not forwarded.is_meta and forwarded.max() >= self.relay_power:
            raise InputError(
                f"link.relay_power={self.relay_power:g} leaves nothing for the relay's training: "
                f"at link.relay_gain={self.relay_gain:g}, forwarding takes {forwarded.max():.3g}"
            )
        return source, self.relay_power - forwarded

    @cached_property
    def hops(self) -> tuple[Hop, Hop]:
        steps = self.subcarriers + self.cyclic_prefix
        shifts = self.doppler_source_hz, self.doppler_relay_hz, self.doppler_destination_hz
        source, relay, destination = (shift / self.sample_rate_hz for shift in shifts)
        return (
            self.hop(self.taps_sr, (source, relay), steps),
            self.hop(self.taps_rd, (relay, destination), steps),
        )

    @property
    def taps(self) -> int:
        return self.hops[0].taps + self.hops[1].taps - 1

    @property
    def cascade_cycles(self) -> float:
        """The cascade's largest Doppler shift, in cycles a block. The relay moves both hops."""
        shift = self.doppler_source_hz + 2 * self.doppler_relay_hz + self.doppler_destination_hz
        return shift * self.subcarriers / self.sample_rate_hz

    @property
    def unknowns(self) -> int:
        return self.taps + self.hops[1].taps

    @property
    def subblock(self) -> int:
        """M, the samples in a subblock."""
        return self.subcarriers // self.subblocks

    @property
    def window(self) -> int:
        """The samples behind one estimate: M in Case 1, and 2M in Case 2."""
        return self.subblock * (1 if self.subblock >= self.unknowns else 2)

    @property
    def periods(self) -> int:
        """How often a block repeats its training. It shows each tap once a period."""
        period = self.window if self.training == "optimal" else self.training_period
        return self.subcarriers // period if period else self.subcarriers // self.unknowns

    def paths(self) -> tuple[list[Hop], bool]:
        return self._paths, True

    @cached_property
    def _paths(self) -> list[Hop]:
        first, second = self.hops
        skip = self.cyclic_prefix
        return [cascaded(first, second, skip), second.after(skip)]

    @property
    def grid(self) -> tuple[int, int]:
        return 1, self.subcarriers

    @property
    def sent_energy(self) -> float:
        return self.subcarriers * (1 + self.source_training_power)

    @property
    def noise_at_0_db(self) -> float:
        return (1 + self.source_training_power) / (self.relay_gain**2 + 1)  # endnote b

    @cached_property
    def _optimal_training(self) -> np.ndarray:
        source = np.tile(chirp(self.window), self.subcarriers // self.window)
        return np.stack([source, np.roll(source, max(self.window // 2, self.taps))])

    def _training(self, noise_variance: Tensor, random: Random) -> Tensor:
        blocks, period = len(noise_variance), self.training_period or self.subcarriers
        if self.training == "optimal":
            pilots = constant(self._optimal_training, noise_variance)[None]
        else:
            pilots = random.normal(blocks, 2, period).repeat(1, 1, self.subcarriers // period)
            pilots = pilots.sgn() if self.training == "random_phase" else pilots
        source, relay = self.training_powers(noise_variance)
        relay = relay[:1] if self.relay_power is None else relay
        amplitudes = torch.stack([torch.full_like(relay, source), relay], 1).sqrt()
        return (pilots * amplitudes[..., None]).expand(blocks, -1, -1)

    def _relay_budget(self, noise_variance: Tensor) -> Tensor:
        """The power of the paper's relay, for each block."""
        source, relay = self.training_powers(noise_variance)
        return self.relay_gain**2 * (1 + source + noise_variance) + relay

    @cached_property
    def _quiet_budget(self) -> float:
        return float(self._relay_budget(torch.zeros(1, dtype=torch.float64)))

    @learnable("fraction")
    def pilot_share(self) -> float:
        return self.source_training_power / (1 + self.source_training_power)

    @learnable("fraction")
    def relay_share(self) -> float:
        """The share of the relay's power that trains, without noise. The rest sets its gain."""
        return 1 - self.relay_gain**2 * (1 + self.source_training_power) / self._quiet_budget

    @learnable("complex", pace=0.25)
    def pilot_shape(self) -> np.ndarray:
        """The tones of the source's training and of the relay's."""
        return np.fft.fft(self._optimal_training, norm="ortho")

    @learnable(pace=0.1)
    def data_shape(self) -> np.ndarray:
        return np.ones(self.subcarriers)

    def transmitter(self, noise_variance: Tensor) -> dict[str, Tensor]:
        like, source = noise_variance, 1 + self.source_training_power
        share, pilots, data = self.pilot_share(like), self.pilot_shape(like), self.data_shape(like)
        trained = self.relay_share(like) * self._quiet_budget
        energies = torch.stack([share * source, trained]) * self.subcarriers
        forwarded = self._relay_budget(noise_variance) - trained
        return {
            "pilots": scaled_to(pilots, energy_on_air(pilots, self.cyclic_prefix), energies),
            "data_amplitudes": scaled_to(data, data.square().mean(), (1 - share) * source),
            "relay_gain": (forwarded / (source + noise_variance)).sqrt(),
        }

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        blocks, prefix = len(symbols), self.cyclic_prefix
        first, second = (hop.draw(random, blocks) for hop in self.hops)
        pilots = self._training(noise_variance, random)
        gain: Tensor | float = self.relay_gain
        if self.is_designed:
            design = self.transmitter(noise_variance)
            pilots = to_samples(design["pilots"]).expand_as(pilots)
            symbols, gain = symbols * design["data_amplitudes"], design["relay_gain"][:, None]
        sent = add_prefix(to_samples(symbols) + pilots[:, 0], prefix)
        at_relay = random.add_noise(convolve(first, sent), noise_variance)
        forwarded = gain * at_relay + add_prefix(pilots[:, 1], prefix)
        forwarded = saturate(forwarded, self._relay_budget(noise_variance), self.relay_backoff_db)
        self.radiate(lambda: {"source": sent, "relay": forwarded})
        received = without_prefix(self, convolve(second, forwarded)[:, None], random)
        samples = random.add_noise(received, noise_variance)
        channels = {"end_to_end": cascade(first, second), "sr": first, "rd": second}
        return samples, pilots, {k: without_prefix(self, x, random) for k, x in channels.items()}
