"""The other processes of `workers=N`. This one stays the first, and keeps the run's records.

Lightning's own launchers run the user's script again, or fork it, or need its classes to be
importable. These are given the job by value, so they also serve a notebook on any system.
"""

import importlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle
import torch

from unfolded.errors import InputError, WorkerError
from unfolded.process import keep_freed_memory, using_threads

_PROGRAM = """\
import pickle, sys
sys.path[:], parent = pickle.load(sys.stdin.buffer)
from unfolded.machine import become_worker
become_worker(parent)
from unfolded.training.crew import serve
serve()
"""
_READY = b"ready\n"
_WAITS_FOR_AN_END = 600


class Crew:
    """`count` - 1 new processes. They load their libraries while this one does."""

    def __init__(self, count: int) -> None:
        self._exit, self._processes = ExitStack(), list[Any]()
        self._folder = Path(self._exit.enter_context(tempfile.TemporaryDirectory()))
        for rank in range(1, count):
            with (self._folder / f"{rank}.log").open("wb") as log:
                pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
                process = subprocess.Popen([sys.executable, "-c", _PROGRAM], stderr=log, **pipes)
            self._exit.enter_context(process)
            self._exit.callback(process.kill)
            self._processes.append(process)
            _send(process, pickle.dumps((sys.path, os.getpid())))

    def close(self) -> None:
        with suppress(BrokenPipeError):
            self._exit.close()

    @contextmanager
    def running(self, work: Callable[[], Any]) -> Iterator[None]:
        """Within the block, the others call `work`, in one process group with this process."""
        try:
            pickled = cloudpickle.dumps(work)
        except Exception as error:  # a user's class may raise anything
            raise InputError(
                f"workers need a link and a receiver that can be pickled: {error}"
            ) from None
        meeting, count = (self._folder / "meeting").as_uri(), len(self._processes) + 1
        setting = torch.get_num_threads(), torch.get_default_dtype()
        for rank, process in enumerate(self._processes, 1):
            _send(process, pickle.dumps((pickled, meeting, rank, count, *setting)))
        for rank, process in enumerate(self._processes, 1):
            if _READY not in process.stdout:
                raise self._failure(rank)
        _join(meeting, 0, count)
        try:
            yield
        except RuntimeError as error:  # the first sign of a lost process is a failed exchange
            for _ in range(_WAITS_FOR_AN_END if "gloo" in str(error).lower() else 0):
                for rank, process in enumerate(self._processes, 1):
                    if process.poll():
                        raise self._failure(rank) from None
                time.sleep(0.1)
            raise

    def _failure(self, rank: int) -> WorkerError:
        lines = (self._folder / f"{rank}.log").read_text(errors="replace").strip().splitlines()
        was_killed = self._processes[rank - 1].wait() < 0 or not lines
        cause = (
            "it was killed, perhaps for want of memory"
            if was_killed
            else lines[-1].split("]: ", 1)[-1]
        )
        return WorkerError(
            f"a worker failed: {cause}. A run with out= can continue, also with fewer."
        )


def serve() -> None:
    importlib.import_module("lightning")
    pickled, meeting, rank, count, threads, default_dtype = pickle.load(sys.stdin.buffer)
    torch.set_default_dtype(default_dtype)
    keep_freed_memory()
    work = cloudpickle.loads(pickled)
    os.write(sys.stdout.fileno(), b"\n" + _READY)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # nobody reads the pipe from now on
    _join(meeting, rank, count)
    with using_threads(threads):
        work()


def _join(meeting: str, rank: int, count: int) -> None:
    torch.distributed.init_process_group("gloo", meeting, rank=rank, world_size=count)


def _send(process: Any, message: bytes) -> None:
    with suppress(BrokenPipeError):  # its log will say why
        process.stdin.write(message)
        process.stdin.flush()
