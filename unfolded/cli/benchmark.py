"""`unfolded benchmark`."""

import importlib.util
import os
import platform
from pathlib import Path
from typing import Annotated, Literal

import torch
from pydantic import Field

from unfolded.benchmarks.cases import CASES, Case
from unfolded.benchmarks.timing import time_work
from unfolded.cli.display import print_table, progress_bars
from unfolded.cli.folder import claimed
from unfolded.cli.verb import Verb
from unfolded.errors import NumericalError, unknown, warn
from unfolded.evaluation.results import write_csv

_COLUMNS = ("case", "a second", "MB", "against", "a second", "MB", "ratio", "target", "outputs")
_CSV_COLUMNS = ("case", "rate", "peak_mb", "against", "other_rate", "other_peak_mb", *_COLUMNS[6:])


class Benchmark(Verb):
    cases: Literal["all"] | tuple[str, ...]
    repeats: Annotated[int, Field(ge=1, le=1000)]
    threads: Annotated[int, Field(ge=1, le=1024)] | None

    def check(self) -> None:
        for name in self.names:
            if name not in CASES:
                raise unknown("case", name, CASES)

    @property
    def names(self) -> list[str]:
        return list(CASES if self.cases == "all" else self.cases)

    def run(self, folder: Path) -> None:
        threads = self.threads or torch.get_num_threads()
        for library in ("OMP", "MKL", "OPENBLAS"):  # read by the processes that do the work
            os.environ[f"{library}_NUM_THREADS"] = str(threads)
        rows = []
        with claimed(folder, self), progress_bars() as bars:
            for name in bars.track(self.names, description="benchmark"):
                rows.append([name, *self._measure(CASES[name])])
                write_csv(folder / "benchmark.csv", _CSV_COLUMNS, rows)
        machine = f"{_processor()}, {threads} threads, torch {torch.__version__}"
        print_table(f"Median and range of {self.repeats} repeats on {machine}", _COLUMNS, rows)
        print("Sionna's blocks solve more general problems than ours do.")
        print(f"Results: {folder / 'benchmark.csv'}")
        if differing := [row[0] for row in rows if row[-1].startswith("DISAGREE")]:
            raise NumericalError(f"the two sides disagree in: {', '.join(differing)}")

    def _measure(self, case: Case) -> list[str]:
        first = time_work(case.work, self.repeats)
        cells = [first.describe(), f"{first.peak_mb:.0f}", case.against]
        if case.needs_sionna and importlib.util.find_spec("sionna") is None:
            warn("Sionna is not installed, so its side is left out: install the `sionna` extra")
            return [*cells, "not installed", "", "", "", ""]
        if case.other is None:
            return [*cells, "", "", "", "", case.check(first.output, None)[1]]
        second = time_work(case.other, self.repeats)
        agree, text = case.check(first.output, second.output)
        ratio = first.rate / second.rate
        target = (
            f"{case.target:g}, {'met' if ratio >= case.target else 'missed'}" if case.target else ""
        )
        cells += [
            second.describe(),
            f"{second.peak_mb:.0f}",
            f"{ratio:.3g}" if ratio < 1000 else f"{ratio:.0f}",
            target,
        ]
        return [*cells, text if agree else f"DISAGREE: {text}"]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
