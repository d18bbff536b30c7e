"""he2012, Section V: variational inference, alternating (41), (42) and (46)."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.bases import principal, symmetric_span
from unfolded.dsp.ofdm import delayed, to_samples
from unfolded.dsp.solvers import cholesky, gaussian_posterior
from unfolded.dsp.tensors import constant, mix, power
from unfolded.links.caching import per_link
from unfolded.links.multi_relay import MultiRelay, MultiRelayOperator
from unfolded.receivers.tikhonov import Tikhonov, TikhonovOptions, detect_lmmse
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer, Value


class WhitenedBasis:
    """The GCE-BEM's span, in coordinates c where the prior of Appendix B is CN(0, I).

    h_l(n) = amplitude_l·Σ_j c[l, j]·b_j(n), with real b_j. Directions that hold less than
    `tolerance` of the prior's energy lie far below any noise, and are left out.
    """

    def __init__(self, link: MultiRelay, tolerance: float) -> None:
        span = symmetric_span(link.basis_cycles, link.subcarriers)
        functions = principal(span @ (span.T @ link.end_to_end.time), tolerance).T
        taps, rank = link.taps, len(functions)
        self._functions = functions.astype(complex)
        self._amplitudes = np.sqrt(link.end_to_end.powers)[:, None]
        # B^H·B and E[ΔH^H·ΔH] are both sums of b_j(m + l)·b_j'(m + l) against a lag l - l' ≥ 0.
        pairs = (functions[:, None] * functions).reshape(rank**2, -1)
        self._pairs = np.vstack([np.roll(pairs, -tap, 1) for tap in range(taps)])
        row, j, column, k = np.indices((taps, rank, taps, rank)).reshape(4, -1)
        self._entry = ((np.maximum(row - column, 0) * taps + row) * rank + j) * rank + k
        self._weight = (self._amplitudes[row] * self._amplitudes[column])[:, 0] * (row >= column)
        self._half_weight = self._weight * np.where(row == column, 0.5, 1)
        self._shape = taps, rank
        # Each direction left out keeps its prior, and so adds 1 to the free energy.
        self.left_out = taps * (len(link.basis_cycles) - rank)

    def taps(self, coefficients: Tensor) -> Tensor:
        scaled = coefficients.unflatten(1, self._shape) * constant(self._amplitudes, coefficients)
        return scaled @ constant(self._functions, scaled)

    def correlate(self, shifted: Tensor, samples: Tensor) -> Tensor:
        """B^H·y, for the `shifted` copies (B, L, N) of the sent samples."""
        sums = (shifted.conj() * samples) @ constant(self._functions, samples).mT
        return (sums * constant(self._amplitudes, sums)).flatten(1)

    def gram(self, lagged: Tensor) -> Tensor:
        """B^H·B, from lagged[d, m] = s*(m)·s(m + d)."""
        parts = torch.stack([lagged.real, lagged.imag]) @ constant(self._pairs, lagged).mT
        sums = parts.flatten(2).index_select(2, constant(self._entry, parts))
        entries = torch.complex(*sums)
        size = self._shape[0] * self._shape[1]
        lower = (entries * constant(self._half_weight, sums)).unflatten(1, (size, size))
        return lower + lower.mH

    def error_band(self, covariance: Tensor) -> Tensor:
        """The upper band of E[ΔH^H·ΔH], which is the sum over eigenpairs in (46)."""
        entries = covariance.mT.flatten(1) * constant(self._weight, covariance)
        sums = entries.new_zeros(len(entries), self._shape[0] * len(self._pairs))
        sums = sums.index_add(1, constant(self._entry, sums), entries)
        parts = torch.stack([sums.real, sums.imag]).unflatten(2, (self._shape[0], -1))
        return torch.complex(*parts @ constant(self._pairs, parts))


@per_link
def _whitened(link: MultiRelay, dtype: torch.dtype) -> WhitenedBasis:
    return WhitenedBasis(link, 1e-8 if dtype == torch.complex64 else 1e-11)


def _lagged(samples: Tensor, count: int) -> Tensor:
    wrapped = torch.cat([samples, samples[:, : count - 1]], -1)
    return samples.conj()[:, None] * wrapped.unfold(-1, samples.shape[-1], 1)


@dataclass(frozen=True)
class VIState(State):
    solution: Tensor
    decided: Tensor
    free_energy: Tensor


class VIOptions(TikhonovOptions):
    """`threshold` is ε of the paper's stopping rule, which an unfolded receiver does not use."""

    threshold: Annotated[float, Field(ge=0, le=1)] = 1e-4


