"""`unfolded reproduce` and `study`."""

from pathlib import Path

from unfolded.cli.verb import Verb
from unfolded.papers.reproduction import ReproduceKeys, reproduce
from unfolded.reporting.tables import print_table
from unfolded.studies.run import StudyKeys, study


class Reproduce(Verb):
    Keys = ReproduceKeys

    def run(self, folder: Path) -> None:
        rows = [(each.paper, each.claim, each.in_words) for each in reproduce(self.keys, folder)]
        print_table("Claims", ["paper", "claim", "verdict"], rows)
        print(f"Claims: {folder / 'claims.csv'}\nReport: {folder / 'report.html'}")


class Studies(Verb):
    Keys = StudyKeys

    def run(self, folder: Path) -> None:
        for table in study(self.keys, folder):
            print_table(table.title.replace("`", ""), table.columns, table.rows)
        print(f"Tables and plots: {folder}")
