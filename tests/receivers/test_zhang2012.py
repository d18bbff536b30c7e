"""mobile_relay's receivers against plain transcriptions, and against (14)."""

import warnings

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg

from tests.support import close, dft, nearest, small_link
from unfolded import InputError, SettingsWarning, make_link, make_receiver, score
from unfolded.papers.theory import subblock_cascade_error, subblock_rd_error
from unfolded.receivers.subblock import _predicted_load, feedback_load

N, SRD, RD = 64, 4, 3


def shifts(signal, count):
    return np.array([np.roll(signal, delay) for delay in range(count)]).T


def design(link, pilots):
    return np.hstack([link.relay_gain * shifts(pilots[0], SRD), shifts(pilots[1], RD)])


def estimate(link, y, pilots, linear=False):
    """(11) or (23), (21), then (26)-(28). Returns the cascade, the second hop and the first."""
    starts = range(0, N - link.window + 1, link.subblock)
    rows = []
    for start in starts:
        window = slice(start, start + link.window)
        taps = np.linalg.pinv(design(link, pilots)[window]) @ y[window]
        first = np.linalg.pinv(scipy.linalg.convolution_matrix(taps[SRD:], 2)) @ taps[:SRD]
        rows.append([*taps, *first])
    centres, rows = np.array(starts) + (link.window - 1) / 2, np.array(rows)
    if linear:
        smooth = scipy.interpolate.interp1d(centres, rows, axis=0, fill_value="extrapolate")(
            range(N)
        )
    else:
        smooth = np.vander(np.arange(N), 3) @ np.linalg.lstsq(np.vander(centres, 3), rows)[0]
    return np.split(smooth, [SRD, SRD + RD], 1)


def detect(link, y, pilots, cascade, second, detector, snr):
    """(29)-(34), Remark 1, or MMSE on five diagonals. Each is divided by its gain."""
    cleaned = (y - np.sum(design(link, pilots) * np.hstack([cascade, second]), 1)) / link.relay_gain
    if detector.startswith("banded"):
        channel = sum(np.diag(cascade[:, d]) @ np.roll(np.eye(N), d, 0) for d in range(SRD))
        near = scipy.linalg.circulant(np.minimum(np.arange(N), N - np.arange(N)) <= 2)
        matrix, ridge = dft(N) @ channel @ dft(N).conj().T * near, 2 / snr / link.relay_gain**2
        gram, ridge = matrix.conj().T @ matrix, ridge * (detector == "banded")
        relaxed = np.linalg.solve(gram + ridge * np.eye(N), matrix.conj().T @ dft(N) @ cleaned)
        return relaxed * (1 + ridge / np.diag(gram))
    symbols, gain = 0, 0
    for piece in range(8):
        inside = np.arange(N) // 8 == piece
        response = np.fft.fft(cascade[inside].mean(0), N)
        equaliser = response.conj() / (np.abs(response) ** 2 + (detector == "mmse") / snr)
        symbols, gain = (
            symbols + equaliser * (dft(N) @ (cleaned * inside)),
            gain + equaliser * response / 8,
        )
    return symbols / gain


def one_block(**settings):
    link = small_link("mobile_relay", **settings)
    observation, truth = link.draw(2, 20.0, precision="double")
    return (
        link,
        observation,
        truth,
        observation.samples[1, 0].numpy(),
        observation.pilots[1].numpy(),
    )


@pytest.mark.parametrize("detector", ["zf", "mmse", "banded", "banded_zf"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"subblocks": 16},
        {"training": "random"},
        {"training": "random", "training_period": 8, "relay_training_power": 3.0},
        {"training": "random_phase", "modulation": "16qam"},
    ],
    ids=str,
)
def test_decision_feedback_at_every_iteration(settings, detector):
    link, observation, _, y, pilots = one_block(**settings)
    cancelled = y
    for found in make_receiver("decision_feedback", detector=detector)(observation):
        cascade, second, first = estimate(link, cancelled, pilots)
        for name, taps in {"end_to_end": cascade, "rd": second, "sr": first}.items():
            close(found.channels[name][1].T, taps)
        symbols = detect(link, y, pilots, cascade, second, detector, 100)
        close(found.symbols[1], symbols, 1e-5)
        data = shifts(dft(N).conj().T @ nearest(link, symbols), SRD)
        cancelled = y - link.relay_gain * np.sum(data * cascade, 1)  # (35)


@pytest.mark.parametrize("linear", [False, True])
def test_subblock_ls_and_linear_interpolation(linear):
    link, observation, _, y, pilots = one_block()
    (found,) = make_receiver("subblock_ls", smoothing="linear" if linear else "polynomial")(
        observation
    )
    close(found.channels["end_to_end"][1].T, estimate(link, y, pilots, linear)[0])


