"""Soft interference cancellation through any link's operator, with Onsager's correction.

It is the form that expectation propagation takes where each symbol meets many weak interferers.
`ep` detects with it, and so do `soft` and `adaptive`.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded.dsp.tensors import dot_axis, mix, power, sum_axis
from unfolded.links.operator import Operator, own_power
from unfolded.unfolding.values import Layer, Network, Value

_MAX_LOG_SCALE = 6.0
# A block has settled once a layer moves its symbols by this share of their variance.
_SETTLED = 0.003
# On a link that settles fast, little follows a change this small that has shrunk by this factor.
_NEARLY_SETTLED, _FAST_DECAY = 0.01, 0.15
# Where tones leak, wrong symbols err together. With less noise than this they would look certain.
_LEAST_NOISE = 3e-4


@dataclass(frozen=True)
class SoftSymbols:
    """The symbols' posterior: x̄ and v of the manual."""

    mean: Tensor  # (B, S)
    variance: Tensor
    grid: Tensor  # the mean and the pilots, on the grid
    grid_power: Tensor
    grid_variance: Tensor


@dataclass(frozen=True)
class ToneChannel:
    """The channel that each tone is detected with."""

    response: Tensor
    gains: Tensor  # |response|²
    error: Tensor  # the response's variance
    residual: Tensor  # the received tones, less what the response and the soft symbols predict


@dataclass(frozen=True)
class Cancelled:
    """The unbiased symbols after one pass, and what the next pass needs of it."""

    symbols: Tensor
    variance: Tensor
    sent: SoftSymbols
    onsager: Tensor | None  # where tones leak, the weighted residual that gave the symbols
    noise_scale: Tensor  # the network's factor on each tone's noise, for a channel estimate
    leak_share: Tensor | None  # for each symbol, the share of its noise that others leak

    @torch.no_grad()
    def change_from(self, before: "Cancelled") -> Tensor:
        """How far each block's symbols have moved, as a share of their variance."""
        return (power(self.symbols - before.symbols) / self.variance).mean(1)

    def has_settled(self, before: "Cancelled") -> Tensor:
        return self.change_from(before) < _SETTLED


class Cancellation:
    """The passes, for a method that holds these values."""

    softness: Value
    damping: Value
    leakage: Value
    echo_removal: Value
    network: Network

    def decide(self, operator: Operator[Any], state: Cancelled, layer: Layer) -> SoftSymbols:
        """Each symbol's posterior mean and variance, damped where tones leak."""
        mean, variance = operator.link.constellation.posterior_given(
            state.symbols, state.variance * self.softness(layer), operator.bit_priors
        )
        # Symbols that leak onto each other oscillate if all move at once. Where noise is the
        # limit, damping would only set the symbols against the channel that they came from.
        if state.leak_share is not None and layer.index > 1:
            odds = self.damping(layer) * state.leak_share
            damping = odds / (1 + odds)
            if operator.bit_priors is not None:  # as far as the decoder knows a symbol, it is firm
                damping = damping * operator.link.constellation.from_llr(operator.bit_priors)[1]
                damping = damping.clamp_max(odds / (1 + odds))
            mean = mix(mean, state.sent.mean, damping)
            variance = mix(variance, state.sent.variance, damping)
        return soft_symbols(operator, mean, variance)

    def cancel(
        self,
        operator: Operator[Any],
        sent: SoftSymbols,
        channel: ToneChannel,
        onsager: Tensor | None,
        layer: Layer,
    ) -> Cancelled:
        """Cancel what `sent` predicts of the other symbols, and equalise."""
        basis, gains, error = operator.basis, channel.gains, channel.error
        energy = sent.grid_power + sent.grid_variance
        channel_error, symbol_error = own_power(error, energy), own_power(gains, sent.grid_variance)
        noise = _disturbance(operator, gains + error)
        interference = basis.leak(gains, sent.grid_variance)
        residual = spread_residual = channel.residual
        if basis.leaks:
            channel_error = channel_error + basis.leak(error, energy)
            noise = noise + interference * self.leakage(layer)[..., None]
        if onsager is not None:
            # Onsager's correction: the cancelled symbols still hold the last residual.
            from_others, from_own = self.echo_removal(layer)[..., None, None].unbind(1)
            residual = residual + onsager * (interference * from_others)
            spread_residual = residual + onsager * (symbol_error * from_own)

        noise = noise + channel_error
        total, noise_scale = noise + symbol_error, torch.ones_like(operator.noise_variance)
        leak_share = interference / noise if basis.leaks else None
        if self.network.is_unfolded:
            features = _features(
                operator, sent, channel, energy, noise, total, channel_error, leak_share, layer
            )
            own, overall, following, damping = self.network(features, layer).unbind()
            noise, noise_scale = noise * _factor(own), _factor(following)
            if leak_share is not None:
                total, leak_share = total * _factor(overall), leak_share * _factor(damping)

        found = channel.response, gains, sent.mean, sent.grid_variance, residual, noise
        detected = operator.equalise(*found, (spread_residual, total))
        if leak_share is not None:
            onsager = spread_residual * total.reciprocal()
            leak_share = operator.by_symbol(leak_share)
        return Cancelled(*detected, sent, onsager, noise_scale, leak_share)


