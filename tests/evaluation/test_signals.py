import numpy as np
import pytest
import scipy.io

from tests.channels.test_measured import save_v73
from tests.support import SMALL, small_link
from unfolded import make_receiver
from unfolded.evaluation.monte_carlo import Plan, draw_batches
from unfolded.studies.receivers import STUDIES


def load(path):
    return dict(np.load(path)) if path.endswith(".npz") else scipy.io.loadmat(path)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("name", SMALL)
def test_a_round_trip_equals_the_run_in_memory(cli, name, suffix):
    keys = [f"link={name}", *(f"link.{key}={value}" for key, value in SMALL[name].items())]
    receiver = STUDIES[name].probe.receiver if name in STUDIES else "adaptive"
    cli("simulate", *keys, "blocks=3", "snr_db=12", "seed=4", f"output=blocks{suffix}")
    cli("detect", *keys, f"receiver={receiver}", f"input=blocks{suffix}", f"output=found{suffix}")
    ((observation, truth),) = draw_batches(small_link(name), 12, Plan(seed=4), 3)
    wanted, found = make_receiver(receiver)(observation)[-1], load(f"found{suffix}")
    assert np.array_equal(load(f"blocks{suffix}")["bits"], truth.bits)
    assert np.array_equal(found["bits"], wanted.bits) and np.array_equal(found["llr"], wanted.llr)
    assert np.array_equal(found["channel_end_to_end"], wanted.channels["end_to_end"])


@pytest.fixture
def blocks(cli):
    cli("simulate", "blocks=3", "output=blocks.npz")
    return load("blocks.npz")


def test_reads_the_shapes_that_matlab_writes(cli, blocks, tmp_path):
    cli("detect", "input=blocks.npz", "output=ours.npz")
    variables = {
        "samples": blocks["samples"][:, 0].astype(complex),
        "pilots": blocks["pilots"].astype(complex),
        "noise_variance": blocks["noise_variance"][:1, None].astype(float),
    }
    save_v73(tmp_path / "matlab.mat", **variables)
    cli("detect", "input=matlab.mat", "output=theirs.npz")
    assert np.array_equal(load("ours.npz")["llr"], load("theirs.npz")["llr"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b.pop("pilots"), "no variable 'pilots'"),
        (lambda b: b.update(samples=b["samples"].T), "'samples' has the shape (128, 1, 3)"),
        (lambda b: b.update(pilots=b["pilots"][:2]), "'pilots' has the shape (2, 16)"),
        (lambda b: b.update(noise_variance=-20.0), "(not dB)"),
        (lambda b: b.update(samples=b["samples"] * np.nan), "NaN"),
        (lambda b: b.update(samples=b["samples"] * 1e30), "far too large"),
        (lambda b: b.update(format_version=9), "format version 9 is newer"),
    ],
)
def test_bad_files_are_refused_by_name(cli, blocks, change, message):
    change(blocks)
    np.savez("bad.npz", **blocks)
    printed = cli("detect", "input=bad.npz", "output=found.npz", status=2)
    assert "bad.npz" in printed and message in printed


def test_settings_that_change_what_the_samples_mean_are_refused(cli, blocks):
    assert "made with link.xi=0.8" in cli("detect", "input=blocks.npz", "link.xi=0.5", status=2)
    assert "warning" in cli("detect", "input=blocks.npz", "link.doppler_rd=0.1")
    assert "needs the truth" in cli("detect", "input=blocks.npz", "receiver=genie", status=2)
    assert "overwrite" in cli("detect", "input=blocks.npz", "output=blocks.npz", status=2)


def test_an_existing_output_is_never_left_half_written(cli, blocks, tmp_path, monkeypatch):
    def fill_disk(stream, **_):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    before = (tmp_path / "blocks.npz").read_bytes()
    monkeypatch.setattr(np, "savez", fill_disk)
    assert "blocks.npz: No space left" in cli("simulate", "output=blocks.npz", "blocks=1", status=1)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
