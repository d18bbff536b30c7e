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

from unfolded.dsp.solvers import cholesky
from unfolded.dsp.tensors import TINY, constant, identity, power
from unfolded.priors.beams import along, eigenbeams
from unfolded.priors.delays import DelayGrid, Sampling
from unfolded.priors.motion import USUAL_SPREAD, Components, components, measured_spread

# From the variances at unit noise, the correlation and s, each (B, U, A, D), to the next variances.
Update = Callable[[Tensor, Tensor, Tensor], Tensor]

# A component over time whose whole SNR is below this is not worth its solve.
_LEAST_SNR = 0.05
# The SNR, summed over beams, at which a direction in delay counts half for the beams.
_HALF_WEIGHT = 4.0
_FIRST_VARIANCE = 0.01


@dataclass(frozen=True)
class Likelihood:
    """What the received tones say of each user's channel, around the present estimate.

    Attributes:
        rows: the T' OFDM symbols that say anything, on the tones of `sampling`.
        gradient: (B, U, A, T', K), of the log-likelihood.
        weights: (B, U, T'), its curvature, as a mean over all tones.
        noise: (B, U, A, A), the gradient's covariance, over what those weights imply.
        stretch: the exponent of that ratio by which a step in a beam is lengthened.
    """

    rows: np.ndarray
    sampling: Sampling
    gradient: Tensor
    weights: Tensor
    noise: Tensor
    stretch: float = 0.0


@dataclass(frozen=True)
class View:
    """The evidence as if the channel had been seen directly: `seen` (B, U, A, J, M), by antenna."""

    sampling: Sampling
    seen: Tensor
    noise: Tensor
    parts: Components


@dataclass(frozen=True)
class BeamBelief:
    """The adapted prior, and the estimate under it."""

    spread: Tensor  # of the Doppler, (B, U)
    beams: Tensor  # (B, U, A, A)
    variances: Tensor  # γ, (B, U, A, D)
    subspace: Tensor | None  # (B, U, M, R), while the sampling stays the same
    parts: Components
    amplitudes: Tensor  # (B, U, A, J, D), by antenna
    error: Tensor  # the variance (B, U, A, J, R), by beam, of each of
    directions: Tensor  # (B, U, R, D)


