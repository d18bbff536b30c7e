"""The importer reports what it loses, refuses a large loss, and advises only what works."""

import re
import shlex

import numpy as np
import pytest

from tests.importing.test_layouts import SHORT, TAPS, WIFI, fading, on_grid, on_tones
from tests.support import close, normal, small_link
from unfolded import InputError, SettingsWarning, make_link, read_channels

pytestmark = pytest.mark.filterwarnings("error::unfolded.SettingsWarning")


def commands(message):
    return [shlex.split(text) for text in re.findall("`unfolded (.*?)`", str(message))]


def three_paths(tones, size, rows=40):
    waves = np.exp(-2j * np.pi * np.outer([0, 1.3, 4.6], tones) / size)
    return normal(rows, 4, 3).numpy() * [1, 0.7, 0.5] @ waves


def clusters(starts, length=600, rows=32):
    """Twenty paths between the samples after each of `starts`, as (rows, taps)."""
    delays = np.add.outer(starts, np.random.default_rng(0).uniform(0, 12, 20)).ravel()
    return normal(rows, len(delays)).numpy() @ np.sinc(np.arange(length) - delays[:, None])


CLEAN = three_paths(np.arange(-36, 36), 72)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    ("variables", "keys"),
    [
        ({"tones": CLEAN}, {"subcarriers": 72}),
        ({"H": CLEAN.T}, {"subcarriers": 72}),
        ({"H": np.fft.ifftshift(CLEAN, 2)}, {"subcarriers": 72}),
        ({"H": CLEAN}, {"subcarriers": 128, "guard_tones": [28, 28]}),
        ({"H": CLEAN, "tones": np.arange(-36, 36)}, {"subcarriers": 72}),
        ({"H": np.pad(CLEAN, ((0, 0), (0, 0), (12, 12)))}, {"subcarriers": 72}),
    ],
)
def test_an_array_link_draws_the_responses_that_the_file_had(tmp_path, variables, keys, suffix):
    np.savez(tmp_path / "direct.npz", tones=CLEAN)
    np.savez(tmp_path / "c.npz", **variables)
    assert read_channels(tmp_path / "c.npz", tmp_path / f"out.{suffix}").cut < 1e-3
    found, wanted = (
        small_link("mimo_uplink", channel_file=tmp_path / name, **keys).draw(8, 0.0)[1].channels
        for name in (f"out.{suffix}", "direct.npz")
    )
    close(found["end_to_end"], wanted["end_to_end"], 1e-6)


def test_the_skirts_of_clean_responses_are_not_cut_as_noise(tmp_path):
    np.save(tmp_path / "c.npy", CLEAN)
    close(
        np.abs(np.fft.fft(read_channels(tmp_path / "c.npy").taps)),
        np.abs(np.fft.ifftshift(CLEAN, 2)).reshape(-1, 72),
    )
    short = read_channels(tmp_path / "c.npy", taps=16)
    power = np.mean(np.abs(np.fft.ifft(CLEAN)) ** 2, (0, 1))
    best = max(np.roll(power, n)[:16].sum() for n in range(72)) / power.sum()
    assert short.cut == pytest.approx(1 - best, rel=0.05) and short.responses is None


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("starts", [[100, 150, 190], [40], [280, 330], [480, 520]])
def test_dense_clusters_stay_taps_with_their_rows_in_step(cli, starts, noise):
    taps = clusters(starts) + noise * normal(32, 600, seed=1).numpy()
    np.save("c.npy", taps.T)
    try:
        read_channels("c.npy", "out.npz")
    except InputError as error:
        cli(*commands(error)[0])
    found = np.load("out.npz")["taps"]
    first = int(np.abs(taps[0] - found[0, 0]).argmin())
    close(found, taps[:, first : first + found.shape[1]])
    assert np.linalg.norm(found) ** 2 > 0.99 * np.linalg.norm(taps) ** 2


@pytest.mark.parametrize("keys", [{}, {"band": [90, 210]}, {"band": [0, 599], "centred": True}])
def test_taps_that_are_called_tones_are_refused(cli, keys):
    np.save("c.npy", clusters([100, 150, 190]))
    with pytest.raises(InputError, match=r"or it was misread|several bands") as refusal:
        read_channels("c.npy", "out.npz", axes=["realisations", "tones"], **keys)
    assert "axes=[realisations,taps]" in commands(refusal.value)[0]


