"""The same work done by Sionna, on the same inputs. Its inputs are laid out before timing."""

import numpy as np
import scipy.constants
import scipy.linalg
import torch

from unfolded.benchmarks import ours
from unfolded.benchmarks.timing import Work
from unfolded.benchmarks.transcription import PrintedEquations
from unfolded.dsp.ofdm import to_tones
from unfolded.links.mimo_uplink import MimoUplink
from unfolded.links.multi_relay import MultiRelay
from unfolded.links.sfbc_relay import SfbcRelay

PILOT_BLOCKS = 8


def lmmse(subcarriers: int) -> Work:
    from sionna.phy.mimo import lmmse_equalizer

    observation, truth = ours.relay_batch(subcarriers)
    assert isinstance(observation.link, MultiRelay)
    printed = PrintedEquations(observation.link, float(observation.noise_variance[0]))
    blocks = 2**13 // subcarriers
    taps, pilots = truth.channels["end_to_end"].numpy(), observation.pilots.numpy()
    systems = [printed.system(taps[i].T, pilots[i]) for i in range(blocks)]
    matrix, offset = (
        torch.tensor(np.array(part)).to(torch.complex64) for part in zip(*systems, strict=True)
    )
    received = observation.samples[:blocks, 0] - offset
    noise = printed.noise * torch.eye(subcarriers, dtype=torch.complex64)

    def run() -> np.ndarray:
        # The noise is white already, and Sionna is faster when it does not whiten.
        symbols, _ = lmmse_equalizer(received, matrix, noise, whiten_interference=False)
        return (torch.view_as_real(symbols) < 0).numpy()

    return Work(run, blocks)


def ep() -> Work:
    from sionna.phy.mimo import EPDetector

    (observation, truth), link = ours.uplink_slot(), MimoUplink()
    operator, bits = link.operator(observation), link.constellation.bits_per_symbol
    received = link.at_data(operator.by_antenna(operator.received))[0].T.contiguous()
    matrix = link.at_data(truth.channels["end_to_end"])[0].permute(2, 1, 0).contiguous()
    # Sionna is faster with one covariance for all tones than with one for each.
    noise = observation.noise_variance[0] * torch.eye(link.antennas, dtype=received.dtype)
    detector = EPDetector("bit", bits, l=ours.EP_FILTERS, beta=0.93)  # the damping of ours

    def run() -> np.ndarray:
        return (detector(received, matrix, noise) > 0).transpose(0, 1).reshape(1, -1, bits).numpy()

    return Work(run, len(truth.bits))


def time_channel() -> Work:
    from sionna.phy import config
    from sionna.phy.channel import TimeChannel
    from sionna.phy.channel.tr38901 import TDL

    config.seed, carrier = 0, 5e9
    speed = ours.DOPPLER_HZ / carrier * scipy.constants.c
    model = TDL("A", ours.DELAY_SPREAD_NS * 1e-9, carrier, min_speed=speed, max_speed=speed)
    channel = TimeChannel(model, ours.SAMPLE_RATE_HZ, ours.SAMPLES, maximum_delay_spread=1e-6)
    sent = torch.ones(32, 1, 1, ours.SAMPLES, dtype=torch.complex64)
    return Work(
        lambda: torch.cat([channel(sent)[:, 0, 0] for _ in range(8)]).numpy(), 8 * len(sent)
    )


def pilot_mmse() -> Work:
    from sionna.phy.ofdm import LMMSEChannelEstimator, PilotPattern, ResourceGrid

    observation, link = ours.sfbc_batch()[0], SfbcRelay()
    mask = link.pilot_grid[0].real.astype(bool).reshape(1, 1, 1, -1)
    pattern = PilotPattern(mask, np.ones((1, 1, link.pilots_per_antenna), np.complex64))
    grid = ResourceGrid(1, link.subcarriers, 15e3, pilot_pattern=pattern)
    covariance = scipy.linalg.circulant(np.fft.fft(link.every_hop.powers, link.subcarriers))
    estimator = LMMSEChannelEstimator(
        grid,
        torch.ones(1, 1, dtype=torch.complex64),
        torch.tensor(covariance).to(torch.complex64),
        order="t-f",
    )
    tones = to_tones(observation.samples[:PILOT_BLOCKS, None, None, :1])
    noise = observation.noise_variance[0]
    return Work(lambda: estimator(tones, noise)[0].flatten(1).numpy(), PILOT_BLOCKS)
