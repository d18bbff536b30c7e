"""A verb of the command: one library call, and what it prints."""

from pathlib import Path
from typing import Any, ClassVar

from unfolded.dsp.random import find_device
from unfolded.runs.keys import RunKeys


class Verb:
    """Building one checks all of its input that does not depend on the machine."""

    Keys: ClassVar[type[RunKeys]]

    def __init__(self, config: dict[str, Any]) -> None:
        self.keys: Any = self.Keys(**config)
        self.prepare()

    def prepare(self) -> None:
        """Build what the keys name."""

    @property
    def needs_folder(self) -> bool:
        return True

    def check_machine(self) -> None:
        """Raise `InputError` if it cannot run here."""
        find_device(getattr(self.keys, "device", "cpu"))

    def check_sweep(self, optimising: bool) -> None:
        """Raise `InputError` if this config cannot be one job of a sweep."""

    def run(self, folder: Path) -> float | None:
        """Returns what a sweeper should minimise, if there is such a thing."""
        raise NotImplementedError
