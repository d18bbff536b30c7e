"""Numeric arrays in files. Sizes are checked first; nothing is unpickled."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfolded.errors import InputError
from unfolded.formats.files import replacing, require_file
from unfolded.formats.sniffing import first_bytes, refuse_octave_text, require_text
from unfolded.formats.text_table import TextTable, read_table
from unfolded.formats.variables import Listing, Variable, list_hdf5, list_matlab
from unfolded.formats.words import words_in

MAX_VALUES = 2**28
SUFFIXES = (".npy", ".npz", ".mat")
_MAX_BYTES = 2**33


class ArrayFile:
    """The variables of a .npy, .npz or .mat file, with the axes that NumPy or MATLAB shows.

    With `anything`, it also opens HDF5 and text, and lists what lies inside structs and groups,
    as `outer.inner`.
    """

    def __init__(self, path: Path, anything: bool = False) -> None:
        require_file(path, _MAX_BYTES)
        self.path = path
        self.table: TextTable | None = None
        if path.suffix.lower() not in SUFFIXES and not anything:
            raise InputError(f"{path}: expected a .npy, .npz or .mat file")
        with self._reading():
            self.variables = dict(self._list(anything))

    @property
    def names(self) -> list[str]:
        return list(self.variables)

    def read(
        self, name: str, most: int = MAX_VALUES, finite: bool = True, empty: bool = False
    ) -> np.ndarray:
        """Read a variable, if it has at most `most` values. With `empty`, it may have none."""
        if name not in self.variables:
            found = ", ".join(self.names) or "none"
            raise InputError(f"{self.path}: no variable '{name}' (found: {found})")
        shape, numeric, load, _ = self.variables[name]
        where = f"{self.path}: '{name}'"
        if not numeric:
            raise InputError(
                f"{where} is not a numeric array. Pickled objects, text, cells and structs "
                "are not read."
            )
        if math.prod(shape) > most:
            raise InputError(f"{where} has shape {shape}, past the limit of {most:,} values")
        with self._reading():
            values = load()
        if values.size == 0 and not empty:
            raise InputError(f"{where} is empty")
        if finite:
            require_finite(where, values)
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def read_words(self, name: str) -> list[str]:
        """Read a short text, or several: the rows of a char matrix, or the entries of a cell."""
        with self._reading():
            words = words_in(self.path, name)
        if words is None:
            is_matlab = self.path.suffix.lower() == ".mat"
            how = "char or a cell of char: 'single quotes', or cellstr()" if is_matlab else "str"
            raise InputError(f"{self.path}: '{name}' is not a short text. Save it as {how}.")
        return words

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        # Each library has its own errors for bytes that it cannot parse.
        except Exception as error:
            reason = (str(error) or type(error).__name__).splitlines()[0][:160]
            raise InputError(
                f"{self.path}: truncated, damaged or not a {self.path.suffix} file ({reason})"
            ) from None

    def _list(self, nested: bool) -> Listing:
        path, head = self.path, first_bytes(self.path)
        refuse_octave_text(path, head)
        suffix = path.suffix.lower()
        if suffix == ".npy":
            with path.open("rb") as stream:
                load = partial(np.load, path, allow_pickle=False)
                yield path.stem, Variable(*_npy_header(stream), load)
        elif suffix == ".npz":
            yield from _list_npz(path)
        else:
            import h5py

            if h5py.is_hdf5(path) or suffix in (".h5", ".hdf5"):
                yield from list_hdf5(path, nested)
            elif suffix == ".mat" or head.startswith(b"MATLAB 5"):
                yield from list_matlab(path, nested)
            else:
                require_text(path, head)
                self.table = read_table(path)
                yield path.stem, Variable.of(self.table.values)


def require_finite(where: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(values))[0])
        raise InputError(f"{where} holds NaN or infinity, first at index {index}")


def _list_npz(path: Path) -> Listing:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    yield member[:-4], Variable(*_npy_header(stream), partial(load, member))


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool]:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    return shape, dtype.kind in "biufc"


def check_writable(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: expected a file name that ends in .npz or .mat")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a .npz or a MATLAB v5 .mat file, whole or not at all."""
    import scipy.io

    check_writable(path)
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if path.suffix.lower() == ".npz":
            np.savez(stream, allow_pickle=False, **arrays)
        else:
            scipy.io.savemat(stream, dict(arrays), oned_as="column")
