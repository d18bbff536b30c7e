"""Measured or ray-traced channels from a file."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from torch import Tensor

from unfolded.channels.bases import principal
from unfolded.channels.fading import Hop
from unfolded.channels.profiles import MAX_TAPS
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant
from unfolded.errors import InputError
from unfolded.formats.arrays import ArrayFile

MIN_REALISATIONS = 10
# Measurement noise has full rank over time. The prior keeps the strongest directions.
_MAX_RANK = 24
_MAX_TRACES = 1024


@dataclass(frozen=True, eq=False)
class MeasuredHop(Hop):
    """Draws realisations from the batch's split. Its statistics are the training split's."""

    splits: dict[str, np.ndarray]

    def draw(self, random: Random, *shape: int) -> Tensor:
        pool = constant(self.splits[random.split], random.normal(1))
        taps = pool[random.integers(len(pool), *shape)]
        return taps.expand(*taps.shape[:-1], len(self.time))


def measured_hop(path: Path, steps: int) -> MeasuredHop:
    """The file's `taps` (realisations, taps[, time]), cut to the `steps` that a block needs."""
    stamp = (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None
    return _load(path, steps, stamp)


@lru_cache(maxsize=2)
def _load(path: Path, steps: int, _stamp: object) -> MeasuredHop:
    taps = _read_taps(path, steps)
    splits = split_realisations(path, taps, taps.shape[1])
    powers = np.mean(np.abs(splits["train"]) ** 2, axis=(0, 2))
    time = np.ones((steps, 1)) if taps.shape[2] == 1 else _time_factor(splits["train"])
    return MeasuredHop(powers / powers.sum(), time, splits)


def split_realisations(path: Path, values: np.ndarray, taps: int) -> dict[str, np.ndarray]:
    """The rows of each split, scaled so that `taps` entries have unit power in training."""
    # Neighbouring realisations are often correlated, so the splits are contiguous.
    parts = np.split(values, [len(values) * 7 // 10, len(values) * 8 // 10])
    energy = np.mean(np.abs(parts[0]) ** 2) * taps
    if not 0 < energy < np.inf:
        raise InputError(f"{path}: the training split (the first 70 %) has no usable energy")
    names = "train", "validation", "test"
    return {name: part / np.sqrt(energy) for name, part in zip(names, parts, strict=True)}


def _read_taps(path: Path, steps: int) -> np.ndarray:
    file = ArrayFile(path)
    taps = file.read(file.names[0] if len(file.names) == 1 else "taps")
    if taps.ndim not in (2, 3) or len(taps) < MIN_REALISATIONS or taps.shape[1] > MAX_TAPS:
        raise InputError(
            f"{path}: the shape {taps.shape} is not (realisations, taps) or (realisations, taps, "
            f"time), with at least {MIN_REALISATIONS} realisations and at most {MAX_TAPS} taps"
        )
    taps = np.atleast_3d(taps)
    if steps == 1 and taps.shape[2] > 1:
        raise InputError(
            f"{path}: has {taps.shape[2]} time steps, but this link's channels are static. "
            "Save (realisations, taps)."
        )
    if 1 < taps.shape[2] < steps:
        raise InputError(f"{path}: has {taps.shape[2]} time steps, but a block needs {steps}")
    return taps[..., :steps].astype(complex)


def _time_factor(train: np.ndarray) -> np.ndarray:
    """The real part of the sample covariance over time, pooled over taps, as a factor."""
    chosen = train[:: 1 + len(train) * train.shape[1] // _MAX_TRACES]
    traces = chosen.reshape(-1, train.shape[2])
    factor = principal(np.vstack([traces.real, traces.imag]).T)[:, :_MAX_RANK]
    return factor * np.sqrt(len(factor) / (np.sum(factor**2) + 1e-300))
