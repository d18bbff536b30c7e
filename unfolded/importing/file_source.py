"""Channels from a file, with a warning of whatever looks wrong in it."""

import math

from unfolded.channels.fading import Hop
from unfolded.channels.measured import MeasuredHop, measured_hop
from unfolded.channels.measured_array import MeasuredArray
from unfolded.channels.pool import FileUse
from unfolded.channels.source import ChannelSource, DrawArray, Scene
from unfolded.channels.suspicions import Suspicion
from unfolded.errors import InputError, warn
from unfolded.importing.advice import advising, with_conversion


class FileSource(ChannelSource):
    """Draws the realisations of a file, for a link that samples at `rate_hz`."""

    def __init__(self, use: FileUse, rate_hz: float) -> None:
        keys = "channel_splits", "channel_power", "channel_prior", "sample_rate_hz"
        super().__init__("link.channel_file", *keys)
        self._use, self._rate_hz = use, rate_hz
        self._said: set[Suspicion] = set()

    def hop(self, taps: int, dopplers: tuple[float, ...], steps: int) -> Hop:
        with advising(self._use):
            hop = measured_hop(self._use, steps)
        self._warn(hop, self._rate_hz)
        return hop

    def array(self, scene: Scene) -> DrawArray:
        sizes = scene.rows * scene.columns, scene.symbols, scene.tones, scene.subcarriers
        with advising(self._use):
            file = MeasuredArray(self._use, *sizes)
        self._warn(file, scene.subcarriers * scene.spacing_hz)
        if file.taps > scene.subcarriers:
            raise InputError(
                f"{self._use.path}: {file.taps} taps do not fit within a symbol of "
                f"link.subcarriers={scene.subcarriers} samples"
            )
        return file.draw

    def _warn(self, file: MeasuredHop | MeasuredArray, sample_rate_hz: float) -> None:
        suspicions = list(file.suspicions)
        if file.sample_rate_hz and not math.isclose(file.sample_rate_hz, sample_rate_hz):
            problem = (
                f"it is sampled at {file.sample_rate_hz:g} Hz, and the link at {sample_rate_hz:g}. "
                "Change the link's rate, or resample the file."
            )
            suspicions.append(Suspicion(problem, (f"sample_rate_hz={sample_rate_hz:.12g}",)))
        for suspicion in suspicions:
            if suspicion not in self._said:
                self._said.add(suspicion)
                warn(f"{self._use.path}: {with_conversion(self._use, suspicion)}")
