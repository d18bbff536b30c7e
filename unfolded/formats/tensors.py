"""Versioned files of tensors and plain values, which load with `weights_only=True`."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from unfolded.errors import InputError
from unfolded.formats.files import require_file, write_bytes
from unfolded.formats.versions import check_format

_MAX_BYTES = 2**28


def save_tensors(path: Path, content: dict[str, Any]) -> None:
    # Through memory, so that a full disk is an ordinary OSError and leaves the old file whole.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(path, buffer.getvalue())


def load_tensors(path: Path, kind: str, version: int) -> dict[str, Any]:
    require_file(path, _MAX_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            # torch does not verify checksums, so a flipped bit would go unnoticed.
            if sum(item.file_size for item in archive.infolist()) > _MAX_BYTES or archive.testzip():
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:
        raise InputError(f"{path}: damaged, or not an unfolded {kind} file") from None
    return check_format(path, content, kind, version)
