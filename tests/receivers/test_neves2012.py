"""sfbc_relay's receivers against plain transcriptions, and against the error of (9)."""

import numpy as np
import pytest
import torch

from tests.support import close, nearest, small_link
from unfolded import Random, make_link, make_receiver, score
from unfolded.papers.theory import mean_total_noise, td_mmse_error, total_noise
from unfolded.receivers.td_mmse import equivalent_profile

K, SPACING = 64, 4
PILOTS = [np.arange(first, K, 2 * SPACING) for first in (0, SPACING)]
PAIRS = np.array([k for k in range(K) if k % SPACING]).reshape(-1, 2)


def impulse_response(values, tones):
    return np.exp(2j * np.pi * np.outer(np.arange(K), tones) / K) @ values / len(tones)


def filtered(link, taps, error):
    powers = np.pad(link.every_hop.powers, (0, K - link.every_hop.taps))
    return np.fft.fft(taps * powers / (powers + error))  # (9)


def pilot_taps(y):
    return np.array([impulse_response(y[tones], tones) for tones in PILOTS])  # (7)


def combine(phases, channels, noises):
    """(5), summed over both phases."""
    symbols = []
    for pair in PAIRS:
        soft, gain = 0, 0
        for y, channel, noise in zip(phases, channels, noises, strict=True):
            g1, g2 = channel[:, pair].mean(1) / np.sqrt(2)
            y1, y2 = y[pair]
            soft += (
                np.array([g1.conj() * y1 + g2 * y2.conj(), g1.conj() * y2 - g2 * y1.conj()]) / noise
            )
            gain += (abs(g1) ** 2 + abs(g2) ** 2) / noise
        symbols += list(soft / gain)
    return np.array(symbols)


def data_aided(link, y, symbols, own, total):
    """(17), (20) and (21)."""
    gains, noise = [], []
    for pair, (a, b) in zip(PAIRS, symbols.reshape(-1, 2), strict=True):
        inverse = np.linalg.inv(np.array([[a, -b.conj()], [b, a.conj()]]) / np.sqrt(2))
        gains += [inverse @ y[pair]] * 2
        noise.append(total * np.sum(np.abs(inverse[0]) ** 2))
    from_data = np.array([impulse_response(row, PAIRS.ravel()) for row in np.array(gains).T])
    error = (own / len(PILOTS[0]) + (SPACING - 1) ** 2 * np.mean(noise) / len(PAIRS)) / SPACING**2
    return filtered(link, (pilot_taps(y) + (SPACING - 1) * from_data) / SPACING, error)


@pytest.mark.parametrize(
    "settings", [{}, {"scenario": 2}, {"scenario": 3, "modulation": "16qam"}], ids=str
)
def test_every_receiver_of_the_paper(settings):
    link = small_link("sfbc_relay", **settings)
    observation, truth = link.draw(1, 5.0, precision="double")
    phases, noise = (
        np.fft.fft(observation.samples[0].numpy(), norm="ortho"),
        observation.noise_variance.item(),
    )
    to_relay, own = (
        noise / (1 if link.scenario == 1 else 10),
        noise / (10 if link.scenario == 3 else 1),
    )
    total = own + 2 * to_relay / (5 + 2 * to_relay)  # (15)
    direct, relayed = (
        filtered(link, pilot_taps(y), n / 8) for y, n in zip(phases, (noise, own), strict=True)
    )
    close(make_receiver("td_mmse")(observation)[0].channels["end_to_end"][0], relayed)
    for found in make_receiver("pilot_data", iterations=2)(observation):
        symbols = combine(phases, (direct, relayed), (noise, total))
        close(found.channels["sd"][0], direct)
        close(found.channels["end_to_end"][0], relayed)
        close(found.symbols[0], symbols)
        relayed = data_aided(link, phases[1], nearest(link, symbols), own, total)
    (perfect_data,) = make_receiver("genie", estimator="pilot_data")(observation, truth)
    close(
        perfect_data.channels["end_to_end"][0],
        data_aided(link, phases[1], truth.symbols[0].numpy(), own, total),
    )
    true = [truth.channels[name][0].numpy() for name in ("sd", "end_to_end")]
    close(
        make_receiver("perfect_csi")(observation, truth)[0].symbols[0],
        combine(phases, true, (noise, total)),
    )


