"""Every layout gives back the taps that it was made from, or asks for the key that it needs."""

import re
import shlex

import h5py
import numpy as np
import pytest
import scipy.io

from tests.channels.test_measured import save_v73
from tests.support import close, normal
from unfolded import Hop, InputError, Random, make_link, read_channels

pytestmark = pytest.mark.filterwarnings("error::unfolded.SettingsWarning")


def fading(rows=120, taps=12, decay=2.0, seed=0):
    return normal(rows, taps, seed=seed).numpy() * np.exp(-np.arange(taps) / decay / 2)


TAPS, SHORT = fading(), fading(taps=5, decay=3)
WIFI = np.r_[-26:0, 1:27]
INTEL = np.r_[-28:-1:2, -1, 1:28:2, 28]


def on_tones(taps, tones, size=64):
    return taps @ np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[-1]), tones) / size)


def on_grid(taps, tones, centred, size=64, filler=0):
    grid = np.full((len(taps), size), filler, complex)
    grid[:, tones % size] = on_tones(taps, tones, size)
    return np.fft.fftshift(grid, 1) if centred else grid


def delayed(taps, length=64):
    starts = np.random.default_rng(0).integers(3, 20, len(taps))
    return np.stack(
        [np.pad(x, (n, length - len(x) - n)) for x, n in zip(taps, starts, strict=True)]
    )


def with_junk(grid):
    grid[:, [0, 1, 45]] = 300 * normal(len(grid), 3, seed=1).numpy()
    grid[:, 20] = normal(len(grid), seed=2).numpy()
    return grid


@pytest.fixture
def read(tmp_path):
    def run(values=None, **keys):
        variables = values if isinstance(values, dict) else {"h": values}
        np.savez(tmp_path / "c.npz", **variables)
        return read_channels(tmp_path / "c.npz", tmp_path / "out.npz", **keys)

    return run


