"""Learned arrays whose shape follows from the link, such as the matrices of LISTA."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.links.base import Link
from unfolded.unfolding.values import Layer, Learnable


class Sized(Learnable):
    """An array for each step, or one that is `tied` over all. It is empty until it meets a link.

    Args:
        start: gives the array from which training begins on a link. It may be complex.
        pace: the size of an optimiser's step, relative to that of a `Value` and to the start's
            root mean square. Thousands of entries need smaller steps than one does.
    """

    def __init__(self, start: Callable[[Link], Tensor], pace: float, tied: bool = False) -> None:
        super().__init__("steps", tied)
        self._start, self._pace = start, pace

    @property
    def is_sized(self) -> bool:
        return self.is_unfolded and self.entries.dim() > 1

    def _create(self, rows: int) -> None:
        self.entries = nn.Parameter(torch.zeros(rows))
        self.register_buffer("unit", torch.ones(()))

    def size_for(self, link: Link) -> None:
        if self.is_unfolded and not self.is_sized:
            start = self._start(link)
            # Complex parameters break under DDP, so the parts lie along a last axis.
            parts = torch.view_as_real(start) if start.is_complex() else start[..., None]
            self.unit = (parts.square().mean().sqrt() * self._pace).float()
            self.entries.data = torch.stack([(parts / self.unit).float()] * len(self._owners))

    def forward(self, layer: Layer) -> Tensor:
        parts = self.entries[self._row(layer)].to(layer.snr) * self.unit.to(layer.snr)
        return torch.view_as_complex(parts) if parts.shape[-1] == 2 else parts[..., 0]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        if (
            self.is_unfolded
            and not self.is_sized
            and (saved := state.get(f"{prefix}entries")) is not None
        ):
            self.entries.data = self.entries.new_zeros(len(self._owners), *saved.shape[1:])
        super()._load_from_state_dict(state, prefix, *others)
