"""The structure that all links share.

The received tones are linear in the channel given the symbols, and linear in the symbols given
the channel. A receiver that is written against `Operator` runs on every link. Grids and
responses are described in `unfolded.priors.basis`.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, cast

import torch
from torch import Tensor

from unfolded.dsp.ofdm import to_tones
from unfolded.dsp.tensors import TINY, dot_axis, power, sum_axis
from unfolded.errors import InputError
from unfolded.links.blocks import Channels, Observation
from unfolded.links.linear_model import LinearModel, PilotModel
from unfolded.priors.basis import own_branch
from unfolded.priors.lanes import LaneBasis, Lanes
from unfolded.priors.prior import Prior
from unfolded.priors.taps import TapBasis

if TYPE_CHECKING:
    from unfolded.links.base import Link

LinkT = TypeVar("LinkT", bound="Link")


class Operator(Generic[LinkT]):
    """A link's linear model, bound to one observation.

    As it stands, it describes one OFDM transmitter with a symbol on every tone and the
    observation's `pilots` (blocks, T, K) added on top. Links override the first group of methods.

    With several receive antennas, T counts each antenna's OFDM symbols in turn, and a path has a
    gain of its own on each row. `by_antenna` gives them an axis.

    Shapes: B blocks, S symbols, P paths, T OFDM symbols, K tones and C channel coefficients.

    Args:
        observation: the batch that it describes.
        tolerance: the share of the channel's energy that the prior's basis may leave out.
    """

    # Whether users share every tone, so that `user_system` tells them apart.
    has_users: ClassVar[bool] = False
    # Whether symbols meet only through the channel, so that layers which slow down soon stop.
    settles_fast: ClassVar[bool] = False
    # Whether its grids and responses have lanes in place of paths. See `packed`.
    is_packed = False

    def __init__(self, observation: Observation, tolerance: float = 1e-6) -> None:
        self.observation = observation
        self.link = cast(LinkT, observation.link)
        self.tolerance = tolerance
        self.noise_variance = observation.noise_variance[:, None, None]
        self.forwarded_scale: Tensor | None = None
        # A decoder's extrinsic LLRs (B, S, bits a symbol), once it has run.
        self.bit_priors: Tensor | None = None

    # What a link overrides.

    @cached_property
    def pilots(self) -> Tensor:
        """The known part of the grid, (B or 1, P, T, K)."""
        pilots, grid = self.observation.pilots, self.link.grid
        if pilots.dim() != 3 or any(
            n not in (1, size) for n, size in zip(pilots.shape[1:], grid, strict=True)
        ):
            raise InputError(
                f"link={self.link.name} returns pilots of the shape {tuple(pilots.shape)}. Return "
                f"(blocks, {grid[0]}, {grid[1]}), or give it an operator that overrides `pilots`."
            )
        return self.to_antennas(pilots[:, None])

    def place(self, symbols: Tensor) -> Tensor:
        """The grid of `symbols` (B, S). Linear over the reals."""
        return self.to_antennas(self._on_grid(symbols))

    def collect(self, grid: Tensor) -> Tensor:
        """The adjoint of `place`."""
        return self._off_grid(grid)

    def place_power(self, variance: Tensor) -> Tensor:
        """The variance on the grid of independent symbols of this `variance`."""
        return self.to_antennas(self._on_grid(variance))

    def collect_power(self, grid: Tensor) -> Tensor:
        """The adjoint of `place_power`."""
        return self._off_grid(grid)

    def noise(self, gains: Tensor) -> Tensor:
        """The noise on each tone, forwarded noise included, given E|response|² as `gains`."""
        return self.noise_variance

    def channels(self, coefficients: Tensor) -> Channels:
        """The named channels that `coefficients` (B, C) stand for."""
        if self.scores_tones:
            return self.channels_of(self.prior.response(coefficients))
        return {"end_to_end": self.basis.taps(coefficients)[:, 0]}

    def response_of(self, channels: Channels) -> Tensor:
        """The response (B, P, branches, T or 1, K) of named channels, such as the true ones."""
        if self.scores_tones:
            return channels["end_to_end"].flatten(2, 3)[:, :, None]
        return self.basis.response_of(channels["end_to_end"][:, None])

    @property
    def lanes(self) -> Lanes | None:
        """Which paths are fed when, if most are silent most of the time.

        An operator that states this computes in lanes, behind `to_paths` and `to_lanes`.
        """
        return None

    @property
    def symbol_groups(self) -> Tensor:
        """The places (U, N) of the N groups of U symbols that interfere only with each other."""
        return torch.arange(self.link.symbol_count, device=self.noise_variance.device)[None]

    @property
    def scores_tones(self) -> bool:
        """Whether `end_to_end` is the gain (B, P, antennas, symbols, K) on each tone, not taps."""
        return self.link.antenna_count > 1

    def _require_full_grid(self) -> None:
        link = self.link
        if link.symbol_count != math.prod(link.grid):
            raise InputError(
                f"link={link.name} has {link.symbol_count} symbols on a grid of {link.grid}. "
                "Give it an `operator` that overrides all of `place`, `collect`, `place_power` and "
                "`collect_power`, as the manual's page on extending shows."
            )

    def _off_grid(self, grid: Tensor) -> Tensor:
        self._require_full_grid()
        return sum_axis(self.by_antenna(grid), 2).flatten(1)

    def _on_grid(self, values: Tensor) -> Tensor:
        self._require_full_grid()
        return values.reshape(len(values), 1, *self.link.grid)

    # What receivers use.

    def packed(self) -> Self:
        """This operator with its `lanes` in place of the paths, or itself if it cannot have them.

        The tones and the symbols are the same, and no work is spent on silent paths. Named
        channels are still to be had from this operator alone.
        """
        # A subclass that only inherits the lanes may have been written for paths.
        basis, lanes = self.basis, self.lanes if "lanes" in vars(type(self)) else None
        if lanes is None or not (type(basis) is TapBasis and basis.is_static):
            return self
        received, packed = self.received, copy.copy(self)
        packed.is_packed, packed.received = True, received
        packed.prior = self.prior.on(LaneBasis(basis, lanes))
        for name in ("pilots", "pilot_power"):
            vars(packed).pop(name, None)
        return packed

    def to_paths(self, grid: Tensor, exponent: int = 1) -> Tensor:
        """A grid in lanes, in this operator's layout. The `exponent` is 2 for powers."""
        return grid if self.is_packed or not self.lanes else self.lanes.unpack(grid, exponent)

    def by_path(self, grid: Tensor) -> Tensor:
        """A grid in this operator's layout, as (B, P, T, K)."""
        return self.lanes.unpack(grid, 1) if self.is_packed and self.lanes else grid

    def to_lanes(self, values: Tensor, exponent: int = 1) -> Tensor:
        """The adjoint of `to_paths`, which also takes one branch of a response to the lanes."""
        return values if self.is_packed or not self.lanes else self.lanes.pack(values, exponent)

    def by_antenna(self, values: Tensor) -> Tensor:
        """From (..., T, K) to (..., antennas, OFDM symbols, K)."""
        return values.unflatten(-2, (self.link.antenna_count, -1))

    def to_antennas(self, sent: Tensor) -> Tensor:
        """What is sent (B, P, OFDM symbols, K), as the grid that every antenna hears."""
        antennas = self.link.antenna_count
        return sent if antennas == 1 else sent.repeat(1, 1, antennas, 1)

    def channels_of(self, response: Tensor) -> Channels:
        """The named channels of any response. Where they are taps: of the nearest in the basis."""
        if self.scores_tones:
            return {"end_to_end": self.by_antenna(response[:, :, 0])}
        return self.channels(self.basis.nearest(response))

    @cached_property
    def received(self) -> Tensor:
        """The received tones, (B, T, K)."""
        tones = to_tones(self.observation.samples)
        return tones if self.link.antenna_count == 1 else tones.flatten(1, 2)

    @cached_property
    def pilot_power(self) -> Tensor:
        return power(self.pilots).contiguous()

    @cached_property
    def prior(self) -> Prior[Any]:
        """The link's own statistics, unless a receiver assigns another prior."""
        return self.link.prior(self.tolerance)

    @property
    def basis(self) -> Any:
        """The linear maps of the prior in use: a `Basis`, which is a `TapBasis` on one antenna."""
        return self.prior.basis

    @property
    def model_error(self) -> float:
        """The power of what the prior's basis leaves out, which acts as noise."""
        return self.tolerance + self.prior.left_out

    def noise_parts(self, gains: Tensor) -> tuple[Tensor, Tensor]:
        """`noise`, as the destination's own and the rest, which relays forward."""
        noise = self.noise(gains)
        own = torch.minimum(noise, self.noise_variance)
        return own, (noise - own) * (1 if self.forwarded_scale is None else self.forwarded_scale)

    def disturbance(self, gains: Tensor) -> Tensor:
        """`noise` with a receiver's `forwarded_scale`, and the `model_error`."""
        if self.forwarded_scale is None:
            return self.noise(gains) + self.model_error
        return torch.add(*self.noise_parts(gains)) + self.model_error

    def no_symbols(self) -> tuple[Tensor, Tensor]:
        """The mean and variance (B, S) of symbols of which nothing is known yet."""
        mean = self.observation.samples.new_zeros(len(self.noise_variance), self.link.symbol_count)
        return mean, torch.ones_like(mean.real)

    def transmit(self, symbols: Tensor) -> Tensor:
        """The grid (B, P, T, K) of the pilots and `symbols` (B, S)."""
        return self.pilots + self.place(symbols)

    def apply(self, response: Tensor, symbols: Tensor) -> Tensor:
        """The tones that pilots and `symbols` would give without noise."""
        return self.basis.apply(response, self.transmit(symbols))

    def adjoint(self, response: Tensor, tones: Tensor) -> Tensor:
        """The adjoint of `apply` in the symbols."""
        return self.collect(sum_axis(response.conj() * self.basis.split(tones), 2))

    def regressors(self, symbols: Tensor) -> Tensor:
        """A (B, T·K, C), such that `apply` is A·coefficients."""
        return self.basis.regressors(self.transmit(symbols)).mT

    def linear_model(self, equilibrated: bool = False) -> LinearModel:
        """The channel's estimation from the pilots, as y = A·x + n. See `PilotModel`."""
        return PilotModel(self, equilibrated)

    def tone_weights(self, variance: Tensor, noise_scale: Tensor | float = 1.0) -> Tensor:
        """The inverse of the noise and of what symbols of this `variance` add, on each tone."""
        gains, spread = self.basis.mean_power(variance), self.place_power(variance)
        noise = self.noise(gains) + self.basis.leak(gains, spread) + own_power(gains, spread)
        scale = noise_scale[..., None] if isinstance(noise_scale, Tensor) else noise_scale
        return (noise * scale + self.model_error).reciprocal()

    def estimate_channel(
        self,
        symbols: Tensor,
        variance: Tensor,
        noise_scale: Tensor | float = 1.0,
        turn: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """LMMSE coefficients (B, C) and their covariance, with symbols' uncertainty as noise.

        `noise_scale`, a number or (B, 1), multiplies the noise and the interference. `turn`
        is a known factor on the grid, such as a delay's.
        """
        weights = self.tone_weights(variance, noise_scale)
        grid = self.transmit(symbols) if turn is None else self.transmit(symbols) * turn
        views = self.basis.split(self.received * weights)
        return self.prior.posterior(grid, weights, grid.conj()[:, :, None] * views)

    def detect(
        self, response: Tensor, symbols: Tensor, variance: Tensor, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`equalise`, given what is believed of the symbols.

        Without the `noise` on each tone, which may hold the error of `response`, that is exact.
        """
        gains, spread = power(response), self.place_power(variance)
        noise = (self.noise(gains) if noise is None else noise) + self.basis.leak(gains, spread)
        residual = self.received - self.apply(response, symbols)
        return self.equalise(response, gains, symbols, spread, residual, noise)

    def by_symbol(self, by_tone: Tensor) -> Tensor:
        """For each symbol (B, S), the mean of a value (B, T, K) over the tones that carry it."""
        grid = by_tone[:, None].expand(-1, self.pilots.shape[1], *self.received.shape[1:])
        return self.collect_power(grid) / (self.collect_power(torch.ones_like(grid)) + TINY)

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
        """Unbiased symbol estimates (B, S) and their variance, after cancelling all the others.

        This matched filter suits links where symbols that share a tone are orthogonal.

        Args:
            gains: |response|².
            spread: the symbols' variance on the grid.
            residual: the received tones, less those that `symbols` predict.
            noise: on each tone, all but the uncertainty of the symbols sent on that tone.
            leaked: another residual and noise, for what each symbol leaks to other tones.
        """
        own = elsewhere = noise.reciprocal().expand(residual.shape)
        spilled = None
        if self.basis.leaks:
            spilled, total = leaked or (residual, noise + own_power(gains, spread))
            elsewhere = total.reciprocal()
            spilled = spilled * elsewhere
        views = self.basis.split(residual * own, spilled)
        matched = self.collect(dot_axis(response.conj(), views, 2))
        weights = self.basis.split_weights(own, elsewhere)
        variance = (self.collect_power(dot_axis(gains, weights, 2)) + TINY).reciprocal()
        return symbols + matched * variance, variance


def own_power(gains: Tensor, energy: Tensor) -> Tensor:
    """The power (B, T, K) that a grid of `energy` delivers on its own tones."""
    return dot_axis(own_branch(gains), energy, 1)
