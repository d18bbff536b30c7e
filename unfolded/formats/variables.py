"""The variables of MATLAB and HDF5 files, listed before any large one is loaded."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfolded.errors import InputError
from unfolded.formats.matlab_headers import headers, unpacked_bytes

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_MAX_STRUCT_BYTES = 2**30
_MAX_DEPTH = 16


class Variable(NamedTuple):
    """An array in a file, which `load` reads.

    A cell whose entries differ in shape is padded with zeros. `entry_shapes` then gives each
    entry's own shape, along a last axis after those of the cell.
    """

    shape: tuple[int, ...]
    is_numeric: bool
    load: Callable[[], np.ndarray]
    entry_shapes: np.ndarray | None = None

    @classmethod
    def of(cls, values: np.ndarray) -> "Variable":
        return cls(values.shape, values.dtype.kind in "biufc", lambda: values)


Listing = Iterator[tuple[str, Variable]]


def list_matlab(path: Path, nested: bool) -> Listing:
    """Versions 4 to 7. Structs and cells must be loaded to be listed, so `nested` asks for it."""
    import scipy.io

    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    for index, (name, shape, kind) in enumerate(headers(path)):
        if not nested or kind not in ("struct", "cell"):
            yield name, Variable(shape, kind.startswith(_MATLAB_NUMBERS), partial(load, name))
        elif max(unpacked_bytes(path, index), 8 * np.prod(shape, dtype=float)) > _MAX_STRUCT_BYTES:
            raise _too_large(path, name)
        else:
            yield from _leaves(name, load(name))


def _too_large(path: Path, name: str) -> InputError:
    return InputError(f"{path}: '{name}' is past the limit of 1 GiB for a struct or a cell")


def _leaves(name: str, values: np.ndarray) -> Listing:
    """List the arrays inside structs and cells. Their entries are stacked, entries first."""
    if values.dtype.names:
        for field in values.dtype.names:
            yield from _leaves(f"{name}.{field}", values[field])
        return
    is_cell = values.dtype.kind == "O" and all(isinstance(x, np.ndarray) for x in values.flat)
    filled = [entry for entry in values.flat if entry.size] if is_cell else []
    if not filled:
        yield name, Variable.of(values)
    elif values.size == 1:
        yield from _leaves(name, filled[0])
    elif all(entry.dtype.names for entry in filled):
        for field in dict.fromkeys(field for entry in filled for field in entry.dtype.names):
            parts = [x[field] if field in (x.dtype.names or ()) else x[:0] for x in values.flat]
            parts = [np.asarray(x.flat[0]) if x.size == 1 else x for x in parts]
            yield from _leaves(f"{name}.{field}", _cell(parts, values.shape))
    elif all(entry.dtype.kind in "biufc" for entry in filled):
        yield name, _padded(values, filled)
    elif {(entry.shape, entry.dtype.kind) for entry in values.flat} == {(filled[0].shape, "O")}:
        yield from _leaves(name, np.stack(filled).reshape(values.shape + filled[0].shape))
    else:
        yield name, Variable.of(values)


def _cell(entries: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _padded(cell: np.ndarray, filled: list[np.ndarray]) -> Variable:
    """Stack a cell's numeric entries, of which `filled` are those that are not empty."""
    is_ragged = len({entry.shape for entry in filled}) > 1
    are_lines = is_ragged and all(entry.size == max(entry.shape, default=1) for entry in filled)
    axes = 1 if are_lines else max(1, *(entry.ndim for entry in filled))
    shapes = np.zeros((cell.size, axes), int)
    for own, entry in zip(shapes, cell.flat, strict=True):
        if entry.size:  # MATLAB drops the last axes of length 1
            own[:] = entry.size if are_lines else entry.shape + (1,) * (axes - entry.ndim)
    largest = tuple(shapes.max(0).tolist())

    def load() -> np.ndarray:
        stacked = np.zeros((cell.size, *largest), np.result_type(*{x.dtype for x in filled}))
        for row, own, entry in zip(stacked, shapes, cell.flat, strict=True):
            if entry.size:
                row[tuple(map(slice, own))] = entry.reshape(own)
        return stacked.reshape(cell.shape + largest)

    entry_shapes = shapes.reshape(*cell.shape, axes) if is_ragged else None
    return Variable(cell.shape + largest, True, load, entry_shapes)


def list_hdf5(path: Path, nested: bool) -> Listing:
    """List plain HDF5, or MATLAB's v7.3, whose axes are stored in reverse."""
    import h5py

    with path.open("rb") as stream:
        has_header = stream.read(6) == b"MATLAB"

    def load(name: str, is_matlab: bool) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = _read_dataset(file[name])
        return values.T if is_matlab else values

    with h5py.File(path, "r") as file:
        names = _members(file)
        if nested:
            names.clear()
            file.visit(names.append)  # it follows hard links only
        for name in (name for name in names if not name.startswith("#")):
            item, dotted = file[name], name.replace("/", ".")
            if nested and _is_cell(item):
                yield from _leaves(dotted, _read_cell(path, item))
            elif not (nested and isinstance(item, h5py.Group)):
                # A link has always read a .mat file as MATLAB's, whatever wrote it.
                is_matlab = has_header or "MATLAB_class" in item.attrs
                is_matlab |= not nested and path.suffix.lower() == ".mat"
                shape = item.shape[:: -1 if is_matlab else 1] if _is_numeric(item) else ()
                yield dotted, Variable(shape, _is_numeric(item), partial(load, name, is_matlab))


def _members(group: Any) -> list[str]:
    import h5py

    return [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]


def is_stored_here(item: Any) -> bool:
    """Whether this is a dataset that can be read without opening other files."""
    return getattr(item, "shape", None) is not None and not (item.external or item.is_virtual)


def _is_numeric(item: Any) -> bool:
    return (
        is_stored_here(item)
        and (item.dtype.kind in "biufc" or item.dtype.names in _COMPLEX_FIELDS)
        and item.attrs.get("MATLAB_class") not in (b"char", "char")
    )


def _is_cell(item: Any) -> bool:
    import h5py

    return is_stored_here(item) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _read_dataset(item: Any) -> np.ndarray:
    values: Any = np.empty(0) if item.attrs.get("MATLAB_empty") else np.asarray(item[()])
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names else values


def _read_cell(path: Path, cell: Any) -> np.ndarray:
    """Follow the references of a v7.3 cell, and return what SciPy would for an older one."""
    import h5py

    file, room = cell.file, _MAX_STRUCT_BYTES

    def follow(item: Any, depth: int) -> np.ndarray:
        nonlocal room
        is_read = _is_cell(item) or _is_numeric(item)
        room -= 512 + (math.prod(item.shape) * item.dtype.itemsize if is_read else 0)
        if room < 0 or depth > _MAX_DEPTH:
            raise _too_large(path, cell.name[1:])
        if isinstance(item, h5py.Group) and (fields := _members(item)):
            record = tuple(follow(item[field], depth + 1) for field in fields)
            return np.array([record], [(field, object) for field in fields])
        if _is_cell(item):
            entries = [follow(file[x], depth + 1) if x else np.empty(0) for x in item[()].flat]
            return _cell(entries, item.shape).T
        return _read_dataset(item).T if is_read else np.array("")

    return follow(cell, 0)