def test_bem_baseline_is_one_least_squares_fit():
    link, observation, _, y, pilots = one_block()
    basis = np.exp(2j * np.pi * np.outer(np.arange(N), [-0.5, 0, 0.5]) / N)
    matrix = (design(link, pilots)[:, :, None] * basis[:, None]).reshape(N, -1)
    taps = (np.linalg.pinv(matrix) @ y).reshape(-1, 3) @ basis.T
    close(make_receiver("bem_ls")(observation)[0].channels["end_to_end"][1], taps[:SRD])


def test_perfect_csi_is_the_same_detector():
    link, observation, truth, y, pilots = one_block()
    true = (truth.channels[name][1].numpy().T for name in ("end_to_end", "rd"))
    close(
        make_receiver("perfect_csi")(observation, truth)[0].symbols[1],
        detect(link, y, pilots, *true, "zf", 100),
    )


@pytest.mark.parametrize(
    ("snr_db", "powers"),
    [(0.0, {}), (20.0, {}), (5.0, {"source_training_power": 0.3, "relay_power": 3.0})],
)
def test_error_meets_equation_14(snr_db, powers):
    still = {"doppler_source_hz": 0, "doppler_relay_hz": 0} | powers
    link = make_link("mobile_relay", subcarriers=128, cyclic_prefix=8, subblocks=1, **still)
    observation, truth = link.draw(4000, snr_db)
    scores = score(make_receiver("subblock_ls", polynomial_order=0)(observation)[0], truth)
    assert scores["nmse_db"] == pytest.approx(
        10 * np.log10(subblock_cascade_error(link, snr_db)), abs=0.3
    )
    assert scores["nmse_rd_db"] == pytest.approx(
        10 * np.log10(subblock_rd_error(link, snr_db)), abs=0.3
    )


def test_a_fit_with_too_few_subblocks_is_refused():
    with pytest.raises(InputError, match="polynomial_order=2 needs more than the 2 estimates"):
        make_receiver("subblock_ls", link=make_link("mobile_relay", subblocks=2))


def test_the_relay_trains_with_what_forwarding_leaves_of_its_power():
    """With flat hops, what the destination hears is the relay's power times |h_rd|²."""
    flat = {"taps_sr": 1, "taps_rd": 1, "source_training_power": 0.5, "relay_power": 2.0}
    link = small_link("mobile_relay", **flat)
    observation, truth = link.draw(4000, 3.0)
    heard = observation.samples.abs().square().mean() - observation.noise_variance[0]
    assert heard / truth.channels["rd"].abs().square().mean() == pytest.approx(2.0, rel=0.03)
    assert observation.pilots[:, 0].abs().square().mean() == pytest.approx(0.5)
    assert observation.noise_variance[0] * 1.5 == pytest.approx(
        1.5 / 10**0.3, rel=1e-4
    )  # endnote b
    with pytest.raises(InputError, match="leaves nothing for the relay's training"):
        link.draw(1, -10.0)


def test_random_training_repeats_after_its_period():
    pilots = (
        small_link("mobile_relay", training="random", training_period=16).draw(2, 9.0)[0].pilots
    )
    assert (pilots == pilots.roll(16, -1)).all() and not (pilots == pilots.roll(8, -1)).any()
    with pytest.raises(InputError, match="too short for 7 unknown taps"):
        small_link("mobile_relay", training="random", training_period=4)


def test_more_basis_functions_need_training_that_tells_them_apart():
    with pytest.raises(InputError, match="only 4 apart"):
        make_receiver("bem_ls", functions=5, link=make_link("mobile_relay"))
    link, observation, _, y, pilots = one_block(training="random_phase")
    basis = np.exp(1j * np.pi * np.outer(np.arange(N), range(-2, 3)) / N)
    matrix = (design(link, pilots)[:, :, None] * basis[:, None]).reshape(N, -1)
    taps = (np.linalg.pinv(matrix) @ y).reshape(-1, 5) @ basis.T
    close(make_receiver("bem_ls", functions=5)(observation)[0].channels["rd"][1], taps[SRD:])


@pytest.mark.parametrize(("taps", "is_broken"), [(4, False), (7, False), (30, True)])
def test_feedback_warns_where_its_condition_is_measured_to_fail(taps, is_broken):
    link = make_link("mobile_relay", taps_sr=taps, taps_rd=taps)
    observation, truth = link.draw(30, 60.0)
    with warnings.catch_warnings(record=True, action="always", category=SettingsWarning) as seen:
        start = score(make_receiver("decision_feedback", iterations=0)(observation)[0], truth)
    measured = feedback_load(10 ** (start["nmse_db"] / 10), start["ser"])
    assert any("(36)" in str(each.message) for each in seen) == is_broken == (measured > 1)
    assert _predicted_load(link, 3) == pytest.approx(measured, rel=0.45)


def test_subblocks_shorter_than_the_channel_get_a_warning():
    with pytest.warns(SettingsWarning, match="at least the channel's 7 taps"):
        make_receiver("subblock_ls", detector_subblocks=128, link=make_link("mobile_relay"))
