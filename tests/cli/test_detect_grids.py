"""`unfolded detect` on files that hold a resource grid."""

import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import unfolded
from tests import grids
from unfolded.formats.arrays import ArrayFile
from unfolded.formats.weights import shipped_weights
from unfolded.interop.grid_files import read_grid

PILOTS = grids.combs(2, 24)
RECEIVED = grids.simulate(PILOTS, 20, antennas=2, slots=3, modulation="qpsk").received
GRID = {"received": RECEIVED, "pilots": PILOTS, "modulation": "qpsk"}
DETECT = "detect", "input=grid.npz", "output=found.npz"


def cell(*entries):
    return np.array([entries], object)


def save_v73(path, variables):
    """As MATLAB does: axes reversed, text as UTF-16 codes, and a cell as references."""

    def put(group, name, value):
        value, kind = np.asarray(value), "double"
        if value.size == 0:
            data = np.zeros(2, np.uint64)
        elif value.dtype.kind == "O":
            entries = file.require_group("#refs#")
            references = [put(entries, str(len(entries)), entry).ref for entry in value.flat]
            data, kind = np.array([references], h5py.ref_dtype).T, "cell"
        elif value.dtype.kind == "U":
            codes = np.atleast_1d(value).view(np.uint32).reshape(value.size, -1)
            data, kind = np.where(codes, codes, ord(" ")).astype(np.uint16).T, "char"
        else:
            data = np.atleast_2d(value).T
            if value.dtype.kind == "c":
                data = np.rec.fromarrays([data.real, data.imag], names="real,imag")
        item = group.create_dataset(name, data=data)
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        if value.size == 0:
            item.attrs["MATLAB_empty"] = np.uint8(1)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with Path(path).open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def append_string(path, name):
    """Add a MATLAB string to a v7 file: an opaque object, whose text lies elsewhere."""

    def element(kind, data):
        if len(data) <= 4:
            return struct.pack("<HH", kind, len(data)) + data.ljust(4, b"\0")
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"string"))
    packed = zlib.compress(element(14, element(6, struct.pack("<II", 17, 0)) + names))
    with Path(path).open("ab") as stream:
        stream.write(struct.pack("<II", 15, len(packed)) + packed)


