"""What a slot's pilots and detected data say about its channel."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.propagation import Sites
from unfolded.dsp.mimo import correlate
from unfolded.dsp.tensors import TINY, constant, identity, power
from unfolded.links.caching import per_link
from unfolded.links.mimo_operator import MimoOperator
from unfolded.links.mimo_uplink import MimoUplink
from unfolded.priors.adapted import AdaptedPrior, Likelihood
from unfolded.priors.delays import DelayGrid, Sampling

_DETECTOR_STEPS = 2
# The share of a new message in each of them.
_STEP_SIZE = 0.8
# A fuller step would be right on average, but overshoots on the tones that a user is strong on.
_STRETCH = 0.75


@dataclass(frozen=True)
class Detection:
    """Of the N = symbols · tones that carry data."""

    symbols: Tensor  # unbiased, (B, U, N)
    variance: Tensor
    sites: Sites
    mean: Tensor  # the posterior's
    covariance: Tensor  # (B, U, U, N)
    channel: Tensor  # that all this assumed, (B, U, A, N)
    noise: Tensor  # (B, 1, N)


class Slot:
    """One observation, by antenna."""

    def __init__(self, operator: MimoOperator) -> None:
        self._link = link = operator.link
        self._received, self._pilots = (
            operator.by_antenna(operator.received),
            operator.observation.pilots,
        )
        self._power = power(self._received).mean((1, 2, 3))[:, None, None]
        # Below this, the noise is the arithmetic's own.
        self._noise = operator.noise_variance + 1e-7 * self._power
        self._is_superimposed = link.is_superimposed
        # Of the data, (U or 1, N or 1).
        self._amplitudes = operator.amplitudes.view(link.users if link.is_designed else 1, -1)

    def pilot_evidence(self, response: Tensor | None) -> Likelihood:
        """Around `response` on the pilots' symbols. Data on top of the pilots count as noise."""
        link, noise = self._link, self._noise
        rows = constant(link.pilot_rows, noise)
        residual, pilots = self._received[:, :, rows], self._pilots[:, :, rows]
        if response is not None:
            residual = residual - (response * pilots[:, :, None]).sum(1)
        if self._is_superimposed:
            by_row = self._amplitudes.square().mean(0)[:: len(link.tones)]
            noise = noise + by_row * (self._power - noise).clamp_min(0)
        gradient = residual[:, None] * (pilots.conj() / noise[..., None])[:, :, None]
        weights = power(pilots).mean(-1) / noise
        spread = identity(link.antennas, gradient).expand(*weights.shape[:2], -1, -1)
        if self._is_superimposed:
            spread = _scatter(gradient) / (weights.sum(-1) + TINY)[..., None, None]
        return Likelihood(link.pilot_rows, _samplings(link)[0], gradient, weights, spread)

    def detect(self, channel: Tensor, error: Tensor, last: Detection | None) -> Detection:
        """Expectation propagation over the users of each tone, going on from the `last` messages.

        Args:
            channel: (B, U, A, N), whose errors add `error` (B, 1, N) to the noise.
        """
        link, noise = self._link, self._noise + error
        received = link.at_data(self._received).flatten(2)
        if self._is_superimposed:
            received = received - (channel * self._pilots.flatten(2)[:, :, None]).sum(1)
        scale = self._amplitudes / noise
        gram = correlate(channel, channel) * (scale[:, None] * self._amplitudes[:, None])
        matched = (channel * received.conj()[:, None]).sum(2).conj()
        matched = matched * scale
        sites = last.sites if last else Sites.unknown(matched)
        for _ in range(_DETECTOR_STEPS):
            symbols, variance, inverse = sites.filtered(gram, matched)
            mean, spread = link.constellation.posterior(symbols, variance)
            used, sites = sites, sites.moved(symbols, variance, mean, spread, _STEP_SIZE)
        linear = inverse * used.variance[:, :, None]
        # The filter's correlations between users, at each one's own posterior variance.
        scale = (spread / linear.diagonal(dim1=1, dim2=2).real.mT.clamp_min(TINY)).sqrt()
        covariance = linear * (scale[:, None] * scale[:, :, None])
        return Detection(symbols, variance, sites, mean, covariance, channel, noise)

    def data_gradient(self, detection: Detection) -> tuple[Tensor, Tensor]:
        """The gradient (B, U, A, N) of the likelihood with the data summed out, and its weights.

        It is E[(y - H·x)·xᴴ]/σ². The symbols' covariance takes back what their means owe to H.
        """
        link, channel = self._link, detection.channel
        sent = detection.mean * self._amplitudes
        sent = sent + self._pilots.flatten(2) if self._is_superimposed else sent
        scaled = (sent.conj() / detection.noise).resolve_conj()
        scale = (self._amplitudes / detection.noise)[:, None] * self._amplitudes[:, None]
        moments = detection.covariance * scale
        moments = moments + sent[:, :, None] * scaled[:, None]
        gradient = link.at_data(self._received).flatten(2)[:, None] * scaled[:, :, None]
        for user in range(link.users):
            gradient.addcmul_(channel[:, user, None], moments[:, user, :, None], value=-1)
        return gradient, power(sent) / detection.noise

    def all_evidence(self, gradient: Tensor, weights: Tensor, at_pilots: Tensor) -> Likelihood:
        """`data_gradient`, joined with the pilots' around the response `at_pilots`."""
        link = self._link
        gradient = gradient.unflatten(-1, (len(link.data_rows), -1))
        weights = weights.unflatten(-1, gradient.shape[-2:]).mean(-1)
        rows, spread = link.data_rows, _scatter(gradient)
        if not self._is_superimposed:
            pilots = self.pilot_evidence(at_pilots)
            spread = spread + pilots.noise * pilots.weights.sum(-1)[..., None, None]
            rows = np.concatenate([rows, pilots.rows])
            gradient = torch.cat([gradient, pilots.gradient], 3)
            weights = torch.cat([weights, pilots.weights], 2)
        spread = spread / (weights.sum(-1) + TINY)[..., None, None]
        return Likelihood(rows, _samplings(link)[1], gradient, weights, spread, _STRETCH)


@per_link
def adapted_prior(link: MimoUplink) -> AdaptedPrior:
    grid = DelayGrid(link.tones, link.cyclic_prefix / link.subcarriers)
    return AdaptedPrior(grid, link.symbols, link.rows)


@per_link
def _samplings(link: MimoUplink) -> tuple[Sampling, Sampling]:
    """Of the pilots, and of the data."""
    grid = adapted_prior(link).grid
    whole = Sampling(grid, np.ones((1, len(link.tones)), bool))
    if link.pilot_spacing == 1:
        return whole, whole
    return Sampling(grid, np.abs(link.pilot_grid).sum(1) > 0, link.pilot_spacing), whole


def _scatter(gradient: Tensor) -> Tensor:
    """The gradient's covariance over antennas, for a mean tone. It is the Fisher information."""
    rows = gradient.flatten(3)
    return rows @ rows.mH / gradient.shape[-1]
