import pytest
import torch
import yaml

from tests.cli.test_runs import EVALUATE, TRAIN
from tests.support import NO_WANDB, ROOT, close, composed, run_command, wandb_records
from unfolded import read_results
from unfolded.cli.runs import Train


def test_two_processes_equal_one_that_sees_both_ranks_blocks(cli, tmp_path):
    command = [*TRAIN, "trainer.max_steps=3", NO_WANDB]
    run_command(*command, "trainer.devices=2", "out=two", cwd=tmp_path)
    cli(*command, "trainer.accumulate=2", "out=one")
    cli(*command, "out=half")
    two, one, half = (
        torch.load(tmp_path / name / "checkpoint.ckpt", weights_only=True)
        for name in ("two", "one", "half")
    )

    def gradients(checkpoint):
        """Adam's first moment is a fixed linear combination of the gradients of all steps."""
        states = checkpoint["optimizer_states"][0]["state"].values()
        return torch.cat([state["exp_avg"].flatten() for state in states])

    close(gradients(two), gradients(one), 1e-4)
    assert not torch.allclose(gradients(two), gradients(half), rtol=0.05)
    for key, value in one["state_dict"].items():
        close(two["state_dict"][key], value, 1e-3)
    assert (tmp_path / "two/results.csv").exists()


@pytest.mark.parametrize(
    "launcher",
    [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
    ids=["basic", "joblib", "submitit"],
)
def test_a_sweep_gives_each_job_a_folder_and_a_run_in_one_group(cli, tmp_path, launcher):
    run_command(
        *EVALUATE, "--multirun", *launcher, "seed=1,2", "blocks=20", "out=my sweep", cwd=tmp_path
    )
    jobs = [tmp_path / "my sweep" / name for name in "01"]
    runs = [
        next(r.run for r in records if r.HasField("run"))
        for job in jobs
        for records in wandb_records(job)
    ]
    assert len({run.run_id for run in runs}) == 2 and runs[0].run_group == runs[1].run_group != ""
    for name in ("first", "second"):  # the first comparison must not count in the second
        cli("compare", "my sweep", f"out=my sweep/{name}")
    mean, *parts = (
        read_results(folder / "results.csv")[0] for folder in (tmp_path / "my sweep/second", *jobs)
    )
    assert (mean.value, mean.blocks) == (pytest.approx((parts[0].value + parts[1].value) / 2), 40)


def test_compare_averages_over_training_seeds(cli, tmp_path):
    cli(*TRAIN, "--multirun", "seed=1,2", "trainer.max_steps=1", "out=sweep", NO_WANDB)
    cli("compare", "sweep", "out=all")
    rows = read_results(tmp_path / "all/results.csv")
    assert len({row.curve for row in rows}) == 2 and {row.blocks for row in rows} == {16}


def test_the_wandb_sweep_config_makes_a_valid_command():
    sweep = yaml.safe_load((ROOT / "examples/wandb_sweep.yaml").read_text())
    chosen = [
        f"{key}={space.get('max') or space['values'][-1]}"
        for key, space in sweep["parameters"].items()
    ]
    task = Train(composed(sweep["command"][1], *sweep["command"][2:-1], *chosen))
    assert task.training.job.receiver.depth == 6
    assert task.keys.trainer.shared and task.keys.wandb.mode == "online"
