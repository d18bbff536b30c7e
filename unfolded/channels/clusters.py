"""Channels to an antenna array: clusters of rays at any delay and angle."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant, power

_LIGHT_M_S = 299_792_458.0
_RAYS = 8
# Of the order of 3GPP TR 38.901's urban cells.
_DELAY_RATIO, _SHADOW_DB, _SPREAD_DECADES = 2.3, 3.0, 0.3
_SECTOR, _ELEVATION_SHARE, _RAY_SHARE = math.radians(60), 0.2, 0.25


@dataclass(frozen=True)
class Scene:
    """What every model of an array's channel is told.

    The array is a panel at half a wavelength's spacing. Antennas count down each column in turn.
    """

    rows: int
    columns: int
    symbols: int
    symbol_seconds: float
    carrier_hz: float
    speed_m_s: float
    delay_spread_s: float

    @property
    def cycles_a_symbol(self) -> float:
        """The largest Doppler shift."""
        return self.speed_m_s / _LIGHT_M_S * self.carrier_hz * self.symbol_seconds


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


def cluster_gains(random: Random, scene: Scene, powers: Tensor, angle_spread: float) -> Tensor:
    """Each cluster's gain (B, U, antennas, symbols, clusters), for `powers` (B, U, clusters).

    A user lies anywhere in a sector of ±60°, with its clusters `angle_spread` radians around it.
    A ray's Doppler shift follows from a uniform direction at the user, which gives Jakes' spectrum.
    """
    users, clusters, rays = (*powers.shape[:2], 1, 1), (*powers.shape, 1), (*powers.shape, _RAYS)

    def scatter() -> Tensor:
        return angle_spread * (_gaussian(random, *clusters) + _RAY_SHARE * _gaussian(random, *rays))

    azimuth = random.normal(*users).angle() * (_SECTOR / math.pi) + scatter()
    elevation = (_gaussian(random, *users) * _SECTOR / 2 + scatter()) * _ELEVATION_SHARE
    across = _waves(azimuth.sin() * elevation.cos() / 2, scene.columns)
    panel = (across[..., None] * _waves(elevation.sin() / 2, scene.rows)[..., None, :]).flatten(-2)
    motion = _waves(scene.cycles_a_symbol * random.normal(*rays).angle().cos(), scene.symbols)
    amplitudes = random.normal(*rays) * (powers[..., None] / _RAYS).sqrt()
    return ((panel * amplitudes[..., None]).mT @ motion).permute(0, 1, 3, 4, 2)


def on_tones(gains: Tensor, delays: Tensor, frequencies: np.ndarray) -> Tensor:
    """The response (B, U, antennas, symbols, tones) of paths at `delays` (B, U, paths), in s."""
    cycles = delays.double()[..., None] * constant(frequencies, delays.double())
    waves = torch.polar(torch.ones_like(cycles), -2 * math.pi * cycles).to(gains.dtype)
    return (gains.flatten(2, 3) @ waves).unflatten(2, gains.shape[2:4])


def _gaussian(random: Random, *shape: int) -> Tensor:
    return random.normal(*shape).real * math.sqrt(2)


def _waves(cycles: Tensor, count: int) -> Tensor:
    steps = torch.arange(count, dtype=cycles.dtype, device=cycles.device)
    return torch.exp(2j * math.pi * cycles[..., None] * steps)
