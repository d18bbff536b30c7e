"""A training job, checked in full before Lightning is imported."""

from pathlib import Path
from typing import Any

import torch

from unfolded.dsp.random import Precision, find_device
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.receivers.base import Receiver
from unfolded.training.settings import TrainerSettings
from unfolded.training.stream import Stream
from unfolded.training.weights import make_receiver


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
    ) -> None:
        self.link, self.receiver, self.settings = link, receiver, settings
        self.seed, self.precision, self.device = seed, precision, device
        self.stream = Stream(link, settings, seed, precision)
        self.is_distributed = settings.devices * settings.nodes > 1
        if find_device(device).type not in ("cpu", "cuda"):
            raise InputError(f"device={device}: training runs on cpu or cuda")
        if device.startswith("cuda") and settings.devices > torch.cuda.device_count():
            raise InputError(f"trainer.devices={settings.devices} is more than this machine's GPUs")
        if receiver.is_unfolded and settings.shared and not receiver.is_shared:
            raise InputError("trainer.shared=true, but the weights have values for each layer")
        if receiver.is_shared and settings.schedule == "layerwise":
            raise InputError("trainer.schedule=layerwise, but the weights' values are shared")
        for each in self.stream.links:
            receiver.check(each)
        receiver.unfold(settings.learn, settings.shared)
        if not any(parameter.requires_grad for parameter in receiver.parameters()):
            raise InputError(f"trainer.learn names no value in use at a depth of {receiver.depth}")
        if settings.schedule == "layerwise" and settings.max_steps <= receiver.depth:
            raise InputError("trainer.schedule=layerwise needs trainer.max_steps above the depth")

    def describe(self) -> dict[str, Any]:
        origin = self.receiver.origin
        return {
            "trainer": self.settings.model_dump(),
            "precision": self.precision,
            "fine_tuned_from": origin and origin.digest,
            "seed": self.seed,
        }

    def best_receiver(self, folder: Path) -> Receiver:
        weights = folder / "weights.pt"
        return make_receiver(self.receiver.name, weights=weights, link=self.link)
