"""The hops that a link's settings describe."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from unfolded.channels.fading import Hop
from unfolded.channels.measured import MeasuredHop, measured_hop
from unfolded.channels.measured_array import MeasuredArray
from unfolded.channels.pool import Source
from unfolded.channels.profiles import SHAPES, WITH_LINE, paths, tap_powers
from unfolded.channels.rays import RayHop, pulses
from unfolded.channels.suspicions import Suspicion
from unfolded.dsp.random import Random
from unfolded.errors import InputError, unwarned, warn
from unfolded.importing.advice import advising, with_conversion

if TYPE_CHECKING:
    from unfolded.links.base import Link
    from unfolded.links.mimo_uplink import MimoUplink

_MAX_CYCLES_A_BLOCK = 64


def make_hop(link: Link, taps: int, dopplers: tuple[float, ...], steps: int) -> Hop:
    if link.channel_file is not None:
        with advising(source := channel_source(link)):
            hop = measured_hop(source, steps)
        warn_of_file(link, hop, link.sample_rate_hz)
        return hop
    if sum(dopplers) * steps > _MAX_CYCLES_A_BLOCK:
        raise InputError(
            f"the link.doppler settings give {sum(dopplers) * steps:.3g} cycles a block; "
            f"the limit is {_MAX_CYCLES_A_BLOCK}"
        )
    powers = tap_powers(link.profile, taps, link.sample_rate_hz, link.delay_spread_ns)
    is_exact = link.setting("path_delays") == "exact" and link.profile not in SHAPES
    if len(powers) == 1 and link.profile not in SHAPES and not is_exact:
        warn(
            f"link.profile={link.profile} falls within one sample at "
            f"link.sample_rate_hz={link.sample_rate_hz:g}, so the channel is flat"
        )
    k_db, delays = link.setting("rician_k_db"), np.arange(len(powers))
    if k_db is None and not is_exact and link.profile not in WITH_LINE:
        return Hop.jakes(powers, dopplers, steps)
    if link.profile not in SHAPES:
        delays_ns, powers_db = paths(link.profile, link.delay_spread_ns)
        order = np.argsort(delays_ns, kind="stable")
        delays = delays_ns[order] * link.sample_rate_hz / 1e9
        powers = 10 ** ((powers_db[order] - powers_db.max()) / 10)
    shapes, share = pulses(delays, powers, is_exact), 0.0
    if link.profile in WITH_LINE:
        share, powers, shapes = powers[0] / powers.sum(), powers[1:], shapes[1:]
    share = share if k_db is None else 1 / (1 + 10 ** (-k_db / 10))
    return RayHop.of(Hop.jakes(powers, dopplers, steps), shapes, share, sum(dopplers))


def measured_array(link: MimoUplink) -> MeasuredArray:
    """Open the link's channel file, and warn of what looks wrong in it."""
    with advising(source := channel_source(link)):
        file = MeasuredArray(source, link.antennas, link.symbols, link.tones, link.subcarriers)
    warn_of_file(link, file, link.subcarriers * link.subcarrier_spacing_hz)
    return file


def faster_paths(link: Link, factors: tuple[float, ...]) -> list[list[Hop]]:
    """The `paths` at these multiples of the Doppler; none if that is not among the keys."""
    try:
        with unwarned():
            return [link.with_doppler(factor).paths()[0] for factor in factors]
    except InputError:
        return []


def channel_source(link: Link) -> Source:
    splits, power, prior = (link.setting(f"channel_{x}") for x in ("splits", "power", "prior"))
    return Source(Path(link.channel_file or ""), splits, power, prior == "fitted")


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


def warn_of_file(link: Link, file: MeasuredHop | MeasuredArray, sample_rate_hz: float) -> None:
    suspicions = list(file.suspicions)
    if file.sample_rate_hz and not math.isclose(file.sample_rate_hz, sample_rate_hz):
        problem = (
            f"it is sampled at {file.sample_rate_hz:g} Hz, and the link at {sample_rate_hz:g}. "
            "Change the link's rate, or resample the file."
        )
        suspicions.append(Suspicion(problem, (f"sample_rate_hz={sample_rate_hz:.12g}",)))
    for suspicion in suspicions:
        if suspicion not in (said := vars(link).setdefault("_suspicions_said", set())):
            said.add(suspicion)
            warn(f"{link.channel_file}: {with_conversion(channel_source(link), suspicion)}")
