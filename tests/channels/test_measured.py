import h5py
import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch

from tests.support import RELAYS, SMALL, close, normal, small_link
from unfolded import Hop, InputError, Random, make_receiver, score
from unfolded.channels.measured import measured_hop as load_hop
from unfolded.channels.pool import FileUse
from unfolded.formats.arrays import ArrayFile

TAPS = normal(20, 2, 5).numpy()


def measured_hop(path, steps):
    return load_hop(FileUse(path), steps)


def save_v73(path, **variables):
    """As MATLAB does: HDF5 after a 512-byte header, axes reversed, complex values as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            records = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
            file.create_dataset(name, data=records).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "c.npy": lambda path, taps: np.save(path, taps),
    "big-endian fortran.npy": lambda path, taps: np.save(path, np.asfortranarray(taps, ">c16")),
    "c.npz": lambda path, taps: np.savez_compressed(path, taps=taps, rate=1e6),
    "v5.mat": lambda path, taps: scipy.io.savemat(path, {"taps": taps, "note": "text"}),
    "v73.mat": lambda path, taps: save_v73(path, h=taps),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_taps(tmp_path, name):
    WRITERS[name](tmp_path / name, TAPS)
    scale = np.sqrt(np.mean(np.sum(np.abs(TAPS[:14, :, :4]) ** 2, 1)))
    close(measured_hop(tmp_path / name, 4).pool.splits["test"], TAPS[16:, :, :4] / scale)


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_and_nan_files_are_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, TAPS)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(InputError, match=f"{name}: truncated"):
        measured_hop(path, 4)
    WRITERS[name](path, np.where(np.arange(5) == 3, np.nan, TAPS))
    with pytest.raises(InputError, match=r"NaN or infinity, first at index \(0, 0, 3\)"):
        measured_hop(path, 4)


def test_wrong_variables_and_shapes_are_refused(tmp_path):
    path = tmp_path / "c.npz"
    for variables, steps, message in [
        ({"a": TAPS, "b": TAPS}, 4, r"no variable 'taps' \(found: a, b\)"),
        ({"taps": TAPS[0, 0]}, 4, r"the shape \(5,\) is not"),
        ({"taps": TAPS}, 9, "has 5 time steps, but a block needs 9"),
        ({"taps": TAPS}, 1, "this link's channels are static"),
        ({"taps": 0 * TAPS[:, :1]}, 4, "no usable energy"),
    ]:
        np.savez(path, **variables)
        with pytest.raises(InputError, match=message):
            measured_hop(path, steps)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


def test_pickled_objects_are_never_loaded(tmp_path):
    np.save(tmp_path / "c.npy", np.array([Trap()]))
    with pytest.raises(InputError, match="Pickled objects"):
        ArrayFile(tmp_path / "c.npy").read("c")


def test_size_is_refused_from_the_header_alone(tmp_path):
    with (tmp_path / "c.npy").open("wb") as stream:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(InputError, match="past the limit"):
        ArrayFile(tmp_path / "c.npy").read("c")


def test_splits_are_disjoint_and_the_prior_sees_only_the_first(tmp_path):
    taps = np.arange(1, 101)[:, None] * np.array([1, 0j])
    taps[70:, 1] = 1000
    np.save(tmp_path / "c.npy", taps)
    hop = measured_hop(tmp_path / "c.npy", 1)
    assert list(hop.powers) == [1, 0]
    seen = [
        set(hop.draw(Random(0, split), 2000)[:, 0, 0].tolist())
        for split in ("train", "validation", "test")
    ]
    assert [len(part) for part in seen] == [70, 10, 20] and len(set.union(*seen)) == 100


@pytest.mark.parametrize("name", RELAYS)
def test_soft_works_on_channels_from_a_file_on_every_link(tmp_path, name):
    steps = 1 if name in ("sfbc_relay", "single_carrier_relay") else 80
    np.save(
        tmp_path / "c.npy", Hop.jakes(np.array([3.0, 1.0]), (1e-3,), steps).draw(Random(0), 300)
    )
    observation, truth = small_link(name, channel_file=tmp_path / "c.npy").draw(16, 25.0)
    assert score(make_receiver("soft")(observation)[-1], truth)["nmse_db"] < -17


@pytest.mark.parametrize("name", SMALL)
def test_a_block_draws_different_rows_or_the_link_refuses(tmp_path, name):
    def link(rows):
        shape = (rows, 4, 2) if name == "mimo_uplink" else (rows, 2)
        np.save(path := tmp_path / f"c{rows}.npy", normal(*shape).numpy())
        return small_link(name, channel_file=path)

    needed = link(200).draw(1, 0.0)[1].rows.shape[1]
    for split in ("train", "validation", "test"):
        rows = link(10 * needed).draw(100, 0.0, split=split)[1].rows
        assert all(len(set(block)) == needed for block in rows.tolist())
    with pytest.raises(InputError, match=f"needs {needed} different.*file of {10 * needed} "):
        link(10).draw(1, 0.0, split="validation")


def test_every_order_of_different_rows_is_equally_likely(tmp_path):
    np.save(tmp_path / "c.npy", np.arange(1, 21)[:, None] * 1j)
    hop, random = measured_hop(tmp_path / "c.npy", 1), Random(0)
    drawn = torch.cat([hop.draw(random, 12_000, n).imag.flatten(1) for n in (1, 2)], 1)
    counts = drawn.unique(dim=0, return_counts=True)[1]
    assert len(counts) == 4 * 3 * 2 and scipy.stats.chisquare(counts).pvalue > 0.01
