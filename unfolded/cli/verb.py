"""What the verbs' configs have in common. Building a verb checks all of its input."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from unfolded.dsp.random import Precision, find_device
from unfolded.errors import InputError
from unfolded.evaluation.monte_carlo import Snr
from unfolded.links import make_link
from unfolded.links.base import Link
from unfolded.receivers.base import Receiver
from unfolded.settings import Settings
from unfolded.training.weights import make_receiver

Text = Annotated[str, Field(min_length=1)]
SnrList = Annotated[
    tuple[Snr, ...],
    Field(min_length=1, max_length=1000),
    BeforeValidator(lambda value: value if isinstance(value, tuple) else (value,)),
]


class Verb(Settings):
    out: Text | None

    def run(self, folder: Path) -> None:
        raise NotImplementedError

    def check_sweep(self) -> None:
        """Raise `InputError` if this config cannot be one job of a sweep."""


class Computing(Verb):
    precision: Precision
    device: str

    def check(self) -> None:
        if find_device(self.device).type == "meta":
            raise InputError("device=meta holds no values, so it gives no results")


class OnLink(Computing):
    link: dict[str, Any]

    def check(self) -> None:
        super().check()
        _ = self.built_link

    @cached_property
    def built_link(self) -> Link:
        settings = dict(self.link)
        return make_link(str(settings.pop("name", None)), **settings)

    def snr_points(self, count: int) -> tuple[float, ...]:
        low, high = self.built_link.snr_range_db
        return tuple(round(low + (high - low) * index / (count - 1), 2) for index in range(count))


class WithReceiver(OnLink):
    receiver: dict[str, Any]
    weights: Text | None

    def check(self) -> None:
        super().check()
        _ = self.built_receiver

    @cached_property
    def built_receiver(self) -> Receiver:
        options = dict(self.receiver)
        name = str(options.pop("name", None))
        return make_receiver(name, weights=self.weights, link=self.built_link, **options)

    def input_files(self) -> list[str | None]:
        return [self.weights, self.built_link.channel_file, self.built_link.profile]
