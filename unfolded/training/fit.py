"""A training run: validation, the best weights, checkpoints and resuming."""

import itertools
import logging
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import CheckpointIO

from unfolded.errors import NumericalError
from unfolded.files import format_header
from unfolded.training.job import Job
from unfolded.training.module import UnfoldedModule
from unfolded.training.weights import load_tensors, save_tensors, save_weights

_CHECKPOINT_VERSION = 1

Record = dict[str, float]


class _CheckpointFiles(CheckpointIO):
    """Atomic, versioned, and readable with `weights_only=True`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        save_tensors(Path(path), checkpoint | format_header("checkpoint", _CHECKPOINT_VERSION))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return load_tensors(Path(path), "checkpoint", _CHECKPOINT_VERSION)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class _Keeper(Callback):
    """Validates, keeps the best weights and the history, and writes the checkpoint."""

    def __init__(self, job: Job, folder: Path, report: Callable[[Record, bool], None]) -> None:
        self.history: list[Record] = []
        self.interruption: BaseException | None = None
        self._job, self._folder, self._report = job, folder, report
        self._best = math.inf
        self._step_began = 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best": self._best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self._best = state_dict["history"], state_dict["best"]
        for record in self.history:
            self._report(record, True)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not self.history:
            self._record(trainer, module, {}, validate=True)

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self._step_began, module.seconds_drawing = time.perf_counter(), 0.0

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        record = {
            "train/loss": module.last_loss,
            "train/seconds": time.perf_counter() - self._step_began,
            "train/data_seconds": module.seconds_drawing,
        }
        step, settings = trainer.global_step, self._job.settings
        is_due = step % settings.validate_every == 0 or step == settings.max_steps
        self._record(trainer, module, record, is_due)
        if is_due:
            trainer.save_checkpoint(self._folder / "checkpoint.ckpt")

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.interruption = exception

    def _record(self, trainer: Trainer, module: Any, record: Record, validate: bool) -> None:
        step = trainer.global_step
        record = {"step": step, **record, **(module.validate() if validate else {})}
        loss = record.get("validation/loss")
        if loss is not None and not math.isfinite(loss):
            kept = "weights.pt holds the last good weights" if step else "no weights were good"
            raise NumericalError(f"the validation loss is not finite at step {step}; {kept}")
        if loss is not None and loss < self._best:
            self._best = loss
            if trainer.is_global_zero:
                training = self._job.describe() | {"outcome": {"step": step, "loss": loss}}
                save_weights(self._folder / "weights.pt", self._job.link, module.receiver, training)
        self.history.append(record)
        self._report(record, False)


def fit(job: Job, folder: Path, report: Callable[[Record, bool], None]) -> list[Record]:
    """Train into `folder`, continuing from its checkpoint if it has one. Returns the history.

    `report` gets each step's record, and whether it is replayed from the checkpoint.
    """
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    settings, device, keeper = job.settings, torch.device(job.device), _Keeper(job, folder, report)
    checkpoint = folder / "checkpoint.ckpt"
    with warnings.catch_warnings():
        # Lightning's advice on data loaders and idle GPUs does not apply to drawn blocks.
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index and settings.devices == 1 else settings.devices,
            num_nodes=settings.nodes,
            strategy="ddp_find_unused_parameters_true" if job.is_distributed else "auto",
            max_steps=settings.max_steps,
            max_epochs=-1,
            gradient_clip_val=1.0,
            callbacks=[keeper],
            plugins=[_CheckpointFiles()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
            default_root_dir=folder,
        )
        module = UnfoldedModule(job.receiver, job.stream, settings)
        try:
            trainer.fit(
                module, itertools.count(), ckpt_path=checkpoint if checkpoint.exists() else None
            )
        except SystemExit:
            # Lightning turns Ctrl-C and SIGTERM into an exit, which would pass for success.
            if isinstance(keeper.interruption, KeyboardInterrupt):
                raise keeper.interruption from None
            raise KeyboardInterrupt from None
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    return keeper.history
