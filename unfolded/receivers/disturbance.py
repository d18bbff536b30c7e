"""The noise and the interference of a slot, from what its estimate leaves on the pilots."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, constant, identity, power
from unfolded.priors.adapted import BeamBelief
from unfolded.priors.layout import Layout

# A fitted prior takes up more of the noise than the same prior would if it were given.
_OVERFIT = 1.2
# A measured level counts as another once it is this much off, and more than chance explains.
_MARGIN, _CHANCES = 1.25, 3.5


@dataclass(frozen=True)
class Disturbance:
    """Noise of the power `level` (B,) · `by_row` (B, T), times colour·colourᴴ over the antennas.

    Without a `colour` (B, A, A), it is white.
    """

    level: Tensor
    by_row: Tensor
    colour: Tensor | None = None

    @property
    def noise(self) -> Tensor:
        """The power (B, T, 1) after whitening."""
        return (self.level[:, None] * self.by_row)[..., None]

    @property
    def mean_power(self) -> Tensor:
        """The power (B,) at a mean antenna and symbol, before whitening."""
        gain = 1 if self.colour is None else power(self.colour).sum(2).mean(1)
        return self.level * self.by_row.mean(1) * gain

    def whitened(self, received: Tensor) -> Tensor:
        if self.colour is None:
            return received
        return torch.linalg.solve(self.colour, received.flatten(2)).view(received.shape)

    def measured(
        self, layout: Layout, residual: Tensor, belief: BeamBelief, least: Tensor
    ) -> "Disturbance | None":
        """The disturbance that the `residual` (B, A, T', K) shows, or None if it shows this one.

        Its level is at `least` (B,) this.
        """
        clean, rows = constant(layout.clean, residual), constant(layout.pilot_rows, residual)
        count, antennas = int(layout.clean.sum()), residual.shape[1]
        if count == 0 or residual.is_meta:
            return None
        residual = residual * clean * self.noise[:, None, rows].rsqrt()
        # The estimate has taken this much of the noise out of each beam.
        fitted = belief.error.detach().sum((3, 4)) * _OVERFIT * (count / layout.pilot_count)
        taken = ((belief.beams * fitted[:, :, None]) @ belief.beams.mH).sum(1)
        free = (antennas * count - fitted.sum((1, 2))).clamp_min(0.15 * antennas * count)
        scatter = residual.flatten(2) @ residual.flatten(2).mH
        ratio = scatter.diagonal(0, 1, 2).real.sum(1) / free + TINY
        colour, white = _colour((scatter / ratio[:, None, None] + taken) / count, count)

        terms = clean.sum(1) * antennas
        by_row = power(residual).sum((1, 3)) / (
            terms * (ratio * free / antennas / count)[:, None] + TINY
        )
        usual = torch.where(terms > 0, by_row, torch.nan).nanquantile(0.5, 1, keepdim=True) + TINY
        is_noisier = (by_row > usual * _MARGIN * (1 + _CHANCES * (2 / terms).sqrt())) & (terms > 0)
        rises = torch.where(is_noisier, by_row / usual, 1)
        calm = terms.sum() / (rises * terms).sum(1)

        level = torch.maximum(self.level * ratio * white * calm, least)
        is_off = (level / self.level).log().abs() > (_MARGIN * (1 + 2 * free.rsqrt())).log()
        is_off = is_off | is_noisier.any(1) | (white < 1)
        if not is_off.any():
            return None
        by_row = self.by_row * torch.ones_like(self.by_row).index_copy(1, rows, rises)
        if (white == 1).all():
            return Disturbance(torch.where(is_off, level, self.level), by_row, self.colour)
        colour = colour if self.colour is None else self.colour @ colour
        return Disturbance(torch.where(is_off, level, self.level), by_row, colour)


def _colour(covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """A root (B, A, A) of the covariance over its white floor; and that floor over its mean (B,).

    The floor is the mean of as many of the lowest eigenvalues as stay within the spread that
    Marchenko and Pastur's law gives to white noise.
    """
    antennas = covariance.shape[1]
    values, vectors = torch.linalg.eigh(torch.nan_to_num(covariance).to(torch.complex128))
    values = values.clamp_min(values[:, -1:] * 1e-7 + TINY)
    sizes = torch.arange(1, antennas + 1, device=values.device)
    means = values.cumsum(1) / sizes
    is_white = values < means * _MARGIN * (1 + (antennas / count) ** 0.5) ** 2
    floor = means.gather(1, (is_white * sizes).argmax(1, keepdim=True))
    is_loud = sizes > (is_white * sizes).amax(1, keepdim=True)
    rises = (torch.where(is_loud, values / floor, 1).sqrt() - 1)[:, None]
    root = identity(antennas, vectors) + (vectors * rises) @ vectors.mH
    white = torch.where(is_loud.any(1), floor[:, 0] / means[:, -1], 1)
    return root.to(covariance.dtype), white.to(covariance.real.dtype)
