"""SLURM's variables, login nodes and signals."""

import os
import signal
import socket
import sys
from pathlib import Path

import psutil
import pytest
import torch

from tests.cli.test_runs import TRAIN
from tests.support import NO_WANDB, close, start_command, wait_for

SHORT = [*TRAIN, "trainer.max_steps=2", NO_WANDB]
ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job", "SLURM_NODEID": "0"}


def weights(folder):
    return torch.load(Path(folder, "checkpoint.ckpt"))["state_dict"]["receiver.softness.level"]


def finish(process, status=0):
    printed = wait_for(process)
    assert process.returncode == status and "Traceback" not in printed, printed


@pytest.mark.parametrize("verb", ["train", "evaluate"])
def test_a_gpu_sweep_is_submitted_from_a_machine_without_one(cli, tmp_path, monkeypatch, verb):
    submitted = []

    def launch(self, jobs, initial_job_idx):
        submitted.extend(jobs)
        return []

    sweep = [verb, "-m", "device=cuda:9", "seed=1,2"]
    assert "device=cuda:9" in cli(*sweep, status=2)
    assert "names no device" in cli(*sweep, "device=gpu", "hydra/launcher=submitit_slurm", status=2)
    plugin = sys.modules["hydra_plugins.hydra_submitit_launcher.submitit_launcher"]
    monkeypatch.setattr(plugin.SlurmLauncher, "launch", launch)
    cli(*sweep, "hydra/launcher=submitit_slurm")
    assert len(submitted) == 2


def test_one_process_trains_in_any_allocation_and_a_wrong_task_count_is_named(cli, monkeypatch):
    for name, value in (ALLOCATION | {"SLURM_NTASKS": "4", "SLURM_PROCID": "3"}).items():
        monkeypatch.setenv(name, value)
    assert "Weights:" in cli(*SHORT) and os.environ["SLURM_NTASKS"] == "4"
    assert "srun started 4" in cli(*SHORT, "trainer.devices=2", status=2)


def test_two_processes_train_whether_we_or_srun_start_them(cli, tmp_path):
    cli(*SHORT, "trainer.accumulate=2", "out=one")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    for tasks in (1, 2):
        processes = [
            start_command(
                *SHORT,
                "trainer.devices=2",
                f"out=tasks{tasks}",
                cwd=tmp_path,
                env=os.environ
                | ALLOCATION
                | address
                | {"SLURM_NTASKS": str(tasks)}
                | dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID"), str(rank)),
            )
            for rank in range(tasks)
        ]
        for process in processes:
            finish(process)
        close(weights(f"tasks{tasks}"), weights("one"), 1e-4)


@pytest.mark.parametrize("target", ["first", "all"])
def test_sigterm_ends_every_process(tmp_path, target):
    long = ["trainer.max_steps=100000", "trainer.validate_every=3", "trainer.devices=2", "out=run"]
    process = start_command(*SHORT, *long, cwd=tmp_path)
    assert wait_for(process, (tmp_path / "run/checkpoint.ckpt").exists) is None
    first = psutil.Process(process.pid)
    (second,) = first.children()
    for each in {"first": [first], "all": [first, second]}[target]:
        each.send_signal(signal.SIGTERM)
    finish(process, 130)
    assert not second.is_running()
