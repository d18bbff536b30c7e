import numpy as np
import pytest
import torch

from tests.support import SMALL, close, normal, odd_design, small_link
from unfolded.priors.independent import IndependentPrior
from unfolded.priors.prior import Prior
from unfolded.priors.separable import SeparablePrior
from unfolded.priors.taps import TapBasis

CASES = [
    *((name, {}) for name in SMALL),
    ("multi_relay", {"xi": 1.0}),
    ("ofdma_uplink", {"training": "multiplexed", "multiplexed_pilots": 4}),
    ("single_carrier_relay", {"placement": "first_slot", "relays": 3}),
    ("mimo_uplink", {"training": "superimposed", "guard_tones": [3, 2], "dc_null": True}),
]
CASES += [(name, changes | {"design": "odd"}) for name, changes in CASES]


def build(name, design=None, **changes):
    link = small_link(name, **changes)
    return odd_design(link) if design else link


@pytest.fixture(params=CASES, ids=str)
def setting(request):
    link = build(request.param[0], **request.param[1])
    observation, truth = link.draw(2, 15.0, precision="double")
    operator = link.operator(observation)
    return operator, truth.symbols, normal(2, operator.prior.size)


def inner(first, second):
    return (first.conj() * second).real.sum()


def test_adjoint_in_the_symbols(setting):
    operator, symbols, coefficients = setting
    response, tones = (
        operator.prior.response(coefficients),
        normal(*operator.received.shape, seed=1),
    )
    data_alone = operator.apply(response, symbols) - operator.apply(response, 0 * symbols)
    close(inner(operator.adjoint(response, tones), symbols), inner(tones, data_alone))


def test_regressors_agree_with_apply_its_adjoint_and_the_gram_matrix(setting):
    operator, symbols, coefficients = setting
    basis, matrix, grid = operator.basis, operator.regressors(symbols), operator.transmit(symbols)
    tones = operator.apply(basis.response(coefficients), symbols)
    close((matrix @ coefficients[..., None])[..., 0], tones.flatten(1))
    pulled = basis.response_adjoint(grid.conj()[:, :, None] * basis.split(tones))
    close(pulled, (matrix.mH @ tones.flatten(1)[..., None])[..., 0])
    weights = normal(*tones.shape, seed=2).abs()
    close(basis.gram(grid, weights), matrix.mH @ (matrix * weights.flatten(1)[..., None]))


def test_error_power_is_the_variance_of_the_response(setting):
    prior = setting[0].prior
    root = normal(5, prior.size)
    if isinstance(prior, SeparablePrior):  # it keeps only a covariance's diagonal
        wanted = prior.response(root[0].diag()).abs().square().sum(0, keepdim=True)
        covariance = root[0].abs().square()
    else:
        wanted = prior.response(root).abs().square().sum(0, keepdim=True)
        covariance = root.mT @ root.conj()
    close(prior.error_power(covariance[None]), wanted)


def test_power_maps_follow_from_placing_each_symbol(setting):
    operator, symbols, _ = setting
    picked = range(0, symbols.shape[1], 7)
    variance, total = torch.zeros_like(symbols.real), 0
    for index in picked:
        unit = torch.zeros_like(symbols)
        unit[:, index], variance[:, index] = 1, index + 1
        total = total + (index + 1) * operator.place(unit).abs().square()
    close(operator.place_power(variance), total)
    weights = normal(*total.shape).abs()
    close(inner(operator.collect_power(weights), variance), inner(weights, total))


@pytest.mark.parametrize(("name", "changes"), CASES, ids=str)
def test_true_channel_and_symbols_explain_a_noiseless_block(name, changes):
    quiet = {
        "single_carrier_relay": {"relay_snr_db": 120},
        "sfbc_relay": {"profile": "uniform", "taps": 1},
    }
    link = build(name, **changes, **quiet.get(name, {}))
    observation, truth = link.draw(2, 120.0, precision="double")
    operator = link.operator(observation, 1e-12)
    close(
        operator.apply(operator.response_of(truth.channels), truth.symbols), operator.received, 1e-4
    )


@pytest.mark.parametrize("name", SMALL)
def test_prior_has_the_power_of_the_simulated_channels(name):
    link = small_link(name)
    observation, truth = link.draw(1500, 30.0)
    operator = link.operator(observation)
    drawn = operator.channels(normal(1500, operator.prior.size).to(torch.complex64))
    for key, taps in drawn.items():
        found, wanted = (
            x.abs().square().mean(0).sum(-1).numpy() for x in (taps, truth.channels[key])
        )
        assert np.allclose(found, wanted, rtol=0.2)


def test_a_link_with_guard_tones_works_or_is_told_what_to_override():
    import runpy

    from tests.support import ROOT
    from unfolded import InputError, Operator, make_receiver, score

    guarded = runpy.run_path(ROOT / "examples/guarded_link.py")["Guarded"]
    observation, truth = guarded().draw(200, 20.0)
    best = score(make_receiver("genie")(observation, truth)[0], truth)["ber"]
    for name in ("soft", "adaptive"):
        assert score(make_receiver(name)(observation)[-1], truth)["ber"] < 2 * best

    class Forgetful(guarded):
        operator = Operator

    with pytest.raises(InputError, match=r"51 symbols on a grid .* overrides all of `place`"):
        make_receiver("soft")(Forgetful().draw(1, 20.0)[0])


@pytest.mark.parametrize("delays", [range(6), (0, 1, 4, 9, 11, 20)], ids=["adjacent", "sparse"])
def test_the_iterated_solve_for_a_moving_channel_matches_the_dense_one(delays):
    powers = np.bincount(delays) / 6
    basis = TapBasis([powers] * 2, [normal(24, 12).real.numpy() / 4] * 2, 128, False, 1e-9)
    grid, tones = normal(2, 2, 24, 128, seed=1), normal(2, 24, 128, seed=2) * 1e3
    weights, strength = normal(2, 24, 128, seed=3).abs(), torch.ones(1, 1, dtype=torch.float64)
    evidence = (grid.conj() * (tones * weights)[:, None])[:, :, None]
    found = IndependentPrior(basis).infer(grid, weights, evidence, strength, None).mean
    wanted = Prior(basis).posterior(grid, weights, evidence)[0]
    assert 0 < (found - wanted).norm() < 1e-3 * wanted.norm()
