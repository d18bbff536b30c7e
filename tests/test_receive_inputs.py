"""What `receive` takes, what it refuses, and what it gives back."""

import numpy as np
import pytest
import torch

from tests import grids
from unfolded import InputError, receive
from unfolded.errors import SettingsWarning, unwarned

pytestmark = pytest.mark.filterwarnings("error::unfolded.errors.SettingsWarning")

PILOTS = grids.combs(2, 24)
TRUTH = grids.simulate(PILOTS, 20, antennas=4, slots=3, modulation="qpsk")
GIVEN = {"received": TRUTH.received, "pilots": PILOTS, "modulation": "qpsk"}


@pytest.fixture(scope="module")
def usual():
    return receive(**GIVEN)


def changed(values, place, value):
    values = values.copy()
    values[place] = value
    return values


def assert_near(found, wanted, tolerance=1e-2):
    assert np.linalg.norm(found - wanted) <= tolerance * np.linalg.norm(wanted)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("received", TRUTH.received[0], r"not \(slots, antennas, symbols, tones\)"),
        ("received", TRUTH.received[:0], r"not \(slots, antennas, symbols, tones\)"),
        ("received", TRUTH.received.swapaxes(2, 3), "24 symbols, 14 tones"),
        ("received", TRUTH.received.real, "are complex"),
        ("received", changed(TRUTH.received, (1, 2, 3, 4), np.nan), r"NaN.*\(1, 2, 3, 4\)"),
        ("received", changed(TRUTH.received, 0, np.inf), "infinity"),
        ("received", "grid.npz", "array of numbers"),
        ("received", [[1j], [1j, 1j]], "array of numbers"),
        ("pilots", None, "array of numbers"),
        ("pilots", PILOTS[0], r"pilots is \(2, 14, 24\)"),
        ("pilots", PILOTS[..., :12], "24 tones"),
        ("pilots", PILOTS.repeat(2, 0), "3 or 1 slots"),
        ("pilots", PILOTS.repeat(17, 1), "34 streams"),
        ("pilots", np.isfinite(PILOTS), "a mask"),
        ("pilots", changed(PILOTS, (0, 0, 2, 0), np.inf), "infinity"),
        ("pilots", changed(PILOTS, (0, 1), 0), "stream 1 has no pilots"),
        ("pilots", changed(PILOTS, (0, 1), np.nan), "stream 1 has no pilots"),
        ("pilots", changed(PILOTS.repeat(3, 0), (2, 0), 0), "stream 0 of slot 2 has no pilots"),
        ("pilots", PILOTS[:, [0, 0]], "cannot tell stream 0 from stream 1"),
        ("pilots", PILOTS[:, [0, 0]] * np.c_[[1, 2j]][..., None], "cannot tell stream 0 from"),
        ("tones", np.arange(23), "must hold 24"),
        ("tones", np.fft.fftfreq(24, 1 / 24), "lowest frequency up"),
        ("tones", np.arange(24) * 1.5, "whole spacings"),
        ("tones", np.arange(24) * 1e-9, "whole spacings"),
        ("tones", np.arange(24) * 15e3, "not hertz"),
        ("tones", np.r_[:23, np.inf], "real and finite"),
        ("tones", np.arange(24) * (1 + 1j), "real and finite"),
        ("noise_variance", -20, "not dB"),
        ("noise_variance", np.nan, "real and finite"),
        ("noise_variance", 1j, "real and finite"),
        ("noise_variance", np.ones(4), r"one value, \(3,\) or \(3, 4\)"),
        ("noise_variance", np.ones((3, 4, 2)), "one value"),
        ("noise_variance", [], "one value"),
        ("noise_variance", [[0, 1, 1, 1]], "0 at some antennas only"),
        ("modulation", "qam16", "unknown modulation 'qam16'"),
        ("modulation", 4, "unknown modulation '4'"),
        ("modulation", ["qpsk", None], "unknown modulation"),
        ("modulation", ["qpsk", ["qpsk"]], "unknown modulation"),
        ("modulation", ["qpsk"] * 3, "3 names, but pilots has 2 streams"),
        ("antenna_rows", 3, "does not divide"),
    ],
)
def test_a_mistake_is_explained(name, value, message):
    with pytest.raises(InputError, match=message):
        receive(**GIVEN | {name: value})


def test_pilots_under_data_need_a_modulation():
    with pytest.raises(InputError, match="give a modulation"):
        receive(TRUTH.received, np.where(PILOTS == 0, np.nan, PILOTS))


def test_arrays_give_arrays_and_tensors_give_tensors(usual):
    assert TRUTH.nmse_db(usual) < -20 and TRUTH.ber(usual) < 0.005
    found = receive(torch.tensor(TRUTH.received, requires_grad=True), torch.tensor(PILOTS), "qpsk")
    for name, values in vars(usual).items():
        assert isinstance(values, np.ndarray) and isinstance(getattr(found, name), torch.Tensor)
        assert np.array_equal(getattr(found, name).numpy(), values)
    assert usual.channel.shape == usual.channel_variance.shape == (3, 2, 4, 14, 24)
    assert usual.llr.shape == (3, 2, 14, 24, 2) and usual.is_reliable.tolist() == [True] * 3


