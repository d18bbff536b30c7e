from dataclasses import fields, replace

import pytest
import torch

from tests.support import small_link
from unfolded import InputError, NumericalError, Observation, evaluate, make_receiver, score
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import Plan, measure
from unfolded.evaluation.results import final
from unfolded.receivers.tikhonov import Tikhonov

LINK = small_link("multi_relay")


class Spy(Tikhonov):
    def forward(self, *arguments):
        self.seen = [*getattr(self, "seen", []), arguments]
        return super().forward(*arguments)


def ber(results):
    return next(row for row in final(results) if row.metric == "ber")


def test_runs_exactly_the_blocks_asked_and_agrees_with_plain_scoring():
    receiver = make_receiver("tikhonov", penalty=1.0)
    observation, truth = LINK.draw(LINK.batch_size, 15.0, seed=3)
    wrong = (receiver(observation)[0].bits != truth.bits)[:37]
    row = ber(evaluate(LINK, receiver, [15], blocks=37, seed=3))
    assert (row.blocks, row.value) == (37, pytest.approx(wrong.float().mean().item()))
    whole = evaluate(LINK, receiver, [15], blocks=LINK.batch_size, seed=3)
    for name, value in score(receiver(observation)[0], truth).items():
        assert next(row.value for row in whole if row.metric == name) == pytest.approx(value)


def test_receivers_get_the_same_blocks_and_never_the_truth():
    first, second = Spy(), Spy(penalty=3.0)
    evaluate(LINK, first, [10], blocks=5)
    evaluate(LINK, second, [10], blocks=9)
    (one,), (other,) = first.seen[0], second.seen[0]
    assert torch.equal(one.samples, other.samples[:5])
    assert [field.name for field in fields(Observation)] == [
        "link",
        "samples",
        "pilots",
        "noise_variance",
    ]


def test_a_point_stops_on_its_error_target_or_at_the_cap():
    receiver, size = make_receiver("perfect_csi"), LINK.batch_size
    assert ber(evaluate(LINK, receiver, [0])).blocks == size
    row = ber(evaluate(LINK, receiver, [25], stop={"width": 0.025}))
    assert row.blocks > size and row.ci_high - row.ci_low <= 0.05 * row.value
    capped = ber(evaluate(LINK, receiver, [100], stop={"max_blocks": 50}, precision="double"))
    assert (capped.blocks, capped.value) == (50, 0) and capped.ci_high > 0


def test_mismatch_misleads_the_receiver_and_leaves_the_channel():
    honest, misled = Spy(), Spy()
    evaluate(LINK, honest, [10], blocks=2)
    rows = evaluate(LINK, misled, [10], blocks=2, mismatch={"noise_db": 3, "doppler": 0.5})
    (true,), (assumed,) = honest.seen[0], misled.seen[0]
    assert torch.equal(true.samples, assumed.samples) and assumed.link.doppler_rd == 0.075
    assert assumed.noise_variance[0] == pytest.approx(0.1995, rel=1e-3)
    assert "mismatch.noise_db=3" in rows[0].settings
    with pytest.raises(InputError, match="Doppler of sfbc_relay"):
        evaluate(small_link("sfbc_relay"), make_receiver("td_mmse"), [0], mismatch={"doppler": 2})


def test_an_interrupted_point_continues_to_the_same_totals(tmp_path, monkeypatch):
    monkeypatch.setattr(Journal, "is_due", True)
    plan, spy = Plan(blocks=2 * LINK.batch_size + 1), Spy()

    def interrupt(done, _):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        measure(LINK, spy, 10.0, plan, Journal(tmp_path), interrupt)
    resumed = measure(LINK, spy, 10.0, plan, Journal(tmp_path))
    assert len(spy.seen) == 3
    assert resumed.ratios == measure(LINK, spy, 10.0, plan).ratios


def test_nan_is_never_silent():
    class Broken(Tikhonov):
        def start(self, operator, layer):
            state = super().start(operator, layer)
            return replace(state, symbols=state.symbols * torch.nan)

    with pytest.raises(NumericalError, match="NaN or infinity at iteration 0"):
        evaluate(LINK, Broken(), [10], blocks=1)
