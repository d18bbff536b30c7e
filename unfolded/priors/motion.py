"""How one user's channel changes over a slot: Jakes' spectrum, of a width that the slot shows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, power

MOST_COMPONENTS = 4
# The root mean square Doppler shift, in radians a symbol: without evidence, and at its widest.
USUAL_SPREAD, _WIDE_SPREAD = 0.03, 0.2
# Past this phase from their middle, two pilot symbols would show more slope than level.
_MOST_PHASE = 0.78


@dataclass(frozen=True)
class Components:
    """The J combinations of OFDM symbols that are independent in both channel and noise.

    Attributes:
        gains: (B, U, J), the SNR of each for a channel of unit power, the level first.
        filters: (B, U, J, T'), from the weighted symbols that were seen to each, at unit noise.
        shapes: (B, U, T, J), from each back to every symbol of the slot.
        slope_gain: (B, U), the slope over the level, for a shift of one radian a symbol.
    """

    gains: Tensor
    filters: Tensor
    shapes: Tensor
    slope_gain: Tensor


def components(
    spread: Tensor, weights: Tensor, rows: Tensor, phase: Tensor, most: int
) -> Components:
    """Up to `most` components, for the symbols `rows` (T') of precisions `weights` (B, U, T').

    The channel's spectrum is centred on the `phase` (B, U, T) that it has at each symbol.
    """
    turn = torch.polar(torch.ones_like(phase), phase)
    time = torch.arange(phase.shape[2], dtype=torch.float64, device=weights.device)
    lags = time[:, None] - time[rows]
    correlation = torch.special.bessel_j0(math.sqrt(2) * spread[..., None, None] * lags)
    root = torch.nan_to_num(weights.double(), 0.0, 0.0).sqrt()
    seen = correlation * root[..., None, :]
    gains, vectors = torch.linalg.eigh(torch.nan_to_num(seen[:, :, rows] * root[..., None]))
    gains, vectors = (part.flip(-1)[..., :most] for part in (gains, vectors))
    is_seen = gains > 1e-10 * gains[..., :1] + TINY
    vectors = vectors * is_seen[..., None, :]
    slope_gain = (vectors[..., :1] * vectors[..., 1:2] * time[rows, None]).sum((-2, -1))
    return Components(
        (gains * is_seen).to(weights.dtype),
        (vectors / (root[..., None] + TINY)).mT.to(turn.dtype) * turn[:, :, None, rows].conj(),
        (seen @ vectors / gains.clamp_min(TINY)[..., None, :]).to(turn.dtype) * turn[..., None],
        slope_gain.abs().to(weights.dtype),
    )


def measured_spread(parts: Components, seen: Tensor, snr: Tensor, usual: float) -> Tensor:
    """The spread (B, U) that the channel's slope shows, over its level; else the `usual` one.

    Args:
        seen: (B, U, J, n), the components at unit noise. The first has the prior variance `snr`.
    """
    if seen.shape[2] == 1:
        return torch.full_like(parts.slope_gain, usual)
    # Strong paths count most. A weak level with a strong slope is only one fast path.
    weights = snr / (1 + snr * parts.gains[..., 1:2] / (parts.gains[..., :1] + TINY))
    level, slope = (
        ((power(seen[:, :, :2]) - 1) * weights[:, :, None]).sum(-1).clamp_min(0).unbind(2)
    )
    scale = level * parts.slope_gain**2
    information = (scale / (weights.square().sum(-1).sqrt() + TINY)).square()
    variance = slope / (scale + TINY) * information / (information + _WIDE_SPREAD**-4)
    # Too little spread costs far more than too much, so its standard error is added.
    spread = (variance + (information + usual**-4).rsqrt()).sqrt()
    # The slope over the level is the tangent of the phase that the spread turns.
    reach = parts.slope_gain + 1e-3
    return ((spread * reach).atan().clamp_max(_MOST_PHASE) / reach).clamp_min(1e-4)
