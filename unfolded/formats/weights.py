"""Weights files, and those that ship with the package."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch

from unfolded.errors import InputError
from unfolded.formats.tensors import load_tensors
from unfolded.formats.versions import format_header

PRETRAINED = Path(__file__).parent.parent / "pretrained"
MAX_DEPTH = 100

_release = ContextVar("release", default="")

# A file has the lowest version that holds it: 2 with a design, and 3 with two parts.
_VERSION = 3
_FIELDS = {
    "link": str,
    "receiver": str,
    "depth": int,
    "shared": bool,
    "options": dict,
    "recipe": str,
    "state": dict,
}


def digest(content: bytes) -> str:
    # The letter keeps spreadsheets from reading the digits as a number.
    return "x" + hashlib.sha256(content).hexdigest()[:11]


def weights_header(has_design: bool) -> dict[str, Any]:
    return format_header("weights", 2 if has_design else 1)


def joined_weights(parts: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The content of a file with the weights of these parts. One part is a file as it stands."""
    first, *others = parts.values()
    return format_header("weights", _VERSION) | {"parts": parts} if others else first


def read_weights(path: Path) -> dict[str, Any]:
    content = load_tensors(path, "weights", _VERSION)
    parts = content.get("parts") if content["format_version"] == _VERSION else {"": content}
    if not isinstance(parts, dict) or set(parts) not in ({""}, {"estimator", "detector"}):
        raise InputError(f"{path}: damaged, it lacks an estimator or a detector")
    for part in parts.values():
        _check(path, part if isinstance(part, dict) else {})
    return content


def _check(path: Path, content: dict[str, Any]) -> None:
    for key, kind in (
        _FIELDS | ({"design": dict} if content.get("format_version") == 2 else {})
    ).items():
        if not isinstance(content.get(key), kind):
            raise InputError(f"{path}: damaged, its '{key}' is missing or of the wrong type")
    if not 0 <= content["depth"] <= MAX_DEPTH or not all(
        isinstance(name, str) and isinstance(tensor, torch.Tensor) and tensor.isfinite().all()
        for name, tensor in (*content["state"].items(), *content.get("design", {}).items())
    ):
        raise InputError(f"{path}: damaged, it holds NaN, infinity or an impossible depth")


@contextmanager
def as_shipped_in(version: str) -> Iterator[None]:
    """Let "pretrained" mean the files of this version. A folder named after a release keeps those
    of its files that a later one replaced."""
    token = _release.set(".".join(part for part in version.split(".")[:2] if part.isdigit()))
    try:
        yield
    finally:
        _release.reset(token)


def shipped_weights(link: str) -> dict[str, Path]:
    """The files for the paper's design of a link, by receiver."""
    folders = dict.fromkeys((PRETRAINED, PRETRAINED / _release.get()))  # the release's files win
    paths = [path for folder in folders for path in sorted(folder.glob(f"{link}-*.pt"))]
    return {path.stem.split("-")[1]: path for path in paths if path.stem.count("-") == 1}


def twin_of(path: Path, kind: str) -> Path:
    """The shipped file for `dense` constellations or for other `grids`, where there is one."""
    twin = path.with_stem(f"{path.stem}-{kind}")
    return twin if twin.exists() else path


def shipped_design(link: str) -> Path | None:
    """The file that holds a link's learned design, with the weights of its receiver."""
    return next(PRETRAINED.glob(f"{link}-*-design.pt"), None)
