"""What a file is, by its first bytes, and where to turn if it is not for us to read."""

import re
from pathlib import Path

from unfolded.errors import InputError

_CAPTURES = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a")
_MARKS = (b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")
_THEN = "save the array with numpy.save, and give that file"
_CSI_READERS = f"Read it with the library csiread or CSIKit, {_THEN}."


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4096)


def refuse_octave_text(path: Path, head: bytes) -> None:
    if head.startswith((b"# Created by Octave", b"# name: ", b"Octave-1-")):
        raise InputError(f"{path}: is in Octave's own format. Save it again with `save -v7`.")


def require_text(path: Path, head: bytes) -> None:
    """Raise `InputError`, naming a library that can help, unless this is text of ours to read."""
    suffix = path.suffix.lower()
    if head.startswith(_CAPTURES) or suffix in (".pcap", ".pcapng"):
        raise InputError(f"{path}: is a packet capture, as Nexmon writes. {_CSI_READERS}")
    if b"CSI_DATA" in head:
        raise InputError(f"{path}: is an ESP32's log. {_CSI_READERS}")
    if suffix in (".pkl", ".pickle", ".pt", ".pth"):
        raise InputError(f"{path}: is a pickle, which could run code. Load it yourself, {_THEN}.")
    if suffix in (".xls", ".xlsx", ".ods"):
        raise InputError(f"{path}: is a workbook. Save the sheet as CSV.")
    plain = head.replace(b"\0", b"") if re.match(rb"([^\0]\0){4}|(\0[^\0]){4}", head) else head
    if not head.startswith(_MARKS) and re.search(rb"[\0-\x08\x0e-\x19]", plain):
        raise InputError(
            f"{path}: is binary, and none of .npy, .npz, .mat and HDF5. Is it a log of an Intel "
            f"5300, an Atheros card or PicoScenes? {_CSI_READERS} Raw samples open with "
            "numpy.fromfile."
        )