class AdaptedPrior:
    """For one slot layout. `rows` is that of the antenna panel."""

    def __init__(self, grid: DelayGrid, symbols: int, rows: int) -> None:
        self.grid, self._symbols, self._rows = grid, symbols, rows

    def view(self, belief: BeamBelief | None, evidence: Likelihood) -> View:
        """A Newton step from `belief`, as if every tone of the sampling had the mean weight.

        That keeps the noise white. Where the weights differ, later steps make up for it: the
        gradient is exact, so they end at the exact estimate.
        """
        weights, sampling, noise = evidence.weights, evidence.sampling, evidence.noise
        rows = constant(evidence.rows, weights)
        spread = belief.spread if belief else torch.full_like(weights[..., 0], USUAL_SPREAD)
        parts = components(spread, weights, rows, self._symbols)
        step = _over_time(parts.filters, evidence.gradient)
        step = _over_last(step, constant(sampling.analysis, step))
        if belief is None:
            return View(sampling, step, noise, parts)
        if evidence.stretch:
            scale = along(noise, belief.beams).clamp(0.1, 1) ** -evidence.stretch
            stretch = (belief.beams * scale[..., None, :]) @ belief.beams.mH
            step, noise = _over_antennas(stretch, step), stretch @ noise @ stretch
        carried = (parts.filters * weights[:, :, None]) @ belief.parts.shapes[:, :, rows]
        known = _over_time(carried, belief.amplitudes.detach()) * constant(sampling.turns, step)
        known = _over_last(known, constant(sampling.atoms, step).mT)
        return View(sampling, step + known, noise, parts)

    def adapt(self, belief: BeamBelief | None, view: View, update: Update | None) -> BeamBelief:
        """Fit the beams, estimate the channel, measure the Doppler, and `update` the variances."""
        sampling, gain = view.sampling, view.parts.gains[..., :1, None] + TINY
        variances = belief.variances if belief else _periodogram(view) / gain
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
        seen, snr = _over_antennas(whiten, reduced), variances * (gain / noise)

        ratios = view.parts.gains / gain[..., 0]
        is_worthwhile = ratios * snr.detach().sum((2, 3))[..., None] > _LEAST_SNR
        ratios = torch.cat([torch.ones_like(gain[..., 0]), (ratios * is_worthwhile)[..., 1:]], -1)
        gram = _over_last(atoms[:, :, None] * snr[..., None, :], atoms.mH)
        factor = cholesky(gram, 1.0)
        rejected = _reject(gram, factor, ratios, seen)
        amplitudes = (
            _over_last(rejected * ratios[:, :, None, :, None], atoms.conj()) * snr[..., None, :]
        )
        amplitudes = _over_antennas(beams * noise.sqrt().mT, amplitudes)

        diagonal = gram.detach().diagonal(dim1=-2, dim2=-1).real
        spread = measured_spread(view.parts, seen.transpose(2, 3).flatten(3), diagonal.flatten(2))
        if update:
            # Outside the subspace, C⁻¹ changes nothing.
            whole = _over_antennas(whiten, view.seen) + _over_last(rejected - seen, subspace.mT)
            sensitivity = _sensitivity(factor, exact_atoms)
            variances = update(snr, _correlation(sampling, whole, ratios, sensitivity), sensitivity)
            variances = variances * (noise / gain * constant(sampling.unambiguous, gain))
        each, back = (
            diagonal[:, :, :, None] * ratios[:, :, None, :, None],
            constant(sampling.turns, gain).conj(),
        )
        return BeamBelief(
            spread,
            beams,
            variances,
            subspace,
            replace(view.parts, gains=ratios * gain[..., 0]),
            amplitudes * back,
            each / (1 + each) * noise[..., None],
            atoms.conj() * (profile[:, :, None] / (strength[..., None] + TINY)) * back[:, 0],
        )

    def response(self, belief: BeamBelief, rows: np.ndarray | None = None) -> Tensor:
        """The estimate (B, U, A, T, K), or its `rows` alone."""
        shapes = belief.parts.shapes
        shapes = shapes if rows is None else shapes[:, :, constant(rows, shapes)]
        if shapes.shape[2] < shapes.shape[3]:
            return self._on_tones(_over_time(shapes, belief.amplitudes))
        return _over_time(shapes, self._on_tones(belief.amplitudes))

    def error_power(self, belief: BeamBelief) -> Tensor:
        """The variance of the error of each entry of `response`."""
        shares, shapes = power(belief.beams), power(belief.parts.shapes)
        by_tone = power(self._on_tones(belief.directions))
        by_tone = by_tone / (by_tone.sum(-1, keepdim=True) + TINY)
        seen = _over_time(shapes, _over_last(_over_antennas(shares, belief.error), by_tone))
        unseen = (1 - shapes @ belief.parts.gains[..., None]).clamp_min(1e-8)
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
        return spectrum * constant(grid.responses, amplitudes)[0]


def _periodogram(view: View) -> Tensor:
    """The first variances, alike in all beams, at a gain of 1."""
    noise, sampling = _mean_diagonal(view.noise)[..., None, None], view.sampling
    energy = power(_over_last(view.seen[:, :, :, :1], constant(sampling.atoms, noise).conj())).mean(
        2
    )
    variances = (energy - noise).clamp_min(0) / 2 + _FIRST_VARIANCE * noise
    return (variances * constant(sampling.unambiguous, noise)).expand(
        -1, -1, view.seen.shape[2], -1
    )


def _reject(gram: Tensor, factor: Tensor, ratios: Tensor, seen: Tensor) -> Tensor:
    """C⁻¹·y for each component over time, whose prior is the first one's times its ratio."""
    rejected = list(seen.unbind(3))
    for index, ratio in enumerate(ratios.unbind(-1)):
        if ratio.is_meta or ratio.any():
            own = cholesky(gram * ratio[..., None, None, None], 1.0) if index else factor
            rejected[index] = _solve(own, rejected[index])
    return torch.stack(rejected, 3)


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
