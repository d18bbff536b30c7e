"""Runs a training job in Lightning, or continues it."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelSummary, ProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfolded.dsp.random import seeded_layers
from unfolded.errors import InputError, NumericalError
from unfolded.formats.weights import read_weights
from unfolded.receivers.making import rebuild
from unfolded.training.cluster import is_first_process, srun_tasks
from unfolded.training.crew import Crew
from unfolded.training.data import LinkDataModule
from unfolded.training.interrupts import Interrupted, Interrupts, end_children
from unfolded.training.job import Job
from unfolded.training.keeper import CheckpointFiles, Keeper, Record, Report
from unfolded.training.module import ReceiverModule
from unfolded.unfolding.weights import adopt

_DATA_KEYS = ("blocks", "snr_db", "variations", "validate_every", "validation_batches")
_MODULE_KEYS = tuple(inspect.signature(ReceiverModule).parameters)[1:]


def fit(job: Job, folder: Path | None, report: Report, crew: Crew | None = None) -> list[Record]:
    """Train `job.receiver`, and leave it with its best weights. Returns the history.

    With a `folder`, the weights and the checkpoint are kept there, and it continues from them.
    The processes of a `crew` share each step.
    """
    keys = _keys(job, _DATA_KEYS)
    data = LinkDataModule(job.link, seed=job.seed, precision=job.precision, **keys)
    data.is_shared = job.workers > 1
    keeper, checkpoint = Keeper(job, data, folder, report), folder and folder / "checkpoint.ckpt"
    if checkpoint and checkpoint.exists():
        saved = CheckpointFiles().load_checkpoint(checkpoint)
        keeper.load_state_dict(saved["callbacks"][Keeper.state_key])
        begun = saved.get("hyper_parameters", {}).get("receiver", {})
        if begun.get("name") == "cnn" and "network" in begun["unfolded"]:
            job.receiver = rebuild(begun)  # a run goes on with the network that it began with
    for record in keeper.history:
        report(record, True)
    steps = keeper.history[-1]["step"] if keeper.history else 0
    if steps < job.settings.max_steps and not keeper.has_stopped:
        try:
            others = (
                crew.running(partial(fit, job, folder, lambda *_: None)) if crew else nullcontext()
            )
            with _quietly(), seeded_layers(job.seed), patch.dict(os.environ), others:
                _run(job, data, keeper, folder, checkpoint if keeper.history else None)
        except NumericalError as error:
            kept = ""
            if folder and keeper.history:
                kept = f"; {folder / 'weights.pt'} holds the last good weights"
            raise NumericalError(f"{error}. Training stopped{kept}.") from None
    # Under srun without `out`, each process has a folder of its own, and only the first writes.
    weights = folder / "weights.pt" if folder and (folder / "weights.pt").exists() else None
    if not (weights or keeper.best_weights):
        raise InputError(f"{folder}: its weights.pt is gone. Choose a new folder.")
    adopt(job.receiver, read_weights(weights) if weights else keeper.best_weights, weights)
    job.receiver.zero_grad()
    return keeper.history


def _run(
    job: Job, data: LinkDataModule, keeper: Keeper, folder: Path | None, checkpoint: Path | None
) -> None:
    settings, device, interrupts = job.settings, torch.device(job.device), Interrupts()
    module = ReceiverModule(job.receiver, **_keys(job, _MODULE_KEYS))
    devices, is_parallel = settings.devices * job.workers, job.is_distributed or job.workers > 1
    try:
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index and devices == 1 else devices,
            num_nodes=settings.nodes,
            strategy=_Ddp(find_unused_parameters=True) if is_parallel else "auto",
            max_steps=settings.max_steps,
            max_epochs=-1,
            accumulate_grad_batches=settings.accumulate,
            gradient_clip_val=1.0,
            num_sanity_val_steps=0 if checkpoint else -1,  # the validation at step 0
            callbacks=[*job.callbacks, interrupts, keeper],
            plugins=[CheckpointFiles(), *_cluster(job)],
            # Callbacks such as LearningRateMonitor need a logger.
            logger=CSVLogger(folder, "lightning") if folder and job.callbacks else False,
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in job.callbacks),
            enable_model_summary=any(isinstance(each, ModelSummary) for each in job.callbacks),
            default_root_dir=folder,
        )
        with interrupts.watching(trainer):
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
    except MisconfigurationException as error:
        raise InputError(" ".join(str(error).split())[:300]) from None
    except (Interrupted, SystemExit):
        # Lightning turns Ctrl-C into an exit, which would pass for success.
        if not interrupts.seen:
            raise
    finally:
        if is_parallel and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
    if interrupts.seen and job.is_distributed and not is_first_process():
        raise SystemExit(0)  # Lightning kills the first process if another one fails
    if interrupts.seen:
        end_children(trainer)
        raise KeyboardInterrupt


class _Ddp(DDPStrategy):
    """Blocks that settle early leave layers unused in some steps. Torch prints a warning, which no
    filter reaches, after a step that uses them all. So it is shown a spare parameter."""

    def _setup_model(self, model: torch.nn.Module) -> Any:
        model.spare = torch.nn.Parameter(next(model.parameters()).new_zeros(1))
        try:
            return super()._setup_model(model)
        finally:
            del model.spare


def _keys(job: Job, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: getattr(job.settings, key) for key in keys}


def _cluster(job: Job) -> list[Any]:
    """Lightning takes any SLURM allocation for a sign that `srun` started its processes."""
    if job.is_distributed and srun_tasks() > 1:
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(job.settings.devices))
        return []
    if job.is_distributed and TorchElasticEnvironment.detect():
        return []
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        del os.environ[name]
    if job.workers > 1:  # which tells Lightning that the processes have been started
        os.environ.update(LOCAL_RANK=str(torch.distributed.get_rank()), NODE_RANK="0")
        os.environ.pop("GROUP_RANK", None)
        return [LightningEnvironment()]
    environment = LightningEnvironment()
    if not job.is_distributed:
        environment.set_global_rank(0)
    return [environment]


@contextmanager
def _quietly() -> Iterator[None]:
    with ExitStack() as restoring, warnings.catch_warnings():
        for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
            logger = logging.getLogger(name)
            restoring.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        # Lightning's advice on data loaders and idle GPUs does not apply to drawn blocks.
        warnings.filterwarnings("ignore", module="lightning")
        yield
