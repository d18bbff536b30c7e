"""Ending a training on Ctrl-C or SIGTERM, with no process left waiting for another."""

import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, Trainer

_SIGNALS = signal.SIGINT, signal.SIGTERM
_SECONDS_TO_END = 30


class Interrupted(Exception):
    """Not a KeyboardInterrupt, which Lightning would turn into an exit."""


class Interrupts(Callback):
    """One process stops at once. Several agree to stop after the same batch."""

    def __init__(self) -> None:
        self.seen = False

    @contextmanager
    def watching(self, trainer: Trainer) -> Iterator[None]:
        # Lightning's SIGTERM handler starts a broadcast, which meets whichever collective the
        # other processes are in, and may wait for ever.
        vars(trainer._signal_connector)["_sigterm_notifier_fn"] = lambda *_: None
        before = {number: signal.getsignal(number) for number in _SIGNALS}
        _handle({signal.SIGTERM: signal.default_int_handler})
        try:
            yield
        finally:
            _handle(before)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.world_size > 1:
            _handle(dict.fromkeys(_SIGNALS, self._note))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        is_distributed = trainer.world_size > 1
        if is_distributed and trainer.strategy.reduce_boolean_decision(self.seen, all=False):
            raise Interrupted

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.seen |= isinstance(exception, KeyboardInterrupt | Interrupted)

    def _note(self, *_: Any) -> None:
        self.seen = True


def end_children(trainer: Trainer) -> None:
    """Wait for the processes that this one started, so that none outlives the command."""
    for child in getattr(trainer.strategy.launcher, "procs", ()):
        try:
            child.wait(_SECONDS_TO_END)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


def _handle(handlers: dict[signal.Signals, Any]) -> None:
    if threading.current_thread() is threading.main_thread():
        for number, handler in handlers.items():
            if handler is not None:
                signal.signal(number, handler)
