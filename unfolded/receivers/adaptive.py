"""`soft`'s loop, with the scale, the noise, the offsets and the prior taken from the block."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded.dsp.ofdm import to_samples
from unfolded.dsp.tensors import TINY
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.blocks import Observation
from unfolded.links.impairments import per_block
from unfolded.links.mimo_uplink import MimoUplink
from unfolded.links.offsets import (
    step_times,
    turn_channels,
    turn_samples,
)
from unfolded.links.operator import Operator
from unfolded.priors.given import ChannelPrior
from unfolded.priors.widened import Variances
from unfolded.receivers.adaptive_array import OnArray
from unfolded.receivers.base import Estimate, State, place_in_range
from unfolded.receivers.conditions import (
    drift_of_symbols,
    fit_distortion,
    noise_evidence,
    nominal_noise,
    offset_left,
    scale_of,
    search_offsets,
    signal_power,
    widened_prior,
)
from unfolded.receivers.soft import Soft, SoftState
from unfolded.receivers.values import Layer, Network, Value

_ON_ARRAYS = ("pilot_update", "data_update")
# Dense constellations on tones that leak need the most.
_ARRAY_ITERATIONS, _DENSE_ITERATIONS = 2, 32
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
class AdaptiveState(State):
    inner: SoftState
    held: Conditions


class Adaptive(Soft, OnArray):
    """Works out each block's gain, noise, Doppler and offsets, and adapts its prior to the block.

    With one antenna it reads neither the noise level nor the scale of the samples. It takes the
    link's Doppler and profile as first guesses, and its offsets as the range to search. Each
    `Estimate.conditions` holds `gain`, `noise_variance`, `frequency_offset`, `timing_offset` and
    `doppler`. On `mimo_uplink` it reads the noise level, and none of the statistics.
    """

    name = "adaptive"
    default_iterations = 10
    teaches_designs = False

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

    @property
    def learns_from_channel(self) -> bool:  # type: ignore[override]
        return self.pilot_update.is_unfolded

    def check(self, link: Link) -> None:
        super().check(link)
        if link.antenna_count > 1 and not isinstance(link, MimoUplink):
            raise InputError(
                f"receiver=adaptive serves one antenna or mimo_uplink, not {link.name}"
            )

    def depth_on(self, link: Link) -> int:
        if self.options.iterations is not None:
            return self.depth
        if isinstance(link, MimoUplink):
            return self.depth if self.is_unfolded else _ARRAY_ITERATIONS
        is_slow = link.constellation.bits_per_symbol > 2 and link.paths()[1]
        return max(self.depth, _DENSE_ITERATIONS) if is_slow and self.is_shared else self.depth

    def learnables_on(self, link: Link) -> list[str]:
        names = self._learnables(isinstance(link, MimoUplink))
        return [name for name in names if name != "distortion_removal" or link.paths()[1]]

    @property
    def learnables_in_use(self) -> list[str]:
        kinds = {
            name in _ON_ARRAYS
            for name, x in self.learnables.items()
            if x.is_unfolded and name != "confidence"
        }
        return self._learnables(kinds.pop()) if len(kinds) == 1 else list(self.learnables)

    def _learnables(self, on_array: bool) -> list[str]:
        return [x for x in self.learnables if x == "confidence" or (x in _ON_ARRAYS) == on_array]

    def needs_noise_level(self, link: Link) -> bool:
        return isinstance(link, MimoUplink)

    def channel_prior(self, link: Link) -> ChannelPrior | None:
        return None if isinstance(link, MimoUplink) else widened_prior(link)

    def forward(self, observation: Observation, depth: int | None = None) -> list[Estimate]:
        is_told = self.needs_noise_level(observation.link)
        return super().forward(observation if is_told else nominal_noise(observation), depth)

    def start(self, operator: Any, layer: Layer) -> Any:
        link, raw = operator.link, operator.observation
        if isinstance(link, MimoUplink):
            return OnArray.start(self, operator, layer)
        prior, scale = widened_prior(link), scale_of(operator)
        scaled = replace(raw, samples=raw.samples / per_block(scale, raw.samples))
        offset, timing = search_offsets(self._bind(scaled), prior)
        variances = prior.at_first(timing)
        noise = raw.noise_variance
        held = Conditions(scale, offset, noise, torch.ones_like(scale), variances, noise)
        operator = self._under(raw, held)
        inner = self._from_pilots(operator, variances.precision, layer)
        is_long = step_times(link) is None and link.grid[0] > _LONG_BLOCK
        if is_long and link.setting("frequency_offset"):
            held = replace(held, offset=offset + drift_of_symbols(operator, inner))
            operator = self._under(raw, held)
            inner = self._from_pilots(operator, variances.precision, layer)
        return self._state(operator, inner, held)

    def step(self, operator: Any, state: Any, layer: Layer) -> Any:
        link, raw = operator.link, operator.observation
        if isinstance(link, MimoUplink):
            return OnArray.step(self, operator, state, layer)
        prior, held, cavity = widened_prior(link), state.held, state.inner.cavity
        operator = self._under(raw, held)
        layer = Layer(layer.index, place_in_range(operator.observation).detach())
        belief = self._decide(operator, state.inner, layer)
        with torch.no_grad():
            predicted = prior.apply(cavity.response, belief.grid)
        distortion = None
        if self.distortion_removal.is_unfolded and prior.within_symbol:
            residual = self._under(raw, replace(held, distortion=None)).received - predicted
            distortion = fit_distortion(operator, state.inner, belief, predicted, residual)
            distortion = distortion * self.distortion_removal(layer)[..., None]
            operator = self._under(raw, replace(held, distortion=distortion))
        factors, features = noise_evidence(operator, belief, cavity, predicted)
        steps, caution = features[:2] * self.noise_step(layer).T, 1.0
        if self.noise_network.is_unfolded:
            density = torch.full_like(layer.snr, link.constellation.bits_per_symbol / 2 - 1.5)
            features = torch.cat([features, layer.snr.T, density.T])
            verdict = self.noise_network(features, layer).clamp(-3, 3)
            steps, caution = steps + verdict[:2], verdict[2].exp()[:, None]
        offset = held.offset
        if most := link.setting("frequency_offset"):
            left = offset_left(operator, predicted, prior.motion(cavity.coefficients)[0])
            offset = (offset + left * self.offset_step(layer)[:, 0]).clamp(-most, most)
        trusts = self.level_trust, self.profile_trust, self.doppler_trust, self.timing_sharpness
        trust = torch.cat(torch.broadcast_tensors(*(each(layer) for each in trusts)), 1) * caution
        posterior = cavity.coefficients, cavity.coefficient_variance, cavity.strength
        variances = prior.adapted(held.variances, *posterior, trust)
        noise = (held.noise * steps[0].exp()).clamp(*_NOISE_RANGE)
        found = (held.noise * factors[0]).detach()
        held = Conditions(held.scale, offset, noise, held.forwarded, variances, found, distortion)

        # The forwarded noise may follow the own noise, so its factor is set last.
        before, operator = operator, self._under(raw, held)
        old, new = (
            x.noise_parts(cavity.gains.detach())[1].mean((1, 2)) for x in (before, operator)
        )
        forwarded = (held.forwarded * steps[1].exp() * (old + TINY) / (new + TINY)).clamp(0.1, 10)
        operator.forwarded_scale, held = (
            forwarded[:, None, None],
            replace(held, forwarded=forwarded),
        )
        inner = self._from_data(operator, state.inner, belief, variances.precision, layer)
        assert inner.converged is not None
        settled = inner.converged & (steps[0].abs() < _SETTLED_NOISE)
        return replace(self._state(operator, inner, held), converged=settled)

    def _under(self, raw: Observation, held: Conditions) -> Operator[Any]:
        """The operator of the samples once their scale and offset are taken out."""
        samples = raw.samples * per_block(held.scale.reciprocal(), raw.samples)
        if raw.link.setting("frequency_offset"):
            samples = turn_samples(raw.link, samples, -held.offset)
        if held.distortion is not None:
            samples = samples - to_samples(held.distortion)
        operator = self._bind(replace(raw, samples=samples, noise_variance=held.noise))
        operator.forwarded_scale = held.forwarded[:, None, None]
        return operator

    def _state(self, operator: Operator[Any], inner: SoftState, held: Conditions) -> AdaptiveState:
        link, cavity = operator.link, inner.cavity
        prior, timing = widened_prior(link), held.variances.timing.argmax(1)
        with torch.no_grad():
            ratio = signal_power(operator, cavity.gains) / signal_power(operator)
            conditions = {
                "gain": held.scale * ratio.sqrt(),
                "noise_variance": held.found_noise * held.scale.square(),
                "frequency_offset": held.offset.detach(),
                "timing_offset": timing.to(held.scale.dtype),
                "doppler": prior.motion(cavity.coefficients)[1],
            }
        operator.prior = prior.on_time
        channels = operator.channels(
            prior.aligned(cavity.coefficients, timing) * held.scale[:, None]
        )
        channels = turn_channels(link, channels, held.offset)
        return AdaptiveState(
            channels, inner.symbols, inner.variance, inner, held, conditions=conditions
        )
