"""Learning a transmitter: its gradients, its limits, and where it goes afterwards."""

import runpy

import lightning
import numpy as np
import pytest
import torch

import unfolded
from tests.support import DATA, NO_WANDB, ROOT, SMALL, close, small_link
from unfolded import InputError, SettingsWarning
from unfolded.evaluation.on_air import measure_emissions
from unfolded.training.losses import deep_loss
from unfolded.training.transmitter import trainable_design

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")

BRIEF = {"design": True, "iterations": 2, "blocks": 16, "validation_batches": 1}
TINY = ["link.subcarriers=32", "link.pilots=8", "receiver=soft"]


def metric(link, receiver, name, snr_db=25, blocks=600):
    rows = unfolded.evaluate(link, receiver, snr_db, blocks=blocks).final()
    return next(row.value for row in rows if row.metric == name)


@pytest.mark.parametrize("name", SMALL)
def test_the_gradient_through_the_simulator_is_the_finite_difference(name):
    link, soft = small_link(name), unfolded.make_receiver("soft", iterations=1)
    design = trainable_design(link).double()

    def loss():
        observation, truth = link.replace(design=design).draw(2, 8.0, precision="double")
        return deep_loss(soft(observation), truth, "bits", 1)

    loss().backward()
    generator = torch.Generator().manual_seed(0)
    for key, move in design.moves.items():
        way = torch.randn(move.shape, generator=generator, dtype=torch.float64)
        with torch.no_grad():
            ends = [float(move.copy_(step * way).sum() * 0 + loss()) for step in (1e-6, -1e-6, 0)]
        wanted = (ends[0] - ends[1]) / 2e-6
        assert float((move.grad * way).sum()) == pytest.approx(wanted, rel=2e-3, abs=1e-7), key
        assert abs(wanted) > 1e-7, key


def test_a_learned_design_beats_the_papers_and_is_saved_whole(tmp_path):
    link = small_link("mobile_relay")
    keys = BRIEF | {"max_steps": 30, "learning_rate": 0.15, "snr_db": [20, 30]}
    soft = unfolded.train(link, "soft", **keys)
    alone = unfolded.train(link, "soft", **keys | {"design": False})
    designed = link.replace(design=soft)
    assert metric(designed, soft, "ser") < 0.8 * metric(link, alone, "ser")
    unfolded.save_weights(soft, tmp_path / "soft.pt")
    reopened = link.replace(design=tmp_path / "soft.pt")
    assert metric(reopened, f"soft:{tmp_path / 'soft.pt'}", "ser") == metric(designed, soft, "ser")
    with pytest.warns(SettingsWarning, match="design that this link does not send"):
        metric(link, soft, "ser", blocks=2)
    with pytest.raises(InputError, match="was made for link=mobile_relay"):
        unfolded.make_link("multi_relay", design=soft)
    with pytest.raises(InputError, match="fits only the sizes"):
        unfolded.make_link("mobile_relay", design=soft)


def test_the_weight_of_the_second_hop_keeps_the_relay_training():
    link, found = small_link("mobile_relay"), []
    for weight in (0.0, 3.0):
        soft = unfolded.train(
            link, "soft", **BRIEF, max_steps=20, learning_rate=0.15, rd_weight=weight
        )
        found.append(metric(link.replace(design=soft), soft, "nmse_rd_db", blocks=200))
    assert found[1] < found[0] - 1
    with pytest.raises(InputError, match="needs an estimate of the second hop"):
        unfolded.train(small_link("multi_relay"), "soft", **BRIEF, max_steps=1, rd_weight=1.0)


def test_a_limit_on_the_peaks_is_met_or_reported():
    link = small_link("multi_relay")
    start = max(each.papr_db for each in measure_emissions(link.replace(design={})).values())
    keys = BRIEF | {"max_steps": 25, "learning_rate": 0.2, "validate_every": 5}
    soft = unfolded.train(link, "soft", **keys, papr_db=start - 0.5)
    for each in measure_emissions(link.replace(design=soft)).values():
        assert each.papr_db <= start - 0.5
    with pytest.warns(SettingsWarning, match="no design met trainer.papr_db=1"):
        unfolded.train(link, "soft", **BRIEF, max_steps=1, papr_db=1.0)


