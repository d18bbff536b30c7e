"""Trading time for memory: the backward pass runs each layer again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from torch.utils.checkpoint import checkpoint

T = TypeVar("T")

_is_on = ContextVar("recomputing", default=False)


@contextmanager
def recomputing(is_on: bool) -> Iterator[None]:
    token = _is_on.set(is_on)
    try:
        yield
    finally:
        _is_on.reset(token)


def is_recomputing() -> bool:
    return _is_on.get()


def recomputed(layer: Callable[..., T], *arguments: Any) -> T:
    """`layer` must do the same work when it is called again, so it may not fill a cache."""
    return checkpoint(layer, *arguments, use_reentrant=False)
