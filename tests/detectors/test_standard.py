"""`oamp`, `mmnet` and `detnet` against their equations, and the published 8 by 8 figures."""

import numpy as np
import pytest
import torch

import unfolded
from tests.support import close, small_link
from unfolded import make_link, make_receiver
from unfolded.errors import InputError

SQUARE = {"profile": "iid", "users": 8, "antennas": 8}
# The detection papers count all users' power.
OVER_USERS_DB = 10 * np.log10(8)


def one_tone():
    link = small_link("mimo_uplink", profile="iid", users=3)
    observation, truth = link.draw(1, 9.0, precision="double")
    operator = link.operator(observation)
    deviation = float(observation.noise_variance.sqrt())
    h = truth.channels["end_to_end"][0, :, :, 0, 5].numpy().T / deviation
    y = operator.by_antenna(operator.received)[0, :, 0, 5].numpy() / deviation
    return observation, truth, h, y, link.constellation.points


def found_on_it(observation, truth, name):
    found = make_receiver(f"true_channel+{name}", iterations=3)(observation, truth)[-1]
    return [part.view(3, -1)[:, 5] for part in (found.symbols, found.variance)]


def posterior_mean(r, variance, points):
    distances = abs(r[:, None] - points) ** 2 / variance
    odds = np.exp(distances.min(1, keepdims=True) - distances)
    return odds @ points / odds.sum(1)


@pytest.mark.parametrize("name", ["oamp", "mmnet"])
def test_oamp_and_mmnet_are_their_equations(name):
    observation, truth, h, y, points = one_tone()
    x, energy = np.zeros(3), np.sum(abs(h) ** 2)
    for _ in range(4):
        v = max((np.sum(abs(y - h @ x) ** 2) - 4) / energy, 1e-9)
        w = 0.5 * 3 * h.conj().T / energy
        if name == "oamp":
            w = v * h.conj().T @ np.linalg.inv(v * h @ h.conj().T + np.eye(4))
            w = 3 * w / np.trace(w @ h).real
        r = x + w @ (y - h @ x)
        tau = (v * np.sum(abs(np.eye(3) - w @ h) ** 2) + np.sum(abs(w) ** 2)) / 3
        x = posterior_mean(r, tau, points)
    symbols, variance = found_on_it(observation, truth, name)
    close(symbols, r)
    close(variance, np.full(3, tau))


def test_untrained_detnet_is_a_projected_gradient_descent():
    observation, truth, h, y, points = one_tone()
    x = np.zeros(3)
    for _ in range(3):
        q = x + 0.7 * 3 / np.sum(abs(h) ** 2) * h.conj().T @ (y - h @ x)
        x = posterior_mean(q, 0.3 * 0.4, points)
    odds = np.exp(-(abs(q[:, None] - points) ** 2) / 0.12)
    ones = observation.link.constellation.labels
    llr = make_receiver("true_channel+detnet", iterations=3)(observation, truth)[-1].llr
    close(llr.view(3, -1, 4)[:, 5], np.log(odds @ ones / (odds @ ~ones)))


def error_rates(detector, blocks):
    link, levels = make_link("mimo_uplink", **SQUARE), np.array([20, 25]) - OVER_USERS_DB
    rows = unfolded.evaluate(link, f"true_channel+{detector}", levels, blocks=blocks).final()
    return [row.value for row in rows if row.metric == "ser"]


def test_linear_and_ep_meet_the_published_rates():
    # Kosasih and others (2022) give 0.0207 and 0.00149 for EP, and 0.0112 and 0.00023 for GEPNet.
    assert error_rates("linear", 2) == pytest.approx([0.190, 0.0775], rel=0.05)
    assert np.less(error_rates("ep", 2), [0.022, 0.0017]).all()
    assert np.less(error_rates("ep:pretrained", 2), [0.013, 0.0005]).all()


@pytest.mark.parametrize("name", ["oamp", "mmnet", "detnet", "ep"])
def test_training_lowers_the_errors_and_the_weights_load(tmp_path, name):
    link = small_link("mimo_uplink", profile="iid", users=3, subcarriers=12)
    start = make_receiver(f"true_channel+{name}", iterations=3)
    keys = {"max_steps": 40, "blocks": 4, "snr_db": (6, 10), "validation_batches": 4}
    trained = unfolded.train(link, start, **keys)
    unfolded.save_weights(trained, tmp_path / "w.pt")
    loaded = make_receiver(f"true_channel+{name}:{tmp_path / 'w.pt'}")
    observation, truth = link.draw(100, 8.0)
    with torch.no_grad():
        before, after, again = (x(observation, truth)[-1].llr for x in (start, trained, loaded))
    losses = [torch.where(truth.bits, -x, x).exp().log1p().mean() for x in (before, after)]
    assert losses[1] < 0.99 * losses[0] and torch.equal(after, again)
    if name == "detnet":
        with pytest.raises(InputError, match=r"another link\.users"):
            loaded.check(link.replace(users=2))


@pytest.mark.parametrize("name", ["oamp", "mmnet", "detnet"])
def test_they_refuse_a_link_without_users(name):
    with pytest.raises(InputError, match=f"detector={name} separates users"):
        make_receiver(f"lmmse+{name}", link=small_link("multi_relay"))
