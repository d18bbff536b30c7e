import numpy as np
import pytest

from tests.support import RELAYS, close, normal, small_link
from unfolded import InputError, make_receiver, score
from unfolded.priors.fitted import shrunk_covariance


def test_ls_linear_is_numpys_interpolation_between_the_pilots():
    link = small_link("mimo_uplink")
    observation, _ = link.draw(1, 10.0, precision="double")
    found = make_receiver("ls_linear")(observation)[0].channels["end_to_end"][0, 1, 2]
    heard = np.fft.fftshift(np.fft.fft(observation.samples[0, 2], norm="ortho"), -1)
    rough = heard[[1, 4], 1::2] / observation.pilots[0, 1, [1, 4], 1::2].numpy()
    first, last = (np.interp(np.arange(1, 32), np.arange(1, 32, 2), row) for row in rough)
    close(found[:, 1:], first + np.outer(np.arange(6) - 1, last - first) / 3)


@pytest.mark.parametrize("name", RELAYS)
def test_on_a_formulas_channels_the_sample_covariance_does_as_well_as_the_formula(name):
    observation, truth = small_link(name).draw(200, 15.0)
    operator = observation.link.operator(observation)
    exact = operator.channels(operator.estimate_channel(*operator.no_symbols())[0])["end_to_end"]
    found = make_receiver("lmmse")(observation)[0].channels["end_to_end"]
    errors = [(x - truth.channels["end_to_end"]).abs().square().mean() for x in (found, exact)]
    assert 0.9 < errors[0] / errors[1] < 1.1


@pytest.mark.parametrize(
    "name", ["multi_relay", "sfbc_relay", "single_carrier_relay", "mimo_uplink"]
)
def test_interpolation_works_but_is_behind_lmmse(name):
    observation, truth = small_link(name).draw(200, 15.0)
    linear, lmmse = (
        score(make_receiver(each)(observation)[0], truth)["nmse_db"]
        for each in ("ls_linear", "lmmse")
    )
    assert lmmse < linear < (3 if name == "multi_relay" else -4)


@pytest.mark.parametrize(
    ("name", "changes"),
    [("mobile_relay", {}), ("ofdma_uplink", {}), ("mimo_uplink", {"training": "superimposed"})],
)
def test_interpolation_refuses_superimposed_pilots(name, changes):
    receiver = "cnn" if name == "mimo_uplink" else "ls_linear"
    with pytest.raises(InputError, match=f"receiver={receiver} needs pilots on tones of their own"):
        make_receiver(receiver, link=small_link(name, **changes))


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_shrinkage_is_no_worse_than_the_plain_or_the_diagonal_covariance(correlation):
    true = correlation ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    samples = normal(70, 30).numpy() @ np.linalg.cholesky(true).T
    plain = samples.T @ samples.conj() / 70
    errors = [
        np.linalg.norm(x - true) for x in (shrunk_covariance(samples), plain, plain * np.eye(30))
    ]
    assert errors[0] < 1.1 * min(errors[1:])
