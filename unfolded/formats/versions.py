"""Files that name their format and its version."""

import json
from pathlib import Path
from typing import Any

from unfolded.errors import InputError
from unfolded.formats.files import read_text, write_text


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
