"""Saved progress, so that an interrupted run continues where it stood."""

import hashlib
import time
from pathlib import Path
from typing import Any

from unfolded.formats.versions import read_json, write_json

_VERSION = 2
_SECONDS_BETWEEN_SAVES = 2.0


class Journal:
    """One small file for each point, each replaced whole."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._saved_at = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES

    def get(self, key: str) -> dict[str, Any] | None:
        path = self._path(key)
        return read_json(path, "progress", _VERSION)["state"] if path.exists() else None

    def put(self, key: str, state: dict[str, Any]) -> None:
        write_json(self._path(key), "progress", _VERSION, {"point": key, "state": state})
        self._saved_at = time.monotonic()

    def _path(self, key: str) -> Path:
        return self._folder / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.json"
