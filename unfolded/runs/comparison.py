"""`compare`: the results of several runs, averaged over seeds."""

from pathlib import Path
from typing import ClassVar

from unfolded.errors import InputError
from unfolded.evaluation.averaging import average_over_seeds
from unfolded.evaluation.results import Result
from unfolded.evaluation.results_csv import read_results, write_results
from unfolded.reporting.curves import choose_axis
from unfolded.runs.curves import publish
from unfolded.runs.folder import claimed, verb_of
from unfolded.runs.keys import RunKeys, Text


class CompareKeys(RunKeys):
    verb: ClassVar[str] = "compare"

    runs: tuple[Text, ...]
    x: Text | None = None

    def check(self) -> None:
        if not self.runs:
            raise InputError("compare needs the folders of runs: unfolded compare DIR DIR ...")


class Comparison:
    def __init__(self, keys: CompareKeys) -> None:
        self.keys = keys
        paths = [path for run in keys.runs for path in _result_files(Path(run))]
        rows = [row for path in paths for row in read_results(path)]
        self._x = choose_axis(rows, keys.x)
        self._results = rows if self._x == "seed" else average_over_seeds(rows)

    def run(self, folder: Path) -> list[Result]:
        with claimed(folder, self.keys) as tracker:
            write_results(folder / "results.csv", self._results)
            publish(folder, self._results, tracker, self._x)
        return self._results


def _result_files(run: Path) -> list[Path]:
    """List a file itself, a run's file, or those of a sweep's jobs."""
    if run.is_file():
        return [run]
    if not run.is_dir():
        raise InputError(f"{run}: no such folder")
    if (run / "results.csv").exists():
        return [run / "results.csv"]
    # An earlier comparison inside a sweep's folder would count its runs twice.
    paths = sorted(run.rglob("results.csv"), key=_by_number)
    found = [path for path in paths if verb_of(path.parent) != "compare"]
    if not found:
        raise InputError(f"{run}: holds no results.csv")
    return found


def _by_number(path: Path) -> list[str]:
    """Job 2 comes before job 10."""
    return [part.zfill(20) if part.isdigit() else part for part in path.parts]
