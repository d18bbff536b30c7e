import math
from dataclasses import replace

import pytest
import torch

from tests.support import small_link
from unfolded import InputError, NumericalError, make_receiver
from unfolded.receivers.vi import VariationalInference
from unfolded.training.fit import fit
from unfolded.training.job import Job
from unfolded.training.losses import deep_loss
from unfolded.training.settings import TrainerSettings
from unfolded.training.stream import Stream
from unfolded.unfolding.gradients import Backward

LINK = small_link("multi_relay")
CPU = torch.device("cpu")


def train(folder, receiver=None, report=lambda *_: None, **settings):
    settings = TrainerSettings(**{"max_steps": 6, "blocks": 8, "validation_batches": 2} | settings)
    job = Job(LINK, receiver or make_receiver("vi", iterations=2), settings, 1, "single", "cpu")
    return job, fit(job, folder, report)


def test_every_step_and_lane_has_fresh_blocks_over_the_snr_range_and_validation_is_fixed():
    stream = Stream(LINK, TrainerSettings(blocks=8, snr_db=(5, 25)), 0, "single")
    batches = [stream.training(step, lane, CPU) for step in range(10) for lane in range(2)]
    batches += [stream.fixed("validation", index, CPU) for index in range(3)]
    bits = [truth.bits for _, truth in batches] + [
        LINK.draw(8, 10.0, step=s)[1].bits for s in range(10)
    ]
    assert len(torch.cat(bits).unique(dim=0)) == 8 * len(bits)
    levels = torch.cat([LINK.snr_db(seen.noise_variance) for seen, _ in batches])
    assert 5 <= levels.min() < 6 and 24 < levels.max() <= 25
    assert torch.equal(stream.fixed("validation", 2, CPU)[0].samples, batches[-1][0].samples)


@pytest.mark.parametrize("kind", ["bits", "channel", "both"])
def test_the_loss_weighs_every_layer(kind):
    observation, truth = LINK.draw(4, 0.0, precision="double")
    estimates, wanted = make_receiver("soft", iterations=2)(observation), 0
    for weight, estimate in zip((1 / 7, 2 / 7, 4 / 7), estimates, strict=True):
        entropy = torch.nn.functional.binary_cross_entropy_with_logits(
            estimate.llr, truth.bits.double()
        )
        assert (estimate.llr * (1 - 2 * truth.bits.double())).max() < 8
        true = truth.channels["end_to_end"]
        nmse = (estimate.channels["end_to_end"] - true).norm() ** 2 / true.norm() ** 2
        bits, channel = math.log(entropy + 1e-3), math.log(nmse)
        wanted += weight * {"bits": bits, "channel": channel, "both": bits + 0.3 * channel}[kind]
    assert deep_loss(estimates, truth, kind, 1).item() == pytest.approx(wanted)


def test_training_lowers_the_loss_and_keeps_the_best_weights(tmp_path):
    _, history = train(tmp_path, max_steps=30, blocks=16, validate_every=10)
    losses = [record["validation/loss"] for record in history if "validation/loss" in record]
    saved = torch.load(tmp_path / "weights.pt", weights_only=True)
    assert (
        len(losses) == 4 and saved["training"]["outcome"]["loss"] == min(losses) < losses[0] - 0.05
    )
    assert [saved[key] for key in ("format_version", "link", "receiver", "depth")] == [
        1,
        "multi_relay",
        "vi",
        2,
    ]
    assert torch.load(tmp_path / "checkpoint.ckpt", weights_only=True)["global_step"] == 30


def test_layer_by_layer_moves_one_layer_at_a_time(tmp_path):
    receiver, levels = make_receiver("vi", iterations=2), []
    train(
        tmp_path,
        receiver,
        lambda *_: levels.append(receiver.detector_noise.level.detach().clone()),
        schedule="layerwise",
    )
    moved = (torch.stack(levels).diff(dim=0) != 0)[..., 0].int().tolist()
    assert moved == [[1, 0, 0]] * 2 + [[0, 1, 0]] * 2 + [[0, 0, 1]] * 2


