"""Tables as pandas writes them, and MATLAB's cells, give the channels and nothing else."""

import h5py
import numpy as np
import pytest
import scipy.io

from tests.importing.test_layouts import INTEL, fading, on_tones
from tests.support import close, normal
from unfolded import InputError, read_channels

TAPS = fading(60, 4, decay=1)
HALVES = np.c_[TAPS.real, TAPS.imag]
COUNT, SHUFFLED = np.arange(60), np.random.default_rng(0).permutation(60)
TIMES = np.random.default_rng(0).exponential(0.01, 60).cumsum()
DATES = [f"2024-03-01 10:00:{n:02}.250" for n in range(60)]
LEVELS = normal(60, seed=5).real.numpy() - 60


def written(path, header, *columns):
    rows = zip(*(np.reshape(part, (len(part), -1)).tolist() for part in columns), strict=True)
    lines = [",".join(str(cell) for part in row for cell in part) for row in rows]
    path.write_text("\n".join([header] * bool(header) + lines) + "\n")
    return path


TABLES = {
    "a slice": (",0,1,2,3", COUNT + 40, TAPS),
    "shuffled": (",0,1,2,3", SHUFFLED, TAPS),
    "shuffled, named": (",h0,h1,h2,h3", SHUFFLED, TAPS),
    "shuffled, no header": ("", SHUFFLED, TAPS),
    "saved twice": (",Unnamed: 0,0,1,2,3", COUNT, SHUFFLED, TAPS),
    "time": ("time,h0,h1,h2,h3", TIMES, TAPS),
    "time, numbered": ("time,0,1,2,3", TIMES, TAPS),
    "time, no header": ("", TIMES, TAPS),
    "index and time": (",time,0,50,100,150", COUNT, TIMES[SHUFFLED], TAPS),
    "dates": (",0,1,2,3", DATES, TAPS),
    "words": ("room,a,b,c,d", ["hall", "lab"] * 30, TAPS),
    "a level last": ("h0,h1,h2,h3,gain", TAPS, LEVELS),
    "out of order": ("h0,h2,h3,h1", TAPS[:, [0, 2, 3, 1]]),
    "delays": ("0,50,100,150", TAPS),
    "delays in seconds": ("0.0,5e-08,1e-07,1.5e-07", TAPS),
    "delays and an index": (",0,50,100,150", COUNT, TAPS),
    "delays with units": ("0 ns,50 ns,100 ns,150 ns", TAPS),
    "halves, shuffled": (",0,1,2,3,4,5,6,7", SHUFFLED, HALVES),
    "halves, time": ("", TIMES, HALVES),
    "halves, delays": ("0,50,100,150,0,50,100,150", HALVES),
    "named parts": ("x,re0,re1,re2,re3,im0,im1,im2,im3,rssi", LEVELS, HALVES, LEVELS),
    "a tap on each row": (
        "delay_ns," + ",".join(map("ue{}".format, COUNT)),
        50 * COUNT[:4],
        TAPS.T,
    ),
    "a tap on each line": (
        "packet,tap,re,im",
        COUNT.repeat(4),
        np.tile(COUNT[:4], 60),
        TAPS.reshape(-1, 1).view(float),
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_labels_are_not_taken_for_channels(tmp_path, name):
    close(read_channels(written(tmp_path / "c.csv", *TABLES[name])).taps, TAPS)


def test_a_real_first_tap_is_no_label(tmp_path):
    taps = np.c_[np.abs(TAPS[:, 0]), TAPS[:, 1:]]
    close(read_channels(written(tmp_path / "c.csv", "", taps)).taps, taps)
    path = written(tmp_path / "c.csv", "", taps[:, 0].real, taps[:, 1:])
    with pytest.raises(InputError, match=r"label_columns=\[0\].*label_columns=\[\]"):
        read_channels(path)
    close(read_channels(path, label_columns=[]).taps, taps)


def test_a_header_of_uneven_delays_or_of_tones_places_the_columns(tmp_path):
    path = written(tmp_path / "c.csv", "0,100,300,700", TAPS)
    with pytest.raises(InputError, match="delay_unit=ns sample_rate_hz"):
        read_channels(path)
    found = read_channels(path, delay_unit="ns", sample_rate_hz=1e7)
    close(found.taps, TAPS @ np.eye(8)[[0, 1, 3, 7]])
    written(path, ",".join(map(str, INTEL)), on_tones(TAPS, INTEL))
    close(read_channels(path).taps, TAPS, 1e-5)


def save_cell(path, entries, version):
    """Save `entries`, which are arrays or dicts of arrays, as a MATLAB cell."""
    if version == 5:
        scipy.io.savemat(path, {"log": np.fromiter(entries, object)})
        return
    with h5py.File(path, "w", userblock_size=512) as file:
        for n, entry in enumerate(entries):
            fields = entry.items() if isinstance(entry, dict) else [("", entry)]
            for field, values in fields:
                file[f"#refs#/{n}/{field}".rstrip("/")] = np.atleast_2d(values).T
        refs = [[file[f"#refs#/{n}"].ref for n in range(len(entries))]]
        file.create_dataset("log", data=refs, dtype=h5py.ref_dtype)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("version", [5, 7.3])
def test_a_log_gives_its_csi_in_the_commonest_shape(tmp_path, version):
    waves = np.exp(-2j * np.pi * np.outer([0.4, 1.3], np.arange(-15, 15)) / 30)
    csi, senders = normal(60, 2, 3, 2).numpy() @ waves, 1 + (COUNT % 6 == 0)
    log = [{"rssi": 40, "perm": [2, 1, 3], "csi": x[:n]} for x, n in zip(csi, senders, strict=True)]
    save_cell(tmp_path / "c.mat", [*log, np.empty((0, 0))], version)
    found = read_channels(tmp_path / "c.mat")
    close(found.responses.values, csi[senders == 1, 0].reshape(-1, 30))
    assert found.antennas == 3 and "1x3x30. Left out: 10 of 2x3x30" in str(found)


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("lengths", [3 + SHUFFLED % 10, 8 + 4 * (COUNT % 9 == 0)])
def test_impulse_responses_of_unequal_lengths_are_padded(tmp_path, lengths, antennas, version):
    taps = fading(60 * antennas, decay=3).reshape(60, antennas, 12)
    taps = taps * (np.arange(12) < lengths[:, None, None])
    entries = [x[:, :n] for x, n in zip(taps, lengths, strict=True)]
    entries[5] = entries[5].T if antennas == 1 else entries[5]
    save_cell(tmp_path / "c.mat", entries, version)
    close(read_channels(tmp_path / "c.mat").taps, taps.reshape(-1, 12))


def test_responses_of_two_bandwidths_are_not_padded(tmp_path):
    entries = [np.fft.fft(x, 64 if n % 5 else 128) for n, x in enumerate(TAPS)]
    save_cell(tmp_path / "c.mat", entries, 5)
    close(read_channels(tmp_path / "c.mat", centred=False).taps, TAPS[COUNT % 5 > 0], 1e-5)


def test_lists_of_paths_of_unequal_lengths_keep_their_delays(tmp_path):
    counts, delays = 2 + COUNT % 3, np.array([0, 2, 3, 6])
    paths = [{"a": x[:n], "tau": 1e-7 * delays[:n]} for x, n in zip(TAPS, counts, strict=True)]
    save_cell(tmp_path / "c.mat", paths, 5)
    wanted = TAPS * (np.arange(4) < counts[:, None]) @ np.eye(7)[delays]
    close(read_channels(tmp_path / "c.mat", sample_rate_hz=1e7).taps, wanted)


def test_another_variable_does_not_stand_in_for_channels_that_cannot_be_read(tmp_path):
    np.savez(tmp_path / "c.npz", csi=np.array([None] * 60), perm=np.ones((60, 4)))
    with pytest.raises(InputError, match="'csi' is not a numeric array"):
        read_channels(tmp_path / "c.npz")


def test_a_cell_that_holds_itself_is_refused(tmp_path):
    with h5py.File(tmp_path / "c.h5", "w") as file:
        cell = file.create_dataset("log", (2,), h5py.ref_dtype)
        cell[:] = cell.ref
    with pytest.raises(InputError, match="'log' is past the limit"):
        read_channels(tmp_path / "c.h5")