TONES = {"axes": ["realisations", "tones"]}
LAYOUTS = {
    "plain": (TAPS, {}, TAPS),
    "swapped": (TAPS.T, {}, TAPS),
    "axes of one": (TAPS[None, :, None], {}, TAPS),
    "halves": (np.c_[TAPS.real, TAPS.imag], {}, TAPS),
    "halves, swapped": (np.c_[TAPS.real, TAPS.imag].T, {}, TAPS),
    "pairs": (TAPS.view(float), {}, TAPS),
    "parts last": (np.stack([TAPS.real, TAPS.imag], -1), {}, TAPS),
    "parts named": (
        np.stack([TAPS.real.T, TAPS.imag.T]),
        {"axes": ["parts", "taps", "users"]},
        TAPS,
    ),
    "two variables": ({"h_re": TAPS.real, "h_im": TAPS.imag}, {}, TAPS),
    "real": (TAPS.real, {"complex": "real"}, TAPS.real),
    "beside others": ({"H": TAPS, "fc": 3.5e9, "time": np.arange(120)}, {}, TAPS),
    "zero rows": (np.repeat(TAPS, 2, 0) * np.c_[np.arange(240) % 2], {}, TAPS),
    "NaN rows": (np.r_[TAPS, np.full((3, 12), np.nan)], {}, TAPS),
    "padded": (np.pad(TAPS, ((0, 0), (4, 50))), {}, TAPS),
    "moving first path": (delayed(TAPS), {}, TAPS),
    "transform": (np.fft.fft(SHORT, 64), {"centred": False}, SHORT),
    "long transform": (np.fft.fft(TAPS, 16), TONES | {"centred": False}, TAPS),
    "centred": (np.fft.fftshift(np.fft.fft(SHORT, 63), 1).T, {"centred": True}, SHORT),
    "guards, centred": (on_grid(SHORT, WIFI, True), {}, SHORT),
    "guards, not centred": (on_grid(TAPS, WIFI, False), {}, TAPS),
    "NaN guards": (on_grid(SHORT, WIFI, True, filler=np.nan), {}, SHORT),
    "junk tones": (with_junk(on_grid(SHORT, WIFI, True)), {}, SHORT),
    "missing tones": (on_grid(SHORT, np.r_[-26:-9, -3:27], True), {}, SHORT),
    "off the carrier": (np.pad(on_grid(SHORT, WIFI, True), ((0, 0), (192, 0))), {}, SHORT),
    "listed tones": ({"csi": on_tones(SHORT, INTEL), "tones": INTEL}, {}, SHORT),
    "listed bins": ({"csi": on_tones(SHORT, WIFI), "subcarriers": WIFI + 32}, {}, SHORT),
    "tones as a key": (on_tones(SHORT, WIFI, 128), {"tones": WIFI, "fft_size": 128}, SHORT),
    "delayed tones": (np.fft.fft(delayed(SHORT)), TONES | {"centred": False}, SHORT),
    "delayed, with guards": (on_grid(delayed(SHORT, 32), np.r_[-58:59], True, 128), {}, SHORT),
    "sparse": (on_grid(SHORT @ np.eye(21)[::5], WIFI, True), TONES, SHORT @ np.eye(21)[::5]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_right_taps(read, tmp_path, name):
    values, keys, wanted = LAYOUTS[name]
    found = read(values, **keys)
    close(found.taps, wanted, 1e-5)
    assert found.cut < 1e-9
    close(np.load(tmp_path / "out.npz")["taps"], found.taps)
    close(read_channels(tmp_path / "out.npz").taps, found.taps)
    make_link("sfbc_relay", channel_file=tmp_path / "out.npz")


def test_containers_give_the_right_taps(tmp_path):
    rows = np.array([(row,) for row in TAPS], [("cir", object)])
    scipy.io.savemat(
        tmp_path / "struct.mat",
        {"run": {"inner": {"h": TAPS}, "note": "hall"}},
        do_compression=True,
    )
    scipy.io.savemat(tmp_path / "rows.mat", {"runs": rows})
    save_v73(tmp_path / "v73.mat", **{"run/h": TAPS})
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["campaign/day 1/h"] = TAPS
        file["elsewhere"] = h5py.ExternalLink("v73.mat", "run/h")
    for path in tmp_path.iterdir():
        close(read_channels(path, axes=["realisations", "taps"]).taps, TAPS)


def test_antennas_users_and_time_in_any_order(read, tmp_path):
    taps = Hop.jakes(np.exp(-np.arange(6.0)), (0.004,), 20).draw(Random(0), 40, 2, 4).numpy()
    names = np.array(["realisations", "users", "antennas", "taps", "time"])
    order = np.random.default_rng(0).permutation(5)
    close(read(taps.transpose(order), axes=names[order]).taps, taps.reshape(-1, 6, 20))
    link = make_link("mimo_uplink", antennas=4, users=1, channel_file=tmp_path / "out.npz")
    drawn = link.draw(1, 0.0)[1].channels["end_to_end"][0, 0, :, :, 312].numpy()
    every = taps.sum(3).reshape(80, 4, 20)[64:, :, :14]
    assert np.min([np.abs(drawn / row - drawn[0, 0] / row[0, 0]).max() for row in every]) < 1e-3
    close(read(taps[:, 0, 0].transpose(2, 1, 0)).taps, taps[:, 0, 0])
    close(read(taps, axes=names, pick={"antennas": 3, "users": 1}).taps, taps[:, 1, 3])
    recording = read(taps[:2, 0, 0].T, axes=["time", "taps", "users"], steps=4)
    close(recording.taps, np.concatenate([np.split(x, 5, 1) for x in taps[:2, 0, 0]]))


def test_a_tail_of_noise_is_cut_and_its_energy_reported(read):
    taps = SHORT + 3 * np.eye(5)[0]
    noisy = delayed(taps, 400) + 0.01 * normal(120, 400, seed=1).numpy()
    found = read(noisy)
    close(found.taps, taps, 0.04)
    assert found.cut == pytest.approx(395e-4 / np.mean(np.sum(np.abs(noisy) ** 2, 1)), rel=0.05)


def test_packets_lose_their_own_delay_and_phase_but_keep_their_shape(read):
    random = np.random.default_rng(0)
    own = np.outer(random.uniform(-3, 3, 400), WIFI / 64) + random.random((400, 1))
    wanted = on_tones(SHORT[:1], WIFI)
    packets = wanted * np.exp(2j * np.pi * own) + 0.01 * normal(400, 52).numpy()
    found = read({"csi": packets, "tones": WIFI}, axes=["time", "tones"], steps=20).taps
    assert found.shape[0] == 20 and found.shape[1] < 12
    close(np.abs(on_tones(found[:, :, 0], WIFI)), np.abs(wanted).repeat(20, 0), 0.04)
    close(found, found[..., :1].repeat(20, 2), 0.1)


def test_paths_become_taps(read, tmp_path):
    random = np.random.default_rng(0)
    samples = np.sort(random.permuted(np.tile(np.arange(1, 9), (120, 1)), axis=1)[:, :5]) * (
        np.arange(5) > 0
    )
    wanted = np.zeros((120, 9), complex)
    np.put_along_axis(wanted, samples, SHORT, 1)
    seconds, rate = samples * 1e-7 + random.random((120, 1)) * 1e-6, {"sample_rate_hz": 1e7}
    polar = {"power": 20 * np.log10(np.abs(SHORT)), "phase": np.angle(SHORT, deg=True)}
    padded = {"a": np.c_[SHORT, np.zeros(120)], "tau": np.c_[seconds, -np.ones(120)]}
    for variables in (
        {"gains": SHORT.T, "delays": seconds.T, "aoa": seconds.T},
        polar | {"delay_ns": seconds * 1e9},
        {"a": padded["a"][:, None, None, :, None], "tau": padded["tau"][:, None]},
    ):
        close(read(variables, **rate).taps, wanted)
    lines = zip(np.arange(600) // 5, seconds.flat, SHORT.real.flat, SHORT.imag.flat, strict=True)
    np.savetxt(
        tmp_path / "c.csv", list(lines), delimiter=",", header="user,delay,re,im", comments=""
    )
    close(read_channels(tmp_path / "c.csv", **rate).taps, wanted)


@pytest.mark.parametrize("ratio", [0.5, 0.77, 2.0, 1.3])
def test_another_sample_rate_keeps_the_response_within_the_band(read, ratio):
    found = read({"h": TAPS, "fs": 1e6}, sample_rate_hz=ratio * 1e6)
    lead = re.search(r"Delay 0 is tap (\d+)", str(found))
    tones = np.linspace(-0.3, 0.3, 9) * min(ratio, 1)
    response = on_tones(found.taps, tones, ratio) * np.exp(
        2j * np.pi * tones / ratio * int(lead[1] if lead else 0)
    )
    assert np.linalg.norm(response - on_tones(TAPS, tones, 1)) < 0.07 * np.linalg.norm(response)
    assert found.cut == pytest.approx(max(0, 1 - ratio), abs=0.05)


FLAT = normal(120, 16).numpy()
TWO_BANDS = np.c_[
    on_grid(SHORT, WIFI, True, filler=1e-3),
    0.3 * on_grid(fading(taps=5, seed=3), WIFI, True, filler=1e-3),
]


@pytest.mark.parametrize(
    ("values", "key", "wanted"),
    [
        (FLAT, "axes=[realisations,taps]", FLAT),
        (np.c_[FLAT[:, :4].real, FLAT[:, :4].imag], "complex=halves", FLAT[:, :4]),
        (np.fft.fftshift(np.fft.fft(SHORT, 64), 1), "centred=true", SHORT),
        ({"first": TAPS, "second": FLAT}, "variable=first", TAPS),
        (TWO_BANDS, "band=[6,58]", SHORT),
        ({"a": TAPS, "tau": np.arange(12) * 1e-7}, "sample_rate_hz=1e7", TAPS),
    ],
)
def test_where_the_evidence_is_not_clear_it_names_a_command_that_works(cli, values, key, wanted):
    np.savez("my file.npz", **values if isinstance(values, dict) else {"h": values})
    printed = cli("channels", "input=my file.npz", status=2)
    command = shlex.split(re.search("`unfolded (.*?)`", printed)[1])
    assert command[-1] == key and "Variables: " in printed
    cli(*command, "output=mine.mat")
    close(scipy.io.loadmat("mine.mat")["taps"], wanted, 1e-5)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mat", b"# Created by Octave 8.4.0\n# name: h\n 1 2\n", "save -v7"),
        ("a.txt", b"# Created by Octave 8.4.0\n# name: h\n 1 2\n", "save -v7"),
        ("a.dat", b"\x00\xd5\xbb\x01\x07\x00" * 50, "csiread"),
        ("a.pcap", b"\xd4\xc3\xb2\xa1" + bytes(50), "CSIKit"),
        ("a.csv", b"CSI_DATA,STA,[1 2 3]", "CSIKit"),
        ("a.pkl", b"cos\nsystem\n", "pickle"),
        ("a.h5", b"1 2 3", "damaged"),
        ("a.txt", b"", "no rows of numbers"),
    ],
)
def test_other_files_are_refused_with_a_way_out(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_channels(tmp_path / name)


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        (TAPS, {"axes": ["taps", "time", "users"]}, "names 3 axes"),
        (TAPS, {"axes": ["taps", "tones"]}, "each axis once"),
        (TAPS, {"complex": "pairs"}, "complex already"),
        (TAPS, {"pick": {"antennas": 0}}, "pick: antennas 0 is not in"),
        (TAPS, {"sample_rate_hz": 1e6}, "input_rate_hz"),
        (TAPS, {"steps": 5}, "steps=5"),
        (TAPS, {"axes": ["users", "paths"]}, "delays=VARIABLE"),
        (TAPS[:5, :6], {}, "fewer than 10"),
        (TAPS[0], {}, "one line"),
        (0 * TAPS, {"axes": ["users", "taps"]}, "no channel"),
        (np.where(TAPS[7, 3] == TAPS, np.nan, TAPS), {}, "realisation 7 holds NaN"),
        ({"a": TAPS, "tau": np.arange(12) * 50.0}, {}, "delay_unit=ns"),
        ({"a": TAPS, "tau": np.arange(12) * 5e-5}, {"sample_rate_hz": 1e12}, "links take 1024"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(read, tmp_path, values, keys, message):
    with pytest.raises(InputError, match=message):
        read(values, **keys)
    assert not (tmp_path / "out.npz").exists()


def test_sizes_are_refused_before_anything_is_allocated(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("h", (10**6, 10**5), "c16", chunks=(8, 8))
    with pytest.raises(InputError, match="past the limit"):
        read_channels(tmp_path / "c.h5")
    np.savez(tmp_path / "c.npz", a=np.ones((10**5, 2), "c8"), tau=[0, 1e-4])
    with pytest.raises(InputError, match="more than the limit"):
        read_channels(tmp_path / "c.npz", sample_rate_hz=1e7)
    scipy.io.savemat(tmp_path / "c.mat", {"a": 1, "s": {"h": 0 * TAPS}}, do_compression=True)
    monkeypatch.setattr("unfolded.formats.variables._MAX_STRUCT_BYTES", 5000)
    monkeypatch.setattr("scipy.io.loadmat", None)
    with pytest.raises(InputError, match="'s' is past the limit"):
        read_channels(tmp_path / "c.mat")


@pytest.mark.renders
def test_the_command_draws_and_never_overwrites_its_input(cli, tmp_path):
    np.savez("c.npz", h=TAPS)
    assert "overwrite" in cli("channels", "input=c.npz", "output=c.npz", status=2)
    assert "since the power falls" in cli("channels", "input=c.npz", "out=look")
    assert (tmp_path / "look/overview.png").stat().st_size > 10_000
    profile = read_channels("c.npz").plot().axes[0].lines[0].get_ydata()
    assert np.polyfit(range(12), profile, 1)[0] == pytest.approx(-10 * np.log10(np.e) / 2, rel=0.05)
