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
    """Everything that a real receiver knows about a batch of blocks.

    `Link.draw` returns it beside the `Truth`, and a receiver is called with it.
    `observation.to(device)` makes a copy on another device.

    Attributes:
        link: The link, whose settings and statistics the receiver assumes.
        samples: The complex received samples in the time domain, without their cyclic prefixes, of
            shape (blocks, OFDM symbols, samples). With several antennas the shape is
            (blocks, antennas, OFDM symbols, samples).
        pilots: The known pilots, of shape (blocks, ...). The link's docstring gives the other axes.
        noise_variance: The variance of the destination's own noise in one sample, of shape
            (blocks,). It is linear, not in dB, and leaves out the noise that relays forward.

    Examples:
        >>> import unfolded
        >>> observation, _ = unfolded.make_link("multi_relay").draw(blocks=8, snr_db=20)
        >>> tuple(observation.samples.shape), tuple(observation.noise_variance.shape)
        ((8, 1, 128), (8,))
    """

    link: Link
    samples: Tensor
    pilots: Tensor
    noise_variance: Tensor


@dataclass
class Truth(_Blocks):
    """What was sent in a batch of blocks, and the channels that it passed through.

    `Link.draw` returns it beside the `Observation`. Only losses, metrics, the oracles and
    `true_channel` read it, so no other receiver can use it by accident.

    Attributes:
        bits: The bits that were sent, of shape (blocks, symbols, bits per symbol).
        symbols: The complex data symbols, of unit mean power and of shape (blocks, symbols).
        channels: The true channels by name. Every link has `end_to_end`, and some have `sr` (source
            to relay), `rd` (relay to destination) or `sd` (source to destination). The link's
            docstring gives their shapes.
        scored_symbols: The slice of the symbol axis that metrics count. Overlapping frames leave
            their edges to their neighbours.
        scored_steps: The slice of the channels' last axis that metrics count.
        messages: The bits before encoding, of shape (blocks, codewords, message bits), or None if
            the link's code did not make the bits.
        code: The link's error-correcting code, or None.
        offsets: Each block's `frequency` offset in subcarrier spacings and `timing` offset in
            samples, or None if the link has no offsets.
        rows: With `link.channel_file`, the indices (blocks, n) of the n realisations that each
            block uses.
        pool: With `link.channel_file`, the number of realisations in the split.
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
