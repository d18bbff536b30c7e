"""Overrides as people type them: paths with spaces, accents and brackets need no quotes."""

import re
import urllib.parse
from collections.abc import Collection

from hydra.core.override_parser.types import Quote, QuotedString

from unfolded.errors import warn

_TEXT_KEYS = re.compile(
    r"\+{0,2}(out|output|input|variable|delays|baseline|pages|weights|link\.(profile|channel_file)|wandb\.(?!mode|tags)\w+"
    r"|hydra\.(run\.dir|sweep\.dir|sweep\.subdir))"
)
_SWEEP = re.compile(r"(choice|glob|sort|shuffle|tag)\(.*\)")
# The first name in an interpolation that is neither escaped nor a resolver's.
_INTERPOLATION = re.compile(r"(?<!\\)\$\{(?![\w.]+:)\s*(\w*)")


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def literal(text: str) -> str:
    return quote(text.replace("${", r"\${"))


def protect_text(override: str, keys: Collection[str], multirun: bool) -> str:
    """Quote the text that Hydra's grammar would trip over. `keys` are what may be interpolated."""
    key, _, value = override.partition("=")
    if key.startswith(("receiver.estimator.", "receiver.detector.")):
        # A sweep's own config lacks the keys of a swept chain. Its parts check them later.
        return f"++{override}"
    if key == "receiver" and ":" in value:
        # To Hydra this is a config's name, in which a path's slashes would make folders.
        text = urllib.parse.quote(value.strip("'\""), "+:," if multirun else "+:")
        return f"{key}={text.replace('~', '%7E')}"
    if not _TEXT_KEYS.fullmatch(key) or value == "null":
        return override

    def keep_or_escape(match: re.Match[str]) -> str:
        if match[1] in (*keys, "hydra") and "}" in value[match.end() :]:
            return match[0]
        warn(f"{override}: '{match[1]}' is no key, so the name is taken as it stands")
        return "\\" + match[0]

    value = _INTERPOLATION.sub(keep_or_escape, value)
    is_folder = key.lstrip("+").startswith(("out", "hydra")) and not key.endswith("output")
    if value[:1] in ("'", '"') or (_SWEEP.fullmatch(value) and not is_folder):
        return f"{key}={value}"
    # Commas inside an interpolation part a resolver's arguments.
    values = re.split(r",(?![^{]*\})", value) if multirun and not is_folder else [value]
    return f"{key}={','.join(part if part == 'null' else quote(part) for part in values)}"
