"""One point of a Monte Carlo evaluation: its batches, their errors and its results."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Annotated, Any, Literal

import torch
from pydantic import Field

from unfolded.channels.tr38901 import CDL_MODELS
from unfolded.dsp.random import Precision, seeded_layers
from unfolded.errors import NumericalError
from unfolded.evaluation.intervals import Interval
from unfolded.evaluation.mismatch import Mismatch
from unfolded.evaluation.results import Result
from unfolded.evaluation.tally import BatchErrors, Blocks, Stop, Tally
from unfolded.links.base import SNR_LIMITS_DB, Link
from unfolded.links.blocks import Observation, Truth, take
from unfolded.links.caching import per_link
from unfolded.settings import Settings, added, as_data, plain
from unfolded.unfolding.origin import current_origin, fingerprint
from unfolded.unfolding.own_layers import evaluating
from unfolded.unfolding.receiver import Receiver, run
from unfolded.unfolding.states import Estimate

Seed = Annotated[int, Field(ge=0, lt=2**63)]
Snr = Annotated[float, Field(ge=SNR_LIMITS_DB[0], le=SNR_LIMITS_DB[1])]
ScoredSplit = Literal["test", "validation"]

_CAP_IN_SYMBOLS = 12_800_000
# A forecast from few blocks is rough, so it counts only up to this multiple of them.
_TRUSTED_GROWTH = 4


class Plan(Settings):
    """How each point is run."""

    blocks: Blocks | None = None
    seed: Seed = 0
    precision: Precision = "single"
    device: str = "cpu"
    stop: Stop = Stop()
    mismatch: Mismatch = Mismatch()
    split: ScoredSplit = added("test")


def draw_batches(
    link: Link, snr_db: float, plan: Plan, blocks: int, first: int = 0
) -> Iterator[tuple[Observation, Truth]]:
    """Draw the plan's blocks from batch `first` on. A block does not depend on their count."""
    size, draw = link.batch_size, partial(link.draw, precision=plan.precision, device=plan.device)
    for step in range(first, math.ceil(blocks / size)):
        observation, truth = draw(size, snr_db, plan.seed, split=plan.split, step=step)
        wanted = slice(blocks - step * size)
        yield take(observation, wanted), take(truth, wanted)


def estimates_of(receiver: Receiver, observation: Observation, truth: Truth | None) -> list[Any]:
    """Run a receiver in evaluation mode and without gradients, and refuse what is not finite."""
    with torch.no_grad(), evaluating(receiver):
        estimates = run(receiver, observation, truth)
    for index, estimate in enumerate(estimates):
        parts = list(estimate.channels.values())
        parts += [estimate.llr] if isinstance(estimate, Estimate) else []
        # A sum is finite only if every term is, and it costs less than testing each.
        if not all(part.sum().isfinite() for part in parts):
            raise NumericalError(f"{receiver.name} gave NaN or infinity at iteration {index}")
    return estimates


@dataclass(eq=False)
class Point:
    """One receiver on one link at one SNR, with what has been measured of it so far."""

    link: Link
    receiver: Receiver
    snr_db: float
    plan: Plan
    label: str = ""
    tally: Tally = field(default_factory=Tally)

    @cached_property
    def key(self) -> str:
        """The text by which its saved progress is found."""
        link, receiver, origin = self.link, self.receiver, current_origin(self.receiver)
        key = repr((link, receiver.name, receiver.options, origin, self.snr_db, self.plan))
        key += self.label + ("" if origin else fingerprint(receiver))
        return key + _corrections(link, self.plan)

    @cached_property
    def most_blocks(self) -> int:
        usual = max(_CAP_IN_SYMBOLS // (self.link.symbol_count or self.link.block_values), 100)
        return self.plan.blocks or self.plan.stop.max_blocks or usual

    def batches_left(self, at_most: bool = False) -> int:
        """How many more batches it is likely to need, or can need `at_most`. 0 once it is done."""
        blocks, wanted = self.tally.blocks, float(self.most_blocks)
        if self.plan.blocks is None and not at_most:
            trusted = _TRUSTED_GROWTH * blocks or math.inf
            wanted = min(wanted, self.tally.blocks_needed(self.plan.stop), trusted)
        return max(math.ceil((wanted - blocks) / self.link.batch_size), 0)

    def score(self, step: int) -> BatchErrors:
        """Receive the batch of this number. Its errors depend on no other batch."""
        link, receiver, plan = self.link, self.receiver.to(self.plan.device), self.plan
        mismatch, first = (
            Mismatch() if receiver.needs_truth else plan.mismatch,
            step * link.batch_size,
        )
        observation, truth = next(draw_batches(link, self.snr_db, plan, self.most_blocks, step))
        observation = mismatch.mislead(observation, _assumed(link, mismatch) or link, first)
        began = time.perf_counter()
        with seeded_layers(plan.seed, step):
            estimates = estimates_of(receiver, observation, truth)
        seconds = time.perf_counter() - began
        if mismatch.gain_db:  # or the loudest blocks would decide the NMSE
            estimates = [
                replace(each, channels=mismatch.amplified(each.channels, first, -1))
                for each in estimates
            ]
        return BatchErrors.of(estimates, truth, link, seconds)

    def results(self) -> list[Result]:
        """A row for each iteration and metric."""
        link, receiver, plan, tally = self.link, self.receiver, self.plan, self.tally
        changes = link.changes() + receiver.options.changes() + plan.mismatch.changes()
        changes += ["precision=double"] * (plan.precision == "double")
        changes += ["split=validation"] * (plan.split == "validation")
        origin, level = current_origin(receiver), float(self.snr_db)
        shared: dict[str, Any] = {"blocks": tally.blocks, "seed": plan.seed, "label": self.label}
        shared |= {"settings": " ".join(changes), "config": _config(link, receiver, plan)}
        shared["weights"], shared["recipe"] = (origin.source, origin.recipe) if origin else ("", "")
        return [
            Result(link.name, receiver.name, level, iteration, metric, *interval, **shared)
            for iteration in range(len(tally.ratios))
            for metric, interval in _with_goodput(link, tally.intervals(iteration)).items()
        ]


@per_link
def _assumed(link: Link, mismatch: Mismatch) -> Link | None:
    """The link that the receiver is told, if it is another. All batches share its tables."""
    return None if (assumed := mismatch.assumed(link)) is link else assumed


def _corrections(link: Link, plan: Plan) -> str:
    """Marks the points whose blocks an earlier release drew wrongly, so that they start anew."""
    corrected = {
        "by distinct rows": link.channel_file,
        "at the stated speed": link.profile in CDL_MODELS,
        "gains by place": plan.mismatch.gain_db,
    }
    return "".join(mark for mark, applies in corrected.items() if applies)


def _with_goodput(link: Link, intervals: dict[str, Interval]) -> dict[str, Interval]:
    if link.channel_code is None or "bler" not in intervals:
        return intervals
    value, high, low = (link.channel_code.peak_goodput * (1 - rate) for rate in intervals["bler"])
    return intervals | {"goodput": Interval(value, low, high)}


def _config(link: Link, receiver: Receiver, plan: Plan) -> dict[str, Any]:
    config = link.by_key() | receiver.options.by_key()
    config["receiver.iterations"] = receiver.depth_on(link)
    if not receiver.has_step:
        del config["receiver.iterations"]
    config |= plan.mismatch.by_key() | {"precision": plan.precision, "split": plan.split}
    if origin := current_origin(receiver):
        trainer = origin.training.get("trainer", {})
        config |= {f"trainer.{key}": value for key, value in trainer.items()}
    return plain(as_data(config))
