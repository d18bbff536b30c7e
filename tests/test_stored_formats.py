"""Files that release 1.0.0 wrote. They never change, and every later release must open them."""

import shutil

import numpy as np
import pytest
import scipy.io

from tests.support import DATA, NO_WANDB, close
from unfolded import read_results

FORMATS = DATA / "formats" / "v1"
LINK = ["link.subcarriers=32", "link.pilots=8"]
TRAIN = [
    "train",
    *LINK,
    "receiver.iterations=1",
    "trainer.max_steps=2",
    "trainer.blocks=4",
    "trainer.validation_batches=1",
    "blocks=4",
    "snr_db=10",
    NO_WANDB,
]


def test_results():
    row = read_results(FORMATS / "run/results.csv")[0]
    assert (row.link, row.receiver, row.snr_db, row.metric, row.blocks) == (
        "multi_relay",
        "vi",
        10,
        "ber",
        4,
    )


def test_a_run_folder_with_its_checkpoint_and_progress_continues(cli, tmp_path, monkeypatch):
    shutil.copytree(FORMATS / "run", tmp_path / "run")
    # Everything is in the stored files, so nothing may be drawn again.
    monkeypatch.setattr("unfolded.Link.draw", lambda *_, **__: pytest.fail("work was lost"))
    cli(*TRAIN, "out=run")
    found, stored = (read_results(folder / "run/results.csv") for folder in (tmp_path, FORMATS))
    assert [row.value for row in found] == [row.value for row in stored]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("receiver", ["vi", "soft"])
def test_stored_weights_give_the_stored_llrs_on_stored_signals(cli, receiver, suffix):
    weights = FORMATS / ("run/weights.pt" if receiver == "vi" else "soft.pt")
    cli(
        "detect",
        *LINK,
        f"receiver={receiver}",
        f"weights={weights}",
        f"input={FORMATS}/blocks.{suffix}",
        "output=found.npz",
    )
    close(
        np.load("found.npz")["llr"],
        scipy.io.loadmat(FORMATS / f"detected_{receiver}.mat")["llr"],
        1e-2,
    )
