"""A training job, checked in full before Lightning is imported."""

import math
from typing import Any

import torch
from torch import nn

from unfolded.dsp.random import Precision, find_device, parse_device, seeded_layers
from unfolded.errors import InputError, warn
from unfolded.links.base import Link
from unfolded.machine import workers_that_fit
from unfolded.settings import as_data, plain
from unfolded.training.cluster import check_tasks
from unfolded.training.settings import TrainerSettings
from unfolded.training.stream import Stream
from unfolded.training.targets import make_callbacks, make_optimizer, make_scheduler
from unfolded.training.transmitter import check_design
from unfolded.unfolding.origin import current_origin
from unfolded.unfolding.receiver import Receiver


class Job:
    """Unfolds `receiver`. One that came with weights is fine-tuned from them."""

    def __init__(
        self,
        link: Link,
        receiver: Receiver,
        settings: TrainerSettings,
        seed: int,
        precision: Precision,
        device: str,
        workers: int = 1,
    ) -> None:
        self.link, self.receiver, self.settings = link, receiver, settings
        self.seed, self.precision, self.device = seed, precision, device
        self.is_distributed = settings.devices * settings.nodes > 1
        if parse_device(device).type not in ("cpu", "cuda"):
            raise InputError(f"device={device}: training runs on cpu or cuda")
        if workers > 1 and (self.is_distributed or parse_device(device).type != "cpu"):
            raise InputError(
                f"workers={workers} shares a step between CPU cores. It goes neither with a GPU, "
                "nor with trainer.devices or trainer.nodes, whose processes add blocks."
            )
        stream = Stream(link, settings, seed, precision)
        for each in stream.links:
            receiver.check(each)
            if settings.design:
                check_design(each, receiver, settings)
        origin = current_origin(receiver)
        self.description = {
            "trainer": plain(as_data(settings.as_stored())),
            "precision": precision,
            "fine_tuned_from": origin and origin.digest,
            "seed": seed,
        }
        with seeded_layers(seed):
            unfold(receiver, settings, link)
        check_steps(receiver, settings, settings.max_steps)
        if settings.optimizer or settings.scheduler:
            make_scheduler(settings, make_optimizer(settings, receiver.parameters()))
        self.callbacks: list[Any] = make_callbacks(settings)
        self.workers = _sharers(workers, stream.blocks, receiver)

    def check_machine(self) -> None:
        """What only the machine that runs the job can tell."""
        devices = self.settings.devices
        if find_device(self.device).type == "cuda" and devices > torch.cuda.device_count():
            raise InputError(f"trainer.devices={devices} is more than this machine's GPUs")
        check_tasks(self.settings)
        if self.workers > (most := workers_that_fit(0)):  # they share the step's own memory
            warn(f"workers={self.workers}: the free memory holds {most}, so no more are used")
            self.workers = most


def _sharers(workers: int, blocks: int, receiver: Receiver) -> int:
    """How many of the `workers` can share a step's `blocks`, and still give the same weights."""
    if workers > 1 and any(map(nn.parameter.is_lazy, receiver.parameters())):
        warn(f"workers={workers}: lazy layers cannot be shared, so one process trains")
        return 1
    if workers > blocks:
        warn(f"workers={workers}: a step has {blocks} blocks to share. Raise trainer.blocks.")
    kinds = [type(layer).__name__ for layer in receiver.modules()]
    varying = [kind for kind in kinds if "BatchNorm" in kind or "Dropout" in kind]
    if min(workers, blocks) > 1 and varying:
        warn(f"with {varying[0]} layers, the weights depend on the number of workers")
    return min(workers, blocks)


def unfold(receiver: Receiver, settings: TrainerSettings, link: Link | None = None) -> None:
    receiver.unfold_on(link, settings.learn, settings.shared)
    for part in (part for part in receiver.named_parts().values() if part.is_learning):
        if settings.shared and not part.is_shared:
            raise InputError("trainer.shared=true, but the weights have values for each layer")
        if part.is_shared and settings.schedule != "end_to_end":
            raise InputError(
                f"trainer.schedule={settings.schedule}, but the weights' values are shared"
            )
    if not receiver.is_learning:
        raise InputError(f"trainer.learn names no value in use at a depth of {receiver.depth}")


def check_steps(receiver: Receiver, settings: TrainerSettings, steps: float) -> None:
    if settings.schedule == "layerwise" and not receiver.depth < steps < math.inf:
        raise InputError("trainer.schedule=layerwise needs trainer.max_steps above the depth")
    if settings.schedule == "progressive" and not 0 < 4 * receiver.depth <= steps < math.inf:
        raise InputError(
            "trainer.schedule=progressive needs layers, and 4 trainer.max_steps for each"
        )
