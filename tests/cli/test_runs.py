"""Run folders, W&B, and surviving what can go wrong."""

import json
import resource
import signal

import filelock
import pytest
import torch
import yaml

from tests.support import NO_WANDB, run_command, start_command, wait_for, wandb_records
from unfolded import read_results

SMALL = ["link.subcarriers=32", "link.pilots=8"]
EVALUATE = ["evaluate", *SMALL, "receiver=tikhonov", "snr_db=[10,20]"]
TRAIN = [
    "train",
    *SMALL,
    "receiver.iterations=1",
    "trainer.learn=[softness,confidence]",
    "trainer.blocks=8",
    "trainer.validation_batches=1",
    "blocks=8",
    "snr_db=10",
]


def logged(records):
    rows = [record.history.item for record in records if record.HasField("history")]
    return [
        {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in row}
        for row in rows
    ]


@pytest.mark.renders
def test_wandb_holds_config_curves_values_tables_plots_and_weights(cli, tmp_path):
    cli(*TRAIN, "trainer.max_steps=4", "trainer.validate_every=2", "out=run")
    folder = tmp_path / "run"
    (records,) = wandb_records(folder)
    run = next(record.run for record in records if record.HasField("run"))
    config = {item.key: json.loads(item.value_json) for item in run.config.update}
    assert config["link"]["pilots"] == 8 and config["trainer"]["max_steps"] == 4
    history = logged(records)
    assert [row["step"] for row in history if "train/loss" in row] == [1, 2, 3, 4]
    assert [row["step"] for row in history if "validation/loss" in row] == [0, 2, 4]
    (files,) = folder.glob("wandb/offline-run-*/files")
    media = {
        key[:-5]: files / path
        for row in history
        for key, path in row.items()
        if key.endswith(".path")
    }
    assert ["softness", 1] in [
        row[:2] for row in json.loads(media["learned_values"].read_text())["data"]
    ]
    table = json.loads(media["results"].read_text())
    values = [row[table["columns"].index("value")] for row in table["data"]]
    assert values == [row.value for row in read_results(folder / "results.csv")]
    for name in ("results", "training", "learned"):
        assert media[f"plots/{name}"].read_bytes() == (folder / f"{name}.png").read_bytes()
    (artifact,) = [
        r.artifact for r in records if r.HasField("artifact") and r.artifact.type == "model"
    ]
    (entry,) = artifact.manifest.contents
    assert (tmp_path / entry.local_path).read_bytes() == (folder / "weights.pt").read_bytes()
    assert yaml.safe_load((folder / "config.yaml").read_text())["link"] == config["link"]
    assert json.loads((folder / "run.json").read_text())["versions"]["torch"] == torch.__version__


@pytest.mark.parametrize("broken", ["init", "Table"])
def test_a_failing_wandb_costs_no_result(cli, tmp_path, monkeypatch, broken):
    def fail(*_, **__):
        raise RuntimeError("service is down")

    monkeypatch.setattr(f"wandb.{broken}", fail)
    assert cli(*EVALUATE, "blocks=4", "out=run").count("W&B failed") == 1
    assert {row.snr_db for row in read_results(tmp_path / "run/results.csv")} == {10, 20}


def test_a_used_folder_refuses_another_config_changed_files_and_a_second_process(cli, tmp_path):
    profile = tmp_path / "p.csv"
    profile.write_text("delay_ns,power_db\n0,0\n2000,-3\n")
    command = [*EVALUATE, "blocks=4", "link.profile=p.csv", "out=run", NO_WANDB]
    cli(*command)
    before = (tmp_path / "run/results.csv").read_bytes()
    assert "seed was 0, now 1" in cli(*command, "seed=1", status=2)
    assert "verb was evaluate" in cli("train", "out=run", status=2)
    with filelock.FileLock(tmp_path / "run/.lock"):
        assert "in use" in cli(*command, status=2)
    profile.write_text("delay_ns,power_db\n0,0\n2000,-6\n")
    assert "content of p.csv" in cli(*command, status=2)
    (tmp_path / "run/run.json").unlink()
    assert "already holds results.csv" in cli(*command, status=2)
    assert (tmp_path / "run/results.csv").read_bytes() == before


def test_a_full_disk_costs_no_finished_result(cli, tmp_path):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    command = [*EVALUATE, "blocks=4", NO_WANDB]
    cli(*command, "out=whole")
    printed = run_command(*command, "out=run", cwd=tmp_path, status=1, preexec_fn=limit_file_size)
    assert "results.png" in printed and "Traceback" not in printed
    assert read_results(tmp_path / "run/results.csv") == read_results(
        tmp_path / "whole/results.csv"
    )
    assert not list(tmp_path.rglob(".partial*")) and not (tmp_path / "run/results.png").exists()


def kill_after_progress(command, folder, pattern, how):
    """Signal the command once it has saved something new."""

    def stamps():
        return {(path, path.stat().st_mtime_ns) for path in folder.glob(pattern)}

    before = stamps()
    process = start_command(*command, cwd=folder.parent)
    assert wait_for(process, lambda: stamps() != before) is None
    process.send_signal(how)
    printed = wait_for(process)
    assert process.returncode == (-how if how == signal.SIGKILL else 130), printed
    assert "Traceback" not in printed


@pytest.mark.parametrize(
    ("command", "pattern", "outputs"),
    [
        (
            [*TRAIN, "trainer.max_steps=120", "trainer.validate_every=10"],
            "checkpoint.ckpt",
            ["learned.csv"],
        ),
        (
            ["evaluate", *SMALL, "snr_db=[0,5,10,15,20,25]", "blocks=1000"],
            "progress/[!.]*",
            ["results.csv"],
        ),
        (
            ["reproduce", "paper=lalos2010"],
            "progress/[!.]*",
            ["results.csv", "claims.csv", "lalos2010/figure01.csv"],
        ),
    ],
    ids=["train", "evaluate", "reproduce"],
)
def test_killed_runs_continue_to_the_same_results_in_the_same_wandb_run(
    cli, tmp_path, command, pattern, outputs
):
    cli(*command, "out=whole", NO_WANDB)
    for how in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        kill_after_progress([*command, "out=run"], tmp_path / "run", pattern, how)
    cli(*command, "out=run")
    for name in outputs:
        assert (tmp_path / "run" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    runs = wandb_records(tmp_path / "run", "wandb/earlier/*") + wandb_records(tmp_path / "run")
    assert len(runs) == 4 and len(wandb_records(tmp_path / "run")) == 1
    assert (
        len({record.run.run_id for records in runs for record in records if record.HasField("run")})
        == 1
    )
    if command[0] == "train":
        assert [row["step"] for row in logged(runs[-1]) if "train/loss" in row] == list(
            range(1, 121)
        )
