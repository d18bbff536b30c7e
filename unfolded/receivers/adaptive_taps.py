"""`adaptive` on one antenna: `soft`, with the scale, noise, offsets and prior of each block."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded.detectors.cancellation import Cancelled, settling
from unfolded.dsp.ofdm import to_samples
from unfolded.dsp.tensors import TINY, power
from unfolded.links.base import Link
from unfolded.links.blocks import Observation
from unfolded.links.impairments import per_block
from unfolded.links.offsets import step_times, turn_channels, turn_samples
from unfolded.links.operator import Operator
from unfolded.priors.prior import Posterior
from unfolded.priors.widened import Variances, WidenedPrior
from unfolded.receivers.conditions import (
    drift_of_symbols,
    fit_distortion,
    noise_evidence,
    offset_left,
    phase_error,
    scale_of,
    search_offsets,
    signal_power,
    widened_prior,
)
from unfolded.receivers.residual_tests import Misfit, misfit_of
from unfolded.receivers.soft import Cavity, Soft, SoftState
from unfolded.receivers.stated_error import channel_variance
from unfolded.unfolding.method import place_in_range
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer, Network, Value

# Dense constellations on tones that leak need this many.
_DENSE_ITERATIONS = 32
# Over more symbols than this, a static link's pilots cannot pin the frequency offset.
_LONG_BLOCK = 8
_NOISE_RANGE, _SETTLED_NOISE = (1e-7, 10.0), 0.05


@dataclass(frozen=True)
class Conditions:
    """What the receiver holds of each block, (B,). The noise is that of the scaled samples."""

    scale: Tensor
    offset: Tensor
    noise: Tensor
    forwarded: Tensor  # the forwarded noise, over what the link states for this own noise
    variances: Variances
    found_noise: Tensor  # training may bias `noise` to suit the detector, and does not bias this
    distortion: Tensor | None = None  # the tones that an amplifier added


@dataclass(frozen=True)
class AdaptiveState(SoftState):
    held: Conditions


class OnTaps(Soft):
    """Takes the link's Doppler and profile as first guesses, and searches its range of offsets.

    It reads neither the noise level nor the scale of the samples.
    """

    default_iterations = 10
    # How much wider than the link its prior is, as `widened_prior` takes it.
    margin = tail = 0

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.noise_step = Value(1.3, size=2, layers="steps")
        self.offset_step = Value(1.0, layers="steps")
        self.level_trust = Value(2.0, layers="steps")
        self.profile_trust = Value(8.0, layers="steps")
        self.doppler_trust = Value(4.0, layers="steps")
        self.timing_sharpness = Value(0.5, layers="steps")
        self.distortion_removal = Value(0.0, 1.0, kind="real", layers="steps")
        self.noise_network = Network(8, 12, 3, layers="steps")

    def depth_for(self, whole: Receiver, link: Link) -> int:
        is_slow = link.constellation.bits_per_symbol > 2 and link.paths()[1]
        return max(whole.depth, _DENSE_ITERATIONS) if is_slow and whole.is_shared else whole.depth

    def learnables_on(self, link: Link | None) -> list[str]:
        may_distort = link is None or link.paths()[1]
        return [name for name in self.learnables if name != "distortion_removal" or may_distort]

    def needs_noise_level(self, link: Link) -> bool:
        return False

    def channel_prior(self, link: Link) -> WidenedPrior:
        return widened_prior(link, self.margin, self.tail)

    def start(self, operator: Operator[Any], layer: Layer) -> State:
        link, raw = operator.link, operator.observation
        prior, scale = self.channel_prior(link), scale_of(operator)
        scaled = replace(raw, samples=raw.samples / per_block(scale, raw.samples))
        offset, timing = search_offsets(self._bind(scaled), prior)
        variances = prior.at_first(timing)
        noise = raw.noise_variance
        held = Conditions(scale, offset, noise, torch.ones_like(scale), variances, noise)
        operator = self._under(raw, held)
        cavity, detected = self._from_pilots(operator, variances.precision, layer)
        is_long = step_times(link) is None and link.grid[0] > _LONG_BLOCK
        if is_long and link.setting("frequency_offset"):
            held = replace(held, offset=offset + drift_of_symbols(operator, detected))
            operator = self._under(raw, held)
            cavity, detected = self._from_pilots(operator, variances.precision, layer)
        return self._state(operator, cavity, detected, held)

    def step(self, operator: Operator[Any], state: Any, layer: Layer) -> State:
        link, raw = operator.link, operator.observation
        prior, held, cavity = self.channel_prior(link), state.held, state.cavity
        bit_priors, operator = operator.bit_priors, self._under(raw, held)
        operator.bit_priors = bit_priors
        layer = Layer(layer.index, place_in_range(operator.observation).detach())
        sent = self.decide(operator, state.detected, layer)
        with torch.no_grad():
            predicted = prior.basis.apply(cavity.response, sent.grid)
        distortion = None
        if self.distortion_removal.is_unfolded and prior.basis.within_symbol:
            residual = self._under(raw, replace(held, distortion=None)).received - predicted
            distortion = fit_distortion(operator, cavity, sent, predicted, residual)
            distortion = distortion * self.distortion_removal(layer)[..., None]
            operator = self._under(raw, replace(held, distortion=distortion))
        factors, features = noise_evidence(operator, sent, cavity, predicted)
        steps, caution = features[:2] * self.noise_step(layer).T, 1.0
        if self.noise_network.is_unfolded:
            density = torch.full_like(layer.snr, link.constellation.bits_per_symbol / 2 - 1.5)
            features = torch.cat([features, layer.snr.T, density.T])
            verdict = self.noise_network(features, layer).clamp(-3, 3)
            steps, caution = steps + verdict[:2], verdict[2].exp()[:, None]
        offset = held.offset
        if most := link.setting("frequency_offset"):
            left = offset_left(operator, predicted, prior.basis.motion(cavity.coefficients)[0])
            offset = (offset + left * self.offset_step(layer)[:, 0]).clamp(-most, most)
        trusts = self.level_trust, self.profile_trust, self.doppler_trust, self.timing_sharpness
        trust = torch.cat(torch.broadcast_tensors(*(each(layer) for each in trusts)), 1) * caution
        posterior = Posterior(cavity.coefficients, cavity.error, cavity.coefficient_variance)
        variances = prior.adapt(held.variances, posterior, cavity.strength, trust)
        noise = (held.noise * steps[0].exp()).clamp(*_NOISE_RANGE)
        found = (held.noise * factors[0]).detach()
        held = Conditions(held.scale, offset, noise, held.forwarded, variances, found, distortion)

        # The forwarded noise may follow the own noise, so its factor is set last.
        before, operator = operator, self._under(raw, held)
        old, new = (
            x.noise_parts(cavity.gains.detach())[1].mean((1, 2)) for x in (before, operator)
        )
        forwarded = (held.forwarded * steps[1].exp() * (old + TINY) / (new + TINY)).clamp(0.1, 10)
        operator.forwarded_scale = forwarded[:, None, None]
        cavity, detected = self._from_data(operator, state, sent, variances.precision, layer)
        change, settled = settling(operator, detected, state.detected, state.change)
        settled = settled & (steps[0].abs() < _SETTLED_NOISE)
        result = self._state(operator, cavity, detected, replace(held, forwarded=forwarded))
        return replace(result, change=change, converged=settled)

    @torch.no_grad()
    def assess(self, raw: Observation, state: AdaptiveState) -> tuple[Tensor, Misfit]:
        """The variance of the error of `end_to_end` if the model holds, and the tests of that."""
        link, cavity, held = raw.link, state.cavity, state.held
        operator, prior = self._under(raw, held), self.channel_prior(link)
        misfit, channel = misfit_of(operator, prior.basis, state), state.channels["end_to_end"]
        if held.distortion is not None:
            # A channel and a distortion that both run away cancel, and leave a small residual.
            heard = power(raw.samples).sum((1, 2)) / held.scale.square()
            misfit = misfit.failing(power(held.distortion).sum((1, 2)) > heard)
        timing = held.variances.timing
        if self.margin:  # among so many offsets, a wrong one can look more certain than it is
            timing = timing.sqrt() / timing.sqrt().sum(1, keepdim=True)
        variance = prior.aligned_variance(cavity.coefficients, cavity.coefficient_variance, timing)
        stated = channel_variance(operator, prior.on_time.basis, variance)
        relative = misfit.gain_error
        is_short = step_times(link) is None and link.grid[0] <= _LONG_BLOCK
        if is_short and link.setting("frequency_offset"):
            predicted = prior.basis.apply(cavity.response, state.detected.sent.grid)
            relative = relative + phase_error(operator, predicted)
        stated = stated * per_block(held.scale.square(), stated)
        return stated + power(channel) * per_block(relative, channel), misfit

    def _under(self, raw: Observation, held: Conditions) -> Operator[Any]:
        """The packed operator of the samples once their scale and offset are taken out."""
        samples = raw.samples * per_block(held.scale.reciprocal(), raw.samples)
        if raw.link.setting("frequency_offset"):
            samples = turn_samples(raw.link, samples, -held.offset)
        if held.distortion is not None:
            samples = samples - to_samples(held.distortion)
        operator = self._bind(replace(raw, samples=samples, noise_variance=held.noise)).packed()
        operator.forwarded_scale = held.forwarded[:, None, None]
        return operator

    def _state(
        self, operator: Operator[Any], cavity: Cavity, detected: Cancelled, held: Conditions
    ) -> AdaptiveState:
        link = operator.link
        prior, timing = self.channel_prior(link), held.variances.timing.argmax(1)
        with torch.no_grad():
            ratio = signal_power(operator, cavity.gains) / signal_power(operator)
            conditions = {
                "gain": held.scale * ratio.sqrt(),
                "noise_variance": held.found_noise * held.scale.square(),
                "frequency_offset": held.offset.detach(),
                "timing_offset": (timing - self.margin).to(held.scale.dtype),
                "doppler": prior.basis.motion(cavity.coefficients)[1],
            }
        operator.prior = prior.on_time
        channels = operator.channels(
            prior.aligned(cavity.coefficients, timing) * held.scale[:, None]
        )
        channels = turn_channels(link, channels, held.offset)
        found = channels, detected.symbols, detected.variance, cavity, detected
        return AdaptiveState(*found, torch.zeros_like(held.scale), held, conditions=conditions)
