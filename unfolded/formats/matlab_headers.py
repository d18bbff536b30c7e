"""The headers of the variables in a MATLAB file of version 7 or older."""

import io
import itertools
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

_COMPRESSED, _OPAQUE = 15, 17
_FILE_HEADER = 128


def headers(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class. That of a string or another object is "object"."""
    import scipy.io

    try:
        return scipy.io.whosmat(path)
    except TypeError:  # SciPy fails on a file with an object, which has no shape
        return [_header(*start) for start in _starts(path)]


def unpacked_bytes(path: Path, index: int) -> int:
    """What the header of the file's variable number `index` declares."""
    _, order, start = next(itertools.islice(_starts(path), index, None))
    return struct.unpack_from(f"{order}I", start, 4)[0]


def _starts(path: Path) -> Iterator[tuple[bytes, str, bytes]]:
    """For each variable: the file's header, its byte order, and the first bytes, unpacked."""
    with path.open("rb") as stream:
        head = stream.read(_FILE_HEADER)
        order = "<" if head.endswith(b"IM") else ">"
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            start = stream.read(min(size, 1024))
            stream.seek(size - len(start), 1)
            is_packed = kind == _COMPRESSED
            yield head, order, zlib.decompressobj().decompress(start) if is_packed else tag + start


def _header(head: bytes, order: str, start: bytes) -> tuple[str, tuple[int, ...], str]:
    import scipy.io

    flags, _, tag, length = struct.unpack_from(f"{order}4I", start, 16)
    if flags & 0xFF != _OPAQUE:
        return scipy.io.whosmat(io.BytesIO(head + start))[0]
    # A name of up to four letters shares eight bytes with its tag.
    name = start[28 : 28 + (tag >> 16)] if tag >> 16 else start[32 : 32 + length]
    return name.decode("latin1"), (), "object"
