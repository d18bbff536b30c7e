"""The realisations of a file, split into training, validation and test."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from unfolded.channels.evidence import MIN_REALISATIONS
from unfolded.channels.suspicions import LayoutError, Suspicion, is_dead, row_energy
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant
from unfolded.errors import InputError
from unfolded.formats.arrays import SUFFIXES, ArrayFile
from unfolded.formats.versions import check_version

Splits = Literal["contiguous", "shuffled"]
Power = Literal["file", "realisation"]

VERSION = 2
# Variables that describe the channels of a file.
FACTS = ("format_version", "sample_rate_hz", "antennas", "fft_size")


@dataclass(frozen=True)
class FileUse:
    """A channel file, and how it is used. `stamp` tells it from its former self in a cache."""

    path: Path
    splits: Splits = "contiguous"
    power: Power = "file"
    is_fitted: bool = True

    @property
    def stamp(self) -> object:
        return self.path.is_file() and (self.path.stat().st_mtime_ns, self.path.stat().st_size)

    def read(self, *names: str) -> tuple[str, np.ndarray, dict[str, float]]:
        """The name and values of the one variable among `names`, or the only one; and `FACTS`."""
        if self.path.suffix.lower() not in SUFFIXES and self.path.is_file():
            raise LayoutError(Suspicion(f"{self.path}: expected a .npy, .npz or .mat file.", ("",)))
        file = ArrayFile(self.path)
        found = [name for name in names if name in file.names] or [names[0]]
        if len(found) > 1:
            raise InputError(f"{self.path}: holds both '{found[0]}' and '{found[1]}'; keep one")
        name = file.names[0] if len(file.names) == 1 else found[0]
        facts = {}
        if "format_version" in file.names:  # others may mean something else by these names
            facts = {k: float(file.read(k).real.flat[0]) for k in FACTS if k in file.names}
            check_version(self.path, int(facts["format_version"]), VERSION)
        if name not in file.names or not file.variables[name].is_numeric:
            try:
                file.read(name)
            except InputError as error:
                raise LayoutError(Suspicion(f"{str(error).rstrip('.')}.", ("",))) from None
        return found[0], file.read(name), facts


class Pool:
    """The rows of each split, scaled so that `entries` values have unit power in training."""

    def __init__(
        self, source: FileUse, values: np.ndarray, entries: int, together: int = 1
    ) -> None:
        """Each `together` rows are the antennas of one realisation, and stay in one split."""
        path, groups = source.path, np.arange(len(values)) // together
        order = np.arange(groups[-1] + 1)
        if source.splits == "shuffled":
            # NumPy promises that this generator's stream never changes.
            order = np.random.RandomState(0).permutation(order)
            rows = np.argsort(np.argsort(order)[groups], kind="stable")
            values, groups = values[rows], groups[rows]
        if source.power == "realisation":
            energy = row_energy(values)
            values, groups, energy = (x[~is_dead(energy)] for x in (values, groups, energy))
            values = values / np.sqrt(energy).reshape(-1, *[1] * (values.ndim - 1))
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        if len(starts) < MIN_REALISATIONS:
            raise InputError(f"{path}: has {len(starts)} usable realisations; it needs 10")
        # Neighbouring realisations are often correlated, so by default the splits are contiguous.
        parts = np.split(values, starts[[len(starts) * 7 // 10, len(starts) * 8 // 10]])
        scale = np.mean(np.abs(parts[0]) ** 2) * entries
        if not 0 < scale < np.inf:
            raise InputError(f"{path}: the training split (the first 70 %) has no usable energy")
        names = "train", "validation", "test"
        self.splits = {name: x / np.sqrt(scale) for name, x in zip(names, parts, strict=True)}

    def draw(self, random: Random, *shape: int) -> Tensor:
        """Draw rows (*shape, ...) of the batch's split. The first axis counts blocks.

        A block draws without replacement, also across the calls for its several hops. Rows repeat
        only once it has used them all, and `Link.draw` refuses such a block.
        """
        split = constant(self.splits[random.split], random.normal(1))
        count, blocks = len(split), shape[0] if shape else 1
        earlier = [x.reshape(blocks, -1) for x, _ in random.rows_taken if x.shape[:1] == (blocks,)]
        rows = torch.cat([random.integers(1, blocks, 0), *earlier], 1)
        first = rows.shape[1]
        for index in range(first, first + math.prod(shape[1:])):
            used = rows[:, index - index % count :].sort(1).values
            rank = random.integers(count - used.shape[1], blocks, 1)
            # The free row of this rank lies past each used one with at most `rank` free rows below.
            free_below = used - torch.arange(used.shape[1], device=used.device)
            rows = torch.cat([rows, rank + (free_below <= rank).sum(1, keepdim=True)], 1)
        return split[random.noting(rows[:, first:].reshape(shape), count)]
