"""Monte Carlo evaluation of a receiver on a link, on test blocks."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import torch
from pydantic import Field

from unfolded.channels.tr38901 import CDL_MODELS
from unfolded.dsp.random import Precision, seeded_layers
from unfolded.errors import NumericalError
from unfolded.evaluation.intervals import Interval, Ratio, decibels
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.metrics import block_errors, codeword_errors, symbol_mean_errors
from unfolded.evaluation.mismatch import Mismatch
from unfolded.evaluation.results import Result
from unfolded.links.base import SNR_LIMITS_DB, Link
from unfolded.links.blocks import Observation, Truth, take
from unfolded.settings import Settings, added, as_data, plain
from unfolded.unfolding.origin import current_origin, fingerprint
from unfolded.unfolding.own_layers import evaluating
from unfolded.unfolding.receiver import Receiver, run
from unfolded.unfolding.states import Estimate

Blocks = Annotated[int, Field(ge=1, le=10**9)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Snr = Annotated[float, Field(ge=SNR_LIMITS_DB[0], le=SNR_LIMITS_DB[1])]
ScoredSplit = Literal["test", "validation"]

# Called after each batch with the blocks done and the most that the point will run.
Progress = Callable[[int, int], None]

_CAP_IN_SYMBOLS = 12_800_000
_FEWEST_BLOCKS, _WORD_ERRORS = 20, 100


class Stop(Settings):
    """Without `blocks`, a point ends once it has `errors` bit errors and its BER's interval is
    within ±`width` of the value, or at `max_blocks` (default: 12.8 million symbols). An
    estimator's point ends once its NMSE is known as well."""

    prefix: ClassVar[str] = "stop."

    errors: Annotated[int, Field(ge=1)] = 1000
    width: Annotated[float, Field(gt=0)] = 0.05
    max_blocks: Blocks | None = None


class Plan(Settings):
    """How each point is run."""

    blocks: Blocks | None = None
    seed: Seed = 0
    precision: Precision = "single"
    device: str = "cpu"
    stop: Stop = Stop()
    mismatch: Mismatch = Mismatch()
    split: ScoredSplit = added("test")


@dataclass
class Tally:
    """The running totals of one point, for each iteration and metric."""

    batches: int = 0
    seconds: float = 0.0  # in the receiver alone
    ratios: list[dict[str, Ratio]] = field(default_factory=list)

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        ratios = [{name: Ratio(**ratio) for name, ratio in row.items()} for row in saved["ratios"]]
        return cls(saved["batches"], saved["seconds"], ratios)

    @property
    def blocks(self) -> int:
        return self.leading.blocks if self.ratios else 0

    @property
    def leading(self) -> Ratio:
        """The last iteration's bit errors or, of an estimator, its channel's error."""
        return self.ratios[-1].get("ber") or self.ratios[-1]["nmse_db"]

    def add(self, estimates: list[Any], truth: Truth, link: Link) -> None:
        self.batches += 1
        self.ratios = self.ratios or [{} for _ in estimates]
        previous = None
        for estimate, ratios in zip(estimates, self.ratios, strict=True):
            if estimate is not previous:  # once every block has converged, estimates repeat
                errors, previous = block_errors(estimate, truth), estimate
                if link.reports_symbol_mean and "end_to_end" in estimate.channels:
                    errors["nmse_by_symbol_db"] = symbol_mean_errors(estimate, truth)
            decoded = codeword_errors(estimate, truth) if ratios is self.ratios[-1] else {}
            for name, parts in (errors | decoded).items():
                wrong, total = (part.double().cpu().numpy() for part in parts)
                needs_median = link.reports_median and name == "nmse_db"
                ratios.setdefault(name, Ratio()).add(wrong, total, needs_median)
                if truth.rows is not None:
                    ratios[name].attribute(wrong, total, truth.rows.cpu().numpy(), truth.pool)

    def intervals(self, iteration: int = -1) -> dict[str, Interval]:
        # Progress from an older release lacks the first blocks of a metric that was added since.
        ratios = {name: r for name, r in self.ratios[iteration].items() if r.blocks == self.blocks}
        found = {k: r.level() if k.endswith("_db") else r.rate() for k, r in ratios.items()}
        if "nmse_db" in ratios and ratios["nmse_db"].histogram:
            found["nmse_median_db"] = ratios["nmse_db"].median()
        return found

    def meets(self, stop: Stop) -> bool:
        if self.blocks < _FEWEST_BLOCKS:
            return False
        # No number of blocks narrows what a file's few rows add.
        leading = replace(self.leading, stretches=[])
        if "ber" not in self.ratios[-1]:
            value, _, high = leading.level()
            return high - value <= decibels(1 + stop.width)
        words = self.ratios[-1].get("bler")
        if words and words.errors < min(stop.errors, _WORD_ERRORS):
            return False
        value, low, high = leading.rate()
        return leading.errors >= stop.errors and high - low <= 2 * stop.width * value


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


