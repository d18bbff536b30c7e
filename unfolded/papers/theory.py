"""The papers' closed forms, as normalised errors. Each takes a link and an SNR in dB."""

import numpy as np

from unfolded.links.base import Link
from unfolded.links.mobile_relay import MobileRelay
from unfolded.links.ofdma_uplink import OfdmaUplink
from unfolded.links.sfbc_relay import SfbcRelay
from unfolded.links.single_carrier_relay import SingleCarrierRelay
from unfolded.receivers.weighted_average import BasisOptions


def noise_variance(link: Link, snr_db: float) -> float:
    return link.noise_at_0_db * 10 ** (-snr_db / 10)


def subblock_rd_error(link: MobileRelay, snr_db: float) -> float:
    """zhang2012 (14) and (24) for optimal training: the second hop's share, before smoothing."""
    gain = link.relay_gain**2
    return (gain + noise_variance(link, snr_db) * (gain + 1)) * link.hops[1].taps / link.window


def subblock_cascade_error(link: MobileRelay, snr_db: float) -> float:
    """The cascade's share of the same."""
    return subblock_rd_error(link, snr_db) * link.taps / (link.hops[1].taps * link.relay_gain**2)


def td_mmse_error(link: SfbcRelay, snr_db: float) -> float:
    """The error of neves2012's filter (9) on the direct link, if no taps alias."""
    powers, error = link.every_hop.powers, noise_variance(link, snr_db) / link.pilots_per_antenna
    return float(np.sum(powers * error / (powers + error)))


def data_aided_error(noise: float, symbol_error_rate: float, antennas: int) -> float:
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
    """lalos2010 (28), the floor at high SNR."""
    return 1 / (4 * link.data_blocks)


def correlation_relayed_error(link: SingleCarrierRelay, snr_db: float) -> float:
    """lalos2010 (31), the floor at high SNR, over the relayed channel's energy a²."""
    return 2 * (1 + link.relay_noise) / link.data_blocks
