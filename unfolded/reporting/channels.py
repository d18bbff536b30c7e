"""A first look at the channels of a file."""

from collections.abc import Sequence

import numpy as np

from unfolded.reporting.figures import Curve, Panel, exact

_RANGE_DB, _MOST_POINTS, _MOST_ROWS = 80, 1000, 2048


def channel_panels(taps: np.ndarray, antennas: int, rate_hz: float | None) -> list[Panel]:
    """For `taps` (realisations·antennas, taps[, time])."""
    taps = np.atleast_3d(taps)
    length, some = taps.shape[1], taps[:: 1 + len(taps) // _MOST_ROWS]
    bins = max(128, 4 * length)
    spectrum = np.fft.fftshift(_power(np.fft.fft(some[..., :1], bins, 1), (0, 2)))
    cycles = np.fft.fftshift(np.fft.fftfreq(bins))
    frequency = f"Frequency ({'MHz' if rate_hz else 'cycles a sample'})"
    # Without an axis of time, the spectrum along the file shows whether its rows are a recording.
    moving, unit = (some, "step") if taps.shape[2] > 1 else (taps[::antennas][:_MOST_ROWS].T, "row")
    window = np.hanning(moving.shape[-1] + 2)[1:-1]
    doppler = np.fft.fftshift(_power(np.fft.fft(moving * window), (0, 1)))
    shifts = np.fft.fftshift(np.fft.fftfreq(len(doppler)))
    energy = _power(taps, (1, 2)).reshape(-1, antennas).mean(1)
    runs = np.array_split(np.arange(len(energy)), min(len(energy), _MOST_POINTS))
    along = np.array([run[0] for run in runs]), np.array([energy[run].mean() for run in runs])
    return [
        _panel("Delay profile", "Delay (samples)", np.arange(length), _power(taps, (0, 2))),
        _panel("Spectrum", frequency, cycles * (rate_hz or 1e6) / 1e6, spectrum),
        _panel("Doppler spectrum", f"Shift (cycles a {unit})", shifts, doppler),
        _panel("Energy along the file", "Realisation", *along),
    ]


def _power(values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return np.mean(np.abs(values) ** 2, tuple(axes))


def _panel(title: str, label: str, x: np.ndarray, power: np.ndarray) -> Panel:
    levels = 10 * np.log10(np.maximum(power / power.max(), 10 ** (-_RANGE_DB / 10)))
    curve = Curve("mean power", x.tolist(), list(map(exact, levels.tolist())))
    return Panel(label, "Over the largest (dB)", [curve], title=title)
