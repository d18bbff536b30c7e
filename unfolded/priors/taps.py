"""The basis of a tapped delay line: L delays on each of P paths, times J functions over time."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import count

import numpy as np
import torch
from torch import Tensor

from unfolded.channels.bases import principal
from unfolded.dsp.ofdm import delayed, frequency_response, steering
from unfolded.dsp.tensors import TINY, constant, scatter, sum_axis
from unfolded.errors import InputError
from unfolded.priors.basis import Basis, unscaled_ifft

MAX_COEFFICIENTS = 4096
_MOST_PAIRS = 2**27
_CHUNK_VALUES = 2**18
# For more lags than this, an FFT costs less than a product.
_FEW_LAGS = 16


class TapBasis(Basis):
    """Taps on each path, whose change over time lies in one Karhunen-Loève basis.

    Args:
        powers: for each path, the mean power at each delay.
        times: for each path, the factor (steps, rank) of its correlation over time. A step is
            a sample if `within_symbol`, else an OFDM symbol; one step means static.
        tolerance: the share of each path's energy that the basis may leave out.
        lead: how many of the delays lie before 0. `taps` starts at the earliest.
    """

    def __init__(
        self,
        powers: Sequence[np.ndarray],
        times: Sequence[np.ndarray],
        tones: int,
        within_symbol: bool,
        tolerance: float,
        lead: int = 0,
    ) -> None:
        profile, self.lead = _stack_padded(powers), lead
        self.within_symbol, self.span = within_symbol, profile.shape[1]
        self.delays = np.flatnonzero(profile.any(0))
        self.amplitudes = np.sqrt(profile[:, self.delays])[:, :, None]
        time = _stack_padded([principal(factor, tolerance) for factor in times])
        self.shape = (*self.amplitudes.shape[:2], time.shape[2])
        if self.size > MAX_COEFFICIENTS:
            raise InputError(
                f"the link's taps and Doppler need {self.size} channel coefficients a block; "
                f"the limit is {MAX_COEFFICIENTS}"
            )
        shapes, mixing = np.zeros((0, tones)), time[:, None]
        if within_symbol:
            shapes = _leakage_shapes(time, tolerance)
            branches = np.vstack([np.ones(tones), shapes])
            mixing = (branches @ time / tones)[:, :, None]
            time = branches.T @ mixing[:, :, 0]
        super().__init__(shapes)
        self.layout = mixing.shape[1:3]
        self.mixing = mixing.reshape(len(time), -1, time.shape[2]).astype(complex)
        self._time = time.transpose(0, 2, 1).astype(complex)
        self._steering = steering(tuple(self.delays - lead), tones)
        self._matched = self._steering.conj().T
        # Second moments depend on two delays only through their difference.
        lags, index = np.unique(self.delays[:, None] - self.delays, return_inverse=True)
        self._lags, self._lag_index = lags % tones, index.reshape(-1)
        self._lag_steering = steering(tuple(lags), tones)
        self._mean_power = (np.sum(mixing**2, -1) * profile.sum(1)[:, None, None])[None, ..., None]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_static(self) -> bool:
        """Whether the channel is the same throughout a block."""
        return self.mixing.shape[1:] == (1, 1) and not self.within_symbol

    def coordinates(self, path: int) -> tuple[np.ndarray, np.ndarray]:
        """The maps (L, delays) and (J, steps) from a path's taps to its coefficients."""
        amplitudes = self.amplitudes[path]
        inverse = np.divide(1, amplitudes, np.zeros_like(amplitudes), where=amplitudes > 0)
        return np.eye(self.span)[self.delays] * inverse, np.linalg.pinv(self._time[path].real.T)

    def mean_power(self, like: Tensor) -> Tensor:
        return constant(self._mean_power, like)

    def taps(self, coefficients: Tensor) -> Tensor:
        """The impulse responses, (B, P, delays, steps)."""
        scaled = self._scaled(coefficients)
        if len(self.delays) < self.span:
            scaled = scatter(scaled.mT, constant(self.delays, scaled), self.span).mT
        return scaled @ constant(self._time, coefficients)

    def response(self, coefficients: Tensor) -> Tensor:
        taps = torch.einsum(
            "bplj,psj->bpsl", self._scaled(coefficients), constant(self.mixing, coefficients)
        )
        pairs = torch.view_as_real(taps.contiguous()).flatten(-2) @ constant(self._waves, taps)
        return torch.view_as_complex(pairs.unflatten(-1, (-1, 2))).unflatten(2, self.layout)

    def response_adjoint(self, response: Tensor) -> Tensor:
        if self.layout[1] == 1 and response.shape[3] > 1:
            response = response.sum(3, keepdim=True)
        taps = response.flatten(2, 3) @ constant(self._matched, response)
        coefficients = torch.einsum("bpsl,psj->bplj", taps, constant(self.mixing, taps))
        return (coefficients * constant(self.amplitudes, taps)).flatten(1)

    def nearest(self, response: Tensor) -> Tensor:
        """The coefficients (B, C) whose response is nearest to this one."""
        if self.layout[1] == 1:
            response = response.mean(3, keepdim=True)
        response = response.expand(-1, -1, -1, self.layout[1], -1)
        matched = self.response_adjoint(response).unflatten(1, self.shape)
        over_time, by_tap = (constant(table, matched) for table in self._inverse_gram)
        return (matched @ over_time * by_tap).flatten(1)

    def response_of(self, taps: Tensor) -> Tensor:
        """The response of given impulse responses (B, P, delays, steps)."""
        if not self.within_symbol:
            return frequency_response(taps.mT, self.tones)[:, :, None]
        leaking = constant(self._scaled_shapes, taps)[:, 0] @ taps.mT
        branches = torch.cat([taps.mean(-1)[:, :, None], leaking], 2)
        return frequency_response(branches, self.tones)[:, :, :, None]

    def error_power(self, covariance: Tensor) -> Tensor:
        paths, delays, rank = self.shape
        blocks = covariance.unflatten(2, (paths, -1)).unflatten(1, (paths, -1))
        own = blocks.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)
        own = own.reshape(-1, paths, delays, rank, delays, rank).transpose(3, 4).flatten(4)
        mixing = constant(self.mixing, own)
        return self.error_of(own, (mixing[..., None] * mixing[..., None, :]).flatten(-2))

    def error_of(self, own: Tensor, pairs: Tensor) -> Tensor:
        """`error_power` from each path's covariances (B, P, L, L, n) and weights (P, steps, n)."""
        amplitudes = constant(self.amplitudes, own)
        own = (own * (amplitudes * amplitudes.mT)[..., None]).flatten(2, 3)
        by_lag = own.new_zeros(*own.shape[:2], len(self._lag_steering), own.shape[3])
        by_lag = by_lag.index_add(2, constant(self._lag_index, own), own)
        by_step = torch.einsum("bpdj,psj->bpsd", by_lag, pairs).contiguous()
        error = torch.view_as_real(by_step).flatten(-2) @ constant(self._real_lags, own)
        return error.clamp_min(0).unflatten(2, self.layout)

    def regressors(self, grid: Tensor) -> Tensor:
        time = constant(self._tap_time, grid)
        if self.within_symbol:
            samples = torch.fft.ifft(grid)
            samples = samples.roll(-self.lead, -1) if self.lead else samples
            shifted = delayed(samples, self.span).transpose(2, 3)
            if len(self.delays) < self.span:
                shifted = shifted.index_select(2, constant(self.delays, grid))
            return torch.fft.fft(shifted * time).flatten(1, 3)
        fed = grid[:, :, None] * constant(self._steering, grid)[:, None]
        return (fed[:, :, :, None] * time[..., None]).flatten(1, 3).flatten(2)

    def gram(self, grid: Tensor, weights: Tensor) -> Tensor:
        if self.within_symbol:
            # The regressors are by far the largest array. In chunks they stay in the cache.
            rows = max(1, _CHUNK_VALUES * torch.get_num_threads() // (self.size * self.tones))
            weights = weights.to(grid.dtype).expand(len(grid), -1, -1)
            chunks = zip(map(self.regressors, grid.split(rows)), weights.split(rows), strict=True)
            return torch.cat([(part * scale) @ part.mH for part, scale in chunks]).mT
        return self.gram_of(self.by_lag(grid, weights))

    def gram_of(self, by_lag: Tensor) -> Tensor:
        """The Gram matrix (B, C, C), from the sums that `by_lag` gives."""
        blocks = torch.einsum("bpqtd,pqtj->bpqdj", by_lag, constant(self._step_pairs, by_lag))
        paths, delays, rank = self.shape
        blocks = blocks.index_select(3, constant(self._lag_index, blocks))
        blocks = blocks.reshape(-1, paths, paths, delays, delays, rank, rank)
        gram = blocks.permute(0, 1, 3, 5, 2, 4, 6).reshape(-1, self.size, self.size)
        amplitudes = constant(self.amplitudes, gram).expand(self.shape).flatten()
        return gram * (amplitudes[:, None] * amplitudes)

    def motion(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The channels' mean Doppler shift and their RMS spread about it, in cycles a block."""
        scaled = self._scaled(coefficients.detach())
        energy, turn, change = torch.einsum(
            "bplj,npjk,bplk->nb", scaled.conj(), constant(self._motion, scaled), scaled
        )
        shift, square = (part / (energy.real + TINY) for part in (turn.imag, change.real))
        return shift, (square - shift.square()).clamp_min(0).sqrt()

    def step_evidence(self, evidence: Tensor, turns: Tensor) -> Tensor:
        """`response_adjoint` (B, C, n) after each of n `turns` (n, T) of the OFDM symbols."""
        taps = evidence @ constant(self._matched, evidence)
        mixing = constant(self.mixing, taps).unflatten(1, self.layout)
        by_step = torch.einsum("bpqtl,pqtj->bpljt", taps, mixing.expand(-1, -1, taps.shape[3], -1))
        return (by_step * constant(self.amplitudes, taps)[..., None]).flatten(1, 3) @ turns.mT

    def by_lag(self, grid: Tensor, weights: Tensor) -> Tensor:
        """Σ_k weights·conj(grid_p)·grid_q·exp(j2π·k·lag/K), (B, P, P, steps, lags)."""
        weighted = (grid * weights[:, None]).conj_physical()
        rows: list[Tensor] = []
        for path in range(self.shape[0]):
            pairs = weighted[:, path, None] * grid[:, path:]
            pairs = sum_axis(pairs, 2)[:, :, None] if self.mixing.shape[1] == 1 else pairs
            upper = self.at_lags(pairs)
            lower = [row[:, path, None].flip(-1).conj() for row in rows]
            rows.append(torch.cat([*lower, upper], 1))
        return torch.stack(rows, 1)

    def at_lags(self, values: Tensor, spacing: int = 1) -> Tensor:
        """Σ_k values·exp(j2π·k·lag/K) over every `spacing`-th tone, for each lag between delays."""
        comb = values[..., ::spacing]
        if len(self._lags) > _FEW_LAGS:
            return unscaled_ifft(comb).index_select(-1, constant(self._lags, comb) % comb.shape[-1])
        return comb.contiguous() @ constant(self._lag_matched, comb)[::spacing]

    def toeplitz(self, by_lag: Tensor) -> Tensor:
        """From (..., P, P, lags) to (..., P·L, P·L), with the taps' amplitudes."""
        delays, amplitudes = self.shape[1], constant(self.amplitudes, by_lag).flatten()
        blocks = by_lag.index_select(-1, constant(self._lag_index, by_lag))
        blocks = blocks.unflatten(-1, (delays, delays)).transpose(-3, -2)
        return blocks.flatten(-2).flatten(-3, -2) * (amplitudes[:, None] * amplitudes)

    @cached_property
    def lag_waves(self) -> tuple[np.ndarray, np.ndarray]:
        """The shortest DFT in which no two lags alias: of the delays, and of the lags over n."""
        lags = np.unique(self.delays[:, None] - self.delays)
        size = next(n for n in count(len(lags)) if len(np.unique(lags % n)) == len(lags))
        return steering(tuple(self.delays), size), steering(tuple(lags), size) / size

    @cached_property
    def _inverse_gram(self) -> tuple[np.ndarray, np.ndarray]:
        """Its factors (P, J, J) and (P, L, 1). Different paths and delays are orthogonal."""
        gram, powers = self.tones * self.mixing.mT @ self.mixing, self.amplitudes**2
        ridge = np.eye(self.shape[2]) * (1e-7 * gram + TINY**2)
        return np.linalg.inv(gram + ridge), (powers > 0) / (powers + TINY**2)

    @cached_property
    def _motion(self) -> np.ndarray:
        """Inner products (3, P, J, J) of the basis functions and their slopes."""
        time = self._time.real
        steps = time.shape[2]
        slope = np.gradient(time, axis=2) * steps / (2 * np.pi) if steps > 1 else 0 * time
        return np.stack([time @ time.mT, time @ slope.mT, slope @ slope.mT]).astype(complex)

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
    def _tap_time(self) -> np.ndarray:
        return self.amplitudes[..., None] * self._time[:, None]

    @cached_property
    def _step_pairs(self) -> np.ndarray:
        """Products of two paths' basis functions at each step, (P, P, steps, J²)."""
        paths, steps, rank = self.mixing.shape
        if (size := steps * (paths * rank) ** 2) > _MOST_PAIRS:
            raise InputError(
                f"the exact channel estimate needs a table of {size:,} values; the limit is "
                f"{_MOST_PAIRS:,}. Lower link.symbols, link.users or link.doppler_hz, or use soft."
            )
        pairs = self.mixing[:, None, :, :, None] * self.mixing[None, :, :, None, :]
        return pairs.reshape(*pairs.shape[:3], -1)

    def _scaled(self, coefficients: Tensor) -> Tensor:
        return coefficients.unflatten(1, self.shape) * constant(self.amplitudes, coefficients)


def _stack_padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    shape = np.max([array.shape for array in arrays], axis=0)
    padding = [[(0, missing) for missing in shape - array.shape] for array in arrays]
    return np.stack([np.pad(array, pad) for array, pad in zip(arrays, padding, strict=True)])


def _leakage_shapes(time: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthogonal unit-power shapes (Q - 1, K) that span the zero-mean part of every path."""
    changing = np.hstack(list(time - time.mean(1, keepdims=True)))
    vectors, values, _ = np.linalg.svd(changing, full_matrices=False)
    return vectors[:, values**2 > tolerance * len(changing)].T * math.sqrt(len(changing))
