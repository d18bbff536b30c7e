from dataclasses import fields, replace

import pytest
import torch

from tests.support import small_link
from unfolded import InputError, NumericalError, Observation, evaluate, make_receiver, score
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.mismatch import Mismatch
from unfolded.evaluation.monte_carlo import Plan, Point
from unfolded.evaluation.results import final
from unfolded.evaluation.schedule import Schedule, measure
from unfolded.receivers.tikhonov import Tikhonov
from unfolded.training.settings import TrainerSettings
from unfolded.training.stream import Stream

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


@pytest.mark.parametrize("batch_size", [1, 3, 16])
def test_a_blocks_gain_follows_from_its_place_in_the_run(batch_size):
    link, honest, misled = LINK.replace(), Spy(), Spy()
    vars(link)["batch_size"] = batch_size
    for spy, gain_db in (honest, 0), (misled, 40):
        measure(link, spy, 10, Plan(blocks=16, mismatch=Mismatch(gain_db=gain_db)))
    plain, amplified = (
        torch.cat([batch[0].samples[:, 0, 0] for batch in spy.seen]) for spy in (honest, misled)
    )
    wanted = (torch.arange(1, 17) * (5**0.5 - 1) / 2 % 1 * 2 - 1) * 40
    assert torch.allclose(20 * (amplified / plain).abs().log10(), wanted, atol=1e-3)


def test_training_blocks_get_other_gains_at_each_step_and_in_each_process():
    def levels(variation):
        stream = Stream(LINK, TrainerSettings(blocks=1, variations=[variation]), 0, "single")
        batches = [stream.training(step, lane, "cpu") for step in (1, 3, 5, 7) for lane in (0, 1)]
        return torch.cat([20 * each[0].samples[:, 0, 0].abs().log10() for each in batches])

    gains = (levels({"mismatch": {"gain_db": 40}}) - levels({})).sort().values
    assert gains.diff().min() > 0.1 and gains[0] < -20 and gains[-1] > 20


def test_an_interrupted_point_continues_to_the_same_totals(tmp_path, monkeypatch):
    monkeypatch.setattr(Journal, "is_due", True)
    plan, spy = Plan(blocks=2 * LINK.batch_size + 1), Spy()

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Schedule(None, Journal(tmp_path), interrupt).measure([Point(LINK, spy, 10.0, plan)])
    Schedule(None, Journal(tmp_path)).measure([resumed := Point(LINK, spy, 10.0, plan)])
    assert len(spy.seen) == 3
    assert resumed.tally.ratios == measure(LINK, spy, 10.0, plan).ratios


def test_nan_is_never_silent():
    class Broken(Tikhonov):
        def start(self, operator, layer):
            state = super().start(operator, layer)
            return replace(state, symbols=state.symbols * torch.nan)

    with pytest.raises(NumericalError, match="NaN or infinity at iteration 0"):
        evaluate(LINK, Broken(), [10], blocks=1)
