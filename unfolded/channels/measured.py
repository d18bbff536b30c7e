"""Measured or ray-traced channels from a file."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from torch import Tensor

from unfolded.channels.evidence import MIN_REALISATIONS
from unfolded.channels.fading import Hop
from unfolded.channels.fitting import fit_taps, fit_time
from unfolded.channels.pool import FileUse, Pool
from unfolded.channels.profiles import MAX_TAPS
from unfolded.channels.structure import Part, Structure
from unfolded.channels.suspicions import (
    LayoutError,
    Suspicion,
    energy_suspicions,
    layout_suspicions,
)
from unfolded.dsp.random import Random

_TOO_ROUGH = 0.1


@dataclass(frozen=True, eq=False)
class MeasuredHop(Hop):
    """Draws realisations from the batch's split. Its statistics are the training split's."""

    pool: Pool
    suspicions: list[Suspicion]
    sample_rate_hz: float | None

    def draw(self, random: Random, *shape: int) -> Tensor:
        taps = self.pool.draw(random, *shape)
        return taps.expand(*taps.shape[:-1], len(self.time))


def measured_hop(source: FileUse, steps: int) -> MeasuredHop:
    """The file's `taps` (realisations, taps[, time]), cut to the `steps` that a block needs."""
    return _load(source, steps, source.stamp)


@lru_cache(maxsize=2)
def _load(source: FileUse, steps: int, _stamp: object) -> MeasuredHop:
    _, values, facts = source.read("taps")
    taps = _cut(source, values, steps)
    pool = Pool(source, taps, taps.shape[1], max(1, int(facts.get("antennas", 1))))
    # `unfolded channels` has settled the layout of the files that it wrote.
    names = ["realisations", "taps", "time"][: values.ndim]
    suspicions = [] if facts else list(layout_suspicions(values, names))
    suspicions += energy_suspicions(pool.splits, names)
    train = pool.splits["train"]
    powers = np.mean(np.abs(train) ** 2, axis=(0, 2))
    time, roughness = (np.ones((steps, 1)), 0.0) if taps.shape[2] == 1 else fit_time(train)
    if roughness > _TOO_ROUGH:
        problem = (
            f"{roughness:.0%} of its energy jumps from step to step, so no receiver can follow it."
        )
        cure = " If each step has its own delay and phase, converting the file removes them."
        suspicions.append(Suspicion(problem) if facts else Suspicion(problem + cure, ("",)))
    structure = None
    if source.is_fitted:
        mean, covariance = fit_taps(train)
        moving = fit_time(train - mean[:, None])[0] if mean.any() and taps.shape[2] > 1 else time
        structure = Structure(mean, (Part(covariance, moving),))
    statistics = powers / powers.sum(), time, pool, suspicions, facts.get("sample_rate_hz")
    return MeasuredHop(*statistics, structure=structure, roughness=roughness)


def _cut(source: FileUse, taps: np.ndarray, steps: int) -> np.ndarray:
    path = source.path
    if taps.ndim not in (2, 3) or len(taps) < MIN_REALISATIONS or taps.shape[1] > MAX_TAPS:
        problem = (
            f"{path}: the shape {taps.shape} is not (realisations, taps) or (realisations, taps, "
            f"time), with at least {MIN_REALISATIONS} realisations and at most {MAX_TAPS} taps."
        )
        raise LayoutError(Suspicion(problem, ("", "steps=1"), steps=steps))
    taps = np.atleast_3d(taps)
    if steps == 1 and taps.shape[2] > 1:
        problem = f"{path}: has {taps.shape[2]} time steps, but this link's channels are static."
        raise LayoutError(Suspicion(problem, ("", "steps=1"), steps=1))
    if 1 < taps.shape[2] < steps:
        problem = f"{path}: has {taps.shape[2]} time steps, but a block needs {steps}."
        raise LayoutError(Suspicion(problem, ("",), steps=steps))
    return taps[..., :steps].astype(complex)
