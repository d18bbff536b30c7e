"""The real W&B client, against a mock server."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import wandb

import unfolded
from tests.cli.test_runs import EVALUATE, TRAIN, kill_after_progress
from tests.support import small_link, wandb_records
from tests.wandb_server import serving


@pytest.fixture
def server(monkeypatch, tmp_path_factory):
    with serving(monkeypatch, tmp_path_factory.mktemp("wandb")) as running:
        yield running


def sync(folder):
    attempts = map(str, Path(folder).glob("wandb/offline-run-*"))
    command = [sys.executable, "-m", "wandb", "sync", *attempts]
    return subprocess.run(command, capture_output=True, text=True)


def steps(server):
    return [row["step"] for row in server.history if "train/loss" in row]


def test_a_run_that_was_killed_continued_and_moved_uploads_whole(cli, tmp_path, server):
    command = [*TRAIN, "trainer.max_steps=60", "trainer.validate_every=5", "out=run"]
    kill_after_progress(command, tmp_path / "run", "checkpoint.ckpt", signal.SIGKILL)
    cli(*command)
    Path("run").rename("moved")
    synced, weights = sync("moved"), Path("moved/weights.pt").read_bytes()
    assert synced.returncode == 0 and "ERROR" not in synced.stderr, synced.stderr
    assert server.exit_codes == [0] and steps(server) == list(range(1, 61))
    assert sorted(server.committed) == ["model", "run_table", "run_table"]
    assert server.uploads["/artifacts/weights.pt"] == weights


def test_on_another_machine_the_files_upload_and_a_repeat_restores_the_artifacts(
    cli, server, monkeypatch
):
    monkeypatch.setenv("WANDB_DATA_DIR", str(Path("first machine").resolve()))
    cli(*TRAIN, "trainer.max_steps=2", "out=run")
    Path("run").rename("copy")
    shutil.rmtree("first machine")
    sync("copy")
    assert server.uploads["/files/weights.pt"] == Path("copy/weights.pt").read_bytes()
    assert steps(server) == [1, 2] and not server.committed
    cli("train", "--config-name", "copy/config.yaml", "out=copy")
    sync("copy")
    assert "model" in server.committed


def test_wandbs_variables_are_defaults_that_keys_replace(cli, server, monkeypatch):
    variables = {"MODE": "online", "PROJECT": "theirs", "DIR": "elsewhere", "TAGS": "a,b"}
    for name, value in variables.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    assert "W&B failed" not in cli(*EVALUATE, "blocks=2", "out=run")
    assert (server.runs[0]["project"], server.runs[0]["tags"]) == ("theirs", ["a", "b"])
    assert server.exit_codes == [0] and list(Path("elsewhere/wandb").glob("run-*"))
    assert "WANDB_SERVICE" not in os.environ and not Path("run/wandb").exists()
    keys = ["wandb.mode=offline", "wandb.project=mine", "wandb.tags=[c,2]", "wandb.dir=null"]
    cli(*EVALUATE, "blocks=2", "out=run", *keys)
    (run,) = [record.run for record in wandb_records("run")[0] if record.HasField("run")]
    assert (run.project, list(run.tags)) == ("mine", ["c", "2"])


def test_a_users_open_run_stays_open(tmp_path):
    with wandb.init(mode="offline", dir=tmp_path) as own:
        unfolded.evaluate(small_link("multi_relay"), "ls", 9, blocks=2, out=tmp_path / "run")
        assert wandb.run is own
        own.log({"after": 1})
    wandb.teardown()
    assert len(wandb_records(tmp_path / "run")) == 1
    assert "after" in str(wandb_records(tmp_path))