def measure(
    link: Link,
    receiver: Receiver,
    snr_db: float,
    plan: Plan,
    journal: Journal | None = None,
    progress: Progress | None = None,
    label: str = "",
) -> Tally:
    """Run one point, continuing from whatever `journal` holds of it."""
    origin = current_origin(receiver)
    key = repr((link, receiver.name, receiver.options, origin, snr_db, plan))
    key += label + ("" if origin else fingerprint(receiver))
    key += _corrections(link, plan)
    saved = journal.get(key) if journal else None
    tally = Tally.restore(saved) if saved else Tally()
    most = plan.blocks or plan.stop.max_blocks or max(_CAP_IN_SYMBOLS // link.symbol_count, 100)
    mismatch = Mismatch() if receiver.needs_truth else plan.mismatch
    assumed = mismatch.assumed(link)
    receiver.to(plan.device)
    batches = draw_batches(link, snr_db, plan, most, first=tally.batches)
    while tally.blocks < most and not (plan.blocks is None and tally.meets(plan.stop)):
        observation, truth = next(batches)
        observation = mismatch.mislead(observation, assumed, tally.blocks)
        began = time.perf_counter()
        with seeded_layers(plan.seed, tally.batches):
            estimates = estimates_of(receiver, observation, truth)
        tally.seconds += time.perf_counter() - began
        if mismatch.gain_db:  # or the loudest blocks would decide the NMSE
            estimates = [
                replace(each, channels=mismatch.amplified(each.channels, tally.blocks, -1))
                for each in estimates
            ]
        tally.add(estimates, truth, link)
        if journal and journal.is_due:
            journal.put(key, asdict(tally))
        if progress:
            progress(tally.blocks, most)
    if journal and (not saved or saved["batches"] != tally.batches):
        journal.put(key, asdict(tally))
    return tally


def _corrections(link: Link, plan: Plan) -> str:
    """Marks the points whose blocks an earlier release drew wrongly, so that they start anew."""
    corrected = {
        "by distinct rows": link.channel_file,
        "at the stated speed": link.profile in CDL_MODELS,
        "gains by place": plan.mismatch.gain_db,
    }
    return "".join(mark for mark, applies in corrected.items() if applies)


def point_results(
    link: Link, receiver: Receiver, snr_db: float, plan: Plan, tally: Tally, label: str = ""
) -> list[Result]:
    changes = link.changes() + receiver.options.changes() + plan.mismatch.changes()
    changes += ["precision=double"] * (plan.precision == "double")
    changes += ["split=validation"] * (plan.split == "validation")
    origin = current_origin(receiver)
    shared: dict[str, Any] = {"blocks": tally.blocks, "seed": plan.seed, "label": label}
    shared |= {"settings": " ".join(changes), "config": _config(link, receiver, plan)}
    shared["weights"], shared["recipe"] = (origin.source, origin.recipe) if origin else ("", "")
    return [
        Result(link.name, receiver.name, float(snr_db), iteration, metric, *interval, **shared)
        for iteration in range(len(tally.ratios))
        for metric, interval in _with_goodput(link, tally.intervals(iteration)).items()
    ]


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
