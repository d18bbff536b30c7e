"""`adaptive` on the relay links: what it works out, and what it never reads."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded
from tests.support import RELAYS, close, small_link
from unfolded import make_link, make_receiver, score

OFFSETS = {"frequency_offset": 0.35, "timing_offset": 3}


def ber(receiver, observation, truth):
    with torch.no_grad():
        return score(receiver(observation)[-1], truth)["ber"]


@pytest.mark.parametrize("name", RELAYS)
def test_it_reads_neither_the_noise_nor_the_scale(name):
    link = small_link(name)
    receiver = make_receiver("adaptive", weights="pretrained", link=link)
    observation, _ = link.draw(4, 15.0, precision="double")
    gains = torch.tensor([1e-9, 0.03, 1.0, 1e7], dtype=torch.float64)
    samples, unknown = observation.samples * gains[:, None, None], gains * torch.nan
    usual = receiver(observation)[-1]
    found = receiver(replace(observation, samples=samples, noise_variance=unknown))[-1]
    close(found.llr, usual.llr)
    close(found.conditions["gain"] / gains, usual.conditions["gain"])
    close(found.conditions["noise_variance"] / gains**2, usual.conditions["noise_variance"])
    close(found.channels["end_to_end"][0] * 1e9, usual.channels["end_to_end"][0])


@pytest.mark.parametrize("snr_db", [8.0, 22.0])
@pytest.mark.parametrize("name", RELAYS)
def test_it_finds_the_noise_and_is_level_with_soft(name, snr_db):
    link = small_link(name)
    observation, truth = link.draw(300, snr_db)
    found = make_receiver("adaptive")(observation)[-1]
    ratio = found.conditions["noise_variance"] / observation.noise_variance
    assert abs(10 * ratio.median().log10()) < 1.5
    told = ber(make_receiver("soft"), observation, truth)
    assert score(found, truth)["ber"] < 1.3 * told + 1e-4


@pytest.mark.parametrize("name", RELAYS)
def test_it_finds_both_offsets(name):
    longer = {
        "ofdma_uplink": {"symbols": 64, "doppler_hz": 1e3},
        "multi_relay": {"subcarriers": 128, "pilots": 16},
    }
    link = small_link(name, **longer.get(name, {}))
    plain, (observation, truth) = link.draw(100, 22.0), link.replace(**OFFSETS).draw(100, 22.0)
    receiver = make_receiver("adaptive")
    found = receiver(observation)[-1]
    missed = found.conditions["frequency_offset"] - truth.offsets.frequency
    assert missed.abs().median() < 0.06
    assert (found.conditions["timing_offset"] == truth.offsets.timing).float().mean() > 0.85
    assert score(found, truth)["ber"] < 2 * ber(receiver, *plain) + 2e-3
    assert ber(make_receiver("soft"), observation, truth) > 0.1


def test_gain_and_doppler_are_those_of_the_blocks_own_channel():
    link = small_link("ofdma_uplink", symbols=64)
    observation, truth = link.draw(12, 25.0)
    misled = replace(observation, link=link.with_doppler(0.5))
    found, taps = make_receiver("adaptive")(misled)[-1], truth.channels["end_to_end"].numpy()
    energy = np.mean(np.abs(taps) ** 2, (1, 2, 3))
    slope = np.gradient(taps, axis=3) * 64 / (2 * np.pi)
    shift = np.mean(slope * taps.conj(), (1, 2, 3)).imag / energy
    close(
        found.conditions["doppler"],
        np.sqrt(np.mean(np.abs(slope) ** 2, (1, 2, 3)) / energy - shift**2),
        0.05,
    )
    close(found.conditions["gain"], np.sqrt(3 * energy), 0.25)
    assert score(found, truth)["ber"] < 0.1 * ber(make_receiver("soft"), misled, truth)


def test_silence_gives_no_nan():
    observation, _ = small_link("multi_relay", **OFFSETS).draw(2, 10.0)
    found = make_receiver("adaptive")(replace(observation, samples=0 * observation.samples))[-1]
    assert all(part.isfinite().all() for part in (found.llr, *found.conditions.values()))


def test_training_reaches_every_value_in_use_and_can_mislead():
    link, wrong = small_link("multi_relay", **OFFSETS), {"mismatch": {"doppler": 0.5, "gain_db": 9}}
    keys = {"max_steps": 4, "blocks": 8, "validation_batches": 1, "variations": [wrong]}
    trained = unfolded.train(link, "adaptive", iterations=3, **keys).train()
    assert not any(name.startswith("pilot_update") for name, _ in trained.named_parameters())
    trained(link.draw(8, 15.0)[0])[-1].llr.abs().mean().backward()
    idle = [name for name, part in trained.named_parameters() if not part.grad.any()]
    assert set(idle) <= {"confidence.slope", "network.first", "noise_network.first"}


def test_an_unknown_gain_misleads_soft_alone():
    link, found = small_link("multi_relay"), []
    for gain_db in (0, 30):
        rows = unfolded.evaluate(
            link, ["soft", "adaptive"], 20, blocks=200, mismatch={"gain_db": gain_db}
        )
        found.append([row.value for row in rows.final() if row.metric in ("ber", "nmse_db")])
    assert found[1][0] > 2 * found[0][0] and found[1][2:] == pytest.approx(found[0][2:], rel=1e-2)


def test_detect_takes_any_scale_without_the_noise_and_returns_what_it_found(cli):
    keys = ["link.frequency_offset=0.5", "link.timing_offset=4"]
    cli("simulate", *keys, "snr_db=30", "blocks=300", "output=sent.npz")
    sent, gains = np.load("sent.npz"), np.geomspace(1e-6, 1e6, 300)
    np.savez("raw.npz", samples=sent["samples"] * gains[:, None, None], pilots=sent["pilots"])
    assert "receiver=adaptive needs none" in cli("detect", "input=raw.npz", status=2)
    receiver = ["receiver=adaptive", "weights=pretrained"]
    assert "warning" not in cli("detect", *keys, *receiver, "input=raw.npz", "output=found.npz")
    found = np.load("found.npz")
    assert np.mean(found["bits"] != sent["bits"]) < 0.007
    assert np.mean(found["timing_offset"] == sent["timing_offset"]) > 0.95
    assert np.median(found["gain"] / gains) == pytest.approx(0.9, rel=0.2)


@pytest.mark.parametrize("name", ["multi_relay", "single_carrier_relay", "mimo_uplink"])
@pytest.mark.parametrize(
    ("gain", "noise", "message"),
    [
        (1, 1, None),
        (0.1, 1, r"samples have \d+ dB less power"),
        (np.geomspace(0.02, 50, 16), 1, "differ in power"),
        (1, 0.02, "noise seems .* dB above"),
        (1, 30, "noise seems .* dB below"),
    ],
)
def test_other_receivers_warn_of_samples_that_do_not_fit(
    tmp_path, recwarn, name, gain, noise, message
):
    from unfolded.evaluation.signals import read_observation

    link = small_link(name, **{"antennas": 8, "symbols": 10} if name == "mimo_uplink" else {})
    seen = link.draw(16, 18.0)[0]
    samples = (seen.samples.numpy().T * gain).T
    np.savez(
        tmp_path / "b.npz",
        samples=samples,
        pilots=seen.pilots,
        noise_variance=seen.noise_variance * noise,
    )
    if message:
        with pytest.warns(unfolded.SettingsWarning, match=f"b.npz: .*{message}"):
            read_observation(tmp_path / "b.npz", link, "single")
    else:
        read_observation(tmp_path / "b.npz", link, "single")
        assert not recwarn.list


def test_shipped_weights_follow_the_modulation():
    link = make_link("multi_relay")
    vary = {"link.modulation": ["qpsk", "64qam"]}
    rows = unfolded.evaluate(link, "soft:pretrained", 40, blocks=256, vary=vary).final()
    usual, dense = (row for row in rows if row.metric == "ber")
    assert usual.iteration == 8 < dense.iteration and dense.value < 0.025


def test_shipped_adaptive_goes_deeper_on_dense_constellations_unless_told():
    link = make_link("multi_relay", modulation="64qam")
    observation, truth = link.draw(128, 40.0)
    with torch.no_grad():
        deep, told = (
            make_receiver("adaptive", weights="pretrained", link=link, **options)(observation)
            for options in ({}, {"iterations": 12})
        )
    assert len(told) == 13 < len(deep)
    assert unfolded.score(deep[-1], truth)["ber"] < 0.8 * unfolded.score(told[-1], truth)["ber"]


def test_more_snr_brings_no_more_errors_where_tones_leak():
    link = make_link("mobile_relay", modulation="64qam")
    rows = unfolded.evaluate(link, "soft:pretrained", [40, 70], blocks=16).final()
    usual, clean = (row.value for row in rows if row.metric == "ber")
    assert clean < usual


@pytest.mark.parametrize("name", ["multi_relay", "single_carrier_relay"])
def test_shipped_adaptive_does_not_lose_ground_with_depth_at_low_snr(name):
    link = make_link(name)
    rows = unfolded.evaluate(link, "adaptive:pretrained", 5, blocks=link.batch_size // 2)
    rates = [row.value for row in rows if row.metric == "ber"]
    assert all(later < 1.02 * min(rates[:n]) for n, later in enumerate(rates[1:], 1))
