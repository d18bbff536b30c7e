"""The manual's examples run, and what it names exists."""

import re
import runpy
import shlex
import shutil
import sys

import pytest

from tests.support import NO_WANDB, ROOT
from unfolded.links import LINKS, Link
from unfolded.receivers.names import METHODS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# Later overrides win, so these shrink an example without changing what it does.
SMALLER = {
    "evaluate": ["blocks=8", NO_WANDB],
    "train": [
        "blocks=8",
        "trainer.max_steps=9",
        "trainer.blocks=4",
        "trainer.validation_batches=1",
        "snr_db=10",
        NO_WANDB,
    ],
    "examples/sionna_channels.py": ["--realisations", "100"],
    "examples/llr_calibration.py": ["--blocks", "16"],
    "examples/ldpc.py": ["--blocks", "16"],
}


@pytest.mark.parametrize(
    "page",
    [
        "getting-started",
        "python",
        "configuration",
        "unfolding",
        "your-own-data",
        "own-grid",
        "extending",
        "parts",
        "standard",
        "designs",
        "measured-channels",
        "withheld",
    ],
)
def test_the_examples_on_a_page_run_in_order(cli, tmp_path, monkeypatch, page):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    # Other tests run these; here they only have to be understood.
    smaller = SMALLER | {verb: ["--help"] for verb in ("reproduce", "study")}
    blocks = re.findall(
        r"```(sh|python)\n(.*?)```", (ROOT / f"docs/{page}.md").read_text("utf-8"), re.S
    )
    blocks = [block for block in blocks if "experiment=umi_" not in block[1]]  # many minutes
    assert blocks
    names = {}
    for language, code in blocks:
        if language == "python":
            exec(re.sub(r"(max_steps|blocks)=\d+", r"\1=2", code), names)
            continue
        for program, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
            words += smaller.get(words[0], [])
            if program == "unfolded":
                cli(*words)
            elif program == "python":
                monkeypatch.setattr(sys, "argv", words)
                runpy.run_path(words[0], run_name="__main__")
            elif program == "cp":
                for source in words[:-1]:
                    shutil.copy(source, words[-1])
            else:
                assert program == "pip"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert target.startswith("https:") or (page.parent / target).exists(), target


@pytest.mark.parametrize("name", LINKS)
def test_a_systems_page_has_its_settings_and_names_real_functions(name):
    text = (ROOT / f"docs/systems/{name}.md").read_text("utf-8")
    shared = set(Link.model_fields)
    assert all(f"`{key}`" in (ROOT / "docs/configuration.md").read_text("utf-8") for key in shared)
    assert all(f"`{key}`" in text for key in set(LINKS[name].model_fields) - shared)
    source = "".join(path.read_text("utf-8") + path.stem for path in ROOT.glob("unfolded/**/*.py"))
    table = text.split("| Computed by |")[1].split("\n\n")[0]
    for function in re.findall(r"(\w+)`", table):
        assert re.search(rf"def {function}\(|class {function}\b|\.{function} import", source), (
            function
        )


def test_every_learnable_value_is_in_the_manual():
    text = (ROOT / "docs/unfolding.md").read_text("utf-8")
    assert all(f"`{name}`" in text for kind in METHODS.values() for name in kind().learnables)
