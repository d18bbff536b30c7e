"""Resource grids with a known truth, simulated apart from the package's links."""

from dataclasses import dataclass

import numpy as np

from unfolded.dsp.constellations import constellation

PREFIX = 1 / 14


def qpsk(random, *shape):
    return np.exp(0.5j * np.pi * (random.integers(4, size=shape) + 0.5))


def gaussian(random, *shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def dmrs(streams, tones, kind=1, rows=(2, 11), length=1, data_between=False, seed=0):
    """(1, streams, 14, tones): the ports 0, 1, ... of 3GPP TS 38.211, table 6.4.1.1.3-1 or -2."""
    random, place = np.random.default_rng(seed), np.arange(tones)
    groups, pilots = 2 if kind == 1 else 3, np.full((1, streams, 14, tones), np.nan, complex)
    group, cover = (place % 2, place // 2 % 2) if kind == 1 else (place % 6 // 2, place % 2)
    is_pilot = group <= (min(streams, 2 * groups) - 1) // 2 if data_between else place >= 0
    for row in rows:
        for step in range(length):
            sequence = qpsk(random, tones) * np.sqrt(len(set(group[is_pilot])))
            for port in range(streams):
                signs = (-1) ** (port % 2 * cover + port // (2 * groups) * step)
                own = sequence * signs * (group == port // 2 % groups)
                pilots[0, port, row + step, is_pilot] = own[is_pilot]
    return pilots


def combs(streams, tones, rows=(2, 11), seed=0):
    pilots = np.full((1, streams, 14, tones), np.nan, complex)
    own = np.arange(tones) % streams == np.c_[:streams]
    pilots[0][:, rows] = qpsk(np.random.default_rng(seed), streams, len(rows), tones) * own[:, None]
    return pilots * np.sqrt(streams)


def scattered(tones, seed=0):
    """Two ports that take turns on every third tone of four symbols, as in LTE."""
    random, pilots = np.random.default_rng(seed), np.full((1, 2, 14, tones), np.nan, complex)
    for index, row in enumerate((0, 4, 7, 11)):
        pilots[0, :, row, ::3] = 0
        for port in range(2):
            own = pilots[0, port, row, 3 * ((port + index) % 2) :: 6]
            own[:] = qpsk(random, len(own))
    return pilots


WIFI_TONES = np.r_[-26:0, 1:27]


def preamble(symbols, length=2, seed=0):
    """A preamble and four pilot tones, as in Wi-Fi."""
    pilots = np.random.default_rng(seed).choice([-1.0 + 0j, 1], (1, 1, symbols, 52))
    pilots[0, 0, length:, ~np.isin(abs(WIFI_TONES), (7, 21))] = np.nan
    return pilots


@dataclass
class Simulated:
    received: np.ndarray
    channel: np.ndarray
    bits: np.ndarray
    noise_variance: float

    def nmse_db(self, found, where=True):
        errors, energy = abs(found.channel - self.channel) ** 2, abs(self.channel) ** 2
        return 10 * np.log10(np.sum(errors * where) / np.sum(energy * where))

    def understatement(self, found):
        """Each slot's true error over the stated one."""
        errors = np.sum(abs(found.channel - self.channel) ** 2, (1, 2, 3, 4))
        return errors / found.channel_variance.sum((1, 2, 3, 4))

    def ber(self, found):
        return np.mean(((found.llr > 0) != self.bits)[found.llr != 0])


def simulate(
    pilots,
    snr_db=12,
    antennas=8,
    slots=4,
    modulation="16qam",
    tones=None,
    spread=0.004,
    delay=0.0,
    doppler=0.005,
    offset=0.0,
    jitter=0.0,
    interferer=0.0,
    seed=0,
):
    """Twelve Rayleigh paths of exponential profile, from each stream to each antenna.

    `spread` and `delay` are in symbols, `doppler` and the largest frequency `offset` in spacings,
    and `jitter` is a common phase's step in radians. The `interferer` has two directions.
    """
    random, (_, streams, symbols, count) = np.random.default_rng(seed), pilots.shape
    tones = np.arange(count) - count // 2 if tones is None else tones
    time = np.arange(symbols) * (1 + PREFIX)
    late = np.sort(random.exponential(2.0, (slots, streams, 1, 12)))
    late -= late[..., :1]
    powers = np.exp(-late / 2) / np.exp(-late / 2).sum(-1, keepdims=True)
    gains = gaussian(random, slots, streams, antennas, 12) * np.sqrt(powers)
    shifts = doppler * np.cos(random.uniform(0, 2 * np.pi, gains.shape))
    shifts += offset * random.uniform(-1, 1, (slots, streams, 1, 1))
    waves = np.exp(-2j * np.pi * (late * spread + delay)[..., None] * tones)
    channel = (
        gains[..., None, :] * np.exp(2j * np.pi * shifts[..., None, :] * time[:, None])
    ) @ waves
    channel *= np.exp(1j * jitter * random.normal(size=(slots, 1, 1, symbols, 1)).cumsum(3))
    mapping = constellation(modulation)
    points = random.integers(len(mapping.points), size=(slots, streams, symbols, count))
    sent = np.where(np.isnan(pilots), mapping.points[points], pilots)
    noise = 10 ** (-snr_db / 10)
    received = (channel * sent[:, :, None]).sum(1)
    received += gaussian(random, *received.shape) * np.sqrt(noise)
    directions = gaussian(random, slots, antennas, 2) * np.sqrt(interferer / 2)
    received += (directions @ qpsk(random, slots, 2, symbols * count)).reshape(received.shape)
    return Simulated(received.astype(np.complex64), channel, mapping.labels[points], noise)
