"""The operator of users that share every tone, and that only the antennas tell apart."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from torch import Tensor

from unfolded.dsp.mimo import cancel_and_filter, correlate
from unfolded.dsp.ofdm import to_tones
from unfolded.dsp.tensors import constant
from unfolded.links.operator import Operator

if TYPE_CHECKING:
    from unfolded.links.mimo_uplink import MimoUplink  # noqa: F401


class MimoOperator(Operator["MimoUplink"]):
    """A path is a user. Tones are the used ones, from the lowest frequency up."""

    has_users = True

    @cached_property
    def received(self) -> Tensor:
        tones = to_tones(self.observation.samples).flatten(1, 2)
        return tones.index_select(-1, constant(self.link.tone_bins, tones))

    @cached_property
    def pilots(self) -> Tensor:
        return self.to_antennas(self.observation.pilots)

    @cached_property
    def amplitudes(self) -> Tensor:
        return self.link.amplitudes(self.noise_variance)

    def place(self, symbols: Tensor) -> Tensor:
        return self.to_antennas(self.link.on_grid(symbols * self.amplitudes))

    def collect(self, grid: Tensor) -> Tensor:
        return self.link.off_grid(self.by_antenna(grid).sum(2)) * self.amplitudes

    def place_power(self, variance: Tensor) -> Tensor:
        return self.to_antennas(self.link.on_grid(variance * self.amplitudes.square()))

    def collect_power(self, grid: Tensor) -> Tensor:
        return self.link.off_grid(self.by_antenna(grid).sum(2)) * self.amplitudes.square()

    @property
    def symbol_groups(self) -> Tensor:
        return super().symbol_groups.view(self.link.users, -1)

    @property
    def scores_tones(self) -> bool:
        return True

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
        """The LMMSE filter over the antennas of each tone, after soft cancellation."""
        variance = self.link.at_data(self.by_antenna(spread)[:, :, 0])
        correction, error, _ = cancel_and_filter(
            *self.user_system(response, residual, noise), variance
        )
        inverse = self.amplitudes.reciprocal()
        return symbols + correction.flatten(1) * inverse, error.flatten(1) * inverse.square()

    def user_system(self, response: Tensor, tones: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Hᴴ·H/σ² (B, U, U, N) and Hᴴ·`tones`/σ² (B, U, N), on the N tones that carry data."""

        def at_data(values: Tensor) -> Tensor:
            return self.link.at_data(self.by_antenna(values))

        channel = at_data(response[:, :, 0].expand(-1, -1, *tones.shape[1:]))
        weighted = channel * at_data(noise.reciprocal().expand(tones.shape))[:, None]
        return correlate(channel, weighted), (weighted.conj() * at_data(tones)[:, None]).sum(2)
