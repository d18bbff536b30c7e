"""The standard sparse estimators, each against a plain transcription of its equations."""

import numpy as np
import pytest
import scipy
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, OrthogonalMatchingPursuit

import unfolded
from tests.support import SMALL, close, normal, small_link
from unfolded import make_link, make_receiver
from unfolded.errors import InputError, SettingsWarning
from unfolded.estimators.shrinkage import SparsePrior, posterior_mean, threshold

NAMES = "ista", "fista", "amp", "vamp", "sbl", "omp"


@pytest.fixture(params=["real", "complex"])
def problem(request):
    link = make_link("sparse_recovery", measurements=40, unknowns=70, field=request.param)
    observation, _ = link.draw(3, 30.0, precision="double")
    # Scaled as the estimators see it: to columns of unit mean energy.
    scale = np.linalg.norm(link.matrix) / np.sqrt(70)
    y, noise = observation.samples[1, 0].numpy(), float(observation.noise_variance[1])
    return observation, link.matrix / scale, y / scale, noise / scale**2


def ours(observation, name, **options):
    return [x.channels["end_to_end"][1] for x in make_receiver(name, **options)(observation)][-1]


def soft(r, level):
    return r * np.maximum(1 - level / np.maximum(abs(r), 1e-300), 0)


def nmse_db(link, receiver, snr_db, blocks):
    rows = unfolded.evaluate(link, receiver, snr_db, blocks=blocks)
    return np.array([row.value for row in rows if row.metric == "nmse_db"])


@pytest.mark.parametrize("name", ["ista", "fista"])
def test_ista_and_fista_are_their_equations(problem, name):
    observation, a, y, noise = problem
    step, x, point, t = 1 / np.linalg.norm(a, 2) ** 2, np.zeros(70), np.zeros(70), 1
    for _ in range(25):
        new = soft(point + step * a.conj().T @ (y - a @ point), step * 2 * noise**0.5)
        t, old_t = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        point, x = new + (name == "fista") * (old_t - 1) / t * (new - x), new
    close(ours(observation, name, iterations=25, threshold=2.0), x)


def test_amp_is_its_equations(problem):
    observation, a, y, _ = problem
    x, v = np.zeros(70), y
    for _ in range(8):
        r, level = x + a.conj().T @ v, 1.3 * np.linalg.norm(v) / np.sqrt(40)
        x = soft(r, level)
        slopes = (x != 0) * (1 - np.iscomplexobj(a) * level / (2 * abs(r)))
        v = y - a @ x + v * slopes.sum() / 40
    close(ours(observation, "amp", iterations=8, threshold=1.3), x)


def test_vamp_is_its_equations(problem):
    observation, a, y, noise = problem
    half = 1 if np.iscomplexobj(a) else 0.5
    r2, gamma2 = np.zeros(70), 1 / 0.1
    for _ in range(5):
        covariance = np.linalg.inv(a.conj().T @ a / noise + gamma2 * np.eye(70))
        x2, eta2 = (
            covariance @ (a.conj().T @ y / noise + gamma2 * r2),
            70 / np.trace(covariance).real,
        )
        gamma1 = eta2 - gamma2
        r1, v = (eta2 * x2 - gamma2 * r2) / gamma1, 1 / gamma1
        on, off = (
            p * np.exp(-half * abs(r1) ** 2 / s) / s**half for p, s in ((0.1, 1 + v), (0.9, v))
        )
        active = on / (on + off)
        x1 = active * r1 / (1 + v)
        eta1 = 1 / np.mean(active * (abs(r1 / (1 + v)) ** 2 + v / (1 + v)) - abs(x1) ** 2)
        gamma2 = eta1 - gamma1
        r2 = (eta1 * x1 - gamma1 * r1) / gamma2
    close(ours(observation, "vamp", iterations=5, active=0.1, variance=1.0), x1)


