"""The source of channels that a link's settings name."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from unfolded.channels.clusters import Clusters
from unfolded.channels.delay_profile import DelayProfile
from unfolded.channels.fading import Hop
from unfolded.channels.independent import IndependentGains
from unfolded.channels.pool import FileUse
from unfolded.channels.profiles import PROFILES
from unfolded.channels.source import ChannelSource
from unfolded.channels.tr38901 import CDL_MODELS, CELLS, StandardModel
from unfolded.errors import InputError, unknown, unwarned
from unfolded.importing.file_source import FileSource

if TYPE_CHECKING:
    from unfolded.links.base import Link

ARRAY_PROFILES = ("clusters", "iid", *CELLS, *CDL_MODELS)


def make_source(link: Link) -> ChannelSource:
    profile, spread, rate = link.profile, link.delay_spread_ns, link.sample_rate_hz
    if link.channel_file is not None:
        splits, power, prior = (link.setting(f"channel_{x}") for x in ("splits", "power", "prior"))
        return FileSource(FileUse(Path(link.channel_file), splits, power, prior == "fitted"), rate)
    if profile == "iid":
        return IndependentGains(getattr(link, "antenna_correlation", 0.0))
    if profile in ARRAY_PROFILES:
        return Clusters(spread) if profile == "clusters" else StandardModel(profile, spread)
    if profile not in PROFILES and not Path(profile).suffix and not Path(profile).is_file():
        raise unknown("link.profile", profile, PROFILES + ARRAY_PROFILES)
    is_exact = link.setting("path_delays") == "exact"
    return DelayProfile(profile, spread, rate, link.setting("rician_k_db"), is_exact)


def faster_paths(link: Link, factors: tuple[float, ...]) -> list[list[Hop]]:
    """The `paths` at these multiples of the Doppler; none if that is not among the keys."""
    try:
        with unwarned():
            return [link.with_doppler(factor).paths()[0] for factor in factors]
    except InputError:
        return []
