"""Results of runs that differ only in their seeds, averaged."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from unfolded.evaluation.intervals import decibels, student_t
from unfolded.evaluation.results import Result


def average_over_seeds(results: Iterable[Result]) -> list[Result]:
    """One row for each point. Weights from one recipe count as seeds of the same curve."""
    points: dict[tuple[object, ...], dict[tuple[int, str], Result]] = defaultdict(dict)
    sources: dict[tuple[object, ...], set[str]] = defaultdict(set)
    for row in results:
        curve = (row.link, row.receiver, row.settings, row.recipe or row.weights, row.label)
        sources[curve].add(row.weights)
        runs = points[curve, row.snr_db, row.iteration, row.metric]
        # A repeat of the same blocks adds nothing, so only the longer run counts.
        if row.blocks > getattr(runs.get((row.seed, row.weights)), "blocks", 0):
            runs[row.seed, row.weights] = row
    averaged = []
    for (curve_key, *_), runs in points.items():
        names = sorted(sources[curve_key])  # type: ignore[index]
        weights = names[0] + f" and {len(names) - 1} more" * (len(names) > 1)
        averaged.append(replace(_average(list(runs.values())), weights=weights))
    return averaged


def _average(rows: list[Result]) -> Result:
    """The interval is the wider of two: from the runs' own, and from their scatter."""
    if len(rows) == 1:
        return rows[0]
    in_db = rows[0].metric.endswith("_db")
    blocks = sum(row.blocks for row in rows)
    shares = [row.blocks / blocks for row in rows]
    values = [10 ** (row.value / 10) if in_db else row.value for row in rows]
    mean = sum(share * value for share, value in zip(shares, values, strict=True))
    value = decibels(mean) if in_db else mean

    def pooled(reaches: list[float]) -> float:
        # Runs with one seed saw the same blocks, so their errors add rather than average out.
        by_seed: dict[int, float] = defaultdict(float)
        for row, share, reach in zip(rows, shares, reaches, strict=True):
            by_seed[row.seed] += share * reach
        return math.hypot(*by_seed.values())

    scatter = statistics.stdev(row.value for row in rows) / math.sqrt(len(rows))
    scatter *= student_t(len(rows))
    low = value - max(pooled([row.value - row.ci_low for row in rows]), scatter)
    high = value + max(pooled([row.ci_high - row.value for row in rows]), scatter)
    if not in_db:
        low, high = max(low, 0), high if rows[0].metric == "goodput" else min(high, 1)
    seed = min(row.seed for row in rows)
    return replace(rows[0], value=value, ci_low=low, ci_high=high, blocks=blocks, seed=seed)