@pytest.mark.parametrize("update", ["em", "mackay"])
def test_sbl_is_its_equations(problem, update):
    observation, a, y, noise = problem
    gamma = np.full(70, (np.sum(abs(y) ** 2) - 40 * noise) / 70)
    for _ in range(3):
        covariance = np.linalg.inv(a.conj().T @ a / noise + np.diag(1 / gamma))
        x, variance = covariance @ a.conj().T @ y / noise, np.diag(covariance).real
        gamma = abs(x) ** 2 + variance if update == "em" else abs(x) ** 2 / (1 - variance / gamma)
    close(ours(observation, "sbl", iterations=3, update=update), x, 1e-4)


def test_omp_is_its_equations(problem):
    observation, a, y, noise = problem
    x, support = np.zeros(70, a.dtype), []
    while (likeness := abs(a.conj().T @ (y - a @ x))).max() > 2 * noise**0.5:
        support.append(likeness.argmax())
        x[support] = np.linalg.lstsq(a[:, support], y)[0]
    assert 3 < len(support) < 30
    close(ours(observation, "omp", threshold=2.0), x)


@pytest.mark.parametrize("problem", ["real"], indirect=True)
def test_omp_and_the_limit_of_ista_agree_with_scikit_learn(problem):
    observation, a, y, noise = problem
    pursuit = OrthogonalMatchingPursuit(n_nonzero_coefs=9, fit_intercept=False).fit(a, y)
    close(ours(observation, "omp", iterations=9, threshold=0.0), pursuit.coef_)
    lasso = Lasso(4 * noise**0.5 / 40, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(a, y)
    close(ours(observation, "ista", iterations=1500, threshold=4.0), lasso.coef_, 1e-5)


def test_amp_follows_its_state_evolution():
    link = make_link("sparse_recovery", measurements=1000, unknowns=2000)
    noise, error, predicted = 0.1 * 2 / 1e4, 0.1, []
    z = np.linspace(-7, 7, 2001)
    density = scipy.stats.norm.pdf(z) * (z[1] - z[0])
    for _ in range(10):
        tau = np.sqrt(noise + 2 * error)
        # Given r, an active x is Gaussian about r/(1 + τ²).
        r, gain = z * np.sqrt(1 + tau**2), 1 / (1 + tau**2)
        on = (soft(r, 1.14 * tau) - gain * r) ** 2 + gain * tau**2
        error = density @ (0.1 * on + 0.9 * soft(z * tau, 1.14 * tau) ** 2)
        predicted.append(10 * np.log10(error / 0.1))
    found = nmse_db(link, make_receiver("amp", iterations=10, threshold=1.14), 40, 64)
    assert found[1:] == pytest.approx(predicted, rel=0.05)  # blocks of finite size lag a little


def test_vamp_meets_the_published_curve_with_or_without_the_prior():
    # Borgerding, Schniter and Rangan (2017), on another draw of the matrix.
    published = [-6.75, -12.57, -18.88, -25.72, -32.81, -39.18, -43.32, -44.92, -45.37, -45.48]
    told = nmse_db("sparse_recovery", make_receiver("vamp", active=0.1), 40, 1000)
    assert told[1:] == pytest.approx(published, abs=1)
    assert nmse_db("sparse_recovery", "vamp", 40, 1000)[-1] < -45


@pytest.mark.parametrize("name", ["vamp", "sbl"])
def test_the_stated_error_is_near_the_true_one(name):
    observation, truth = make_link("sparse_recovery", measurements=80, unknowns=160).draw(32, 30.0)
    found = make_receiver(name)(observation)[-1]
    error = (found.channels["end_to_end"] - truth.channels["end_to_end"]).square().mean()
    assert 0.7 < error / found.channel_variance.mean() < (1.5 if name == "vamp" else 3)


@given(st.sampled_from(["soft", "garrote", "mmse"]), st.booleans(), st.floats(0.05, 2))
def test_a_shrinkages_slope_is_its_derivative(kind, is_complex, level):
    noisy, level = normal(1, 50) if is_complex else normal(1, 50).real, torch.tensor(level).double()

    def shrunk(values):
        prior = SparsePrior(*torch.tensor([0.2, 1.5]).double())
        return (
            posterior_mean(values, level, prior)
            if kind == "mmse"
            else threshold(kind, values, level)
        )

    axes = (1, 1j) if is_complex else (1,)
    slopes = [
        ((shrunk(noisy + 1e-8 * x).mean - shrunk(noisy).mean) / (1e-8 * x)).real for x in axes
    ]
    assert torch.allclose(shrunk(noisy).slope, sum(slopes) / len(axes), atol=1e-5)


def test_amp_says_when_it_diverges_and_gives_no_nan():
    link = make_link("sparse_recovery", measurements=60, unknowns=120, condition_number=100.0)
    with pytest.warns(SettingsWarning, match="amp diverged"):
        found = make_receiver("amp", iterations=300, threshold=1.0)(link.draw(8, 40.0)[0])[-1]
    assert found.conditions["diverged"].all() and found.channels["end_to_end"].abs().max() < 10
    assert nmse_db(link, "vamp", 40, 32)[-1] < -15


@pytest.mark.parametrize("link", SMALL)
def test_on_a_link_the_model_has_an_adjoint_and_solves_as_the_operator_does(link):
    observation, _ = small_link(link).draw(2, 10.0, precision="double")
    operator = observation.link.operator(observation)
    model = operator.linear_model(equilibrated=True)
    x, r = normal(2, model.size), normal(*model.measured.shape, seed=1)
    close((model.apply(x).conj() * r).sum(1), (x.conj() * model.adjoint(r)).sum(1))
    plain = operator.linear_model()
    wanted = operator.estimate_channel(*operator.no_symbols())[0]
    close(plain.solve(plain.measured, torch.ones(2, 1).double())[0], wanted, 1e-4)


@pytest.mark.parametrize("link", SMALL)
@pytest.mark.parametrize("name", NAMES)
def test_each_estimates_every_links_channel_for_any_detector(link, name):
    observation, truth = small_link(link).draw(8, 15.0)
    vars(observation.link)["batch_size"] = 8
    receiver = make_receiver(f"{name}+linear", estimator={"iterations": 8})
    found, linear = (x(observation)[-1] for x in (receiver, make_receiver("lmmse")))
    assert unfolded.score(found, truth)["nmse_db"] < 0.4 * unfolded.score(linear, truth)["nmse_db"]


@pytest.mark.parametrize(
    ("name", "options", "keys"),
    [
        ("ista", {}, {}),
        ("ista", {"learned": "scalars"}, {}),
        ("ista", {"coupled": False, "tied": False}, {"schedule": "progressive"}),
        ("fista", {}, {}),
        ("amp", {}, {}),
    ],
)
@pytest.mark.parametrize("field", ["real", "complex"])
def test_sixty_steps_gain_several_db(tmp_path, name, options, keys, field):
    link = make_link("sparse_recovery", measurements=30, unknowns=50, field=field)
    start = make_receiver(name, iterations=5, **options)
    trained = unfolded.train(link, start, max_steps=60, validation_batches=2, **keys)
    unfolded.save_weights(trained, tmp_path / "weights.pt")
    loaded = make_receiver(name, weights=tmp_path / "weights.pt")
    before, after, again = (nmse_db(link, x, 40, 256)[-1] for x in (start, trained, loaded))
    assert again == after < before - 3
    if options.get("learned") != "scalars":
        with pytest.raises(InputError, match=r"another matrix A .*link.matrix_seed=0"):
            loaded.check(link.replace(matrix_seed=1))


@pytest.mark.parametrize("name", NAMES[:5])
def test_each_trains_on_a_relay_link(name):
    keys = {"iterations": 2, "max_steps": 2, "validation_batches": 1, "blocks": 4}
    assert unfolded.train(small_link("multi_relay"), name, **keys).is_unfolded


def test_the_progressive_schedule_adds_one_layer_after_another():
    from unfolded.training.module import _progressive_stage

    stages = [_progressive_stage(step, 48, 3) for step in range(48)]
    assert list(dict.fromkeys(layers for layers, *_ in stages)) == [
        *(range(1, 2), range(2), range(2, 3), range(3), range(3, 4), range(4))
    ]
    assert all(0 <= step < length for _, step, length in stages)
