"""ofdma_uplink's receivers against plain transcriptions, and against (31)."""

import itertools

import numpy as np
import pytest
import scipy.special
import torch

from tests.support import close, nearest, small_link
from unfolded import InputError, SettingsWarning, evaluate, make_link, make_receiver, score
from unfolded.papers.theory import least_pilot_power, weighted_average_error

B, USERS, L, SYMBOLS = 64, 2, 3, 16
PILOTS = np.sqrt(0.2) * np.exp(
    -2j * np.pi * np.outer(np.arange(USERS) * L, np.arange(B)) / B
)  # (10)
OWNER = np.arange(B) // (B // USERS)


def one_frame(receiver=None):
    link = small_link("ofdma_uplink", receiver)
    observation, truth = link.draw(1, 15.0, precision="double")
    return link, observation, truth, observation.samples[0].numpy()


def single_symbol(y):
    return (y[:, : USERS * L].T / np.sqrt(0.2 * B)).reshape(USERS, L, SYMBOLS)  # (14)


def weighted_average(y, order):
    middles = np.arange(SYMBOLS) * (B + 15) + B / 2
    eta = np.exp(
        2j * np.pi * np.outer(middles, np.arange(order + 1) - order / 2) / (SYMBOLS * (B + 15))
    )
    return single_symbol(y) @ (eta @ np.linalg.pinv(eta)).T  # (15), (16)


def without_pilots(y, taps):
    """(32), and each tone's gain for the user who owns it."""
    responses = np.fft.fft(taps, B, axis=1).transpose(0, 2, 1)
    cleaned = np.fft.fft(y, norm="ortho") - np.sum(responses * PILOTS[:, None], 0)
    return cleaned, responses[OWNER, :, np.arange(B)].T


@pytest.mark.parametrize(
    "name", ["single_symbol", "time_average", "weighted_average", "perfect_csi"]
)
def test_one_shot_receivers(name):
    _, observation, truth, y = one_frame()
    taps = {
        "single_symbol": single_symbol(y),
        "time_average": weighted_average(y, 0),
        "weighted_average": weighted_average(y, 2),
        "perfect_csi": truth.channels["end_to_end"][0].numpy(),
    }[name]
    receiver = make_receiver(name)
    (found,) = receiver(observation, truth) if name == "perfect_csi" else receiver(observation)
    cleaned, gains = without_pilots(y, taps)
    close(found.channels["end_to_end"][0], taps)
    close(found.symbols[0], (cleaned / gains).ravel())  # (33)


@pytest.mark.parametrize("order", [3, 4])
def test_iterative_detector(order):
    link, observation, _, y = one_frame()
    cleaned, gains = without_pilots(y, weighted_average(y, order))
    samples = np.fft.ifft(cleaned, norm="ortho")
    for found in make_receiver("st_cancellation", basis_order=order)(observation):
        symbols = np.fft.fft(samples, norm="ortho") / gains
        close(found.symbols[0], symbols.ravel())
        rebuilt = np.fft.ifft(gains * nearest(link, symbols), norm="ortho")  # (35)
        samples[:, : USERS * L] = rebuilt[:, : USERS * L]  # (36)


def test_multiplexed_baseline_is_the_lmmse_estimate_from_each_users_pilots():
    _, observation, _, y = one_frame("fdm_pilots")
    (found,) = make_receiver("fdm_pilots")(observation)
    for user in range(USERS):
        tones = np.arange(4, 32, 8) + 32 * user
        matrix = np.exp(-2j * np.pi * np.outer(tones, np.arange(L)) / B)
        seen = matrix @ matrix.conj().T / L + observation.noise_variance.item() * np.eye(4)
        taps = matrix.conj().T / L @ np.linalg.solve(seen, np.fft.fft(y, norm="ortho")[:, tones].T)
        close(found.channels["end_to_end"][0, user], taps)


def test_error_meets_equation_31_and_the_pilot_power_rule_inverts_it():
    link = make_link("ofdma_uplink", symbols=32, overlap=0, doppler_hz=0)
    link = link.replace(pilot_power=least_pilot_power(link, 3.0, 0.05))
    observation, truth = link.draw(60, 3.0)
    found = score(make_receiver("weighted_average")(observation)[0], truth)["nmse_db"]
    assert weighted_average_error(link, 3.0) == pytest.approx(0.05)
    assert found == pytest.approx(10 * np.log10(0.05), abs=0.4)


def test_receivers_refuse_the_other_training_scheme():
    with pytest.raises(InputError, match=r"needs link\.training=multiplexed"):
        make_receiver("fdm_pilots", link=make_link("ofdma_uplink"))


def test_each_user_fades_at_its_own_doppler():
    link = small_link("ofdma_uplink", doppler_hz=[0, 8e3])
    observation, truth = link.draw(1000, 30.0)
    taps = truth.channels["end_to_end"]
    found = (taps[..., 6:] * taps[..., :-6].conj()).mean((0, 2, 3)).real * L
    wanted = scipy.special.j0(2 * np.pi * np.array([0, 8e3]) * 6 * (B + 15) / 1e7)
    assert found.numpy() == pytest.approx(wanted, abs=0.05) and torch.equal(
        taps[:, 0, :, 0], taps[:, 0, :, 9]
    )
    assert score(make_receiver("genie")(observation, truth)[0], truth)["nmse_db"] < -40
    assert link.with_doppler(2).doppler_hz == (0, 16e3)
    with pytest.raises(InputError, match="one for each of 2 users"):
        small_link("ofdma_uplink", doppler_hz=[1, 2, 3])


def test_a_frame_stops_once_its_decisions_settle():
    observation, _ = small_link("ofdma_uplink").draw(12, 15.0, precision="double")
    every = make_receiver("st_cancellation", iterations=6)(observation)
    changed = torch.stack(
        [(a.bits != b.bits).any(-1).double().mean(1) for a, b in itertools.pairwise(every)]
    )
    stops = [
        next((i + 1 for i, share in enumerate(frame) if share < 0.004), 6) for frame in changed.T
    ]
    found = make_receiver("st_cancellation", iterations=6, threshold=0.004)(observation)[-1]
    assert len(set(stops)) > 1
    close(
        found.symbols, torch.stack([every[stop].symbols[frame] for frame, stop in enumerate(stops)])
    )


def test_metric_37_is_the_mean_of_each_users_error_in_each_symbol():
    link = small_link("ofdma_uplink")
    observation, truth = link.draw(link.batch_size, 15.0)
    found, true = (
        x.channels["end_to_end"][:3, ..., 2:14].numpy()
        for x in (make_receiver("weighted_average")(observation)[0], truth)
    )
    wanted = np.mean(np.sum(abs(found - true) ** 2, 2) / np.sum(abs(true) ** 2, 2))
    (row,) = [
        r
        for r in evaluate(link, "weighted_average", 15, blocks=3)
        if r.metric == "nmse_by_symbol_db"
    ]
    assert row.value == pytest.approx(10 * np.log10(wanted), abs=1e-4)


def test_pilot_tones_over_the_whole_band_reach_their_closed_form():
    link = small_link("ofdma_uplink", "fdm_pilots", multiplexed_span="band")
    observation, truth = link.draw(300, 20.0)
    found = score(make_receiver("fdm_pilots")(observation)[0], truth)["nmse_db"]
    assert found == pytest.approx(-10 * np.log10(1 + 4 * 100 / L), abs=0.3)


def test_a_basis_that_is_too_slow_gets_a_warning():
    with pytest.warns(SettingsWarning, match="need an order of 10"):
        make_receiver("weighted_average", basis_order=6, link=make_link("ofdma_uplink"))
