"""A convolutional network as a channel estimator."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, power
from unfolded.estimators.ls_linear import LinearInterpolation, pilot_patterns
from unfolded.links.base import Link
from unfolded.links.operator import Operator
from unfolded.unfolding.states import ChannelEstimate
from unfolded.unfolding.values import Convolutions, Layer


class Cnn(LinearInterpolation):
    """A black box: a residual network that refines `ls_linear` along the tones of each antenna.

    It sees each pilot symbol's estimate, their mean and the noise level. Untrained, it changes
    nothing. It states no error variance. Where pilots lie under data, it refines the linear MMSE
    estimate instead.
    """

    name = "cnn"
    trainable = True
    learns_from_channel = True
    _WIDTH, _DILATIONS = 16, (2, 4, 8, 16, 4, 1)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        inner = {f"inner_{n}": (self._WIDTH, self._WIDTH, 5) for n in range(len(self._DILATIONS))}
        shapes = {"first": (self._WIDTH, 5, 5), **inner, "last": (2, self._WIDTH, 3)}
        self.network = Convolutions(shapes, "last", "start")

    def _needs_own_tones(self, link: Link) -> bool:
        return link.antenna_count > 1

    def start(self, operator: Operator[Any], layer: Layer) -> ChannelEstimate:
        if pilot_patterns(operator.link) is not None:
            return ChannelEstimate(super().start(operator, layer).channels)
        rough = operator.prior.response(operator.estimate_channel(*operator.no_symbols())[0])
        refined = self._refine(rough.flatten(2, 3), operator.noise_variance[..., None], layer)
        return ChannelEstimate(operator.channels_of(refined.view(rough.shape)))

    def _refine(self, rough: Tensor, noise: Tensor, layer: Layer) -> Tensor:
        if not self.network.is_unfolded:
            return rough
        scale = (power(rough).mean((2, 3), keepdim=True) + TINY).sqrt()
        own = rough / scale
        mean, level = own.mean(2, keepdim=True), noise.mean((2, 3), keepdim=True).sqrt() / scale
        level = level.clamp_max(1)
        inputs = torch.broadcast_tensors(own.real, own.imag, mean.real, mean.imag, level)
        convolve = partial(self.network.convolve, layer)
        hidden = convolve("first", torch.stack(inputs, 3))
        for n in range(0, len(self._DILATIONS), 2):
            inner = convolve(f"inner_{n}", hidden, self._DILATIONS[n]).relu()
            hidden = hidden + convolve(f"inner_{n + 1}", inner, self._DILATIONS[n + 1])
        real, imaginary = convolve("last", hidden).unbind(3)
        return rough + torch.complex(real, imaginary) * scale
