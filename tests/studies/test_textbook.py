"""The study of the standard algorithms, on a few blocks."""

import pytest

from tests.support import NO_WANDB
from unfolded.evaluation.monte_carlo import Plan
from unfolded.runs.lab import Lab
from unfolded.studies import detection, sparse


def test_vamp_is_told_the_prior_in_the_row_that_says_so():
    lab = Lab(Plan(blocks=8))
    told, untold = (sparse.by_iteration(lab, x) for x in (sparse._TOLD, sparse._PROBLEM))
    assert told[2].value != untold[2].value and max(told[-1].value, untold[-1].value) < -43


@pytest.mark.slow
@pytest.mark.parametrize(
    ("links", "plots"),
    [("sparse_recovery", ["sparse_recovery"]), ("mimo_uplink", ["detection", "detection-cost"])],
)
def test_the_study_writes_its_table_and_plots(cli, tmp_path, monkeypatch, links, plots):
    monkeypatch.setattr("unfolded.studies.run._QUICK", 10**6)
    monkeypatch.setitem(sparse._METHODS, "ista", (sparse._PROBLEM.but(receiver="ista"), -35, 3420))
    for name in ("independent, 8 by 16", "correlated, 8 by 16", "UMi, 8 by 16"):
        monkeypatch.delitem(detection._CHANNELS, name)
    (tmp_path / "page.md").write_text(f"<!-- textbook {links} -->\n<!-- end -->\n")
    cli("study", "of=textbook", f"links={links}", "pages=.", "out=run", NO_WANDB)
    page = (tmp_path / "page.md").read_text("utf-8")
    assert "ublished" in page and ", trained |" in page and "nan" not in page
    assert all((tmp_path / f"run/{name}.png").exists() for name in plots)