@pytest.mark.parametrize(
    ("link", "receiver", "message"),
    [
        ("multi_relay", "vi", "receiver=vi relies on the paper's pilots"),
        ("mimo_uplink", "adaptive", "receiver=adaptive .* passes no gradient"),
    ],
)
def test_a_receiver_that_cannot_teach_a_design_says_so(link, receiver, message):
    with pytest.raises(InputError, match=message):
        unfolded.train(small_link(link), receiver, design=True, max_steps=1)


def test_your_own_link_learns_and_is_told_of_power_that_it_forgot():
    fair = runpy.run_path(ROOT / "examples/own_link.py")["PointToPoint"]

    class Forgetful(fair):
        @unfolded.learnable()
        def boost(self):
            return 1.0

        def transmit(self, symbols, noise_variance, random):
            return super().transmit(symbols * self.boost(symbols), noise_variance, random)

    soft = unfolded.train(fair(), "soft", **BRIEF, max_steps=12, snr_db=[5, 5])
    assert fair(design=soft).pilot_shape(torch.ones(1)).std() > 0.01
    with pytest.warns(SettingsWarning, match="source sends a power of .* not fair"):
        keys = BRIEF | {"max_steps": 12, "snr_db": [0, 0], "learning_rate": 0.1}
        unfolded.train(Forgetful(), "soft", **keys)


def test_your_own_trainer_learns_a_design_and_its_checkpoint_keeps_it(tmp_path):
    link = small_link("multi_relay")
    module = unfolded.ReceiverModule(unfolded.make_receiver("soft", iterations=1), design=True)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = lightning.Trainer(max_steps=3, limit_val_batches=0, **quiet)
    trainer.fit(module, datamodule=unfolded.LinkDataModule(link, blocks=4))
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    again = unfolded.ReceiverModule.load_from_checkpoint(tmp_path / "own.ckpt").receiver
    start, learned, reopened = (
        link.replace(design=each).draw(1, 10.0)[0].pilots for each in ({}, module.receiver, again)
    )
    assert torch.equal(learned, reopened) and not torch.allclose(learned, start, atol=1e-3)


def test_an_interrupted_run_ends_with_the_same_design(tmp_path, monkeypatch):
    link, keys = small_link("multi_relay"), BRIEF | {"max_steps": 6, "validate_every": 2}
    keys["learning_rate"], keys["validation_batches"] = 0.2, 4
    keys["wandb"] = {"mode": "disabled"}
    whole, step = unfolded.train(link, "soft", **keys), unfolded.ReceiverModule.training_step

    def failing(self, *arguments):
        if self.global_step == 3:
            raise MemoryError
        return step(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(unfolded.ReceiverModule, "training_step", failing)
        unfolded.train(link, "soft", **keys, out=tmp_path / "run")
    resumed = unfolded.train(link, "soft", **keys, out=tmp_path / "run")
    for name, wanted in whole.origin.design.arrays.items():
        close(resumed.origin.design.arrays[name], wanted)
    assert not np.allclose(wanted, link.design_start[name], atol=1e-3)


def test_from_the_command_to_exported_pilots_and_back(cli, tmp_path):
    brief = ["trainer.max_steps=4", "trainer.blocks=8", "trainer.validation_batches=1", NO_WANDB]
    printed = cli("train", *TINY, *brief, "trainer.design=true", "blocks=8", "out=run")
    assert "PAPR" in printed and (tmp_path / "run/design.csv").exists()
    design = [TINY[0], "link.design=run/weights.pt"]
    cli("simulate", *design, "blocks=20", "snr_db=30", "output=blocks.npz")
    sent = np.load(tmp_path / "blocks.npz")
    close(sent["pilots"][0], sent["design_pilots"])
    detect = ["detect", "receiver=soft", "input=blocks.npz", "output=found.npz"]
    cli(*detect, *design, "weights=run/weights.pt")
    assert np.mean(np.load(tmp_path / "found.npz")["bits"] != sent["bits"]) < 0.05
    assert "was made with link.design" in cli(*detect, TINY[0], status=2)


def test_a_stored_design_opens_as_it_was_saved():
    path = DATA / "formats/v2/design.pt"
    link = small_link("multi_relay", design=path)
    soft = unfolded.make_receiver("soft", weights=path, link=link)
    with np.load(DATA / "formats/v2/design_blocks.npz") as saved:
        observation, _ = link.draw(4, 20.0)
        close(observation.samples, saved["samples"], 1e-4)
        close(soft(observation)[-1].llr, saved["llr"], 1e-2)
