"""Channels from a power-delay profile."""

import numpy as np
import torch

from unfolded.channels.clusters import cluster_gains, on_tones
from unfolded.channels.fading import Hop
from unfolded.channels.profiles import SCALED, SHAPES, WITH_LINE, paths, tap_powers
from unfolded.channels.rays import RayHop, pulses
from unfolded.channels.source import MOTION_KEYS, ArrayChannels, ChannelSource, DrawArray, Scene
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant
from unfolded.errors import InputError, warn

_MAX_CYCLES_A_BLOCK = 64


class DelayProfile(ChannelSource):
    """A shape, a table or a CSV file. `k_db` adds a line of sight; `is_exact` keeps the paths
    between the samples. To an array, each path is a cluster of rays."""

    def __init__(
        self, name: str, spread_ns: float, rate_hz: float, k_db: float | None, is_exact: bool
    ) -> None:
        keys = [
            "rician_k_db",
            "angle_spread_deg",
            *MOTION_KEYS,
            *["delay_spread_ns"] * (name in SCALED),
        ]
        keys += ["taps"] if name in SHAPES else ["path_delays", "sample_rate_hz"]
        super().__init__(f"link.profile={name}", *keys)
        self._name, self._spread_ns, self._rate_hz = name, spread_ns, rate_hz
        self._k_db, self._is_exact = k_db, is_exact

    def hop(self, taps: int, dopplers: tuple[float, ...], steps: int) -> Hop:
        name, rate = self._name, self._rate_hz
        if sum(dopplers) * steps > _MAX_CYCLES_A_BLOCK:
            raise InputError(
                f"the link.doppler settings give {sum(dopplers) * steps:.3g} cycles a block; "
                f"the limit is {_MAX_CYCLES_A_BLOCK}"
            )
        powers = tap_powers(name, taps, rate, self._spread_ns)
        is_exact = self._is_exact and name not in SHAPES
        if len(powers) == 1 and name not in SHAPES and not is_exact:
            warn(
                f"{self.setting} falls within one sample at "
                f"link.sample_rate_hz={rate:g}, so the channel is flat"
            )
        k_db, delays = self._k_db, np.arange(len(powers))
        if k_db is None and not is_exact and name not in WITH_LINE:
            return Hop.jakes(powers, dopplers, steps)
        if name not in SHAPES:
            delays_ns, powers_db = paths(name, self._spread_ns)
            order = np.argsort(delays_ns, kind="stable")
            delays = delays_ns[order] * rate / 1e9
            powers = 10 ** ((powers_db[order] - powers_db.max()) / 10)
        shapes, share = pulses(delays, powers, is_exact), 0.0
        if name in WITH_LINE:
            share, powers, shapes = powers[0] / powers.sum(), powers[1:], shapes[1:]
        share = share if k_db is None else 1 / (1 + 10 ** (-k_db / 10))
        return RayHop.of(Hop.jakes(powers, dopplers, steps), shapes, share, sum(dopplers))

    def array(self, scene: Scene) -> DrawArray:
        if self._name in (*WITH_LINE, *SHAPES):
            raise InputError(f"{self.setting} has no angles: on an array, use clusters or cdl_d")
        delays_ns, powers_db = paths(self._name, self._spread_ns)
        powers = 10 ** ((powers_db - powers_db.max()) / 10)
        tables = delays_ns * 1e-9, powers / powers.sum()

        def draw(random: Random, blocks: int, users: int) -> ArrayChannels:
            like = torch.empty(0, dtype=random.dtype, device=random.device)
            delays, shares = (constant(x, like).expand(blocks, users, -1) for x in tables)
            return on_tones(cluster_gains(random, scene, shares), delays, scene)

        return draw
