"""Lalos, Rontogiannis and Berberidis (2010): single-carrier blocks, with relays that take turns."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop, cascaded, combined
from unfolded.dsp.ofdm import cascade, frequency_response, on_air, to_samples, to_tones
from unfolded.dsp.random import Random
from unfolded.dsp.sequences import chirp
from unfolded.dsp.tensors import TINY, constant, pad_to, power, scatter
from unfolded.errors import InputError, warn
from unfolded.links.base import Prefix, Taps, Tones, every_block
from unfolded.links.blocks import Channels
from unfolded.links.design import energy_on_air, learnable, scaled_to
from unfolded.links.direct_path import DirectPathLink
from unfolded.links.emissions import numbered
from unfolded.links.impairments import Backoff, saturate_tones
from unfolded.links.limits import require_multiple, require_prefix, require_size
from unfolded.links.operator import Operator
from unfolded.priors.basis import own_branch
from unfolded.priors.lanes import Feed, Lanes
from unfolded.settings import added

Frames = Annotated[int, Field(ge=1, le=100_000)]


class SingleCarrierRelayOperator(Operator["SingleCarrierRelay"]):
    """The direct path, then one path for each relay, fed in the second slots of its turn."""

    @cached_property
    def _design(self) -> "_Frames":
        return self.link.frames_of(self.noise_variance)

    @cached_property
    def lanes(self) -> Lanes:
        """The source has a lane, and the relays share the other."""
        turns = range(self.link.relays)
        feeds = [Feed(0, turn, 0) for turn in turns] + [Feed(1, turn, 1 + turn) for turn in turns]
        return Lanes(feeds, self.link.grid)

    @cached_property
    def pilots(self) -> Tensor:
        return self._to_paths(self._design.pilots[None], 1)

    def place(self, symbols: Tensor) -> Tensor:
        return self._to_paths(self.link.to_slots(self._design.scaled(symbols, 1), to_tones), 1)

    def collect(self, grid: Tensor) -> Tensor:
        return self._design.scaled(self.link.from_slots(self._from_paths(grid, 1), to_samples), 1)

    def place_power(self, variance: Tensor) -> Tensor:
        return self._to_paths(self.link.to_slots(self._design.scaled(variance, 2), _mean), 2)

    def collect_power(self, grid: Tensor) -> Tensor:
        return self._design.scaled(self.link.from_slots(self._from_paths(grid, 2), _mean), 2)

    def noise(self, gains: Tensor) -> Tensor:
        forwarded = constant(self.link.forwarded_noise, gains).view(self.link.relays, -1, 2)
        return self.noise_variance + self._design.forwarded(forwarded, 2).view(-1, 1)  # (5)

    def channels(self, coefficients: Tensor) -> Channels:
        taps = pad_to(self.basis.taps(coefficients)[..., 0], self.link.pilots)
        return {"end_to_end": taps[:, 1:], "sd": taps[:, :1].expand(-1, self.link.relays, -1)}

    def response_of(self, channels: Channels) -> Tensor:
        taps = torch.cat([channels["sd"][:, :1], channels["end_to_end"]], 1)
        return self.basis.response_of(taps[..., None])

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
        by_slot = self.to_lanes(own_branch(response)).unflatten(2, (self.link.relays, -1, 2))
        source, relays = by_slot.unbind(1)
        direct, relayed = source[..., 0, :], relays[..., 1, :]
        scaled, relayed = self._design.scaled, self._design.forwarded(relayed, 1)
        sent = scaled(symbols, 1)
        found = self.equalise_slots(direct, relayed, sent, spread[:, 0], residual, noise)
        return scaled(found[0], -1), scaled(found[1], -2)

    def equalise_slots(
        self,
        direct: Tensor,
        relayed: Tensor,
        symbols: Tensor,
        spread: Tensor,
        residual: Tensor,
        noise: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The MMSE equaliser for the 2×2 system (11) on each tone, made unbiased.

        `direct` and `relayed` are (B, relays, frames or 1, tones); `spread`, `residual` and
        `noise` are (B, T, tones).
        """
        by_slot = partial(torch.unflatten, dim=1, sizes=(self.link.relays, -1, 2))
        (v1, v2), (e1, e2), (n1, n2) = (by_slot(x).unbind(3) for x in (spread, residual, noise))
        direct_gain, relayed_gain, matched = power(direct), power(relayed), direct.conj() * e1
        first, second = torch.addcmul(n1, direct_gain, v1), torch.addcmul(n2, direct_gain, v2)
        inverse = (torch.addcmul(first * second, n1 * relayed_gain, v1) + TINY).reciprocal()
        first, second, noise, spill = (part * inverse for part in (first, second, n1, v1))
        filtered = [
            torch.addcmul(matched * second, relayed.conj(), e2 * noise),
            direct.conj() * torch.addcmul(e2 * first, matched * spill, relayed, value=-1),
        ]
        gains = [torch.addcmul(direct_gain * second, relayed_gain, noise), direct_gain * first]
        slots = torch.stack(filtered, 3), torch.stack(gains, 3), by_slot(spread)
        corrections, variances = [], []
        for tones, gain, believed in zip(*map(self.link.data_tones, slots), strict=True):
            gain, believed = gain.mean(-1, keepdim=True), believed.mean(-1, keepdim=True)
            scale = (gain + TINY).reciprocal()
            corrections.append(to_samples(tones) * scale)
            variances.append(((1 - believed * gain).clamp_min(1e-6) * scale).expand(tones.shape))
        return symbols + _by_symbol(corrections), _by_symbol(variances)

    def _to_paths(self, slots: Tensor, exponent: int) -> Tensor:
        forwarded = self._design.forwarded(slots[..., 0, :], exponent)
        repeated = torch.nn.functional.pad(forwarded[..., None, :], (0, 0, 1, 0))
        return self.to_paths(torch.stack([slots, repeated], 1).flatten(2, 4), exponent)

    def _from_paths(self, grid: Tensor, exponent: int) -> Tensor:
        lanes = self.to_lanes(grid, exponent).unflatten(2, (self.link.relays, -1, 2))
        relayed = self._design.forwarded(lanes[:, 1, ..., 1, :], exponent)
        return lanes[:, 0] + torch.stack([relayed, torch.zeros_like(relayed)], -2)