class VariationalInference(Tikhonov):
    """Starts from `tikhonov`, and updates channel and data in turn by variational inference.

    Paper: he2012, equations (41), (42) and (46).
    """

    name = "vi"
    trainable = True
    Options = VIOptions
    options: VIOptions
    default_iterations = 11
    default_layers = 4

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.softness = Value(0.0, 1.0, layers="steps")
        self.damping = Value(0.0, 0.05, kind="real", layers="steps")
        self.estimator_noise = Value(1.0, layers="steps")
        self.symbol_uncertainty = Value(1.0, 0.5, layers="steps")
        self.channel_uncertainty = Value(1.0, layers="steps")
        # The weight of the block's own residual power in the detector's noise. The paper takes
        # the mean noise, though the relays' share fades with the second hop.
        self.residual_noise = Value(0.0, 0.3, layers="steps")

    def start(self, operator: MultiRelayOperator, layer: Layer) -> VIState:
        taps = self.pilot_estimate(operator, layer)
        noise = operator.total_noise * self.detector_noise(layer)
        symbols, variance, solution = detect_lmmse(operator, taps, noise)
        unknown = torch.full_like(variance[:, 0], torch.inf)
        channels = {"end_to_end": taps}
        return VIState(channels, symbols, variance, solution, torch.zeros_like(symbols), unknown)

    def step(self, operator: MultiRelayOperator, state: VIState, layer: Layer) -> VIState:
        link, gain, noise = operator.link, operator.gain, operator.total_noise
        basis = _whitened(link, state.symbols.dtype)
        softened = state.variance * self.softness(layer)
        decided, doubt = link.constellation.posterior(state.symbols, softened)
        decided = mix(decided, state.decided, self.damping(layer))

        # (41) and (42). Soft decisions add their variance to B^H·B; hard ones have none.
        sent = to_samples(operator.transmit(decided)[:, 0, 0])
        lagged = _lagged(sent, link.taps)
        if self.softness.is_unfolded:
            spread = operator.place_power(doubt * self.symbol_uncertainty(layer))[:, 0, 0]
            lagged = lagged + torch.fft.ifft(spread)[:, : link.taps, None]
        weight = (noise * self.estimator_noise(layer)).reciprocal()
        factor = cholesky(basis.gram(lagged) * weight[..., None], self.regularisation(layer))
        shifted, samples = delayed(sent, link.taps), operator.observation.samples
        matched = basis.correlate(shifted, samples)
        mean, covariance = gaussian_posterior(factor, matched * weight)

        # (46)
        taps = basis.taps(mean * gain)
        error = basis.error_band(covariance)
        uncertainty = error * (gain.square() * self.channel_uncertainty(layer))[..., None]
        noise = noise * self.detector_noise(layer)
        if self.residual_noise.is_unfolded:
            residual = samples[:, 0] - (basis.taps(mean) * shifted).sum(1)
            noise = noise + power(residual).mean(1, keepdim=True) * self.residual_noise(layer)
        previous = state.solution.detach()
        symbols, variance, solution = detect_lmmse(operator, taps, noise, uncertainty, previous)
        result = ({"end_to_end": taps}, symbols, variance, solution, decided)
        if self.is_unfolded:
            return VIState(*result, state.free_energy)

        hard = link.constellation.nearest(symbols)
        energy = _prior_energy(mean, covariance, factor) + basis.left_out
        energy = energy + _data_energy(operator, hard, taps, error)
        settled = (energy - state.free_energy).abs() < self.options.threshold * energy.abs()
        # With the same decisions, the next iteration would repeat this one exactly.
        repeats = power(hard - decided).amax(-1) < 1e-6
        return VIState(*result, energy, converged=settled | repeats)


def _prior_energy(mean: Tensor, covariance: Tensor, factor: Tensor) -> Tensor:
    """The channel's terms of the free energy (40), without the constant -log|R_u|."""
    log_precision = 2 * factor.diagonal(dim1=1, dim2=2).real.log()
    return (log_precision + covariance.diagonal(dim1=1, dim2=2).real + power(mean)).sum(-1)


def _data_energy(
    operator: MultiRelayOperator, symbols: Tensor, taps: Tensor, error: Tensor
) -> Tensor:
    """The other terms of (40), as a residual, so that nothing large cancels at high SNR."""
    link = operator.link
    sent = to_samples(link.place_data(symbols) + operator.pilot_tones)
    residual = operator.observation.samples[:, 0] - (taps * delayed(sent, link.taps)).sum(1)
    by_lag = (error * _lagged(sent, link.taps)).sum(-1).real
    trace = (2 * by_lag.sum(-1) - by_lag[:, 0]) * operator.gain[:, 0].square()
    return power(symbols).sum(-1) + (power(residual).sum(-1) + trace) / operator.total_noise[:, 0]
