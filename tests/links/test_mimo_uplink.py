import runpy

import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded
from tests.support import ROOT, SMALL, close, normal, small_link
from unfolded import InputError, SettingsWarning, make_link, make_receiver, score
from unfolded.channels.clusters import cluster_gains, on_tones
from unfolded.channels.source import Scene
from unfolded.dsp.mimo import cancel_and_filter, correlate
from unfolded.dsp.random import Random


def mimo(**changes):
    return small_link("mimo_uplink", **changes)


@pytest.mark.parametrize("training", ["orthogonal", "superimposed"])
def test_a_slot_is_the_plain_sum_over_users_with_empty_guards(training):
    link = mimo(training=training, guard_tones=[3, 4], dc_null=True)
    observation, truth = link.draw(40, 120.0, precision="double")
    used = [k for k in range(3, 28) if k != 16]
    rows, share = ([0, 2, 3, 5], 1) if training == "orthogonal" else (range(6), 0.85)
    sent = observation.pilots.numpy().copy()
    sent[:, :, rows] += truth.symbols.numpy().reshape(40, 2, -1, 24) * share**0.5
    wanted = np.zeros((40, 4, 6, 32), complex)
    wanted[..., used] = np.einsum("buatk,butk->batk", truth.channels["end_to_end"], sent)
    close(np.fft.fftshift(np.fft.fft(observation.samples, norm="ortho"), -1), wanted, 1e-4)
    assert np.mean(np.abs(sent) ** 2) == pytest.approx(1, abs=0.02)


def test_clusters_have_unit_power_and_jakes_correlation():
    link = mimo(speed_km_h=2000)
    channel = link.draw(1500, 0.0)[1].channels["end_to_end"]
    found = (channel[:, :, :, :1].conj() * channel).mean((0, 1, 2, 4)).numpy()
    cycles = 2000 / 3.6 / 299_792_458 * 2.6e9 * (35 / 32) / 120e3
    assert np.allclose(found, scipy.special.j0(2 * np.pi * cycles * np.arange(6)), atol=0.04)


def test_a_tabulated_profile_keeps_its_delays_between_the_samples():
    channel = mimo(profile="itu_ped_b").draw(1500, 0.0)[1].channels["end_to_end"]
    found = (channel[..., :1].conj() * channel).mean((0, 1, 2, 3)).numpy()
    delays, powers = np.array([0, 200, 800, 1200, 2300, 3700]), [0, -0.9, -4.9, -8, -7.8, -23.9]
    waves = np.exp(-2j * np.pi * np.outer(delays * 1e-9, np.arange(32) * 120e3))
    assert np.allclose(found, np.average(waves, 0, 10 ** (np.array(powers) / 10)), atol=0.05)


def test_without_angle_spread_a_user_is_one_plane_wave_on_the_panel():
    scene = Scene(2, 3, 1, 1e-4, 1e9, 0, np.zeros(1), 1, 15e3, 5, angle_spread=0)
    gains = cluster_gains(Random(0, precision="double"), scene, torch.ones(1, 1, 5).double())
    panel = on_tones(gains, torch.zeros(1, 1, 5), scene).response().reshape(3, 2)
    close(panel[2] / panel[1], (panel[1, 0] / panel[0, 0]).expand(2))
    close(panel.abs(), panel.abs().mean().expand(3, 2))


@given(users=st.integers(1, 6), antennas=st.integers(1, 6), seed=st.integers(0, 99))
def test_the_detector_is_the_textbook_filter_after_cancellation(users, antennas, seed):
    channel, residual = normal(1, users, antennas, 1, seed=seed), normal(antennas, seed=seed + 1)
    variance = normal(1, users, 1, seed=seed + 2).abs().square()
    matrix, spread = channel[0, :, :, 0].T.numpy(), variance.flatten().numpy()
    matched = torch.tensor(matrix.conj().T) @ residual
    found = cancel_and_filter(correlate(channel, channel), matched[None, :, None], variance)
    for user, own in enumerate(matrix.T):
        others = (matrix * spread * (np.arange(users) != user)) @ matrix.conj().T
        weights = np.linalg.solve(others + np.eye(antennas), own).conj()
        close(found[0][0, user, 0], weights @ residual.numpy() / (weights @ own))
        close(found[1][0, user, 0], 1 / (weights @ own).real)


