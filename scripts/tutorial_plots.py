"""Runs the tutorials word for word, and refreshes their plots in docs/images/tutorials.

    python scripts/tutorial_plots.py [NAME ...]

A page names the file that each plot comes from in the image's title, as in
`![What it shows](../images/tutorials/name.png "runs/name/results.png")`.
The tests run the manual's pages with the same `run_page`.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
# These set the environment up, and whoever runs a page has done so already.
_SKIPPED = ("make", "source", "pip")


def plots_of(page: Path) -> dict[Path, Path]:
    """Map each committed image of a page to the file that the page writes for it."""
    images = re.findall(r'!\[[^\]]*\]\((\S+) "([^"]+)"\)', page.read_text("utf-8"))
    return {page.parent / image: Path(source) for image, source in images}


def run_page(
    page: Path, run_command: Callable[[list[str]], None], edit: Callable[[str], str] = str
) -> None:
    """Run a page's `python` and `sh` blocks in order, in the working folder.

    `run_command` gets the words of each line that starts with `unfolded` or `python`, and `edit`
    may change each Python block first.
    """
    shutil.copytree(ROOT / "examples", "examples")
    blocks = re.findall(r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.S)
    if not blocks:
        raise ValueError(f"{page} has no examples")
    names: dict[str, Any] = {"__name__": "__main__"}
    for language, code in blocks:
        if language == "python":
            exec(compile(edit(code), page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if not words or words[0] in _SKIPPED:
                continue
            if words[0] == "cp":
                for source in words[1:-1]:
                    shutil.copy(source, words[-1])
            elif words[0] in ("unfolded", "python"):
                run_command(words)
            else:
                raise ValueError(f"{page}: cannot run {line!r}")


def _in_new_process(words: list[str]) -> None:
    arguments = words[1:] if words[0] == "python" else ["-m", *words]
    subprocess.run([sys.executable, *arguments], check=True)


def main(names: list[str]) -> None:
    for page in [ROOT / f"docs/tutorials/{name}.md" for name in names] or TUTORIALS:
        before = sum(os.times()[:4])
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(page, _in_new_process)
            for image, source in plots_of(page).items():
                shutil.copy(source, image)
        print(f"{page.name}: {sum(os.times()[:4]) - before:.0f} CPU-seconds", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
