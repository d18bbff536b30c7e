"""single_carrier_relay's receivers against plain transcriptions, and against the closed forms."""

import numpy as np
import pytest
import scipy.linalg

from tests.support import DATA, close, dft, small_link
from unfolded import InputError, make_link, make_receiver, score
from unfolded.papers import theory

M, L, Q, K = 16, 4, 4, 10
TONES = np.arange(0, M, M // L)


def estimate(name, frames, pilots, every_turn):
    """The direct and relayed taps from one relay's frames, (frames, slots, samples)."""
    y = np.fft.fft(frames, norm="ortho")[:, :, TONES]
    direct, relayed = np.sum(pilots.conj() * y[:Q], 0) / (Q * np.abs(pilots) ** 2)  # (8), (9)
    if name == "hybrid_refined":
        first_slots = np.fft.fft(every_turn[:, Q:, 0], norm="ortho")[..., TONES]  # (16)
        direct = (
            direct / np.abs(direct) * np.sqrt(np.mean(np.abs(first_slots) ** 2, (0, 1)))
        )  # (17)
    if name != "training_ls":
        relayed = np.mean(y[Q:, 1] * y[Q:, 0].conj(), 0) / direct.conj()  # (18), (14)
    return [
        np.linalg.solve(dft(M)[TONES, :L], part) / np.sqrt(M) for part in (direct, relayed)
    ]  # (10)


def equalise(link, frame, direct, relayed, noise, pilots):
    """The dense MMSE estimate of one frame, by (1) and (2), divided by its gain."""
    h_sd, h_r = (scipy.linalg.circulant(np.pad(taps, (0, M - L))) for taps in (direct, relayed))
    channel = np.block([[h_sd, np.zeros((M, M))], [h_r, h_sd]])
    spreading, known = [np.eye(M)] * 2, np.zeros(2 * M, complex)
    if pilots is not None:  # (6) or (15)
        around = np.delete(dft(M).conj().T, TONES, 1) @ dft(M - L)
        spreading = [around, around if link.placement == "optimal" else np.eye(M)]
        known[:M] = dft(M).conj().T[:, TONES] @ pilots
    matrix = channel @ scipy.linalg.block_diag(*spreading)
    covariance = np.diag(np.repeat([noise, noise + 0.1 / 1.1], M))
    equaliser = matrix.conj().T @ np.linalg.inv(matrix @ matrix.conj().T + covariance)
    return equaliser @ (frame.ravel() - channel @ known) / np.diag(equaliser @ matrix)


@pytest.mark.parametrize(
    ("name", "placement"),
    [
        ("training_ls", "optimal"),
        ("hybrid", "optimal"),
        ("hybrid_refined", "first_slot"),
        ("perfect_csi", "optimal"),
    ],
)
def test_estimates_and_equaliser(name, placement):
    link = small_link("single_carrier_relay", placement=placement)
    observation, truth = link.draw(1, 12.0, precision="double")
    receiver, pilots, noise = (
        make_receiver(name),
        observation.pilots[0].numpy(),
        observation.noise_variance.item(),
    )
    (found,) = receiver(observation, truth) if name == "perfect_csi" else receiver(observation)
    turns = observation.samples[0].numpy().reshape(2, Q + K, 2, M)
    for relay, frames in enumerate(turns):
        taps = [truth.channels[key][0, relay].numpy() for key in ("sd", "end_to_end")]
        taps = taps if name == "perfect_csi" else estimate(name, frames, pilots, turns)
        close(found.channels["sd"][0, relay], taps[0])
        close(found.channels["end_to_end"][0, relay], taps[1])
        training = np.array([equalise(link, frame, *taps, noise, pilots) for frame in frames[:Q]])
        data = np.array([equalise(link, frame, *taps, noise, None) for frame in frames[Q:]])
        wanted = np.concatenate(
            [training[:, : M - L].ravel(), training[:, M - L :].ravel(), data.ravel()]
        )
        close(found.symbols[0].reshape(2, -1)[relay], wanted)


@pytest.mark.parametrize(
    ("name", "snr_db", "metric", "formula"),
    [
        ("training_ls", 10.0, "nmse_sd_db", theory.training_direct_error),
        ("training_ls", 10.0, "nmse_db", theory.training_relayed_error),
        ("hybrid_refined", 60.0, "nmse_sd_db", theory.refined_direct_error),
        ("hybrid", 60.0, "nmse_db", theory.correlation_relayed_error),
    ],
)
def test_errors_meet_the_closed_forms(name, snr_db, metric, formula):
    link = make_link("single_carrier_relay", data_blocks=25)
    observation, truth = link.draw(400, snr_db)
    found = score(make_receiver(name)(observation)[0], truth)[metric]
    assert found == pytest.approx(10 * np.log10(formula(link, snr_db)), abs=0.4)


def test_algorithm_1_refuses_pilots_in_the_first_slot_only():
    with pytest.raises(InputError, match=r"link\.placement=optimal"):
        make_receiver("training_ls", link=make_link("single_carrier_relay", placement="first_slot"))


@pytest.mark.parametrize("relays", [1, 4])
def test_the_floor_falls_with_the_relays_unless_each_turn_stands_alone(relays):
    observation, truth = make_link("single_carrier_relay", data_blocks=25, relays=relays).draw(
        200, 60.0
    )
    for turns, frames in (("all", 25 * relays), ("own", 25)):
        found = score(make_receiver("hybrid_refined", turns=turns)(observation)[0], truth)
        assert found["nmse_sd_db"] == pytest.approx(-10 * np.log10(4 * frames), abs=0.5)


def test_released_weights_keep_the_form_that_they_were_trained_with():
    released = make_receiver("hybrid_refined", weights=DATA / "formats/v1/hybrid_refined.pt")
    shipped = make_receiver(
        "hybrid_refined", weights="pretrained", link=make_link("single_carrier_relay")
    )
    assert (released.options.turns, shipped.options.turns) == ("own", "all")
