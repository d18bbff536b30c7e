"""The estimators from pilots that every comparison is expected to have."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, constant, power
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Channels
from unfolded.links.caching import per_link
from unfolded.links.operator import Operator, own_power
from unfolded.priors.fitted import FittedPrior
from unfolded.priors.given import ChannelPrior
from unfolded.priors.separable import SeparablePrior
from unfolded.receivers.base import Receiver, State
from unfolded.receivers.known_channel import detect_known
from unfolded.receivers.subblock_detectors import DetectorOptions
from unfolded.receivers.values import Convolutions, Layer

# Training blocks for a sample covariance: this many, or as many as hold that many samples.
_FITTED_BLOCKS, _FITTED_SAMPLES = 2048, 2**24


class Lmmse(Receiver):
    """The linear MMSE estimate from the pilots, under training channels' sample covariance."""

    name = "lmmse"
    trainable = False

    def channel_prior(self, link: Link) -> ChannelPrior:
        return _sample_prior(link)

    def start(self, operator: Operator[Any], layer: Layer) -> State:
        coefficients, covariance = operator.estimate_channel(*operator.no_symbols())
        error = operator.prior.error_power(covariance)
        return _detect(operator, operator.channels(coefficients), error)


class LinearInterpolation(Receiver):
    """Least squares at each pilot, interpolated linearly over the tones and then the symbols."""

    name = "ls_linear"
    takes_designs = False
    trainable = False

    def check(self, link: Link) -> None:
        super().check(link)
        if _patterns(link) is None and self._needs_own_tones(link):
            raise InputError(
                f"receiver={self.name} needs pilots on tones of their own, but on this {link.name} "
                "they lie under data or under other pilots. Use receiver=lmmse."
            )

    def _needs_own_tones(self, link: Link) -> bool:
        return True

    def start(self, operator: Operator[Any], layer: Layer) -> State:
        received = operator.by_antenna(operator.received)
        pilots = operator.by_antenna(operator.pilots).expand(-1, -1, *received.shape[1:])
        branches = 1 if operator.scores_tones else operator.prior.mean_power(received).shape[2]
        response = received.new_zeros(len(received), pilots.shape[1], branches, *received.shape[1:])
        error = torch.zeros_like(response.real)
        for path, pattern in (_patterns(operator.link) or {}).items():
            rows, tones, over_rows, over_tones = (constant(x, received) for x in pattern)
            heard, known = (x[:, :, rows][..., tones] for x in (received, pilots[:, path]))
            energy = power(known) + TINY
            noise = operator.noise_variance[..., None] / energy
            rough = (heard * known.conj() / energy) @ over_tones.to(heard.dtype)
            response[:, path, 0] = over_rows.T.to(heard.dtype) @ self._refine(rough, noise, layer)
            error[:, path, 0] = over_rows.T.square() @ (noise @ over_tones.square())
        channels = operator.channels_of(response.flatten(3, 4))
        return _detect(operator, channels, self._stated(error.flatten(3, 4)))

    def _refine(self, rough: Tensor, noise: Tensor, layer: Layer) -> Tensor:
        return rough

    def _stated(self, error: Tensor) -> Tensor | None:
        return error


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

    def start(self, operator: Operator[Any], layer: Layer) -> State:
        if _patterns(operator.link) is not None:
            return super().start(operator, layer)
        rough = operator.prior.response(operator.estimate_channel(*operator.no_symbols())[0])
        refined = self._refine(rough.flatten(2, 3), operator.noise_variance[..., None], layer)
        return _detect(operator, operator.channels_of(refined.view(rough.shape)), None)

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

    def _stated(self, error: Tensor) -> Tensor | None:
        return None


def _detect(operator: Operator[Any], channels: Channels, error: Tensor | None) -> State:
    """With the detector of `perfect_csi`. Over antennas, it takes the `error` as noise."""
    if error is None or not operator.scores_tones:
        return detect_known(operator, channels, DetectorOptions())
    response, (symbols, variance) = operator.response_of(channels), operator.no_symbols()
    gains, spread = power(response), operator.place_power(variance)
    noise = operator.noise(gains) + own_power(error, spread + operator.pilot_power)
    residual = operator.received - operator.apply(response, symbols)
    detected = operator.equalise(response, gains, symbols, spread, residual, noise)
    return State(channels, *detected, channel_variance=operator.by_antenna(error[:, :, 0]))


@per_link
def _sample_prior(link: Link) -> ChannelPrior:
    basis = link.prior(1e-6)
    # Many blocks drawn from a file's few rows would hide how few those are.
    if isinstance(basis, SeparablePrior) or (link.channel_file and isinstance(basis, FittedPrior)):
        return basis
    wanted, samples = min(_FITTED_BLOCKS, _FITTED_SAMPLES // math.prod(link.grid)), []
    for step in range(max(2, math.ceil(wanted / link.batch_size))):
        observation, truth = link.draw(
            link.batch_size, link.snr_range_db[1], split="train", step=step
        )
        samples.append(basis.nearest(link.operator(observation).response_of(truth.channels)))
    return FittedPrior.of_samples(basis, torch.cat(samples).numpy().astype(complex))


class _Pattern(NamedTuple):
    """Where one path's pilots are, and the weights from them to every symbol and tone."""

    rows: np.ndarray
    tones: np.ndarray
    over_rows: np.ndarray
    over_tones: np.ndarray


@per_link
def _patterns(link: Link) -> dict[int, _Pattern] | None:
    """None unless every path with data has pilots that outweigh all else on their tones."""
    operator = link.operator(link.draw(1, link.snr_range_db[1], split="train")[0])
    pilots, data = (
        operator.by_antenna(part)[0, :, 0].numpy()
        for part in (operator.pilot_power, operator.place_power(operator.no_symbols()[1]))
    )
    is_static = all(len(hop.time) == 1 for hop in link.paths()[0]) and bool(link.paths()[0])
    pilots, patterns = np.broadcast_to(pilots, data.shape), {}
    for path in np.flatnonzero(data.any((1, 2))).tolist():
        own = pilots[path]
        is_pilot = own > 1e-6 * own.max()
        others = (pilots.sum(0) - own + data.sum(0))[is_pilot]
        if not is_pilot.any() or others.mean() >= own[is_pilot].mean() / 2:
            return None
        rows, tones = np.flatnonzero(is_pilot.any(1)), np.flatnonzero(is_pilot.any(0))
        if not is_pilot[np.ix_(rows, tones)].all():
            return None
        mean = np.full((len(rows), len(own)), 1 / len(rows))
        over_rows = mean if is_static else _interpolator(rows, len(own))
        patterns[path] = _Pattern(rows, tones, over_rows, _interpolator(tones, own.shape[1]))
    return patterns


def _interpolator(known: np.ndarray, count: int) -> np.ndarray:
    """(known, count). Past the ends, a line goes on for one more spacing and then stays level."""
    if len(known) == 1:
        return np.ones((1, count))
    unit = np.eye(len(known))
    places = np.r_[2 * known[0] - known[1], known, 2 * known[-1] - known[-2]]
    values = np.c_[2 * unit[0] - unit[1], unit, 2 * unit[-1] - unit[-2]]
    return np.stack([np.interp(np.arange(count), places, row) for row in values])