def test_the_precision_follows_the_samples(usual):
    found = receive(TRUTH.received.astype(complex), PILOTS.astype(np.complex64), "qpsk")
    assert (usual.channel.dtype, usual.llr.dtype) == (np.complex64, np.float32)
    assert (found.channel.dtype, found.llr.dtype) == (np.complex128, np.float64)
    assert_near(found.channel, usual.channel)


def test_the_layout_in_memory_and_the_spelling_do_not_matter(usual):
    received = np.asfortranarray(TRUTH.received, ">c8")
    found = receive(received, PILOTS.tolist(), "QPSK ", np.arange(1, 25, dtype=np.uint16))
    assert np.array_equal(found.llr, usual.llr)


@pytest.mark.parametrize("noise", [None, TRUTH.noise_variance])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_any_scale_gives_the_same_answer(scale, noise):
    wanted = receive(**GIVEN, noise_variance=noise)
    found = receive(TRUTH.received * scale, PILOTS, "qpsk", None, noise and noise * scale**2)
    exponents = {"channel": 1, "channel_variance": 2, "noise_variance": 2, "llr": 0}
    for name, exponent in exponents.items():
        assert_near(getattr(found, name) / scale**exponent, getattr(wanted, name))


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_the_inputs_are_not_modified(kind):
    before = TRUTH.received.astype(complex), PILOTS, np.arange(24.0), np.full((3, 4), 0.01)
    received, pilots, *others = given = [kind(values) for values in before]
    receive(received, pilots, "qpsk", *others)
    assert all(np.array_equal(*pair, equal_nan=True) for pair in zip(given, before, strict=True))


def test_slots_with_different_patterns_are_as_if_alone(usual):
    other = grids.dmrs(2, 24, rows=(3, 9))
    alone = grids.simulate(other, 20, antennas=4, slots=1, modulation="qpsk", seed=1).received
    received = np.concatenate([TRUTH.received[:1], alone, TRUTH.received[1:]])
    found = receive(received, np.concatenate([PILOTS, other, PILOTS, PILOTS]), "qpsk")
    for name in ("channel", "llr"):
        assert_near(getattr(found, name)[[0, 2, 3]], getattr(usual, name))
        assert_near(getattr(found, name)[[1]], getattr(receive(alone, other, "qpsk"), name))


def test_a_modulation_for_each_stream():
    first = grids.simulate(PILOTS[:, :1], 25, modulation="qpsk")
    second = grids.simulate(PILOTS[:, 1:], 25, modulation="16qam", seed=1)
    llr = receive(first.received + second.received, PILOTS, ["qpsk", "16qam"]).llr
    is_data = np.isnan(PILOTS[0, 0])
    assert not llr[:, 0, ..., 2:].any() and not llr[:, :, ~is_data].any()
    for found, truth in ((llr[:, :1, ..., :2], first), (llr[:, 1:], second)):
        assert np.mean(((found > 0) != truth.bits)[:, :, is_data]) < 0.005


@pytest.mark.parametrize("noise", [None, TRUTH.noise_variance])
@pytest.mark.parametrize("modulation", [None, "qpsk"])
def test_a_slot_of_zeros_is_flagged_and_spares_the_others(modulation, noise):
    with pytest.warns(SettingsWarning, match="nothing at all"):
        found = receive(changed(TRUTH.received, 1, 0), PILOTS, modulation, None, noise)
    assert found.is_reliable.tolist() == [True, False, True] and not found.channel[1].any()
    assert_near(found.channel[::2], TRUTH.channel[::2], 0.1)


ONES = np.ones((1, 1, 6, 24), complex)
SMALL_GRIDS = {
    "one symbol": changed(ONES, (..., slice(1, None, 2)), np.nan)[:, :, :1],
    "two tones": changed(ONES, (0, 0, slice(1, None)), np.nan)[..., :2],
    "no data": np.nan_to_num(PILOTS[:, :, [2, 11]]),
    "one symbol of two pilots": ONES[:, :, :1, :2],
}


# Two tones are too few to tell the noise from the paths, so it is given, and a check may fail.
@pytest.mark.parametrize("modulation", [None, "qpsk"])
@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("name", SMALL_GRIDS)
def test_the_smallest_grids(name, antennas, modulation):
    pilots = SMALL_GRIDS[name]
    truth = grids.simulate(pilots, 25, antennas, modulation="qpsk", doppler=0.0)
    with unwarned():
        found = receive(truth.received, pilots, modulation, None, truth.noise_variance)
    assert found.is_reliable.all() or pilots.shape[3] == 2
    assert truth.nmse_db(found) < -15 and (found.channel_variance > 0).all()
    if modulation:
        assert np.array_equal(found.llr.any((0, 4)), np.isnan(pilots[0]))
        assert not found.llr.any() or truth.ber(found) < 0.02
