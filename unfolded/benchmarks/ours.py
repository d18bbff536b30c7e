"""The work of this package, and of the printed equations, that the benchmark times."""

import tempfile
from pathlib import Path

import numpy as np
import torch

from unfolded.benchmarks.timing import Work
from unfolded.benchmarks.transcription import PrintedEquations, quantise
from unfolded.channels.fading import Hop
from unfolded.channels.profiles import tap_powers
from unfolded.dsp.ofdm import convolve, to_tones
from unfolded.dsp.random import Precision, Random
from unfolded.evaluation.metrics import score
from unfolded.evaluation.monte_carlo import Plan
from unfolded.evaluation.schedule import measure
from unfolded.links import make_link
from unfolded.links.blocks import Observation, Truth
from unfolded.links.mimo_uplink import MimoUplink
from unfolded.links.multi_relay import MultiRelay
from unfolded.links.sfbc_relay import SfbcRelay
from unfolded.receivers.making import make_receiver
from unfolded.receivers.oracles import PerfectCsi
from unfolded.reporting.learned import training_speed
from unfolded.training.job import Job
from unfolded.training.losses import deep_loss
from unfolded.training.settings import TrainerSettings
from unfolded.unfolding.gradients import Backward

SNR_DB = 20.0
# The time-varying channel: mobile_relay's symbol, at its sample rate and Doppler.
SAMPLES, SAMPLE_RATE_HZ, DOPPLER_HZ, DELAY_SPREAD_NS = 576, 5e6, 1000.0, 100.0
# How often expectation propagation filters: at its start, and in each iteration.
EP_FILTERS = 9
_PRINTED_BLOCKS = 48
_TRAINING_STEPS = 10


def relay_batch(
    subcarriers: int = 128, precision: Precision = "single"
) -> tuple[Observation, Truth]:
    link = MultiRelay(subcarriers=subcarriers, pilots=subcarriers // 8)
    return link.draw(link.batch_size, SNR_DB, precision=precision)


def sfbc_batch() -> tuple[Observation, Truth]:
    return SfbcRelay().draw(256, 6.0)


def uplink_slot() -> tuple[Observation, Truth]:
    """4 users and 16 antennas, on 16-QAM."""
    return MimoUplink().draw(1, 3.0)


def ep(form: str) -> Work:
    (observation, truth), options = uplink_slot(), {"form": form, "iterations": EP_FILTERS - 1}
    receiver = make_receiver("true_channel+ep", detector=options)
    return Work(lambda: receiver(observation, truth)[-1].bits.numpy(), len(truth.bits))


def vi(precision: Precision) -> Work:
    observation, receiver = relay_batch(precision=precision)[0], make_receiver("vi")
    return Work(lambda: receiver(observation)[-1].bits.numpy(), len(observation.samples))


def printed_vi() -> Work:
    observation = relay_batch(precision="double")[0]
    printed = PrintedEquations(MultiRelay(), float(observation.noise_variance[0]))
    samples, pilots = observation.samples[:, 0].numpy(), observation.pilots.numpy()

    def run() -> np.ndarray:
        relaxed = [printed.vi(samples[i], pilots[i])[-1][1] for i in range(_PRINTED_BLOCKS)]
        symbols = quantise(np.array(relaxed))
        return np.stack([symbols.real < 0, symbols.imag < 0], -1)

    return Work(run, _PRINTED_BLOCKS)


def lmmse(subcarriers: int) -> Work:
    (observation, truth), receiver = relay_batch(subcarriers), PerfectCsi()
    return Work(lambda: receiver(observation, truth)[0].bits.numpy(), len(truth.bits))


def time_channel() -> Work:
    powers = tap_powers("tdl_a", 1, SAMPLE_RATE_HZ, DELAY_SPREAD_NS)
    hop = Hop.jakes(powers, (DOPPLER_HZ / SAMPLE_RATE_HZ,), SAMPLES)
    sent, random = torch.ones(512, SAMPLES, dtype=torch.complex64), Random(0)
    return Work(lambda: convolve(hop.draw(random, len(sent)), sent).numpy(), len(sent))


def pilot_mmse() -> Work:
    observation, link = sfbc_batch()[0], SfbcRelay()
    tones = to_tones(observation.samples[:, 0])
    error = observation.noise_variance[:, None, None] / link.pilots_per_antenna
    return Work(lambda: link.filter_taps(link.pilot_taps(tones), error)[:, 0].numpy(), len(tones))


def receiver_ber(name: str, weights: str | None, snr_db: float) -> Work:
    link = MultiRelay()
    receiver = make_receiver(name, weights=weights, link=link)
    batches = [link.draw(link.batch_size, snr_db, step=step) for step in range(2)]

    def run() -> float:
        return float(np.mean([score(receiver(seen)[-1], truth)["ber"] for seen, truth in batches]))

    return Work(run, len(batches) * link.batch_size)


def from_cold(name: str, subcarriers: int) -> Work:
    """Time the set-up, simulation, receiver and metrics, on two batches."""
    runs = iter(range(10**6))

    def run() -> None:
        # A Doppler that no cache has seen makes every repeat pay for its set-up.
        doppler = 0.05 - next(runs) * 1e-9
        link = MultiRelay(subcarriers=subcarriers, pilots=subcarriers // 8, doppler_sr=doppler)
        measure(link, make_receiver(name), SNR_DB, Plan(blocks=2**18 // subcarriers))

    return Work(run, 2**18 // subcarriers)


def monte_carlo(link_name: str, name: str, weights: str | None) -> Work:
    link = make_link(link_name)
    receiver, blocks = make_receiver(name, weights=weights, link=link), 3 * link.batch_size
    snr_db, plan = sum(link.snr_range_db) / 2, Plan(blocks=blocks)
    return Work(lambda: measure(link, receiver, snr_db, plan).blocks, blocks)


def training(name: str) -> Work:
    """Time a training, which returns its steps a second and the share that makes data."""
    from unfolded.training.fit import fit

    def run() -> tuple[float, float]:
        settings = TrainerSettings(max_steps=_TRAINING_STEPS, validation_batches=1)
        job = Job(MultiRelay(), make_receiver(name), settings, 0, "single", "cpu")
        with tempfile.TemporaryDirectory() as folder, torch.enable_grad():
            return training_speed(fit(job, Path(folder), lambda *_: None))

    return Work(run, _TRAINING_STEPS)


def deep_step(layers: int, recompute: bool) -> Work:
    """Time a training step of `soft` on 64-QAM, where few blocks settle. Returns the loss."""
    observation, truth = MultiRelay(modulation="64qam").draw(256, 40.0, split="train")
    receiver = make_receiver("soft", iterations=layers).unfold()

    def run() -> float:
        with torch.enable_grad(), Backward(recompute=recompute).applied():
            loss = deep_loss(receiver(observation), truth, "bits", 1)
            loss.backward()
        return loss.item()

    return Work(run, 1)
