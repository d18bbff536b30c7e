import os

import pytest
import torch
from hypothesis import settings
from PIL import Image

from tests.slow import SLOW
from unfolded.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
# The suite runs in two processes, and starts more.
os.environ["OMP_NUM_THREADS"] = os.environ["LOKY_MAX_CPU_COUNT"] = "1"
torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the tests that `SLOW` lists, before `-m` selects by the marks."""
    for item in items:
        test = item.nodeid.removeprefix("tests/").partition("[")[0]
        if test in SLOW or test.partition("::")[0] in SLOW:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def own_wandb_folder(tmp_path_factory, monkeypatch):
    """W&B stages artifacts in the home folder, and takes a user's settings from variables."""
    for name in [name for name in os.environ if name.startswith(("WANDB_", "SLURM_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("WANDB_DATA_DIR", str(tmp_path_factory.getbasetemp() / "wandb-data"))


@pytest.fixture(autouse=True)
def quick_figures(request, monkeypatch):
    """Rendering would take most of the suite's time, so only tests marked `renders` do it."""

    def save_blank(figure, stem):
        path = stem.with_name(f"{stem.name}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (1, 1)).save(path)
        return path

    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr("unfolded.reporting.canvas.PaperFigure.save_both", save_blank)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process and in an empty folder. Returns all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return run
