"""What a training keeps: its history, its best weights and its checkpoint."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import CheckpointIO

from unfolded.dsp.random import seed_layers
from unfolded.errors import NumericalError
from unfolded.formats.tensors import load_tensors, save_tensors
from unfolded.formats.versions import format_header
from unfolded.training.data import LinkDataModule
from unfolded.training.job import Job
from unfolded.unfolding.origin import Origin
from unfolded.unfolding.weights import describe_weights

_VERSION = 2

Record = dict[str, float]
# Gets each step's record, and whether it is replayed from the checkpoint.
Report = Callable[[Record, bool], None]


class CheckpointFiles(CheckpointIO):
    """Writes checkpoints atomically, with a version, and readable with `weights_only=True`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        save_tensors(Path(path), checkpoint | format_header("checkpoint", _VERSION))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        checkpoint = load_tensors(Path(path), "checkpoint", _VERSION)
        if checkpoint["format_version"] == 1:
            _begin_an_epoch(checkpoint["loops"]["fit_loop"])
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _begin_an_epoch(loop: dict[str, Any]) -> None:
    """Version 1 trained in one endless epoch. Its step count stays, and the rest starts anew."""
    for name in ("epoch_progress", "epoch_loop.batch_progress"):
        for span in ("current", "total"):
            loop[name][span] = dict.fromkeys(loop[name][span], 0)


class Keeper(Checkpoint):
    """An epoch ends with each validation. As a `Checkpoint`, this runs after other callbacks."""

    state_key = "_Keeper"

    def __init__(self, job: Job, data: LinkDataModule, folder: Path | None, report: Report) -> None:
        self.history: list[Record] = []
        self.best_weights: dict[str, Any] = {}
        self.has_stopped = False
        self._job, self._data, self._folder, self._report = job, data, folder, report
        self._best = math.inf
        self._record: Record = {}
        self._step_began = 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best": self._best, "has_stopped": self.has_stopped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self._best = state_dict["history"], state_dict["best"]
        self.has_stopped = state_dict.get("has_stopped", False)

    def on_train_epoch_start(self, *_: Any) -> None:
        self._start_clock()

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._close_record()
        seed_layers(self._job.seed, 1, *self._data.position)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step > self._data.position[0]:
            self._record = {
                "step": trainer.global_step,
                "train/loss": module.step_loss,
                "train/seconds": time.perf_counter() - self._step_began,
                "train/data_seconds": self._data.seconds_drawing,
            }
            self._start_clock()

    def on_validation_start(self, *_: Any) -> None:
        seed_layers(self._job.seed, 2)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        step, metrics = trainer.global_step, trainer.callback_metrics
        scores = {name: float(value) for name, value in metrics.items() if "validation/" in name}
        loss = scores["validation/loss"]
        if not math.isfinite(loss):
            raise NumericalError(f"the validation loss is not finite at step {step}")
        if loss < self._best:
            training = self._job.description | {"outcome": {"step": step, "loss": loss}}
            origin = replace(Origin.on(self._job.link, module.design), training=training)
            self._best, self.best_weights = loss, describe_weights(module.receiver, origin)
            if self._folder and trainer.is_global_zero:
                save_tensors(self._folder / "weights.pt", self.best_weights)
        self._record = {"step": step} | self._record | scores
        self._close_record()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self.has_stopped = trainer.should_stop
        if self._folder:
            trainer.save_checkpoint(self._folder / "checkpoint.ckpt")

    def _start_clock(self) -> None:
        self._step_began, self._data.seconds_drawing = time.perf_counter(), 0.0

    def _close_record(self) -> None:
        if self._record:
            self.history.append(self._record)
            self._report(self._record, False)
            self._record = {}
