"""The papers' operation counts, beside the time that our receivers take."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from unfolded.errors import unwarned
from unfolded.evaluation.monte_carlo import Plan, estimates_of
from unfolded.papers.checks import Choices
from unfolded.receivers.making import make_receiver
from unfolded.runs.lab import Probe

COST_COLUMNS = ("Step", "Count", "Sizes", "Operations", "Growth", "Our ms a block", "Growth")
_REPEATS = 3


@dataclass(frozen=True)
class Complexity:
    """`count` takes the link. The time is that of the probe's whole receiver."""

    step: str
    formula: str
    count: Callable[[Any], float]
    probe: Probe
    sizes: Choices

    def measure(self, plan: Plan) -> list[str]:
        probes = [self.probe.but(**changes) for changes in self.sizes.values()]
        counts = [self.count(probe.build_link()) for probe in probes]
        times = [_seconds_a_block(probe, plan) * 1e3 for probe in probes]
        return [
            self.step,
            self.formula,
            " to ".join(self.sizes),
            " to ".join(f"{count:,.0f}" for count in counts),
            f"{counts[-1] / counts[0]:.1f}×",
            " to ".join(f"{each:.2g}" for each in times),
            f"{times[-1] / times[0]:.1f}×",
        ]


def _seconds_a_block(probe: Probe, plan: Plan) -> float:
    link, times = probe.build_link(), []
    blocks = min(link.batch_size, plan.blocks or 1)
    observation, truth = link.draw(
        blocks, probe.snr_db, precision=plan.precision, device=plan.device
    )
    with unwarned():
        receiver = make_receiver(probe.receiver, **probe.options)
        for _ in range(_REPEATS):
            began = time.perf_counter()
            estimates_of(receiver, observation, truth)  # its check for NaN also waits for a GPU
            times.append(time.perf_counter() - began)
    return min(times) / blocks
