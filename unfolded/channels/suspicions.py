"""Signs that a channel file is not what a link takes it for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unfolded.channels.evidence import Evidence, decibels, is_counter, parts_along, rows_along
from unfolded.errors import InputError

_UNEQUAL_DB, _CHANCES, _FALL_DB = 3.0, 4.0, 1.0


class Suspicion(NamedTuple):
    """What seems wrong with a file, and how `unfolded channels` might convert it.

    Attributes:
        options: the keys to try, each set as on a command line. "" tries the plain command.
        antennas, steps: what the link needs of the converted file, where that matters.
    """

    problem: str
    options: tuple[str, ...] = ()
    antennas: int | None = None
    steps: int | None = None


class LayoutError(InputError):
    """A link cannot take a file as it is. The one argument is the `Suspicion`."""

    def __str__(self) -> str:
        return self.args[0].problem


def axes_key(names: list[str]) -> str:
    return f"axes=[{','.join(names)}]"


def row_energy(values: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(values.reshape(len(values), -1)) ** 2, 1)


def is_dead(energy: np.ndarray) -> np.ndarray:
    return energy <= 1e-24 * energy.max()


def layout_suspicions(values: np.ndarray, names: list[str]) -> Iterator[Suspicion]:
    """Check an array against the `names` that a link gives its axes, such as `taps`."""
    kind = "taps" if "taps" in names else "tones"
    axis, seen = names.index(kind), [Evidence.along(values, n) for n in range(values.ndim)]
    own, count, length = seen[axis], len(values), values.shape[axis]
    antennas = values.shape[1] if "antennas" in names else None

    def renamed(other: int, name: str = kind) -> str:
        changes = {axis: names[other], other: name}
        return axes_key([changes.get(n, each) for n, each in enumerate(names)])

    if values.ndim == 2 and is_counter(values[:, 0], values.T[1:]):
        problem = "its first column looks like an index or a time, but is taken as a tap."
        yield Suspicion(problem, (renamed(axis),))
        return
    if not np.iscomplexobj(values) and length % 2 == 0:
        power = np.mean(np.abs(rows_along(values, axis)) ** 2, 0)
        if (parts := parts_along(values, axis)) or power.min() > 0.5 * power.max():
            yield Suspicion(
                f"its {length} real columns look like real and imaginary parts, but are taken as "
                f"{length} {kind}.",
                tuple(f"complex={x}" for x in ([parts] if parts else ["halves", "pairs"])),
            )
            return
    for other in range(1, values.ndim):
        if other != axis and (sign := _sign_of_swap(kind, own, seen[other])):
            yield Suspicion(
                f"its axes look swapped: it is taken as {' by '.join(names)}, but {sign} along "
                f"its {values.shape[other]} {names[other].replace('time', 'time steps')} and not "
                f"along its {length} {kind}.",
                (renamed(other),),
                antennas,
            )
            return
    if kind == "tones":
        if own.decays:
            problem = f"its {length} tones fall in power as taps do."
            yield Suspicion(problem, (renamed(axis, "taps"),), antennas)
    elif own.is_level_and_smooth:
        if values.ndim > axis + 1 and not own.is_delayed:
            yield Suspicion("its taps change as smoothly as time steps do.", ("",), antennas)
        else:
            problem = f"its {length} columns look like tones, but are taken as taps."
            yield Suspicion(problem, (renamed(axis, "tones"),), antennas)
    elif not own.decays and (length > count or (seen[0].decays and length * 4 > count)):
        yield Suspicion(
            f"its axes look swapped: it is taken as {count} realisations of {length} taps, but "
            "the power does not fall along those taps.",
            (renamed(0),),
            antennas,
        )


def _sign_of_swap(kind: str, own: Evidence, other: Evidence) -> str | None:
    """Say what marks the `other` axis, rather than their `own`, as the taps or the tones."""
    if kind == "tones":
        return "the phase turns smoothly" if other.is_delayed and not own.is_smooth else None
    falls = other.decays or other.is_compact or other.fall_db > _FALL_DB
    is_level = not (own.decays or own.is_compact) and own.fall_db <= other.fall_db / 4
    return "the power falls" if falls and is_level else None


def energy_suspicions(splits: dict[str, np.ndarray], names: list[str]) -> Iterator[Suspicion]:
    """Check for rows that are zero, and for splits of unequal energy."""
    energies = {name: row_energy(part) for name, part in splits.items()}
    every = np.concatenate(list(energies.values()))
    if dead := int(is_dead(every).sum()):
        yield Suspicion(
            f"{dead} of its {len(every)} realisations are zero, and no receiver decodes those. "
            "link.channel_power=realisation drops them, and so does converting the file.",
            (axes_key(names),),
        )
    alive = {name: x[x > 1e-24 * every.max()] for name, x in energies.items()}
    train = decibels(alive["train"])
    scatter = np.sqrt(np.mean(np.diff(train) ** 2) / 2) if len(train) > 1 else np.inf
    for name in (name for name in ("test", "validation") if len(alive[name])):
        gap = float(decibels(alive[name].mean() / alive["train"].mean()))
        chance = scatter * np.sqrt(1 / len(train) + 1 / len(alive[name]))
        is_sure = abs(decibels(alive[name]).mean() - train.mean()) > _CHANCES * chance
        if abs(gap) > _UNEQUAL_DB and (is_sure or abs(gap) > 3 * _UNEQUAL_DB + _CHANCES * chance):
            yield Suspicion(
                f"its {name} split has {abs(gap):.0f} dB {'more' if gap > 0 else 'less'} energy "
                "than its training split, so the stated SNR is off by as much. Use "
                "link.channel_splits=shuffled or link.channel_power=realisation."
            )
            return
