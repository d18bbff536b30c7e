"""The module and the data module in a user's own Trainer, and `_target_` in ours."""

import csv
from functools import partial

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateFinder, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from lightning.pytorch.utilities import move_data_to_device
from torch.utils.data import DataLoader

import unfolded
from tests.own_classes import Neural
from tests.support import NO_WANDB, small_link
from unfolded import InputError, LinkDataModule, ReceiverModule

LINK = small_link("multi_relay")
QUIET = {"enable_progress_bar": False, "enable_model_summary": False}
BARE = QUIET | {"logger": False, "enable_checkpointing": False}
SHORT = {"iterations": 1, "blocks": 4, "validation_batches": 1, "validate_every": 2}


def data(**keys):
    return LinkDataModule(
        LINK, **{"blocks": 4, "validation_batches": 1, "validate_every": 2} | keys
    )


def vi():
    return unfolded.make_receiver("vi", iterations=1)


def llr(receiver):
    return receiver.eval()(LINK.draw(2, 10.0)[0])[-1].llr


@pytest.mark.parametrize("receiver", [vi, Neural])
def test_loggers_checkpoints_and_loading(tmp_path, receiver):
    module, best = (
        ReceiverModule(receiver()),
        ModelCheckpoint(monitor="validation/loss", save_last=True),
    )
    trainer = Trainer(
        max_steps=5, logger=CSVLogger(tmp_path), callbacks=[best], log_every_n_steps=1, **QUIET
    )
    trainer.fit(module, datamodule=data())
    rows = list(
        csv.DictReader((tmp_path / "lightning_logs/version_0/metrics.csv").read_text().split())
    )
    assert [row["step"] for row in rows if row["validation/loss"]] == ["1", "3", "4"]
    assert sum(bool(row["train/loss"]) for row in rows) == 5 and best.best_model_path
    trainer.save_checkpoint(tmp_path / "end.ckpt")
    loaded = ReceiverModule.load_from_checkpoint(tmp_path / "end.ckpt").receiver
    unfolded.save_weights(loaded, tmp_path / "w.pt")
    again = unfolded.make_receiver(type(loaded), weights=tmp_path / "w.pt")
    assert torch.equal(llr(again), llr(module.receiver)) and again.origin.link == LINK.name
    assert trainer.test(module, datamodule=data(), verbose=False)[0]["test/ber"] < 0.5


def test_early_stopping_ends_a_training_without_a_limit():
    stop = EarlyStopping("validation/loss", min_delta=10, patience=1)
    trainer = Trainer(max_epochs=-1, callbacks=[stop], **BARE)
    trainer.fit(ReceiverModule(vi()), datamodule=data())
    assert trainer.global_step == 4


def test_a_users_trainer_gives_what_train_gives():
    module = ReceiverModule(vi())
    Trainer(max_steps=4, gradient_clip_val=1.0, **BARE).fit(module, datamodule=data(seed=3))
    ours = unfolded.train(LINK, "vi", max_steps=4, seed=3, **SHORT)
    assert ours.origin.training["outcome"]["step"] == 4
    assert torch.equal(llr(ours), llr(module.receiver))


def test_no_batch_repeats_across_epochs_accumulation_and_resuming(tmp_path):
    seen = []

    class Watching(ReceiverModule):
        def training_step(self, batch, *more):
            assert batch[0].samples.dtype == torch.complex128
            seen.append(batch[1].bits)
            return super().training_step(batch, *more)

    keys = BARE | {"accumulate_grad_batches": 2, "precision": "64-true"}
    first = Trainer(max_epochs=2, **keys)
    first.fit(Watching(vi()), datamodule=data())
    first.save_checkpoint(tmp_path / "c.ckpt")
    Trainer(max_epochs=3, **keys).fit(
        Watching(vi()), datamodule=data(), ckpt_path=tmp_path / "c.ckpt"
    )
    assert len(torch.stack(seen).unique(dim=0)) == len(seen) == 12


