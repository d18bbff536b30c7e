"""What a link returns: an observation and a truth, kept apart so that no receiver can cheat."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor

if TYPE_CHECKING:
    from unfolded.links.base import Link

T = TypeVar("T")

# By name: "end_to_end" always; "sr", "rd" and "sd" where a link has them. Each link's docstring
# gives the shapes.
Channels = dict[str, Tensor]


@dataclass(frozen=True)
class Observation:
    """All that a real receiver knows about a batch of blocks.

    Attributes:
        link: the settings and statistics that the receiver assumes.
        samples: received samples without prefixes, (blocks, OFDM symbols, samples).
        pilots: the known training, (blocks, ...).
        noise_variance: of the destination's own noise, (blocks,).
    """

    link: Link
    samples: Tensor
    pilots: Tensor
    noise_variance: Tensor


@dataclass(frozen=True)
class Truth:
    """What was sent and what it passed through. Only oracles, losses and metrics may read it.

    Attributes:
        bits: (blocks, symbols, bits a symbol).
        symbols: (blocks, symbols).
        scored_symbols, scored_steps: the parts of the symbol axis, and of the channels' last
            axis, that count. Overlapping frames leave their edges to their neighbours.
    """

    bits: Tensor
    symbols: Tensor
    channels: Channels
    scored_symbols: slice = field(default_factory=lambda: slice(None))
    scored_steps: slice = field(default_factory=lambda: slice(None))


def take(batch: T, rows: Tensor | slice) -> T:
    """The given blocks of a tensor, or of every tensor in a dict or a dataclass."""
    value: Any = batch
    if isinstance(value, Tensor):
        value = value[rows] if isinstance(rows, slice) else value.index_select(0, rows)
    elif isinstance(value, dict):
        value = {key: take(item, rows) for key, item in value.items()}
    elif is_dataclass(value) and not isinstance(value, type):
        value = replace(
            value, **{f.name: take(getattr(value, f.name), rows) for f in fields(value)}
        )
    return value
