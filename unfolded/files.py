"""Reading text as people save it, and writing files that are never seen half written."""

import codecs
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unfolded.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def require_file(path: Path, max_bytes: int) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 2**20} MiB")


def read_text(path: Path, max_bytes: int, fallback: str | None = None) -> str:
    """The file's text with Unix line ends, from UTF-8, UTF-16 or UTF-32.

    Give a `fallback` encoding only where a wrong guess cannot change the meaning.
    """
    require_file(path, max_bytes)
    raw = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None:
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.") from None
        text = raw.decode(fallback, errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def check_format(path: Path, content: object, kind: str, version: int) -> dict[str, Any]:
    """`content`, if it declares the format `kind` at a version that this release reads."""
    if not isinstance(content, dict) or content.get("format") != f"unfolded-{kind}":
        raise InputError(f"{path}: not an unfolded {kind} file")
    check_version(path, content.get("format_version"), version)
    return content


def check_version(path: Path, found: object, version: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path}: damaged, it has no valid format version")
    if found > version:
        raise InputError(
            f"{path}: format version {found} is newer than this release reads ({version}). "
            "Upgrade unfolded."
        )


def format_header(kind: str, version: int) -> dict[str, Any]:
    return {"format": f"unfolded-{kind}", "format_version": version}


def write_json(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(format_header(kind, version) | content, ensure_ascii=False) + "\n")


def read_json(path: Path, kind: str, version: int) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path, 2**30))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: damaged ({error})") from None
    return check_format(path, content, kind, version)
