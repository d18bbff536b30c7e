"""The UMi, UMa and CDL channels of 3GPP TR 38.901, drawn by Sionna."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfolded.channels.clusters import Scene
from unfolded.dsp.random import Random
from unfolded.errors import InputError
from unfolded.extras import seeded_sionna, sionna

CELLS = ("umi", "uma")
LINES = tuple(f"cdl_{letter}" for letter in "abcde")

_WHERE = {"precision": "single", "device": "cpu"}


class StandardModel:
    """An uplink from users with one omnidirectional antenna to a panel of 38.901 elements.

    All are vertically polarised. There is no path loss or shadowing, and nothing is normalised.
    A cell gets a new single-sector topology for each block. Every user moves at the scene's speed,
    in a random direction: level in a cell, and anywhere in space on a CDL.
    """

    def __init__(self, profile: str, scene: Scene) -> None:
        self._profile, self._scene, self._key = profile, scene, f"link.profile={profile}"

    def draw(self, random: Random, blocks: int, users: int) -> tuple[Tensor, Tensor]:
        """Gains (blocks, users, antennas, symbols, paths), and delays (blocks, users, paths)."""
        scene, channel = self._scene, sionna("channel", self._key)
        steps = scene.symbols, 1 / scene.symbol_seconds
        with torch.inference_mode(False), torch.no_grad():
            model = self._model
            with seeded_sionna(random.seed_for_others()):
                if self._profile in CELLS:
                    speeds = dict.fromkeys(("min_ut_velocity", "max_ut_velocity"), scene.speed_m_s)
                    model.reset_topology()  # or it keeps the floors of its first users
                    model.set_topology(
                        *channel.gen_single_sector_topology(
                            blocks, users, self._profile, **speeds, **_WHERE
                        )
                    )
                    gains, delays = model(*steps)
                else:
                    gains, delays = model(blocks * users, *steps)
        # From (batch, receivers, antennas, users, their antennas, paths, symbols).
        gains = gains[:, 0, :, :, 0].permute(0, 2, 1, 4, 3).flatten(0, 1)
        return (
            gains.unflatten(0, (blocks, users)).to(random.device, random.dtype.to_complex()),
            delays.reshape(blocks, users, -1).to(random.device, random.dtype),
        )

    @cached_property
    def _model(self) -> Any:
        scene, models = self._scene, sionna("channel.tr38901", self._key)
        carrier = scene.carrier_hz
        try:
            arrays = (
                models.AntennaArray(1, 1, "single", "V", "omni", carrier, **_WHERE),
                models.AntennaArray(
                    scene.rows, scene.columns, "single", "V", "38.901", carrier, **_WHERE
                ),
            )
            if self._profile in CELLS:
                cell = models.UMi if self._profile == "umi" else models.UMa
                losses = {"enable_pathloss": False, "enable_shadow_fading": False}
                return cell(carrier, "low", *arrays, "uplink", **losses, **_WHERE)
            line = self._profile[-1].upper(), scene.delay_spread_s, carrier
            speeds = dict.fromkeys(("min_speed", "max_speed"), scene.speed_m_s)
            return models.CDL(*line, *arrays, "uplink", **speeds, **_WHERE)
        except (ValueError, AssertionError) as error:
            raise InputError(f"{self._key}: {error}") from None