def test_fine_tuning_starts_from_the_weights_and_freezes_the_rest(tmp_path):
    _, first = train(tmp_path / "first")
    receiver = make_receiver("vi", weights=tmp_path / "first/weights.pt")
    before = {key: value.clone() for key, value in receiver.state_dict().items()}
    _, second = train(tmp_path / "second", receiver, learn=["damping"])
    assert second[0]["validation/loss"] == min(r.get("validation/loss", math.inf) for r in first)
    changed = {
        key for key, value in receiver.state_dict().items() if not torch.equal(value, before[key])
    }
    assert changed == {"damping.level", "damping.slope"}


def test_a_non_finite_loss_stops_training_and_keeps_the_last_good_weights(tmp_path):
    class Diverging(VariationalInference):
        steps = 0

        def start(self, operator, layer):
            self.steps += torch.is_grad_enabled()
            state = super().start(operator, layer)
            return replace(state, variance=state.variance * (math.nan if self.steps > 4 else 1))

    with pytest.raises(NumericalError, match="not finite at step 5"):
        train(tmp_path, Diverging(iterations=1), validate_every=2)
    saved = torch.load(tmp_path / "weights.pt", weights_only=True)
    assert saved["training"]["outcome"]["step"] <= 4
    assert all(tensor.isfinite().all() for tensor in saved["state"].values())


def test_values_that_cannot_change_the_loss_are_refused(tmp_path):
    with pytest.raises(InputError, match="names nothing that changes"):
        train(tmp_path, learn=["confidence"], loss="channel")


@pytest.mark.parametrize("depth", [0, 2])
def test_fine_tuning_at_a_smaller_depth_saves_weights_that_load(tmp_path, depth):
    receiver = make_receiver("vi", weights="pretrained", link=LINK, iterations=depth)
    train(tmp_path, receiver, max_steps=1)
    assert make_receiver("vi", weights=tmp_path / "weights.pt").depth == depth


@pytest.mark.parametrize("name", ["soft", "vi", "adaptive"])
def test_recomputation_gives_the_same_gradients_and_keeps_no_layers_arrays(name):
    observation, truth = small_link("multi_relay").draw(8, 20.0, precision="double")
    gradients, kept = [], []
    for is_on in (False, True):
        receiver, sizes = make_receiver(name, iterations=6).unfold(), []
        hooks = torch.autograd.graph.saved_tensors_hooks(
            lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x
        )
        with Backward(recompute=is_on).applied(), hooks:
            estimates = receiver(observation)
        deep_loss(estimates, truth, "both", 1).backward()
        gradients.append(
            torch.cat([p.grad.ravel() for p in receiver.parameters() if p.grad is not None])
        )
        kept.append(sum(sizes))
    assert torch.allclose(*gradients, atol=1e-6) and gradients[0].any() and kept[1] < kept[0] / 3


def test_a_gradient_stays_within_its_window_of_layers():
    observation, _ = small_link("multi_relay", modulation="64qam").draw(8, 30.0)
    receiver = make_receiver("soft", iterations=7).unfold()
    with Backward(window=3).applied():
        estimates = receiver(observation)
    assert torch.equal(estimates[-1].llr, receiver(observation)[-1].llr)
    for layer, reached in ((7, [5, 6, 7]), (3, [2, 3]), (1, [0, 1])):
        (found,) = torch.autograd.grad(
            estimates[layer].symbols.abs().sum(), receiver.regularisation.level, retain_graph=True
        )
        assert found[:, 0].nonzero()[:, 0].tolist() == reached


def test_every_trainer_key_reaches_the_module_the_data_or_the_trainer():
    from unfolded.training import fit

    own = {"max_steps", "accumulate", "devices", "nodes", "callbacks"}
    assert {*fit._MODULE_KEYS, *fit._DATA_KEYS, *own} == set(TrainerSettings.model_fields)
