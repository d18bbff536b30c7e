"""The receivers of a run, however they were given."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from unfolded.dsp.random import seeded_layers
from unfolded.errors import InputError, warn
from unfolded.links.base import Link
from unfolded.receivers.making import make_receiver
from unfolded.receivers.names import default_keys, name_of, named_parts, whole
from unfolded.unfolding.method import Method
from unfolded.unfolding.origin import current_origin, fingerprint
from unfolded.unfolding.receiver import Receiver

# A name, "name:weights", a class, an instance, or a `name` with `weights` and options.
GivenReceiver = str | type[Receiver] | Receiver | Mapping[str, Any]


@dataclass(frozen=True)
class Contender:
    """A receiver, with the config keys that ask for it."""

    receiver: Receiver
    keys: dict[str, Any]
    weights: str | None
    label: str = ""
    is_by_name: bool = False

    @property
    def entry(self) -> dict[str, Any]:
        return self.keys | {"weights": self.weights}

    @property
    def sources(self) -> list[str | None]:
        """Where its weights come from: the key `weights`, and each `:WEIGHTS` in its name."""
        return [self.weights, *(part.weights for part in named_parts(self.keys["name"]).values())]

    def on(self, link: Link, usual: Link) -> Receiver:
        """For a variation of the `usual` link. Shipped weights follow its modulation and design."""
        is_other = (link.modulation, link.design) != (usual.modulation, usual.design)
        if "pretrained" not in self.sources or not (is_other and self.is_by_name):
            return self.receiver
        return make_contender(self.entry, link, 0).receiver


def make_contender(given: GivenReceiver, link: Link, seed: int) -> Contender:
    """`seed` fixes the initial weights of a receiver's ordinary layers."""
    if isinstance(given, Method):
        whole(given).check(link)
        origin, state = current_origin(given), fingerprint(given)
        weights = origin.source if origin and origin.is_saved else state and f"unsaved {state}"
        keys = {"name": name_of(given)} | given.options.model_dump()
        return Contender(given, keys, weights or None)
    options: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"name": given}
    if "name" not in options:
        raise InputError(f"the receiver {options} needs a `name`")
    name, source = options.pop("name"), options.pop("weights", None)
    if not source and "" in (parts := named_parts(name)):
        name, source = parts[""]
    with seeded_layers(seed):
        receiver = whole(make_receiver(name, weights=source, link=link, **options))
    keys = {"name": name if isinstance(name, str) else name_of(receiver)} | default_keys(name)
    return Contender(receiver, keys | options, source and str(source), is_by_name=True)


def make_contenders(
    given: GivenReceiver | Iterable[GivenReceiver] | Mapping[str, GivenReceiver],
    link: Link,
    seed: int,
) -> list[Contender]:
    """One receiver, several, or several by label."""
    named: list[tuple[str, Any]]
    if isinstance(given, Mapping):
        named = [(str(label), each) for label, each in given.items()]
    elif isinstance(given, Iterable) and not isinstance(given, str | Method):
        named = [("", each) for each in given]
    else:
        named = [("", given)]
    if not named:
        raise InputError("there is no receiver to evaluate")
    contenders: list[Contender] = []
    for label, each in named:
        made = make_contender(each, link, seed)
        twins = sum(other.entry == made.entry for other in contenders)
        # Two instances may differ in what no option shows, so both run.
        if twins and not label and isinstance(each, Receiver):
            label = f"{made.receiver.name} ({twins + 1})"
        if label or not twins:
            contenders.append(replace(made, label=label))
    return contenders


def warn_of_misuse(receiver: Receiver, link: Link) -> None:
    if link.profile == "iid" and not (link.channel_file or receiver.needs_truth):
        warn(
            "with link.profile=iid the pilots say nothing of the data's channel, so "
            f"{receiver.name} can only guess. Use true_channel+DETECTOR."
        )
    if (design := receiver.trained_design) and not link.design_in_use:
        is_saved = not design.source.startswith("unsaved")
        mend = f"link.design={design.source}" if is_saved else "link.replace(design=receiver)"
        warn(f"{receiver.name} was trained with a design that this link does not send: use {mend}")
