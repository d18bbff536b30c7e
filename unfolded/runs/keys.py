"""What the verbs' configs have in common."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field

from unfolded.dsp.random import Precision, parse_device
from unfolded.errors import InputError
from unfolded.evaluation.monte_carlo import Snr
from unfolded.links import LINKS, make_link
from unfolded.links.base import Link
from unfolded.process import Threads
from unfolded.runs.contenders import Contender
from unfolded.settings import Settings, import_name

Text = Annotated[str, Field(min_length=1)]
SnrList = Annotated[
    tuple[Snr, ...],
    Field(min_length=1, max_length=1000),
    BeforeValidator(lambda value: value if isinstance(value, tuple) else (value,)),
]


class RunKeys(Settings):
    verb: ClassVar[str]

    out: Text | None = None


class ComputingKeys(RunKeys):
    precision: Precision = "single"
    device: str = "cpu"
    threads: Threads | None = None

    def check(self) -> None:
        if parse_device(self.device).type == "meta":
            raise InputError("device=meta holds no values, so it gives no results")


class LinkKeys(ComputingKeys):
    link: dict[str, Any]

    def make_link(self) -> Link:
        settings = dict(self.link)
        return make_link(str(settings.pop("name", None)), **settings)


class ReceiverKeys(LinkKeys):
    receiver: dict[str, Any]
    weights: Text | None = None

    @classmethod
    def of(cls, link: Link, contender: Contender, /, **keys: Any) -> Self:
        """Write a Python call's link and receiver as the config keys that would ask for them."""
        named = {"name": import_name(type(link), LINKS)} | link.model_dump()
        return cls(link=named, receiver=contender.keys, weights=contender.weights, **keys)

    @property
    def receiver_entry(self) -> dict[str, Any]:
        return self.receiver | {"weights": self.weights}


def named_files(link: Link) -> list[str | None]:
    """List the settings that may name a file, on whose content results depend."""
    return [
        link.channel_file,
        link.profile,
        link.setting("design"),
        getattr(link, "matrix_file", None),
    ]


def snr_points(link: Link, count: int) -> tuple[float, ...]:
    low, high = link.snr_range_db
    return tuple(round(low + (high - low) * index / (count - 1), 2) for index in range(count))


def python_keys(keys: dict[str, Any]) -> dict[str, Any]:
    """Turn the keywords of a Python call into config keys."""
    if keys.get("wandb") and not keys.get("out") and keys["wandb"] != {"mode": "disabled"}:
        raise InputError("wandb= needs out=: W&B tracks the runs that have a folder")
    if "weights" in keys:
        raise InputError("give weights with the receiver, as 'soft:pretrained' or by make_receiver")
    return keys | ({"device": str(keys["device"])} if "device" in keys else {})
