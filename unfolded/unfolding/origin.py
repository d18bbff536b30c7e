"""Where weights came from, which tells one set from another whether or not it was ever saved."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import nn

from unfolded.formats.weights import digest
from unfolded.links.base import Link
from unfolded.links.design import Design

UNSAVED = "unsaved"


@dataclass(frozen=True)
class Origin:
    """What is known of a method's weights. A link's settings reach a weights file only this way.

    Attributes:
        link: the name of the link that they were trained for; empty if that is not known.
        recipe: the same for weights whose training differed only in its seed.
        digest: tells these weights from all others.
        state: the method's `fingerprint` while it holds these weights.
        design: the transmitter that they were trained with, if not the paper's.
    """

    source: str = field(default=UNSAVED, repr=False)
    link: str = ""
    recipe: str = ""
    digest: str = ""
    state: str = field(default="", repr=False)
    link_settings: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    training: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    design: Design | None = field(default=None, repr=False, compare=False)

    @classmethod
    def on(cls, link: Link, design: Design | None = None) -> Self:
        """The origin of weights that are trained on `link`, with its own design or with this."""
        design = design or link.design_in_use
        return cls(link=link.name, link_settings=link.as_stored(), design=design)

    @property
    def is_saved(self) -> bool:
        return not self.source.startswith(UNSAVED)


def fingerprint(method: nn.Module) -> str:
    """A digest of the method's parameters and buffers; empty if it has none."""
    parts = [
        name.encode() + tensor.detach().cpu().resolve_conj().numpy().tobytes()
        for name, tensor in method.state_dict().items()
        if hasattr(tensor, "numpy") and not nn.parameter.is_lazy(tensor)
    ]
    return digest(b"".join(parts)) if parts else ""


def current_origin(method: Any) -> Origin | None:
    """The origin of the weights as they are now, or None for a method that is not unfolded."""
    parts = method.named_parts()
    if "" not in parts:
        return _joined({role: x for role, part in parts.items() if (x := current_origin(part))})
    if method.origin is None and not method.is_unfolded:
        return None
    origin, state = method.origin or Origin(), fingerprint(method)
    if method.origin and origin.state == state:
        return origin
    return replace(origin, source=UNSAVED, recipe=state, digest=state, state=state, training={})


def _joined(origins: dict[str, Origin]) -> Origin | None:
    if not origins:
        return None
    first, *_ = every = list(origins.values())
    source = "+".join(dict.fromkeys(each.source for each in every))
    source = source if all(each.is_saved for each in every) else UNSAVED
    recipe, own = (
        digest(repr({role: getattr(each, key) for role, each in origins.items()}).encode())
        for key in ("recipe", "digest")
    )
    return replace(first, source=source, recipe=recipe, digest=own)
