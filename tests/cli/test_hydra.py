"""Hydra's own flags, keys and sweepers."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

from tests.cli.test_runs import TRAIN
from tests.support import DATA, NO_WANDB, ROOT
from unfolded import read_results

TINY = ["evaluate", "link.subcarriers=32", "link.pilots=8", "receiver=ls", "snr_db=9", "blocks=2"]
TINY += [NO_WANDB]


def runs():
    return sorted(path.parent.as_posix() for path in Path().rglob("results.csv"))


def test_flags_that_only_show(cli):
    assert yaml.safe_load(cli(*TINY, "--cfg", "job"))["link"]["pilots"] == 8
    assert (
        cli(*TINY, "out=o/${link.name}", "--cfg", "job", "--resolve", "-p", "out")
        == "o/multi_relay\n"
    )
    assert "launcher:" in cli("train", "--cfg", "hydra") and "Hydra" in cli("train", "--hydra-help")
    assert "link/multi_relay" in cli("train", "--info", "defaults")
    assert "Config search path" in cli("train", "--info")
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("words", "folders"),
    [
        ("hydra.run.dir=here", ["here"]),
        ("hydra.run.dir=here hydra.job.chdir=true", ["here"]),
        ("out=o/${link.name}-${seed}", ["o/multi_relay-0"]),
        ("-m seed=1,2 hydra.sweep.dir=s", ["s/0", "s/1"]),
        ("-m seed=1,2 out=s hydra.sweep.subdir=seed${seed}", ["s/seed1", "s/seed2"]),
        ("hydra.mode=MULTIRUN link.profile=uniform,exponential out=s", ["s/0", "s/1"]),
        ("-m seed=1,2 out=o/${link.name}-${seed}", ["o/multi_relay-1", "o/multi_relay-2"]),
        ("-m seed=1,2 out=o/${link.name}", ["o/multi_relay/0", "o/multi_relay/1"]),
        ("-m link.profile=choice(epa,eva) out=${link.profile}", ["epa", "eva"]),
        (
            "-m receiver=glob(*,exclude=[*_*,a*,c*,h*,lm*,soft,vi]) out=${receiver.name}",
            ["genie", "ls", "tikhonov"],
        ),
    ],
)
def test_where_runs_go(cli, words, folders):
    cli(*TINY, *words.split())
    assert runs() == folders and not Path("runs").exists()


def test_a_folder_that_is_named_twice_or_in_vain_gets_a_warning(cli):
    assert "hydra.run.dir counts" in cli(*TINY, "out=a", "hydra.run.dir=b") and runs() == ["b"]
    assert "has no effect" in cli(*TINY, "hydra.sweep.dir=c", "out=b")
    assert "link.nmae" in cli(*TINY, "out=${link.nmae}", status=2)


def test_a_saved_config_runs_again(cli):
    cli(*TINY, "out=first ${x}", "seed=4", "baselines=[genie]")
    cli("evaluate", "--config-name", "first ${x}/config.yaml")
    cli("evaluate", "--config-dir", "first ${x}", "--config-name", "config", "out=second")
    cli("evaluate", "-cp", "first ${x}", "-cn", "config.yaml", "hydra.run.dir=third", "receiver=vi")
    first, second, third = map(read_results, runs())
    assert first == second and (third[0].receiver, third[0].seed) == ("vi", 4)


def test_a_released_config_runs_again(cli):
    shutil.copytree(DATA / "formats/v1/run", "run")
    cli("train", "--config-name", "run/config", "out=again", "threads=1")
    found, stored = (read_results(name) for name in ("again", "run"))
    assert [(r.recipe, r.settings, r.blocks) for r in found] == [
        (r.recipe, r.settings, r.blocks) for r in stored
    ]


def test_a_new_key_makes_a_released_folder_foreign_only_away_from_its_default(cli):
    shutil.copytree(DATA / "formats/v1/evaluated/multi_relay", "run")
    command = ["evaluate", "--config-name", "run/config.yaml", "out=run"]
    assert "split was None, now validation" in cli(*command, "split=validation", status=2)
    cli(*command, "split=test", "threads=2")


def test_a_users_primary_config_and_groups(cli):
    Path("conf/stop").mkdir(parents=True)
    Path("conf/stop/few.yaml").write_text("max_blocks: 3\n")
    Path("conf/mine.yaml").write_text(
        "defaults: [evaluate, _self_, override stop: few, override receiver: ls]\n"
        "hydra: {mode: MULTIRUN, sweeper: {params: {seed: 'range(2)'}}}\nsnr_db: 9\nout: s\n"
    )
    cli("evaluate", "-cd", "conf", "-cn", "mine", NO_WANDB)
    assert [(read_results(run)[0].seed, read_results(run)[0].blocks) for run in runs()] == [
        (0, 3),
        (1, 3),
    ]


def test_optuna_minimises_the_validation_loss(cli):
    search = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1"]
    space = ["trainer.learning_rate=tag(log,interval(0.01,0.3))", "trainer.max_steps=1"]
    cli(*TRAIN, *search, *space, "out=s", NO_WANDB)
    losses = [torch.load(f"{run}/weights.pt")["training"]["outcome"]["loss"] for run in runs()]
    assert yaml.safe_load(Path("s/optimization_results.yaml").read_text())["best_value"] == min(
        losses
    )
    assert "test blocks" in cli(*TINY, *search, "link.xi=interval(0.1,0.9)", "out=t")
    assert "test blocks" not in cli(
        *TINY, *search, "link.xi=interval(0.1,0.9)", "out=v", "split=validation"
    )
    best = min(read_results(f"v/{job}")[0].value for job in "01")
    assert yaml.safe_load(Path("v/optimization_results.yaml").read_text())["best_value"] == best


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ("unfolded tr", "train"),
        ("unfolded train trainer.max", "trainer.max_steps="),
        ("unfolded evaluate link=sf", "link=sfbc_relay"),
        ("unfolded evaluate link=sfbc_relay link.scen", "link.scenario="),
    ],
)
def test_completion(cli, monkeypatch, line, wanted):
    monkeypatch.setenv("COMP_LINE", line)
    assert cli("-sc", "query=bash").split() == [wanted]


def test_completion_installs_in_bash():
    script = """eval "$(unfolded -sc install=bash)"; complete -p unfolded
    COMP_LINE="unfolded ev" COMP_CWORD=1 hydra_bash_completion; echo "$COMPREPLY" """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = subprocess.check_output(
        ["bash", "-c", script], env=os.environ | {"PATH": path}, cwd=ROOT, text=True
    )
    assert printed.split()[-2:] == ["unfolded", "evaluate"]
