"""Progress bars for a terminal or a notebook. A pipe or a log file gets none."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(description: str = "", total: int | None = None, unit: str = "") -> "tqdm[Any]":
    # Plain text works in every notebook, with no widgets to install. There, stderr shows in red.
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        file=sys.stdout if in_notebook else sys.stderr,
        disable=False if in_notebook else None,
        leave=in_notebook,
        mininterval=0.25,
        miniters=0,
    )


def say(text: str) -> None:
    """Print a line above any bar."""
    tqdm.write(text)
    sys.stdout.flush()
