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
    """The linear model of a link for one batch: how the channel and the symbols give the tones.

    The received tones are linear in the channel when the symbols are known, and linear in the
    symbols when the channel is known. The operator offers both maps, so a receiver that uses only
    the operator runs on every link. A receiver's `start` and `step` are given one.

    The shapes count B blocks, S data symbols, P paths, T OFDM symbols, K tones and C channel
    coefficients. A path is one transmitted signal with a channel of its own. With several receive
    antennas, T counts each antenna's OFDM symbols in turn. Three kinds of tensor recur:

    - A *grid* (B, P, T, K) holds what each path sends on each tone.
    - *Coefficients* (B, C) describe the channel in a basis, and have the prior CN(0, I).
    - A *response* (B, P, Q, T or 1, K) is the channel in Q branches. Branch 0 is the gain on each
      tone. The others describe the leakage between tones, if the channel changes within a symbol.

    This base class describes one OFDM transmitter with a data symbol on every tone, and the
    observation's pilots (B, T, K) added on top. Other links override some of the members from
    `pilots` to `scores_tones`.

    Args:
        observation: The batch that it describes.
        tolerance: The share of the channel's energy that the basis may leave out.

    Examples:
        >>> import unfolded
        >>> link = unfolded.make_link("multi_relay")
        >>> operator = link.operator(link.draw(blocks=4, snr_db=20)[0])
        >>> coefficients, _ = operator.estimate_channel(*operator.no_symbols())
        >>> response = operator.prior.response(coefficients)
        >>> symbols, variance = operator.detect(response, *operator.no_symbols())
        >>> tuple(symbols.shape)
        (4, 128)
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
        """The pilots that each path sends on each tone, as a grid of shape (B or 1, P, T, K)."""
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
        """Put data symbols (B, S) on the grid (B, P, T, K). The map is linear over the reals."""
        return self.to_antennas(self._on_grid(symbols))

    def collect(self, grid: Tensor) -> Tensor:
        """Take a grid (B, P, T, K) back to the data symbols (B, S), as the adjoint of `place`."""
        return self._off_grid(grid)

    def place_power(self, variance: Tensor) -> Tensor:
        """Return the variance (B, P, T, K) on the grid of independent symbols' variance (B, S)."""
        return self.to_antennas(self._on_grid(variance))

    def collect_power(self, grid: Tensor) -> Tensor:
        """Take powers (B, P, T, K) back to the symbols (B, S), as the adjoint of `place_power`."""
        return self._off_grid(grid)

    def noise(self, gains: Tensor) -> Tensor:
        """Return the noise variance on each tone, which broadcasts to (B, T, K).

        It includes the noise that relays forward. That depends on `gains`, the expected squared
        magnitude of each entry of the response.
        """
        return self.noise_variance

    def channels(self, coefficients: Tensor) -> Channels:
        """Convert coefficients (B, C) to the named channels, in the shapes of `Truth.channels`."""
        if self.scores_tones:
            return self.channels_of(self.prior.response(coefficients))
        return {"end_to_end": self.basis.taps(coefficients)[:, 0]}

    def response_of(self, channels: Channels) -> Tensor:
        """Convert named channels, such as the true ones, to a response (B, P, Q, T or 1, K)."""
        if self.scores_tones:
            return channels["end_to_end"].flatten(2, 3)[:, :, None]
        return self.basis.response_of(channels["end_to_end"][:, None])

    @property
    def lanes(self) -> Lanes | None:
        """A table of which paths send when, or None if the link does not state one.

        Where most paths are silent most of the time, paths that never send together can share one
        row of a tensor, which is called a lane. This only saves time, and your own link may omit
        it.
        """
        return None

    @property
    def symbol_groups(self) -> Tensor:
        """The indices (U, N) of N groups of U data symbols that interfere only with each other.

        The detectors `ml` and `k_best` search over each group. By default U is 1.
        """
        return torch.arange(self.link.symbol_count, device=self.noise_variance.device)[None]

    @property
    def scores_tones(self) -> bool:
        """Whether the channel `end_to_end` holds gains on the tones, and not taps.

        If it does, its shape is (B, P, antennas, OFDM symbols, K).
        """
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
        """Return a faster operator whose grids and responses have `lanes` in place of paths.

        It gives the same tones and symbols, and spends no work on silent paths. Use the original
        operator for named channels. An operator that cannot use lanes returns itself.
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
        """Spread a grid (B, lanes, T, K) over the paths, unless this operator is `packed`.

        The `exponent` is 1 for amplitudes and 2 for powers.
        """
        return grid if self.is_packed or not self.lanes else self.lanes.unpack(grid, exponent)

    def by_path(self, grid: Tensor) -> Tensor:
        """Return a grid of this operator in the shape (B, P, T, K), even if it is `packed`."""
        return self.lanes.unpack(grid, 1) if self.is_packed and self.lanes else grid

    def to_lanes(self, values: Tensor, exponent: int = 1) -> Tensor:
        """Gather values (B, P, T, K) into lanes, as the adjoint of `to_paths`.

        The values may be a grid, or one branch of a response.
        """
        return values if self.is_packed or not self.lanes else self.lanes.pack(values, exponent)

    def by_antenna(self, values: Tensor) -> Tensor:
        """Give the antennas an axis: from (..., T, K) to (..., antennas, OFDM symbols, K)."""
        return values.unflatten(-2, (self.link.antenna_count, -1))

    def to_antennas(self, sent: Tensor) -> Tensor:
        """Repeat what is sent (B, P, OFDM symbols, K) for each antenna, as a grid (B, P, T, K)."""
        antennas = self.link.antenna_count
        return sent if antennas == 1 else sent.repeat(1, 1, antennas, 1)

    def channels_of(self, response: Tensor) -> Channels:
        """Convert a response (B, P, Q, T or 1, K) to the named channels that metrics score.

        Where those channels are taps, the result is the nearest channel that the basis can express.
        """
        if self.scores_tones:
            return {"end_to_end": self.by_antenna(response[:, :, 0])}
        return self.channels(self.basis.nearest(response))

    @cached_property
    def received(self) -> Tensor:
        """The received tones, which are the FFT of the observation's samples: (B, T, K)."""
        tones = to_tones(self.observation.samples)
        return tones if self.link.antenna_count == 1 else tones.flatten(1, 2)

    @cached_property
    def pilot_power(self) -> Tensor:
        return power(self.pilots).contiguous()

    @cached_property
    def prior(self) -> Prior[Any]:
        """The distribution that is assumed for the channel. By default it is the link's own.

        `prior.size` is C, and `prior.response(coefficients)` converts coefficients (B, C) to a
        response. `prior.error_power(covariance)` converts the covariance from `estimate_channel` to
        the error variance of each entry of the response.
        """
        return self.link.prior(self.tolerance)

    @property
    def basis(self) -> Any:
        """The prior's linear maps from the coefficients to a response, and from that to tones."""
        return self.prior.basis

    @property
    def model_error(self) -> float:
        """The power of the part of the channel that the basis leaves out, which acts as noise."""
        return self.tolerance + self.prior.left_out

    def noise_parts(self, gains: Tensor) -> tuple[Tensor, Tensor]:
        """Split `noise(gains)` into the destination's own noise and that which relays forward.

        Both variances broadcast to (B, T, K). If a receiver has set `forwarded_scale`, that factor
        multiplies the second.
        """
        noise = self.noise(gains)
        own = torch.minimum(noise, self.noise_variance)
        return own, (noise - own) * (1 if self.forwarded_scale is None else self.forwarded_scale)

    def disturbance(self, gains: Tensor) -> Tensor:
        """Return the sum of both `noise_parts` and `model_error`, which broadcasts to (B, T, K)."""
        if self.forwarded_scale is None:
            return self.noise(gains) + self.model_error
        return torch.add(*self.noise_parts(gains)) + self.model_error

    def no_symbols(self) -> tuple[Tensor, Tensor]:
        """Return the mean 0 and the variance 1 of data symbols not yet detected, each (B, S)."""
        mean = self.observation.samples.new_zeros(len(self.noise_variance), self.link.symbol_count)
        return mean, torch.ones_like(mean.real)

    def transmit(self, symbols: Tensor) -> Tensor:
        """Return the grid (B, P, T, K) that is sent: the pilots plus the data `symbols` (B, S)."""
        return self.pilots + self.place(symbols)

    def apply(self, response: Tensor, symbols: Tensor) -> Tensor:
        """Return the noise-free tones (B, T, K) that the pilots and the data `symbols` (B, S) give.

        The channel is given as a `response` (B, P, Q, T or 1, K).
        """
        return self.basis.apply(response, self.transmit(symbols))

    def adjoint(self, response: Tensor, tones: Tensor) -> Tensor:
        """Apply the matched filter of `response` to `tones` (B, T, K), and return (B, S).

        This is the adjoint of `apply` as a function of the data symbols.
        """
        return self.collect(sum_axis(response.conj() * self.basis.split(tones), 2))

    def regressors(self, symbols: Tensor) -> Tensor:
        """Return the matrix A (B, T·K, C) for which the noise-free tones are A·coefficients.

        It is built from the pilots and the data `symbols` (B, S). It is dense, so it can be large.
        """
        return self.basis.regressors(self.transmit(symbols)).mT

    def linear_model(self, equilibrated: bool = False) -> LinearModel:
        """Pose the estimation of the channel from the pilots as the problem y = A·x + n.

        Args:
            equilibrated: Whether to scale the columns of A to about equal energy, which methods
                that take gradient steps need.

        Returns:
            The problem that the sparse estimators solve, with M measurements and N unknowns. It has
                `measured` (B, M), `noise`, `apply(x)` for A·x, `adjoint(r)` for Aᴴ·r,
                `solve(r, precision)`, and `channels(x)`, which converts x (B, N) to named channels.
        """
        return PilotModel(self, equilibrated)

    def tone_weights(self, variance: Tensor, noise_scale: Tensor | float = 1.0) -> Tensor:
        """Return the weight of each tone in channel estimation, which broadcasts to (B, T, K).

        The weight is the inverse of the power of the noise and of the interference from data
        symbols of this `variance` (B, S). `noise_scale`, a number or (B, 1), multiplies that power.
        """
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
        """Compute the linear MMSE estimate of the channel from the pilots and soft data symbols.

        What is uncertain about the symbols counts as noise. For an estimate from the pilots alone,
        call it as `estimate_channel(*operator.no_symbols())`.

        Args:
            symbols: The mean of each data symbol, (B, S).
            variance: The variance of each data symbol, (B, S).
            noise_scale: A factor on the noise and the interference, as a number or (B, 1).
            turn: A known complex factor on the grid, such as the phase ramp of a delay.

        Returns:
            The coefficients (B, C) and the covariance of their error. Pass the covariance to
                `prior.error_power`, since its form depends on the prior: it is (B, C, C) in
                general, and only the variances (B, C) with several antennas.
        """
        weights = self.tone_weights(variance, noise_scale)
        grid = self.transmit(symbols) if turn is None else self.transmit(symbols) * turn
        views = self.basis.split(self.received * weights)
        return self.prior.posterior(grid, weights, grid.conj()[:, :, None] * views)

    def detect(
        self, response: Tensor, symbols: Tensor, variance: Tensor, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Estimate each data symbol after the pilots and all other symbols have been cancelled.

        Args:
            response: The channel, (B, P, Q, T or 1, K).
            symbols: The mean of each data symbol so far, (B, S).
            variance: The variance of each data symbol so far, (B, S).
            noise: The noise variance on each tone, (B, T, K), which may include the effect of the
                channel's error, as `Csi.noise` does. Without it, the channel is taken as exact.

        Returns:
            Unbiased estimates of the symbols and the variance of their error, each (B, S).
        """
        gains, spread = power(response), self.place_power(variance)
        noise = (self.noise(gains) if noise is None else noise) + self.basis.leak(gains, spread)
        residual = self.received - self.apply(response, symbols)
        return self.equalise(response, gains, symbols, spread, residual, noise)

    def by_symbol(self, by_tone: Tensor) -> Tensor:
        """Average values (B, T, K) over the tones that carry each data symbol, giving (B, S)."""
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
        """Filter the residual into new estimates of the data symbols. `detect` calls it.

        This is a matched filter, which suits links where the symbols that share a tone are
        orthogonal. Other links override it.

        Args:
            response: The channel, (B, P, Q, T or 1, K).
            gains: The squared magnitude of `response`.
            symbols: The mean of each data symbol so far, (B, S).
            spread: The symbols' variance on the grid, (B, P, T, K).
            residual: The received tones minus those that `symbols` predict, (B, T, K).
            noise: The power (B, T, K) of everything that disturbs a tone, except the uncertainty of
                the symbols that are sent on that tone.
            leaked: Another residual and noise, for the part of each symbol that leaks to other
                tones.

        Returns:
            Unbiased estimates of the symbols and the variance of their error, each (B, S).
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
