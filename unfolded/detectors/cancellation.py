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
    onsager: Tensor  # the weighted residual from which the symbols were estimated
    noise_scale: Tensor  # the network's factor on each tone's noise, for a channel estimate
    leak_share: Tensor | None  # for each symbol, the share of its noise that others leak

    @torch.no_grad()
    def has_settled(self, before: "Cancelled") -> Tensor:
        return (power(self.symbols - before.symbols) / self.variance).mean(1) < _SETTLED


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
        symbol_error, interference = (
            own_power(gains, sent.grid_variance),
            basis.leak(gains, sent.grid_variance),
        )
        channel_error = own_power(error, energy) + basis.leak(error, energy)
        noise = _disturbance(operator, gains + error) + channel_error
        noise = noise + interference * self.leakage(layer)[..., None]

        residual = spread_residual = channel.residual
        if onsager is not None and basis.leaks:
            # Onsager's correction: the cancelled symbols still hold the last residual.
            from_others, from_own = self.echo_removal(layer)[..., None, None].unbind(1)
            residual = residual + onsager * (interference * from_others)
            spread_residual = residual + onsager * (symbol_error * from_own)

        total = noise + symbol_error
        noise_scale, leak_share = torch.ones_like(operator.noise_variance), interference / noise
        if self.network.is_unfolded:
            features = _features(
                operator, sent, channel, noise, total, channel_error, interference, layer
            )
            scales = self.network(features, layer).clamp(-_MAX_LOG_SCALE, _MAX_LOG_SCALE).exp()
            own_scale, total_scale, noise_scale, damping_scale = scales
            noise, total, leak_share = (
                noise * own_scale,
                total * total_scale,
                leak_share * damping_scale,
            )

        detected = operator.equalise(
            channel.response,
            gains,
            sent.mean,
            sent.grid_variance,
            residual,
            noise,
            (spread_residual, total),
        )
        onsager = spread_residual * total.reciprocal()
        leaked = operator.by_symbol(leak_share) if basis.leaks else None
        return Cancelled(*detected, sent, onsager, noise_scale, leaked)


def _features(
    operator: Operator[Any],
    sent: SoftSymbols,
    channel: ToneChannel,
    noise: Tensor,
    total: Tensor,
    channel_error: Tensor,
    interference: Tensor,
    layer: Layer,
) -> Tensor:
    """Ratios of powers on each tone, near unit scale. None depends on the size of the block."""
    gains, energy = channel.gains, sent.grid_power + sent.grid_variance
    inverse, misfit = noise.reciprocal(), power(channel.residual) / total
    signal = own_power(gains, energy) * inverse + 1
    spilled = inverse.new_zeros(1, 1, 1)
    if operator.basis.leaks:
        spilled = dot_axis(sum_axis(gains[:, :, 1:], 2), energy, 1) * inverse
    features = torch.broadcast_tensors(
        signal.log() * 0.5 - 1,
        spilled / (spilled + signal) * 3,
        own_power(gains, sent.grid_power - operator.pilot_power) * inverse / signal,
        (1 - noise / total) * 2,
        sum_axis(sent.grid_variance, 1) * 2,
        channel_error * inverse * 3,
        interference * inverse * 3,
        (misfit + 0.3).log(),
        (_neighbours(misfit) + 0.1).log(),
        (misfit.mean((1, 2), keepdim=True) + 0.1).log() * 2,
        layer.snr[..., None],
    )
    return torch.stack(features)


def soft_symbols(operator: Operator[Any], mean: Tensor, variance: Tensor) -> SoftSymbols:
    grid = operator.transmit(mean)
    return SoftSymbols(mean, variance, grid, power(grid), operator.place_power(variance))


def interference_and_noise(operator: Operator[Any], gains: Tensor, sent: SoftSymbols) -> Tensor:
    """The sum of the noise, what the basis leaves out, and leakage from uncertain symbols."""
    return _disturbance(operator, gains) + operator.basis.leak(gains, sent.grid_variance)


def _disturbance(operator: Operator[Any], gains: Tensor) -> Tensor:
    noise = operator.disturbance(gains)
    return noise.clamp_min(_LEAST_NOISE) if operator.basis.leaks else noise


def _neighbours(values: Tensor) -> Tensor:
    """The mean over the two tones on each side."""
    pairs = values + values.roll(1, -1)
    return (pairs.roll(1, -1) + pairs.roll(-2, -1)) / 4
