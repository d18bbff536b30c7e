"""The few taps that explain a frequency response on the tones where it is known.

An inverse transform would smear the guard tones over every delay, so the taps are fitted.
"""

from dataclasses import dataclass

import numpy as np

from unfolded.importing.band import Band, ranges
from unfolded.importing.impulses import Taps, energy_of, trim
from unfolded.importing.settings import FileReading

_EXACT, _LONGEST, _SAMPLE = 1e-11, 256, 400
_JUNK = 10.0  # times the median tone's misfit


@dataclass(frozen=True)
class _Window:
    """Taps `start` to `start + length`, and the share of the energy that each spare tone misses."""

    start: int
    length: int
    noise: float


def to_taps(values: np.ndarray, band: Band, reading: FileReading) -> Taps:
    """Fit taps to the responses (realisations, antennas, the band's tones, time)."""
    window, align = _shortest_window(_sample(values), band), reading.keys.align
    if align is not False and (align or window.noise > _EXACT):
        delays = _mean_delays(values, band)
        moved = values * _waves(band, -delays).transpose(0, 2, 1)[:, None]
        if align or _is_tighter(moved, values):
            low, high = np.quantile(delays - np.median(delays), [0.01, 0.99])
            reading.say(f"Removed each response's own delay, {low:.2f} to {high:.2f} samples.")
            window = _shortest_window(_sample(moved), band, False)
            return Taps(_fit(moved, band, window, reading), window.start + delays[:, None, None])
    taps = Taps(_fit(values, band, window, reading), window.start)
    return trim(taps, reading) if window.length == band.size or window.noise < _EXACT else taps


