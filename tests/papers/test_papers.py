import csv
import re
from dataclasses import replace

import numpy as np
import pytest

from tests.support import NO_WANDB, ROOT
from unfolded import make_link
from unfolded.evaluation.monte_carlo import Plan
from unfolded.papers import PAPERS
from unfolded.papers.claims import Finding, Reading
from unfolded.papers.pilot_amplitude import siso_error
from unfolded.papers.report import Section, verdict_counts, write_report
from unfolded.papers.theory import td_mmse_error
from unfolded.receivers import RECEIVERS
from unfolded.runs.lab import Lab, Probe
from unfolded.studies.receivers import STUDIES

FIGURES = {
    "he2012": range(1, 6),
    "zhang2012": range(3, 10),
    "neves2012": range(5, 16),
    "zhang2009": range(3, 8),
    "lalos2010": range(1, 3),
}


@pytest.mark.parametrize("key", PAPERS)
def test_every_figure_and_operation_count_can_be_measured(key):
    paper, lab = PAPERS[key], Lab(Plan(blocks=2))
    assert [figure.number for figure in paper.figures] == list(FIGURES[key])
    for plot in (plot for figure in paper.figures for plot in figure.plots):
        ends = replace(plot.axis, values=[plot.axis.values[-1]])
        for curve in replace(plot, axis=ends).measure(lab).curves:
            assert np.isfinite([point.value for point in curve.y]).all()
            assert curve.label not in RECEIVERS and not re.search(r"\(\d+\)|_", curve.label)
    assert all(float(cost.measure(lab.plan)[4].rstrip("×")) > 1 for cost in paper.costs)


def test_operation_counts_are_the_printed_ones():
    link = make_link("multi_relay")
    assert PAPERS["he2012"].costs[0].count(link) == 28**3 + 128**3
    assert PAPERS["zhang2012"].costs[0].count(make_link("mobile_relay")) == 12 * 8 * 512
    assert PAPERS["neves2012"].costs[0].count(make_link("sfbc_relay")) == 4 + 512 * 10
    assert PAPERS["zhang2009"].costs[0].count(make_link("ofdma_uplink")) == 10 + 256 + 1


def test_the_single_antenna_study_meets_the_closed_form():
    found = siso_error(Lab(Plan(blocks=1000)), Probe("sfbc_relay", "td_mmse", "nmse_db", 6))
    # One antenna has every pilot, as each of two has at half the spacing.
    assert found.value == pytest.approx(
        10 * np.log10(td_mmse_error(make_link("sfbc_relay", pilot_spacing=2), 6)), abs=0.3
    )


@pytest.mark.renders
def test_reproduce_writes_figures_claims_and_a_report(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(PAPERS, "lalos2010", replace(PAPERS["lalos2010"], quick_blocks=8))
    cli("reproduce", "paper=lalos2010", "out=run", NO_WANDB)
    names = {path.name for path in (tmp_path / "run/lalos2010").iterdir()}
    assert names == {f"figure0{n}.{suffix}" for n in (1, 2) for suffix in ("png", "pdf", "csv")} | {
        "claims.md"
    }
    header, *rows = csv.reader((tmp_path / "run/claims.csv").read_text("utf-8").splitlines())
    assert header[:5] == ["paper", "claim", "expected", "measured", "verdict"]
    assert "undecided" in {row[4] for row in rows}
    report = (tmp_path / "run/report.html").read_text("utf-8")
    assert report.count("data:image/png") == 2 and "text but not their plots" in report


@pytest.mark.parametrize(("effort", "blocks"), [("quick", {"4"}), ("full", {"4", "16"})])
def test_full_effort_runs_undecided_points_longer(cli, tmp_path, monkeypatch, effort, blocks):
    paper = PAPERS["lalos2010"]
    short = {"quick_blocks": 4, "full_blocks": 4, "figures": [], "costs": []}
    monkeypatch.setitem(PAPERS, "lalos2010", replace(paper, claims=paper.claims[:1], **short))
    cli("reproduce", "paper=lalos2010", f"effort={effort}", "out=run", NO_WANDB)
    results, (claim,) = (
        csv.DictReader((tmp_path / "run" / name).read_text("utf-8").splitlines())
        for name in ("results.csv", "claims.csv")
    )
    assert {row["blocks"] for row in results} == blocks
    assert ("longer run" in claim["measured"]) == (effort == "full") and claim["in_words"]


def test_reproduce_rewrites_the_marked_tables_and_nothing_else(cli, tmp_path, monkeypatch):
    short = {"quick_blocks": 4, "figures": [], "costs": []}
    paper = replace(PAPERS["lalos2010"], claims=PAPERS["lalos2010"].claims[:1], **short)
    monkeypatch.setattr("unfolded.papers.reproduction.PAPERS", {paper.key: paper})
    page = tmp_path / "manual/page.md"
    page.parent.mkdir()
    places = (f"<!-- claims {name} -->\nstale\n<!-- end -->\n" for name in (paper.key, "all"))
    page.write_text("ours\n".join(places), "utf-8")
    cli("reproduce", "paper=lalos2010", "pages=manual", "out=one", NO_WANDB)
    claims, counts = page.read_text("utf-8").split("ours\n")
    assert (tmp_path / "one/lalos2010/claims.md").read_text("utf-8") in claims
    assert "stale" not in claims and "stale" in counts  # one paper does not give the totals
    cli("reproduce", "paper=all", "pages=manual", "out=all", NO_WANDB)
    assert "| all | 1 |" in page.read_text("utf-8")


def test_the_manual_has_a_place_for_every_papers_claims():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/**/*.md"))
    assert all(text.count(f"<!-- claims {key} -->") == 1 for key in ("all", *PAPERS))
    assert all(f"| {x.text} (" in text for paper in PAPERS.values() for x in paper.claims)


def test_verdicts_are_counted_with_those_that_fail_at_our_setting():
    readings = [Reading("a", "fails", ""), Reading("b", "holds", "")]
    findings = [Finding("p", "", "", "", verdict) for verdict in ("holds", "holds", "undecided")]
    findings += [
        Finding("p", "", "", "", "depends", readings=x) for x in (readings, readings[::-1])
    ]
    table = verdict_counts([Section(PAPERS["he2012"], 1, [], findings)])
    assert table.rows == [[name, "5", "2", "2 (1)", "0", "1"] for name in ("he2012", "all")]


def test_text_stays_text_in_the_report(tmp_path):
    finding = Finding("p", "<script>alert(1)</script>", "a", "b", "fails", note="<script>")
    section = Section(replace(PAPERS["he2012"], figures=[]), 1, [], [finding])
    write_report(tmp_path / "report.html", [section], "<script>")
    assert "<script>" not in (tmp_path / "report.html").read_text("utf-8")


def test_study_shows_every_contender(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(
        STUDIES, "single_carrier_relay", replace(STUDIES["single_carrier_relay"], full_blocks=80)
    )
    cli("study", "links=single_carrier_relay", "out=run", NO_WANDB)
    tables = (tmp_path / "run/tables.md").read_text("utf-8")
    for row in ("hybrid_refined, trained", "untrained", "perfect_csi", "genie", "3 dB too low"):
        assert row in tables
    assert (tmp_path / "run/single_carrier_relay-depth.png").exists()
