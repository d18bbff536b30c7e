"""neves2012's side studies: the relay's pilot amplitude αΓ, and the error model (19)."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.ofdm import frequency_response
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import power
from unfolded.evaluation.intervals import Interval, Ratio
from unfolded.evaluation.metrics import block_errors
from unfolded.evaluation.monte_carlo import Plan, draw_batches
from unfolded.links.base import Link
from unfolded.links.caching import per_link
from unfolded.links.sfbc_relay import SfbcRelay, SfbcRelayOperator
from unfolded.papers.theory import data_aided_error, noise_variance
from unfolded.receivers.td_mmse import TdMmse, codeword_least_squares
from unfolded.reporting.figures import exact
from unfolded.runs.lab import Lab, Probe

_BATCH = 128


def _batches(plan: Plan) -> Iterator[tuple[Random, int]]:
    blocks = plan.blocks or _BATCH
    for step, done in enumerate(range(0, blocks, _BATCH)):
        yield Random(plan.seed, step=step, precision="double"), min(_BATCH, blocks - done)


def _gains(link: SfbcRelay, random: Random, *shape: int) -> Tensor:
    return frequency_response(link.every_hop.draw(random, *shape)[..., 0], link.subcarriers)


def _amplitudes(link: SfbcRelay, snr_db: float, random: Random, blocks: int) -> Tensor:
    """αΓ of (12), (blocks, tones), from the relay's true channels."""
    gamma = power(_gains(link, random, blocks, 4)).sum(1) / 2
    return (gamma / (gamma + noise_variance(link, snr_db))).sqrt()


@per_link
def _statistics(link: Link, snr_db: float, plan: Plan) -> tuple[np.ndarray, float]:
    """One draw of αΓ, and E|1 - αΓ|²."""
    assert isinstance(link, SfbcRelay)
    deviations = Ratio()
    for random, blocks in _batches(plan):
        amplitudes = _amplitudes(link, snr_db, random, blocks)
        deviations.add((1 - amplitudes).square().mean(1).numpy(), np.ones(blocks))
    example = _amplitudes(link, snr_db, Random(plan.seed, precision="double"), 1)[0]
    return example.numpy(), deviations.errors / deviations.blocks


def amplitude_on_tone(lab: Lab, probe: Probe) -> Interval:
    example = _statistics(probe.build_link(), probe.snr_db, lab.plan)[0]
    return exact(float(example[probe.options["tone"]]))


def siso_error(lab: Lab, probe: Probe) -> Interval:
    return siso_errors(lab, probe).level()


def siso_errors(lab: Lab, probe: Probe) -> Ratio:
    """TD-MMSE on a single antenna, whose pilots have an amplitude unknown to the receiver.

    The option `amplitude` is a constant that becomes part of the channel. `fluctuate` adds a
    Gaussian of variance E|1 - αΓ|² to each pilot. `normalise=False` gives the plain MSE.
    """
    link, options = probe.build_link(), probe.options
    assert isinstance(link, SfbcRelay)
    noise, total = noise_variance(link, probe.snr_db), Ratio()
    variance = _statistics(link, probe.snr_db, lab.plan)[1] if options.get("fluctuate") else 0.0
    for random, blocks in _batches(lab.plan):
        gains = _gains(link, random, blocks) * options.get("amplitude", 1.0)
        on_pilots = gains[:, :: link.pilot_spacing]
        pilots = 1 + random.normal(*on_pilots.shape).real * math.sqrt(2 * variance)
        received = on_pilots * pilots + random.normal(*on_pilots.shape) * math.sqrt(noise)
        count = received.shape[1]
        taps = torch.fft.ifft(received)[:, link.delays % count]
        estimate = link.filter_taps(taps, torch.tensor(noise / count))
        energy = power(gains).mean(1) if options.get("normalise", True) else torch.ones(blocks)
        total.add(power(estimate - gains).mean(1).numpy(), energy.double().numpy())
    return total


def error_model_gap(lab: Lab, probe: Probe, noise_factor: float = 1.0) -> np.ndarray:
    """Replicates of the error of (17) on the direct 2×1 link, in dB above the model (19)."""
    link, squared, wrong = probe.build_link(), Ratio(), Ratio()
    assert isinstance(link, SfbcRelay)
    for observation, truth in draw_batches(link, probe.snr_db, lab.plan, lab.plan.blocks or _BATCH):
        estimate = TdMmse()(observation)[0]
        decided = link.constellation.nearest(estimate.symbols)
        tones = SfbcRelayOperator(observation).received[:, 0]
        gains, _ = codeword_least_squares(link, tones, decided, torch.zeros_like(decided.real))
        error = power(gains - link.off_tones(truth.channels["sd"])).mean((1, 2)).double().cpu()
        squared.add(error.numpy(), np.ones(len(error)))
        errors, symbols = block_errors(estimate, truth)["ser"]
        wrong.add(errors.double().cpu().numpy(), symbols.double().cpu().numpy())
    noise = noise_variance(link, probe.snr_db) * noise_factor
    return 10 * np.log10(squared.replicates() / data_aided_error(noise, wrong.replicates(), 2))