class _Frames(NamedTuple):
    """A design, laid over a block. The paper's has no amplitudes and no gains but 1."""

    pilots: Tensor  # (relays, frames, 2, tones)
    amplitudes: Tensor | None = None  # of each symbol
    relay_gains: Tensor | None = None  # over the paper's, (frames, 1)

    def scaled(self, symbols: Tensor, exponent: int) -> Tensor:
        return symbols if self.amplitudes is None else symbols * self.amplitudes**exponent

    def forwarded(self, frames: Tensor, exponent: int) -> Tensor:
        return frames if self.relay_gains is None else frames * self.relay_gains**exponent


def _mean(values: Tensor) -> Tensor:
    """What a unitary DFT does to the variances of independent values."""
    return values.mean(-1, keepdim=True).expand_as(values)


def _by_symbol(groups: list[Tensor]) -> Tensor:
    """One value for each symbol (B, S), from groups in the shapes that `data_tones` gives."""
    return torch.cat([group.flatten(2) for group in groups], 2).flatten(1)


class SingleCarrierRelay(DirectPathLink):
    """Relays take turns to repeat a source's single-carrier blocks, over static channels.

    This is the paper's protocol I. A block is one channel draw with all of its frames.

    Each relay's turn has `training_blocks` frames with pilots, then `data_blocks` without; a
    frame has two slots. `placement` is `optimal` (6) or `first_slot` (15). `snr_db` is the
    destination's. `relay_power` is the share of the paper's power that the relays send, so 0
    leaves the direct path alone.

    Samples: (blocks, relays·frames·2, samples). Pilots: (blocks, pilots), or with a design or a
    lower `relay_power` the tones of a training frame, (blocks, 2, tones).
    Channels: `end_to_end` and `sd`, each (blocks, relays, pilots) taps, one row for each turn.

    Paper: lalos2010.
    """

    name: ClassVar[str] = "single_carrier_relay"
    operator: ClassVar[type[SingleCarrierRelayOperator]] = SingleCarrierRelayOperator
    snr_range_db: ClassVar[tuple[float, float]] = (0.0, 40.0)
    reports_median: ClassVar[bool] = True
    _relay_keys: ClassVar[tuple[str, ...]] = ("relay_snr_db", "relay_backoff_db")

    block_length: Tones = 32
    cyclic_prefix: Prefix = 8
    pilots: Annotated[int, Field(ge=1, le=8192)] = 8
    taps: Taps = 4
    relays: Annotated[int, Field(ge=1, le=32)] = 2
    training_blocks: Frames = 4
    data_blocks: Frames = 100
    relay_snr_db: Annotated[float, Field(ge=-60, le=120)] = 10.0
    placement: Literal["optimal", "first_slot"] = "optimal"
    relay_backoff_db: Backoff = added(None)
    relay_power: Annotated[float, Field(ge=0, le=1)] = added(1.0)

    def check(self) -> None:
        require_multiple(self, "block_length", "pilots")
        require_prefix(self, self.cyclic_prefix, self.every_hop.taps)
        taps = 2 * self.every_hop.taps - 1
        if self.pilots < taps:
            raise InputError(f"link.pilots={self.pilots} is too few for the {taps} relayed taps")
        if self.pilots == self.block_length:
            raise InputError(f"link.pilots={self.pilots} leaves no tone of a block for data")
        require_size(self.block_values, "link.relays, link.block_length and the frame counts")
        if self.data_blocks < 10:
            warn(f"link.data_blocks={self.data_blocks} is too few to estimate a correlation well")

    def paths(self) -> tuple[list[Hop], bool]:
        relayed = cascaded(self.every_hop, self.every_hop)
        relayed = combined([relayed], [1 / (1 + self.relay_noise)])
        return [self.every_hop] + [relayed] * self.relays, False

    @property
    def frames(self) -> int:
        return self.training_blocks + self.data_blocks

    @property
    def grid(self) -> tuple[int, int]:
        return self.relays * self.frames * 2, self.block_length

    @property
    def symbol_count(self) -> int:
        return self.relays * sum(self._group_sizes)

    @property
    def sent_energy(self) -> float:
        return self.symbol_count + self.relays * self.training_blocks * self.pilots

    @property
    def relay_noise(self) -> float:
        return 10 ** (-self.relay_snr_db / 10)

    @cached_property
    def forwarded_noise(self) -> np.ndarray:
        """a²·σ_r² in second slots and 0 in first ones, (T, 1)."""
        share = self.relay_noise / (1 + self.relay_noise)
        return np.tile([0, share], self.relays * self.frames)[:, None]

    @cached_property
    def pilot_values(self) -> np.ndarray:
        return chirp(self.pilots)

    @cached_property
    def pilot_slots(self) -> np.ndarray:
        slots = np.zeros((self.relays, self.frames, 2, self.block_length), complex)
        slots[:, : self.training_blocks, 0, :: self.block_length // self.pilots] = self.pilot_values
        return slots

    @cached_property
    def _slot_tones(self) -> tuple[np.ndarray, np.ndarray]:
        """The tones that carry data in each slot of a training frame."""
        every = np.arange(self.block_length)
        between = every[every % (self.block_length // self.pilots) > 0]
        return between, between if self.placement == "optimal" else every

    @property
    def _group_sizes(self) -> list[int]:
        training = [self.training_blocks * len(tones) for tones in self._slot_tones]
        return [*training, self.data_blocks * 2 * self.block_length]

    def to_slots(self, values: Tensor, spread: Callable[[Tensor], Tensor]) -> Tensor:
        """One value for each symbol, as (B, relays, frames, 2, tones), each slot `spread` out."""
        *groups, data = values.unflatten(1, (self.relays, -1)).split(self._group_sizes, 2)
        training = []
        for group, tones in zip(groups, self._slot_tones, strict=True):
            frames = spread(group.unflatten(2, (self.training_blocks, -1)))
            training.append(scatter(frames, constant(tones, values), self.block_length))
        data = spread(data.unflatten(2, (self.data_blocks, 2, -1)))
        return torch.cat([torch.stack(training, 3), data], 2)

    def from_slots(self, slots: Tensor, despread: Callable[[Tensor], Tensor]) -> Tensor:
        """The adjoint of `to_slots`."""
        return _by_symbol([despread(group) for group in self.data_tones(slots)])

    def data_tones(self, slots: Tensor) -> list[Tensor]:
        """The tones that carry data: in each slot of the training frames, and in data frames."""
        training, data = slots.split([self.training_blocks, self.data_blocks], 2)
        groups = [
            slot[..., constant(tones, slots)]
            for slot, tones in zip(training.unbind(3), self._slot_tones, strict=True)
        ]
        return [*groups, data]

    @cached_property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        """For training and data frames: how many there are, and the symbols in each slot."""
        symbols = [[len(tones) for tones in self._slot_tones], [self.block_length] * 2]
        return np.array([self.training_blocks, self.data_blocks], float), np.array(symbols, float)

    @cached_property
    def _budget(self) -> tuple[float, float, float]:
        """In one turn of the paper's design: the source's energy, its pilots', and the relay's."""
        frames, symbols = self._counts
        tones = torch.tensor(self.pilot_slots[0, 0, 0])
        pilots = float(energy_on_air(tones, self.cyclic_prefix)) * self.training_blocks
        heard = frames @ (symbols[:, 0] + self.relay_noise * self.block_length) + pilots
        return float(frames @ symbols.sum(1)) + pilots, pilots, float(heard)

    @learnable("fraction")
    def pilot_share(self) -> float:
        return self._budget[1] / self._budget[0]

    @learnable("complex", pace=0.25)
    def pilot_shape(self) -> np.ndarray:
        """The tones of both slots of a training frame."""
        return self.pilot_slots[0, 0]

    @learnable(pace=0.5)
    def data_shape(self) -> np.ndarray:
        """(training or data frames, slots). One amplitude a slot keeps it a single carrier."""
        return np.ones((2, 2))

    @learnable("nonnegative", pace=0.5)
    def relay_shape(self) -> np.ndarray:
        """The relays' gain in training frames and in data frames.

        A design that is learned without relays holds zeros, and so keeps them silent.
        """
        return np.full(2, float(self.relay_power > 0))

    def transmitter(self, noise_variance: Tensor) -> dict[str, Tensor]:
        like, (source, _, relay) = noise_variance, self._budget
        frames, symbols = (constant(table, like) for table in self._counts)
        share, pilots, data = self.pilot_share(like), self.pilot_shape(like), self.data_shape(like)
        has = energy_on_air(pilots, self.cyclic_prefix).sum() * self.training_blocks
        pilots = scaled_to(pilots, has, share * source)
        data = scaled_to(data, frames @ (data.square() * symbols).sum(1), (1 - share) * source)
        heard = data[:, 0].square() * symbols[:, 0] + self.relay_noise * self.block_length
        heard = heard + pad_to(energy_on_air(pilots[:1], self.cyclic_prefix), 2)
        gains = self.relay_shape(like)
        gains = scaled_to(gains, frames @ (gains.square() * heard), relay) * self.relay_power**0.5
        return {"pilots": pilots, "data_amplitudes": data, "relay_gain": gains}

    def frames_of(self, like: Tensor) -> _Frames:
        if not self.is_designed:
            return _Frames(constant(self.pilot_slots, like))
        design = self.transmitter(like)
        kind = (torch.arange(self.frames, device=like.device) >= self.training_blocks).long()
        shape = self.relays, self.frames, 2, self.block_length
        amplitudes = design["data_amplitudes"][kind, :, None].expand(1, *shape)
        return _Frames(
            (design["pilots"] * (1 - kind)[:, None, None]).expand(shape),
            self.from_slots(amplitudes, lambda slots: slots),
            design["relay_gain"][kind, None],
        )

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        blocks, hop = len(symbols), self.every_hop
        direct = hop.draw(random, blocks, 1)
        if self.channel_file:  # blocks first, so that intervals know each one's realisations
            first, second = (hop.draw(random, blocks, self.relays) for _ in range(2))
        else:
            first, second = hop.draw(random, 2, blocks, self.relays)
        second = second * (1 + self.relay_noise) ** -0.5
        # Every hop has its own prefix, so it multiplies each tone by its gain.
        direct_gain, first_gain, second_gain = (
            frequency_response(taps.mT, self.block_length) for taps in (direct, first, second)
        )
        design, prefix = self.frames_of(symbols), self.cyclic_prefix
        sent = self.to_slots(design.scaled(symbols, 1), to_tones) + design.pilots
        relay_noise = torch.full_like(noise_variance, self.relay_noise)
        at_relay = random.add_noise(first_gain * sent[..., 0, :], relay_noise)
        at_relay = design.forwarded(at_relay, 1)
        at_relay = saturate_tones(at_relay, 1 + self.relay_noise, self.relay_backoff_db)

        def nodes() -> dict[str, Tensor]:
            relayed = on_air(at_relay * (1 + self.relay_noise) ** -0.5, prefix)
            return {"source": on_air(sent, prefix)} | numbered("relay", relayed.unbind(1))

        self.radiate(nodes)
        tones = direct_gain[..., None, :] * sent
        tones[..., 1, :] += second_gain * at_relay
        samples = random.add_noise(to_samples(tones.flatten(1, 3)), noise_variance)
        channels = {"end_to_end": cascade(first, second), "sd": direct.expand_as(first)}
        padded = {name: pad_to(taps[..., 0], self.pilots) for name, taps in channels.items()}
        pilots = design.pilots[0, 0] if self.is_designed else constant(self.pilot_values, symbols)
        return samples, every_block(pilots, blocks), padded
