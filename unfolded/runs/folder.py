"""A run's folder: claimed by one config, used by one process, and tied to one W&B run."""

import hashlib
import platform
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import yaml

from unfolded import __version__
from unfolded.errors import InputError
from unfolded.formats.files import write_text
from unfolded.formats.versions import read_json, write_json
from unfolded.formats.weights import as_shipped_in
from unfolded.reporting.tracking import Tracker, WandbSettings
from unfolded.runs.keys import RunKeys
from unfolded.settings import Settings, as_data

_VERSION = 1
_PACKAGES = ("torch", "numpy", "scipy", "lightning", "hydra-core", "wandb")
_OUTPUTS = ("results.csv", "weights.pt", "checkpoint.ckpt", "config.yaml", "claims.csv", "progress")
# These change no result, so a run may continue with other values.
_FREE_KEYS = ("out", "wandb", "threads", "workers", "x", "objective", "pages", "cost")


@contextmanager
def claimed(
    folder: Path, keys: RunKeys, groups: Sequence[Settings] = (), inputs: Sequence[str | None] = ()
) -> Iterator[Tracker]:
    """Hold `folder` for this config, and yield the run's tracker.

    Args:
        groups: the link and the receiver's options, which know their defaults.
        inputs: files whose content is part of the config, since results depend on it.
    """
    config = as_data(keys.model_dump())
    identity = {key: value for key, value in config.items() if key not in _FREE_KEYS}
    identity |= {"verb": keys.verb, "content of": _digests(inputs)}
    make_folder(folder)
    try:
        lock = filelock.FileLock(folder / ".lock", blocking=False).acquire()
    except filelock.Timeout:
        raise InputError(f"out={folder} is in use by another running process") from None
    with lock:
        at_rest = keys.keys_at_rest().union(*(group.keys_at_rest() for group in groups))
        run_id = _claim(folder, identity, at_rest)
        for leftover in folder.rglob(".partial-*"):  # from a process that was killed mid-write
            leftover.unlink()
        resolved = config | {"out": str(folder)}
        write_text(folder / "config.yaml", yaml.safe_dump(_literal(resolved), allow_unicode=True))
        settings = getattr(keys, "wandb", WandbSettings(mode="disabled"))
        tracker = Tracker(settings, folder, run_id, keys.verb, resolved)
        succeeded = False
        try:
            yield tracker
            succeeded = True
        finally:
            tracker.finish(succeeded)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"out={folder} cannot be used as a folder: {error.strerror}") from None


def verb_of(folder: Path) -> str | None:
    """The verb whose run this folder holds, if any."""
    record = folder / "run.json"
    return read_json(record, "run", _VERSION)["identity"]["verb"] if record.exists() else None


def with_its_weights(out: object) -> AbstractContextManager[None]:
    """Within this, a run that continues in `out` finds the shipped weights that it began with."""
    record = Path(str(out), "run.json")
    versions = read_json(record, "run", _VERSION)["versions"] if out and record.is_file() else {}
    return as_shipped_in(versions.get("unfolded", __version__))


def _claim(folder: Path, identity: dict[str, Any], at_rest: set[str]) -> str:
    record = folder / "run.json"
    if record.exists():
        earlier = read_json(record, "run", _VERSION)
        if difference := _difference(earlier["identity"], identity, at_rest):
            raise InputError(f"out={folder} holds another run ({difference}). Choose a new folder.")
        return str(earlier["run_id"])
    if found := [name for name in _OUTPUTS if (folder / name).exists()]:
        raise InputError(f"out={folder} already holds {found[0]}. Choose a new folder.")
    versions = {name: metadata.version(name) for name in _PACKAGES}
    versions |= {"unfolded": __version__, "python": platform.python_version()}
    run_id = uuid.uuid4().hex[:12]
    content = {"run_id": run_id, "identity": identity, "versions": versions}
    write_json(record, "run", _VERSION, content)
    return run_id


def _digests(names: Sequence[str | None]) -> dict[str, str]:
    digests = {}
    for name in names:
        if name and Path(name).is_file():
            with Path(name).open("rb") as stream:
                digests[name] = hashlib.file_digest(stream, "sha256").hexdigest()[:12]
    return digests


def _difference(
    old: dict[str, Any], new: dict[str, Any], at_rest: set[str], prefix: str = ""
) -> str | None:
    """Name the first key that differs. One that the old run lacks counts unless `at_rest`."""
    for key in sorted(old | new, key=lambda key: key not in ("verb", "name")):
        before, now, whole = old.get(key), new.get(key), prefix + key
        if whole in _FREE_KEYS or (key not in old and whole in at_rest):
            continue
        if isinstance(before, dict) and isinstance(now, dict):
            if found := _difference(before, now, at_rest, whole + (" " if " " in key else ".")):
                return found
        elif before != now:
            return f"{whole} was {before}, now {now}"
    return None


def _literal(value: Any) -> Any:
    """Escape whatever in `value` Hydra would interpolate when it reads the config again."""
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return value.replace("${", r"\${") if isinstance(value, str) else value
