"""`receive` on grids with a known truth."""

import numpy as np
import pytest

import unfolded
from tests import grids
from tests.grid_survey import IMPAIRMENTS, case
from unfolded import SettingsWarning

TONES = 144
LAYOUTS = {
    "combs": grids.combs(3, TONES),
    "cover codes": grids.dmrs(4, TONES),
    "pairs of tones, with data between": grids.dmrs(2, TONES, 2, data_between=True),
    "cover codes over two symbols": grids.dmrs(5, TONES, 1, (2, 10), length=2),
    "scattered": grids.scattered(TONES),
}


def decibels(value):
    return 10 * np.log10(value)


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_ends_far_below_the_noise_of_one_pilot(name):
    truth = grids.simulate(LAYOUTS[name], snr_db=12, slots=2)
    alone, aided = (unfolded.receive(truth.received, LAYOUTS[name], m) for m in (None, "16qam"))
    assert truth.nmse_db(alone) < -12 - 6
    assert truth.nmse_db(aided) < truth.nmse_db(alone) - 3
    for found in alone, aided:
        assert found.is_reliable.all()
        assert found.noise_variance == pytest.approx(truth.noise_variance, rel=0.35)
        assert (abs(decibels(truth.understatement(found))) < decibels(4)).all()


@pytest.mark.parametrize(
    "impairment",
    [{"delay": -grids.PREFIX}, {"delay": 0.1}, {"offset": 0.04}, {"jitter": 0.03}],
    ids=str,
)
def test_timing_and_phase_cost_little(impairment):
    pilots = grids.dmrs(2, TONES)
    plain, hard = (grids.simulate(pilots, slots=2, **keys) for keys in ({}, impairment))
    before, after = (
        s.nmse_db(unfolded.receive(s.received, pilots, "16qam")) for s in (plain, hard)
    )
    assert after < before + 2


def test_llrs_reach_those_of_the_true_channel():
    pilots = grids.combs(1, TONES)
    truth = grids.simulate(pilots, snr_db=3, antennas=2, modulation="qpsk")
    found = unfolded.receive(truth.received, pilots, "qpsk")
    matched = (truth.channel[:, 0].conj() * truth.received).sum(1)
    exact = -2 * np.sqrt(2) * np.stack([matched.real, matched.imag], -1) / truth.noise_variance
    exact = exact * np.isnan(pilots[0, 0, ..., None])
    assert np.linalg.norm(found.llr[:, 0] - exact) < 0.15 * np.linalg.norm(exact)


def test_an_interferer_is_whitened_and_counted_as_noise():
    pilots = grids.dmrs(2, TONES)
    truth = grids.simulate(pilots, snr_db=15, slots=2, interferer=1.0)
    found = unfolded.receive(truth.received, pilots, "16qam")
    assert truth.ber(found) < 0.002  # taken as white, it would leave an SINR of 8 dB
    assert (found.noise_variance > 0.4).all()
    assert (truth.understatement(found) < 3).all()


def test_users_on_separate_halves_are_estimated_on_their_own():
    pilots = grids.combs(1, TONES).repeat(2, 1)
    pilots[0, 0, :, TONES // 2 :] = pilots[0, 1, :, : TONES // 2] = 0
    truth = grids.simulate(pilots, slots=2)
    found = unfolded.receive(truth.received, pilots, "16qam")
    assert truth.nmse_db(found, (pilots != 0).any(2)[:, :, None, None]) < -27
    assert (truth.understatement(found) < 3).all()


def test_pilots_under_the_data_of_another_stream():
    values = grids.qpsk(np.random.default_rng(0), 2, 14, 96)
    pilots = np.where(np.indices(values.shape).sum(0) % 2, values, np.nan)[None]
    simulated = grids.simulate(pilots, slots=2, modulation="qpsk")
    found = unfolded.receive(simulated.received, pilots, "qpsk")
    assert simulated.nmse_db(found) < -25
    assert (simulated.understatement(found) < 3).all()


@pytest.mark.parametrize("snr_db", [10, 35])
def test_a_preamble_with_pilot_tones_and_a_drooping_band(snr_db):
    pilots, tones = grids.preamble(24), grids.WIFI_TONES
    impairments = {"doppler": 0, "offset": 0.004, "jitter": 0.017, "delay": 0.08, "tones": tones}
    truth = grids.simulate(pilots, 200, 1, 8, "qpsk", **impairments)
    droop = 10 ** (-0.65 * (tones / 26) ** 2)
    noise = grids.gaussian(np.random.default_rng(1), *truth.received.shape) * 10 ** (-snr_db / 20)
    truth.channel *= droop
    found = unfolded.receive(truth.received * droop + noise, pilots, "qpsk", tones)
    assert truth.nmse_db(found) < -snr_db - 7
    assert found.is_reliable.all()


def test_a_wide_band_has_no_seams():
    pilots = grids.combs(1, 1200)
    truth = grids.simulate(pilots, antennas=2, slots=2)
    found = unfolded.receive(truth.received, pilots)
    by_tone = (abs(found.channel - truth.channel) ** 2).mean((0, 1, 2, 3))
    assert by_tone[580:620].max() < 3 * np.median(by_tone)


@pytest.mark.parametrize(("sent", "named"), [("64qam", "16qam"), ("16qam", "qpsk")])
def test_a_wrong_modulation_falls_back_to_the_pilots(sent, named):
    pilots = grids.dmrs(2, TONES)
    truth = grids.simulate(pilots, snr_db=15, slots=2, modulation=sent)
    with pytest.warns(SettingsWarning, match="another constellation") as caught:
        found = unfolded.receive(truth.received, pilots, named)
    assert len(caught) == 1 and not found.is_reliable.any()
    assert truth.nmse_db(found) < truth.nmse_db(unfolded.receive(truth.received, pilots)) + 0.1


@pytest.mark.parametrize(
    ("impairment", "cause"), [({"doppler": 0.06}, "too fast"), ({"spread": 0.06}, "delay spread")]
)
def test_the_warning_names_the_cause(impairment, cause):
    pilots = grids.dmrs(2, TONES)
    truth = grids.simulate(pilots, snr_db=20, **impairment)
    with pytest.warns(SettingsWarning, match=cause):
        assert not unfolded.receive(truth.received, pilots, "16qam").is_reliable.all()


def test_without_a_modulation_the_pilots_may_have_any_unit():
    pilots = grids.combs(2, 48)
    received = grids.simulate(pilots, slots=2).received
    usual, large = (unfolded.receive(received, pilots * unit) for unit in (1, 1000))
    assert large.channel_variance * 1e6 == pytest.approx(usual.channel_variance, rel=0.01)
    assert large.is_reliable.all()


@pytest.mark.parametrize("impairment", list(IMPAIRMENTS)[:7])
@pytest.mark.parametrize("seed", range(5))
def test_a_reliable_estimate_is_about_as_good_as_it_states(impairment, seed):
    truth, found = case(impairment, seed)
    assert (truth.understatement(found)[found.is_reliable] < 3).all()
    assert found.is_reliable.all() or impairment not in list(IMPAIRMENTS)[:5]
