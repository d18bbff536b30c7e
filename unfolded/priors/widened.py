"""A prior that is wider than the link's statistics, and the variances that a block gives it.

The coefficient of path p, delay l and basis function j has the variance a[p, l]·b[p, j], as a
multiple of this prior's own. Both follow MacKay's update, drawn towards what the link states.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.dsp.tensors import constant, power
from unfolded.priors.independent import IndependentPrior
from unfolded.priors.prior import Posterior
from unfolded.priors.taps import TapBasis

# Multiples of the stated Doppler, and their shares in the prior.
DOPPLERS = {1.0: 0.9, 1.5: 0.07, 2.2: 0.03}
# A variance at 0 could never rise again.
_FLOOR, _CEILING = 1e-5, 1e3


@dataclass(frozen=True)
class Variances:
    delays: Tensor  # a, (B, P, L, 1)
    functions: Tensor  # b, (B, P, 1, J)
    timing: Tensor  # the probability of each timing offset, (B, offsets)

    @property
    def precision(self) -> Tensor:
        return (self.delays * self.functions).clamp_min(_FLOOR**1.5).reciprocal().flatten(1)


class WidenedPrior(IndependentPrior):
    """Holds the channel at each of the `DOPPLERS`, and at timing offsets from -`late` to `early`.

    Args:
        paths: the link's paths at each Doppler; or once, if it has none to scale.
    """

    def __init__(
        self,
        paths: Sequence[Sequence[Hop]],
        early: int,
        tones: int,
        within_symbol: bool,
        late: int = 0,
    ) -> None:
        shifts = late + early
        shares = np.sqrt(list(DOPPLERS.values())) if len(paths) > 1 else np.ones(1)
        times = [
            np.hstack([hop.time * share for hop, share in zip(versions, shares, strict=True)])
            for versions in zip(*paths, strict=True)
        ]
        span, stated = max(hop.taps for hop in paths[0]) + shifts, paths[0]
        padded = np.stack([np.pad(hop.powers, (0, span - hop.taps)) for hop in stated])
        shifted = np.stack([np.roll(padded, shift, 1) for shift in range(shifts + 1)])
        basis = TapBasis(list(shifted.mean(0)), times, tones, within_symbol, 1e-6, late)
        super().__init__(basis, max(hop.roughness * hop.powers.sum() for hop in stated))
        self.on_time: WidenedPrior = (
            WidenedPrior(paths, 0, tones, within_symbol) if shifts else self
        )
        narrow = self.on_time.basis
        self._by_timing = (shifted / (shifted.mean(0) + 1e-300))[:, :, basis.delays]
        self._places = np.searchsorted(basis.delays, narrow.delays + np.c_[: shifts + 1])
        ratios = basis.amplitudes[:, self._places, 0] / (narrow.amplitudes.mT + 1e-300)
        self._ratios = (ratios * (narrow.amplitudes.mT > 0)).swapaxes(0, 1)
        own = [basis.coordinates(p)[1] @ hop.time for p, hop in enumerate(stated)]
        self._stated = np.stack([np.sum(part**2, 1) for part in own])[:, None]

    def at_first(self, timing: Tensor) -> Variances:
        """The variances before any evidence, given the probability of each timing offset."""
        functions = timing.new_ones(len(timing), self.basis.shape[0], 1, self.basis.shape[2])
        return Variances(self._profile(timing), functions, timing)

    def adapt(self, old: Variances, found: Posterior, strength: Tensor, trust: Tensor) -> Variances:
        """The next variances, from the posterior `found` under a prior of precision `strength`.

        Args:
            trust: (B or 1, 4): how many coefficients' worth of weight goes to the stated level,
                profile and Doppler; and the weight of the evidence on the timing.
        """
        energy, variance, strength = (
            part.detach().unflatten(1, self.basis.shape)
            for part in (power(found.mean), found.variance, strength)
        )
        known = (1 - variance * strength).clamp(0, 1)
        level_trust, profile_trust, doppler_trust, sharpness = trust.T[..., None, None, None]

        def update(
            others: Tensor, axes: tuple[int, ...], stated: Tensor | float, weight: Tensor
        ) -> Tensor:
            total = (energy / others).sum(axes, keepdim=True) + weight * stated
            return (total / (known.sum(axes, keepdim=True) + weight)).clamp(_FLOOR, _CEILING)

        delays, functions, timing = old.delays.detach(), old.functions.detach(), old.timing
        if timing.shape[1] > 1:
            # What the block says of each coefficient, with the prior divided out again.
            seen, pull = (known / variance)[:, None], (energy / variance.square())[:, None]
            trial = constant(self._by_timing, energy)[..., None] * functions[:, None]
            growth = 1 + trial * seen
            evidence = (pull * trial / growth - growth.log()).sum((2, 3, 4))
            timing = (evidence * sharpness.flatten(1)).softmax(1)
        profile = self._profile(timing)
        level = update(
            torch.maximum(profile.detach(), delays / 4) * functions, (2, 3), 1.0, level_trust
        )
        delays = update(functions, (3,), profile * level, profile_trust)
        functions = update(delays, (2,), constant(self._stated, energy), doppler_trust)
        return Variances(delays, functions, timing)

    def aligned(self, coefficients: Tensor, timing: Tensor) -> Tensor:
        """The same channels as coefficients of `on_time`, with each offset removed.

        `timing` (B,) counts the offsets from the lowest.
        """
        if self.on_time is self:
            return coefficients
        places = constant(self._places, coefficients)[timing][:, None, :, None]
        places = places.expand(-1, *self.on_time.basis.shape)
        found = coefficients.unflatten(1, self.basis.shape).gather(2, places)
        return (found * constant(self._ratios, found)[timing][..., None]).flatten(1)

    def aligned_variance(self, mean: Tensor, variance: Tensor, timing: Tensor) -> Tensor:
        """The error of `aligned` at the likeliest offset, given each offset's probability."""
        best = timing.argmax(1)
        total, chosen = self.aligned(variance.sqrt(), best).square(), self.aligned(mean, best)
        for index, probability in enumerate(timing.T if timing.shape[1] > 1 else ()):
            other = self.aligned(mean, torch.full_like(best, index))
            total = total + probability[:, None] * power(other - chosen)
        return total

    def timing_precisions(self, like: Tensor) -> Tensor:
        """The coefficients' precision at each timing offset, (offsets, C)."""
        certain = torch.eye(len(self._by_timing), dtype=like.dtype.to_real(), device=like.device)
        return self.at_first(certain).precision

    def _profile(self, timing: Tensor) -> Tensor:
        return (
            torch.einsum("bn,npl->bpl", timing, constant(self._by_timing, timing))[..., None]
            + _FLOOR
        )
