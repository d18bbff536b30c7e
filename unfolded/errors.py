"""How the package tells users that something is wrong with what they gave it."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager

_LIBRARIES = "unfolded", "pydantic", "torch"


class InputError(ValueError):
    """A setting, an argument or a file cannot be used.

    The message names what is at fault and says why. The `unfolded` command prints the message and
    exits with the status 2.
    """


class NumericalError(ArithmeticError):
    """A receiver's output, a loss or a gradient holds NaN or infinity.

    The run stops, so that no such value enters a result or a weights file. The `unfolded` command
    prints the message and exits with the status 1.
    """


class WorkerError(RuntimeError):
    """One of a training's other processes has ended."""


class SettingsWarning(UserWarning):
    """A warning that the settings can run, but will give poor or misleading results.

    It is also given for a key that has no effect, and for a channel estimate that fails its checks.
    `warnings.simplefilter("error", unfolded.SettingsWarning)` turns it into an exception.
    """


def warn(message: str) -> None:
    """Points at the user's line that led here."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SettingsWarning, stacklevel=level)


def unwarned() -> AbstractContextManager[None]:
    return warnings.catch_warnings(action="ignore", category=SettingsWarning)


def unknown(kind: str, name: object, known: Iterable[str], instead: str = "") -> InputError:
    """The error for a name that is not among `known`. It suggests the nearest one; if none is near,
    it lists them all, or says `instead`."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.6)
    hint = instead or f"Known: {', '.join(choices) or 'none'}."
    hint = f"Did you mean '{nearest[0]}'?" if nearest else hint
    return InputError(f"unknown {kind} '{name}'. {hint}")
