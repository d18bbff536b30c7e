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

# Called with the numbers of blocks and users. Gives (blocks, users, antennas, symbols, tones).
DrawArray = Callable[[Random, int, int], Tensor]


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
