"""A run's folder: claimed by one config, used by one process, and tied to one W&B run."""

import hashlib
import json
import platform
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import yaml

from unfolded import __version__
from unfolded.errors import InputError
from unfolded.evaluation.tracking import Tracker, WandbSettings
from unfolded.files import read_json, write_json, write_text
from unfolded.settings import Settings

_VERSION = 1
_PACKAGES = ("torch", "numpy", "scipy", "lightning", "hydra-core", "wandb")
_OUTPUTS = ("results.csv", "weights.pt", "checkpoint.ckpt", "config.yaml", "claims.csv", "progress")


@contextmanager
def claimed(folder: Path, task: Settings, inputs: Sequence[str | None] = ()) -> Iterator[Tracker]:
    """Hold `folder` for this config, and yield the run's tracker.

    `inputs` are files whose content is part of the config, since results depend on it.
    """
    verb = type(task).__name__.lower()
    config = json.loads(json.dumps(task.model_dump(), default=str))
    identity = {key: value for key, value in config.items() if key not in ("out", "wandb")}
    identity |= {"verb": verb, "content of": _digests(inputs)}
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"out={folder} cannot be used as a folder: {error.strerror}") from None
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"out={folder} is in use by another running process") from None
    try:
        run_id = _claim(folder, identity)
        for leftover in folder.rglob(".partial-*"):  # from a process that was killed mid-write
            leftover.unlink()
        resolved = config | {"out": str(folder)}
        write_text(folder / "config.yaml", yaml.safe_dump(resolved, allow_unicode=True))
        settings = getattr(task, "wandb", WandbSettings(mode="disabled"))
        tracker = Tracker(settings, folder, run_id, verb, resolved)
        succeeded = False
        try:
            yield tracker
            succeeded = True
        finally:
            tracker.finish(succeeded)
    finally:
        lock.release()


def _claim(folder: Path, identity: dict[str, Any]) -> str:
    record = folder / "run.json"
    if record.exists():
        earlier = read_json(record, "run", _VERSION)
        if difference := _difference(earlier["identity"], identity):
            raise InputError(f"out={folder} holds another run ({difference}). Choose a new folder.")
        return str(earlier["run_id"])
    if found := [name for name in _OUTPUTS if (folder / name).exists()]:
        raise InputError(f"out={folder} already holds {found[0]}. Choose a new folder.")
    versions = {name: metadata.version(name) for name in _PACKAGES}
    versions |= {"unfolded": __version__, "python": platform.python_version()}
    run_id = uuid.uuid4().hex[:12]
    write_json(
        record, "run", _VERSION, {"run_id": run_id, "identity": identity, "versions": versions}
    )
    return run_id


def _digests(names: Sequence[str | None]) -> dict[str, str]:
    digests = {}
    for name in names:
        if name and Path(name).is_file():
            with Path(name).open("rb") as stream:
                digests[name] = hashlib.file_digest(stream, "sha256").hexdigest()[:12]
    return digests


def _difference(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> str | None:
    """The first key that differs. Keys that a later release adds do not count."""
    for key in sorted(old, key=lambda key: key not in ("verb", "name")):
        before, now = old[key], new.get(key)
        if isinstance(before, dict) and isinstance(now, dict):
            if found := _difference(before, now, f"{key} " if " " in key else f"{prefix}{key}."):
                return found
        elif before != now:
            return f"{prefix}{key} was {before}, now {now}"
    return None
