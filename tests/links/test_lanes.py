"""Lanes against the same link's computation by path."""

import numpy as np
import pytest
import torch

from tests.support import close, normal, odd_design, small_link
from unfolded import make_link, make_receiver, score
from unfolded.links.operator import Operator
from unfolded.links.sfbc_relay import SfbcRelayOperator
from unfolded.priors.fitted import FittedPrior

CASES = [
    ("sfbc_relay", {}),
    ("sfbc_relay", {"profile": "uniform", "taps": 10, "pilot_spacing": 2}),  # lags by FFT
    ("single_carrier_relay", {"relays": 1}),
    ("single_carrier_relay", {"placement": "first_slot", "relays": 3}),
]


@pytest.fixture(params=[(*case, x) for case in CASES for x in (False, True)], ids=str)
def drawn(request):
    name, changes, is_designed = request.param
    link = small_link(name, **changes)
    link = odd_design(link) if is_designed else link
    return link.draw(3, torch.tensor([3.0, 9.0, 15.0]), precision="double")


def test_lanes_give_the_tones_and_the_regression_of_the_paths(drawn):
    observation, truth = drawn
    by_path = observation.link.operator(observation)
    packed, coefficients = by_path.packed(), normal(3, by_path.prior.size)
    grid, matrix = packed.transmit(truth.symbols), by_path.regressors(truth.symbols)
    assert grid.shape[1] == 2
    assert by_path.transmit(truth.symbols).shape[1] == len(observation.link.paths()[0])

    tones = packed.apply(packed.prior.response(coefficients), truth.symbols)
    close(tones.flatten(1), (matrix @ coefficients[..., None])[..., 0])
    pulled = packed.basis.response_adjoint(grid.conj()[:, :, None] * tones[:, None, None])
    close(pulled, (matrix.mH @ tones.flatten(1)[..., None])[..., 0])
    weights = normal(*tones.shape, seed=2).abs()
    close(packed.basis.gram(grid, weights), matrix.mH @ (matrix * weights.flatten(1)[..., None]))
    close(packed.regressors(truth.symbols), matrix)


def test_a_prior_with_correlations_gives_the_same_posterior_in_lanes(drawn):
    observation, truth = drawn
    operator = observation.link.operator(observation)
    size, variance = operator.prior.size, torch.full_like(truth.symbols.real, 0.1)
    operator.prior = FittedPrior(operator.basis, 0, np.ones(size), normal(size, 5).numpy())
    found, wanted = (
        x.estimate_channel(truth.symbols, variance) for x in (operator.packed(), operator)
    )
    close(found[0], wanted[0])
    close(found[1], wanted[1])


def test_soft_gives_the_same_in_lanes_as_by_path(drawn, monkeypatch):
    receiver = make_receiver("soft", iterations=2)
    found = receiver(drawn[0])[-1]
    monkeypatch.setattr(Operator, "packed", lambda self: self)
    wanted = receiver(drawn[0])[-1]
    close(found.llr, wanted.llr)
    close(found.channels["end_to_end"], wanted.channels["end_to_end"])


def test_a_subclass_that_does_not_state_the_lanes_keeps_its_paths():
    class Mine(SfbcRelayOperator):
        pass

    operator = Mine(small_link("sfbc_relay").draw(1, 9.0)[0])
    assert operator.packed() is operator


def test_ending_early_on_a_link_that_settles_fast_changes_no_error_rate(monkeypatch):
    link, receiver = make_link("ofdma_uplink"), make_receiver("soft")
    observation, truth = link.draw(1, 15.0, split="validation")
    found = score(receiver(observation)[-1], truth)
    monkeypatch.setattr(link.operator, "settles_fast", False)
    wanted = score(receiver(observation)[-1], truth)
    assert found != wanted
    assert found["ber"] == pytest.approx(wanted["ber"], rel=0.01)
    assert found["nmse_db"] == pytest.approx(wanted["nmse_db"], abs=0.05)
