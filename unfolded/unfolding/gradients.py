"""How training's backward pass goes through a receiver's layers."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Backward:
    """The `trainer.` keys of these names. They hold for the calls within `applied`."""

    recompute: bool = False
    window: int | None = None

    @staticmethod
    def in_force() -> "Backward":
        return _in_force.get() or Backward()

    @staticmethod
    def is_training() -> bool:
        """Whether this call belongs to a training step."""
        return _in_force.get() is not None

    @contextmanager
    def applied(self) -> Iterator[None]:
        token = _in_force.set(self)
        try:
            yield
        finally:
            _in_force.reset(token)

    def stops_before(self, index: int, depth: int) -> bool:
        """Windows are counted from the last layer. The start belongs to the first."""
        return bool(self.window and index > 1 and (depth + 1 - index) % self.window == 0)


_in_force: ContextVar[Backward | None] = ContextVar("backward", default=None)
