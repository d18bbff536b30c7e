"""Score tests of a channel estimate on one antenna, on the residual that it leaves.

Each tone's residual is taken against the channel from all the other tones. If the model holds,
it is uncorrelated with what was sent, at any delay and any Doppler shift. The tests run twice.
With the detected data they see small misfits. With the pilots alone, and the data as noise, they
see those that wrong symbols would hide.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.cancellation import interference_and_noise
from unfolded.dsp.ofdm import steering
from unfolded.dsp.tensors import TINY, constant, dot_axis, power
from unfolded.links.base import Link
from unfolded.links.caching import per_link
from unfolded.links.operator import Operator, own_power
from unfolded.priors.taps import TapBasis
from unfolded.receivers.soft import SoftState

# The delays that are tested on each side of the prior's, and how many neighbours count together.
_REACH, _WINDOW = 6, 3
# Functions over time with less of the strongest one's power add only noise to a test.
_WEAKEST_FUNCTION = 0.1
# Change within a symbol moves power to the tones nearby.
_SHIFTS = (-1, 1)
# The share of the estimate's own error up to which a misfit does not count.
_HARMLESS = 0.25
# In tones' worth of noise: up to here, soft symbols can be taken for what was sent.
_TOLERATED_UNCERTAINTY = 20.0
# With more of the received power unexplained than this, only the pilots are trusted.
_NOISIEST = 0.25
# The relative error of the gain, over the symbols' mean variance or the unexplained share.
_GAIN_BIAS = 0.4
# Over many blocks that fit, a term's mean stays under the first. The second limits one block's say.
_USUAL_MEAN, _LARGEST_TERM = 1.15, 6.0
# Over more blocks than this, the tests' own approximations would show.
_MOST_BLOCKS = 128
# Paths that share pilots have correlated terms, whose sum has longer tails by about this factor.
_SHARED_PILOTS = 1.5
# Errors of the channel move the symbols' moments by this much, even where the model holds.
_MOMENT_BIAS = 0.2
# The Doppler shift or spread of so many blocks fails at this multiple of the link's.
_FEWEST_BLOCKS, _FASTEST = 8, 2.6


# Sums (B, n) of squared correlations, and the number of terms in each. By chance alone, a term
# is exponential with a mean of 1.
Sums = tuple[Tensor, int]


@dataclass(frozen=True)
class Misfit:
    """What the residuals show.

    Scores come in threes: for paths outside the prior's delays, for change over time that its
    functions miss, and for symbols that contradict the pilots or the constellation.

    Attributes:
        scores: (3, B), -log of the chance that a block that fits shows as much.
        pooled: (3,), the same for the mean over the blocks.
        unexplained: (B,), the share of the received power that the estimate takes for noise.
        gain_error: (B,), the mean square of the relative error in the channel's overall gain.
    """

    scores: Tensor
    pooled: Tensor
    unexplained: Tensor
    gain_error: Tensor

    def failing(self, blocks: Tensor) -> "Misfit":
        """With nothing explained in the marked `blocks` (B,), whatever their residuals show."""
        scores = self.scores.masked_fill(blocks, math.inf)
        return replace(self, scores=scores, unexplained=self.unexplained.masked_fill(blocks, 1))


def misfit_of(operator: Operator[Any], basis: TapBasis, state: SoftState) -> Misfit:
    """Test the channel and the symbols of `state` against the tones of `operator`.

    The operator may be packed. The tests are made for each path of `basis`.
    """
    cavity, sent = state.cavity, state.detected.sent
    uncertain = own_power(cavity.gains, sent.grid_variance)
    noise = interference_and_noise(operator, cavity.gains + cavity.error, sent)
    noise = noise + own_power(cavity.error, sent.grid_power + sent.grid_variance)
    left, received = power(cavity.residual) + uncertain, power(operator.received)
    unexplained = (left.sum((1, 2)) / (received.sum((1, 2)) + TINY)).clamp(TINY, 1)

    data = sent.grid - operator.pilots
    by_data = _with_data(operator, basis, state, data, noise, uncertain)
    # A long block shows misfits that are harmless beside the estimate's own error. In the units
    # of the tests, that error is the number of coefficients that the block determines.
    determined = (1 - cavity.coefficient_variance * cavity.strength).clamp_min(0).sum(1)
    harmless = torch.where(unexplained < _NOISIEST, _HARMLESS * determined, math.inf)[:, None]

    residual = cavity.residual + dot_axis(cavity.response[:, :, 0], data, 1)
    # With the mean gain in it, the few tones in a fade cannot outweigh all the others.
    gains = cavity.gains[:, :, :1]
    gains = torch.lerp(gains, gains.mean(4, keepdim=True), 0.5)
    noise = noise + own_power(gains, operator.place_power(operator.no_symbols()[1][:1]))
    by_pilots = _Correlations(operator, basis, operator.pilots, residual, noise.reciprocal())
    # Uncertain symbols let the estimate trade gain for noise, even where the model holds.
    gain_prior = (_GAIN_BIAS * torch.maximum(sent.variance.mean(1), unexplained)).square()
    pull, chance = by_pilots.along(cavity.response[:, :, 0], cavity.gains[:, :, 0])
    usual = gain_prior * chance
    gain_variance = gain_prior / (1 + usual)
    inside, terms = by_pilots.inside_delays()

    by_pilots.allow_for_fit(inside, terms)

    turned = (power(pull) / (chance * (1 + usual) + TINY))[:, None]
    moments = _moments(operator.link, state) * (unexplained < _NOISIEST)[:, None]
    tests = (
        [*by_pilots.beside_delays(), *((x - harmless, n) for x, n in by_data.beside_delays())],
        [*by_pilots.by_doppler(), *((x - harmless, n) for x, n in by_data.by_doppler())],
        [(inside - usual[:, None], terms), (turned, 1), (moments, 1)],
    )
    scores, pooled = (
        torch.stack([torch.stack([judge(*sums) for sums in kind]).amax(0) for kind in tests])
        for judge in (_largest, _pooled)
    )
    if basis.shape[0] > 1:
        scores, pooled = scores / _SHARED_PILOTS, pooled / _SHARED_PILOTS
    # If spare functions take up an offset or a far faster channel, no residual shows it.
    if len(unexplained) >= _FEWEST_BLOCKS:
        shift, spread = basis.motion(cavity.coefficients)
        found = torch.maximum(shift.abs().quantile(0.75), spread.median())
        is_fast = found > _FASTEST * _stated_doppler(operator.link) + 1e-3
        pooled[1] = pooled[1].masked_fill(is_fast, math.inf)
    return Misfit(scores, pooled, unexplained, gain_variance + power(pull * gain_variance))


def _moments(link: Link, state: SoftState) -> Tensor:
    """The squared misfit (B, 2) of the symbols' second and fourth moment, over its variance.

    Circular noise leaves these moments as they are, so they tell one constellation from another.
    """
    squares, weights = state.symbols.square(), (1 + 4 * state.variance).square().reciprocal()
    tolerance, found = _MOMENT_BIAS + state.detected.sent.variance.mean(1) / 2, []
    for order, values, weight in ((2, squares, weights), (4, squares.square(), weights.square())):
        weight = weight / (weight.sum(1, keepdim=True) + TINY**2)
        gaps = (values - complex(np.mean(link.constellation.points**order))) * weight
        excess = (gaps.sum(1).abs() - tolerance).clamp_min(0)
        found.append(excess.square() / (power(gaps).sum(1) + TINY))
    return torch.stack(found, 1).nan_to_num(0.0)


def _with_data(
    operator: Operator[Any],
    basis: TapBasis,
    state: SoftState,
    data: Tensor,
    noise: Tensor,
    uncertain: Tensor,
) -> "_Correlations":
    """The correlations with the pilots and the soft symbols, whose part of the grid is `data`.

    A soft symbol leans towards the noise on its own tone. That is fitted and removed. What is
    left of it grows with the block, so the data are scaled down until it is below chance.
    """
    cavity, weights = state.cavity, (noise + uncertain).reciprocal()
    excess = (uncertain * weights).sum((1, 2)) / _TOLERATED_UNCERTAINTY - 1
    ratio = operator.pilot_power.sum((1, 2, 3)) / (power(data).sum((1, 2, 3)) + TINY)
    trust = (ratio / excess.clamp_min(TINY)).clamp_max(1).sqrt()
    reference = operator.pilots + data * trust[:, None, None, None]
    found = _Correlations(operator, basis, reference, cavity.residual, weights)
    lean = cavity.response[:, :, 0] * (state.detected.sent.grid_variance * weights[:, None])
    lean = operator.by_path(lean)
    size = (found.matched * lean.conj()).real.sum((2, 3), keepdim=True)
    found.matched -= lean * (size / (power(lean).sum((2, 3), keepdim=True) + TINY))
    return found


class _Correlations:
    """Those of a `residual` (B, T, K), under `weights`, with the grid `reference`."""

    def __init__(
        self,
        operator: Operator[Any],
        basis: TapBasis,
        reference: Tensor,
        residual: Tensor,
        weights: Tensor,
    ) -> None:
        self.is_stepped = basis.layout[1] > 1
        tables = _tables(operator.link, basis)
        self.inside, self.beside, self.functions = (constant(x, residual) for x in tables)
        self.reference, reference = reference, operator.by_path(reference)
        self.conjugate, self.energy = reference.conj().resolve_conj(), power(reference)
        self.weighted = residual * weights
        self.matched = self.conjugate * self.weighted[:, None]
        observed = power(self.weighted)
        self.modelled = weights * (observed.sum((1, 2)) / weights.sum((1, 2)))[:, None, None]
        self.noises = torch.stack([self.modelled, observed], 2)
        self.chance = self._chance(self.energy)

    def inside_delays(self) -> Sums:
        """Over all the prior's delays: how far the reference alone would move the estimate."""
        sums, terms = _over_time(self.matched @ self.inside, self.chance, self.functions)
        return sums.sum(1, keepdim=True), terms * sums.shape[1]

    def allow_for_fit(self, inside: Tensor, terms: int) -> None:
        """Correct the chance for a fit that left only `inside` in `terms` of the directions.

        The residual's power then lies in the other directions, of which few pilots have few.
        """
        used = self.energy.sum(1) * self.modelled
        tones = used.sum((1, 2)).square() / (used.square().sum((1, 2)) + TINY)
        emptied = ((terms - inside[:, 0]) / (tones + TINY)).clamp(0, 0.5)
        self.chance = self.chance / (1 - emptied)[:, None, None]

    def beside_delays(self) -> Iterator[Sums]:
        """At each delay beside the prior's, and over each window of them."""
        sums, terms = _over_time(self.matched @ self.beside, self.chance, self.functions)
        yield sums, terms
        yield sums.unflatten(1, (2, -1)).unfold(2, _WINDOW, 1).sum(3).flatten(1), terms * _WINDOW

    def by_doppler(self) -> Iterator[Sums]:
        """At the prior's delays, for shifts from one OFDM symbol to the next and by whole tones."""
        rows, terms = self.matched.shape[2], self.matched.shape[1] * self.inside.shape[1]
        if rows > 1:
            by_row, total = self.matched @ self.inside, self.chance.sum(2, keepdim=True) + TINY
            # What is constant over the block is no motion.
            by_row = by_row - by_row.sum(2, keepdim=True) * (self.chance / total)[..., None]
            yield (power(torch.fft.fft(by_row, 2 * rows, 2)).sum(3) / total).sum(1), terms
        if self.is_stepped:  # such a link counts leakage as noise
            return
        sums = []
        for shift in _SHIFTS:
            matched = dot_axis(self.conjugate, self.weighted.roll(shift, -1)[:, None], 2)
            chance = self._chance(self.energy, shift).sum(2)
            sums.append((power(matched @ self.inside).sum(2) / (chance + TINY)).sum(1))
        yield torch.stack(sums, 1), terms

    def along(self, channel: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """The correlation (B,) through `channel`, of power `gains`, and its variance by chance."""
        found = (self.weighted * dot_axis(channel, self.reference, 1).conj()).sum((1, 2))
        return found, self._chance(power(self.reference) * gains).sum((1, 2))

    def _chance(self, energy: Tensor, shift: int = 0) -> Tensor:
        """The variance (B, P, T) of each row's correlation, with the residual `shift` tones on.

        It takes the larger of the modelled and the observed noise, since either may be too low.
        """
        noises = self.noises.roll(shift, -1) if shift else self.noises
        return (energy.transpose(1, 2) @ noises.mT).amax(3).mT


def _over_time(by_row: Tensor, chance: Tensor, functions: Tensor) -> tuple[Tensor, int]:
    """The power (B, delays) of correlations (B, P, T, delays) along the `functions` (T, J).

    It is a sum of terms whose mean is 1 by chance. Their number is also returned.
    """
    found = power(by_row.mT @ functions) / ((chance @ power(functions))[:, :, None] + TINY)
    return found.sum((1, 3)), found.shape[1] * found.shape[3]


def _largest(sums: Tensor, terms: int) -> Tensor:
    """-log of the chance that any of n `sums` (B, n) of unit exponentials is as large."""
    largest = sums.amax(1, keepdim=True).clamp_min(TINY)
    orders = torch.arange(terms, dtype=sums.dtype, device=sums.device)
    tail = (orders * largest.log() - (orders + 1).lgamma() - largest).logsumexp(1)
    return -tail - math.log(sums.shape[1])


def _pooled(sums: Tensor, terms: int) -> Tensor:
    """`_largest` for the mean over the blocks, of which only so many count."""
    means, blocks = sums.clamp(0, _LARGEST_TERM * terms).mean(0), min(len(sums), _MOST_BLOCKS)
    return _largest(means[None] * (blocks / _USUAL_MEAN), terms * blocks)[0]


@per_link
def _stated_doppler(link: Link) -> float:
    """The largest RMS Doppler spread among the link's paths, in cycles a block."""
    times = [hop.time for hop in link.paths()[0] if len(hop.time) > 1]
    slopes = (len(x) * np.linalg.norm(np.gradient(x, axis=0)) / np.linalg.norm(x) for x in times)
    return float(max(slopes, default=0.0)) / (2 * math.pi)


@per_link
def _tables(link: Link, basis: TapBasis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matched filters (K, delays) inside and outside the basis, and its functions (T, J)."""
    rows, tones = link.grid
    beside = np.r_[-_REACH:0, basis.span : basis.span + _REACH]
    inside, outside = (
        steering(tuple(delays - basis.lead), tones).conj().T for delays in (basis.delays, beside)
    )
    if basis.layout[1] == 1:
        return inside, outside, np.ones((rows, 1), complex)
    strength = np.sum(np.abs(basis.mixing[0]) ** 2, 0)
    return inside, outside, basis.mixing[0][:, strength > _WEAKEST_FUNCTION * strength.max()]
