"""neves2012: time-domain MMSE estimation from pilots, and its data-aided iteration."""

from typing import Any, Literal

import numpy as np
import scipy.special
import torch
from torch import Tensor

from unfolded.dsp import alamouti
from unfolded.dsp.tensors import TINY, constant, power
from unfolded.links.blocks import Channels
from unfolded.links.caching import per_link
from unfolded.links.sfbc_relay import SfbcRelay, SfbcRelayOperator
from unfolded.receivers.base import Receiver, ReceiverOptions, State
from unfolded.receivers.known_channel import detect_by_operator, detect_known
from unfolded.receivers.values import Layer, Value
from unfolded.settings import added


def relayed_noise(operator: SfbcRelayOperator) -> tuple[Tensor, Tensor]:
    """The noise (B, 1, 1) of the second phase: σ_ru² on pilots, and σ_t² of (15) on data."""
    own = operator.noise_variance * operator.link.hop_noise[1]
    return own, own + operator.link.forwarded_noise(operator.noise_variance)


def conditioned_noise(operator: SfbcRelayOperator, gamma: Tensor) -> Tensor:
    """σ_t² of (6) for each codeword (B, 1, S), from `gamma`, the Γ of the equivalent channel.

    That is α²Γ²·Γ_ru. The destination cannot know the relay's own Γ, so it takes the means of
    α²Γ and of α²Γ².
    """
    link = operator.link
    nodes, projections, _ = (constant(table, gamma) for table in _amplitude_expansion(link))
    at_relay = operator.noise_variance * link.hop_noise[0]
    inverse = (nodes + at_relay).reciprocal()
    ratio = (inverse @ projections[:, :1]) / ((nodes * inverse) @ projections[:, :1])
    return relayed_noise(operator)[0] + ratio * gamma * at_relay


