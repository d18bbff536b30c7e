"""The errors of one batch, their running totals over a point, and the rule that ends it."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from unfolded.evaluation.intervals import Interval, Ratio, decibels
from unfolded.evaluation.metrics import block_errors, codeword_errors, symbol_mean_errors
from unfolded.links.base import Link
from unfolded.links.blocks import Truth
from unfolded.settings import Settings

Blocks = Annotated[int, Field(ge=1, le=10**9)]

_FEWEST_BLOCKS, _WORD_ERRORS = 20, 100


class Stop(Settings):
    """Without `blocks`, a point ends once it has `errors` bit errors and its BER's interval is
    within ±`width` of the value, or at `max_blocks` (default: 12.8 million symbols). An
    estimator's point ends once its NMSE is known as well."""

    prefix: ClassVar[str] = "stop."

    errors: Annotated[int, Field(ge=1)] = 1000
    width: Annotated[float, Field(gt=0)] = 0.05
    max_blocks: Blocks | None = None


@dataclass(frozen=True)
class BatchErrors:
    """For each iteration and metric: each block's error, and what that error is a share of."""

    by_iteration: list[dict[str, tuple[np.ndarray, ...]]]
    seconds: float  # in the receiver alone
    rows: np.ndarray | None  # as in `Truth`
    pool: int

    @classmethod
    def of(cls, estimates: list[Any], truth: Truth, link: Link, seconds: float) -> Self:
        def arrays(errors: dict[str, Any]) -> dict[str, tuple[np.ndarray, ...]]:
            return {k: tuple(x.double().cpu().numpy() for x in pair) for k, pair in errors.items()}

        found: list[dict[str, tuple[np.ndarray, ...]]] = []
        for index, estimate in enumerate(estimates):
            if index and estimate is estimates[index - 1]:  # every block has converged
                found.append(found[-1])
                continue
            errors = block_errors(estimate, truth)
            if link.reports_symbol_mean and "end_to_end" in estimate.channels:
                errors["nmse_by_symbol_db"] = symbol_mean_errors(estimate, truth)
            found.append(arrays(errors))
        found[-1] = found[-1] | arrays(codeword_errors(estimates[-1], truth))
        rows = None if truth.rows is None else truth.rows.cpu().numpy()
        return cls(found, seconds, rows, truth.pool)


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

    def add(self, batch: BatchErrors, keeps_median: bool) -> None:
        self.batches += 1
        self.seconds += batch.seconds
        self.ratios = self.ratios or [{} for _ in batch.by_iteration]
        for errors, ratios in zip(batch.by_iteration, self.ratios, strict=True):
            for name, (wrong, total) in errors.items():
                ratios.setdefault(name, Ratio()).add(
                    wrong, total, keeps_median and name == "nmse_db"
                )
                if batch.rows is not None:
                    ratios[name].attribute(wrong, total, batch.rows, batch.pool)

    def intervals(self, iteration: int = -1) -> dict[str, Interval]:
        # Progress from an older release lacks the first blocks of a metric that was added since.
        ratios = {name: r for name, r in self.ratios[iteration].items() if r.blocks == self.blocks}
        found = {k: r.level() if k.endswith("_db") else r.rate() for k, r in ratios.items()}
        if "nmse_db" in ratios and ratios["nmse_db"].histogram:
            found["nmse_median_db"] = ratios["nmse_db"].median()
        return found

    def blocks_needed(self, stop: Stop) -> float:
        """A forecast of the blocks that `stop` asks for. It is met once there are that many."""
        if self.blocks < _FEWEST_BLOCKS:
            return _FEWEST_BLOCKS
        # No number of blocks narrows what a file's few rows add.
        leading = replace(self.leading, stretches=[])
        if "ber" not in self.ratios[-1]:
            value, _, high = leading.level()
            return self.blocks * ((high - value) / decibels(1 + stop.width)) ** 2
        words = self.ratios[-1].get("bler")
        if not leading.errors or (words and not words.errors):
            return math.inf
        value, low, high = leading.rate()
        factors = [stop.errors / leading.errors, ((high - low) / (2 * stop.width * value)) ** 2]
        factors += [min(stop.errors, _WORD_ERRORS) / words.errors] if words else []
        return self.blocks * max(factors)
