"""Checks that the links share, of settings that cannot work together."""

from __future__ import annotations

from typing import TYPE_CHECKING

from unfolded.dsp.random import Random
from unfolded.errors import InputError

if TYPE_CHECKING:
    from unfolded.links.base import Link

_MAX_VALUES_A_BLOCK = 2**25


def require_multiple(link: Link, whole: str, part: str, times: int = 1) -> None:
    size, unit = getattr(link, whole), getattr(link, part)
    if size % (unit * times):
        factor = "twice " if times == 2 else ""
        raise InputError(f"link.{whole}={size} is not a multiple of {factor}link.{part}={unit}")


def require_prefix(link: Link, prefix: int, taps: int) -> None:
    if prefix < taps - 1:
        raise InputError(
            f"link.cyclic_prefix={prefix} is shorter than the channel: "
            f"{taps} taps need at least {taps - 1}"
        )
    if prefix < taps - 1 + (early := link.setting("timing_offset")):
        raise InputError(
            f"link.timing_offset={early} reaches into the symbol before: with {taps} taps, "
            f"link.cyclic_prefix must be at least {taps - 1 + early}"
        )
    if max(prefix, taps + early) > link.grid[1]:
        raise InputError(
            f"link.cyclic_prefix={prefix} and the channel's {taps} taps must both fit "
            f"within a symbol of {link.grid[1]} samples"
        )


def require_size(values: int, keys: str) -> None:
    if values > _MAX_VALUES_A_BLOCK:
        raise InputError(
            f"{keys} make a block of {values:,} values; the limit is {_MAX_VALUES_A_BLOCK:,}"
        )


def keys_of_coefficients(link: Link) -> str:
    """A sentence that names the settings with which a channel's coefficients grow."""
    starts, idle = ("users", "relays", "taps", "doppler", "delay_spread"), link.idle_keys()
    keys = [f"link.{key}" for key, _ in link if key.startswith(starts) and key not in idle]
    return f"They follow from {', '.join([*keys, link.channel_source.setting])}."


def require_enough_rows(link: Link, random: Random, blocks: int) -> None:
    """Refuse blocks whose users, hops or antennas had to share a row of the channel file."""
    taken = [(rows, count) for rows, count in random.rows_taken if rows.shape[:1] == (blocks,)]
    needed = sum(rows.numel() for rows, _ in taken) // blocks
    if taken and needed > (count := taken[0][1]):
        raise InputError(
            f"{link.channel_file}: a block needs {needed} different realisations, one for each "
            f"user, hop and sending antenna, but the {random.split} split has {count}. A file of "
            f"{10 * needed} realisations has enough in every split."
        )
