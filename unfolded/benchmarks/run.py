"""Running the timed cases, and their table."""

import importlib.util
import os
import platform
from pathlib import Path
from typing import Annotated, ClassVar, Literal
from unittest.mock import patch

import torch
from pydantic import Field

from unfolded.benchmarks.cases import CASES, Case
from unfolded.benchmarks.pairs import PAIRS
from unfolded.benchmarks.timing import time_work
from unfolded.errors import InputError, unknown, warn
from unfolded.formats.tables import write_csv
from unfolded.process import Threads
from unfolded.reporting.pages import check_pages, fill
from unfolded.reporting.progress import progress_bar
from unfolded.reporting.tables import Table
from unfolded.runs.folder import claimed
from unfolded.runs.keys import RunKeys, Text
from unfolded.settings import added

COLUMNS = ("case", "a second", "MB", "against", "a second", "MB", "ratio", "target", "outputs")
_CSV_COLUMNS = ("case", "rate", "peak_mb", "against", "other_rate", "other_peak_mb", *COLUMNS[6:])
_PAIR_COLUMNS = ("case", "ms", "ms of the other", "ratio", "target", "BER or loss")


class BenchmarkKeys(RunKeys):
    verb: ClassVar[str] = "benchmark"

    cases: Literal["all"] | tuple[str, ...]
    repeats: Annotated[int, Field(ge=1, le=1000)]
    threads: Threads | None
    baseline: Text | None = added(None)
    pages: Text | None = added(None)

    def check(self) -> None:
        for name in self.names:
            if name not in CASES and name not in PAIRS:
                raise unknown("case", name, [*CASES, *PAIRS])
        if self.baseline and not Path(self.baseline, "unfolded", "__init__.py").is_file():
            raise InputError(f"baseline={self.baseline} is no checkout of unfolded")
        check_pages(self.pages)

    @property
    def names(self) -> list[str]:
        return list(CASES | PAIRS if self.cases == "all" else self.cases)


def benchmark(keys: BenchmarkKeys, folder: Path) -> list[Table]:
    """Time the cases against peers, in work a second, and against a checkout or a size, in ms."""
    threads, baseline = keys.threads or torch.get_num_threads(), keys.baseline
    rows: list[list[str]] = []
    pairs: list[list[str]] = []
    # Read by the processes that do the work.
    variables = {f"{library}_NUM_THREADS": str(threads) for library in ("OMP", "MKL", "OPENBLAS")}
    with (
        claimed(folder, keys),
        patch.dict(os.environ, variables),
        progress_bar("benchmark", len(keys.names), "cases") as bar,
    ):
        for name in keys.names:
            if name in CASES:
                rows.append([name, *_measure(CASES[name], keys.repeats)])
                write_csv(folder / "benchmark.csv", _CSV_COLUMNS, rows)
            else:
                cells = PAIRS[name].measure(Path(baseline) if baseline else None, keys.repeats)
                pairs.append([name, *cells])
                write_csv(folder / "pairs.csv", _PAIR_COLUMNS, pairs)
            bar.update()
    machine = f"{_processor()}, {threads} thread{'s' * (threads > 1)}, torch {torch.__version__}"
    title = f"Median and range of {keys.repeats} repeats on {machine}:"
    tables = {"peers": Table(title, COLUMNS, rows), "pairs": Table(title, _PAIR_COLUMNS, pairs)}
    for name, table in tables.items():
        if table.rows:
            fill(keys.pages, f"benchmark {name}", _without_targets(table).markdown())
    return [table for table in tables.values() if table.rows]


def _without_targets(table: Table) -> Table:
    """A target is for whoever works on the speed, and means nothing to a page's reader."""
    kept = [index for index, column in enumerate(table.columns) if column != "target"]
    columns, *rows = ([row[index] for index in kept] for row in (table.columns, *table.rows))
    return Table(table.title, columns, rows)


def _measure(case: Case, repeats: int) -> list[str]:
    first = time_work(case.work, repeats)
    cells = [first.describe(), f"{first.peak_mb:.0f}", case.against]
    if case.needs_sionna and importlib.util.find_spec("sionna") is None:
        warn("Sionna is not installed, so its side is left out: install the `sionna` extra")
        return [*cells, "not installed", "", "", "", ""]
    if case.other is None:
        return [*cells, "", "", "", "", case.check(first.output, None)[1]]
    second = time_work(case.other, repeats)
    agree, text = case.check(first.output, second.output)
    ratio = first.rate / second.rate
    times = f"{ratio:.3g}" if ratio < 1000 else f"{ratio:.0f}"
    target = ""
    if case.target:
        target = f"{case.target:g}, {'met' if ratio >= case.target else 'missed'}"
    outputs = text if agree else f"DISAGREE: {text}"
    return [*cells, second.describe(), f"{second.peak_mb:.0f}", times, target, outputs]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
