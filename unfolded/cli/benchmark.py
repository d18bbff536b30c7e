"""`unfolded benchmark`."""

from pathlib import Path

from unfolded.benchmarks.run import COLUMNS, BenchmarkKeys, benchmark
from unfolded.cli.verb import Verb
from unfolded.errors import NumericalError
from unfolded.reporting.tables import print_table


class Benchmark(Verb):
    Keys = BenchmarkKeys

    def run(self, folder: Path) -> None:
        machine, rows = benchmark(self.keys, folder)
        print_table(f"Median and range of {self.keys.repeats} repeats on {machine}", COLUMNS, rows)
        print("Sionna's blocks solve more general problems than ours do.")
        print(f"Results: {folder / 'benchmark.csv'}")
        if differing := [row[0] for row in rows if row[-1].startswith("DISAGREE")]:
            raise NumericalError(f"the two sides disagree in: {', '.join(differing)}")
