"""The variables of MATLAB and HDF5 files, listed before any large one is loaded."""

import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfolded.errors import InputError

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_MAX_STRUCT_BYTES = 2**30
_COMPRESSED = 15


class Variable(NamedTuple):
    shape: tuple[int, ...]
    is_numeric: bool
    load: Callable[[], np.ndarray]

    @classmethod
    def of(cls, values: np.ndarray) -> "Variable":
        return cls(values.shape, values.dtype.kind in "biufc", lambda: values)


Listing = Iterator[tuple[str, Variable]]


def list_matlab(path: Path, nested: bool) -> Listing:
    """Versions 4 to 7. Structs and cells must be loaded to be listed, so `nested` asks for it."""
    import scipy.io

    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    for index, (name, shape, kind) in enumerate(scipy.io.whosmat(path)):
        if not nested or kind not in ("struct", "cell"):
            yield name, Variable(shape, kind.startswith(_MATLAB_NUMBERS), partial(load, name))
        elif max(_unpacked_bytes(path, index), 8 * np.prod(shape, dtype=float)) > _MAX_STRUCT_BYTES:
            raise InputError(f"{path}: '{name}' is past the limit of 1 GiB for a struct or a cell")
        else:
            yield from _leaves(name, load(name))


def _unpacked_bytes(path: Path, index: int) -> int:
    """What the header of the file's variable number `index` declares."""
    with path.open("rb") as stream:
        stream.seek(126)
        layout, size = "<II" if stream.read(2) == b"IM" else ">II", 0
        for _ in range(index + 1):
            stream.seek(size, 1)
            kind, size = struct.unpack(layout, stream.read(8))
        if kind == _COMPRESSED:
            size = struct.unpack(layout, zlib.decompressobj().decompress(stream.read(1024), 8))[1]
    return size


def _leaves(name: str, values: np.ndarray) -> Listing:
    """Cells and struct arrays whose entries have one shape are stacked, entries first."""
    if values.dtype.names:
        for field in values.dtype.names:
            yield from _leaves(f"{name}.{field}", values[field])
    elif values.dtype.kind != "O":
        yield name, Variable.of(values)
    elif values.size == 1:
        yield from _leaves(name, np.asarray(values.flat[0]))
    elif len({(np.shape(entry), np.asarray(entry).dtype.names) for entry in values.flat}) == 1:
        stacked = np.stack(list(values.flat))
        yield from _leaves(name, stacked.reshape(values.shape + stacked.shape[1:]))
    else:
        yield name, Variable.of(values)


def list_hdf5(path: Path, nested: bool) -> Listing:
    """Plain HDF5, and MATLAB's v7.3, whose axes are stored in reverse."""
    import h5py

    with path.open("rb") as stream:
        has_header = stream.read(6) == b"MATLAB"

    def load(name: str, is_matlab: bool) -> np.ndarray:
        with h5py.File(path, "r") as file:
            if file[name].attrs.get("MATLAB_empty"):
                return np.empty(0)
            values = np.asarray(file[name][()])
        values = values.T if is_matlab else values
        names = values.dtype.names
        return values[names[0]] + 1j * values[names[1]] if names else values

    def describe(name: str, item: Any) -> Variable:
        is_numeric = (
            isinstance(item, h5py.Dataset)
            and item.shape is not None
            and not (item.external or item.is_virtual)  # these would read other files
            and (item.dtype.kind in "biufc" or item.dtype.names in _COMPLEX_FIELDS)
            and item.attrs.get("MATLAB_class") not in (b"char", "char")
        )
        # A link has always read a .mat file as MATLAB's, whatever wrote it.
        is_matlab = has_header or "MATLAB_class" in item.attrs
        is_matlab |= not nested and path.suffix.lower() == ".mat"
        shape = item.shape[:: -1 if is_matlab else 1] if is_numeric else ()
        return Variable(shape, is_numeric, partial(load, name, is_matlab))

    with h5py.File(path, "r") as file:
        names = [x for x in file if isinstance(file.get(x, getlink=True), h5py.HardLink)]
        if nested:
            names.clear()
            file.visit(names.append)  # it follows hard links only
        for name in (name for name in names if not name.startswith("#")):
            if not (nested and isinstance(file[name], h5py.Group)):
                yield name.replace("/", "."), describe(name, file[name])
