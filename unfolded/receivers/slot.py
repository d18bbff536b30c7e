"""What a slot's pilots and detected data say about its channel.

Shapes: B slots, U streams, A antennas, T OFDM symbols, K tones, and the N places of the symbols
that carry any data.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.propagation import Sites
from unfolded.dsp.constellations import Constellation
from unfolded.dsp.mimo import correlate
from unfolded.dsp.tensors import TINY, constant, identity, power
from unfolded.priors.adapted import Likelihood
from unfolded.priors.layout import Layout

_DETECTOR_STEPS = 2
# The share of a new message in each of them.
_STEP_SIZE = 0.8
# A fuller step would be right on average, but overshoots on the tones that a user is strong on.
_STRETCH = 0.75


@dataclass(frozen=True)
class Detection:
    """The data of a slot, as one run of the detector leaves them."""

    symbols: Tensor  # unbiased, (B, U, N)
    variance: Tensor
    sites: Sites
    mean: Tensor  # the posterior's
    covariance: Tensor  # (B, U, U, N)
    channel: Tensor  # that all this assumed, (B, U, A, N)
    noise: Tensor  # (B, 1, N)
    gram: Tensor  # with `matched`, the normal equations of each tone
    matched: Tensor
    misfit: Tensor  # the expected residual's power over that noise, for each symbol with data


@dataclass(frozen=True)
class Slot:
    """A batch of slots with one layout.

    Attributes:
        received: (B, A, T, K).
        pilots: (B, U, T, K).
        amplitudes: of the data, (U or 1, T, K), and 0 where there are none.
        constellations: of each stream. Without them, the data are taken as Gaussian.
        noise: (B, T, 1), white over the antennas.
        priors: a decoder's LLRs (B, U, T, K, bits), if it has run.
    """

    layout: Layout
    received: Tensor
    pilots: Tensor
    amplitudes: Tensor
    constellations: tuple[Constellation, ...] | None
    noise: Tensor
    priors: Tensor | None = None

    def at(self, rows: np.ndarray, values: Tensor) -> Tensor:
        """These OFDM symbols of `values` (..., T, K)."""
        return values.index_select(-2, constant(rows, values))

    def at_data(self, values: Tensor) -> Tensor:
        """From (..., T, K or 1) to (..., N)."""
        rows = self.at(self.layout.data_rows, values)
        return rows.expand(*rows.shape[:-1], self.received.shape[-1]).flatten(-2)

    @cached_property
    def data_amplitudes(self) -> Tensor:
        return self.at_data(self.amplitudes)

    @cached_property
    def _data(self) -> Tensor:
        return self.at_data(self.received)

    def residual(self, rows: np.ndarray, response: Tensor | None) -> Tensor:
        """What the pilots leave of these symbols, through the `response` (B, U, A, rows, K)."""
        received = self.at(rows, self.received)
        if response is None:
            return received
        return received - (response * self.at(rows, self.pilots)[:, :, None]).sum(1)

    def pilot_likelihood(
        self, response: Tensor | None, rows: np.ndarray | None = None
    ) -> Likelihood:
        """The evidence around `response` on the pilots' symbols. Data there count as noise."""
        layout, is_covered = self.layout, self.layout.has_covered_pilots and rows is None
        rows = layout.pilot_rows if rows is None else rows
        pilots, noise = self.at(rows, self.pilots), self.at(rows, self.noise)
        if is_covered:
            heard = power(self.received).mean((1, 2, 3))[:, None, None]
            noise = noise + self.at(rows, self.amplitudes).square().mean(0) * (
                heard - noise
            ).clamp_min(0)
        scaled = pilots.conj() / noise[:, None]
        gradient = self.residual(rows, response)[:, None] * scaled[:, :, None]
        weights = (scaled * pilots).real.mean(-1)
        spread = identity(self.received.shape[1], gradient).expand(*weights.shape[:2], -1, -1)
        if is_covered:
            spread = _scatter(gradient) / (weights.sum(-1) + TINY)[..., None, None]
        most = 1 if layout.is_preamble else min(len(layout.groups), Likelihood.components)
        return Likelihood(rows, layout.pilot_sampling, gradient, weights, spread, components=most)

    def normal_equations(self, channel: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Hᴴ·H/σ² and Hᴴ·y/σ² for symbols of unit power, and y without the pilots."""
        received, amplitudes = self._data, self.data_amplitudes
        if self.layout.has_pilots_on_data_rows:
            received = received - (channel * self.at_data(self.pilots)[:, :, None]).sum(1)
        scale = amplitudes / noise
        gram = correlate(channel, channel) * (scale[:, None] * amplitudes[:, None])
        return gram, (channel * received.conj()[:, None]).sum(2).conj() * scale, received

    def detect(self, channel: Tensor, noise: Tensor, sites: Sites | None) -> Detection:
        """Expectation propagation over the streams of each tone, going on from the last `sites`.

        Args:
            channel: (B, U, A, N), whose errors count in the `noise` (B, 1, N).
        """
        gram, matched, received = self.normal_equations(channel, noise)
        sites = sites or Sites.unknown(matched)
        for _ in range(_DETECTOR_STEPS if self.constellations else 1):
            symbols, variance, inverse = sites.filtered(gram, matched)
            mean, spread = self._posterior(symbols, variance)
            used, sites = sites, sites.moved(symbols, variance, mean, spread, _STEP_SIZE)
        # The filter's correlations between users, at each one's own posterior variance.
        linear = inverse * used.variance[:, :, None]
        scale = (spread / linear.diagonal(dim1=1, dim2=2).real.mT.clamp_min(TINY)).sqrt()
        covariance = linear * (scale[:, None] * scale[:, :, None])
        # The filter's mean and covariance fit the samples at any SNR, if the noise is as stated.
        shrinkage = used.variance / (used.variance + variance)
        fitted = (used.mean + (symbols - used.mean) * shrinkage) * self.data_amplitudes
        residual = power(received - (channel * fitted[:, :, None]).sum(1)).sum(1) / noise[:, 0]
        misfit = (
            (residual + shrinkage.sum(1)).unflatten(1, (len(self.layout.data_rows), -1)).mean(2)
        )
        return Detection(
            symbols,
            variance,
            sites,
            mean,
            covariance,
            channel,
            noise,
            gram,
            matched,
            misfit / channel.shape[2],
        )

    def by_stream(self, decide: Callable[..., Any], *values: Tensor | None) -> list[Any]:
        """decide(constellation, *values) for each run of streams with one constellation.

        The last of the `values` (B, U, ...) holds LLRs, or is None.
        """
        assert self.constellations is not None
        results, first = [], 0
        for points, run in itertools.groupby(self.constellations):
            own = slice(first, first := first + len(list(run)))
            *parts, llr = (None if part is None else part[:, own] for part in values)
            results.append(
                decide(points, *parts, None if llr is None else llr[..., : points.bits_per_symbol])
            )
        return results

    def _posterior(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if self.constellations is None:
            return symbols / (1 + variance), variance / (1 + variance)
        priors = self.priors
        priors = None if priors is None else self.at_data(priors.movedim(4, 0)).movedim(0, 3)
        found = self.by_stream(
            lambda points, *x: points.posterior_given(*x), symbols, variance, priors
        )
        mean, spread = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
        return mean, spread

    def data_gradient(self, detection: Detection) -> tuple[Tensor, Tensor]:
        """The gradient (B, U, A, N) of the likelihood with the data summed out, and its weights.

        It is E[(y - H·x)·xᴴ]/σ². The symbols' covariance takes back what their means owe to H.
        """
        channel, amplitudes = detection.channel, self.data_amplitudes
        sent = detection.mean * amplitudes
        sent = sent + self.at_data(self.pilots) if self.layout.has_pilots_on_data_rows else sent
        scaled = (sent.conj() / detection.noise).resolve_conj()
        scale = (amplitudes / detection.noise)[:, None] * amplitudes[:, None]
        moments = detection.covariance * scale + sent[:, :, None] * scaled[:, None]
        gradient = self._data[:, None] * scaled[:, :, None]
        for user in range(channel.shape[1]):
            gradient.addcmul_(channel[:, user, None], moments[:, user, :, None], value=-1)
        return gradient, power(sent) / detection.noise

    def likelihood(self, gradient: Tensor, weights: Tensor, on_others: Tensor | None) -> Likelihood:
        """`data_gradient`, joined with the pilots' around the response on the `other_rows`."""
        layout = self.layout
        gradient = gradient.unflatten(-1, (len(layout.data_rows), -1))
        weights = weights.unflatten(-1, gradient.shape[-2:]).mean(-1)
        rows, spread = layout.data_rows, _scatter(gradient)
        if on_others is not None:
            pilots = self.pilot_likelihood(on_others, layout.other_rows)
            spread = spread + pilots.noise * pilots.weights.sum(-1)[..., None, None]
            rows = np.concatenate([rows, pilots.rows])
            gradient = torch.cat([gradient, pilots.gradient], 3)
            weights = torch.cat([weights, pilots.weights], 2)
        spread = spread / (weights.sum(-1) + TINY)[..., None, None]
        return Likelihood(rows, layout.data_sampling, gradient, weights, spread, _STRETCH)


def _scatter(gradient: Tensor) -> Tensor:
    """The gradient's covariance over antennas, for a mean tone. It is the Fisher information."""
    rows = gradient.flatten(3)
    return rows @ rows.mH / gradient.shape[-1]