def test_further_training_does_not_pass_for_the_shipped_weights():
    module = ReceiverModule(unfolded.make_receiver("vi", weights="pretrained", link=LINK))
    assert unfolded.evaluate(LINK, module.receiver, 9, blocks=2)[0].weights == "pretrained"
    Trainer(max_steps=1, **BARE).fit(module, DataLoader([LINK.draw(2, 9.0)], batch_size=None))
    assert unfolded.evaluate(LINK, module.receiver, 9, blocks=2)[0].weights == "unsaved"


@pytest.mark.parametrize("workers", [0, 1])
def test_blocks_pass_through_a_data_loader_and_move(workers):
    items = [LINK.draw(2, 10.0, step=step) for step in range(3)]
    (observation, truth), _ = DataLoader(items, batch_size=2, num_workers=workers)
    assert torch.equal(observation.samples[2:], items[1][0].samples) and observation.link == LINK
    assert torch.equal(truth.channels["end_to_end"][:2], items[0][1].channels["end_to_end"])
    moved, true = move_data_to_device((observation, truth), "meta")
    assert moved.samples.is_meta and true.channels["end_to_end"].is_meta and not truth.bits.is_meta
    with pytest.raises(InputError, match="different settings"):
        list(DataLoader([items[0], LINK.replace(xi=0.5).draw(2, 10.0)], batch_size=2))


def test_a_config_names_callbacks_an_optimiser_and_a_scheduler(cli, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("""
link: {subcarriers: 32, pilots: 8}
trainer:
  blocks: 4
  validate_every: 2
  validation_batches: 1
  optimizer: {_target_: torch.optim.SGD, momentum: 0.5}
  callbacks:
    stop: {_target_: lightning.pytorch.callbacks.EarlyStopping, monitor: validation/loss, min_delta: 9, patience: 1}
    rate: {_target_: lightning.pytorch.callbacks.LearningRateMonitor}
""")  # noqa: E501
    scheduler = "trainer.scheduler={_target_:torch.optim.lr_scheduler.ExponentialLR,gamma:0.5}"
    command = ["train", "-cd", ".", "experiment=mine", scheduler, "blocks=2", "out=run", NO_WANDB]
    for _ in range(2):  # a run that has stopped early stays stopped
        cli(*command, "snr_db=9")
        checkpoint = torch.load(tmp_path / "run/checkpoint.ckpt", weights_only=True)
        (group,) = checkpoint["optimizer_states"][0]["param_groups"]
        assert (checkpoint["global_step"], group["momentum"]) == (4, 0.5)
        assert group["lr"] == pytest.approx(0.05 / 2**4)
    assert ReceiverModule.load_from_checkpoint(tmp_path / "run/checkpoint.ckpt").receiver.depth == 4


def test_python_takes_the_objects_and_a_plateau_is_stepped_at_each_validation(tmp_path):
    plateau = partial(
        torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0, threshold=9, threshold_mode="abs"
    )
    keys = {"optimizer": torch.optim.AdamW, "scheduler": plateau, "wandb": {"mode": "disabled"}}
    unfolded.train(LINK, "vi", max_steps=6, out=tmp_path, **keys, **SHORT)
    checkpoint = torch.load(tmp_path / "checkpoint.ckpt", weights_only=True)
    assert checkpoint["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(0.0005)


@pytest.mark.parametrize("as_callback", [False, True])
@pytest.mark.parametrize("optimizer", [None, partial(torch.optim.SGD, lr=0.3)])
def test_the_rate_finder_suggests_a_rate_that_training_then_uses(tmp_path, as_callback, optimizer):
    module, search = ReceiverModule(vi(), optimizer=optimizer), {"min_lr": 1e-3, "max_lr": 0.1}
    finder = LearningRateFinder(**search, num_training_steps=16)
    trainer = Trainer(
        max_steps=1, default_root_dir=tmp_path, callbacks=[finder] * as_callback, **BARE
    )
    if not as_callback:
        found = Tuner(trainer).lr_find(module, datamodule=data(), **search, num_training=16)
    trainer.fit(module, datamodule=data())
    found = finder.optimal_lr if as_callback else found
    assert len(found.results["loss"]) == 16 and trainer.global_step == 1
    assert module.learning_rate == module.hparams.learning_rate == found.suggestion()
    # The first of ten steps of warming up.
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(found.suggestion() / 10)
