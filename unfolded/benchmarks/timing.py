"""Timing one piece of work in a fresh process, so that its peak memory is its own."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded.process import keep_freed_memory


@dataclass(frozen=True)
class Work:
    """`run` handles `count` blocks or steps, and returns what the two sides are compared on."""

    run: Callable[[], Any]
    count: int


@dataclass(frozen=True)
class Timing:
    rates: list[float]  # a second, for each repeat
    peak_mb: float  # of the whole process, imports included
    output: Any

    @property
    def rate(self) -> float:
        return statistics.median(self.rates)

    def describe(self) -> str:
        rates = self.rate, min(self.rates), max(self.rates)
        median, low, high = (np.format_float_positional(x, 3, False, False, "-") for x in rates)
        return f"{median} ({low} to {high})"


def time_work(prepare: Callable[[], Work], repeats: int) -> Timing:
    """One run to warm up, then `repeats` timed ones. `prepare` itself is not timed."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_time_here, prepare, repeats).result()


def _time_here(prepare: Callable[[], Work], repeats: int) -> Timing:
    keep_freed_memory()
    torch.set_grad_enabled(False)
    work, rates = prepare(), []
    output = work.run()
    for _ in range(repeats):
        began = time.perf_counter()
        work.run()
        rates.append(work.count / (time.perf_counter() - began))
    return Timing(rates, _peak_mb(), output)


def _peak_mb() -> float:
    if sys.platform == "linux":  # ru_maxrss would include the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
