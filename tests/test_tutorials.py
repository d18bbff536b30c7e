"""Each tutorial runs from an empty folder, and writes the plots that it shows."""

from dataclasses import replace

import pytest

from scripts.tutorial_plots import ROOT, TUTORIALS, plots_of
from tests.pages import run_small
from unfolded.papers import PAPERS


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_runs_and_writes_its_plots(cli, monkeypatch, page):
    # Of the paper, the figure that the tutorial shows and one claim are enough.
    paper = PAPERS["zhang2012"]
    small = replace(paper, quick_blocks=8, figures=paper.figures[-1:], claims=paper.claims[-1:])
    monkeypatch.setitem(PAPERS, "zhang2012", small)
    run_small(page, cli, monkeypatch, only_parsed=())
    for source in plots_of(page).values():
        assert source.read_bytes().startswith(b"\x89PNG"), source


def test_every_tutorial_has_plots_and_every_plot_a_tutorial():
    assert TUTORIALS and all(plots_of(page) for page in TUTORIALS)
    shown = {image.resolve() for page in TUTORIALS for image in plots_of(page)}
    assert shown == set(ROOT.glob("docs/images/tutorials/*"))
