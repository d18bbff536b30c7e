"""mobile_relay's receivers against plain transcriptions, and against (14)."""

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg

from tests.support import close, dft, nearest, small_link
from unfolded import InputError, make_link, make_receiver, score
from unfolded.papers.theory import subblock_cascade_error, subblock_rd_error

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
    if detector == "banded":
        channel = sum(np.diag(cascade[:, d]) @ np.roll(np.eye(N), d, 0) for d in range(SRD))
        near = scipy.linalg.circulant(np.minimum(np.arange(N), N - np.arange(N)) <= 2)
        matrix, ridge = dft(N) @ channel @ dft(N).conj().T * near, 2 / snr / link.relay_gain**2
        gram = matrix.conj().T @ matrix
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


@pytest.mark.parametrize("detector", ["zf", "mmse", "banded"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"subblocks": 16},
        {"training": "random"},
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


@pytest.mark.parametrize("snr_db", [0.0, 20.0])
def test_error_meets_equation_14(snr_db):
    still = {"doppler_source_hz": 0, "doppler_relay_hz": 0}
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
