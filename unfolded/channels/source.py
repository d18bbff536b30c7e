"""The one kind of thing that a link draws its channels from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.dsp.random import Random
from unfolded.errors import InputError

_LIGHT_M_S = 299_792_458.0
# The keys of a source whose channels follow from how users move.
MOTION_KEYS = "carrier_hz", "speed_km_h"


@dataclass(frozen=True)
class ArrayChannels:
    """Each user's channel to an array, as a sum over paths, so that a part of it costs little.

    Attributes:
        gains: (blocks, users, antennas, symbols, paths).
        waves: each path's response, (..., paths, tones). Without them, a path is a tone.
    """

    gains: Tensor
    waves: Tensor | None

    def response(self, tones: slice = slice(None)) -> Tensor:
        """The gains (blocks, users, antennas, symbols, tones) on these tones."""
        if self.waves is None:
            return self.gains[..., tones]
        # Symbols that are views of one another are computed once.
        gains = self.gains if self.gains.stride(3) else self.gains[:, :, :, :1]
        found = (gains.flatten(2, 3) @ self.waves[..., tones]).unflatten(2, gains.shape[2:4])
        return found.expand(*self.gains.shape[:4], -1)


# Called with the numbers of blocks and users.
DrawArray = Callable[[Random, int, int], ArrayChannels]


@dataclass(frozen=True, eq=False)
class Scene:
    """The array, the slot and the users that channels are drawn for.

    The array is a panel at half a wavelength's spacing. Antennas count down each column in turn.
    `tones` are the used tones' distances from the carrier, on a grid of `subcarriers`.
    """

    rows: int
    columns: int
    symbols: int
    symbol_seconds: float
    carrier_hz: float
    speed_m_s: float
    tones: np.ndarray
    subcarriers: int
    spacing_hz: float
    clusters: int
    angle_spread: float

    @property
    def cycles_a_symbol(self) -> float:
        """The largest Doppler shift."""
        return self.speed_m_s / _LIGHT_M_S * self.carrier_hz * self.symbol_seconds


class ChannelSource:
    """A delay profile, rays in clusters, a model of TR 38.901, or a file.

    Attributes:
        setting: the key that chose it, for messages.
        keys: the link's keys that it reads, of those that only some sources do.
    """

    def __init__(self, setting: str, *keys: str) -> None:
        self.setting, self.keys = setting, keys

    def hop(self, taps: int, dopplers: tuple[float, ...], steps: int) -> Hop:
        """One hop between single antennas, as `Link.hop` describes it."""
        raise InputError(f"{self.setting} describes an antenna array: use it on link=mimo_uplink")

    def array(self, scene: Scene) -> DrawArray:
        """The function that draws each user's channel to an array."""
        raise NotImplementedError
