"""A user's ordinary layers inside a receiver: their precision and their mode."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.unfolding.values import Learnable


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, after which each layer is in the mode that it was in."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def in_other_precision(module: nn.Module, dtype: torch.dtype) -> dict[str, Tensor]:
    """The parameters and buffers that cannot meet samples of `dtype` as they are."""
    other = torch.float32 if dtype.to_real() == torch.float64 else torch.float64
    return {
        name: tensor
        for path, part in module.named_modules()
        if not isinstance(part, Learnable)  # these convert their own
        for name, tensor in itertools.chain(
            part.named_parameters(path, recurse=False), part.named_buffers(path, recurse=False)
        )
        if tensor.dtype.to_real() == other and not nn.parameter.is_lazy(tensor)
    }


def call_converted(
    module: nn.Module,
    stored: dict[str, Tensor],
    dtype: torch.dtype,
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
) -> Any:
    """Call `module` with its `stored` tensors in the precision of `dtype`.

    They stay as they are stored, and still get their gradients and running statistics.
    """
    converted = {name: _convert(tensor, dtype) for name, tensor in stored.items()}
    with ExitStack() as hooks:
        # The layers' inputs follow too, in case the receiver converts them to what is stored.
        for path in {name.rpartition(".")[0] for name in stored} - {""}:
            layer = module.get_submodule(path)
            hooks.enter_context(layer.register_forward_pre_hook(partial(_convert_inputs, dtype)))
        result = torch.func.functional_call(module, converted, arguments, keywords)
    if module.training:
        for name, tensor in stored.items():
            if not isinstance(tensor, nn.Parameter):
                tensor.copy_(converted[name].detach())
    return result


def _convert(value: Any, dtype: torch.dtype) -> Any:
    if isinstance(value, Tensor) and (value.is_complex() or value.is_floating_point()):
        return value.to(dtype.to_complex() if value.is_complex() else dtype.to_real())
    return value


def _convert_inputs(dtype: torch.dtype, _: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(_convert(value, dtype) for value in inputs)
