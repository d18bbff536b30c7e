"""`unfolded evaluate`, `train`, `demo` and `compare`."""

from collections.abc import Sequence
from pathlib import Path

from unfolded.cli.verb import Verb
from unfolded.errors import InputError, warn
from unfolded.evaluation.results import Result
from unfolded.reporting.progress import say
from unfolded.reporting.tables import print_results, print_table
from unfolded.runs.comparison import CompareKeys, Comparison
from unfolded.runs.evaluation import EvaluateKeys, Evaluation
from unfolded.runs.training import Training, TrainKeys


class Evaluate(Verb):
    Keys = EvaluateKeys

    def prepare(self) -> None:
        self.evaluation = Evaluation.from_keys(self.keys)

    def check_sweep(self, optimising: bool) -> None:
        if optimising and self.keys.split == "test":
            warn("this sweeper chooses settings on test blocks: add split=validation")

    def run(self, folder: Path) -> float:
        results = self.evaluation.run(folder)
        _show(folder, results)
        return self.evaluation.objective(results)


class Train(Verb):
    Keys = TrainKeys

    def prepare(self) -> None:
        self.training = Training.from_keys(self.keys)

    def check_machine(self) -> None:
        self.training.job.check_machine()

    def check_sweep(self, optimising: bool) -> None:
        if self.training.job.is_distributed:
            raise InputError("trainer.devices and trainer.nodes must be 1 in a sweep's jobs")

    def run(self, folder: Path) -> float:
        self.training.run(folder, say)
        if self.training.results:  # the first process alone tests
            if table := self.training.emissions:
                print_table(table.title, table.columns, table.rows)
            _show(folder, self.training.results)
            print(f"Weights: {folder / 'weights.pt'}")
        return self.training.best_loss


class Compare(Verb):
    Keys = CompareKeys

    def prepare(self) -> None:
        self.comparison = Comparison(self.keys)

    def run(self, folder: Path) -> None:
        _show(folder, self.comparison.run(folder))


def _show(folder: Path, results: Sequence[Result]) -> None:
    print_results(results)
    print(f"Results: {folder / 'results.csv'}\nPlot:    {folder / 'results.png'}")