def test_the_error_is_that_of_the_taps_and_a_large_one_must_be_accepted(cli):
    noisy = on_tones(SHORT, WIFI) + 1.2 * normal(120, 52, seed=1).numpy()
    np.savez("c.npz", csi=noisy, tones=WIFI)
    printed = cli("channels", "input=c.npz", "output=out.npz", "align=false", status=2)
    (command,) = commands(printed)
    start = int(re.search(r"at delay (-?\d+)", cli(*command))[1])
    rebuilt = on_tones(np.load("out.npz")["taps"], WIFI) * np.exp(-2j * np.pi * start * WIFI / 64)
    error = np.linalg.norm(rebuilt - noisy) ** 2 / np.linalg.norm(noisy) ** 2
    assert 0.2 < error <= float(command[-1].removeprefix("max_error=")) < error + 0.05
    assert read_channels("c.npz", align=False, max_error=1).cut == pytest.approx(error)


def test_a_large_loss_to_the_key_taps_is_warned_of(tmp_path):
    np.save(tmp_path / "c.npy", TAPS)
    with pytest.warns(SettingsWarning, match="% of the energy is lost"):
        found = read_channels(tmp_path / "c.npy", taps=2)
    assert found.cut == pytest.approx(np.linalg.norm(TAPS[:, 2:]) ** 2 / np.linalg.norm(TAPS) ** 2)


FLAT = normal(40, 12, 11).numpy()
ARRAY = fading(480, 8).reshape(60, 8, 8)


@pytest.mark.parametrize(
    ("variables", "keys"),
    [
        ({"h": FLAT}, []),
        ({"h": FLAT}, ["pick={antennas:1}"]),
        ({"h": np.stack([FLAT[0].real, FLAT[0].imag], -1)}, []),
        ({"h": FLAT[..., 0].real[:, :11]}, []),
        ({"one run": np.fft.fft(SHORT, 32), "noise": normal(5, 4).numpy()}, []),
        ({"a": TAPS, "tau": np.arange(12) * 50.0}, []),
        ({"h": ARRAY * (np.arange(60)[:, None, None] % 8 != np.c_[:8])}, []),
    ],
)
def test_every_command_that_the_importer_advises_works(cli, variables, keys):
    np.savez("my file.npz", **variables)
    advised = commands(cli("channels", "input=my file.npz", "output=o.npz", *keys, status=2))
    assert advised
    for command in advised:
        assert "Use it as" in cli(*command)


MILD = fading(480, 8, decay=8).reshape(60, 8, 8)
MIMO = {"antennas": 8, "subcarriers": 32}


@pytest.mark.parametrize(
    ("name", "variables", "keys", "wanted"),
    [
        ("mimo_uplink", {"h": ARRAY.swapaxes(1, 2)}, MIMO, ARRAY),
        ("mimo_uplink", {"h": MILD.swapaxes(1, 2)}, MIMO, MILD),
        ("mimo_uplink", {"h": ARRAY[..., :5].swapaxes(1, 2)}, MIMO, ARRAY[..., :5]),
        ("mimo_uplink", {"h": np.fft.fft(ARRAY[..., :3], 32)}, MIMO, None),
        ("mimo_uplink", {"tones": np.pad(ARRAY, ((0, 0), (0, 0), (0, 24)))}, MIMO, ARRAY),
        ("sfbc_relay", {"h": ARRAY}, {}, ARRAY),
        ("sfbc_relay", {"h": fading(100, 40).T}, {}, None),
        ("sfbc_relay", {"h": np.fft.fft(SHORT, 64)}, {}, None),
        ("sfbc_relay", {"h": on_grid(SHORT, WIFI, True)}, {}, SHORT),
        ("sfbc_relay", {"h": np.c_[np.arange(120) / 120, SHORT]}, {}, SHORT),
        ("sfbc_relay", {"h": np.c_[SHORT.real, SHORT.imag]}, {}, SHORT),
        ("sfbc_relay", {"h": np.r_[SHORT, 0 * SHORT[:9]]}, {}, SHORT),
        ("sfbc_relay", {"h_re": SHORT.real, "h_im": SHORT.imag}, {}, SHORT),
    ],
)
def test_a_link_names_a_misread_file_and_a_command_that_mends_it(
    cli, name, variables, keys, wanted
):
    np.savez("mine.npz", **variables)
    with pytest.raises((SettingsWarning, InputError)) as said:
        make_link(name, channel_file="mine.npz", **keys)
    assert commands(said.value)
    for command in commands(said.value)[::-1]:
        cli(*command)
        make_link(name, channel_file="converted.npz", **keys)
    if wanted is not None:
        close(np.load("converted.npz")["taps"], wanted.reshape(-1, wanted.shape[-1]), 1e-5)


def test_arrays_in_the_right_order_get_no_warning(tmp_path):
    gains = np.c_[np.linspace(1, 0.3, 8)]
    files = [ARRAY, MILD, ARRAY * gains, *(normal(10 + n, 8, 1 + n % 8, seed=n) for n in range(30))]
    for n, values in enumerate(files):
        np.save(tmp_path / f"c{n}.npy", values)
        make_link("mimo_uplink", channel_file=tmp_path / f"c{n}.npy", **MIMO)