def _sample(values: np.ndarray) -> np.ndarray:
    """Some responses (n, tones), of mean energy 1. A weak antenna, with more noise, stays weak."""
    groups = values.transpose(0, 3, 1, 2).reshape(-1, *values.shape[1:3])
    groups = groups[:: 1 + len(groups) * values.shape[1] // _SAMPLE]
    groups = groups / (np.linalg.norm(groups, axis=(1, 2), keepdims=True) + 1e-300)
    return groups.reshape(-1, values.shape[2]) * np.sqrt(values.shape[1])


def _waves(band: Band, delays: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * delays[..., None] * band.tones / band.size)


def _delay_powers(rows: np.ndarray, band: Band) -> np.ndarray:
    grid = np.zeros((len(rows), band.size), complex)
    grid[:, band.tones % band.size] = rows
    return np.abs(np.fft.ifft(grid)) ** 2


def _shortest_window(rows: np.ndarray, band: Band, may_transform: bool = True) -> _Window:
    """Find the shortest window of taps that leaves at most twice the longest one's noise."""
    count, gap = len(band.tones), max(1, int(np.median(np.diff(np.sort(band.tones)))))
    period = max(1, band.size // gap)  # on every other tone, delays repeat after half the grid
    delays = np.arange(period) - period // 4
    profile = np.mean(_delay_powers(rows, band), 0)[delays % band.size]
    if count == band.size and may_transform:
        # The plain transform is exact. It starts amid the quietest quarter.
        quiet = np.convolve(np.tile(profile, 2), np.ones(1 + count // 4), "valid")[:count]
        is_early = profile[period // 4 - 1] > 0.1 * profile.mean() > 4 * quiet.min() / count
        start = int(delays[0] + quiet.argmin() + count // 8) - count if is_early else 0
        return _Window(start, count, 0.0 if profile.min() < _EXACT * profile.max() else 1.0)
    most = min(_LONGEST, max(1, count * 2 // 3))
    low = high = int(delays[profile.argmax()])
    windows, left, basis = [], rows, np.zeros((0, count), complex)
    ends = [low]
    while len(basis) < most:
        # Each step takes the neighbouring delay that explains more, or that leads to more.
        waves = _waves(band, np.array(ends))
        for _ in range(2):
            waves = waves - waves @ basis.conj().T @ basis
        waves /= np.linalg.norm(waves, axis=1, keepdims=True) + 1e-300
        best = 0 if len(ends) == 1 else _promising_end(left, band, low, high)
        low, high = min(low, ends[best]), max(high, ends[best])
        basis, ends = np.vstack([basis, waves[best]]), [low - 1, high + 1]
        left = left - np.outer(left @ waves[best].conj(), waves[best])
        windows.append(_Window(low, len(basis), energy_of(left) / len(rows) / (count - len(basis))))
    enough = max(2 * windows[-1].noise, _EXACT / count)
    return _narrowed(rows, band, next(each for each in windows if each.noise <= enough), enough)


def _promising_end(left: np.ndarray, band: Band, low: int, high: int) -> int:
    """Return 0 if the strongest unexplained delay lies before the window, and 1 if after it."""
    profile, reach = np.sum(_delay_powers(left, band), 0), np.arange(1, 1 + len(band.tones) // 2)
    before, after = (profile[x % band.size] / np.sqrt(reach) for x in (low - reach, high + reach))
    return int(after.max() >= before.max())


def _misfit(rows: np.ndarray, band: Band, start: int, length: int) -> np.ndarray:
    basis = np.linalg.qr(_waves(band, start + np.arange(length)).T)[0]
    return np.mean(np.abs(rows - rows @ basis.conj() @ basis.T) ** 2, 0)


def _narrowed(rows: np.ndarray, band: Band, window: _Window, enough: float) -> _Window:
    """Drop the taps at either end that the others make needless."""
    for shift in (1, 0):
        while window.length > 1:
            start, length = window.start + shift, window.length - 1
            noise = float(_misfit(rows, band, start, length).sum()) / (len(band.tones) - length)
            if noise > enough:
                break
            window = _Window(start, length, noise)
    return window


def without_junk(values: np.ndarray, band: Band, reading: FileReading) -> Band:
    """Drop the tones that their neighbours cannot predict, though they predict each other."""
    rows, kept = _sample(values[:, :, band.columns]), np.argsort(band.tones)
    while len(kept) > max(12, 0.8 * len(band.tones)):
        tones, part = band.tones[kept], rows[:, kept]
        own = np.mean(np.abs(part) ** 2, 0) + 1e-300
        errors = np.empty(len(kept))
        for index in range(len(kept)):
            near = np.argsort(np.abs(tones - tones[index]), kind="stable")[1:5]
            errors[index] = _misfit_between(part[:, near], part[:, index]) / own[index]
        worst = int(errors.argmax())
        if errors[worst] < max(0.3, _JUNK * np.median(errors)):
            break
        kept = np.delete(kept, worst)
    if len(kept) < len(band.tones):
        junk = np.setdiff1d(band.columns, band.columns[kept])
        reading.say(f"Left out as unlike their neighbours: columns {ranges(junk)}.")
    return band._replace(columns=band.columns[kept], tones=band.tones[kept])


def _misfit_between(near: np.ndarray, own: np.ndarray) -> float:
    return float(np.mean(np.abs(own - near @ np.linalg.lstsq(near, own)[0]) ** 2))


def _mean_delays(values: np.ndarray, band: Band) -> np.ndarray:
    """Estimate delays (realisations, time) in samples, from the phase between adjacent tones."""
    gaps = np.diff(band.tones)
    gap = max(1, int(np.quantile(gaps, 0.5, method="lower")))
    first = np.flatnonzero(gaps == gap)
    turns = np.sum(values[:, :, first + 1] * values[:, :, first].conj(), (1, 2))
    usual = np.sum(turns / (np.abs(turns) + 1e-300))
    angles = np.angle(turns * np.exp(-1j * np.angle(usual))) + np.angle(usual)
    return -angles * band.size / (2 * np.pi * gap)


def _is_tighter(moved: np.ndarray, values: np.ndarray) -> bool:
    """Whether a few patterns now explain far more. Fading alone gains at most 3 dB in that way."""

    def unexplained(responses: np.ndarray) -> np.ndarray:
        shares = np.linalg.svd(_sample(responses), compute_uv=False) ** 2
        return 1 - shares.cumsum()[:16] / shares.sum()

    before, after = unexplained(values), unexplained(moved)
    return bool(np.any((before > 3 * after) & (before > 3e-3)))


def _fit(values: np.ndarray, band: Band, window: _Window, reading: FileReading) -> np.ndarray:
    count, lines = len(band.tones), np.moveaxis(values, 2, -1)
    if window.length == band.size:
        grid = np.zeros_like(lines)
        grid[..., band.tones % count] = lines
        return np.moveaxis(np.roll(np.fft.ifft(grid), -window.start, -1), -1, 2)
    waves = _waves(band, window.start + np.arange(window.length))
    # Noise would otherwise turn into large gains on the guard tones, which a link does use.
    ridge = window.noise * count * window.length if window.noise > _EXACT else 0
    left, singular, right = np.linalg.svd(waves.T, full_matrices=False)
    taps = lines @ left.conj() * (singular / (singular**2 + ridge)) @ right.conj()
    reading.say(f"Fitted {window.length} taps, starting at delay {window.start}, to {count} tones.")
    return np.moveaxis(taps, -1, 2)
