"""The UMi, UMa and CDL channels of 3GPP TR 38.901, drawn by Sionna."""

from functools import cache, partial
from typing import Any

import torch

from unfolded.channels.clusters import on_tones
from unfolded.channels.source import MOTION_KEYS, ArrayChannels, ChannelSource, DrawArray, Scene
from unfolded.dsp.random import Random
from unfolded.errors import InputError
from unfolded.extras import require_sionna, seeded_sionna, sionna

CELLS = ("umi", "uma")
CDL_MODELS = tuple(f"cdl_{letter}" for letter in "abcde")

_WHERE = {"precision": "single", "device": "cpu"}


class StandardModel(ChannelSource):
    """An uplink from users with one omnidirectional antenna to a panel of 38.901 elements.

    All are vertically polarised. There is no path loss or shadowing, and nothing is normalised.
    A cell gets a new single-sector topology for each block. Every user moves at the scene's speed,
    in a random direction: level in a cell, and anywhere in space on a CDL.
    """

    def __init__(self, profile: str, delay_spread_ns: float) -> None:
        scaled = ["delay_spread_ns"] * (profile in CDL_MODELS)
        super().__init__(f"link.profile={profile}", *MOTION_KEYS, *scaled)
        self._profile, self._spread = profile, delay_spread_ns * 1e-9

    def array(self, scene: Scene) -> DrawArray:
        require_sionna(self.setting)
        # Sionna takes seconds to import, so its model waits for the first draw.
        return partial(self._draw, scene, cache(partial(self._model, scene)))

    def _draw(
        self, scene: Scene, made: Any, random: Random, blocks: int, users: int
    ) -> ArrayChannels:
        channel = sionna("channel", self.setting)
        steps = scene.symbols, 1 / scene.symbol_seconds
        with torch.inference_mode(False), torch.no_grad():
            model = made()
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
        gains = gains.unflatten(0, (blocks, users)).to(random.device, random.dtype.to_complex())
        return on_tones(
            gains, delays.reshape(blocks, users, -1).to(random.device, random.dtype), scene
        )

    def _model(self, scene: Scene) -> Any:
        models = sionna("channel.tr38901", self.setting)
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
            line = self._profile[-1].upper(), self._spread, carrier
            speeds = dict.fromkeys(("min_speed", "max_speed"), scene.speed_m_s)
            return models.CDL(*line, *arrays, "uplink", **speeds, **_WHERE)
        except (ValueError, AssertionError) as error:
            raise InputError(f"{self.setting}: {error}") from None
