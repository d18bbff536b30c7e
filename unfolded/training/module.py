"""The Lightning module that trains an unfolded receiver."""

import math
import time
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from unfolded.errors import InputError, NumericalError
from unfolded.evaluation.metrics import score
from unfolded.receivers.base import Receiver
from unfolded.training.losses import deep_loss, layer_loss
from unfolded.training.settings import TrainerSettings
from unfolded.training.stream import Batch, Stream

_WARM_UP_STEPS = 10


class UnfoldedModule(LightningModule):
    """Everything that changes from step to step follows from `global_step`, so a checkpoint
    needs only the weights and the optimiser to continue exactly."""

    def __init__(self, receiver: Receiver, stream: Stream, settings: TrainerSettings) -> None:
        super().__init__()
        self.receiver, self.stream, self.settings = receiver, stream, settings
        self.seconds_drawing = 0.0
        self.last_loss = math.nan

    def configure_optimizers(self) -> torch.optim.Optimizer:
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return torch.optim.Adam(learned, self.settings.learning_rate, betas=(0.9, 0.99))

    def training_step(self, *_: Any) -> Tensor:
        # Lanes are numbered so that two processes see what one does with `accumulate=2`.
        first = self.global_rank * self.settings.accumulate
        losses = []
        for lane in range(first, first + self.settings.accumulate):
            began = time.perf_counter()
            batch = self.stream.training(self.global_step, lane, self.device)
            self.seconds_drawing += time.perf_counter() - began
            loss = self._loss(batch) / self.settings.accumulate
            if not loss.requires_grad:
                raise InputError(
                    f"trainer.learn names nothing that changes trainer.loss={self.settings.loss}"
                )
            if lane < first + self.settings.accumulate - 1:
                # Frees this lane's graph. Lightning's backward, on the last, averages over ranks.
                learned = [p for p in self.parameters() if p.requires_grad]
                gradients = torch.autograd.grad(loss, learned, materialize_grads=True)
                linear = sum(
                    (g * (p - p.detach())).sum() for g, p in zip(gradients, learned, strict=True)
                )
                loss = loss.detach() + linear
            losses.append(loss)
        total = torch.stack(losses).sum()
        self.last_loss = float(self.trainer.strategy.reduce(total.detach().clone()))
        return total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        if not math.isfinite(self.last_loss) or not all(g.isfinite().all() for g in gradients):
            raise NumericalError(
                f"the loss or its gradient is not finite at step {self.global_step + 1}. "
                "Training stopped; weights.pt holds the last good weights."
            )
        layers, step, steps = self._stage()
        if self.settings.schedule == "layerwise":
            for part in self.receiver.learnables.values():
                part.keep_gradients(layers)
            if step == 0:  # momentum would go on moving the layers that are now frozen
                optimizer.state.clear()
        scale = min(1, (step + 1) / _WARM_UP_STEPS) * (1 + math.cos(math.pi * step / steps)) / 2
        for group in optimizer.param_groups:
            group["lr"] = self.settings.learning_rate * scale

    @torch.no_grad()
    def validate(self) -> dict[str, float]:
        """The loss, and the last layer's mean scores, on the fixed validation blocks."""
        totals = dict.fromkeys(("loss", "ber", "nmse_db"), 0.0)
        count = self.settings.validation_batches
        for index in range(count):
            batch = self.stream.validation(index, self.device)
            estimates = self.receiver(batch.observation)
            loss = deep_loss(estimates, batch.truth, self.settings.loss, batch.groups)
            scores = score(estimates[-1], batch.truth) | {"loss": float(loss)}
            totals = {
                name: totals[name] + scores[name] / count for name in totals if name in scores
            }
        return {f"validation/{name}": value for name, value in totals.items()}

    def _stage(self) -> tuple[range, int, int]:
        """The layers that learn now, the step within their stage, and its length."""
        depth, steps = self.receiver.depth, self.settings.max_steps
        if self.settings.schedule == "end_to_end":
            return range(depth + 1), self.global_step, steps
        length = steps // (depth + 1)
        layer = min(self.global_step // length, depth)
        stage_steps = length if layer < depth else steps - depth * length
        return range(layer, layer + 1), self.global_step - layer * length, stage_steps

    def _loss(self, batch: Batch) -> Tensor:
        layers, kind = self._stage()[0], self.settings.loss
        estimates = self.receiver(batch.observation, layers[-1])
        if self.settings.schedule == "end_to_end":
            return deep_loss(estimates, batch.truth, kind, batch.groups)
        # A layer may have nothing to learn; its stage then changes nothing.
        idle = 0 * sum(parameter.sum() for parameter in self.parameters())
        return layer_loss(estimates[-1], batch.truth, kind, batch.groups) + idle
