"""A prior that is fitted to the block at hand, by sparse Bayesian learning.

Each user's channel is a sum over beams b and delays d of independent terms of variance γ(b, d),
which all move alike over time. For one beam, at unit noise, with the delays' responses as the
columns a of A:

    C = I + A·diag(γ)·Aᴴ        q = aᴴ·C⁻¹·y        s = aᴴ·C⁻¹·a        amplitude = γ·q

If γ is right, the normalised correlation |q|²/s has a mean of 1. It gives the next γ.

Shapes: B blocks, U users, A antennas or beams, T symbols, K tones, J components over time, and
the D delays, M dimensions and rank R of `priors.delays`. The largest system is R by R.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.solvers import cholesky, fixed_point
from unfolded.dsp.tensors import TINY, constant, identity, power
from unfolded.priors.beams import along, eigenbeams
from unfolded.priors.delays import DelayGrid, Sampling
from unfolded.priors.motion import (
    MOST_COMPONENTS,
    USUAL_SPREAD,
    Components,
    components,
    measured_spread,
)
from unfolded.priors.phase import smoothed_phase
from unfolded.priors.windows import window_variances

# From the variances at unit noise, the correlation and s, each (B, U, A, D), to the next variances.
Update = Callable[[Tensor, Tensor, Tensor], Tensor]

# A component over time whose whole SNR is below this is not worth its solve.
_LEAST_SNR = 0.05
# The SNR, summed over beams, at which a direction in delay counts half for the beams.
_HALF_WEIGHT = 4.0
_FIRST_VARIANCE = 0.01
# Where pilots are not orthogonal, the estimate is refined until it moves by this much noise.
_SETTLED, _MOST_REFINEMENTS = 0.02, 8


@dataclass(frozen=True)
class Likelihood:
    """What the received tones say of each user's channel, around the present estimate.

    Attributes:
        rows: the T' OFDM symbols that say anything, on the tones of `sampling`.
        gradient: (B, U, A, T', K), of the log-likelihood.
        weights: (B, U, T'), its curvature, as a mean over all tones.
        noise: (B, U, A, A), the gradient's covariance, over what those weights imply.
        stretch: the exponent of that ratio by which a step in a beam is lengthened.
        components: the most components over time that the rows can tell apart.
    """

    rows: np.ndarray
    sampling: Sampling
    gradient: Tensor
    weights: Tensor
    noise: Tensor
    stretch: float = 0.0
    components: int = MOST_COMPONENTS


@dataclass(frozen=True)
class View:
    """The evidence as if the channel had been seen directly: `seen` (B, U, A, J, M), by antenna."""

    sampling: Sampling
    seen: Tensor
    noise: Tensor
    parts: Components
    phase: Tensor
    phase_variance: Tensor
    # Gives `seen` from an estimate's amplitudes, where one step does not reach the exact estimate.
    again: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True)
class BeamBelief:
    """The adapted prior, and the estimate under it."""

    spread: Tensor  # of the Doppler, (B, U)
    phase: Tensor  # (B, U, T)
    phase_variance: Tensor  # (B, T)
    beams: Tensor  # (B, U, A, A)
    variances: Tensor  # γ, (B, U, A, D)
    subspace: Tensor | None  # (B, U, M, R), while the sampling stays the same
    parts: Components
    amplitudes: Tensor  # (B, U, A, J, D), by antenna
    error: Tensor  # the variance (B, U, A, J, R), by beam, of each of
    directions: Tensor  # (B, U, R, D)


@dataclass(frozen=True)
class Alignment:
    """Where each user's channel lies in delay and in frequency.

    Attributes:
        ramp: (B, U, K), the response of the delay at which the grid's 0 lies.
        offset: (B, U), the frequency offset in radians a symbol. Without it, no phase is followed.
        spread: of the Doppler, until the slot shows its own.
    """

    ramp: Tensor | None = None
    offset: Tensor | None = None
    spread: float = USUAL_SPREAD


class AdaptedPrior:
    """The prior of a batch of slots with `symbols` OFDM symbols, on a panel of so many `rows`.

    One that `is_plain` takes its variances from `priors.windows`, and ignores any update.
    """

    def __init__(
        self,
        grid: DelayGrid,
        symbols: int,
        rows: int,
        alignment: Alignment | None = None,
        is_plain: bool = False,
    ) -> None:
        self.grid, self._symbols, self._rows, self.is_plain = grid, symbols, rows, is_plain
        self._ramp, self._offset, self._usual_spread = vars(alignment or Alignment()).values()

    def view(
        self,
        belief: BeamBelief | None,
        evidence: Likelihood,
        around: Callable[[Tensor], Likelihood] | None = None,
    ) -> View:
        """A Newton step from `belief`, as if every tone of the sampling had the mean weight.

        That keeps the noise white. Where the weights differ, later steps make up for it: the
        gradient is exact, so they end at the exact estimate. Given the evidence `around` any
        response on its rows, `adapt` takes those steps itself.
        """
        weights, sampling, noise = evidence.weights, evidence.sampling, evidence.noise
        rows, (phase, phase_variance) = (
            constant(evidence.rows, weights),
            self._phase(belief, evidence),
        )
        spread = belief.spread if belief else torch.full_like(weights[..., 0], self._usual_spread)
        parts = components(spread, weights, rows, phase, evidence.components)

        def step(gradient: Tensor) -> Tensor:
            by_part = _over_time(parts.filters, gradient)
            by_part = (
                by_part if self._ramp is None else by_part * self._ramp.conj()[:, :, None, None]
            )
            return _over_last(by_part, constant(sampling.analysis, by_part))

        def known(shapes: Tensor, amplitudes: Tensor) -> Tensor:
            carried = (parts.filters * weights[:, :, None]) @ shapes[:, :, rows]
            turned = _over_time(carried, amplitudes.detach()) * constant(sampling.turns, weights)
            return _over_last(turned, constant(sampling.atoms, weights).mT)

        def again(amplitudes: Tensor) -> Tensor:
            assert around is not None
            response = self._response(parts.shapes[:, :, rows], amplitudes)
            return step(around(response).gradient) + known(parts.shapes, amplitudes)

        seen = step(evidence.gradient)
        if belief and evidence.stretch:
            scale = along(noise, belief.beams).clamp(0.1, 1) ** -evidence.stretch
            stretch = (belief.beams * scale[..., None, :]) @ belief.beams.mH
            seen, noise = _over_antennas(stretch, seen), stretch @ noise @ stretch
        seen = seen + known(belief.parts.shapes, belief.amplitudes) if belief else seen
        return View(sampling, seen, noise, parts, phase, phase_variance, again if around else None)

    def _phase(self, belief: BeamBelief | None, evidence: Likelihood) -> tuple[Tensor, Tensor]:
        """The phase at which each row of the evidence matches the channel's level, smoothed."""
        weights = evidence.weights
        time = torch.arange(self._symbols, dtype=weights.dtype, device=weights.device)
        if belief is None or self._offset is None:
            offset = torch.zeros_like(weights[..., 0]) if self._offset is None else self._offset
            return offset[..., None] * time, torch.zeros_like(time).expand(len(weights), -1)
        rows, parts = constant(evidence.rows, weights), self._on_tones(belief.amplitudes.detach())
        shapes, level = belief.parts.shapes[:, :, rows], parts[:, :, :, :1].conj().resolve_conj()
        shared = (level * constant(evidence.sampling.weights, weights)[:, None, None] * parts).sum(
            (2, 4)
        )
        match = (evidence.gradient @ level.mT).sum((2, 4)) + weights * (shapes @ shared[..., None])[
            ..., 0
        ]
        match = match * shapes[..., 0].conj()
        measured = belief.phase[:, :, rows] + match.angle()
        return smoothed_phase(measured, 2 * match.abs(), rows, self._offset, self._symbols)

    def adapt(self, belief: BeamBelief | None, view: View, update: Update | None) -> BeamBelief:
        """Fit the beams, estimate the channel, measure the Doppler, and `update` the variances."""
        sampling, gain = view.sampling, view.parts.gains[..., :1, None] + TINY
        variances = belief.variances if belief else _periodogram(view) / gain
        if belief and self.is_plain:  # by now the other streams are out of the way
            level, update = _mean_diagonal(view.noise)[..., None, None], None
            plain = window_variances(self.grid, sampling, view.seen[:, :, :, 0] * level.rsqrt())
            variances = (plain[:, :, None] * level / gain).expand_as(variances)
        profile = (variances.detach() * gain).sum(2) + _FIRST_VARIANCE / 10
        subspace = sampling.subspace(profile, belief.subspace if belief else None, bool(belief))
        exact_atoms = subspace.mH @ constant(sampling.atoms, subspace)
        atoms, reduced = _like(exact_atoms, gain), _over_last(view.seen, subspace.conj())

        strength = (power(atoms) @ profile[..., None])[..., 0]
        weights = strength / (strength + _HALF_WEIGHT * _mean_diagonal(view.noise)[..., None])
        beams = eigenbeams(reduced[:, :, :, 0], weights, view.noise, self._rows)
        if belief:
            variances = power(beams.mH @ belief.beams) @ variances
        # The arithmetic cannot tell more than this of a beam's energy from its noise.
        floor = variances.detach().sum(-1, keepdim=True) * gain * torch.finfo(gain.dtype).eps
        noise = along(view.noise, beams)[..., None].clamp_min(1e-6) + floor
        whiten = beams.mH * noise.rsqrt()
        snr, back = variances * (gain / noise), constant(sampling.turns, gain).conj()

        ratios = view.parts.gains / gain[..., 0]
        is_worthwhile = ratios * snr.detach().sum((2, 3))[..., None] > _LEAST_SNR
        ratios = torch.cat([torch.ones_like(gain[..., 0]), (ratios * is_worthwhile)[..., 1:]], -1)
        gram = _over_last(atoms[:, :, None] * snr[..., None, :], atoms.mH)
        factors = _factors(gram, ratios)

        def estimate(reduced: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            seen = _over_antennas(whiten, reduced)
            rejected = _reject(factors, seen)
            by_beam = (
                _over_last(rejected * ratios[:, :, None, :, None], atoms.conj()) * snr[..., None, :]
            )
            return seen, rejected, _over_antennas(beams * noise.sqrt().mT, by_beam) * back

        if again := view.again:
            with torch.no_grad():
                exact = fixed_point(
                    lambda seen: again(estimate(_over_last(seen, subspace.conj()))[2]),
                    *(view.seen, _SETTLED, _MOST_REFINEMENTS),
                )
            view, reduced = replace(view, seen=exact), _over_last(exact, subspace.conj())
        seen, rejected, amplitudes = estimate(reduced)

        diagonal = gram.detach().diagonal(dim1=-2, dim2=-1).real
        by_part = seen.transpose(2, 3).flatten(3)
        spread = measured_spread(view.parts, by_part, diagonal.flatten(2), self._usual_spread)
        if update:
            # Outside the subspace, C⁻¹ changes nothing.
            whole = _over_antennas(whiten, view.seen) + _over_last(rejected - seen, subspace.mT)
            sensitivity = _sensitivity(factors[0], exact_atoms)
            variances = update(snr, _correlation(sampling, whole, ratios, sensitivity), sensitivity)
            variances = variances * (noise / gain * constant(sampling.unambiguous, gain))
        each = diagonal[:, :, :, None] * ratios[:, :, None, :, None]
        return BeamBelief(
            spread,
            view.phase,
            view.phase_variance,
            beams,
            variances,
            subspace,
            replace(view.parts, gains=ratios * gain[..., 0]),
            amplitudes,
            each / (1 + each) * noise[..., None],
            atoms.conj() * (profile[:, :, None] / (strength[..., None] + TINY)) * back[:, 0],
        )

    def response(self, belief: BeamBelief, rows: np.ndarray | None = None) -> Tensor:
        """The estimate (B, U, A, T, K), or its `rows` alone."""
        shapes = belief.parts.shapes
        shapes = shapes if rows is None else shapes[:, :, constant(rows, shapes)]
        return self._response(shapes, belief.amplitudes)

    def _response(self, shapes: Tensor, amplitudes: Tensor) -> Tensor:
        if shapes.shape[2] < shapes.shape[3]:
            return self._on_tones(_over_time(shapes, amplitudes))
        return _over_time(shapes, self._on_tones(amplitudes))

    def error_power(self, belief: BeamBelief) -> Tensor:
        """The variance of the error of each entry of `response`."""
        shares, shapes = power(belief.beams), power(belief.parts.shapes)
        by_tone = power(self._on_tones(belief.directions[:, :, None])[:, :, 0])
        by_tone = by_tone / (by_tone.sum(-1, keepdim=True) + TINY)
        seen = _over_time(shapes, _over_last(_over_antennas(shares, belief.error), by_tone))
        unseen = (1 - shapes @ belief.parts.gains[..., None]).clamp_min(1e-8)
        unseen = unseen + belief.phase_variance[:, None, :, None]
        energy = shares @ belief.variances.detach().sum(-1, keepdim=True) / len(self.grid.tones)
        return seen.addcmul_(energy[..., None], unseen[:, :, None])

    def error_covariance(self, belief: BeamBelief) -> Tensor:
        """Across the antennas (B, U, A, A), as a mean over the slot."""
        shapes = power(belief.parts.shapes).mean(2)
        by_beam = (belief.error.sum(-1) * shapes[:, :, None]).sum(-1) / len(self.grid.tones)
        return (belief.beams * by_beam[..., None, :]) @ belief.beams.mH

    def _on_tones(self, amplitudes: Tensor) -> Tensor:
        """The delays are evenly spaced, so their responses are part of one Fourier transform."""
        grid, size = self.grid, self.grid.transform_size
        spectrum = torch.fft.fft(amplitudes, size).index_select(-1, constant(grid.bins, amplitudes))
        first = constant(grid.responses, amplitudes)[0]
        return spectrum * (first if self._ramp is None else first * self._ramp[:, :, None, None])


def _periodogram(view: View) -> Tensor:
    """The first variances, alike in all beams, at a gain of 1."""
    noise, sampling = _mean_diagonal(view.noise)[..., None, None], view.sampling
    level, atoms = view.seen[:, :, :, :1], constant(sampling.atoms, noise)
    energy = power(_over_last(level, atoms.conj())).mean(2)
    variances = (energy - noise).clamp_min(0) / 2 + _FIRST_VARIANCE * noise
    return (variances * constant(sampling.unambiguous, noise)).expand(-1, -1, level.shape[2], -1)


def _factors(gram: Tensor, ratios: Tensor) -> dict[int, Tensor]:
    """The factor of C for each component in use, whose prior is the first one's times its ratio."""
    return {
        index: cholesky(gram * ratio[..., None, None, None] if index else gram, 1.0)
        for index, ratio in enumerate(ratios.unbind(-1))
        if ratio.is_meta or ratio.any()
    }


def _reject(factors: dict[int, Tensor], seen: Tensor) -> Tensor:
    """C⁻¹·y for each component over time."""
    parts = enumerate(seen.unbind(3))
    return torch.stack([_solve(factors[n], x) if n in factors else x for n, x in parts], 3)


def _solve(factor: Tensor, target: Tensor) -> Tensor:
    if factor.is_complex():
        return torch.cholesky_solve(target[..., None], factor)[..., 0]
    solved = torch.cholesky_solve(torch.view_as_real(target), factor)
    return torch.view_as_complex(solved.contiguous())


def _like(values: Tensor, like: Tensor) -> Tensor:
    """In the precision of the real tensor `like`."""
    return values.to(like.dtype.to_complex() if values.is_complex() else like.dtype)


def _correlation(
    sampling: Sampling, rejected: Tensor, ratios: Tensor, sensitivity: Tensor
) -> Tensor:
    """Σ r·|q|² / Σ r·s over the components in time, so that a path that only moves is seen too.

    The later components' s follows from the first one's as it would for a lone delay.
    """
    found, expected = torch.zeros_like(sensitivity), torch.zeros_like(sensitivity)
    for index, ratio in enumerate(ratios[..., None, None].unbind(2)):
        if ratio.is_meta or ratio.any():
            own = rejected[:, :, :, index, None]
            matched = _over_last(own, constant(sampling.atoms, ratio).conj())[:, :, :, 0]
            found = found + ratio * power(matched)
            expected = expected + ratio * sensitivity / (sensitivity * (1 - ratio) + ratio)
    return found / expected


def _sensitivity(factor: Tensor, atoms: Tensor) -> Tensor:
    """s, as a sum of squares. It can be 1e-7, which 1 less anything would not resolve."""
    outside = (1 - power(atoms).sum(2, keepdim=True)).clamp_min(TINY).to(factor.real)
    inverse = torch.linalg.solve_triangular(factor, identity(atoms.shape[2], factor), upper=False)
    return power(_over_last(inverse, atoms)).sum(3) + outside


def _mean_diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.mean(-1) + TINY


# Each of these applies a matrix for each block and user to one axis of (B, U, A, time, last).


def _over_antennas(matrix: Tensor, values: Tensor) -> Tensor:
    return (matrix @ values.flatten(3)).unflatten(3, values.shape[3:])


def _over_time(matrix: Tensor, values: Tensor) -> Tensor:
    return matrix[:, :, None] @ values


def _over_last(values: Tensor, matrix: Tensor) -> Tensor:
    if values.is_complex() and not matrix.is_complex():  # half the work of a complex product
        return torch.complex(_over_last(values.real, matrix), _over_last(values.imag, matrix))
    rows = values.flatten(2, 3).contiguous()
    return (rows @ matrix.to(values.dtype)).unflatten(2, values.shape[2:4])
