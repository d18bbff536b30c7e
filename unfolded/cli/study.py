"""`unfolded study`."""

from pathlib import Path

from unfolded.cli.display import print_table
from unfolded.cli.folder import claimed
from unfolded.cli.reproduce import Campaign
from unfolded.errors import unknown
from unfolded.files import write_text
from unfolded.papers.study import STUDIES

# `effort=quick`, and the runs away from the training settings, each divide the blocks by these.
_QUICK, _AWAY = 10, 4


class Study(Campaign):
    links: str

    def check(self) -> None:
        super().check()
        if self.links not in ("all", *STUDIES):
            raise unknown("link", self.links, ["all", *STUDIES])

    def run(self, folder: Path) -> None:
        tables = []
        with claimed(folder, self) as tracker, self.labs(folder) as make_lab:
            for study in (study for key, study in STUDIES.items() if self.links in ("all", key)):
                blocks = study.full_blocks // (_QUICK if self.effort == "quick" else 1)
                lab = make_lab(blocks)
                tables += [
                    study.side_by_side(lab),
                    study.away_from_training(make_lab(blocks // _AWAY)),
                ]
                tracker.plots(study.draw(lab, folder))
                write_text(folder / "tables.md", "\n".join(table.markdown() for table in tables))
            for index, table in enumerate(tables):
                tracker.table(f"table_{index}", table.columns, table.rows)
        for table in tables:
            print_table(table.title.replace("`", ""), table.columns, table.rows)
        print(f"Tables and plots: {folder}")
