"""Weights & Biases: offline by default, and never able to cost a result."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal
from unittest.mock import patch

from pydantic import BeforeValidator, Field

from unfolded.errors import warn
from unfolded.settings import Settings

_OLD_MODES = {"dryrun": "offline", "run": "online"}


def _variable(name: str, default: str | None = None) -> Any:
    """A default that W&B's own environment variable replaces."""
    return Field(default_factory=lambda: os.environ.get(name) or default, validate_default=True)


def _tags(value: Any) -> Any:
    value = value.split(",") if isinstance(value, str) else value or ()
    return tuple(str(tag).strip() for tag in value) if isinstance(value, list | tuple) else value


class WandbSettings(Settings):
    prefix: ClassVar[str] = "wandb."

    mode: Annotated[
        Literal["offline", "online", "shared", "disabled"],
        BeforeValidator(lambda mode: _OLD_MODES.get(str(mode), mode)),
    ] = _variable("WANDB_MODE", "offline")
    project: str = _variable("WANDB_PROJECT", "unfolded")
    entity: str | None = _variable("WANDB_ENTITY")
    name: str | None = _variable("WANDB_NAME")
    group: str | None = _variable("WANDB_RUN_GROUP")
    notes: str | None = _variable("WANDB_NOTES")
    tags: Annotated[tuple[str, ...], BeforeValidator(_tags)] = _variable("WANDB_TAGS")
    dir: str | None = _variable("WANDB_DIR")


class Tracker:
    """One W&B run. The first failure gives a warning, and the work goes on without W&B."""

    def __init__(
        self, settings: WandbSettings, folder: Path, run_id: str, verb: str, config: dict[str, Any]
    ) -> None:
        self._run: Any = None
        self._failed = False
        self._cleanup = ExitStack()
        if settings.mode == "disabled":
            return
        root, is_offline = Path(settings.dir or folder).expanduser(), settings.mode == "offline"
        run_id = os.environ.get("WANDB_RUN_ID", run_id)  # a sweep agent names its own runs
        with self._guard():
            root.mkdir(parents=True, exist_ok=True)
            self._cleanup.enter_context(patch.dict(os.environ, _environment(root)))
            if is_offline:
                _set_aside_attempts(root / "wandb", run_id)
            import wandb

            self._wandb = wandb
            # The next job of a sweep needs a service of its own; a user's open run needs this one.
            if wandb.run is None:
                self._cleanup.callback(wandb.teardown)
            self._run = wandb.init(
                **settings.model_dump(exclude={"dir", "tags"}),
                tags=settings.tags or None,
                dir=root,
                id=run_id,
                resume=None if is_offline else "allow",
                reinit="create_new" if wandb.run else "default",
                job_type=verb,
                config=config,
                settings=wandb.Settings(silent=True, console="off", x_disable_stats=True),
            )
            self._run.define_metric("*", step_metric="step")

    @property
    def has_history(self) -> bool:
        """Whether a server already holds what earlier attempts logged."""
        return self._is_live and bool(self._run.resumed)

    def log(self, values: Mapping[str, float]) -> None:
        if self._is_live:
            with self._guard():
                self._run.log(dict(values))

    def summarise(self, values: Mapping[str, float]) -> None:
        if self._is_live:
            with self._guard():
                self._run.summary.update(dict(values))

    def table(self, name: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        if self._is_live:
            with self._guard():
                data = [list(row) for row in rows]
                table = self._wandb.Table(columns=list(columns), data=data, allow_mixed_types=True)
                self._run.log({name: table})

    def plots(self, paths: Sequence[Path], section: str = "plots") -> None:
        if self._is_live:
            with self._guard():
                images = {f"{section}/{path.stem}": self._wandb.Image(str(path)) for path in paths}
                self._run.log(images)

    def weights(self, path: Path) -> None:
        if self._is_live:
            with self._guard():
                artifact = self._wandb.Artifact(f"weights-{self._run.id}", type="model")
                artifact.add_file(str(path))
                self._run.log_artifact(artifact)
                # Unlike an artifact, a file of the run can be uploaded from any machine.
                self._run.save(shutil.copy(path, self._run.dir), base_path=self._run.dir)

    def finish(self, succeeded: bool) -> None:
        with self._guard(), self._cleanup:
            if self._run is not None:
                self._run.finish(exit_code=0 if succeeded else 1)
        self._run = None

    @property
    def _is_live(self) -> bool:
        return self._run is not None and not self._failed

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._failed:
                warn(f"W&B failed, and the run goes on without it: {str(error)[:200]}")
            self._failed = True


def _environment(root: Path) -> dict[str, str]:
    """Defaults for W&B's variables. Those that the user set stay."""
    inside = str((root / "wandb" / "staging").resolve())
    defaults = {"WANDB_CACHE_DIR": inside, "WANDB_ERROR_REPORTING": "false"}
    # W&B records where it staged an artifact by absolute path, so artifacts that wait inside the
    # run's folder are lost when it moves. They wait there only if W&B's own place is read-only.
    if not os.access(Path.home(), os.W_OK):
        defaults["WANDB_DATA_DIR"] = inside
    return {name: value for name, value in defaults.items() if name not in os.environ}


def _set_aside_attempts(root: Path, run_id: str) -> None:
    """`wandb sync` stops at an attempt that was killed. The new one holds the whole history."""
    for attempt in sorted(root.glob(f"offline-run-*-{run_id}")):
        earlier = root / "earlier"
        earlier.mkdir(exist_ok=True)
        attempt.rename(earlier / f"{len(list(earlier.iterdir()))}-{attempt.name}")
