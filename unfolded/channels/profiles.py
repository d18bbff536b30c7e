"""Power-delay profiles on the sample grid."""

from pathlib import Path

import numpy as np

from unfolded.errors import InputError
from unfolded.formats.profile_csv import read_profile

MAX_TAPS = 1024

# fmt: off
# (delays in ns, powers in dB), from ITU-R M.1225 and 3GPP TS 36.101, Annex B.
_TABLES = {
    "itu_ped_a": ([0, 110, 190, 410], [0, -9.7, -19.2, -22.8]),
    "itu_ped_b": ([0, 200, 800, 1200, 2300, 3700], [0, -0.9, -4.9, -8, -7.8, -23.9]),
    "itu_veh_a": ([0, 310, 710, 1090, 1730, 2510], [0, -1, -9, -10, -15, -20]),
    "itu_veh_b": ([0, 300, 8900, 12900, 17100, 20000], [-2.5, 0, -12.8, -10, -25.2, -16]),
    "epa": ([0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]),
    "eva": ([0, 30, 150, 310, 370, 710, 1090, 1730, 2510],
            [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]),
    "etu": ([0, 50, 120, 200, 230, 500, 1600, 2300, 5000], [-1, -1, -1, 0, 0, 0, -3, -5, -7]),
}

# (delays in units of the delay spread, powers in dB), from 3GPP TR 38.901, Tables 7.7.2-1 to -5.
_SCALED_TABLES = {
    "tdl_a": (
        [0, 0.3819, 0.4025, 0.5868, 0.461, 0.5375, 0.6708, 0.575, 0.7618, 1.5375, 1.8978, 2.2242,
         2.1718, 2.4942, 2.5119, 3.0582, 4.081, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586],
        [-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7,
         -12.4, -15.2, -10.8, -11.3, -12.7, -16.2, -18.3, -18.9, -16.6, -19.9, -29.7],
    ),
    "tdl_b": (
        [0, 0.1072, 0.2155, 0.2095, 0.287, 0.2986, 0.3752, 0.5055, 0.3681, 0.3697, 0.57, 0.5283,
         1.1021, 1.2756, 1.5474, 1.7842, 2.0169, 2.8294, 3.0219, 3.6187, 4.1067, 4.279, 4.7834],
        [0, -2.2, -4, -3.2, -9.8, -1.2, -3.4, -5.2, -7.6, -3, -8.9, -9,
         -4.8, -5.7, -7.5, -1.9, -7.6, -12.2, -9.8, -11.4, -14.9, -9.2, -11.3],
    ),
    "tdl_c": (
        [0, 0.2099, 0.2219, 0.2329, 0.2176, 0.6366, 0.6448, 0.656, 0.6584, 0.7935, 0.8213, 0.9336,
         1.2285, 1.3083, 2.1704, 2.7105, 4.2589, 4.6003, 5.4902, 5.6077, 6.3065, 6.6374, 7.0427,
         8.6523],
        [-4.4, -1.2, -3.5, -5.2, -2.5, 0, -2.2, -3.9, -7.4, -7.1, -10.7, -11.1,
         -5.1, -6.8, -8.7, -13.2, -13.9, -13.9, -15.8, -17.1, -16, -15.7, -21.6, -22.8],
    ),
    "tdl_d": (
        [0, 0, 0.035, 0.612, 1.363, 1.405, 1.804, 2.596, 1.775, 4.042, 7.937, 9.424, 9.708, 12.525],
        [-0.2, -13.5, -18.8, -21, -22.8, -17.9, -20.1, -21.9, -22.9, -27.8, -23.6, -24.8, -30,
         -27.7],
    ),
    "tdl_e": (
        [0, 0, 0.5133, 0.544, 0.563, 0.544, 0.7112, 1.9092, 1.9293, 1.9589, 2.6426, 3.7136, 5.4524,
         12.0034, 20.6519],
        [-0.03, -22.03, -15.8, -18.1, -19.8, -22.9, -22.4, -18.6, -20.8, -22.6, -22.3, -25.6,
         -20.2, -29.8, -29.2],
    ),
}
# fmt: on
# Their first path is a line of sight.
WITH_LINE = ("tdl_d", "tdl_e")

SHAPES = ("exponential", "uniform")
SCALED = tuple(_SCALED_TABLES)
PROFILES = (*SHAPES, *_TABLES, *SCALED)


def paths(profile: str, delay_spread_ns: float) -> tuple[np.ndarray, np.ndarray]:
    """Delays in ns and powers in dB of a tabulated profile or a CSV file."""
    if profile in _TABLES:
        return np.array(_TABLES[profile][0], float), np.array(_TABLES[profile][1], float)
    if profile in _SCALED_TABLES:
        delays, powers = _SCALED_TABLES[profile]
        return np.array(delays) * delay_spread_ns, np.array(powers)
    return read_profile(Path(profile))


def tap_powers(
    profile: str, taps: int, sample_rate_hz: float, delay_spread_ns: float
) -> np.ndarray:
    """The mean power at each delay in samples, summing to 1.

    `taps` sets the length of the exponential and uniform shapes. Other profiles have their
    paths rounded to the nearest sample, where powers add.
    """
    if profile in SHAPES:
        powers = np.exp(-np.arange(taps)) if profile == "exponential" else np.ones(taps)
    else:
        delays_ns, powers_db = paths(profile, delay_spread_ns)
        delays = np.floor(delays_ns * sample_rate_hz / 1e9 + 0.5)
        if delays.max() >= MAX_TAPS:
            raise InputError(
                f"link.profile={profile} spans {delays.max() + 1:.0f} samples at "
                f"link.sample_rate_hz={sample_rate_hz:g}; the limit is {MAX_TAPS}"
            )
        powers = np.bincount(delays.astype(int), 10 ** ((powers_db - powers_db.max()) / 10))
    return powers / powers.sum()
