"""What unfolding learns: named values for each layer, and very small networks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from unfolded.links.base import Link

Kind = Literal["positive", "fraction", "real"]
Layers = Literal["all", "start", "steps"]

# Keeps exp() finite, whatever an optimiser does.
_LOG_LIMIT = 12.0
# The hidden layer of this many stays in a core's cache.
_TONES_AT_ONCE = 2**13


@dataclass(frozen=True)
class Layer:
    """The iteration that is being computed. A `Value` is called with it to give its value there.

    Attributes:
        index: 0 in `start`, and from 1 to the depth in `step`.
        snr: Where each block's SNR lies in the link's range, of shape (blocks, 1). It is -1 at or
            below the lowest SNR, 1 at or above the highest, and linear in dB between them.
    """

    index: int
    snr: Tensor


class Learnable(nn.Module, ABC):
    """Something that has no parameters until `unfold` gives it a set for each layer.

    If it is `tied`, all layers share one set, whether or not they share their other values.
    """

    def __init__(self, layers: Layers, tied: bool = False) -> None:
        super().__init__()
        self._layers, self._is_tied = layers, tied
        self._owners = range(0)  # the layer that each row of parameters belongs to

    @property
    def is_unfolded(self) -> bool:
        return bool(self._owners)

    def used_in(self, depth: int) -> range:
        first = 1 if self._layers == "steps" else 0
        return range(first, 1 if self._layers == "start" else depth + 1)

    def unfold(self, depth: int, shared: bool) -> None:
        self._owners = self.used_in(depth)[: 1 if shared or self._is_tied else None]
        if self._owners:
            self._create(len(self._owners))

    def size_for(self, link: Link) -> None:
        """Give their shape to any parameters whose shape follows from the link."""

    def truncate(self, depth: int) -> None:
        """Drop the layers past `depth`."""
        self._owners = self.used_in(depth)[: len(self._owners)]
        for name, parameter in list(self.named_parameters()):
            rows = parameter.detach()[: len(self._owners)].clone()
            setattr(self, name, nn.Parameter(rows) if self._owners else None)

    def keep_gradients(self, indices: range) -> None:
        """Zero the gradients of every layer but these."""
        others = [row for row, index in enumerate(self._owners) if index not in indices]
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad[others] = 0

    def _row(self, layer: Layer) -> int:
        """Shared values have one row, which serves every layer."""
        return min(layer.index, self._owners[-1]) - self._owners[0]

    @abstractmethod
    def _create(self, rows: int) -> None: ...


class Value(Learnable):
    """A number in an algorithm, such as a step size or a threshold, that training may learn.

    Keep it as an attribute of a receiver, an estimator or a detector, and call it with the `Layer`.
    That gives a tensor which broadcasts to (blocks, size). Until the method is unfolded, the value
    equals `classical` and has no parameters. Unfolding gives each layer two parameters for each
    number: a level, and a slope over the SNR.

    Args:
        classical: The value in the classical algorithm, such as the paper's setting.
        start: The value from which training starts, if that is not `classical`.
        kind: The range of the value. A "positive" value is learned as its logarithm, a "fraction"
            between 0 and 1 as its log-odds, and a "real" value as it is.
        size: The number of values that it holds in each layer.
        layers: Where the method uses it: in the "start", in the "steps", or in "all".

    Examples:
        >>> Value(0.5)(Layer(0, torch.zeros(8, 1)))
        tensor([[0.5000]])
    """

    def __init__(
        self,
        classical: float,
        start: float | None = None,
        *,
        kind: Kind = "positive",
        size: int = 1,
        layers: Layers = "all",
    ) -> None:
        super().__init__(layers)
        self.classical, self.kind, self.size = float(classical), kind, int(size)
        start = classical if start is None else start
        if (kind != "real" and start <= 0) or (kind == "fraction" and start >= 1):
            raise ValueError(f"a {kind} value cannot start training from {start}; give `start`")
        odds = start / (1 - start) if kind == "fraction" else start
        self._start = start if kind == "real" else math.log(odds)

    def _create(self, rows: int) -> None:
        self.level = nn.Parameter(torch.full((rows, self.size), float(self._start)))
        self.slope = nn.Parameter(torch.zeros(rows, self.size))

    def forward(self, layer: Layer) -> Tensor:
        if not self.is_unfolded:
            return layer.snr.new_full((1, self.size), self.classical)
        row = self._row(layer)
        raw = self.level[row].to(layer.snr) + self.slope[row].to(layer.snr) * layer.snr
        if self.kind == "real":
            return raw
        return (
            raw.sigmoid() if self.kind == "fraction" else raw.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
        )


class Network(Learnable):
    """One hidden layer, applied alike to every tone: (inputs, ...) to (outputs, ...).

    Its outputs start at zero, so training begins from the receiver without it.
    """

    def __init__(self, inputs: int, hidden: int, outputs: int, *, layers: Layers = "all") -> None:
        super().__init__(layers)
        self._sizes = inputs, hidden, outputs

    def _create(self, rows: int) -> None:
        inputs, hidden, outputs = self._sizes
        first = torch.randn(hidden, inputs + 1, generator=torch.Generator().manual_seed(0))
        self.first = nn.Parameter(first.repeat(rows, 1, 1))
        self.second = nn.Parameter(torch.zeros(rows, outputs, hidden))

    def forward(self, features: Tensor, layer: Layer) -> Tensor:
        # The fixed scales let one learning rate suit both these weights and the values.
        inputs, hidden, _ = self._sizes
        first = self.first[self._row(layer)].to(features) / math.sqrt(inputs)
        second = self.second[self._row(layer)].to(features) / hidden
        parts = [
            second @ torch.addmm(first[:, -1:], first[:, :-1], part).relu_()
            for part in features.flatten(1).split(_TONES_AT_ONCE * torch.get_num_threads(), 1)
        ]
        return torch.cat(parts, 1).unflatten(1, features.shape[1:])


class Convolutions(Learnable):
    """Named layers, each of the shape (outputs, inputs, *kernel). A dense one has no kernel.

    The `last` one starts at zero, so training begins from the receiver without them.
    """

    def __init__(
        self, shapes: Mapping[str, tuple[int, ...]], last: str, layers: Layers, tied: bool = False
    ) -> None:
        super().__init__(layers, tied)
        self._shapes, self._last = shapes, last

    def _create(self, rows: int) -> None:
        generator = torch.Generator().manual_seed(0)
        for name, (outputs, *inputs) in self._shapes.items():
            weights = torch.randn(outputs, math.prod(inputs) + 1, generator=generator)
            setattr(self, name, nn.Parameter(weights.repeat(rows, 1, 1) * (name != self._last)))

    def weights(self, layer: Layer, name: str) -> tuple[Tensor, Tensor]:
        """The kernel and the bias. Their fixed scale lets one learning rate suit every layer."""
        shape = self._shapes[name]
        both = getattr(self, name)[self._row(layer)].to(layer.snr) / math.sqrt(math.prod(shape[1:]))
        return both[:, :-1].reshape(shape), both[:, -1]

    def dense(self, layer: Layer, name: str, values: Tensor) -> Tensor:
        """From (..., inputs) to (..., outputs)."""
        return nn.functional.linear(values, *self.weights(layer, name))

    def convolve(self, layer: Layer, name: str, values: Tensor, dilation: int = 1) -> Tensor:
        """From (..., inputs, n) to (..., outputs, n)."""
        kernel, bias = (part.to(values) for part in self.weights(layer, name))
        padding = kernel.shape[2] // 2 * dilation
        result = nn.functional.conv1d(values.flatten(0, -3), kernel, bias, 1, padding, dilation)
        return result.unflatten(0, values.shape[:-2])
