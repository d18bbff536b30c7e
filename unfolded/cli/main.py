"""The `unfolded` command. It imports little, so that help and mistakes are answered at once."""

import atexit
import gc
import io
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from unfolded import __version__
from unfolded.cli.verbs import VERBS
from unfolded.errors import InputError, NumericalError, SettingsWarning, WorkerError, unknown

_HELP = """\
usage: unfolded VERB [key=value ...] [Hydra's flags]

Deep unfolding of channel estimators on relay links.

{verbs}

  unfolded evaluate link=multi_relay receiver=vi snr_db=[10,20,30] blocks=4000
  unfolded evaluate link=multi_relay receiver=soft weights=pretrained
  unfolded train link=multi_relay receiver=vi trainer.max_steps=500 out=runs/vi

`unfolded VERB --help` shows a verb's keys. `unfolded --version` shows the release.
Tab completion: eval "$(unfolded -sc install=bash)" """
_COMPLETION = {"-sc", "--shell-completion"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 2 for a user's mistake, 1 for a failure, 130 if interrupted."""
    verb, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if verb in ("-h", "--help", "help"):
        print(_HELP.format(verbs="\n".join(f"  {name:<10} {text}" for name, text in VERBS.items())))
        return 0
    if verb == "--version":
        print(f"unfolded {__version__}")
        return 0
    if verb in _COMPLETION:
        verb, rest = "evaluate", [verb, *rest]
    if _COMPLETION & set(rest) and any(word.startswith("query=") for word in rest):
        verb = _verb_being_completed() or ""
        if verb not in VERBS or verb == "list":
            return 0
    if isinstance(sys.stdout, io.TextIOWrapper):  # a log file may not be able to hold "±"
        sys.stdout.reconfigure(errors="replace")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if verb not in VERBS:
            raise unknown("verb", verb, VERBS)
        with _without_collection():
            from unfolded.cli.launch import launch

        with warnings.catch_warnings():
            _show_warnings_plainly()
            launch(verb, rest)
    except InputError as error:
        return _fail(error, 2)
    except (NumericalError, WorkerError) as error:
        return _fail(error, 1)
    except OSError as error:
        return _fail(f"{error.filename or 'input or output'}: {error.strerror or error}", 1)
    except KeyboardInterrupt:
        return _fail("interrupted. The same command with the same out= continues the run.", 130)
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


@contextmanager
def _without_collection() -> Iterator[None]:
    """Torch makes a million objects that live to the end. Searching them again and again for
    garbage takes a fifth of the start, and of the exit."""
    if "torch" in sys.modules or not gc.isenabled():  # the process is someone else's
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)


def _verb_being_completed() -> str | None:
    """Takes the verb out of the shell's line, for Hydra. Suggests verbs if there is none yet."""
    line = os.environ.get("COMP_LINE", "").lstrip()
    program, verb, *rest = re.split(" +", line if " " in line else f"{line} ", maxsplit=2)
    if not rest:
        print(*(name for name in VERBS if name.startswith(verb)))
        return None
    os.environ["COMP_LINE"] = f"{program} {rest[0]}"
    return verb


def _fail(message: object, status: int) -> int:
    print(f"unfolded: {message}", file=sys.stderr)
    return status


def _show_warnings_plainly() -> None:
    usual, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is not SettingsWarning:
            usual(message, category, *where, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"unfolded: warning: {message}", file=sys.stderr)

    warnings.showwarning = show
    warnings.simplefilter("always", SettingsWarning)
