"""Small tensor operations that every layer above needs."""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Added to divisors. Its inverse square still fits single precision, so gradients stay finite.
TINY = 1e-12
_SHORT_AXIS = 8

_constants: dict[tuple[int, torch.dtype, torch.device], Tensor] = {}


def constant(array: np.ndarray, like: Tensor) -> Tensor:
    """`array` on the device and in the precision of `like`, converted once while it lives.

    Settings-only tables are prepared in double precision with NumPy and enter torch here. No
    module holds a complex buffer, which `module.to(dtype)` and DDP would both break.
    """
    key = (id(array), like.dtype.to_real(), like.device)
    if key in _constants:
        return _constants[key]
    dtype = {"c": key[1].to_complex(), "f": key[1]}.get(array.dtype.kind)
    with torch.inference_mode(False):
        table = torch.tensor(np.array(array, order="C"), dtype=dtype, device=like.device)
    # Under torch.export or torch.func it is a stand-in, which means nothing once they end.
    if type(table) is Tensor and torch.func.debug_unwrap(table) is table:
        _constants[key] = table
        weakref.finalize(array, _constants.pop, key, None)
    return table


def power(values: Tensor) -> Tensor:
    """|values|², without the square root that `abs` takes."""
    if not values.is_complex():
        return values.square()
    return _Power.apply(values) if _is_tracked(values) else _Power.forward(values)


class _Power(torch.autograd.Function):
    """Its gradient is one product. That of its steps takes five times as long."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor) -> Tensor:
        real, imaginary = torch.view_as_real(values.resolve_conj()).square().unbind(-1)
        return real + imaginary

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        context.save_for_backward(*inputs)
        context.save_for_forward(*inputs)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return context.saved_tensors[0] * (2 * gradients[0])

    @staticmethod
    def jvp(context: Any, *tangents: Tensor) -> Tensor:
        return 2 * (context.saved_tensors[0].conj() * tangents[0]).real


def _is_tracked(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(part.requires_grad for part in tensors)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def pad_to(values: Tensor, length: int) -> Tensor:
    """The last axis, filled with zeros up to `length`."""
    return torch.nn.functional.pad(values, (0, length - values.shape[-1]))


def scatter(values: Tensor, positions: Tensor, length: int) -> Tensor:
    """Zeros of `length` along the last axis, with `values` at `positions`."""
    return values.new_zeros(*values.shape[:-1], length).index_copy(-1, positions, values)


def rows_where(mask: Tensor) -> Tensor:
    """Indices at which `mask` holds. On the meta device, which has no values, all of them."""
    return torch.arange(len(mask), device=mask.device) if mask.is_meta else mask.nonzero()[:, 0]


def sum_axis(values: Tensor, axis: int) -> Tensor:
    """A sum that copies nothing when the axis has one entry, as paths and branches often do."""
    if values.shape[axis] == 2:
        return torch.add(*values.unbind(axis))
    return values.squeeze(axis) if values.shape[axis] == 1 else values.sum(axis)


def dot_axis(first: Tensor, second: Tensor, axis: int) -> Tensor:
    """(first·second).sum(axis). Over a short axis, it never holds all of the products."""
    size = first.shape[axis]
    is_short = size == second.shape[axis] <= _SHORT_AXIS and first.dtype == second.dtype
    # The gradient of a single product costs less than that of many.
    if not is_short or _is_tracked(first, second):
        return sum_axis(first * second, axis)
    (left, right), *others = zip(first.unbind(axis), second.unbind(axis), strict=True)
    total = left * right
    for left, right in others:
        total.addcmul_(left, right)
    return total


def mix(new: Tensor, old: Tensor, damping: Tensor) -> Tensor:
    """`new`, with the share `damping` of `old` kept."""
    return torch.addcmul(new, old - new, damping.to(new.dtype))
