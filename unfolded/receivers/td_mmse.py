"""neves2012: time-domain MMSE estimation from pilots, and its data-aided iteration."""

from typing import Any, Literal

import torch
from torch import Tensor

from unfolded.detectors.alamouti import amplitude_expansion, combine_phases, relayed_noise
from unfolded.detectors.alamouti import conditioned_noise as conditioned_noise  # a released path
from unfolded.dsp import alamouti
from unfolded.dsp.tensors import TINY, constant, power
from unfolded.links.blocks import Channels
from unfolded.links.sfbc_relay import SfbcRelay, SfbcRelayOperator
from unfolded.settings import added
from unfolded.unfolding.method import ReceiverOptions
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer, Value


def equivalent_profile(link: SfbcRelay, noise_variance: Tensor) -> Tensor:
    """The diagonal of (14)'s correlation matrix: the power of αΓ·h_ru at each delay, (B, K)."""
    gamma, projections, profiles = (constant(t, noise_variance) for t in amplitude_expansion(link))
    amplitude = (gamma / (gamma + noise_variance[:, None] * link.hop_noise[0])).sqrt()
    return (amplitude @ projections).square() @ profiles


class TdMmseOptions(ReceiverOptions):
    """`filter` is the paper's `diagonal` filter (9), or the `full` one (14), which allows for the
    relay's gain αΓ. `noise` takes the second phase's noise at its `mean` (15), or `conditioned` on
    the estimated channel (6).
    """

    filter: Literal["diagonal", "full"] = "diagonal"
    noise: Literal["mean", "conditioned"] = added("mean")


class TdMmse(Receiver):
    """Filters the pilots' least-squares estimate by MMSE over the taps, and combines both phases.

    Paper: neves2012, equations (7), and (9) or (14).
    """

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
    """`decisions` says whether the data are detected from `both` phases or the `relay`'s alone."""

    decisions: Literal["both", "relay"] = added("both")


class PilotData(TdMmse):
    """Runs `td_mmse`, and estimates the relay's channel again with the decisions as extra pilots.

    Paper: neves2012, equations (17), (20) and (21).
    """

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