WRITERS = {
    "grid.npz": lambda path, variables: np.savez(path, **variables),
    "v6.mat": scipy.io.savemat,
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.fixture(params=["v7.mat", "v73.mat"])
def from_matlab(request, tmp_path):
    def read(**changes):
        WRITERS[request.param](tmp_path / request.param, GRID | changes)
        return read_grid(ArrayFile(tmp_path / request.param), "single", "cpu")

    return read


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_gives_what_receive_gives(cli, name):
    variables = GRID | {"tones": np.r_[-12:0, 1:13], "noise_variance": [0.01, 0.02, 0.01]}
    WRITERS[name](name, variables | {"note": "other variables are ignored"})
    output = Path(name).with_stem("found")
    printed = cli("detect", f"input={name}", f"output={output}")
    assert "not reliable: 0 of 3" in printed and "warning" not in printed
    found, wanted = ArrayFile(output), vars(unfolded.receive(**variables))
    assert set(found.names) == {*wanted, "format_version"}
    for key, values in wanted.items():
        assert np.array_equal(found.read(key).reshape(values.shape), values)


def test_the_summary_counts_unreliable_slots_and_says_why_there_are_no_llrs(cli):
    np.savez("grid.npz", received=RECEIVED * np.reshape([1, 0, 1], (3, 1, 1, 1)), pilots=PILOTS)
    printed, found = cli(*DETECT), np.load("found.npz")
    assert "not reliable: 1 of 3" in printed and "no LLRs" in printed
    assert "llr" not in found and found["is_reliable"].tolist() == [True, False, True]


def test_weights_and_precision_are_passed_on(cli, monkeypatch):
    def spy(weights, **arguments):
        given.append(weights)
        return unfolded.receive(**arguments, weights=weights)

    np.savez("grid.npz", **GRID)
    given, file = [], str(shipped_weights("mimo_uplink")["adaptive"])
    monkeypatch.setattr("unfolded.cli.signals.receive", spy)
    cli(*DETECT)
    cli(*DETECT, f"weights={file}", "precision=double")
    assert given == ["pretrained", file] and np.load("found.npz")["channel"].dtype == complex


@pytest.mark.parametrize(
    ("given", "read"),
    [
        ("16QAM", ["16QAM"]),
        (["qpsk", "16qam"], ["qpsk", "16qam"]),
        (cell("qpsk", "16qam"), ["qpsk", "16qam"]),
        (cell("qpsk"), ["qpsk"]),
        (np.empty((0, 0)), None),
    ],
)
def test_matlabs_ways_to_name_modulations(from_matlab, given, read):
    assert from_matlab(modulation=given)["modulation"] == read


def test_matlabs_real_pilots_rows_and_empty_matrices(from_matlab):
    real = np.sign(PILOTS[0, 0].real)
    read = from_matlab(pilots=real, tones=np.empty((0, 0)), noise_variance=np.uint16([[1, 2]]))
    assert np.array_equal(read["pilots"].real[0, 0], real, equal_nan=True) and read["tones"] is None
    assert read["noise_variance"].shape == (1, 2)
    assert from_matlab(noise_variance=[[1.0, 2, 3]])["noise_variance"].shape == (3,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"received": RECEIVED[0].T}, "permute"),
        ({"received": RECEIVED[:2], "noise_variance": [[1.0, 2]]}, "both the slots and"),
        ({"received": RECEIVED.astype(complex) * 1e-30}, "precision=double"),
        ({"pilots": PILOTS[0]}, r"pilots is \(2, 14, 24\)"),
        ({"pilots": PILOTS * np.reshape([1, 0], (2, 1, 1))}, "stream 1 .* from 0"),
        ({"modulation": 16}, "not a short text"),
        ({"modulation": cell("qpsk", 16)}, "not a short text"),
        ({"tones": "all"}, "not a numeric array"),
    ],
)
def test_mistakes_are_named_with_their_file(from_matlab, changes, message):
    with pytest.raises(unfolded.InputError, match=rf"\.mat: .*{message}"):
        from_matlab(**changes)


def test_a_matlab_string_is_ignored_or_explained(cli):
    WRITERS["v7.mat"]("grid.mat", {"received": RECEIVED, "pilots": PILOTS})
    append_string("grid.mat", "note")
    assert ArrayFile(Path("grid.mat")).names == ["received", "pilots", "note"]
    cli("detect", "input=grid.mat", "output=found.mat")
    append_string("grid.mat", "modulation")
    assert "single quotes" in cli("detect", "input=grid.mat", "output=found.mat", status=2)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("link=mimo_uplink", "link= and its keys do not apply"),
        ("link.modulation=16qam", "link= and its keys do not apply"),
        ("receiver=vi", "receiver= and its keys do not apply"),
        ("receiver.iterations=2", "receiver= and its keys do not apply"),
        ("weights=lost.pt", "lost.pt: no such file"),
        ("output=grid.npz", "would overwrite the input"),
        ("output=found.txt", ".npz or .mat"),
    ],
)
def test_settings_that_cannot_apply_are_refused(cli, tmp_path, key, message):
    np.savez("grid.npz", **GRID)
    assert message in cli(*DETECT, key, status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["grid.npz"]


def test_the_variables_tell_a_grid_from_a_links_blocks(cli, monkeypatch):
    assert "grid.npz: no such file" in cli(*DETECT, "weights=lost.pt", status=2)
    np.savez("grid.npz", rx=RECEIVED, pilots=PILOTS)
    assert "or 'received'" in cli(*DETECT, status=2)
    cli("simulate", "blocks=2", "output=blocks.npz")
    np.savez("grid.npz", **np.load("blocks.npz"), received=RECEIVED)
    assert "2 blocks" in cli(*DETECT)
    np.savez("grid.npz", **GRID, samples=np.ones(5))
    assert "slots=3" in cli(*DETECT)
    monkeypatch.setattr("unfolded.interop.grid_files._MAX_VALUES", RECEIVED.size)
    assert "limit of 1 a file" in cli(*DETECT, status=2)
