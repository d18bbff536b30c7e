"""Resource grids in .npz and .mat files: the arguments of `receive`, and what it finds."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded.errors import InputError
from unfolded.formats.arrays import ArrayFile, write_arrays
from unfolded.interop.grids import Grid, checked_grid
from unfolded.interop.receive import Reception

_VERSION = 1
# Keeps every variable under the 2 GB of a MATLAB v5 file.
_MAX_VALUES = 2**26
# The variances are squares of the samples' size, and must fit single precision too.
_SINGLE_RANGE = 1e-15, 1e15


def holds_grid(file: ArrayFile) -> bool:
    """Whether this is a grid, and not the blocks of a link, whose pilots are never NaN."""
    if "received" not in file.names or "samples" not in file.names:
        return "received" in file.names
    return bool(np.isnan(file.read("pilots", finite=False)).any())


def read_grid(file: ArrayFile, precision: str, device: str) -> dict[str, Any]:
    """The arguments of `receive`, checked, so that a mistake is named with its file."""
    received, pilots = (file.read(x, _MAX_VALUES, finite=False) for x in ("received", "pilots"))
    modulation = file.read_words("modulation") if "modulation" in file.names else []
    tones, noise = (_optional(file, name) for name in ("tones", "noise_variance"))
    is_matlab = file.path.suffix.lower() == ".mat"
    try:
        _check_axes(received, is_matlab)
        if pilots.ndim == 2 or (pilots.ndim == 3 and 1 in (len(pilots), len(received))):
            pilots = pilots.reshape(1, -1, *pilots.shape[-2:])
        if is_matlab and noise is not None:
            noise = _matlab_noise(noise, *received.shape[:2])
        grid = checked_grid(received, pilots, modulation or None, tones, noise)
        _check_size(grid, precision)
    except InputError as error:
        has_index = is_matlab and re.search(r"stream \d|first at", str(error))
        raise InputError(f"{file.path}: {error}" + " (counted from 0)" * bool(has_index)) from None
    dtype = torch.complex64 if precision == "single" else torch.complex128
    return {
        "received": grid.received.to(device, dtype),
        "pilots": grid.pilots,
        "modulation": modulation or None,
        "tones": tones,
        "noise_variance": noise,
    }


def write_reception(path: Path, found: Reception) -> None:
    """Write the tensors that `receive` found. Without a modulation there is no `llr`."""
    arrays = {
        name: x.cpu().resolve_conj().numpy() for name, x in vars(found).items() if x is not None
    }
    write_arrays(path, arrays | {"format_version": np.int32(_VERSION)})


def _optional(file: ArrayFile, name: str) -> np.ndarray | None:
    """None if the variable is missing or empty, as MATLAB's [] is."""
    if name not in file.names:
        return None
    values = file.read(name, _MAX_VALUES, finite=False, empty=True)
    return values if values.size else None


def _check_axes(received: np.ndarray, is_matlab: bool) -> None:
    """No axis is guessed: a wrong guess would give a plausible channel."""
    if is_matlab and received.ndim < 4:
        raise InputError(
            f"received is {received.shape}, not (slots, antennas, symbols, tones) with two tones "
            "or more. From (tones, symbols, antennas, slots), save permute(x, [4 3 2 1])."
        )


def _matlab_noise(noise: np.ndarray, slots: int, antennas: int) -> np.ndarray:
    """MATLAB has no plain vectors, so a row may run over the slots."""
    if noise.shape != (1, slots):
        return noise
    if slots == antennas and np.unique(noise).size > 1:
        raise InputError(
            f"noise_variance is a row of {slots}, which fits both the slots and the antennas. "
            f"Save a column for the slots, or a ({slots}, {antennas}) matrix."
        )
    return noise[0]


def _check_size(grid: Grid, precision: str) -> None:
    slots, antennas = grid.received.shape[:2]
    bits = [each.bits_per_symbol for each in grid.constellations or ()]
    most = _MAX_VALUES // (grid.pilots[0].numel() * max([antennas, *bits]))
    if slots > most:
        raise InputError(f"{slots} slots are past this grid's limit of {most} a file")
    peak = float(grid.received.abs().max())
    if precision == "single" and peak and not _SINGLE_RANGE[0] < peak < _SINGLE_RANGE[1]:
        raise InputError(f"received peaks at {peak:.0e}: scale it, or give precision=double")
