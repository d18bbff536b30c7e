"""Numeric arrays in .npy, .npz and MATLAB files. Sizes are checked first; nothing is unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfolded.errors import InputError
from unfolded.formats.files import replacing, require_file

MAX_VALUES = 2**28
_MAX_BYTES = 2**33
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


class ArrayFile:
    """The variables of one file, with the axes that NumPy or MATLAB shows for them."""

    def __init__(self, path: Path) -> None:
        require_file(path, _MAX_BYTES)
        self.path = path
        # For each variable: its shape, whether it holds numbers, and how to load it.
        self._variables: dict[str, tuple[tuple[int, ...], bool, Callable[[], np.ndarray]]] = {}
        listers = {".npy": self._list_npy, ".npz": self._list_npz, ".mat": self._list_mat}
        if path.suffix.lower() not in listers:
            raise InputError(f"{path}: expected a .npy, .npz or .mat file")
        with self._reading():
            listers[path.suffix.lower()]()

    @property
    def names(self) -> list[str]:
        return list(self._variables)

    def read(self, name: str) -> np.ndarray:
        """The variable, as finite numbers."""
        if name not in self._variables:
            found = ", ".join(self.names) or "none"
            raise InputError(f"{self.path}: no variable '{name}' (found: {found})")
        shape, numeric, load = self._variables[name]
        where = f"{self.path}: '{name}'"
        if not numeric:
            raise InputError(
                f"{where} is not a numeric array. Pickled objects, text, cells and structs "
                "are not read."
            )
        if math.prod(shape) > MAX_VALUES:
            raise InputError(f"{where} has shape {shape}, past the limit of {MAX_VALUES:,} values")
        with self._reading():
            values = load()
        if values.size == 0:
            raise InputError(f"{where} is empty")
        if not np.isfinite(values).all():
            index = tuple(int(i) for i in np.argwhere(~np.isfinite(values))[0])
            raise InputError(f"{where} holds NaN or infinity, first at index {index}")
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        # Each library has its own errors for bytes that it cannot parse.
        except Exception as error:
            reason = (str(error) or type(error).__name__).splitlines()[0][:160]
            raise InputError(
                f"{self.path}: truncated, damaged or not a {self.path.suffix} file ({reason})"
            ) from None

    def _list_npy(self) -> None:
        with self.path.open("rb") as stream:
            header = _npy_header(stream)
        self._variables[self.path.stem] = (*header, lambda: np.load(self.path, allow_pickle=False))

    def _list_npz(self) -> None:
        def loader(member: str) -> Callable[[], np.ndarray]:
            def load() -> np.ndarray:
                with zipfile.ZipFile(self.path) as archive, archive.open(member) as stream:
                    return np.lib.format.read_array(stream, allow_pickle=False)

            return load

        with zipfile.ZipFile(self.path) as archive:
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as stream:
                        self._variables[member[:-4]] = (*_npy_header(stream), loader(member))

    def _list_mat(self) -> None:
        import h5py
        import scipy.io

        if h5py.is_hdf5(self.path):
            return self._list_hdf5()

        def loader(name: str) -> Callable[[], np.ndarray]:
            return lambda: scipy.io.loadmat(self.path, variable_names=[name])[name]

        for name, shape, kind in scipy.io.whosmat(self.path):
            self._variables[name] = (shape, kind.startswith(_MATLAB_NUMBERS), loader(name))
        return None

    def _list_hdf5(self) -> None:
        """MATLAB's v7.3: axes are reversed, and complex values are (real, imag) records."""
        import h5py

        def loader(name: str) -> Callable[[], np.ndarray]:
            def load() -> np.ndarray:
                with h5py.File(self.path, "r") as file:
                    if file[name].attrs.get("MATLAB_empty"):
                        return np.empty(0)
                    values = np.asarray(file[name][()]).T
                return values["real"] + 1j * values["imag"] if values.dtype.names else values

            return load

        with h5py.File(self.path, "r") as file:
            for name in file:
                # Links and external storage would read other files.
                if name.startswith("#") or not isinstance(
                    file.get(name, getlink=True), h5py.HardLink
                ):
                    continue
                item = file[name]
                numeric = (
                    isinstance(item, h5py.Dataset)
                    and not (item.external or item.is_virtual)
                    and (item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag"))
                    and item.attrs.get("MATLAB_class") not in (b"char", "char")
                )
                self._variables[name] = (item.shape[::-1] if numeric else (), numeric, loader(name))


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool]:
    formats = np.lib.format
    first = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        stream
    )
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
