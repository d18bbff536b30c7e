"""What large settings change, and which of them are refused."""

import numpy as np
import pytest
import torch

from tests.support import close, normal, small_link
from unfolded import InputError, make_link, make_receiver, score
from unfolded.channels.fading import Hop
from unfolded.channels.source import ArrayChannels
from unfolded.dsp.constellations import Constellation, constellation
from unfolded.estimators.ls_linear import _interpolator
from unfolded.priors import covariances
from unfolded.priors.separable import KroneckerBasis


def paths_between_the_delays(tones, delays, seed):
    """Channels of 32 users to 3 antennas over 2 symbols, and their values (n, tones)."""
    waves = torch.tensor(np.exp(-2j * np.pi * np.outer(delays, tones) / len(tones)))
    channels = ArrayChannels(normal(32, 1, 3, 2, len(delays), seed=seed), waves)
    return channels, channels.response().flatten(0, -2).numpy()


@pytest.mark.parametrize("has_gap", [False, True])
def test_the_factor_over_delays_gives_the_sample_covariance_in_few_columns(has_gap):
    tones = np.delete(np.arange(-200, 201), 200) if has_gap else np.arange(400)
    delays = [-1.3, 0.4, 7.5, 31.2, 250.7]
    batches, rows = zip(
        *(paths_between_the_delays(tones, delays, n) for n in range(4)), strict=True
    )
    rows, factor = np.vstack(rows), covariances.sample_factors(batches, tones, 0.25)[2]
    sample = rows.T @ rows.conj() / len(rows)
    error, energy = factor @ factor.conj().T - sample, np.trace(sample).real
    # What is left is the shrinkage: a tenth of one channel, spread over 100 delays.
    assert np.trace(error).real / energy == pytest.approx(0.1 / 128, rel=0.02)
    assert np.linalg.norm(error, 2) < 3e-5 * energy
    assert np.sum(np.linalg.norm(factor, axis=0) ** 2 > 1e-7 * energy) < 130


@pytest.mark.parametrize("changes", [{}, {"profile": "etu", "dc_null": True, "training": "dmrs"}])
def test_a_wide_band_is_estimated_as_under_the_whole_covariance(changes, monkeypatch):
    def estimate():
        link = small_link("mimo_uplink", subcarriers=300, subcarrier_spacing_hz=30e3, **changes)
        observation, truth = link.draw(8, 15.0, split="validation")
        found = make_receiver("lmmse")(observation)[-1]
        return score(found, truth)["nmse_db"], 10 * float(found.channel_variance.mean().log10())

    over_delays = estimate()
    monkeypatch.setattr(covariances, "_FEW_TONES", 300)
    assert over_delays == pytest.approx(estimate(), abs=0.03)


def test_a_thinned_sample_takes_every_antenna_and_tone_in_turn(monkeypatch):
    monkeypatch.setattr(covariances, "_VALUES_A_CHANNEL", 64)
    gains = torch.zeros(1, 1, 4, 1, 64, dtype=torch.complex64)
    gains[0, 0, 3, 0, 62] = 1
    space, _, frequency = covariances.sample_factors(
        [ArrayChannels(gains, None)] * 4, np.arange(64), 0.25
    )
    assert np.abs(space[3]).max() == pytest.approx(2)
    assert np.sum(np.abs(frequency[62]) ** 2) == pytest.approx(0.25, rel=1e-3)


def test_a_hops_basis_over_many_tones_has_a_column_for_each_tap():
    powers = np.array([0.5, 0.3, 0.2])
    basis = KroneckerBasis.of_hop(Hop.jakes(powers, (), 1), 1, 2, (1, 16384), 1e-6)
    frequency = basis.factors[2]
    assert basis.ranks == (1, 2, 1, 3)
    close(frequency @ frequency[0].conj(), np.fft.fft(powers, 16384))


@pytest.mark.parametrize("known", [[5], [4, 6], [0, 3, 9, 19], [7, 8, 12]])
def test_two_pilots_give_each_tone_of_a_line(known):
    known, values = np.array(known), normal(len(known)).real.numpy()
    nearest, weights = _interpolator(known, 20)
    found = np.sum(values[nearest] * weights, 0)
    if len(known) > 1:
        known, values = (np.r_[2 * x[0] - x[1], x, 2 * x[-1] - x[-2]] for x in (known, values))
    close(found, np.interp(np.arange(20), known, values))


@pytest.mark.parametrize("name", ["16qam", "256qam"])
def test_soft_symbols_axis_by_axis_are_those_over_all_points(name):
    points = constellation(name)
    llr = 8 * normal(3, 5, points.bits_per_symbol).real
    for found, wanted in zip(
        points.from_llr(llr), Constellation.from_llr(points, llr), strict=True
    ):
        close(found, wanted)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("mobile_relay", {"subcarriers": 16384}),
        ("ofdma_uplink", {"users": 64, "symbols": 16, "overlap": 2, "taps": 8}),
    ],
)
@pytest.mark.filterwarnings("ignore::unfolded.SettingsWarning")
def test_lmmse_takes_the_links_statistics_where_a_fit_would_take_long(name, changes):
    link = make_link(name, **changes)
    assert make_receiver("lmmse").channel_prior(link) is link.prior(1e-6)


@pytest.mark.filterwarnings("ignore::unfolded.SettingsWarning")
def test_too_many_coefficients_are_refused_by_their_keys():
    link = make_link("ofdma_uplink", users=8, doppler_hz=3000)
    with pytest.raises(InputError, match=r"4096.*link.users, link.taps, link.doppler_hz"):
        link.prior(1e-6)


@pytest.mark.parametrize(
    ("name", "options", "changes", "message"),
    [
        ("ml", {}, {"users": 3, "modulation": "64qam", "symbols": 140}, "link.symbols, or use ep"),
        ("k_best", {"k": 4096}, {"users": 4, "modulation": "256qam"}, "receiver.detector.k"),
    ],
)
def test_a_search_that_would_take_too_long_is_refused(name, options, changes, message):
    link = make_link("mimo_uplink", antennas=1, subcarriers=1024, **changes)
    with pytest.raises(InputError, match=f"candidates a block.*{message}"):
        make_receiver(f"true_channel+{name}", detector=options).check(link)


@pytest.mark.parametrize("name", ["mobile_relay", "ofdma_uplink", "single_carrier_relay"])
def test_the_nearest_coefficients_of_a_response_in_the_basis_give_it_back(name):
    basis = small_link(name).prior(1e-6).basis
    response = basis.response(normal(2, basis.size))
    close(basis.response(basis.nearest(response)), response, 1e-5)


@pytest.mark.filterwarnings("ignore::unfolded.SettingsWarning")
def test_an_exact_estimate_over_too_many_symbols_is_refused():
    link = make_link("ofdma_uplink", subcarriers=32, users=2, taps=3, symbols=8192, doppler_hz=1e3)
    with pytest.raises(InputError, match=r"link\.symbols"):
        make_receiver("genie")(*link.draw(1, 10.0))
