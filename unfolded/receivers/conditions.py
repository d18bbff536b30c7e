"""A block's scale, noise and offsets, from its samples alone."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.detectors.cancellation import Cancelled, SoftSymbols, unknown_symbols
from unfolded.dsp.ofdm import to_samples, to_tones
from unfolded.dsp.solvers import cholesky, solve_ridge
from unfolded.dsp.tensors import TINY, constant, dot_axis, power, sum_axis
from unfolded.links.base import Link
from unfolded.links.blocks import Observation
from unfolded.links.caching import per_link
from unfolded.links.impairments import rotation
from unfolded.links.offsets import sample_times, turn_samples
from unfolded.links.operator import Operator, own_power
from unfolded.links.source import faster_paths
from unfolded.priors.widened import DOPPLERS, WidenedPrior
from unfolded.receivers.soft import Cavity, pilot_weights

# In subcarrier spacings: what is left of an offset after the search leaks 25 dB down.
_COARSE_STEP = 1 / 16
_LARGEST_CHANGE = 10.0
# The power that a lengthened profile spreads evenly over its taps, over the stated one.
_TAIL_SHARE = 0.3


@per_link
def widened_prior(link: Link, margin: int = 0, tail: int = 0) -> WidenedPrior:
    """The prior of `adaptive` on this link.

    Args:
        margin: samples by which the window may lie outside the link's range, on either side.
        tail: taps that each path may have after its last.
    """
    (hops, within_symbol), faster = link.paths(), faster_paths(link, tuple(DOPPLERS)[1:])
    paths = [[_with_tail(hop, tail) for hop in each] for each in (hops, *faster)]
    early = link.setting("timing_offset") + margin
    return WidenedPrior(paths, early, link.grid[1], within_symbol, margin)


def _with_tail(hop: Hop, taps: int) -> Hop:
    if not taps:
        return hop
    powers = np.pad(hop.powers, (0, taps))
    return replace(hop, powers=powers + _TAIL_SHARE * powers.mean(), structure=None)


def nominal_noise(observation: Observation) -> Observation:
    """With the noise of the middle of the link's range in place of whatever it was told."""
    link, samples = observation.link, observation.samples
    level = link.noise_at_0_db * 10 ** (-sum(link.snr_range_db) / 20)
    return replace(observation, noise_variance=samples.real.new_full((len(samples),), level))


def signal_power(operator: Operator[Any], gains: Tensor | None = None) -> Tensor:
    """The mean received power (B or 1,) without noise: through `gains`, or the link's channels."""
    variance = operator.no_symbols()[1][:1]
    gains = operator.basis.mean_power(variance) if gains is None else gains
    energy = operator.pilot_power + operator.place_power(variance)
    return dot_axis(sum_axis(gains, 2), energy, 1).mean((1, 2))


def scale_of(operator: Operator[Any]) -> Tensor:
    """What the samples must be divided by, to have the power that the link expects."""
    samples = operator.observation.samples.flatten(1)
    peak = torch.view_as_real(samples.resolve_conj()).abs().amax((1, 2)).clamp_min(1e-30)
    found = power(samples / peak[:, None]).mean(1).clamp_min(TINY)
    noise = operator.noise(operator.basis.mean_power(samples)).mean((1, 2))
    return peak * (found / (signal_power(operator) + noise)).sqrt()


@torch.no_grad()
def search_offsets(operator: Operator[Any], prior: WidenedPrior) -> tuple[Tensor, Tensor]:
    """The frequency offset (B,) at which the pilots are likeliest, and there the probability
    (B, offsets) of each timing offset. The channel is integrated out, and the data are noise."""
    link, samples = operator.link, operator.observation.samples
    precisions = prior.timing_precisions(samples)
    if not link.setting("frequency_offset") and len(precisions) == 1:
        return samples.real.new_zeros(len(samples)), samples.real.new_ones(len(samples), 1)
    sent = unknown_symbols(operator)
    weights = pilot_weights(operator, sent)
    coarse, fine, rows = (constant(table, samples) for table in _search_grid(link))
    turns, conjugate = rotation(-fine, rows), sent.grid.conj()[:, :, None]
    matched, misfits = [], []
    for offset in coarse:
        tones = to_tones(turn_samples(link, samples, -offset[None]))
        matched.append(
            prior.basis.step_evidence(conjugate * prior.basis.split(tones * weights), turns)
        )
        misfits.append((power(tones) * weights).sum((1, 2))[:, None].expand(-1, len(fine)))
    gram, targets, scores = prior.basis.gram(sent.grid, weights), torch.cat(matched, 2), []
    for precision in precisions:
        factor = cholesky(gram, precision)
        explained = power(torch.linalg.solve_triangular(factor, targets, upper=False)).sum(1)
        volume = (factor.diagonal(0, 1, 2).real.square() / precision).log().sum(1, keepdim=True)
        scores.append(explained - volume - torch.cat(misfits, 1))
    offsets, score = (coarse[:, None] + fine).flatten(), torch.stack(scores, 2)
    outside = offsets.abs() > link.setting("frequency_offset") + _COARSE_STEP / len(fine)
    best = score.logsumexp(2).masked_fill(outside, -math.inf).argmax(1)
    return offsets[best], score.logsumexp(1).softmax(1)


