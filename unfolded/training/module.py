"""The Lightning module that trains an unfolded receiver."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from unfolded.errors import InputError, NumericalError
from unfolded.evaluation.metrics import score
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, Truth, take
from unfolded.links.design import Design, TrainableDesign
from unfolded.receivers.making import describe, make_receiver, rebuild
from unfolded.receivers.names import whole
from unfolded.settings import as_data
from unfolded.training.data import LinkDataModule
from unfolded.training.job import check_steps, unfold
from unfolded.training.losses import LossKind, deep_loss
from unfolded.training.settings import Schedule, TrainerSettings
from unfolded.training.sharing import Share
from unfolded.training.stream import Batch, snr_groups
from unfolded.training.targets import make_optimizer, make_scheduler
from unfolded.training.transmitter import check_design, peak_penalty, peak_verdict, trainable_design
from unfolded.unfolding.gradients import Backward
from unfolded.unfolding.method import Method
from unfolded.unfolding.origin import Origin, current_origin
from unfolded.unfolding.receiver import Receiver, run
from unfolded.unfolding.states import Estimate

_WARM_UP_STEPS = 10


class ReceiverModule(LightningModule):
    """A Lightning module that trains a receiver, for use with your own `Trainer`.

    It unfolds the receiver if necessary, and trains it in place on the batches of a
    `LinkDataModule`. It logs `train/loss`, and `loss`, `ber` and `nmse_db` under `validation/` and
    `test/`. `ReceiverModule.load_from_checkpoint(path).receiver` is the trained receiver; pass
    `receiver=` too if its class cannot be imported or takes arguments of its own.

    Args:
        receiver: A name, a class or an instance.
        loss: "bits" for the bits' cross-entropy, "channel" for the NMSE, or "both".
        learning_rate: The optimiser's learning rate, before the scheduler scales it.
        learn: The names of the values, or of a chain's parts, that learn. By default all do.
        shared: Whether all layers share one set of values.
        schedule: "end_to_end" trains all layers together, and "layerwise" one at a time.
            "progressive" adds one layer at a time, and also trains those before it again.
        optimizer: A function that makes an optimiser from the parameters and `lr`. The default is
            Adam.
        scheduler: A function that makes a scheduler from the optimiser. The default is a cosine
            over the Trainer's steps.
        design: Whether to learn the link's transmitter too. Afterwards,
            `link.replace(design=module.receiver)` is the link with that transmitter.
        papr_db: With `design`, a limit in dB on each node's peak-to-average power ratio.
        rd_weight: The weight in the loss of the NMSE of the hop from relay to destination.
        recompute: Whether to save memory by running each layer again in the backward pass.
        window: The largest number of layers that a gradient passes through. By default it passes
            through all.

    Examples:
        >>> module = ReceiverModule("vi", learn=["softness"])
        >>> [name for name, _ in module.receiver.named_parameters()]
        ['softness.level', 'softness.slope']
    """

    def __init__(
        self,
        receiver: Receiver | type[Receiver] | str | Mapping[str, Any],
        *,
        loss: LossKind = "bits",
        learning_rate: float = 0.05,
        learn: Sequence[str] | None = None,
        shared: bool = False,
        schedule: Schedule = "end_to_end",
        optimizer: Any = None,
        scheduler: Any = None,
        design: bool = False,
        papr_db: float | None = None,
        rd_weight: float = 0.0,
        recompute: bool = False,
        window: int | None = None,
    ) -> None:
        super().__init__()
        self.settings = TrainerSettings().replace(
            loss=loss,
            learning_rate=learning_rate,
            learn=learn,
            shared=shared,
            schedule=schedule,
            optimizer=optimizer,
            scheduler=scheduler,
            design=design,
            papr_db=papr_db,
            rd_weight=rd_weight,
            recompute=recompute,
            window=window,
        )
        self.design: TrainableDesign | None = None
        self.receiver = _receiver(receiver)
        unfold(self.receiver, self.settings)
        if not self.receiver.training:  # Lightning leaves the mode as it finds it
            self.receiver.train()
        values = dict(self.settings)
        later = "design", "papr_db", "rd_weight", "recompute", "window"
        keys = ["loss", "learning_rate", "learn", "shared", "schedule"]
        keys += [key for key in later if values[key]]
        keys += [key for key in ("optimizer", "scheduler") if isinstance(values[key], dict)]
        saved = {key: as_data(values[key]) for key in keys}
        self.save_hyperparameters({"receiver": describe(self.receiver)} | saved)
        self.step_loss = math.nan  # of the last step, over its batches and all processes
        self._losses: list[Tensor] = []
        self._steps = math.inf
        self._verdict = -1, 0.0

    @property
    def learning_rate(self) -> float:
        """The learning rate before the scheduler scales it. Lightning's `Tuner.lr_find` sets it."""
        return float(self.hparams["learning_rate"])

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.hparams["learning_rate"] = rate
        for optimizer in self.trainer.optimizers if self._trainer else ():
            _set_rate(optimizer, rate)

    def forward(self, observation: Observation) -> list[Estimate]:
        return self.receiver(observation)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        for part in (
            self.receiver.named_parts().values() if isinstance(data, LinkDataModule) else ()
        ):
            part.size_for(data.link)  # type: ignore[union-attr]
        if not self.settings.design:
            return
        if not isinstance(data, LinkDataModule):
            raise InputError("design=True needs a LinkDataModule, which draws with the design")
        check_design(data.link, self.receiver, self.settings)
        self.design = self.design or trainable_design(data.link)
        data.send(self.design)

    def configure_optimizers(self) -> Any:
        optimizer = make_optimizer(self.settings, [p for p in self.parameters() if p.requires_grad])
        if self.learning_rate != self.settings.learning_rate:
            _set_rate(optimizer, self.learning_rate)
        scheduler = make_scheduler(self.settings, optimizer)
        if scheduler is None:
            for group in optimizer.param_groups:
                group.setdefault("initial_lr", group["lr"])
            return optimizer
        interval = "epoch" if isinstance(scheduler, ReduceLROnPlateau) else "step"
        stepping = {"scheduler": scheduler, "interval": interval, "monitor": "validation/loss"}
        return {"optimizer": optimizer, "lr_scheduler": stepping}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def on_validation_end(self) -> None:
        # Lightning would step a plateau only after the checkpoint, so a resumed run would lose it.
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            for config in self.trainer.lr_scheduler_configs:
                if isinstance(config.scheduler, ReduceLROnPlateau):
                    config.scheduler.step(self.trainer.callback_metrics["validation/loss"])

    def on_train_start(self) -> None:
        self._steps = self.trainer.estimated_stepping_batches
        check_steps(self.receiver, self.settings, self._steps)
        link = getattr(getattr(self.trainer, "datamodule", None), "link", None)
        if isinstance(link, Link):
            self._set_origin(Origin.on(link, self.design))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (origin := current_origin(self.receiver)) and origin.link:
            checkpoint["trained_for"] = [origin.link, origin.link_settings]
        if self.design:
            checkpoint["design_rules"] = self.design.rules
        if design := self.design or self.receiver.trained_design:
            # For a design in training these are its start; the state holds how far it has moved.
            arrays = {name: torch.tensor(array) for name, array in design.arrays.items()}
            checkpoint["design"] = [design.link, arrays]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        design = Design.from_stored(*checkpoint["design"]) if "design" in checkpoint else None
        if design and "design_rules" in checkpoint:
            rules = checkpoint["design_rules"]
            design = self.design = self.design or TrainableDesign(design, rules)
        if "trained_for" in checkpoint:
            link, settings = checkpoint["trained_for"]
            self._set_origin(Origin(link=link, link_settings=settings, design=design))

    def training_step(self, batch: Batch, *_: Any) -> Tensor:
        (observation, truth), layers, kind = batch, self._stage()[0], self._loss_kind
        share = Share(len(truth.bits))
        if getattr(getattr(self.trainer, "datamodule", None), "is_shared", False):
            share = Share(share.blocks, self.global_rank, self.trainer.world_size)
            observation, truth = take(observation, share.rows), take(truth, share.rows)
        with Backward(self.settings.recompute, self.settings.window).applied():
            estimates = run(self.receiver, observation, truth, layers[-1])
        if self.settings.schedule == "end_to_end":
            loss = self._deep_loss(estimates, truth, share)
        else:
            # A layer may have nothing to learn; its stage then changes nothing.
            idle = 0 * sum(parameter.sum().real for parameter in self.parameters())
            loss = self._deep_loss(estimates[-1:], truth, share) + idle
        if limit := self.settings.papr_db:
            loss = loss + peak_penalty(observation.link, limit, self.global_step, self.device)
        if not loss.requires_grad:
            raise InputError(f"trainer.learn names nothing that changes trainer.loss={kind}")
        self._losses.append(loss.detach())
        self.log("train/loss", loss, prog_bar=True, batch_size=len(truth.bits))
        # The loss is a logarithm, and Lightning's rate finder takes a negative one for divergence.
        # So Lightning gets the positive value that it is the logarithm of, with the same gradient.
        return loss - loss.detach() + loss.detach().exp()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.step_loss = float(self.trainer.strategy.reduce(torch.stack(self._losses).mean()))
        self._losses.clear()
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        if not math.isfinite(self.step_loss) or not all(g.isfinite().all() for g in gradients):
            raise NumericalError(
                f"the loss or its gradient is not finite at step {self.global_step + 1}"
            )
        layers, step, steps = self._stage()
        if self.settings.schedule != "end_to_end":
            self.receiver.keep_gradients(layers)
            if step == 0:  # momentum would go on moving the layers that are now frozen
                optimizer.state.clear()
        if not self.trainer.lr_scheduler_configs:
            scale = min(1, (step + 1) / _WARM_UP_STEPS) * (1 + math.cos(math.pi * step / steps)) / 2
            for group in optimizer.param_groups:
                group["lr"] = group.setdefault("initial_lr", self.learning_rate) * scale

    def on_train_batch_end(self, *_: Any) -> None:
        # Lightning validates when it is told to stop, but not when `max_steps` ends an epoch early.
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def validation_step(self, batch: Batch, *_: Any) -> None:
        self._score("validation", batch)

    def test_step(self, batch: Batch, *_: Any) -> None:
        self._score("test", batch)

    def _score(self, split: str, batch: Batch) -> None:
        observation, truth = batch
        estimates, blocks = run(self.receiver, observation, truth), len(truth.bits)
        loss = self._deep_loss(estimates, truth, Share(blocks))
        scores = {"loss": float(loss) + self._past_limit(observation.link)}
        scores |= score(estimates[-1], truth)
        log = partial(self.log, batch_size=blocks, sync_dist=True)
        for name in ("loss", "ber", "nmse_db"):
            if name in scores:
                log(f"{split}/{name}", scores[name], prog_bar=name == "loss")

    def _deep_loss(self, estimates: list[Estimate], truth: Truth, share: Share) -> Tensor:
        kind, groups, settings = self._loss_kind, snr_groups(share.blocks), self.settings
        return deep_loss(estimates, truth, kind, groups, settings.rd_weight, settings.window, share)

    def _past_limit(self, link: Link) -> float:
        """Return what the limit on peaks adds to the loss. The first link of a step decides."""
        if self.settings.papr_db and self._verdict[0] != self.global_step:
            self._verdict = self.global_step, peak_verdict(link, self.settings.papr_db)
        return self._verdict[1]

    @property
    def _loss_kind(self) -> LossKind:
        if not self.receiver.gives_symbols:
            return "channel"
        needs_channel = self.receiver.learns_from_channel and self.settings.loss == "bits"
        return "both" if needs_channel else self.settings.loss

    def _stage(self) -> tuple[range, int, float]:
        """Return the layers that learn now, the step within their stage, and its length."""
        depth, steps = self.receiver.depth, self._steps
        if self.settings.schedule == "end_to_end":
            return range(depth + 1), self.global_step, steps
        if self.settings.schedule == "progressive":
            return _progressive_stage(self.global_step, int(steps), depth)
        length = int(steps) // (depth + 1)
        layer = min(self.global_step // length, depth)
        stage_steps = length if layer < depth else steps - depth * length
        return range(layer, layer + 1), self.global_step - layer * length, stage_steps

    def _set_origin(self, origin: Origin) -> None:
        for part in self.receiver.named_parts().values():
            if part.is_learning:
                part.origin = origin


def _progressive_stage(step: int, steps: int, depth: int) -> tuple[range, int, float]:
    """Each layer is added in turn. It learns alone for a quarter of its steps, and then together
    with those before it. The last one has the second half of all steps, too."""
    length = steps // (2 * depth) if steps >= 8 * depth else steps // depth
    added = min(step // length, depth - 1)
    step, alone = step - added * length, length // 4
    if step < alone:
        return range(added + 1, added + 2), step, alone
    return (
        range(added + 2),
        step - alone,
        (length if added < depth - 1 else steps - added * length) - alone,
    )


def _set_rate(optimizer: torch.optim.Optimizer, rate: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = group["initial_lr"] = rate


def _receiver(given: Receiver | type[Receiver] | str | Mapping[str, Any]) -> Receiver:
    if isinstance(given, Method):
        return whole(given)
    return whole(rebuild(given) if isinstance(given, Mapping) else make_receiver(given))
