"""What the benchmark measures, and how it checks that both sides did the same work."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from unfolded.benchmarks import ours, sionna_peer
from unfolded.benchmarks.timing import Work
from unfolded.dsp.random import Precision
from unfolded.evaluation.intervals import decibels
from unfolded.studies.receivers import STUDIES

Agreement = tuple[bool, str]


@dataclass(frozen=True)
class Case:
    """`check` takes our output, and the other side's if there is one. `target` is a speed-up."""

    work: Callable[[], Work]
    against: str = ""
    other: Callable[[], Work] | None = None
    target: float | None = None
    check: Callable[[Any, Any], Agreement] = lambda *_: (True, "")

    @property
    def needs_sionna(self) -> bool:
        return self.against.startswith("Sionna")


def same_bits(first: np.ndarray, second: np.ndarray) -> Agreement:
    differing = int(np.sum(first[: len(second)] != second))
    return differing <= 2e-3 * second.size, f"{differing} of {second.size} bits differ"


def same_fading(first: np.ndarray, second: np.ndarray) -> Agreement:
    """The two generators differ, so their power and their correlation are compared."""
    powers = [float(np.mean(np.abs(y[:, 32]) ** 2)) for y in (first, second)]
    changes = [float(np.mean(np.abs(y[:, 532] - y[:, 32]) ** 2)) for y in (first, second)]
    agree = all(abs(a - b) < 0.25 * max(a, b) for a, b in (powers, changes))
    text = "power {:.2f} and {:.2f}; mean square change over 500 samples {:.2f} and {:.2f}"
    return agree, text.format(*powers, *changes)


def same_nmse(first: np.ndarray, second: np.ndarray) -> Agreement:
    true = ours.sfbc_batch()[1].channels["sd"][: len(second), 0].numpy()
    levels = [
        decibels(np.sum(np.abs(found[: len(second)] - true) ** 2) / np.sum(np.abs(true) ** 2))
        for found in (first, second)
    ]
    return abs(levels[0] - levels[1]) <= 0.01, "NMSE {:.3f} and {:.3f} dB".format(*levels)


def no_more_errors(first: np.ndarray, second: np.ndarray) -> Agreement:
    sent = ours.uplink_slot()[1].bits.numpy()
    rates = [float(np.mean(bits != sent)) for bits in (first, second)]
    return rates[0] <= 1.02 * rates[1], "BER {:.4f} against {:.4f}".format(*rates)


def lower_ber(first: float, second: float) -> Agreement:
    return first < second, f"BER {first:.4f} against {second:.4f}"


def same_loss(first: float, second: float) -> Agreement:
    return abs(first - second) < 1e-4, f"loss {first:.4f} and {second:.4f}"


def data_share(speed: tuple[float, float], _: None) -> Agreement:
    steps, share = speed
    return True, f"within the loop: {steps:.1f} steps a second, {share:.0%} of a step makes data"


def _vi(precision: Precision, against: str, target: float | None = None) -> Case:
    return Case(partial(ours.vi, precision), against, ours.printed_vi, target, same_bits)


def _lmmse(size: int, target: float) -> Case:
    own, theirs = partial(ours.lmmse, size), partial(sionna_peer.lmmse, size)
    return Case(own, "Sionna lmmse_equalizer", theirs, target, same_bits)


def _ep(form: str, check: Callable[[Any, Any], Agreement]) -> Case:
    return Case(partial(ours.ep, form), "Sionna EPDetector", sionna_peer.ep, 20, check)


def _soft(snr_db: float) -> Case:
    soft = partial(ours.receiver_ber, "soft", "pretrained", snr_db)
    return Case(soft, "classical vi", partial(ours.receiver_ber, "vi", None, snr_db), 1, lower_ber)


def _wide(name: str) -> Case:
    wide, narrow = partial(ours.from_cold, name, 2048), partial(ours.from_cold, name, 128)
    return Case(wide, "128 subcarriers", narrow, 1 / 25)


def _recomputing(layers: int) -> Case:
    recomputed, kept = partial(ours.deep_step, layers, True), partial(ours.deep_step, layers, False)
    return Case(recomputed, "every layer kept", kept, check=same_loss)


CASES = {
    "vi": _vi("double", "the printed equations", target=200),
    "vi_single": _vi("single", "the printed equations, in double"),
    "lmmse_128": _lmmse(128, target=10),
    "lmmse_512": _lmmse(512, target=100),
    "time_channel": Case(
        ours.time_channel, "Sionna TimeChannel", sionna_peer.time_channel, 50, same_fading
    ),
    "pilot_mmse": Case(
        ours.pilot_mmse, "Sionna LMMSEChannelEstimator", sionna_peer.pilot_mmse, 1000, same_nmse
    ),
    "ep": _ep("complex", no_more_errors),
    "ep_real": _ep("real", same_bits),
    **{f"soft_{snr_db}_db": _soft(snr_db) for snr_db in (10, 20, 30)},
    **{f"{name}_2048": _wide(name) for name in ("vi", "soft")},
    **{
        f"{link}_{name}": Case(partial(ours.monte_carlo, link, name, weights))
        for link, study in STUDIES.items()
        for name, weights in ((study.probe.receiver, None), ("soft", "pretrained"))
    },
    "train_vi": Case(partial(ours.training, "vi"), check=data_share),
    "train_soft": Case(partial(ours.training, "soft"), check=data_share),
    **{f"recompute_{layers}": _recomputing(layers) for layers in (8, 32)},
}
