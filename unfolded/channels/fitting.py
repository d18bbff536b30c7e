"""A Gaussian model of sample channels: across their taps, and over time."""

import itertools

import numpy as np
import scipy

from unfolded.channels.bases import principal

_MAX_RANK, _MAX_TRACES, _FEW_STEPS = 24, 1024, 32
_SHARES = (1, 0.5, 0.2, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-6, 1e-8)
# The errors of a least-squares tap that links see over their SNR range, for unit energy.
_NOISES = np.array([3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5])[:, None]
_FOLDS, _MANY_TAPS, _MOST_STEPS = 8, 200, 8


def fit_taps(train: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of `train` (realisations, taps, steps), shrunk to independent taps.

    How far, and whether the mean is to be trusted, is what gives the least LMMSE error on parts
    of `train` that are held out in turn. Those are contiguous, so that a drift counts.
    """
    taps = train.shape[1]
    train = train[..., :: -(-train.shape[2] // _MOST_STEPS)].transpose(0, 2, 1)
    folds = [part.reshape(-1, taps) for part in np.array_split(train, _FOLDS)]
    with_ones = (np.c_[fold, np.ones(len(fold))] for fold in folds)
    sums = np.stack([fold.T @ fold.conj() for fold in with_ones])
    total = sums.sum(0)
    held_out = sums if taps <= _MANY_TAPS else sums[-1:]

    def cost(choice: tuple[float, bool]) -> float:
        # By logarithms, so that one odd stretch, such as a card warming up, does not decide.
        errors = [_errors(*_shrunk(total - part, *choice), part) for part in held_out]
        return float(np.log(errors).sum())

    shares = _SHARES if taps <= _MANY_TAPS else _SHARES[::3]
    return _shrunk(total, *min(itertools.product(shares, (False, True)), key=cost))


def _shrunk(sums: np.ndarray, share: float, has_mean: bool) -> tuple[np.ndarray, np.ndarray]:
    """Find the mean and shrunk covariance from the products of the taps and a trailing 1."""
    moments = sums[:-1, :-1] / sums[-1, -1].real
    mean = sums[:-1, -1] / sums[-1, -1].real * has_mean
    covariance = moments - np.outer(mean, mean.conj())
    return mean, (1 - share) * covariance + share * np.diag(moments.diagonal())


def _errors(mean: np.ndarray, covariance: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The LMMSE error at each noise level, summed over the channels behind `sums`."""
    values, vectors = np.linalg.eigh(covariance)
    centred = vectors.conj().T @ np.c_[np.eye(len(mean)), -mean]
    energy = np.sum((centred @ sums) * centred.conj(), 1).real.clip(0)
    kept = values.clip(0) / (values.clip(0) + _NOISES)
    return np.sum((1 - kept) ** 2 * energy + kept**2 * _NOISES * sums[-1, -1].real, 1) + 1e-30


def fit_time(train: np.ndarray) -> tuple[np.ndarray, float]:
    """The factor of the real correlation over time, and the share of the energy that it lacks.

    Measurement noise is white, so it has full rank. Directions that do not rise above it are
    left out, and count as noise at the receiver.
    """
    chosen = train[:: 1 + len(train) * train.shape[1] // _MAX_TRACES]
    traces = chosen.reshape(-1, train.shape[2])
    traces = traces[traces.any(1)] if traces.any() else np.ones_like(traces)
    parts, steps = np.vstack([traces.real, traces.imag]), traces.shape[1]
    factor = principal(parts.T)
    energy = np.sum(factor**2, 0)
    window = scipy.signal.windows.blackmanharris(steps + 2)[1:-1]
    spectra = np.fft.rfft(parts * window) / np.linalg.norm(window)
    fast = spectra[:, spectra.shape[1] // 2 :]
    noise = float(np.median(np.sum(np.abs(fast) ** 2, 0)))  # in each direction
    if steps < _FEW_STEPS:  # the window itself fills so short a spectrum
        noise = min(noise, 2 * energy[min(parts.shape) // 2 :][:1].sum()) * (steps >= 8)
    # Marchenko and Pastur's edge. Traces that share their noise count as one.
    powers = np.linalg.svd(np.c_[fast.real, fast.imag], compute_uv=False) ** 2 + 1e-150
    edge = (1 + np.sqrt(steps * np.sum(powers**2) / np.sum(powers) ** 2)) ** 2
    rank = int(np.clip(np.sum(energy > 2 * edge * noise), 1, _MAX_RANK))
    kept = factor[:, :rank] * np.sqrt(steps / energy[:rank].sum())
    return kept, float(energy[rank:].sum() / energy.sum())
