"""The papers' closed forms, as normalised errors. Each takes a link and an SNR in dB."""

from typing import Any

import numpy as np
import scipy.special
import torch

from unfolded.links.base import Link
from unfolded.links.mobile_relay import MobileRelay
from unfolded.links.ofdma_uplink import OfdmaUplink
from unfolded.links.sfbc_relay import SfbcRelay
from unfolded.links.single_carrier_relay import SingleCarrierRelay
from unfolded.receivers.td_mmse import equivalent_profile
from unfolded.receivers.weighted_average import BasisOptions


def noise_variance(link: Link, snr_db: float) -> float:
    return link.noise_at_0_db * 10 ** (-snr_db / 10)


def _subblock_error(link: MobileRelay, snr_db: float) -> tuple[float, float]:
    """The error of one tap of the cascade, and of the second hop, before smoothing."""
    gain, noise = link.relay_gain**2, noise_variance(link, snr_db)
    source, relay = link.training_powers(torch.tensor(noise, dtype=torch.float64))
    error = (gain + noise * (gain + 1)) / link.window  # (13)
    return error / (gain * source), error / float(relay)


def subblock_rd_error(link: MobileRelay, snr_db: float) -> float:
    """zhang2012 (14) and (24) for optimal training: the second hop's share, before smoothing."""
    return _subblock_error(link, snr_db)[1] * link.hops[1].taps


def subblock_cascade_error(link: MobileRelay, snr_db: float) -> float:
    """The cascade's share of the same."""
    return _subblock_error(link, snr_db)[0] * link.taps


def total_noise(gamma: Any, gamma_ru: Any, at_relay: float, at_user: float) -> Any:
    """neves2012 (6) with (3): σ_t² given both hops' Γ, for the noise variances at their ends."""
    return gamma_ru * at_relay / (gamma + at_relay) + at_user


def mean_total_noise(link: SfbcRelay, snr_db: float) -> float:
    """The mean of (6) over both hops. 2Γ is a gamma variable of shape 4, and Γ_ru has mean 1."""
    nodes, weights = scipy.special.roots_genlaguerre(48, 3)
    noises = (noise_variance(link, snr_db) * share for share in link.hop_noise)
    return float(np.average(total_noise(nodes / 2, 1.0, *noises), weights=weights))


def printed_total_noise(link: SfbcRelay, snr_db: float) -> float:
    """neves2012 (15), which stands for that mean."""
    noise = noise_variance(link, snr_db)
    return noise * link.hop_noise[1] + float(link.forwarded_noise(torch.tensor(noise)))


def largest_spread_tap(link: SfbcRelay, snr_db: float) -> float:
    """The largest entry of neves2012's correlation matrix (14) that filter (9) takes as zero."""
    noise = torch.tensor([noise_variance(link, snr_db)], dtype=torch.float64)
    return float(np.delete(equivalent_profile(link, noise)[0].numpy(), link.delays).max())


def td_mmse_error(link: SfbcRelay, snr_db: float) -> float:
    """The error of neves2012's filter (9) on the direct link, if no taps alias."""
    powers, error = link.every_hop.powers, noise_variance(link, snr_db) / link.pilots_per_antenna
    return float(np.sum(powers * error / (powers + error)))


def data_aided_error(noise: float, symbol_error_rate: Any, antennas: int) -> Any:
    """neves2012 (19) as printed: the error of one data-aided LS estimate, SISO or MISO."""
    return noise + 2 * symbol_error_rate if antennas == 1 else (noise + symbol_error_rate) / 2


def weighted_average_error(link: OfdmaUplink, snr_db: float, order: int | None = None) -> float:
    """zhang2009 (31), with the noise term of (29)."""
    unknowns = link.every_hop.taps * (BasisOptions(basis_order=order).order(link) + 1)
    energy = link.subcarriers * link.symbols * link.pilot_power
    return unknowns * (1 + noise_variance(link, snr_db)) / energy


def least_pilot_power(link: OfdmaUplink, snr_db: float, nmse: float) -> float:
    """The pilot power at which (31) reaches `nmse`. The paper prints this rule inverted."""
    return link.pilot_power * weighted_average_error(link, snr_db) / nmse


def training_direct_error(link: SingleCarrierRelay, snr_db: float) -> float:
    """lalos2010 (23)."""
    return noise_variance(link, snr_db) / link.training_blocks


def training_relayed_error(link: SingleCarrierRelay, snr_db: float) -> float:
    """lalos2010 (24), with its missing 1/L, over the relayed channel's energy a²."""
    own = noise_variance(link, snr_db) * (1 + link.relay_noise)
    return (link.relay_noise + own) / link.training_blocks


def refined_direct_error(link: SingleCarrierRelay, snr_db: float) -> float:
    """lalos2010 (28), the floor at high SNR. Its K counts the frames of every relay's turn."""
    return 1 / (4 * link.data_blocks * link.relays)


def correlation_relayed_error(link: SingleCarrierRelay, snr_db: float) -> float:
    """lalos2010 (31), the floor at high SNR, over the relayed channel's energy a²."""
    return 2 * (1 + link.relay_noise) / link.data_blocks