@per_link
def _search_grid(link: Link) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets that are undone sample by sample, finer ones about them that are undone symbol by
    symbol, and the symbols' times."""
    most, rows = link.setting("frequency_offset"), sample_times(link).mean(1)
    reach = math.ceil(most / _COARSE_STEP - 0.25)
    count = math.ceil(8 * np.ptp(rows) * _COARSE_STEP) // 2 * 2 + 1 if most else 1
    fine = (np.arange(count) - count // 2) * _COARSE_STEP / count
    return np.arange(-reach, reach + 1) * _COARSE_STEP, fine, rows


@torch.no_grad()
def drift_of_symbols(operator: Operator[Any], state: Cancelled) -> Tensor:
    """The offset (B,) by which the detected constellation turns over a long, static block.

    A power of the symbols strips their data, and leaves a tone (Viterbi and Viterbi, 1983).
    """
    link, (rows, _) = operator.link, operator.link.grid
    order = 8 if link.modulation == "8psk" else 4
    index = torch.arange(rows, device=state.symbols.device, dtype=state.variance.dtype)
    places = (
        operator.by_symbol(index[None, :, None].expand(len(state.symbols), -1, -1)).round().long()
    )
    stripped = state.symbols.sgn() ** order * (
        power(state.symbols) / (1 + state.variance)
    ).clamp_max(2)
    by_row = stripped.new_zeros(len(stripped), rows).scatter_add(1, places, stripped)
    spacing = float(np.ptp(sample_times(link)[:, 0])) / (rows - 1) * order
    offsets = torch.fft.fftfreq(8 * rows, spacing, dtype=index.dtype, device=index.device)
    return offsets[
        (power(torch.fft.fft(by_row, 8 * rows)) * (offsets.abs() < _COARSE_STEP)).argmax(1)
    ]


@torch.no_grad()
def offset_left(operator: Operator[Any], predicted: Tensor, shift: Tensor) -> Tensor:
    """A Gauss-Newton step on the offset, plus the mean Doppler `shift` that the channel took up."""
    link, samples = operator.link, operator.observation.samples
    times = constant(sample_times(link), samples)
    slope = to_samples(predicted) * times
    pull = (slope.conj() * samples).imag.sum((1, 2))
    step = pull / (2 * math.pi * power(slope).sum((1, 2)) + TINY)
    return step + shift / (float(np.ptp(sample_times(link))) + 1 / link.grid[1])


@torch.no_grad()
def phase_error(operator: Operator[Any], predicted: Tensor) -> Tensor:
    """The mean square (B,) of the phase that an offset's error gives to a short, static block.

    Its channels can take up that phase, so only the turn within each symbol shows the error.
    """
    times, clean = constant(sample_times(operator.link), predicted), to_samples(predicted)
    middles, residual = times.mean(1, keepdim=True), operator.observation.samples - clean
    slope = clean * (times - middles)
    energy = power(slope).sum((1, 2)) + TINY
    turn = (slope.conj() * residual).imag.sum((1, 2)) / energy
    return (turn.square() + power(residual).mean((1, 2)) / (2 * energy)) * middles.square().mean()


@torch.no_grad()
def noise_evidence(
    operator: Operator[Any], sent: SoftSymbols, cavity: Cavity, predicted: Tensor
) -> tuple[Tensor, Tensor]:
    """The factors (2, B) by which the own and the forwarded noise should change, as one step of
    Fisher scoring on the expected residual; and features (6, B), led by their logarithms."""
    basis, energy = operator.basis, sent.grid_power + sent.grid_variance
    parts = operator.noise_parts(cavity.gains + cavity.error)
    others = own_power(cavity.error, energy) + basis.leak(cavity.gains, sent.grid_variance)
    inverse = (parts[0] + parts[1] + others + operator.model_error).reciprocal()
    found = power(operator.received - predicted) + own_power(cavity.gains, sent.grid_variance)
    misfit, shares = found * inverse, torch.stack([part * inverse for part in parts])
    share = shares[0] + shares[1]
    change = (shares * (misfit - 1)).mean((2, 3)) / ((shares * share).mean((2, 3)) + 1e-3)
    steps = (1 + change).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE).log()
    features = [
        *steps,
        (misfit.mean((1, 2)) + 0.01).log(),
        (misfit + 0.1).log().mean((1, 2)),
        (share.mean((1, 2)) + 0.01).log(),
        (sent.variance.mean(1) + 1e-3).log() / 2 + 1,
    ]
    return (1 + change).clamp_min(0.01), torch.stack(features)


@torch.no_grad()
def fit_distortion(
    operator: Operator[Any], cavity: Cavity, sent: SoftSymbols, predicted: Tensor, residual: Tensor
) -> Tensor:
    """The tones of an amplifier's distortion, as far as the `residual` shows any.

    The relay's input is unknown, and lies between what was sent and what was received. So the
    cubic terms of both are fitted, at a few delays. James and Stein's rule shrinks the fit.
    """

    def cubic(tones: Tensor) -> Tensor:
        samples = to_samples(tones)
        level = power(samples)
        return samples * (level / (level.mean(-1, keepdim=True) + TINY) - 2)

    at_source, heard = cubic(sent.grid), cubic(predicted)
    through = operator.basis.apply(cavity.response, to_tones(at_source))
    shifted = [
        *(heard.roll(n, -1) for n in (-1, 0, 1)),
        *(at_source[:, 0].roll(n, -1) for n in range(3)),
    ]
    terms = torch.cat([through[:, None], to_tones(torch.stack(shifted, 1))], 1).flatten(2)
    terms = terms * (power(terms).sum(2, keepdim=True) + TINY).rsqrt()
    weights = solve_ridge(
        terms.conj() @ terms.mT, (terms.conj() * residual.flatten(1)[:, None]).sum(2), 0.01
    )
    fit = (weights[..., None] * terms).sum(1).view(residual.shape)
    by_chance = power(residual - fit).mean((1, 2), keepdim=True) * terms.shape[1]
    return fit * (1 - 1.5 * by_chance / (power(fit).sum((1, 2), keepdim=True) + TINY)).clamp_min(0)
