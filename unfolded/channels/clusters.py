"""Channels to an antenna array: clusters of rays at any delay and angle."""

import math

import torch
from torch import Tensor

from unfolded.channels.source import MOTION_KEYS, ArrayChannels, ChannelSource, DrawArray, Scene
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant, power

_RAYS = 8
# Of the order of 3GPP TR 38.901's urban cells.
_DELAY_RATIO, _SHADOW_DB, _SPREAD_DECADES = 2.3, 3.0, 0.3
_SECTOR, _ELEVATION_SHARE, _RAY_SHARE = math.radians(60), 0.2, 0.25


class Clusters(ChannelSource):
    """Each user has clusters of its own, at exponentially distributed delays."""

    def __init__(self, delay_spread_ns: float) -> None:
        keys = "delay_spread_ns", "clusters", "angle_spread_deg", *MOTION_KEYS
        super().__init__("link.profile=clusters", *keys)
        self._spread = delay_spread_ns * 1e-9

    def array(self, scene: Scene) -> DrawArray:
        def draw(random: Random, blocks: int, users: int) -> ArrayChannels:
            delays, powers = random_profile(random, (blocks, users), scene.clusters, self._spread)
            return on_tones(cluster_gains(random, scene, powers), delays, scene)

        return draw


def random_profile(
    random: Random, shape: tuple[int, int], clusters: int, spread: float
) -> tuple[Tensor, Tensor]:
    """Delays and powers (*shape, clusters). The delay spread is log-normal, of median `spread`."""
    scale = spread * 10 ** (_SPREAD_DECADES * _gaussian(random, *shape, 1))
    late = power(random.normal(*shape, clusters))  # exponentially distributed
    late = (late - late.amin(-1, keepdim=True)) * _DELAY_RATIO
    shadow = 10 ** (_SHADOW_DB / 10 * _gaussian(random, *shape, clusters))
    powers = torch.exp(-late * (1 - 1 / _DELAY_RATIO)) * shadow
    return late * scale, powers / powers.sum(-1, keepdim=True)


def cluster_gains(random: Random, scene: Scene, powers: Tensor) -> Tensor:
    """Each cluster's gain (B, U, antennas, symbols, clusters), for `powers` (B, U, clusters).

    A user lies anywhere in a sector of ±60°, with clusters the `angle_spread` in radians around it.
    A ray's Doppler shift follows from a uniform direction at the user, which gives Jakes' spectrum.
    """
    users, clusters, rays = (*powers.shape[:2], 1, 1), (*powers.shape, 1), (*powers.shape, _RAYS)

    def scatter() -> Tensor:
        offsets = _gaussian(random, *clusters) + _RAY_SHARE * _gaussian(random, *rays)
        return scene.angle_spread * offsets

    azimuth = random.normal(*users).angle() * (_SECTOR / math.pi) + scatter()
    elevation = (_gaussian(random, *users) * _SECTOR / 2 + scatter()) * _ELEVATION_SHARE
    across = _waves(azimuth.sin() * elevation.cos() / 2, scene.columns)
    panel = (across[..., None] * _waves(elevation.sin() / 2, scene.rows)[..., None, :]).flatten(-2)
    motion = _waves(scene.cycles_a_symbol * random.normal(*rays).angle().cos(), scene.symbols)
    amplitudes = random.normal(*rays) * (powers[..., None] / _RAYS).sqrt()
    return ((panel * amplitudes[..., None]).mT @ motion).permute(0, 1, 3, 4, 2)


def on_tones(gains: Tensor, delays: Tensor, scene: Scene) -> ArrayChannels:
    """The channels of paths with these `gains`, at `delays` (B, U, paths), in s."""
    cycles = delays.double()[..., None] * constant(scene.tones, delays) * scene.spacing_hz
    angles = -2 * math.pi * cycles  # torch.polar takes several times as long
    parts = (part.to(gains.real.dtype) for part in (angles.cos(), angles.sin()))
    return ArrayChannels(gains, torch.complex(*parts))


def _gaussian(random: Random, *shape: int) -> Tensor:
    return random.normal(*shape).real * math.sqrt(2)


def _waves(cycles: Tensor, count: int) -> Tensor:
    steps = torch.arange(count, dtype=cycles.dtype, device=cycles.device)
    return torch.exp(2j * math.pi * cycles[..., None] * steps)