def settling(
    operator: Operator[Any], new: Cancelled, old: Cancelled, last_change: Tensor
) -> tuple[Tensor, Tensor]:
    """How far each block's symbols have moved from `old`, and which blocks have settled."""
    change = new.change_from(old)
    settled = change < _SETTLED
    if operator.settles_fast:
        settled |= change < (last_change * _FAST_DECAY).clamp_max(_NEARLY_SETTLED)
    return change, settled


def _factor(logarithm: Tensor) -> Tensor:
    # `hardtanh` is `clamp`, with a gradient that takes a tenth of the time.
    return torch.nn.functional.hardtanh(logarithm, -_MAX_LOG_SCALE, _MAX_LOG_SCALE).exp()


def _features(
    operator: Operator[Any],
    sent: SoftSymbols,
    channel: ToneChannel,
    energy: Tensor,
    noise: Tensor,
    total: Tensor,
    channel_error: Tensor,
    leak_share: Tensor | None,
    layer: Layer,
) -> Tensor:
    """Ratios of powers on each tone, near unit scale. None depends on the size of the block."""
    gains, misfit = channel.gains, power(channel.residual) / total
    heard = own_power(gains, energy) + noise
    spilled = leaked = noise.new_zeros(1, 1, 1)
    if leak_share is not None:
        spilled = dot_axis(sum_axis(gains[:, :, 1:], 2), energy, 1)
        spilled, leaked = spilled / (spilled + heard) * 3, leak_share * 3
    features = torch.broadcast_tensors(
        (heard / noise).log().mul(0.5).sub_(1),
        spilled,
        own_power(gains, sent.grid_power - operator.pilot_power) / heard,
        torch.rsub(noise / total, 2, alpha=2),
        sum_axis(sent.grid_variance, 1) * 2,
        (channel_error / noise).mul_(3),
        leaked,
        (misfit + 0.3).log(),
        _neighbours(misfit).add_(0.1).log(),
        (misfit.mean((1, 2), keepdim=True) + 0.1).log() * 2,
        layer.snr[..., None],
    )
    return torch.stack(features)


def unknown_symbols(operator: Operator[Any]) -> SoftSymbols:
    """The symbols before anything is known of them. Their mean is 0, which leaves the pilots."""
    mean, variance = operator.no_symbols()
    spread = operator.place_power(variance)
    pilots, energy, _ = torch.broadcast_tensors(operator.pilots, operator.pilot_power, spread)
    return SoftSymbols(mean, variance, pilots, energy, spread)


def soft_symbols(operator: Operator[Any], mean: Tensor, variance: Tensor) -> SoftSymbols:
    grid = operator.transmit(mean)
    return SoftSymbols(mean, variance, grid, power(grid), operator.place_power(variance))


def interference_and_noise(operator: Operator[Any], gains: Tensor, sent: SoftSymbols) -> Tensor:
    """The sum of the noise, what the basis leaves out, and leakage from uncertain symbols."""
    noise, basis = _disturbance(operator, gains), operator.basis
    return noise + basis.leak(gains, sent.grid_variance) if basis.leaks else noise


def _disturbance(operator: Operator[Any], gains: Tensor) -> Tensor:
    noise = operator.disturbance(gains)
    return noise.clamp_min(_LEAST_NOISE) if operator.basis.leaks else noise


def _neighbours(values: Tensor) -> Tensor:
    """The mean over the two tones on each side."""
    pairs = values + values.roll(1, -1)
    return (pairs.roll(1, -1) + pairs.roll(-2, -1)) / 4
