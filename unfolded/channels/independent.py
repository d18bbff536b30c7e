"""The channel of the detection papers: new Rayleigh gains on every resource element."""

import numpy as np
import scipy

from unfolded.channels.source import ArrayChannels, ChannelSource, DrawArray, Scene
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant


class IndependentGains(ChannelSource):
    """Gains of unit power. Those of antennas i and j have the correlation `correlation`^|i − j|."""

    def __init__(self, correlation: float) -> None:
        super().__init__("link.profile=iid", "antenna_correlation")
        self._correlation = correlation

    def array(self, scene: Scene) -> DrawArray:
        antennas = scene.rows * scene.columns
        covariance = scipy.linalg.toeplitz(self._correlation ** np.arange(antennas))
        root = np.linalg.cholesky(covariance).astype(complex)

        def draw(random: Random, blocks: int, users: int) -> ArrayChannels:
            gains = random.normal(blocks, users, antennas, scene.symbols * len(scene.tones))
            gains = constant(root, gains) @ gains if self._correlation else gains
            return ArrayChannels(gains.unflatten(3, (scene.symbols, -1)), None)

        return draw
