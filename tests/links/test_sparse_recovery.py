import numpy as np
import pytest
import scipy

import unfolded
from tests.support import NO_WANDB
from unfolded import make_link
from unfolded.errors import InputError, SettingsWarning


@pytest.mark.parametrize("keys", [{}, {"field": "complex"}, {"condition_number": 50.0}])
def test_the_draws_have_the_stated_sparsity_and_snr(keys):
    link = make_link("sparse_recovery", **keys)
    observation, truth = link.draw(400, 20.0, precision="double")
    x, y = truth.channels["end_to_end"].numpy(), observation.samples[:, 0].numpy()
    signal = x @ link.matrix.T
    assert link.matrix.shape == (250, 500) and np.iscomplexobj(y) == ("field" in keys)
    assert np.mean(x != 0) == pytest.approx(0.1, rel=0.03)
    assert np.mean(abs(x[x != 0]) ** 2) == pytest.approx(1, rel=0.03)
    assert np.sum(abs(signal) ** 2) / np.sum(abs(y - signal) ** 2) == pytest.approx(100, rel=0.04)
    assert np.mean(abs(link.matrix) ** 2) == pytest.approx(1 / 250, rel=0.02)
    if "condition_number" in keys:
        assert np.linalg.cond(link.matrix) == pytest.approx(50)


def test_a_matrix_from_a_file_at_any_scale(tmp_path):
    matrix = make_link("sparse_recovery", measurements=40, unknowns=60, field="complex").matrix
    np.save(tmp_path / "a.npy", matrix)
    scipy.io.savemat(tmp_path / "a.mat", {"A": 1e5 * matrix, "note": 1})
    links = [make_link("sparse_recovery", matrix_file=tmp_path / x) for x in ("a.npy", "a.mat")]
    first, second = (unfolded.evaluate(x, "vamp", 40, blocks=16)[-1].value for x in links)
    assert first == pytest.approx(second, abs=0.01) and first < -40
    with pytest.raises(InputError, match=r"link.measurements=60, but .* 40 measurements by 60"):
        make_link("sparse_recovery", matrix_file=tmp_path / "a.npy", measurements=60)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones(5), "expected a matrix"),
        (np.zeros((2, 3)), "only zeros"),
        ([[np.nan]], "NaN"),
        ([[1e20]], "Scale"),
    ],
)
def test_a_file_without_a_usable_matrix_is_refused(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=message):
        make_link("sparse_recovery", matrix_file=tmp_path / "a.npy")


def test_what_needs_bits_is_refused_by_name(cli):
    for receiver, named in (
        ("amp+ep", "detector ep"),
        ("soft", "receiver soft"),
        ("genie", "receiver"),
    ):
        printed = cli("evaluate", "link=sparse_recovery", f"receiver={receiver}", status=2)
        assert f"sparse_recovery has no bits, so the {named}" in printed
    assert "no meaning" in cli("evaluate", "link=sparse_recovery", "link.code_rate=0.5", status=2)
    printed = cli("evaluate", "link=sparse_recovery", "receiver=vamp", "snr_db=40", NO_WANDB)
    assert "NMSE" in printed and "BER" not in printed


def test_iid_gains_are_independent_but_for_the_antennas_correlation():
    link = make_link("mimo_uplink", profile="iid", users=2, antennas=3, antenna_correlation=0.7)
    gains = link.draw(2, 10.0)[1].channels["end_to_end"].numpy()
    rows = np.moveaxis(gains, 2, 0).reshape(3, -1)
    wanted = scipy.linalg.toeplitz([1, 0.7, 0.49])
    assert np.allclose(rows @ rows.conj().T / rows.shape[1], wanted, atol=0.02)
    for axis in (1, 3, 4):
        assert abs(np.mean(gains * np.roll(gains, 1, axis).conj())) < 0.02
    with pytest.warns(SettingsWarning, match="pilots say nothing"):
        unfolded.evaluate(link, "ls_linear", 10, blocks=1)
