import os
import signal

import psutil
import pytest
import torch

import unfolded
from tests.support import NO_WANDB, close, small_link, start_command, wait_for
from unfolded.errors import InputError, SettingsWarning, WorkerError
from unfolded.receivers.soft import Soft

KEYS = {
    "iterations": 2,
    "max_steps": 6,
    "learning_rate": 0.02,
    "validate_every": 2,
    "validation_batches": 3,
}


def soft_that(act):
    """A class that no other process can import, as in a notebook. It calls `act` in workers."""
    parent = os.getpid()

    class Own(Soft):
        name = "own"

        def start(self, operator, layer):
            if os.getpid() != parent:
                act(len(layer.snr))
            return super().start(operator, layer)

    return Own


@pytest.mark.parametrize(
    "keys",
    [{"loss": "both", "accumulate": 2, "snr_db": (20, 30)}, {"design": True, "papr_db": 12.0}],
    ids=["receiver", "design"],
)
def test_workers_share_a_steps_blocks_and_give_the_same_weights(tmp_path, capfd, keys):
    link, own = small_link("multi_relay"), soft_that(lambda n: (tmp_path / str(n)).touch())
    keys = KEYS | keys | {"blocks": 11, "precision": "double"}
    one, two = (unfolded.train(link, own, workers=count, **keys) for count in (1, 2))
    assert (tmp_path / "5").exists() and not capfd.readouterr().err
    assert one.softness.level.abs().max() > 0.001
    for name, value in one.state_dict().items():
        close(two.state_dict()[name], value, 1e-4)
    assert not torch.distributed.is_initialized()


def test_a_worker_that_fails_is_named():
    with pytest.raises(WorkerError, match="a worker failed: ZeroDivisionError"):
        unfolded.train(small_link("multi_relay"), soft_that(lambda _: 1 / 0), workers=2, **KEYS)


def test_ctrl_c_ends_all_and_one_process_continues(cli, tmp_path):
    command = ["train", "link.subcarriers=32", "link.pilots=8", "receiver.iterations=1", NO_WANDB]
    command += ["trainer.max_steps=60", "trainer.blocks=4", "trainer.validate_every=5"]
    command += ["trainer.validation_batches=2", "blocks=4", "precision=double"]
    process = start_command(*command, "workers=2", "out=two", cwd=tmp_path, start_new_session=True)
    assert wait_for(process, (tmp_path / "two/checkpoint.ckpt").exists) is None
    family = psutil.Process(process.pid).children()
    os.killpg(process.pid, signal.SIGINT)
    printed = wait_for(process)
    assert (process.returncode, "Traceback" in printed) == (130, False), printed
    assert family and not any(each.is_running() for each in family)
    for name in ("two", "one"):
        cli(*command, f"out={name}")
    one, two = (torch.load(tmp_path / x / "checkpoint.ckpt")["state_dict"] for x in ("one", "two"))
    for name, value in one.items():
        close(two[name], value, 1e-2)


def test_workers_that_cannot_share_are_told_why():
    link = small_link("multi_relay")
    with pytest.raises(InputError, match=r"workers=2 .* trainer.devices"):
        unfolded.train(link, "vi", workers=2, devices=2)
    with pytest.warns(SettingsWarning, match="a step has 1 blocks"):
        unfolded.train(link, "vi", workers=2, blocks=1, **KEYS)
