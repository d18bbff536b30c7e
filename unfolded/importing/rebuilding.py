"""The importer's check of its own result: the input, rebuilt from the taps that were kept.

Taps, tones and paths are all compared as frequency responses, with the removed delays put back.
"""

from typing import NamedTuple, Self

import numpy as np

from unfolded.importing.impulses import Taps

_MOST_RESPONSES, _FEWEST_TONES, _MOST_WAVES = 2048, 256, 2**23


class Loss(NamedTuple):
    """What the taps fail to rebuild, as shares of the input's energy.

    Attributes:
        error: the squared error within the band that the taps' sample rate covers.
        typical: that of the median realisation, which a few strong ones cannot hide.
        total: the error together with the energy outside that band.
    """

    error: float
    typical: float
    total: float

    @property
    def largest(self) -> float:
        return max(self.error, self.typical)


class Reference(NamedTuple):
    """A sample of the input's frequency responses, at `cycles` a sample of the file's rate."""

    responses: np.ndarray
    cycles: np.ndarray

    @classmethod
    def of_tones(cls, values: np.ndarray, cycles: np.ndarray) -> Self:
        return cls(_sample(values), cycles)

    @classmethod
    def of_taps(cls, values: np.ndarray) -> Self:
        size = max(_FEWEST_TONES, values.shape[2])
        some = slice(None, None, 1 + size // max(16, _MOST_WAVES // size))
        return cls(np.fft.fft(_sample(values), size, 2)[:, :, some], np.fft.fftfreq(size)[some])

    @classmethod
    def of_paths(cls, gains: np.ndarray, delays: np.ndarray) -> Self:
        cycles = (np.arange(_FEWEST_TONES) + 0.5) / _FEWEST_TONES - 0.5
        gains, delays = _sample(gains), np.nan_to_num(_sample(delays))
        paths = (
            gains[:, :, [n]] * np.exp(-2j * np.pi * cycles[:, None] * delays[:, :, [n]])
            for n in range(gains.shape[2])
        )
        return cls(sum(paths, np.zeros(())), cycles)

    def loss(self, taps: Taps, ratio: float) -> Loss:
        """Compare with `taps`, which are at `ratio` times the file's sample rate."""
        inside = np.abs(self.cycles) <= ratio / 2
        cycles, wanted = self.cycles[inside, None] / ratio, self.responses[:, :, inside]
        count, antennas, length, steps = taps.values.shape
        origin = _sample(np.broadcast_to(taps.origin, (count, antennas, 1, steps)))
        waves = np.exp(-2j * np.pi * cycles * np.arange(length))
        rebuilt = np.einsum("fl,ralt->raft", waves, _sample(taps.values), optimize=True)
        rebuilt = rebuilt * np.exp(-2j * np.pi * cycles * origin)
        missed, energy = (np.sum(np.abs(x) ** 2, (1, 2, 3)) for x in (wanted - rebuilt, wanted))
        if not energy.any():
            return Loss(1.0, 1.0, 1.0)
        total = 1 - (energy.sum() - missed.sum()) / np.sum(np.abs(self.responses) ** 2)
        shares = missed.sum() / energy.sum(), np.median(missed / (energy + 1e-300)), total
        return Loss(*(max(0.0, round(float(share), 12)) for share in shares))


def _sample(values: np.ndarray) -> np.ndarray:
    """Take realisations and time steps from all over the file, whatever the length of axis 2."""
    count, antennas, _, steps = values.shape
    room = max(16, _MOST_RESPONSES // antennas)
    times = min(steps, max(4, room // count))
    rows, moments = (
        np.linspace(0, size - 1, min(size, most)).round().astype(int)
        for size, most in ((count, room // times), (steps, times))
    )
    return values[rows][..., moments]
