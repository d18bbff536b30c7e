"""A receiver's Gaussian model of the channels of a link, and the linear maps that it implies.

Shapes: B blocks, P paths (transmit signals, each with its own channel), T OFDM symbols, K tones,
L delays, J basis functions over time, and C = P·L·J coefficients with the prior CN(0, I).

A *grid* (B, P, T, K) is what each path is fed. A *response* (B, P, Q, T or 1, K) is a channel in
Q branches. Branch 0 is the gain on each tone. The others exist only where the channel changes
within a symbol: each is a gain, followed by a zero-mean shape over the symbol that leaks into
other tones.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded.channels.bases import principal
from unfolded.dsp.ofdm import delayed, frequency_response, steering
from unfolded.dsp.solvers import cholesky, gaussian_posterior, inverse, refine
from unfolded.dsp.tensors import TINY, constant, dot_axis, scatter, sum_axis
from unfolded.errors import InputError

MAX_COEFFICIENTS = 4096
_CHUNK_VALUES = 2**18
# For more, an FFT costs less than a product.
_FEW_LAGS = 16
# From this many multiplications a block, a dense solve costs more than an iterated one.
_DENSE_WORK = 2**20
# The iteration's error, as a share of the estimate's own.
_SOLVE_ERROR = 0.005


class Posterior(NamedTuple):
    mean: Tensor  # of the coefficients, (B, C)
    error: Tensor  # the variance of each entry of the response
    variance: Tensor  # of each coefficient


class ChannelPrior:
    """Independent taps on each path, with a correlation over time that they share.

    Other statistics give another prior. So does a subclass with its own `posterior`, the one
    place where the belief about the coefficients meets the evidence.

    Args:
        powers: for each path, the mean power at each delay.
        times: for each path, the factor (steps, rank) of its correlation over time. A step is
            a sample if `within_symbol`, else an OFDM symbol; one step means static.
        tolerance: the share of each path's energy that the basis may leave out.
    """

    # The power of a measured channel's noise, which no basis holds.
    left_out = 0.0

    def __init__(
        self,
        powers: Sequence[np.ndarray],
        times: Sequence[np.ndarray],
        tones: int,
        within_symbol: bool,
        tolerance: float,
    ) -> None:
        self.tones, self.within_symbol, self.tolerance = tones, within_symbol, tolerance
        profile = _stack_padded(powers)
        self._delays = np.flatnonzero(profile.any(0))
        self._span = profile.shape[1]
        self._amplitudes = np.sqrt(profile[:, self._delays])[:, :, None]
        time = _stack_padded([principal(factor, tolerance) for factor in times])
        self.shape = (*self._amplitudes.shape[:2], time.shape[2])
        self.size = math.prod(self.shape)
        if self.size > MAX_COEFFICIENTS:
            raise InputError(
                f"the link's taps and Doppler need {self.size} channel coefficients a block; "
                f"the limit is {MAX_COEFFICIENTS}"
            )
        self._shapes = np.zeros((0, tones))
        mixing = time[:, None]
        if within_symbol:
            self._shapes = _leakage_shapes(time, tolerance)
            branches = np.vstack([np.ones(tones), self._shapes])
            mixing = (branches @ time / tones)[:, :, None]
            time = branches.T @ mixing[:, :, 0]
        self._layout = mixing.shape[1:3]
        self._mixing = mixing.reshape(len(time), -1, time.shape[2]).astype(complex)
        self._time = time.transpose(0, 2, 1).astype(complex)
        self._steering = steering(tuple(self._delays), tones)
        self._matched = self._steering.conj().T
        spectra = np.abs(np.fft.fft(self._shapes) / tones) ** 2
        self._leak_kernels = np.fft.rfft(spectra).real[:, None]
        self._shapes = self._shapes[:, None].astype(complex)
        self._scaled_shapes = self._shapes / tones  # spares the transforms a pass each
        # Second moments depend on two delays only through their difference.
        lags, index = np.unique(self._delays[:, None] - self._delays, return_inverse=True)
        self._lags, self._lag_index = lags % tones, index.reshape(-1)
        self._lag_steering = steering(tuple(lags), tones)
        self._fits: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        self._mean_power = (np.sum(mixing**2, -1) * profile.sum(1)[:, None, None])[None, ..., None]

    @property
    def leaks(self) -> bool:
        return len(self._shapes) > 0

    def coordinates(self, path: int) -> tuple[np.ndarray, np.ndarray]:
        """The maps (L, delays) and (J, steps) from a path's taps to its coefficients."""
        amplitudes = self._amplitudes[path]
        inverse = np.divide(1, amplitudes, np.zeros_like(amplitudes), where=amplitudes > 0)
        return np.eye(self._span)[self._delays] * inverse, np.linalg.pinv(self._time[path].real.T)

    def mean_power(self, like: Tensor) -> Tensor:
        """E|response|², (1, P, Q, T or 1, 1)."""
        return constant(self._mean_power, like)

    def posterior(
        self, grid: Tensor, weights: Tensor, evidence: Tensor, strength: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The coefficients' mean (B, C) and covariance (B, C, C).

        Args:
            weights: the inverse of the noise on each tone, (B, T, K).
            evidence: the weighted tones matched to `grid`, in the shape of a response.
            strength: multiplies the prior's precision.
        """
        factor = cholesky(self.gram(grid, weights), strength)
        return gaussian_posterior(factor, self.response_adjoint(evidence))

    def infer(
        self,
        grid: Tensor,
        weights: Tensor,
        evidence: Tensor,
        strength: Tensor,
        guess: Tensor | None = None,
    ) -> Posterior:
        """What receivers need of `posterior`. A `guess` at the mean, such as the last, saves time.

        The basis functions are orthogonal over time, so the Gram matrix is nearly block diagonal,
        with a Toeplitz block for each. In a large problem those blocks stand for the covariance,
        and precondition the exact equations of the mean. No C × C matrix is formed.
        """
        if not self._is_iterated:
            mean, covariance = self.posterior(grid, weights, evidence, strength)
            variance = covariance.diagonal(0, 1, 2).real if covariance.dim() == 3 else covariance
            return Posterior(mean, self.error_power(covariance), variance)
        (paths, _, rank), conjugate = self.shape, grid.conj().resolve_conj()
        strength, scale = strength.expand(len(grid), self.size), weights.to(grid.dtype)

        def by_function(values: Tensor) -> Tensor:
            return values.unflatten(1, (-1, rank)).mT

        def by_steps(coefficients: Tensor) -> Tensor:
            mixing = constant(self._mixing, coefficients)
            taps = torch.einsum("bplj,psj->bspl", coefficients.unflatten(1, self.shape), mixing)
            matched = (steps @ taps.flatten(2)[..., None]).view(taps.shape)
            return (
                torch.einsum("bspl,psj->bplj", matched, mixing).flatten(1) + coefficients * strength
            )

        def by_tones(coefficients: Tensor) -> Tensor:
            tones = self.apply(self.response(coefficients), grid) * scale
            matched = self.response_adjoint(conjugate[:, :, None] * self.split(tones))
            return matched + coefficients * strength

        def precondition(residual: Tensor) -> Tensor:
            return (blocks * by_function(residual)[:, :, None]).sum(-1).mT.flatten(1)

        branches = self.split_weights(weights, weights).flatten(1, 3)
        by_lag = self._by_lag(grid, conjugate, branches)
        blocks = torch.einsum("bpqsd,pqsj->bjpqd", by_lag, constant(self._own_pairs, grid))
        blocks = inverse(cholesky(self._toeplitz(blocks), by_function(strength)))
        product = by_tones
        if not self.within_symbol and self.size // rank < self.tones // 2:
            product, steps = by_steps, self._toeplitz(by_lag.permute(0, 3, 1, 2, 4))
        target = self.response_adjoint(evidence)
        mean = refine(product, precondition, target, guess, _SOLVE_ERROR * self.size)
        own = blocks.unflatten(3, (paths, -1)).unflatten(2, (paths, -1)).diagonal(0, 2, 4)
        error = self._error_of(own.permute(0, 4, 2, 3, 1), constant(self._mixing, own).square())
        return Posterior(mean, error, blocks.diagonal(0, 2, 3).real.mT.flatten(1))

    @property
    def _is_iterated(self) -> bool:
        if type(self).posterior is not ChannelPrior.posterior or self.shape[2] == 1:
            return False
        return self.size**2 * (self.tones if self.within_symbol else self.size // 2) >= _DENSE_WORK

    def taps(self, coefficients: Tensor) -> Tensor:
        """The impulse responses, (B, P, delays, steps)."""
        scaled = self._scaled(coefficients)
        if len(self._delays) < self._span:
            scaled = scatter(scaled.mT, constant(self._delays, scaled), self._span).mT
        return scaled @ constant(self._time, coefficients)

    def response(self, coefficients: Tensor) -> Tensor:
        taps = torch.einsum(
            "bplj,psj->bpsl", self._scaled(coefficients), constant(self._mixing, coefficients)
        )
        pairs = torch.view_as_real(taps.contiguous()).flatten(-2) @ constant(self._waves, taps)
        return torch.view_as_complex(pairs.unflatten(-1, (-1, 2))).unflatten(2, self._layout)

    def response_adjoint(self, response: Tensor) -> Tensor:
        if self._layout[1] == 1 and response.shape[3] > 1:
            response = response.sum(3, keepdim=True)
        taps = response.flatten(2, 3) @ constant(self._matched, response)
        coefficients = torch.einsum("bpsl,psj->bplj", taps, constant(self._mixing, taps))
        return (coefficients * constant(self._amplitudes, taps)).flatten(1)

    def nearest(self, response: Tensor) -> Tensor:
        """The coefficients (B, C) whose response is nearest to this one."""
        key = response.device, response.dtype
        if key not in self._fits:
            with torch.inference_mode(False), torch.no_grad():
                unit = torch.eye(self.size, dtype=torch.complex128, device=response.device)
                gram = torch.cat([self.response_adjoint(self.response(x)) for x in unit.split(8)])
                scale = (gram.diagonal().real + TINY**2).rsqrt()
                inverse = torch.cholesky_inverse(cholesky(gram * scale * scale[:, None], 1e-7))
                self._fits[key] = (inverse * scale * scale[:, None]).to(response.dtype)
        if self._layout[1] == 1:
            response = response.mean(3, keepdim=True)
        response = response.expand(-1, -1, -1, self._layout[1], -1)
        return self.response_adjoint(response) @ self._fits[key]

    def response_of(self, taps: Tensor) -> Tensor:
        """The response of given impulse responses (B, P, delays, steps)."""
        if not self.within_symbol:
            return frequency_response(taps.mT, self.tones)[:, :, None]
        leaking = constant(self._shapes, taps)[:, 0] @ taps.mT / self.tones
        branches = torch.cat([taps.mean(-1)[:, :, None], leaking], 2)
        return frequency_response(branches, self.tones)[:, :, :, None]

    def error_power(self, covariance: Tensor) -> Tensor:
        """The variance of each entry of the response, for coefficients of this covariance."""
        paths, delays, rank = self.shape
        blocks = covariance.unflatten(2, (paths, -1)).unflatten(1, (paths, -1))
        own = blocks.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)
        own = own.reshape(-1, paths, delays, rank, delays, rank).transpose(3, 4).flatten(4)
        mixing = constant(self._mixing, own)
        return self._error_of(own, (mixing[..., None] * mixing[..., None, :]).flatten(-2))

    def _error_of(self, own: Tensor, pairs: Tensor) -> Tensor:
        """From each path's covariances (B, P, L, L, n), and their weights (P, steps, n)."""
        amplitudes = constant(self._amplitudes, own)
        own = (own * (amplitudes * amplitudes.mT)[..., None]).flatten(2, 3)
        by_lag = own.new_zeros(*own.shape[:2], len(self._lag_steering), own.shape[3])
        by_lag = by_lag.index_add(2, constant(self._lag_index, own), own)
        by_step = torch.einsum("bpdj,psj->bpsd", by_lag, pairs).contiguous()
        error = torch.view_as_real(by_step).flatten(-2) @ constant(self._real_lags, own)
        return error.clamp_min(0).unflatten(2, self._layout)

    def apply(self, response: Tensor, grid: Tensor) -> Tensor:
        """The received tones (B, T, K), without noise."""
        parts = dot_axis(response, grid[:, :, None], 1)
        if not self.leaks:
            return parts[:, 0]
        leaked = dot_axis(_unscaled_ifft(parts[:, 1:]), constant(self._scaled_shapes, parts), -3)
        return parts[:, 0] + torch.fft.fft(leaked)

    def split(self, tones: Tensor, leaked: Tensor | None = None) -> Tensor:
        """`tones` as each branch sees them, (B, 1, Q, T, K); the adjoint of summing branches.

        If given, `leaked` takes the place of `tones` for all branches but the first.
        """
        views = tones[:, None]
        if self.leaks:
            samples = _unscaled_ifft(tones if leaked is None else leaked)[:, None]
            shaped = torch.fft.fft(samples * constant(self._scaled_shapes, tones))
            views = torch.cat([views, shaped], 1)
        return views[:, None]

    def leak(self, gains: Tensor, energy: Tensor) -> Tensor:
        """The power (B, T, K) that branches of power `gains` spill from a grid of `energy`."""
        if not self.leaks:
            return energy.new_zeros(1, 1, 1)
        spectra = torch.fft.rfft(dot_axis(gains[:, :, 1:], energy[:, :, None], 1))
        spread = sum_axis(spectra * constant(self._leak_kernels, spectra), 1)
        return torch.fft.irfft(spread, self.tones).clamp_min(0)

    def split_weights(self, weights: Tensor, leaked: Tensor) -> Tensor:
        """What `split` is to amplitudes, for powers."""
        views = weights[:, None]
        if self.leaks:
            spectra = torch.fft.rfft(leaked)[:, None] * constant(self._leak_kernels, leaked)
            views = torch.cat([views, torch.fft.irfft(spectra, self.tones).clamp_min(0)], 1)
        return views[:, None]

    def regressors(self, grid: Tensor) -> Tensor:
        """A (B, C, T·K), such that the received tones are Σ_c coefficient_c·A_c."""
        time = constant(self._tap_time, grid)
        if self.within_symbol:
            shifted = delayed(torch.fft.ifft(grid), self._span).transpose(2, 3)
            if len(self._delays) < self._span:
                shifted = shifted.index_select(2, constant(self._delays, grid))
            return torch.fft.fft(shifted * time).flatten(1, 3)
        fed = grid[:, :, None] * constant(self._steering, grid)[:, None]
        return (fed[:, :, :, None] * time[..., None]).flatten(1, 3).flatten(2)

    def gram(self, grid: Tensor, weights: Tensor) -> Tensor:
        """A^H·diag(weights)·A, (B, C, C), for `weights` (B, T, K)."""
        if self.within_symbol:
            # The regressors are by far the largest array. In chunks they stay in the cache.
            rows = max(1, _CHUNK_VALUES * torch.get_num_threads() // (self.size * self.tones))
            weights = weights.to(grid.dtype).expand(len(grid), -1, -1)
            chunks = zip(map(self.regressors, grid.split(rows)), weights.split(rows), strict=True)
            return torch.cat([(part * scale) @ part.mH for part, scale in chunks]).mT
        by_lag = self._by_lag(grid, grid.conj().resolve_conj(), weights)
        blocks = torch.einsum("bpqtd,pqtj->bpqdj", by_lag, constant(self._step_pairs, grid))
        paths, delays, rank = self.shape
        blocks = blocks[:, :, :, constant(self._lag_index, grid)]
        blocks = blocks.reshape(-1, paths, paths, delays, delays, rank, rank)
        gram = blocks.permute(0, 1, 3, 5, 2, 4, 6).reshape(-1, self.size, self.size)
        amplitudes = constant(self._amplitudes, grid).expand(self.shape).flatten()
        return gram * (amplitudes[:, None] * amplitudes)

    def _by_lag(self, grid: Tensor, conjugate: Tensor, weights: Tensor) -> Tensor:
        """Σ_k weights·conj(grid_p)·grid_q·exp(j2π·k·lag/K), (B, P, P, steps, lags)."""
        weighted = conjugate * weights[:, None]
        rows: list[Tensor] = []
        is_static = self._mixing.shape[1] == 1
        for path in range(self.shape[0]):
            pairs = weighted[:, path, None] * grid[:, path:]
            pairs = sum_axis(pairs, 2)[:, :, None] if is_static else pairs
            if len(self._lags) > _FEW_LAGS:
                upper = _unscaled_ifft(pairs).index_select(-1, constant(self._lags, pairs))
            else:
                upper = pairs @ constant(self._lag_matched, pairs)
            lower = [row[:, path, None].flip(-1).conj() for row in rows]
            rows.append(torch.cat([*lower, upper], 1))
        return torch.stack(rows, 1)

    def _toeplitz(self, by_lag: Tensor) -> Tensor:
        """From (..., P, P, lags) to (..., P·L, P·L), with the taps' amplitudes."""
        delays, amplitudes = self.shape[1], constant(self._amplitudes, by_lag).flatten()
        blocks = by_lag.index_select(-1, constant(self._lag_index, by_lag))
        blocks = blocks.unflatten(-1, (delays, delays)).transpose(-3, -2)
        return blocks.flatten(-2).flatten(-3, -2) * (amplitudes[:, None] * amplitudes)

    @cached_property
    def _waves(self) -> np.ndarray:
        """`_steering` on (real, imaginary) pairs. Thin complex products can be far slower."""
        return (
            np.stack([self._steering, 1j * self._steering], 1).reshape(-1, self.tones).view(float)
        )

    @cached_property
    def _lag_matched(self) -> np.ndarray:
        return self._lag_steering.conj().T

    @cached_property
    def _real_lags(self) -> np.ndarray:
        """Gives the real part of a product with `_lag_steering`, from (real, imaginary) pairs."""
        waves = self._lag_steering
        return np.stack([waves.real, -waves.imag], 1).reshape(-1, self.tones)

    @cached_property
    def _own_pairs(self) -> np.ndarray:
        return self._mixing[:, None] * self._mixing

    @cached_property
    def _tap_time(self) -> np.ndarray:
        return self._amplitudes[..., None] * self._time[:, None]

    @cached_property
    def _step_pairs(self) -> np.ndarray:
        """Products of two paths' basis functions at each step, (P, P, steps, J²)."""
        pairs = self._mixing[:, None, :, :, None] * self._mixing[None, :, :, None, :]
        return pairs.reshape(*pairs.shape[:3], -1)

    def _scaled(self, coefficients: Tensor) -> Tensor:
        return coefficients.unflatten(1, self.shape) * constant(self._amplitudes, coefficients)


def _unscaled_ifft(tones: Tensor) -> Tensor:
    return torch.fft.ifft(tones, norm="forward")


def _stack_padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    shape = np.max([array.shape for array in arrays], axis=0)
    padding = [[(0, missing) for missing in shape - array.shape] for array in arrays]
    return np.stack([np.pad(array, pad) for array, pad in zip(arrays, padding, strict=True)])


def _leakage_shapes(time: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthogonal unit-power shapes (Q - 1, K) that span the zero-mean part of every path."""
    changing = np.hstack(list(time - time.mean(1, keepdims=True)))
    vectors, values, _ = np.linalg.svd(changing, full_matrices=False)
    return vectors[:, values**2 > tolerance * len(changing)].T * math.sqrt(len(changing))
