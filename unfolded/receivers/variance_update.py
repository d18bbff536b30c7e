"""The step of sparse Bayesian learning that `adaptive` learns."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from unfolded.unfolding.values import Convolutions, Layer, Layers

_WIDTH = 16
_INPUTS, _CONTEXT_INPUTS = 11, 5
_SHAPES = {
    "near": (_WIDTH, _INPUTS, 3),
    "context_near": (_WIDTH, _WIDTH + _CONTEXT_INPUTS, 5),
    "context_far": (_WIDTH, _WIDTH, 5),
    "mix": (_WIDTH, _WIDTH, 5),
    "gates": (3, _WIDTH + _INPUTS, 1),
}
_FAR_DILATION, _NEIGHBOURHOOD = 3, 12
_MAX_LOG_GATE = 6.0
# The untrained rule's share of the separable profile, and the correlation that opens a new delay.
_KEPT, _SEPARABLE, _DISCOVERY, _DISCOVERY_STEP = 0.3, 0.2, 9.0, 0.1


class VarianceUpdate(Convolutions):
    """The next γ of a beam and delay, from its γ, its s, and t = |q|²/s of `priors.adapted`:

        γ' = g₁·γ·t + g₂·γ(beam)·γ(delay)/Σγ + g₃·softplus(t - 9)/s

    The first term is MacKay's fixed point. The second lets beams borrow from each other, and the
    third opens a delay that was ruled out. Untrained, the gates g are constants. Once unfolded,
    a small network convolves along the delays and pools over the beams to set them. It sees only
    ratios of powers, and no position, so it fits any numbers of tones, users and antennas.
    """

    def __init__(self, layers: Layers) -> None:
        super().__init__(_SHAPES, "gates", layers)

    def _create(self, rows: int) -> None:
        super()._create(rows)
        self.calibration = nn.Parameter(torch.zeros(rows, 3))

    def forward(
        self, layer: Layer, progress: float, snr: Tensor, correlation: Tensor, sensitivity: Tensor
    ) -> Tensor:
        """All are (B, U, beams, delays). `progress` runs from 0 to 1 over the passes."""
        by_beam, by_delay = snr.sum(3, keepdim=True), snr.sum(2, keepdim=True)
        separable = by_beam * by_delay / (by_beam.sum(2, keepdim=True) + 1e-6)
        found = functional.softplus(correlation - _DISCOVERY) / sensitivity
        terms = torch.stack(
            [_KEPT * snr * correlation, _SEPARABLE * separable, _DISCOVERY_STEP * found], 3
        )
        if self.is_unfolded:
            features = _features(progress, snr, correlation, sensitivity, by_beam, by_delay)
            gates = self._gates(layer, features, by_beam, by_delay)
            terms = terms * (_MAX_LOG_GATE * torch.tanh(gates / _MAX_LOG_GATE)).exp()
        return terms.sum(3) + 1e-7

    def error_scale(self, layer: Layer, freedom: Tensor, snr: Tensor) -> Tensor:
        """What the fitted prior's error variance lacks, having been fitted to the same noise.

        `freedom` (B, U) is the error in units of the noise, and `snr` the channel's energy.
        """
        if not self.is_unfolded:
            return torch.ones_like(snr)
        features = [torch.ones_like(snr), (freedom + 1).log() / 2 - 2, (snr + 1).log() / 4 - 2]
        return (torch.stack(features, -1) @ self.calibration[self._row(layer)].to(snr)).exp()

    def _gates(self, layer: Layer, features: Tensor, by_beam: Tensor, by_delay: Tensor) -> Tensor:
        convolve = partial(self.convolve, layer)
        near = convolve("near", features).relu()
        # Beams of noise alone do not count, so their number does not matter.
        shares = by_beam.detach() / (by_beam.detach() + 30)
        pooled = (near * (shares / (shares.sum(2, keepdim=True) + 1e-6))[..., None]).sum(2)
        context = convolve("context_near", torch.cat([pooled, _context(by_delay[:, :, 0])], 2))
        context = context + convolve("context_far", context.relu(), _FAR_DILATION)
        hidden = (convolve("mix", near) + context[:, :, None]).relu()
        return convolve("gates", torch.cat([hidden, features], 3))


def _level(snr: Tensor) -> Tensor:
    return (snr + 0.01).log() / 3


def _features(
    progress: float,
    snr: Tensor,
    correlation: Tensor,
    sensitivity: Tensor,
    by_beam: Tensor,
    by_delay: Tensor,
) -> Tensor:
    """(B, U, beams, `_INPUTS`, delays), each near unit scale."""
    total, freedom = by_beam.sum(2, keepdim=True), snr * sensitivity
    in_use = by_delay / (by_delay + 3)
    beam_correlation = (correlation * in_use).sum(3, keepdim=True) / (
        in_use.sum(3, keepdim=True) + 1e-3
    )
    strong = by_beam / (by_beam + 30)
    delay_correlation = (correlation * strong).sum(2, keepdim=True) / (
        strong.sum(2, keepdim=True) + 1e-3
    )
    features = torch.broadcast_tensors(
        _level(snr) + 1,
        (correlation + 0.1).log(),
        correlation.clamp_max(12) / 2 - 0.5,
        sensitivity.log() / 3,
        freedom * 4,
        _level(by_beam) - 1,
        _level(by_delay),
        (beam_correlation + 0.1).log() * 2,
        (delay_correlation + 0.1).log() * 2,
        _level(total) - 3,
        torch.full_like(total, 2 * progress - 1),
    )
    return torch.stack(features, 3)


def _context(profile: Tensor) -> Tensor:
    """How much of `profile` (B, U, delays) lies before and after each delay, near and far."""
    before = (profile.double().cumsum(-1) - profile).clamp_min(0)
    after = (profile.double().sum(-1, keepdim=True) - before - profile).clamp_min(0)
    earlier = functional.pad(before, (_NEIGHBOURHOOD, 0))[..., :-_NEIGHBOURHOOD]
    later = functional.pad(after, (0, _NEIGHBOURHOOD))[..., _NEIGHBOURHOOD:]
    parts = before, after, (before - earlier).clamp_min(0), (after - later).clamp_min(0)
    share = before / (before + after + profile + 1e-6)
    return torch.stack([*(_level(part) - 1 for part in parts), 2 * share - 1], 2).to(profile.dtype)
