"""What `unfolded channels` can be told, and what it says back."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from unfolded.channels.profiles import MAX_TAPS
from unfolded.errors import InputError
from unfolded.settings import Settings

Axis = Literal["realisations", "taps", "tones", "paths", "time", "antennas", "users", "parts"]
Index = Annotated[int, Field(ge=0, le=2**20)]
Rate = Annotated[float, Field(ge=1e-3, le=1e13)]

MAX_VALUES = 2**26
RESPONSES = ("taps", "tones", "paths")


class ImportSettings(Settings):
    """The keys of `unfolded channels`. Whatever is None is taken from the evidence."""

    variable: str | None = None
    axes: tuple[Axis, ...] | None = None
    complex: Literal["halves", "pairs", "real"] | None = None
    pick: dict[Axis, Index] | None = None
    centred: bool | None = None
    tones: str | tuple[Annotated[int, Field(ge=-(2**16), le=2**16)], ...] | None = None
    fft_size: Annotated[int, Field(ge=2, le=2**17)] | None = None
    band: tuple[Index, Index] | None = None
    delays: str | None = None
    delay_unit: Literal["s", "ms", "us", "ns", "samples"] | None = None
    align: bool | None = None
    taps: Annotated[int, Field(ge=1, le=MAX_TAPS)] | None = None
    steps: Annotated[int, Field(ge=1)] | None = None
    input_rate_hz: Rate | None = None
    sample_rate_hz: Rate | None = None

    def check(self) -> None:
        axes = self.axes or ("taps",)
        if len(set(axes)) < len(axes) or sum(name in RESPONSES for name in axes) != 1:
            raise InputError("axes must name each axis once, and one of taps, tones and paths")
        if self.band and self.band[0] >= self.band[1]:
            raise InputError("band must be [first, last], counted from 0")


@dataclass
class Reading:
    """One file on its way: the choices, and the reasons so far."""

    path: Path
    keys: ImportSettings
    listener: Callable[[str], None]
    notes: list[str] = field(default_factory=list)
    kept: float = 1.0

    def say(self, note: str) -> None:
        self.notes.append(note)
        self.listener(note)

    def cut(self, share: float, what: str) -> None:
        self.kept *= 1 - share
        self.say(f"Cut {what}: {100 * max(share, 0):.2g} % of the energy.")

    def ask(self, problem: str, *options: str) -> InputError:
        """The error that names the command with each of these further keys."""
        named = {word.partition("=")[0] for option in options for word in option.split()}
        given = [word for word in self.keys.changes() if word.partition("=")[0] not in named]
        command = shlex.join(["unfolded", "channels", f"input={self.path}", *given])
        others = "".join(f", or with {option}" for option in options[1:])
        return InputError(f"{self.path}: {problem} Run `{command} {options[0]}`{others}.")

    def refuse(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")
