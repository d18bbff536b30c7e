"""neves2012's detector: Alamouti combining of the direct phase and the relayed one."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from unfolded.dsp import alamouti
from unfolded.dsp.tensors import TINY, constant, power
from unfolded.links.blocks import Channels
from unfolded.links.caching import per_link
from unfolded.links.sfbc_relay import SfbcRelay, SfbcRelayOperator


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
    nodes, projections, _ = (constant(table, gamma) for table in amplitude_expansion(link))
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


@per_link
def amplitude_expansion(link: SfbcRelay) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
