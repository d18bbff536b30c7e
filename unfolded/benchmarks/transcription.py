"""he2012 as printed: dense NumPy, one block at a time, in double precision.

It shares no code with the receivers. The tests hold them to it, and the benchmark times it.
Whatever depends only on the settings is computed once, and no loop runs over samples or tones.
"""

import numpy as np
from scipy.special import j0

from unfolded.links.multi_relay import MultiRelay


class PrintedEquations:
    """The estimators and detectors of he2012, for QPSK at one noise variance."""

    def __init__(self, link: MultiRelay, noise_variance: float) -> None:
        size, self.taps = link.subcarriers, link.taps
        time = np.arange(size)
        self.fourier = np.exp(-2j * np.pi * np.outer(time, time) / size) / np.sqrt(size)
        self.inverse_fourier = self.fourier.conj().T
        self.fourier_taps = self.fourier[:, : self.taps] * np.sqrt(size)
        self.basis = np.exp(2j * np.pi * np.outer(time, link.basis_cycles) / size)  # W of (61)
        self.pilot_tones = time[:: size // link.pilots]
        self.scale = np.sqrt(size / (size + (1 - link.xi) ** 2 * link.pilots))
        amplitudes = np.where(np.isin(time, self.pilot_tones), 1 - link.xi, 1.0)  # (3)
        self.data_tones = np.flatnonzero(amplitudes)
        self.amplitudes = self.scale * amplitudes[self.data_tones]

        gain = 1 / (len(link.hops) * (1 + noise_variance))  # α² of (6)
        self.noise = noise_variance * (1 + gain * len(link.hops))  # (27)
        powers = np.zeros(self.taps)
        for first, second in link.hops:
            cascade = np.convolve(first.powers, second.powers)
            powers[: len(cascade)] += gain * cascade
        lags, shifts = (time[:, None] - time) / size, (link.doppler_sr, link.doppler_rd)
        correlation = np.prod([j0(2 * np.pi * shift * lags) for shift in shifts], 0)
        # (63), through a square root of (59): W† applied twice would amplify its rounding by 1e14.
        values, vectors = np.linalg.eigh(correlation)
        kept = values > 1e-15 * size * values[-1]
        root = np.linalg.pinv(self.basis) @ (vectors[:, kept] * np.sqrt(values[kept]))
        shape = root @ root.conj().T + 1e-9 * np.eye(len(root))
        self.prior = np.kron(shape, np.diag(powers))  # (64)
        self.prior_inverse = np.linalg.inv(self.prior)

    def sent(self, data: np.ndarray | None, pilots: np.ndarray) -> np.ndarray:
        """x of (2)."""
        tones = np.zeros(len(self.fourier), complex)
        if data is not None:
            tones[self.data_tones] = self.amplitudes * data
        tones[self.pilot_tones] += self.scale * pilots
        return tones

    def regressors(self, tones: np.ndarray) -> np.ndarray:
        """B[x] of (23)."""
        delayed = self.inverse_fourier @ (tones[:, None] * self.fourier_taps)
        return (self.basis[:, :, None] * delayed[:, None]).reshape(len(tones), -1)

    def channel(self, coefficients: np.ndarray) -> np.ndarray:
        """h(n, l) of (60), (samples, taps)."""
        return self.basis @ coefficients.reshape(-1, self.taps)

    def system(self, channel: np.ndarray, pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ξ and η of (22)."""
        matrix = (channel @ self.fourier_taps.T) * self.inverse_fourier
        return matrix[:, self.data_tones] * self.amplitudes, matrix @ self.sent(None, pilots)

    def pilot_problem(self, y: np.ndarray, pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix and the target of the pilots' least-squares problem (24)."""
        rows = self.fourier[self.pilot_tones]
        return rows @ self.regressors(self.sent(None, pilots)), rows @ y

    def corner(self, matrix: np.ndarray, target: np.ndarray) -> float:
        """The λ of the L-curve's greatest curvature, by finite differences along log λ."""
        left, values, _ = np.linalg.svd(matrix, full_matrices=False)
        energies = np.abs(left.conj().T @ target) ** 2
        outside = np.linalg.norm(target - left @ (left.conj().T @ target)) ** 2
        candidates, step = values[0] * np.geomspace(1e-6, 1, 112), 1e-2
        squares = (candidates * np.exp(step * np.c_[-1:2]))[..., None] ** 2
        x = np.log((squares / (values**2 + squares)) ** 2 @ energies + outside)
        y = np.log((values / (values**2 + squares)) ** 2 @ energies)
        (dx, ddx), (dy, ddy) = (((z[2] - z[0]) / 2, z[2] - 2 * z[1] + z[0]) for z in (x, y))
        curvature = (dx * ddy - dy * ddx) / ((dx**2 + dy**2) ** 1.5 + 1e-30)
        return float(candidates[np.argmax(curvature)])

    def tikhonov(
        self,
        y: np.ndarray,
        pilots: np.ndarray,
        penalty: float | None = None,
        weights: np.ndarray | None = None,
    ) -> np.ndarray:
        """(26), solved as the stacked least-squares problem (25)."""
        matrix, target = self.pilot_problem(y, pilots)
        penalty = penalty or self.corner(matrix, target)
        weights = np.eye(matrix.shape[1]) if weights is None else weights
        stacked = np.vstack([matrix, penalty * weights])
        return np.linalg.lstsq(stacked, np.pad(target, (0, len(weights))))[0]

    def detect(self, y: np.ndarray, pilots: np.ndarray, channel: np.ndarray) -> np.ndarray:
        """Estimate the data by the LMMSE detector (28)."""
        xi, eta = self.system(channel, pilots)
        normal = xi.conj().T @ xi + self.noise * np.eye(xi.shape[1])
        return np.linalg.solve(normal, xi.conj().T @ (y - eta))

    def vi(
        self, y: np.ndarray, pilots: np.ndarray, iterations: int = 11, threshold: float = 1e-4
    ) -> list[tuple[np.ndarray, np.ndarray, float]]:
        """The channel, x̃_d and the free energy: at the start, and after each iteration run."""
        channel = self.channel(self.tikhonov(y, pilots))
        history = [(channel, self.detect(y, pilots, channel), np.inf)]
        regressors = self.regressors(self.sent(quantise(history[0][1]), pilots))
        for _ in range(iterations):
            gram = regressors.conj().T @ regressors
            inverse = np.linalg.inv(gram + self.noise * self.prior_inverse)
            mean, covariance = inverse @ regressors.conj().T @ y, self.noise * inverse  # (41), (42)
            channel = self.channel(mean)
            xi, eta = self.system(channel, pilots)
            normal = xi.conj().T @ xi + self.noise * np.eye(xi.shape[1])
            target = xi.conj().T @ (y - eta)
            values, vectors = np.linalg.eigh((covariance + covariance.conj().T) / 2)
            for value, vector in zip(values, vectors.T, strict=True):
                xi, eta = self.system(self.channel(vector), pilots)
                weighted = value * xi.conj().T
                normal += weighted @ xi
                target -= weighted @ eta
            relaxed = np.linalg.solve(normal, target)  # (46)
            regressors = self.regressors(self.sent(quantise(relaxed), pilots))
            energy = self.free_energy(y, regressors, mean, covariance)
            history.append((channel, relaxed, energy))
            if abs(energy - history[-2][2]) < threshold * abs(energy):
                break
        return history

    def free_energy(
        self, y: np.ndarray, regressors: np.ndarray, mean: np.ndarray, covariance: np.ndarray
    ) -> float:
        """(40) plus the constant log|R_u|, for symbols of unit modulus."""
        moment = np.outer(mean, mean.conj()) + covariance
        log_ratio = np.linalg.slogdet(self.prior_inverse @ covariance)[1]
        fit = np.vdot(y, y) - 2 * np.vdot(y, regressors @ mean)
        fit += np.trace(regressors.conj().T @ regressors @ moment)
        prior = np.trace(self.prior_inverse @ moment) + len(self.data_tones)
        return float((prior - log_ratio + fit / self.noise).real)


def quantise(symbols: np.ndarray) -> np.ndarray:
    return (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) / np.sqrt(2)
