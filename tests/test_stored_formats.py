"""Files that the releases wrote. They never change, and every later release must open them."""

import csv
import shutil

import numpy as np
import pytest
import scipy.io

from tests.support import DATA, NO_WANDB, SMALL, close, small_link
from unfolded import read_channels, read_results

FORMATS, SECOND = DATA / "formats" / "v1", DATA / "formats" / "v2"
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


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_channel_files(version):
    path = DATA / "formats" / version / "channels.npz"
    taps = np.arange(1, 21)[:, None, None] * np.c_[[1, 1j, -1, 2]] * [1, 0.5j]
    close(read_channels(path).taps, taps.reshape(-1, 2))
    link = small_link("mimo_uplink", subcarriers=8, subcarrier_spacing_hz=480e3, channel_file=path)
    truth = link.draw(3, 0.0)[1]
    tones = np.fft.fftshift(np.fft.fft(taps, 8), 2)
    wanted = tones[16 + truth.rows] / np.sqrt(np.mean(np.abs(tones[:14]) ** 2))
    close(truth.channels["end_to_end"][..., 0, :], wanted, 1e-5)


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


def test_an_interrupted_training_ends_as_the_release_would_have_ended_it(cli, tmp_path):
    shutil.copytree(FORMATS / "interrupted", tmp_path / "run")
    steps = ["trainer.max_steps=7", "trainer.validate_every=2", "trainer.accumulate=2"]
    printed = cli(*TRAIN, *steps, "out=run")
    assert "step     6" in printed and "step     4" not in printed
    assert_same_training(tmp_path / "run", FORMATS)


def test_an_interrupted_training_of_the_second_release_ends_as_it_would_have(cli, tmp_path):
    shutil.copytree(SECOND / "interrupted", tmp_path / "run")
    steps = ["receiver=adaptive", "trainer.max_steps=4", "trainer.validate_every=2"]
    printed = cli(*TRAIN, *steps, "out=run")
    assert "step     4" in printed and "step     2" not in printed
    assert_same_training(tmp_path / "run", SECOND)


def test_an_evaluation_of_the_second_release_keeps_its_progress(cli, tmp_path, monkeypatch):
    shutil.copytree(SECOND / "evaluated", tmp_path / "run")
    monkeypatch.setattr(
        "unfolded.evaluation.tally.Tally.add", lambda *_: pytest.fail("work was lost")
    )
    cli("evaluate", "--config-name", "run/config.yaml", "out=run")
    assert read_results(tmp_path / "run") == read_results(SECOND / "evaluated")


def assert_same_training(run, stored):
    found, wanted = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (run / "training.csv", stored / "uninterrupted_training.csv")
    )
    for column in ("step", "train/loss", "validation/loss", "validation/ber"):
        close(*([float(row[column] or 0) for row in rows] for rows in (found, wanted)), 1e-4)


@pytest.mark.parametrize("link", [path.name for path in sorted(FORMATS.glob("evaluated/*"))])
def test_an_evaluation_keeps_its_progress_whatever_keys_were_added(
    cli, tmp_path, monkeypatch, link
):
    shutil.copytree(FORMATS / "evaluated" / link, tmp_path / "run")
    monkeypatch.setattr("unfolded.Link.draw", lambda *_, **__: pytest.fail("work was lost"))
    keys = [f"link.{key}={value}" for key, value in SMALL[link].items()]
    keys += ["receiver=soft", "receiver.iterations=0", "snr_db=10", "blocks=2", NO_WANDB]
    cli("evaluate", f"link={link}", *keys, "out=run")
    assert {row.blocks for row in read_results(tmp_path / "run/results.csv")} == {2}
