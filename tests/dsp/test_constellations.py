import itertools

import numpy as np
import pytest
import torch
from scipy.special import erfc

from tests.support import close, normal
from unfolded import Random
from unfolded.dsp.constellations import constellation

NAMES = ["bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam"]


def q(x):
    return erfc(x / np.sqrt(2)) / 2


def awgn_ber(name, snr):
    """Cho and Yoon (2002) for square QAM, and the nearest-neighbour form for 8-PSK."""
    if name in ("bpsk", "8psk"):
        return (
            q(np.sqrt(2 * snr))
            if name == "bpsk"
            else 2 / 3 * q(np.sqrt(2 * snr) * np.sin(np.pi / 8))
        )
    side = {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}[name]
    total = 0
    for k in range(1, int(np.log2(side)) + 1):
        for i in range(int((1 - 2**-k) * side)):
            turn = i * 2 ** (k - 1) / side
            weight = (-1) ** int(turn) * (2 ** (k - 1) - int(turn + 0.5))
            total += weight * 2 * q((2 * i + 1) * np.sqrt(3 * snr / (side**2 - 1))) / side
    return total / np.log2(side)


@pytest.mark.parametrize("name", NAMES)
def test_has_unit_power_and_neighbours_differ_in_one_bit(name):
    points, labels = constellation(name).points, constellation(name).labels
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    pairs = list(itertools.combinations(range(len(points)), 2))
    least = min(abs(points[a] - points[b]) for a, b in pairs)
    neighbours = [(a, b) for a, b in pairs if abs(points[a] - points[b]) < 1.001 * least]
    assert {int(np.sum(labels[a] != labels[b])) for a, b in neighbours} == {1}


@pytest.mark.parametrize(("name", "snr_db"), list(zip(NAMES, [2, 5, 11, 10, 15, 21], strict=True)))
def test_ber_on_awgn_meets_the_closed_form(name, snr_db):
    mapping, random, noise = constellation(name), Random(1), torch.tensor([10 ** (-snr_db / 10)])
    symbols, bits = mapping.modulate(random.integers(len(mapping.points), 1, 200_000), noise)
    llr = mapping.llr(random.add_noise(symbols, noise), noise.expand(symbols.shape))
    assert ((llr > 0) != bits).float().mean() == pytest.approx(
        awgn_ber(name, 1 / noise.item()), rel=0.04
    )


@pytest.mark.parametrize("name", NAMES)
def test_posterior_is_bayes_rule_and_turns_hard_at_zero_variance(name):
    mapping, received = constellation(name), normal(200)
    odds = np.exp(-(np.abs(received.numpy()[:, None] - mapping.points) ** 2) / 0.3)
    odds /= odds.sum(1, keepdims=True)
    mean, variance = mapping.posterior(received, torch.full((200,), 0.3, dtype=torch.float64))
    close(mean, odds @ mapping.points)
    close(variance, odds @ np.abs(mapping.points) ** 2 - np.abs(odds @ mapping.points) ** 2)
    mean, variance = mapping.posterior(received, torch.zeros(200, dtype=torch.float64))
    close(mean, mapping.points[odds.argmax(1)])
    close(mapping.nearest(received), mean)
    assert variance.max() < 1e-12


@pytest.mark.parametrize("name", ["qpsk", "16qam", "64qam", "256qam"])
def test_llrs_equal_sionnas(name):
    from sionna.phy.mapping import Demapper

    mapping, received = constellation(name), normal(100)
    peer = Demapper("maxlog", "qam", mapping.bits_per_symbol, precision="double")
    variance = torch.full((100,), 0.2, dtype=torch.float64)
    close(mapping.llr(received, variance).flatten(), peer(received, variance), 1e-5)


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "16qam", "256qam"])
def test_decisions_given_a_decoders_priors_are_sums_over_the_points(name):
    mapping = constellation(name)
    symbols, variance = normal(2, 7), normal(2, 7, seed=1).abs() + 0.1
    priors = normal(2, 7, mapping.bits_per_symbol, seed=2).real * 3
    distances = (
        np.abs(symbols.numpy()[..., None] - mapping.points) ** 2 / variance.numpy()[..., None]
    )
    odds = np.exp(priors.numpy() @ mapping.labels.T - distances)
    odds /= odds.sum(-1, keepdims=True)
    mean, spread = mapping.posterior_given(symbols, variance, priors)
    close(mean, odds @ mapping.points)
    close(spread, odds @ np.abs(mapping.points) ** 2 - np.abs(odds @ mapping.points) ** 2)
    wanted = np.log(odds @ mapping.labels / (odds @ ~mapping.labels)) - priors.numpy()
    close(mapping.extrinsic(symbols, variance, priors), wanted)
    density = np.exp(-distances).mean(-1) / np.pi / variance.numpy()
    close(mapping.log_likelihood(symbols, variance), np.log(density))
