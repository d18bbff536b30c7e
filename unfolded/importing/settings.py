"""What `unfolded channels` can be told, and what it says back."""

from collections.abc import Callable, Sequence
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
    header: bool | None = None
    label_columns: tuple[Index, ...] | None = None
    ragged: Literal["pad", "commonest"] | None = None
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
    max_error: Annotated[float, Field(ge=0, le=1)] = 0.1

    def check(self) -> None:
        axes = self.axes or ("taps",)
        if len(set(axes)) < len(axes) or sum(name in RESPONSES for name in axes) != 1:
            raise InputError("axes must name each axis once, and one of taps, tones and paths")
        if self.band and self.band[0] >= self.band[1]:
            raise InputError("band must be [first, last], counted from 0")


class OpenQuestionError(InputError):
    """The file cannot be read without a further key.

    Attributes:
        options: the answers, each a set of keys as on a command line, the likeliest first.
        last_resort: an answer that accepts a loss, and so never completes another answer.
    """

    def __init__(self, problem: str, options: Sequence[str] = (), last_resort: str = "") -> None:
        super().__init__(problem)
        self.options, self.last_resort = options, last_resort


@dataclass
class FileReading:
    """One attempt to import a file: the keys that were given, and the notes made so far.

    Attributes:
        other_axes: the values of `axes` that the evidence would also allow.
    """

    path: Path
    keys: ImportSettings
    listener: Callable[[str], None] = lambda _: None
    notes: list[str] = field(default_factory=list)
    other_axes: list[str] = field(default_factory=list)

    def say(self, note: str) -> None:
        self.notes.append(note)
        self.listener(note)

    def cut(self, share: float, what: str) -> None:
        self.say(f"Cut {what}: {percent(share)} of the energy.")

    def refuse(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")


def percent(share: float) -> str:
    """Write a share to two digits, and rounding errors as 0."""
    return f"{float(f'{100 * max(round(share, 12), 0):.2g}'):g} %"
