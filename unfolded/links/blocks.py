"""What a link returns: an observation and a truth, kept apart so that no receiver can cheat."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from unfolded.dsp.coding import Code
from unfolded.errors import InputError
from unfolded.links.impairments import Offsets

if TYPE_CHECKING:
    from unfolded.links.base import Link

T = TypeVar("T")

# By name: "end_to_end" always; "sr", "rd" and "sd" where a link has them. Each link's docstring
# gives the shapes.
Channels = dict[str, Tensor]


class _Blocks:
    """Tensors with one row a block. Not frozen, since Lightning replaces them in a copy."""

    def to(self, device: str | torch.device, non_blocking: bool = False) -> Self:
        """A copy on `device`."""
        return combine(lambda part: part.to(torch.device(device), non_blocking=non_blocking), self)

    def pin_memory(self) -> Self:
        return combine(lambda part: part.contiguous().pin_memory(), self)


@dataclass(unsafe_hash=True)
class Observation(_Blocks):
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


@dataclass
class Truth(_Blocks):
    """What was sent and what it passed through. Only oracles, losses and metrics may read it.

    Attributes:
        bits: (blocks, symbols, bits a symbol).
        symbols: (blocks, symbols).
        channels: `end_to_end`, and `sr`, `rd` or `sd` where a link has them. Its docstring and
            its page give the shapes.
        scored_symbols, scored_steps: the parts of the symbol axis, and of the channels' last
            axis, that count. Overlapping frames leave their edges to their neighbours.
        messages: (blocks, codewords, bits), if the link's code made the bits.
        offsets: each block's `frequency` and `timing`, if the link has offsets.
        rows, pool: with `link.channel_file`, the realisations (blocks, n) that each block uses,
            and how many its split has.
    """

    bits: Tensor
    symbols: Tensor
    channels: Channels
    scored_symbols: slice = field(default_factory=lambda: slice(None))
    scored_steps: slice = field(default_factory=lambda: slice(None))
    messages: Tensor | None = None
    code: Code | None = None
    offsets: Offsets | None = None
    rows: Tensor | None = None
    pool: int = 0

    def drawn_from(self, taken: Sequence[tuple[Tensor, int]]) -> Self:
        blocks = len(self.bits)
        rows = [part.reshape(blocks, -1) for part, _ in taken if part.shape[:1] == (blocks,)]
        return replace(self, rows=torch.cat(rows, 1), pool=taken[0][1]) if rows else self


def take(batch: T, rows: Tensor | slice) -> T:
    """The given blocks of a tensor, or of every tensor in a dict or a dataclass."""
    if isinstance(rows, slice):
        return combine(lambda part: part[rows], batch)
    return combine(lambda part: part.index_select(0, rows), batch)


def detached(batch: T) -> T:
    return combine(torch.detach, batch)


def _join(batches: Sequence[T], **_: Any) -> T:
    return combine(lambda *parts: torch.cat(parts), *batches)


def combine(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """`first`, with `function` of each of its tensors and their like in `others`."""
    every = (first, *others)
    if isinstance(first, Tensor):
        return function(*every)
    if isinstance(first, dict):
        return {key: combine(function, *(each[key] for each in every)) for key in first}
    if is_dataclass(first) and not isinstance(first, type):
        names = [part.name for part in fields(first)]
        parts = {name: combine(function, *(getattr(x, name) for x in every)) for name in names}
        return replace(first, **parts)
    if any(other != first for other in others):
        raise InputError("blocks from links with different settings cannot share a batch")
    return first


# A DataLoader with a batch size joins its items' blocks.
default_collate_fn_map[_Blocks] = _join
