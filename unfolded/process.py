"""How much of the machine a run takes."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import torch
from pydantic import Field
from threadpoolctl import threadpool_limits

Threads = Annotated[int, Field(ge=1, le=1024)]

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Compute on `count` threads. By default on one, unless OMP_NUM_THREADS says otherwise.

    Batches are small, so more threads gain little, and they spin while they wait: two runs that
    each take every core are three times slower than on one thread each.
    """
    if count is None and "OMP_NUM_THREADS" in os.environ:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(count or 1)
    try:
        with threadpool_limits(count or 1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


def keep_freed_memory() -> None:
    """Stop glibc from returning each batch's memory to the kernel, only to fault it in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_TRIM_THRESHOLD, 2**29)
        mallopt(_MMAP_THRESHOLD, 2**25)
