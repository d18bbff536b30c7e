"""Commands for the user to run next. Each is tried on the file before it is advised."""

import shlex
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import yaml

from unfolded.channels.pool import FileUse
from unfolded.channels.suspicions import LayoutError, Suspicion
from unfolded.errors import InputError, SettingsWarning
from unfolded.formats.arrays import ArrayFile
from unfolded.importing.reading import ImportedChannels, import_channels
from unfolded.importing.settings import FileReading, ImportSettings, OpenQuestionError

_MOST_TRIALS, _MOST_COMMANDS = 16, 5


def import_or_advise(reading: FileReading, output: str | Path | None) -> ImportedChannels:
    """Import a file. If that needs a further key, raise an error with commands that work."""
    file = ArrayFile(reading.path, anything=True)
    try:
        return import_channels(file, reading)
    except OpenQuestionError as question:
        trials = _Trials(file, reading.keys, output)
        other_axes, resort = reading.other_axes, filter(None, [question.last_resort])
        advice = (
            trials.advise([*other_axes, *question.options, *resort])
            if question.last_resort
            else trials.advise(question.options) or trials.advise(other_axes)
        )
        raise reading.refuse(f"{question} {advice or trials.failure}".strip()) from None


def with_conversion(source: FileUse, suspicion: Suspicion) -> str:
    """State a link's suspicion of its file, with the commands that convert the file, if any do."""
    return f"{suspicion.problem} {_conversion(source.path, suspicion, source.stamp)}".strip()


@contextmanager
def advising(source: FileUse) -> Iterator[None]:
    """Add the commands that convert a file to a link's refusal of its layout."""
    try:
        yield
    except LayoutError as error:
        raise InputError(with_conversion(source, error.args[0])) from None


@lru_cache(maxsize=8)
def _conversion(path: Path, suspicion: Suspicion, _stamp: object) -> str:
    if not suspicion.options:
        return ""
    try:
        file = ArrayFile(path, anything=True)
    except InputError as error:
        return f"It cannot be converted: {str(error).removeprefix(f'{path}: ')}"
    output = "converted.npz" if path.name == "mine.npz" else "mine.npz"
    trials = _Trials(file, ImportSettings(), output, suspicion.antennas, suspicion.steps)
    if "" in suspicion.options:  # the others are only for where the plain command fails
        return next(filter(None, (trials.advise([x]) for x in suspicion.options)), trials.failure)
    return trials.advise(suspicion.options) or trials.failure


class _Trials:
    """Silent imports of one file with further keys, which must give these antennas and steps.

    Attributes:
        failure: a sentence on why the first trial that failed did so.
    """

    def __init__(
        self,
        file: ArrayFile,
        keys: ImportSettings,
        output: str | Path | None,
        antennas: int | None = None,
        steps: int | None = None,
    ) -> None:
        self.file, self.keys, self.output = file, keys, output
        self.antennas, self.steps = antennas, steps
        self.failure, self._left = "", _MOST_TRIALS

    def advise(self, options: Sequence[str]) -> str:
        """Name the commands that work, after the further questions that they answer."""
        answers = list(islice(self._answers(options, {}, ()), _MOST_COMMANDS))
        questions = dict.fromkeys(f"Also, {each} " for _, asked in answers for each in asked)
        commands = ", or ".join(f"`{self._command(words)}`" for words, _ in answers)
        return f"{''.join(questions)}Run {commands}." if answers else ""

    def _answers(
        self, options: Sequence[str], earlier: dict[str, str], asked: tuple[str, ...]
    ) -> Iterator[tuple[dict[str, str], tuple[str, ...]]]:
        """Yield each set of keys that works. An option that raises a question is completed."""
        for option in options:
            words = earlier | dict(word.split("=", 1) for word in shlex.split(option))
            if not self._left or (option and words == earlier):
                continue
            self._left -= 1
            try:
                if self._fits(self._import(words)):
                    yield words, asked
            except InputError as error:
                if isinstance(error, OpenQuestionError) and not error.last_resort:
                    yield from self._answers(error.options, words, (*asked, str(error)))
                tried = " ".join(f"{key}={text}" for key, text in words.items())
                start = f"With {tried}," if tried else "It cannot be converted:"
                reason = str(error).removeprefix(f"{self.file.path}: ")
                self.failure = self.failure or f"{start} {reason}"

    def _import(self, words: dict[str, str]) -> ImportedChannels:
        keys = self.keys.replace(**{key: _value(key, text) for key, text in words.items()})
        # A loss that the user did not ask for makes the trial fail.
        action: Any = "ignore" if self.keys.taps else "error"
        try:
            with warnings.catch_warnings(action=action, category=SettingsWarning):
                return import_channels(self.file, FileReading(self.file.path, keys))
        except SettingsWarning as loss:
            raise InputError(f"{loss}.") from None

    def _fits(self, found: ImportedChannels) -> bool:
        has, needs = found.taps.shape[2] if found.taps.ndim > 2 else 1, self.steps
        has_steps = needs is None or has == 1 or 1 < needs <= has
        return has_steps and self.antennas in (None, found.antennas)

    def _command(self, words: dict[str, str]) -> str:
        defaults = ImportSettings.defaults()
        given = {key: _text(x) for key, x in self.keys if x != defaults[key] and key not in words}
        files = {"input": self.file.path} | ({"output": self.output} if self.output else {})
        keys = (f"{key}={text}" for key, text in (files | given | words).items())
        return shlex.join(["unfolded", "channels", *keys])


def _value(key: str, text: str) -> Any:
    """Read a key's value as the command line would."""
    if key.endswith(("_hz", "_error")):
        return float(text)
    return text if key == "variable" else yaml.safe_load(text.replace(":", ": "))


def _text(value: Any) -> str:
    """Write a key's value for the command line."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{item}" for key, item in value.items()) + "}"
    if isinstance(value, tuple):
        return f"[{','.join(map(str, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)
