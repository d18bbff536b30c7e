"""Runs a page of the manual in this process, with its examples made small."""

import re
import runpy
import sys

from scripts.tutorial_plots import run_page
from tests.support import NO_WANDB

# Later overrides win, so these shrink an example without changing what it does.
SMALLER = {
    "evaluate": ["blocks=8", NO_WANDB],
    "train": [
        "blocks=8",
        "trainer.max_steps=3",
        "trainer.blocks=4",
        "trainer.validation_batches=1",
        "snr_db=10",
        NO_WANDB,
    ],
    "examples/sionna_channels.py": ["--realisations", "100"],
    "examples/llr_calibration.py": ["--blocks", "16"],
    "examples/ldpc.py": ["--blocks", "16"],
}
# Other tests run these; here they only have to be understood.
ONLY_PARSED = ("reproduce", "study", "benchmark", "demo")


def shrink(code):
    code = re.sub(r'\b(max_steps|blocks|slots)(=| = |": )\d+', r"\1\g<2>2", code)
    code = code.replace("iterations=1000", "iterations=20")
    # A page's cluster is not there, and the workers' own tests start one.
    return "" if "dask.distributed" in code else code


def run_small(page, cli, monkeypatch, only_parsed=ONLY_PARSED):
    def run_command(words):
        program, *words = words
        words += ["--help"] if words[0] in only_parsed else SMALLER.get(words[0], [])
        if program == "unfolded":
            cli(*words)
        else:
            monkeypatch.setattr(sys, "argv", words)
            runpy.run_path(words[0], run_name="__main__")

    run_page(page, run_command, shrink)
