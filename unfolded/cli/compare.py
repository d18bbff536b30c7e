"""`unfolded compare`."""

from functools import cached_property
from pathlib import Path

from unfolded.cli.evaluate import show
from unfolded.cli.folder import claimed
from unfolded.cli.verb import Text, Verb
from unfolded.errors import InputError
from unfolded.evaluation.averaging import average_over_seeds
from unfolded.evaluation.results import Result, read_results, write_results
from unfolded.files import read_json


class Compare(Verb):
    runs: tuple[Text, ...]

    def check(self) -> None:
        if not self.runs:
            raise InputError("compare needs the folders of runs: unfolded compare DIR DIR ...")
        _ = self.results

    @cached_property
    def results(self) -> list[Result]:
        paths = [path for run in self.runs for path in _result_files(Path(run))]
        return average_over_seeds(row for path in paths for row in read_results(path))

    def run(self, folder: Path) -> None:
        with claimed(folder, self) as tracker:
            write_results(folder / "results.csv", self.results)
            show(folder, self.results, tracker)


def _result_files(run: Path) -> list[Path]:
    """A file itself, a run's file, or those of a sweep's jobs."""
    if run.is_file():
        return [run]
    if not run.is_dir():
        raise InputError(f"{run}: no such folder")
    if (run / "results.csv").exists():
        return [run / "results.csv"]
    found = [path for path in sorted(run.rglob("results.csv")) if not _is_comparison(path.parent)]
    if not found:
        raise InputError(f"{run}: holds no results.csv")
    return found


def _is_comparison(folder: Path) -> bool:
    """An earlier comparison inside a sweep's folder would count its runs twice."""
    record = folder / "run.json"
    return record.exists() and read_json(record, "run", 1)["identity"]["verb"] == "compare"