def test_full_filter_is_the_dense_lmmse_estimate_for_the_simulated_correlation():
    link = small_link("sfbc_relay", profile="uniform", taps=3, relay_csi="perfect")
    observation, truth = link.draw(6000, -3.0, precision="double")
    profile = equivalent_profile(link, observation.noise_variance[:1])[0].numpy()
    sampled = torch.fft.ifft(truth.channels["end_to_end"]).abs().square().mean((0, 1)).numpy()
    assert profile[:5] == pytest.approx(sampled[:5], rel=0.08)
    covariance = np.fft.fft(profile)[np.arange(K)[:, None] - np.arange(K)]
    tones, y = PILOTS[1], np.fft.fft(observation.samples[0, 1].numpy(), norm="ortho")
    seen = covariance[np.ix_(tones, tones)] + observation.noise_variance[0].item() * np.eye(8)
    (found,) = make_receiver("td_mmse", filter="full")(observation)
    close(
        found.channels["end_to_end"][0, 1], covariance[:, tones] @ np.linalg.solve(seen, y[tones])
    )


@pytest.mark.parametrize("profile", ["itu_ped_a", "itu_ped_b"])
def test_direct_link_error_meets_its_closed_form(profile):
    link = make_link("sfbc_relay", profile=profile, pilot_spacing=8)
    observation, truth = link.draw(600, 3.0)
    found = score(make_receiver("td_mmse")(observation)[0], truth)["nmse_sd_db"]
    assert found == pytest.approx(10 * np.log10(td_mmse_error(link, 3.0)), abs=0.3)


def test_decisions_can_come_from_the_relay_link_alone():
    link = small_link("sfbc_relay")
    observation, _ = link.draw(1, 0.0, precision="double")
    y, noise = np.fft.fft(observation.samples[0, 1].numpy(), norm="ortho"), 0.5
    total = noise + 2 * noise / (5 + 2 * noise)
    decided = nearest(link, combine([y], [filtered(link, pilot_taps(y), noise / 8)], [total]))
    found = make_receiver("pilot_data", decisions="relay")(observation)[1]
    close(found.channels["end_to_end"][0], data_aided(link, y, decided, noise, total))


def test_equation_6_is_the_noise_that_each_block_receives():
    link = make_link("sfbc_relay", profile="uniform", taps=1, relay_csi="perfect")
    (observation, truth), random = (
        link.draw(400, 0.0, precision="double"),
        Random(0, precision="double"),
    )
    random.integers(4, 400, link.symbol_count)  # the same draws, to see the relay's own hop
    gains = link.every_hop.draw(random, 400, 4, 2).abs().square().flatten(2) / 2
    wanted = total_noise(gains[:, 1:3].sum((1, 2)), gains[:, 3].sum(1), 0.5, 0.5)
    operator = link.operator(observation)
    residual = operator.received - operator.apply(
        operator.response_of(truth.channels), truth.symbols
    )
    measured = link.off_tones(residual[:, 1]).abs().square().mean(1)
    close(measured, wanted, 0.25)
    assert measured.mean() == pytest.approx(mean_total_noise(link, 0.0), rel=0.02)
    errors = [
        (
            make_receiver("td_mmse", noise=noise)(observation)[0].variance
            - (estimate - truth.symbols).abs().square()
        )
        .mean(1)
        .abs()
        .mean()
        for estimate in [make_receiver("td_mmse")(observation)[0].symbols]
        for noise in ("mean", "conditioned")
    ]
    assert errors[1] < errors[0]
