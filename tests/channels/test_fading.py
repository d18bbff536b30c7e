import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0
from scipy.stats import kstest

from unfolded import Hop, InputError, Random, make_link
from unfolded.channels.profiles import PROFILES, paths, tap_powers


@given(st.floats(0, 20), st.floats(0, 3), st.integers(2, 300))
def test_factor_gives_the_product_of_bessel_functions(first, second, steps):
    time = Hop.jakes(np.ones(1), (first / steps, second / steps), steps).time
    phase = 2 * np.pi * np.arange(steps) / steps
    assert np.abs(time @ time[0] - j0(first * phase) * j0(second * phase)).max() < 1e-8


def test_draws_are_rayleigh_with_the_autocorrelation_j0():
    taps = Hop.jakes(np.array([0.75, 0.25]), (0.01,), 128).draw(Random(1), 20_000).numpy()
    correlation = np.mean(taps * taps[..., :1].conj(), 0)
    wanted = np.outer([0.75, 0.25], j0(2 * np.pi * 0.01 * np.arange(128)))
    assert np.abs(correlation - wanted).max() < 0.02
    assert abs(np.mean(taps[:, 0, 5] * taps[:, 1, 5].conj())) < 0.01
    assert kstest(np.abs(taps[:, 0, 77]) ** 2 / 0.75, "expon").pvalue > 0.01


@pytest.mark.parametrize("name", PROFILES)
def test_every_profile_has_unit_power(name):
    assert tap_powers(name, 4, 1e7, 100).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "published_ns"),
    {
        "itu_ped_a": 46,
        "itu_ped_b": 633,
        "itu_veh_a": 370,
        "itu_veh_b": 4001,
        "epa": 43,
        "eva": 357,
        "etu": 991,
        "tdl_a": 300,
        "tdl_b": 300,
        "tdl_c": 300,
    }.items(),
)
def test_delay_spreads_are_the_published_ones(name, published_ns):
    delays, levels = paths(name, 300)
    spread = np.sqrt(np.cov(delays, aweights=10 ** (levels / 10), ddof=0))
    assert spread == pytest.approx(published_ns, rel=0.02)


@pytest.mark.parametrize("model", "ABC")
def test_tdl_statistics_equal_sionnas(model):
    from sionna.phy import config
    from sionna.phy.channel.tr38901 import TDL

    config.seed, rate, doppler = 1, 1e7, 2e5
    speed = doppler / 3.5e9 * 299_792_458
    gains, delays = TDL(model, 300e-9, 3.5e9, min_speed=speed, max_speed=speed)(1500, 16, rate)
    gains, samples = gains[:, 0, 0, 0, 0].numpy(), np.floor(delays[0, 0, 0].numpy() * rate + 0.5)
    hop = Hop.jakes(tap_powers(f"tdl_{model.lower()}", 1, rate, 300), (doppler / rate,), 16)
    ours = hop.draw(Random(1), 1500).numpy()
    theirs = np.bincount(samples.astype(int), np.mean(np.abs(gains) ** 2, (0, 2)))
    assert np.mean(np.abs(ours) ** 2, (0, 2)) == pytest.approx(theirs, rel=0.12)
    first, second = (np.mean(np.sum(x * x[..., :1].conj(), 1), 0).real for x in (ours, gains))
    assert first == pytest.approx(second, abs=0.06)


def test_unknown_and_overlong_profiles_are_refused():
    with pytest.raises(InputError, match="Did you mean 'tdl_a'"):
        make_link("multi_relay", profile="tdl-a")
    with pytest.raises(InputError, match="the limit is 1024"):
        tap_powers("itu_veh_b", 1, 1e9, 100)
