"""ofdma_uplink's receivers against plain transcriptions, and against (31)."""

import numpy as np
import pytest

from tests.support import close, nearest, small_link
from unfolded import InputError, make_link, make_receiver, score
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
