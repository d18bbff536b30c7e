"""Ordinary layers are treated as PyTorch users expect."""

import copy

import pytest
import torch

import unfolded
from tests.own_classes import Neural
from tests.support import NO_WANDB, close, small_link

LINK = small_link("multi_relay")
SHORT = {"max_steps": 4, "blocks": 8, "validation_batches": 1, "validate_every": 2}


def same(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


def test_evaluation_runs_in_evaluation_mode_and_changes_nothing():
    receiver = Neural()
    receiver.layers[2].eval()
    before, (observation, truth) = copy.deepcopy(receiver), LINK.draw(LINK.batch_size, 15.0)
    rows = unfolded.evaluate(LINK, receiver, 15, blocks=LINK.batch_size)
    assert same(receiver, before)
    assert [part.training for part in receiver.layers] == [True, True, False, True, True]
    wanted = unfolded.score(before.eval()(observation)[-1], truth)["ber"]
    assert rows[0].value == pytest.approx(wanted)


def test_only_training_blocks_reach_the_statistics(tmp_path):
    unfolded.train(LINK, Neural, **SHORT, out=tmp_path, wandb={"mode": "disabled"})
    checkpoint = torch.load(tmp_path / "checkpoint.ckpt", weights_only=True)
    assert checkpoint["state_dict"]["receiver.layers.1.num_batches_tracked"] == 4
    assert not unfolded.make_receiver(Neural, weights=tmp_path / "weights.pt").training


def test_the_seed_fixes_initial_weights_and_dropout_and_leaves_the_global_generator():
    state = torch.get_rng_state()
    first = unfolded.train(LINK, Neural, seed=1, **SHORT)
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(3)
    assert same(first, unfolded.train(LINK, "tests.own_classes.Neural", seed=1, **SHORT))
    assert not same(first, unfolded.train(LINK, Neural, seed=2, **SHORT))
    assert unfolded.evaluate(LINK, Neural, 9, blocks=4) == unfolded.evaluate(
        LINK, Neural, 9, blocks=4
    )


def test_an_interrupted_run_with_dropout_continues_exactly(tmp_path, monkeypatch):
    keys = SHORT | {"max_steps": 6, "wandb": {"mode": "disabled"}}
    whole, draw = unfolded.train(LINK, Neural, **keys), unfolded.Link.draw

    def interrupt(*arguments, **options):
        if options.get("split") == "train" and options["step"] == 3:
            raise KeyboardInterrupt
        return draw(*arguments, **options)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(unfolded.Link, "draw", interrupt)
        unfolded.train(LINK, Neural, **keys, out=tmp_path)
    assert same(whole, unfolded.train(LINK, Neural, **keys, out=tmp_path))


def test_layers_follow_the_precision_of_the_blocks():
    receiver, (observation, _) = Neural(), LINK.draw(4, 15.0, precision="double")
    wanted = copy.deepcopy(receiver).double()
    for each in (receiver, wanted):
        torch.manual_seed(0)
        each.llr = each(observation)[-1].llr
        each.llr.sum().backward()
    assert torch.equal(receiver.llr, wanted.llr) and receiver.mixing.dtype == torch.float32
    close(receiver.mixing.grad, wanted.mixing.grad)
    close(receiver.layers[1].running_var, wanted.layers[1].running_var)
    assert wanted(LINK.draw(4, 15.0)[0])[-1].llr.dtype == torch.float32


def test_the_command_trains_and_detects_in_double_precision(cli):
    keys = ["receiver=tests.own_classes.Neural", "link.subcarriers=32", "link.pilots=8"]
    short = [f"trainer.{key}={value}" for key, value in SHORT.items()]
    cli("train", *keys, *short, "precision=double", "blocks=4", "snr_db=9", "out=run", NO_WANDB)
    cli("simulate", *keys[1:], "blocks=2", "output=in.npz")
    for precision in ("single", "double"):
        files = ["input=in.npz", "weights=run/weights.pt"]
        assert "2 blocks" in cli("detect", *keys, *files, f"precision={precision}")