def test_the_channel_estimate_solves_the_dense_normal_equations():
    observation, truth = mimo().draw(1, 10.0, precision="double")
    operator = observation.link.operator(observation)
    found, _ = operator.estimate_channel(truth.symbols, torch.zeros_like(truth.symbols.real))
    matrix, noise = operator.regressors(truth.symbols)[0], 0.1 + 1e-6
    gram = matrix.mH @ matrix + noise * torch.eye(matrix.shape[1])
    close(found[0], torch.linalg.solve(gram, matrix.mH @ operator.received.flatten()), 1e-4)


class Simo(unfolded.Link):
    antennas: int = 2

    @property
    def grid(self):
        return 1, 16

    @property
    def antenna_count(self):
        return self.antennas

    def paths(self):
        return [self.hop(1)], False

    def transmit(self, symbols, noise_variance, random):
        gains = random.normal(len(symbols), 1, self.antennas, 1, 1).expand(-1, -1, -1, 1, 16)
        samples = torch.fft.ifft(gains[:, 0] * symbols[:, None, None], norm="ortho")
        return (
            random.add_noise(samples, noise_variance),
            0 * symbols[:, None],
            {"end_to_end": gains},
        )


@pytest.mark.parametrize("name", ["perfect_csi", "genie"])
def test_a_users_link_with_two_antennas_has_the_closed_form_of_maximal_ratio_combining(name):
    observation, truth = Simo().draw(4000, 6.0)
    single = (1 - (1 + 2 / 10**0.6) ** -0.5) / 2
    found = score(make_receiver(name)(observation, truth)[-1], truth)["ber"]
    assert found == pytest.approx(single**2 * (3 - 2 * single), rel=0.08)


@pytest.mark.parametrize("name", ["taps", "tones"])
def test_a_file_gives_each_user_a_row_of_its_own_from_the_split(name, tmp_path):
    taps = normal(50, 4, 3).numpy()
    tones = np.fft.fftshift(np.fft.fft(taps, 32), -1)
    np.savez(tmp_path / "own.npz", **{name: taps if name == "taps" else tones})
    drawn = mimo(channel_file=tmp_path / "own.npz").draw(30, 0.0)[1].channels["end_to_end"]
    tones /= np.sqrt(np.mean(np.abs(tones[:35]) ** 2))
    distances = np.abs(drawn[:, :, None, :, 0].numpy() - tones).max((3, 4))
    rows = distances.argmin(2)
    assert distances.min(2).max() < 1e-5 and rows.min() >= 40 and (rows[:, 0] != rows[:, 1]).all()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"taps": (50, 3, 4)}, "link.antennas=4"),
        ({"taps": (50, 4)}, "link.antennas=4"),
        ({"tones": (50, 4, 30)}, "32 tones"),
        ({"taps": (50, 4, 40)}, "40 taps do not fit"),
        ({"taps": (50, 4, 3, 2)}, "has 2 symbols"),
        ({"taps": (50, 4, 3), "tones": (50, 4, 32)}, "keep one"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(arrays, message, tmp_path):
    np.savez(tmp_path / "own.npz", **{key: normal(*shape).numpy() for key, shape in arrays.items()})
    with pytest.raises(InputError, match=message):
        mimo(channel_file=tmp_path / "own.npz")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pilot_symbols": [1, 6]}, "link.pilot_symbols"),
        ({"pilot_symbols": [1, 1]}, "link.pilot_symbols"),
        ({"guard_tones": [16, 15]}, "link.guard_tones"),
        ({"antenna_rows": 3}, "link.antenna_rows=3"),
        ({"profile": "umii"}, "Did you mean 'umi'"),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        mimo(**changes)


def test_a_key_without_effect_gets_a_warning():
    with pytest.warns(SettingsWarning, match="link.clusters=3 has no effect"):
        make_link("mimo_uplink", **SMALL["mimo_uplink"], profile="etu", clusters=3)


def test_the_manuals_own_receiver_trains_here_and_gains_from_its_iterations():
    turbo, link = runpy.run_path(str(ROOT / "examples/own_receiver.py"))["Turbo"], mimo()
    trained = unfolded.train(link, turbo, iterations=2, max_steps=2, blocks=2, validation_batches=1)
    observation, truth = link.draw(16, 20.0)
    first, *_, last = (score(estimate, truth)["nmse_db"] for estimate in trained(observation))
    assert last < first - 1 < -15
