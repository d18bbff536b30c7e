"""Sample covariances of channels to an array, over antennas, OFDM symbols and tones.

Each is held as a *factor* with orthogonal columns, whose outer product with itself is the
covariance. K counts tones.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from unfolded.channels.source import ArrayChannels
from unfolded.dsp.solvers import cholesky
from unfolded.dsp.tensors import power

# About this many of a channel's values enter each covariance: more repeat what those have said.
_VALUES_A_CHANNEL, _FEWEST_TONES = 2**15, 16
# Up to this many tones, the whole covariance over them costs little.
_FEW_TONES = 256
# The shrinkage weighs as much as this share of one channel. Some of its delays lie before 0.
_SHRINKAGE, _EARLY_SHARE = 0.1, 1 / 16
# Pivots are taken in groups, until this share of the energy is left or there are this many.
_PIVOTS_AT_ONCE, _LEFT_SHARE, _MOST_PIVOTS = 32, 3e-6, 1024
_ROUNDING = 1e-6


def sample_factors(
    batches: Iterable[ArrayChannels], tones: np.ndarray, window: float
) -> list[np.ndarray]:
    """The factors over antennas, symbols and tones. The last one holds the channels' power.

    A sample misses rare late paths, so a weak, flat delay profile is added to the last.

    Args:
        tones: the distance of each from the carrier.
        window: the length of that profile, as a share of an OFDM symbol.
    """
    space, time, rows, channels = np.zeros(()), np.zeros(()), [], 0
    for turn, batch in enumerate(batches):
        antennas, symbols = batch.gains.shape[2:4]
        wanted = max(_VALUES_A_CHANNEL // (antennas * symbols), _FEWEST_TONES)
        some = batch.response(_thinned(len(tones), wanted, turn))
        space = space + _covariance(some.movedim(2, -1))
        time = time + _covariance(some.movedim(3, -1))
        # Neighbouring symbols add little to the largest of the three, and cost the most.
        ends = batch.gains[:, :, :, :: max(1, symbols - 1)].flatten(2, 3)
        ends = ends[:, :, _thinned(ends.shape[2], _VALUES_A_CHANNEL // len(tones), turn), None]
        rows.append(ArrayChannels(ends, batch.waves).response().flatten(0, -2))
        channels += math.prod(ends.shape[:2])
    over_tones = _dense_factor if len(tones) <= _FEW_TONES else _factor_over_delays
    return [
        *(eigen_factor(part / np.mean(np.diag(part).real)) for part in (space, time)),
        over_tones(rows, tones, window, _SHRINKAGE / channels),
    ]


def eigen_factor(covariance: np.ndarray) -> np.ndarray:
    """The eigenvectors of `covariance`, each scaled by the root of its eigenvalue."""
    values, vectors = np.linalg.eigh(covariance.astype(complex))
    return vectors * np.sqrt(values.clip(0))


def orthogonalised(factor: np.ndarray) -> np.ndarray:
    """The same covariance in orthogonal columns."""
    return factor @ np.linalg.eigh(factor.conj().T @ factor)[1]


def _thinned(count: int, wanted: int, turn: int) -> slice:
    """About `wanted` of `count` places, evenly spaced. Each `turn` takes the next ones."""
    step = math.ceil(count / wanted)
    return slice(turn % step, None, step)


def _covariance(values: Tensor) -> np.ndarray:
    """Over the last axis."""
    rows = values.flatten(0, -2)
    return (rows.T @ rows.conj() / len(rows)).numpy().astype(complex)


def _dense_factor(rows: list[Tensor], tones: np.ndarray, window: float, share: float) -> np.ndarray:
    covariance, lags = _covariance(torch.cat(rows)), (tones[:, None] - tones) * window
    flat = np.sinc(lags) * np.exp(-2j * np.pi * (0.5 - _EARLY_SHARE) * lags)
    return eigen_factor(covariance + flat * np.mean(np.diag(covariance).real) * share)


def _factor_over_delays(
    rows: list[Tensor], tones: np.ndarray, window: float, share: float
) -> np.ndarray:
    """The same from the K delays of a DFT over the tones, of which few hold nearly all energy.

    A pivoted Cholesky factorisation keeps the covariance of those few with every delay, and so
    their leakage too. What it leaves is weak, and is taken as stationary over the tones: each
    delay keeps its remaining power, and is independent of the others.
    """
    count, size = len(tones), sum(map(len, rows))
    for part in rows:  # in place, since together they are large
        part.copy_(torch.fft.ifft(part, norm="ortho"))
    left = torch.stack([power(part).sum(0) for part in rows]).double().sum(0) / size
    energy, flat = float(left.sum()), torch.zeros_like(left)
    delays = torch.arange(math.ceil(window * count)) - round(_EARLY_SHARE * window * count)
    flat[delays] = energy * share / len(delays)
    factor = torch.zeros(count, 0, dtype=torch.complex128)
    while left.sum() > _LEFT_SHARE * energy and factor.shape[1] < min(_MOST_PIVOTS, count):
        pivots = left.topk(min(_PIVOTS_AT_ONCE, count - factor.shape[1])).indices
        columns = torch.stack([part[:, pivots].mH @ part for part in rows]).sum(0).T / size
        columns = columns - factor @ factor[pivots].mH
        lower = cholesky(columns[pivots], flat[pivots] + _ROUNDING * energy / count)
        columns[pivots, torch.arange(len(pivots))] += flat[pivots]
        new = torch.linalg.solve_triangular(lower.mH, columns, upper=True, left=False)
        factor, left = torch.cat([factor, new], 1), (left - power(new).sum(1)).clamp_min(0)
        left[pivots] = flat[pivots] = 0
    weak = np.flatnonzero(left + flat)
    independent = np.zeros((len(weak), count))
    independent[np.arange(len(weak)), weak] = (left + flat)[weak].sqrt()
    return np.fft.fft(np.vstack([orthogonalised(factor.numpy()).T, independent]), norm="ortho").T
