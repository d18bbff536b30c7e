"""What a receiver costs: its learned values, and its multiplications and time for a block."""

import statistics
import time
from contextlib import nullcontext
from dataclasses import dataclass

from torch import nn

from unfolded.dsp.random import seeded_layers
from unfolded.evaluation.monte_carlo import Plan, draw_batches, estimates_of
from unfolded.evaluation.multiplications import Multiplications
from unfolded.links.base import Link
from unfolded.unfolding.receiver import Receiver

_TIMED_RUNS = 3


@dataclass(frozen=True)
class Cost:
    """What `cost` returns.

    Attributes:
        learned_values: the real numbers that training sets.
        multiplications: real ones, for one block. A complex product counts as four.
        seconds: for one block of a full batch, on this machine.
    """

    learned_values: int
    multiplications: float
    seconds: float


def measure_cost(receiver: Receiver, link: Link, snr_db: float, plan: Plan) -> Cost:
    """The cost on the plan's first batch. Tables that depend only on the link do not count."""
    given = receiver, link, snr_db, plan
    seconds = seconds_a_block(*given)
    return Cost(learned_count(receiver), multiplications_a_block(*given, link.batch_size), seconds)


def multiplications_a_block(
    receiver: Receiver, link: Link, snr_db: float, plan: Plan, blocks: int
) -> float:
    """The mean over the plan's first `blocks`, counted after a run that makes the tables."""
    batch, counted = next(draw_batches(link, snr_db, plan, blocks)), Multiplications()
    receiver.to(plan.device)
    for counting in (nullcontext(), counted):
        with seeded_layers(plan.seed), counting:
            estimates_of(receiver, *batch)
    return counted.count / blocks


def seconds_a_block(receiver: Receiver, link: Link, snr_db: float, plan: Plan) -> float:
    """The median of a few runs of the plan's first batch, after one that makes the tables."""
    batch, times = next(draw_batches(link, snr_db, plan, link.batch_size)), []
    receiver.to(plan.device)
    for _ in range(1 + _TIMED_RUNS):
        began = time.perf_counter()
        with seeded_layers(plan.seed):
            estimates_of(receiver, *batch)
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:]) / link.batch_size


def learned_count(module: nn.Module) -> int:
    sized = (each for each in module.parameters() if not nn.parameter.is_lazy(each))
    return sum(each.numel() * (1 + each.is_complex()) for each in sized)
