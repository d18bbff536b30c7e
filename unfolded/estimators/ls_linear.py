"""Least squares at the pilots, with linear interpolation between them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, constant, dot_axis, power
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.caching import per_link
from unfolded.links.operator import Operator
from unfolded.unfolding.receiver import Estimator
from unfolded.unfolding.states import ChannelEstimate
from unfolded.unfolding.values import Layer


class LinearInterpolation(Estimator):
    """Estimates the channel at each pilot by least squares, and interpolates linearly.

    It interpolates over the tones and then over the symbols. The pilots need tones of their own.
    """

    name = "ls_linear"
    takes_designs = False
    trainable = False

    def check(self, link: Link) -> None:
        super().check(link)
        if pilot_patterns(link) is None and self._needs_own_tones(link):
            raise InputError(
                f"{self.part_kind}={self.name} needs pilots on tones of their own, but on this "
                f"{link.name} they lie under data or under other pilots. Use lmmse."
            )

    def _needs_own_tones(self, link: Link) -> bool:
        return True

    def start(self, operator: Operator[Any], layer: Layer) -> ChannelEstimate:
        received = operator.by_antenna(operator.received)
        pilots = operator.by_antenna(operator.pilots).expand(-1, -1, *received.shape[1:])
        branches = 1 if operator.scores_tones else operator.basis.mean_power(received).shape[2]
        response = received.new_zeros(len(received), pilots.shape[1], branches, *received.shape[1:])
        error = torch.zeros_like(response.real)
        for path, pattern in (pilot_patterns(operator.link) or {}).items():
            rows, tones, over_rows, nearest, weights = (constant(x, received) for x in pattern)
            heard, known = (x[:, :, rows][..., tones] for x in (received, pilots[:, path]))
            energy = power(known) + TINY
            noise = operator.noise_variance[..., None] / energy
            rough = dot_axis(
                (heard * known.conj() / energy)[..., nearest], weights.to(heard.dtype), -2
            )
            response[:, path, 0] = over_rows.T.to(heard.dtype) @ self._refine(rough, noise, layer)
            error[:, path, 0] = over_rows.T.square() @ dot_axis(
                noise[..., nearest], weights.square(), -2
            )
        channels = operator.channels_of(response.flatten(3, 4))
        # Where channels are taps, their basis removes an unknown share of this error.
        stated = error[:, :, 0] if operator.scores_tones else None
        return ChannelEstimate(channels, channel_variance=stated)

    def _refine(self, rough: Tensor, noise: Tensor, layer: Layer) -> Tensor:
        return rough


class _Pattern(NamedTuple):
    """Where one path's pilots are, and the weights from them to every symbol and tone.

    Each tone has only its two `nearest` pilots (2, tones), with their `weights`.
    """

    rows: np.ndarray
    tones: np.ndarray
    over_rows: np.ndarray
    nearest: np.ndarray
    weights: np.ndarray


@per_link
def pilot_patterns(link: Link) -> dict[int, _Pattern] | None:
    """Each path's pilots; None unless they outweigh all else on their tones, on every path."""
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
        over_rows = np.full((len(rows), len(own)), 1 / len(rows))
        if not is_static:
            nearest, weights = _interpolator(rows, len(own))
            over_rows = np.sum(np.eye(len(rows))[nearest] * weights[..., None], 0).T
        patterns[path] = _Pattern(rows, tones, over_rows, *_interpolator(tones, own.shape[1]))
    return patterns


def _interpolator(known: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of `count` places, the two of the `known` ones that its line runs through, and
    their weights. Past the ends, a line goes on for one more spacing and then stays level."""
    if len(known) == 1:
        return np.zeros((1, count), int), np.ones((1, count))
    places = np.arange(count)
    first = (np.searchsorted(known, places) - 1).clip(0, len(known) - 2)
    share = ((places - known[first]) / np.diff(known)[first]).clip(-1, 2)
    return np.stack([first, first + 1]), np.stack([1 - share, share])
