"""Short texts in .npz and .mat files. Each reader gives None for anything else."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from unfolded.formats.matlab_headers import headers, unpacked_bytes
from unfolded.formats.variables import is_stored_here

_MAX_BYTES, _MAX_ENTRIES = 2**16, 256


def words_in(path: Path, name: str) -> list[str] | None:
    """The texts of a variable that the file has, without padding. An empty variable has none."""
    import h5py

    if path.suffix.lower() == ".npz":
        words = _npz(path, name)
    elif h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            words = _hdf5(file[name])
    else:
        words = _matlab(path, name)
    if words is None:
        return None
    words = [word.strip("\0 ") for word in words]
    return words if any(words) else []


def _npz(path: Path, name: str) -> list[str] | None:
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as stream:
        if archive.getinfo(f"{name}.npy").file_size > _MAX_BYTES:
            return None
        try:
            return _texts(np.lib.format.read_array(stream, allow_pickle=False))
        except ValueError:  # pickled
            return None


def _matlab(path: Path, name: str) -> list[str] | None:
    import scipy.io

    index, shape, kind = next((i, *x[1:]) for i, x in enumerate(headers(path)) if x[0] == name)
    if 0 in shape:
        return []
    if kind not in ("char", "cell") or np.prod(shape, dtype=float) > _MAX_ENTRIES:
        return None
    if unpacked_bytes(path, index) > _MAX_BYTES:
        return None
    return _texts(scipy.io.loadmat(path, variable_names=[name])[name])


def _texts(values: np.ndarray) -> list[str] | None:
    if values.dtype.kind == "O":
        return _one_each([_texts(np.asarray(entry)) for entry in values.flat])
    if values.size > _MAX_ENTRIES or (values.size and values.dtype.kind not in "SU"):
        return None
    return values.astype(str).ravel().tolist()


def _hdf5(item: Any, is_in_cell: bool = False) -> list[str] | None:
    import h5py

    if not is_stored_here(item) or item.nbytes > _MAX_BYTES:
        return None
    if item.attrs.get("MATLAB_empty"):
        return []
    values = np.asarray(item[()])
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        return ["".join(map(chr, row)) for row in np.atleast_2d(values.T)]
    if h5py.check_ref_dtype(item.dtype) is h5py.Reference and not is_in_cell:
        return _one_each([_hdf5(item.file[entry], True) for entry in values.T.flat])
    return _texts(values.astype(bytes)) if h5py.check_string_dtype(item.dtype) else None


def _one_each(entries: list[list[str] | None]) -> list[str] | None:
    words = [entry[0] for entry in entries if entry and len(entry) == 1]
    return words if len(words) == len(entries) else None
