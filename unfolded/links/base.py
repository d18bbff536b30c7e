"""The base of every link: shared settings, hops, and drawing a batch."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.channels.pool import Power, Splits
from unfolded.channels.profiles import MAX_TAPS
from unfolded.channels.source import ChannelSource
from unfolded.dsp.coding import Code
from unfolded.dsp.constellations import Constellation, Modulation, constellation
from unfolded.dsp.random import Precision, Random, Split
from unfolded.errors import InputError
from unfolded.links.blocks import Channels, Observation, Truth
from unfolded.links.caching import per_link
from unfolded.links.coding import make_code, snr_offset_db
from unfolded.links.design import Design, as_array, declared_by, given_design
from unfolded.links.emissions import listening, radiate
from unfolded.links.limits import keys_of_coefficients, require_enough_rows
from unfolded.links.offsets import draw_offsets, with_offsets
from unfolded.links.operator import Operator
from unfolded.links.source import make_source
from unfolded.priors.fitted import FittedPrior
from unfolded.priors.independent import IndependentPrior
from unfolded.priors.prior import Prior
from unfolded.priors.separable import KroneckerBasis, SeparablePrior
from unfolded.priors.taps import TapBasis
from unfolded.settings import Settings, added, plain

Tones = Annotated[int, Field(ge=2, le=16384)]
Taps = Annotated[int, Field(ge=1, le=MAX_TAPS)]
Prefix = Annotated[int, Field(ge=0, le=16384)]
Hertz = Annotated[float, Field(ge=0)]
SampleRate = Annotated[float, Field(ge=1, le=1e12)]

SNR_LIMITS_DB = (-60.0, 120.0)
_MAX_VALUES_A_DRAW = 2**30
# A batch this size stays in the processor's cache, yet hides the cost of each call into torch.
_BATCH_SAMPLES = 2**17
_BATCH_VALUES = 2**21


class Link(Settings):
    """A simulated transmission system, from the bits to the received samples.

    `make_link` makes a built-in link, and `draw` simulates a batch of blocks. A block is the unit
    that a receiver processes at once: one or more OFDM symbols with a channel of their own. A
    link's fields are its `link.` keys. They cannot be changed, but `replace` makes a changed copy.

    To write your own link, subclass this class, declare its keys as pydantic fields, and write
    `grid`, `paths` and `transmit`. Receivers then see it through its `operator`.

    Attributes:
        operator: The link's `Operator` class. `link.operator(observation)` gives the linear model
            of a batch.
        snr_range_db: The lowest and highest SNR in dB that evaluation and training cover by
            default.

    Examples:
        >>> from unfolded import make_link
        >>> link = make_link("multi_relay").replace(pilots=32)
        >>> observation, truth = link.draw(blocks=8, snr_db=20)
        >>> tuple(observation.samples.shape), tuple(truth.bits.shape)
        ((8, 1, 128), (8, 128, 2))
    """

    prefix: ClassVar[str] = "link."
    name: ClassVar[str]
    operator: ClassVar[type[Operator[Any]]] = Operator
    # The range that evaluation and training cover by default.
    snr_range_db: ClassVar[tuple[float, float]] = (0.0, 30.0)
    # Whether receivers work with any pilots of the right shape, or only with the link's own.
    accepts_any_pilots: ClassVar[bool] = True
    # Whether channel errors can be so heavy-tailed that their median is worth reporting.
    reports_median: ClassVar[bool] = False
    # Whether to report the mean of each user's NMSE in each step, as zhang2009's (37) does.
    reports_symbol_mean: ClassVar[bool] = False
    # Whether `transmit` calls `without_prefix`. Else an early window is a cyclic shift.
    _cuts_own_window: ClassVar[Any] = False
    # The keys that only some sources of channels read, and those that give a profile's length.
    _source_keys: ClassVar[tuple[str, ...]] = ("delay_spread_ns", "path_delays", "rician_k_db")
    _tap_keys: ClassVar[Any] = ()
    # The keys that only say where a design starts.
    _start_keys: ClassVar[tuple[str, ...]] = ()

    modulation: Modulation = "qpsk"
    profile: str = "uniform"
    sample_rate_hz: SampleRate = 1e7
    delay_spread_ns: Annotated[float, Field(gt=0, le=1e6)] = 100.0
    channel_file: str | None = None
    code_rate: Annotated[float, Field(ge=0.2, le=0.92)] | None = added(None)
    snr_as: Literal["snr", "ebno"] = added("snr")
    design: str | None = added(None)
    frequency_offset: Annotated[float, Field(ge=0, le=2)] = added(0.0)
    timing_offset: Annotated[int, Field(ge=0, le=256)] = added(0)
    rician_k_db: Annotated[float, Field(ge=-60, le=60)] | None = added(None)
    path_delays: Literal["rounded", "exact"] = added("rounded")
    channel_splits: Splits = added("contiguous")
    channel_power: Power = added("file")
    channel_prior: Literal["fitted", "independent"] = added("fitted")

    def __init__(self, **values: Any) -> None:
        design = given_design(self.name, values.get("design")) if self._has_key("design") else None
        super().__init__(**values | ({"design": design.source} if design else {}))
        vars(self)["design_in_use"] = design and design.fitted_to(self)
        _ = self.channel_code  # a code that does not fit is an error now, not at the first draw

    @classmethod
    def _has_key(cls, key: str) -> bool:
        """A link from before a key may have declared one of that name for its own use."""
        return key in cls.former_values()

    @per_link
    def setting(self, key: str) -> Any:
        """Return the value of one of the keys that every link has, such as "code_rate".

        If a subclass has declared a field of that name for its own use, return the key's default.
        """
        return getattr(self, key) if self._has_key(key) else Link.model_fields[key].default

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = f"{cls.__module__}.{cls.__qualname__}"

    @property
    @abstractmethod
    def grid(self) -> tuple[int, int]:
        """The numbers of OFDM symbols and of tones that each receive antenna gets in one block."""

    @property
    def antenna_count(self) -> int:
        """The number of receive antennas."""
        return 1

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The shape of one block's samples: `grid`, after an axis of antennas if it has several."""
        return self.grid if self.antenna_count == 1 else (self.antenna_count, *self.grid)

    @abstractmethod
    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        """Simulate the transmitter, the channel and the noise for one batch. A subclass writes it.

        Args:
            symbols: The complex data symbols, of unit mean power and of shape
                (blocks, symbol_count).
            noise_variance: The variance of the destination's noise, of shape (blocks,).
            random: The generator from which every random number must be drawn.

        Returns:
            The received samples (blocks, *sample_shape) in the time domain, the pilots (blocks,
                ...), and a dict of the true channels that holds at least "end_to_end".
        """

    @abstractmethod
    def paths(self) -> tuple[list[Hop], bool]:
        """Describe the channel's statistics to the receivers. A subclass writes it.

        A path is one transmitted signal with a channel of its own, such as that of one user.

        Returns:
            A `Hop` for each path, and whether the channel changes within an OFDM symbol. If it
                does, the hops' steps are samples. Otherwise they are OFDM symbols.
        """

    @property
    def symbol_count(self) -> int:
        """The number of data symbols in one block. By default there is one on every tone."""
        return math.prod(self.grid)

    @property
    def noise_at_0_db(self) -> float:
        """The destination's noise variance at an SNR of 0 dB, which defines the link's SNR."""
        return 1.0

    @property
    def scored(self) -> tuple[slice, slice]:
        """The slices of the data symbols, and of the channels' last axis, that metrics count."""
        return slice(None), slice(None)

    @property
    def coded_symbols(self) -> np.ndarray:
        """The indices of the data symbols that each sender's codewords fill, (senders, symbols)."""
        return np.arange(self.symbol_count)[self.scored[0]][None]

    @property
    def sent_energy(self) -> float:
        """The energy that the sources send in one block, with the pilots and without the relays.

        Its unit is the energy of one data symbol of unit power. Eb/N0 is computed from it.
        """
        return math.prod(self.grid)

    @cached_property
    def channel_code(self) -> Code | None:
        return make_code(self)

    @property
    def block_values(self) -> int:
        """Roughly how many numbers the largest array of one block holds. It limits batch sizes."""
        paths, within_symbol = self.paths()
        per_path = max(path.taps for path in paths) * 4 if within_symbol else len(paths)
        return math.prod(self.sample_shape) * len(paths) * per_path

    @property
    def constellation(self) -> Constellation:
        return constellation(self.modulation)

    @cached_property
    def batch_size(self) -> int:
        """The number of blocks that `evaluate` processes at once.

        It depends on the link alone, so one seed gives every receiver the same blocks.
        """
        values = max(self.block_values, self.symbol_count * len(self.constellation.points))
        return max(1, min(_BATCH_SAMPLES // math.prod(self.sample_shape), _BATCH_VALUES // values))

    def noise_variance(self, snr_db: Tensor) -> Tensor:
        """Convert SNRs in dB to the destination's noise variances, in the same shape."""
        return self.noise_at_0_db * 10 ** (-(snr_db + snr_offset_db(self)) / 10)

    def snr_db(self, noise_variance: Tensor) -> Tensor:
        """Convert the destination's noise variances to SNRs in dB, in the same shape."""
        return -10 * torch.log10(noise_variance / self.noise_at_0_db) - snr_offset_db(self)

    @per_link
    def prior(self, tolerance: float) -> Prior[Any]:
        paths, within_symbol = self.paths()
        if self.antenna_count > 1:
            if within_symbol or len(set(paths)) > 1:
                raise InputError(
                    f"link={self.name}: with several antennas, all paths must share one hop, "
                    "whose steps are OFDM symbols. Otherwise override `prior`."
                )
            sizes = len(paths), self.antenna_count, self.grid
            return SeparablePrior(KroneckerBasis.of_hop(paths[0], *sizes, tolerance))
        powers, times = [path.powers for path in paths], [path.time for path in paths]
        try:
            basis = TapBasis(powers, times, self.grid[1], within_symbol, tolerance)
        except InputError as error:
            raise InputError(f"{error}. {keys_of_coefficients(self)}") from None
        left_out = max(path.roughness * path.powers.sum() for path in paths)
        if any(path.structure for path in paths):
            return FittedPrior.of_structures(basis, left_out, [path.structured for path in paths])
        return IndependentPrior(basis, left_out)

    def draw(
        self,
        blocks: int,
        snr_db: float | Tensor,
        seed: int = 0,
        *,
        bits: Tensor | None = None,
        split: Split = "test",
        step: int = 0,
        rank: int = 0,
        precision: Precision = "single",
        device: str | torch.device = "cpu",
    ) -> tuple[Observation, Truth]:
        """Simulate a batch of blocks.

        Args:
            blocks: The number of blocks.
            snr_db: The SNR in dB: one number, or a tensor of shape (blocks,).
            seed: Together with `split`, `step` and `rank`, it fixes the bits, the channels and the
                noise. Another SNR only scales the same noise.
            bits: Your own bits in place of random ones, such as codewords, of shape
                (blocks, symbol_count · bits per symbol).
            split: "train", "validation" or "test". Two splits never share a block.
            step: The number of the batch. Count it up to draw new blocks with the same seed.
            rank: The number of the process, in distributed training.
            precision: "single" or "double". Both draw the same blocks.
            device: The device on which the tensors are made.

        Returns:
            The `Observation`, which a receiver is given, and the `Truth`, which it is scored
                against.
        """
        blocks, most = plain(blocks), max(1, _MAX_VALUES_A_DRAW // self.block_values)
        if not isinstance(blocks, int) or not 1 <= blocks <= most:
            raise InputError(f"blocks={blocks}: one draw of this link takes 1 to {most} blocks")
        levels = torch.as_tensor(snr_db, dtype=torch.float64, device="cpu")
        low, high = SNR_LIMITS_DB
        if levels.shape not in ((), (blocks,)) or not ((levels >= low) & (levels <= high)).all():
            raise InputError(f"snr_db must be one value, or one a block, from {low:g} to {high:g}")
        random = Random(seed, split, step, rank, precision, device)
        noise_variance = self.noise_variance(levels).repeat(blocks // levels.numel())
        noise_variance = noise_variance.to(random.device, random.dtype)
        indices = random.integers(len(self.constellation.points), blocks, self.symbol_count)
        messages = None
        if bits is None and self.channel_code:
            # Made from the same random bits, so that coding changes no channel and no noise.
            bits, messages = self.channel_code.encode(
                self.constellation.modulate(indices, noise_variance)[1]
            )
        if bits is not None:
            own = torch.as_tensor(bits, device=random.device)
            indices = self.constellation.indices(own, blocks, self.symbol_count)
        symbols, bits = self.constellation.modulate(indices, noise_variance)
        samples, pilots, channels = self.transmit(symbols, noise_variance, random)
        require_enough_rows(self, random, blocks)
        offsets = draw_offsets(self, random, blocks)
        samples, channels = with_offsets(self, samples, channels, offsets)
        truth = Truth(bits, symbols, channels, *self.scored, messages, self.channel_code, offsets)
        truth = truth.drawn_from(random.rows_taken)
        return Observation(self, samples, pilots, noise_variance), truth

    # The transmitter's design.

    @cached_property
    def is_designed(self) -> bool:
        return self.design is not None and self._has_key("design")

    @cached_property
    def design_in_use(self) -> Design | None:
        return None

    @cached_property
    def design_start(self) -> dict[str, np.ndarray]:
        """The classical value of each of the link's `learnable` methods, by name."""
        declared = declared_by(type(self))
        return {name: as_array(each.start(self), each.kind) for name, each in declared.items()}

    def transmitter(self, noise_variance: Tensor) -> dict[str, Tensor]:
        """Return the transmitter's pilots and powers by name, as `unfolded simulate` exports them.

        By default these are the values in use of the link's `learnable` methods. A link overrides
        it to give them after each node's power has been normalised. The tensors follow the device
        and the precision of `noise_variance` (blocks,).
        """
        return {name: getattr(self, name)(noise_variance) for name in self.design_start}

    def radiate(self, nodes: Callable[[], dict[str, Tensor]]) -> None:
        """Report what each node sends, so that its power and peaks can be measured.

        Call it in `transmit`.

        Args:
            nodes: A function that returns each node's samples by name, of shape (blocks, ...,
                samples of one OFDM symbol with its prefix). It is called only when `emissions` asks
                for the samples.
        """
        radiate(nodes)

    def emissions(
        self, blocks: int, snr_db: float, seed: int = 0, **keys: Any
    ) -> dict[str, Tensor]:
        """Return the samples that each node sends, by the node's name.

        The arguments are those of `draw`, and give the same blocks. Each tensor has the shape
        (blocks, ..., samples of one OFDM symbol with its prefix).
        """
        with listening() as heard:
            self.draw(blocks, snr_db, seed, **keys)
        return heard

    def replace(self, **changes: Any) -> Self:
        """Return a copy with the given keys changed, which is checked as a new link is."""
        kept = {"design": self.design_in_use} if self.design_in_use else {}
        return super().replace(**kept | changes)

    def __getstate__(self) -> dict[Any, Any]:
        state = super().__getstate__()
        state["__dict__"]["design_in_use"] = self.design_in_use
        return state

    # The channels.

    @cached_property
    def channel_source(self) -> ChannelSource:
        return make_source(self)

    def idle_keys(self) -> dict[str, str]:
        source, has_file = self.channel_source, self.channel_file is not None
        unread = [key for key in self._source_keys if key not in source.keys]
        unread += [*["profile"] * has_file, *self._tap_keys * ("taps" not in source.keys)]
        idle = dict.fromkeys(unread, f"with {source.setting}")
        of_file = () if has_file else ("channel_splits", "channel_power", "channel_prior")
        idle |= dict.fromkeys(of_file, "without link.channel_file")
        if not (self.setting("design") or "unsaved").startswith("unsaved"):
            idle |= dict.fromkeys(self._start_keys, "with link.design")
        return {
            k: why for k, why in idle.items() if k not in Link.former_values() or self._has_key(k)
        }

    def with_doppler(self, factor: float) -> Self:
        """Return a copy of this link in which every Doppler shift is multiplied by `factor`."""
        shifts = {key: value for key, value in self if key.startswith("doppler")}
        if not shifts or self.channel_file:
            raise InputError(f"the Doppler of {self.name} cannot be scaled: it has none to set")
        return self.replace(**{key: np.multiply(value, factor) for key, value in shifts.items()})

    def hop(self, taps: int, dopplers: tuple[float, ...] = (), steps: int = 1) -> Hop:
        """Make a `Hop` from the link's `channel_file` or, without one, from its delay `profile`.

        Args:
            taps: The number of taps of the exponential and uniform profiles. Other profiles and
                files have their own length.
            dopplers: The largest Doppler shift of each end that moves, in cycles per step.
            steps: The number of instants, samples or OFDM symbols, at which the channel is drawn.
        """
        return self.channel_source.hop(taps, dopplers, steps)


def every_block(pilots: Tensor, blocks: int) -> Tensor:
    return pilots.expand(blocks, *pilots.shape)
