"""Where each built-in method runs, as `unfolded list` and the manual's catalogue both show it."""

from functools import cache
from typing import Any

from unfolded.errors import InputError, unwarned
from unfolded.links import LINKS, make_link
from unfolded.links.base import Link
from unfolded.receivers.names import METHODS
from unfolded.settings import as_override

# The settings to try for a method that refuses a link's defaults.
_OTHER_SETTINGS: dict[str, dict[str, Any]] = {
    "multi_relay": {"doppler_sr": 0.0, "doppler_rd": 0.0},
    "mobile_relay": {"doppler_source_hz": 0.0, "doppler_relay_hz": 0.0},
    "ofdma_uplink": {"training": "multiplexed"},
}


def links_served(name: str) -> list[Link]:
    """The built-in links on which a method runs, each at its defaults if the method takes those."""
    found = (next((x for x in _tried(link) if _runs(name, x)), None) for link in LINKS)
    return [link for link in found if link is not None]


def where_it_runs(name: str, quote: str = "", *, brief: bool = False) -> str:
    """The `links_served` in words, with each name and setting between two `quote`s.

    If it is `brief`, a star stands for the settings that a link needs.
    """
    links = links_served(name)
    usual = [link.name for link in links if not link.changes()]
    parts = [", ".join(f"{quote}{link}{quote}" for link in usual)]
    if usual == list(LINKS):
        parts = ["every link"]
    elif usual == [link for link in LINKS if _tried(link)[0].symbol_count]:
        parts = ["every link with bits"]
    for link in (link for link in links if link.name not in usual):
        keys = (f"link.{k}={as_override(v)}" for k, v in _OTHER_SETTINGS[link.name].items())
        needs = "*" if brief else f" with {quote}{' '.join(keys)}{quote}"
        parts.append(f"{quote}{link.name}{quote}{needs}")
    return (", " if brief else "; ").join(part for part in parts if part)


def summary(kind: type) -> str:
    """The first line of a class's docstring."""
    return (kind.__doc__ or "").split("\n")[0]


@cache
def _tried(name: str) -> list[Link]:
    others = [_OTHER_SETTINGS[name]] if name in _OTHER_SETTINGS else []
    with unwarned():
        return [make_link(name, **settings) for settings in ({}, *others)]


def _runs(name: str, link: Link) -> bool:
    method = METHODS[name]()
    if not link.symbol_count and method.part_kind != "estimator":
        return False
    try:
        with unwarned():
            method.check(link)
    except InputError:
        return False
    return True
