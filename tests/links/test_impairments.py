"""Offsets, lines of sight, delays between samples and saturation, each against a closed form."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

from tests.support import RELAYS, SMALL, close, normal, small_link
from unfolded import InputError, Link, Random, make_link, make_receiver, score
from unfolded.links.impairments import saturate

ROOM = {"ofdma_uplink": {"cyclic_prefix": 8}, "mimo_uplink": {"cyclic_prefix": 4}}
WITH_RELAYS = [name for name in RELAYS if name != "ofdma_uplink"]


@pytest.mark.parametrize("name", SMALL)
def test_a_frequency_offset_turns_the_same_samples(name):
    link = small_link(name)
    plain = link.draw(50, 10.0, precision="double")[0].samples.numpy()
    observation, truth = link.replace(frequency_offset=0.4).draw(50, 10.0, precision="double")
    (rows, size), offsets = link.grid, truth.offsets.frequency.numpy()
    times = np.add.outer(np.arange(rows) * (size + link.cyclic_prefix), np.arange(size))
    turn = np.exp(2j * np.pi * np.multiply.outer(offsets, times - times.mean()) / size)
    close(observation.samples, plain * (turn[:, None] if plain.ndim == 4 else turn))
    assert scipy.stats.kstest(offsets, "uniform", (-0.4, 0.8)).pvalue > 0.01


@pytest.mark.parametrize("name", SMALL)
def test_an_early_window_takes_samples_from_the_prefix(name):
    link = small_link(name, **ROOM.get(name, {}))
    plain = link.draw(40, 120.0, precision="double")[0].samples
    observation, truth = link.replace(timing_offset=3).draw(40, 120.0, precision="double")
    assert set(truth.offsets.timing.tolist()) == {0, 1, 2, 3}
    for found, usual, early in zip(observation.samples, plain, truth.offsets.timing, strict=True):
        close(found[..., early:], usual[..., : link.grid[1] - early], 1e-4)


def test_the_prefix_passes_through_the_channel_of_its_own_time():
    link = small_link("mobile_relay", timing_offset=4, doppler_relay_hz=3000)
    sent = link.emissions(8, 120.0, precision="double")["relay"].numpy()
    observation, truth = link.draw(8, 120.0, precision="double")
    for block, early in enumerate(truth.offsets.timing.tolist()):
        times, taps = (
            link.cyclic_prefix - early + np.arange(64),
            truth.channels["rd"][block].numpy(),
        )
        wanted = sum(tap * sent[block, times - delay] for delay, tap in enumerate(taps))
        close(observation.samples[block, 0], wanted, 1e-4)


@pytest.mark.parametrize("oracle", ["genie", "perfect_csi"])
@pytest.mark.parametrize("name", SMALL)
def test_oracles_are_told_the_offsets(name, oracle):
    link, found = small_link(name, **ROOM.get(name, {})), []
    for each in (link, link.replace(frequency_offset=0.5, timing_offset=3)):
        observation, truth = each.draw(100, 15.0)
        found.append(score(make_receiver(oracle)(observation, truth)[0], truth))
    assert found[1]["ber"] == pytest.approx(found[0]["ber"], rel=0.15)
    assert max(found[1]["nmse_db"], -100) == pytest.approx(max(found[0]["nmse_db"], -100), abs=1)


def test_a_window_past_the_prefix_is_refused():
    with pytest.raises(InputError, match=r"timing_offset=6 .*cyclic_prefix must be at least 9"):
        make_link("multi_relay", timing_offset=6)


def test_a_link_that_had_such_a_key_keeps_its_own_meaning():
    class Older(type(small_link("multi_relay"))):
        frequency_offset: float = 300.0

    assert issubclass(Older, Link)
    close(Older().draw(2, 10.0)[0].samples, make_link("multi_relay").draw(2, 10.0)[0].samples)


def test_a_rician_hop_has_rices_amplitudes_and_a_turning_line():
    link, k = make_link("multi_relay", rician_k_db=6), 10**0.6
    taps = link.hop(1, (0.01,), 30).draw(Random(0), 20_000)[:, 0].numpy()
    rice = scipy.stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
    assert scipy.stats.kstest(np.abs(taps[:, 7]), rice.cdf).pvalue > 0.01
    phase = 2 * np.pi * 0.01 * np.arange(30)
    wanted = (scipy.special.j0(phase) + k * np.exp(1j * phase / np.sqrt(2))) / (k + 1)
    close(np.mean(taps * taps[:, :1].conj(), 0), wanted, 0.02)


def test_exact_delays_give_the_frequency_correlation_of_the_table(tmp_path):
    (tmp_path / "p.csv").write_text("delay_ns,power_db\n0,0\n140,0\n")
    tones = np.linspace(-0.25, 0.25, 11)
    wanted, errors = np.abs(np.cos(np.pi * 1.4 * (tones - tones[0]))), []
    for delays in ("exact", "rounded"):
        hop = make_link("sfbc_relay", profile=tmp_path / "p.csv", path_delays=delays).every_hop
        gains = hop.draw(Random(0), 20_000)[..., 0].numpy() @ np.exp(
            -2j * np.pi * np.outer(np.arange(hop.taps), tones)
        )
        errors.append(np.abs(np.abs(np.mean(gains * gains[:, :1].conj(), 0)) - wanted).max())
    assert errors[0] < 0.07 and errors[1] > 0.4


@pytest.mark.parametrize("keys", [{"rician_k_db": 5}, {"profile": "tdl_d", "path_delays": "exact"}])
@pytest.mark.parametrize("name", RELAYS)
def test_the_prior_states_the_error_that_it_makes_on_such_hops(name, keys):
    wide = {"cyclic_prefix": 16, "sample_rate_hz": 2e6}
    wide |= {
        "multi_relay": {"pilots": 16},
        "single_carrier_relay": {"block_length": 32, "pilots": 16},
    }.get(name, {})
    link = small_link(name, **keys, **wide if "profile" in keys else {})
    observation, truth = link.draw(300, 10.0)
    operator = link.operator(observation)
    mean, covariance = operator.estimate_channel(truth.symbols, 0 * truth.symbols.real)
    error = (operator.prior.response(mean) - operator.response_of(truth.channels))[:, 0, 0]
    stated = operator.prior.error_power(covariance)[:, 0, 0]
    assert float(error.abs().square().mean() / stated.mean()) == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("backoff_db", [0, 3, 7])
def test_the_limiter_has_bussgangs_gain(backoff_db):
    fed, ratio = 2 * normal(1, 400_000), 10 ** (backoff_db / 10)
    sent = saturate(fed, torch.tensor([4.0]), backoff_db)
    gain = 1 - np.exp(-ratio) + np.sqrt(np.pi * ratio) / 2 * scipy.special.erfc(np.sqrt(ratio))
    assert float((sent * fed.conj()).real.mean() / 4) == pytest.approx(gain, rel=5e-3)
    assert float(sent.abs().square().mean() / 4) == pytest.approx(1 - np.exp(-ratio), rel=5e-3)


@pytest.mark.parametrize("name", WITH_RELAYS)
def test_a_relays_peaks_stop_at_the_back_off_above_its_mean_power(name):
    link = small_link(name)
    linear, limited = (x.emissions(1500, 20.0) for x in (link, link.replace(relay_backoff_db=3)))
    assert torch.equal(linear.pop("source"), limited["source"])
    for node, samples in linear.items():
        ratio = limited[node].abs().square().max() / samples.abs().square().mean()
        assert float(10 * ratio.log10()) == pytest.approx(3, abs=0.5)
