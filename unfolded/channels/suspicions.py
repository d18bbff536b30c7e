"""Signs that a channel file is not what a link takes it for."""

import shlex
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from unfolded.channels.evidence import Evidence, decibels, parts_along, rows_along

_UNEQUAL_DB, _CHANCES = 3.0, 4.0


def mending(path: Path, *keys: str) -> str:
    words = ["unfolded channels", shlex.quote(f"input={path}"), *keys, "output=mine.npz"]
    return f"`{' '.join(words)}`"


def row_energy(values: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(values.reshape(len(values), -1)) ** 2, 1)


def is_dead(energy: np.ndarray) -> np.ndarray:
    return energy <= 1e-24 * energy.max()


def doubts_of_layout(path: Path, values: np.ndarray, axis: int) -> Iterator[str]:
    """Of an array with the realisations first, and the taps on `axis`."""
    rows, taps = Evidence.along(values, 0), Evidence.along(values, axis)
    count, length = len(values), values.shape[axis]
    if not np.iscomplexobj(values) and length % 2 == 0:
        power = np.mean(np.abs(rows_along(values, axis)) ** 2, 0)
        if (parts := parts_along(values, axis)) or power.min() > 0.5 * power.max():
            mend = mending(path, f"complex={parts or 'halves'}")
            yield (
                f"its {length} real columns look like real and imaginary parts, but are taken as "
                f"{length} taps. Mend it with {mend}."
            )
            return
    if taps.is_smooth and not taps.decays and values.ndim > axis + 1 and not taps.is_delayed:
        yield f"its taps change as smoothly as time steps do. Check its axes with {mending(path)}."
    elif taps.is_smooth and not taps.decays:
        mend = mending(path, *["axes=[realisations,tones]"] * (values.ndim == 2))
        yield f"its {length} columns look like tones, but are taken as taps. Mend it with {mend}."
    elif not taps.decays and (length > count or (rows.decays and length * 4 > count)):
        mend = mending(path, *["axes=[taps,realisations]"] * (values.ndim == 2))
        yield (
            f"its axes look swapped: it is taken as {count} realisations of {length} taps, but "
            f"the power does not fall along those taps. Mend it with {mend}."
        )


def doubts_of_energy(path: Path, splits: dict[str, np.ndarray]) -> Iterator[str]:
    energies = {name: row_energy(part) for name, part in splits.items()}
    every = np.concatenate(list(energies.values()))
    if dead := int(is_dead(every).sum()):
        yield (
            f"{dead} of its {len(every)} realisations are zero, and no receiver decodes those. "
            f"Drop them with {mending(path)}, or with link.channel_power=realisation."
        )
    alive = {name: x[x > 1e-24 * every.max()] for name, x in energies.items()}
    train = decibels(alive["train"])
    scatter = np.sqrt(np.mean(np.diff(train) ** 2) / 2) if len(train) > 1 else np.inf
    for name in (name for name in ("test", "validation") if len(alive[name])):
        gap = float(decibels(alive[name].mean() / alive["train"].mean()))
        chance = scatter * np.sqrt(1 / len(train) + 1 / len(alive[name]))
        is_sure = abs(decibels(alive[name]).mean() - train.mean()) > _CHANCES * chance
        if abs(gap) > _UNEQUAL_DB and (is_sure or abs(gap) > 3 * _UNEQUAL_DB + _CHANCES * chance):
            yield (
                f"its {name} split has {abs(gap):.0f} dB {'more' if gap > 0 else 'less'} energy "
                "than its training split, so the stated SNR is off by as much. Use "
                "link.channel_splits=shuffled or link.channel_power=realisation."
            )
            return