def combine_phases(
    operator: SfbcRelayOperator, channels: Channels, conditioned: bool = False, direct: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Joint processing: (5) for both phases, each weighted by its noise, and summed.

    The relayed noise is (15), or (6) if `conditioned`. `direct=0` leaves out the first phase.
    """
    link = operator.link
    gains = link.codeword_gains(torch.stack([channels["sd"], channels["end_to_end"]], 1))
    gamma = power(gains).sum(2) / 2
    noise = conditioned_noise(operator, gamma[:, 1:]) if conditioned else relayed_noise(operator)[1]
    weights = torch.cat(
        [(direct / operator.noise_variance).expand_as(noise), noise.reciprocal()], 1
    )
    matched = (alamouti.combine(gains, link.off_tones(operator.received)) * weights).sum(1)
    variance = ((gamma * weights).sum(1) + TINY).reciprocal()
    return matched * variance, variance


@detect_known.register
def _(operator: SfbcRelayOperator, channels: Channels, options: Any) -> State:
    if operator.link.is_designed:
        return detect_by_operator(operator, channels)
    return State(channels, *combine_phases(operator, channels))


@per_link
def _amplitude_expansion(link: SfbcRelay) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadrature nodes for Γ, projections on Laguerre polynomials, and each term's profile.

    2Γ is a gamma variable of shape 4. Its orthonormal polynomials of order n have the
    correlation |ρ|^2n between two tones whose gains have the correlation ρ (Kibble, 1941).
    """
    nodes, weights = scipy.special.roots_genlaguerre(48, 3)
    orders = np.arange(8)
    norms = np.sqrt(scipy.special.binom(orders + 3, 3))
    polynomials = scipy.special.eval_genlaguerre(orders, 3, nodes[:, None]) / norms
    correlation = np.fft.fft(link.every_hop.powers, link.subcarriers)
    profiles = np.fft.ifft(np.abs(correlation) ** (2 * orders[:, None]) * correlation).real
    return nodes / 2, polynomials * weights[:, None] / weights.sum(), np.maximum(profiles, 0)


def equivalent_profile(link: SfbcRelay, noise_variance: Tensor) -> Tensor:
    """The diagonal of (14)'s correlation matrix: the power of αΓ·h_ru at each delay, (B, K)."""
    gamma, projections, profiles = (constant(t, noise_variance) for t in _amplitude_expansion(link))
    amplitude = (gamma / (gamma + noise_variance[:, None] * link.hop_noise[0])).sqrt()
    return (amplitude @ projections).square() @ profiles


class TdMmseOptions(ReceiverOptions):
    """`filter` is `diagonal` (9), or `full` (14), which allows for the relay's αΓ. `noise` is the
    `mean` (15) of the second phase's noise, or (6), `conditioned` on the estimated channel."""

    filter: Literal["diagonal", "full"] = "diagonal"
    noise: Literal["mean", "conditioned"] = added("mean")


class TdMmse(Receiver):
    """Least squares on the pilots (7), the MMSE filter (9) or (14), and joint combining."""

    name = "td_mmse"
    trainable = False
    links = (SfbcRelay,)
    Options = TdMmseOptions
    options: TdMmseOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # A tap of power p is filtered as if its error were shrinkage·p^tilt times as large.
        self.shrinkage = Value(1.0)
        self.shrinkage_tilt = Value(0.0, kind="real")

    def start(self, operator: SfbcRelayOperator, layer: Layer) -> State:
        link = operator.link
        direct, relayed = link.pilot_taps(operator.received).unbind(1)
        direct_error = operator.noise_variance / link.pilots_per_antenna
        error = relayed_noise(operator)[0] / link.pilots_per_antenna
        channels = {
            "sd": link.filter_taps(direct, direct_error),
            "end_to_end": _full_filter(operator, error * self.shrinkage(layer)[..., None])
            if self.options.filter == "full"
            else self._filter(link, relayed, error, layer),
        }
        return self._detect(operator, channels)

    def _detect(
        self, operator: SfbcRelayOperator, channels: Channels, direct: float = 1.0
    ) -> State:
        conditioned = self.options.noise == "conditioned"
        return State(channels, *combine_phases(operator, channels, conditioned, direct))

    def _filter(self, link: SfbcRelay, taps: Tensor, error: Tensor, layer: Layer) -> Tensor:
        tilt = _tilted(link, self.shrinkage_tilt(layer))
        return link.filter_taps(taps, error * (self.shrinkage(layer) * tilt)[:, None])


def _tilted(link: SfbcRelay, exponent: Tensor) -> Tensor:
    """A value for each tap as a power of its mean power, so that it fits any profile."""
    return link.tap_powers(exponent).clamp_min(1e-6) ** exponent


def _full_filter(operator: SfbcRelayOperator, error: Tensor) -> Tensor:
    link, replicas = operator.link, 2 * operator.link.pilot_spacing
    pilots = operator.received[:, 1:] * constant(link.pilot_grid, error)
    profile = equivalent_profile(link, operator.observation.noise_variance)[:, None]
    aliased = profile.unflatten(-1, (replicas, -1)).sum(-2).repeat(1, 1, replicas)
    return torch.fft.fft(torch.fft.ifft(pilots) * (replicas * profile / (aliased + error)))


def codeword_least_squares(
    link: SfbcRelay, tones: Tensor, symbols: Tensor, doubt: Tensor
) -> tuple[Tensor, Tensor]:
    """(17) on both tones of each codeword, (B, 2, S), and the factor on its noise, (B, S).

    The factor is 1 only for symbols of constant modulus.
    """
    inverse = (alamouti.pair_mean(power(symbols) + doubt) + TINY).reciprocal()
    products = alamouti.encode(symbols).conj() * link.off_tones(tones)[:, None]
    return alamouti.pair_mean(products) * (2 * inverse[:, None]), inverse


class PilotDataOptions(TdMmseOptions):
    """`decisions` for the data iteration come from `both` phases, or from the `relay`'s alone."""

    decisions: Literal["both", "relay"] = added("both")


class PilotData(TdMmse):
    """`td_mmse`, then the relay's channel again with the decisions as pilots (17), (20), (21)."""

    name = "pilot_data"
    trainable = True
    Options = PilotDataOptions
    options: PilotDataOptions
    default_iterations = 1
    default_layers = 3

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.softness = Value(0.0, 1.0, layers="steps")
        self.data_weight = Value(1.0, layers="steps")
        # Against Nf - 1 for the data, the pilots of a tap of power p weigh
        # pilot_weight·p^pilot_tilt·(Nf - 1)^spacing_exponent.
        self.pilot_weight = Value(1.0, layers="steps")
        self.pilot_tilt = Value(0.0, kind="real", layers="steps")
        self.spacing_exponent = Value(0.0, 0.5, kind="real", layers="steps")

    def step(self, operator: SfbcRelayOperator, state: State, layer: Layer) -> State:
        if self.options.decisions == "relay":
            state = self._detect(operator, state.channels, direct=0.0)
        variance = state.variance * self.softness(layer)
        decided, doubt = operator.link.constellation.posterior(state.symbols, variance)
        channels = {**state.channels, "end_to_end": self.refine(operator, decided, doubt, layer)}
        return self._detect(operator, channels)

    def refine(
        self, operator: SfbcRelayOperator, symbols: Tensor, doubt: Tensor, layer: Layer
    ) -> Tensor:
        link, tones = operator.link, operator.received[:, 1]
        gains, noise_factor = codeword_least_squares(link, tones, symbols, doubt)
        groups = link.pilot_spacing - 1
        weight = self.pilot_weight(layer) * groups ** self.spacing_exponent(layer)
        weight = weight * _tilted(link, self.pilot_tilt(layer))
        share = (weight / (weight + groups))[:, None]
        from_data = link.data_taps(gains) * self.data_weight(layer)[..., None]
        taps = link.pilot_taps(tones) * share + from_data * (1 - share)  # (21)
        on_pilots, on_data = relayed_noise(operator)
        data_error = on_data * noise_factor.mean(-1)[:, None, None] * 2 / link.symbol_count
        error = share**2 * on_pilots / link.pilots_per_antenna + (1 - share) ** 2 * data_error
        return self._filter(link, taps, error, layer)
