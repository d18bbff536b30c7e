"""Weights & Biases: offline by default, and never able to cost a result."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Literal

from unfolded.errors import warn
from unfolded.settings import Settings


class WandbSettings(Settings):
    prefix: ClassVar[str] = "wandb."

    mode: Literal["offline", "online", "disabled"] = "offline"
    project: str = "unfolded"
    entity: str | None = None
    name: str | None = None
    group: str | None = None


class Tracker:
    """One W&B run. The first failure gives a warning, and the work goes on without W&B."""

    def __init__(
        self, settings: WandbSettings, folder: Path, run_id: str, verb: str, config: dict[str, Any]
    ) -> None:
        self._run: Any = None
        self._failed = False
        self.is_offline = settings.mode == "offline"
        if settings.mode == "disabled":
            return
        # W&B would otherwise stage artifacts in the home folder and report its errors home.
        staging = str((folder / "wandb" / "staging").resolve())
        os.environ.update(WANDB_DATA_DIR=staging, WANDB_CACHE_DIR=staging)
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        with self._guard():
            import wandb

            self._wandb = wandb
            self._run = wandb.init(
                **settings.model_dump(),
                dir=folder,
                id=os.environ.get("WANDB_RUN_ID", run_id),  # a sweep agent names its own runs
                resume=None if self.is_offline else "allow",
                job_type=verb,
                config=config,
                settings=wandb.Settings(silent=True, console="off", x_disable_stats=True),
            )
            self._run.define_metric("*", step_metric="step")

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
                self._run.log({name: self._wandb.Table(columns=list(columns), data=data)})

    def plots(self, paths: Sequence[Path], section: str = "plots") -> None:
        if self._is_live:
            with self._guard():
                self._run.log(
                    {f"{section}/{path.stem}": self._wandb.Image(str(path)) for path in paths}
                )

    def weights(self, path: Path) -> None:
        if self._is_live:
            with self._guard():
                artifact = self._wandb.Artifact(f"weights-{self._run.id}", type="model")
                artifact.add_file(str(path))
                self._run.log_artifact(artifact)

    def finish(self, succeeded: bool) -> None:
        """End the run and its service, so that the next job of a sweep gets its own."""
        if self._run is not None:
            with self._guard():
                self._run.finish(exit_code=0 if succeeded else 1)
                self._wandb.teardown()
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
