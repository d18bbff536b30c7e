"""The structured receivers against the dense transcription that the benchmark also times."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import close, normal, small_link
from unfolded import InputError, Layer, make_link, make_receiver, score
from unfolded.benchmarks.transcription import PrintedEquations, quantise

SETTINGS = [
    {},
    {"xi": 0.0},
    {"xi": 1.0, "pilots": 16},
    {"taps_sr": [1, 2, 3], "taps_rd": [3, 1, 1], "doppler_rd": 0.0, "oversampling_rd": 1},
]
BLOCKS = 3


def prepare(link):
    observation, truth = link.draw(BLOCKS, 18.0, seed=2, precision="double")
    printed = PrintedEquations(link, observation.noise_variance[0].item())
    inputs = list(zip(observation.samples[:, 0].numpy(), observation.pilots.numpy(), strict=True))
    return observation, truth, printed, inputs


def same(estimate, block, channel, relaxed, tolerance=1e-5):
    close(estimate.channels["end_to_end"][block].T, channel, tolerance)
    close(estimate.symbols[block] / (1 + estimate.variance[block]), relaxed, tolerance)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("name", ["ls", "tikhonov", "perfect_csi"])
def test_one_shot_receivers(name, settings):
    observation, truth, printed, inputs = prepare(small_link("multi_relay", **settings))
    receiver = make_receiver(name)
    (estimate,) = receiver(observation, truth) if name == "perfect_csi" else receiver(observation)
    for block, (y, pilots) in enumerate(inputs):
        channel = truth.channels["end_to_end"][block].numpy().T
        if name == "ls":
            channel = printed.channel(np.linalg.lstsq(*printed.pilot_problem(y, pilots))[0])
        elif name == "tikhonov":
            channel = printed.channel(printed.tikhonov(y, pilots))
        same(estimate, block, channel, printed.detect(y, pilots, channel), 1e-3)


@pytest.mark.parametrize(
    "matrix", ["difference", normal(30, 28).numpy()], ids=["difference", "any"]
)
def test_tikhonov_with_a_given_penalty_and_matrix(matrix):
    observation, _, printed, inputs = prepare(small_link("multi_relay"))
    (estimate,) = make_receiver("tikhonov", penalty=0.8, penalty_matrix=matrix)(observation)
    weights = np.eye(24, 28, 4) - np.eye(24, 28) if isinstance(matrix, str) else matrix
    for block, (y, pilots) in enumerate(inputs):
        channel = printed.channel(printed.tikhonov(y, pilots, 0.8, weights))
        same(estimate, block, channel, printed.detect(y, pilots, channel))


@pytest.mark.parametrize("settings", [*SETTINGS, None], ids=str)
def test_vi_at_every_iteration_with_its_stopping_rule(settings):
    link = make_link("multi_relay") if settings is None else small_link("multi_relay", **settings)
    observation, _, printed, inputs = prepare(link)
    estimates = make_receiver("vi")(observation)
    assert len(estimates) == 12
    for block, (y, pilots) in enumerate(inputs):
        history = printed.vi(y, pilots)
        for index, estimate in enumerate(estimates):
            same(estimate, block, *history[min(index, len(history) - 1)][:2], 1e-3)


def test_free_energy_is_equation_40_and_a_loose_threshold_stops_early():
    link = small_link("multi_relay")
    observation, _, printed, inputs = prepare(link)
    receiver, operator, snr = (
        make_receiver("vi"),
        link.operator(observation),
        torch.zeros(BLOCKS, 1).double(),
    )
    state = receiver.step(operator, receiver.start(operator, Layer(0, snr)), Layer(1, snr))
    close(state.free_energy, [printed.vi(y, pilots, 1)[1][2] for y, pilots in inputs], 1e-4)
    observation = link.draw(64, 10.0)[0]
    loose, strict = (make_receiver("vi", threshold=value)(observation) for value in (1.0, 0.0))
    assert torch.equal(loose[2].llr, loose[11].llr) and not torch.equal(
        strict[2].llr, strict[11].llr
    )


def test_genie_is_the_dense_lmmse_estimate_and_matched_filter():
    observation, truth, printed, inputs = prepare(small_link("multi_relay"))
    (estimate,) = make_receiver("genie")(observation, truth)
    for block, (y, pilots) in enumerate(inputs):
        sent = quantise(truth.symbols[block].numpy())
        matrix = printed.regressors(printed.sent(sent, pilots))
        covariance = matrix @ printed.prior @ matrix.conj().T + printed.noise * np.eye(32)
        mean = printed.prior @ matrix.conj().T @ np.linalg.solve(covariance, y)
        close(estimate.channels["end_to_end"][block].T, printed.channel(mean), 1e-3)
        xi, eta = printed.system(truth.channels["end_to_end"][block].numpy().T, pilots)
        matched = xi.conj().T @ (y - eta - xi @ sent) / np.sum(np.abs(xi) ** 2, 0)
        close(estimate.symbols[block], sent + matched, 1e-3)


def test_the_rise_at_very_high_snr_is_the_papers_and_comes_from_trusting_wrong_decisions():
    link = make_link("multi_relay")
    observation, truth = link.draw(128, 80.0, precision="double")
    ours = make_receiver("vi")(observation)[-1]
    printed = PrintedEquations(link, 1e-8)
    for block in range(6):
        symbols = printed.vi(
            observation.samples[block, 0].numpy(), observation.pilots[block].numpy()
        )[-1][1]
        assert np.mean(quantise(symbols) != quantise(ours.symbols[block].numpy())) < 0.02
    wary = replace(observation, noise_variance=observation.noise_variance * 1e4)
    assert score(make_receiver("vi")(wary)[-1], truth)["ber"] < score(ours, truth)["ber"] / 2


def test_relays_of_unequal_power():
    keys = {"subcarriers": 32, "pilots": 8, "taps_sr": [1, 3], "taps_rd": [1, 2]}
    link = make_link("multi_relay", relay_powers=[1.5, 0.25], **keys)
    observation, truth = link.draw(6000, 5.0)
    noise, taps = 10**-0.5, truth.channels["end_to_end"]
    first, second = (np.exp(-np.arange(n)) / np.exp(-np.arange(n)).sum() for n in (3, 2))
    wanted = (np.array([1.5, 0, 0, 0]) + 0.25 * np.convolve(first, second)) / (1 + noise)  # (6)
    assert taps.abs().square().mean((0, 2)).numpy() == pytest.approx(wanted, rel=0.08)
    assert link.end_to_end.powers / (1 + noise) == pytest.approx(wanted)
    operator = link.operator(observation)
    residual = operator.received - operator.apply(
        operator.response_of(truth.channels), truth.symbols
    )
    total = noise * (1 + 1.75 / (1 + noise))  # (27)
    assert residual.abs().square().mean() == pytest.approx(total, rel=0.03)
    assert operator.total_noise[0] == pytest.approx(total)
    with pytest.raises(InputError, match="each of 2 relays"):
        make_link("multi_relay", relay_powers=[1])
