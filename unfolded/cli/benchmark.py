"""`unfolded benchmark`."""

from pathlib import Path

from unfolded.benchmarks.run import BenchmarkKeys, benchmark
from unfolded.cli.verb import Verb
from unfolded.errors import NumericalError
from unfolded.reporting.tables import print_table


class Benchmark(Verb):
    Keys = BenchmarkKeys

    def run(self, folder: Path) -> None:
        tables = benchmark(self.keys, folder)
        for table in tables:
            print_table(table.title, table.columns, table.rows)
        rows = [row for table in tables for row in table.rows]
        if any(cell.startswith("Sionna") for row in rows for cell in row):
            print("Sionna's blocks solve more general problems than ours do.")
        print(f"Results: {folder}")
        if differing := [row[0] for row in rows if row[-1].startswith("DISAGREE")]:
            raise NumericalError(f"the two sides disagree in: {', '.join(differing)}")
