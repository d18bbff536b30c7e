"""Measured tables, written into the pages that show them."""

import re
from pathlib import Path

from unfolded.errors import InputError, warn
from unfolded.formats.files import read_text, write_text


def check_pages(folder: str | None) -> None:
    if folder is not None and not Path(folder).is_dir():
        raise InputError(f"pages={folder}: no such folder")


def fill(folder: str | None, name: str, markdown: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- end -->` in the folder's pages."""
    if folder is None:
        return
    place, found = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.S), 0
    for page in sorted(Path(folder).rglob("*.md")):
        text, count = place.subn(lambda at: f"{at[1]}\n{markdown}\n{at[2]}", read_text(page, 2**24))
        if count:
            write_text(page, text)
        found += count
    if not found:
        warn(f"pages={folder}: none has a place marked <!-- {name} -->")
