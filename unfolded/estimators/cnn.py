"""A convolutional network as a channel estimator."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, constant, power
from unfolded.estimators.ls_linear import LinearInterpolation, pilot_patterns
from unfolded.estimators.residual_network import ResidualNetwork
from unfolded.links.base import Link
from unfolded.links.operator import Operator, own_power
from unfolded.unfolding.states import ChannelEstimate
from unfolded.unfolding.values import Convolutions, Layer

# Longer frames are averaged down to this many rows, since their channels change slowly.
_MOST_ROWS = 32


class Cnn(LinearInterpolation):
    """Refines a linear estimate with a residual convolutional network over symbols and tones.

    On an array it sees each user's `ls_linear` estimate at each antenna, and the noise level. On
    one antenna the pilots' linear MMSE estimate leaves nothing to learn. So it starts there, and
    also sees where that estimate's soft decisions pull it, tone by tone. It states no error.

    `residual` is that network. `network` is a small one along the tones of a pilots-only estimate,
    which some weights files hold. Untrained, it is `ls_linear` wherever that runs.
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
        self.residual = ResidualNetwork(5, 2)

    def learnables_on(self, link: Link | None) -> list[str]:
        unused = "residual" if self.network.is_unfolded else "network"
        return [name for name in super().learnables_on(link) if name != unused]

    def unfold(self, learn: Iterable[str] | None = None, shared: bool = False) -> Self:
        return super().unfold(self.learnables_on(None) if learn is None else learn, shared)

    def _needs_own_tones(self, link: Link) -> bool:
        return link.antenna_count > 1

    def start(self, operator: Operator[Any], layer: Layer) -> ChannelEstimate:
        if self.residual.is_unfolded and not operator.scores_tones:
            return ChannelEstimate(operator.channels_of(self._with_decisions(operator, layer)))
        if pilot_patterns(operator.link) is not None:
            return ChannelEstimate(super().start(operator, layer).channels)
        rough = operator.prior.response(operator.estimate_channel(*operator.no_symbols())[0])
        refined = self._refine(rough.flatten(2, 3), operator.noise_variance[..., None], layer)
        return ChannelEstimate(operator.channels_of(refined.view(rough.shape)))

    def _with_decisions(self, operator: Operator[Any], layer: Layer) -> Tensor:
        """The refined response on one antenna."""
        basis, unknown = operator.basis, operator.no_symbols()
        coefficients, covariance = operator.estimate_channel(*unknown)
        rough, error = basis.response(coefficients), basis.error_power(covariance)
        noise = operator.noise(power(rough)) + own_power(
            error, operator.place_power(unknown[1]) + operator.pilot_power
        )
        symbols, variance = operator.link.constellation.posterior(
            *operator.detect(rough, *unknown, noise)
        )
        grid = operator.transmit(symbols)
        weights = (noise + own_power(power(rough), operator.place_power(variance))).reciprocal()
        pull = grid.conj()[:, :, None] * basis.split(
            (operator.received - basis.apply(rough, grid)) * weights
        )
        firmness = (power(grid) * weights[:, None])[:, :, None].expand(pull.shape)
        if rough.shape[3] == 1:
            pull, firmness = pull.sum(3, keepdim=True), firmness.sum(3, keepdim=True)
        usual, scale = firmness.mean((2, 3, 4), keepdim=True) + TINY, _level(power(rough))
        # The output is in units of the estimate's error. The pull is that error, under noise.
        unit, pull = torch.maximum(_level(error), scale * 1e-3), pull / usual
        pull = pull / torch.maximum(_level(power(pull)), unit)
        images = _images(rough / scale, pull, firmness / usual - 1).flatten(2, 3)
        pooling = constant(_pooling(images.shape[2]), images)
        change = self.residual(torch.einsum("sr,bprkf->bpskf", pooling, images), layer)
        change = torch.einsum("sr,bpskf->bprkf", pooling / pooling.sum(0), change)
        return rough + torch.view_as_complex(change.contiguous()).view(rough.shape) * unit

    def _refine(self, rough: Tensor, noise: Tensor, layer: Layer) -> Tensor:
        if not (self.network.is_unfolded or self.residual.is_unfolded):
            return rough
        scale = (power(rough).mean((2, 3), keepdim=True) + TINY).sqrt()
        own = rough / scale
        mean, level = own.mean(2, keepdim=True), noise.mean((2, 3), keepdim=True).sqrt() / scale
        level = level.clamp_max(1)
        if self.residual.is_unfolded:
            change = self.residual(_images(own, mean, level), layer)
            return rough + torch.view_as_complex(change.contiguous()) * (scale * level)
        inputs = torch.broadcast_tensors(own.real, own.imag, mean.real, mean.imag, level)
        convolve = partial(self.network.convolve, layer)
        hidden = convolve("first", torch.stack(inputs, 3))
        for n in range(0, len(self._DILATIONS), 2):
            inner = convolve(f"inner_{n}", hidden, self._DILATIONS[n]).relu()
            hidden = hidden + convolve(f"inner_{n + 1}", inner, self._DILATIONS[n + 1])
        real, imaginary = convolve("last", hidden).unbind(3)
        return rough + torch.complex(real, imaginary) * scale


def _images(first: Tensor, second: Tensor, level: Tensor) -> Tensor:
    parts = first.real, first.imag, second.real, second.imag, level
    return torch.stack(torch.broadcast_tensors(*parts), -1)


def _level(powers: Tensor) -> Tensor:
    """Each path's root mean square."""
    return (powers.mean((2, 3, 4), keepdim=True) + TINY).sqrt()


@cache
def _pooling(rows: int) -> np.ndarray:
    """Triangular weights (fewer rows, `rows`), each of which sums to 1."""
    count = min(rows, _MOST_ROWS)
    places = np.linspace(0, count - 1, rows)
    weights = (1 - np.abs(places - np.c_[:count])).clip(0)
    return weights / weights.sum(1, keepdims=True)
