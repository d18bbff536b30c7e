"""That both sides of each case do the same work. Speed is never asserted."""

import csv

import numpy as np
import pytest

from tests.support import SMALL, run_command
from unfolded.benchmarks import cases, ours, sionna_peer
from unfolded.benchmarks.pairs import PAIRS


@pytest.mark.parametrize(
    "name", ["vi", "lmmse_128", "time_channel", "pilot_mmse", "ep", "ep_real", "soft_30_db"]
)
def test_both_sides_agree(name, monkeypatch):
    monkeypatch.setattr(ours, "_PRINTED_BLOCKS", 4)
    monkeypatch.setattr(sionna_peer, "PILOT_BLOCKS", 2)
    case = cases.CASES[name]
    agree, text = case.check(case.work().run(), case.other().run())
    assert agree, text


def test_the_checks_can_fail():
    bits, fading, estimate = (
        np.zeros((4, 100), bool),
        ours.time_channel().run(),
        ours.pilot_mmse().run(),
    )
    assert not cases.same_bits(bits, ~bits)[0]
    assert not cases.same_fading(fading, np.repeat(fading[:, 32:33], ours.SAMPLES, 1))[0]
    assert not cases.same_nmse(estimate, estimate * 1.01)[0]
    sent = ours.uplink_slot()[1].bits.numpy()
    assert not cases.no_more_errors(~sent, sent)[0]


def test_the_command_reports_rates_spread_and_memory(tmp_path):
    run_command(
        "benchmark", "cases=[multi_relay_vi]", "repeats=2", "threads=1", "out=run", cwd=tmp_path
    )
    (row,) = csv.DictReader((tmp_path / "run/benchmark.csv").read_text().splitlines())
    assert " to " in row["rate"] and 100 < float(row["peak_mb"]) < 2000


def test_peak_memory_is_measured_on_windows_too(monkeypatch):
    import sys
    from types import SimpleNamespace

    from unfolded.benchmarks.timing import _peak_mb

    with monkeypatch.context() as windows:
        windows.setattr(
            "psutil.Process.memory_info", lambda _: SimpleNamespace(peak_wset=3 * 2**20)
        )
        windows.setitem(sys.modules, "resource", None)
        windows.setattr(sys, "platform", "win32")
        found = _peak_mb()
    assert found == 3


def test_a_baseline_runs_its_own_code_and_the_table_goes_into_the_page(cli, tmp_path):
    other = tmp_path / "other/unfolded"
    (other / "cli").mkdir(parents=True)
    (other / "__init__.py").touch()
    (other / "cli/main.py").write_text(
        f"main = lambda given: print(given, file=open({str(tmp_path / 'seen')!r}, 'w')) or 0"
    )
    (tmp_path / "page.md").write_text(
        "before\n<!-- benchmark pairs -->\nold\n<!-- end -->\nafter\n"
    )
    cli("benchmark", "cases=[tiny_evaluate]", "repeats=1", "baseline=other", "pages=.", "out=run")
    page = (tmp_path / "page.md").read_text("utf-8")
    assert "blocks=8" in (tmp_path / "seen").read_text()
    assert "| tiny_evaluate |" in page and "old" not in page and page.endswith("-->\nafter\n")
    assert "no checkout" in cli("benchmark", "baseline=run", status=2)


def test_a_case_that_the_baseline_cannot_run_keeps_our_time(tmp_path):
    (tmp_path / "unfolded").mkdir()
    (tmp_path / "unfolded/__init__.py").touch()
    with pytest.warns(UserWarning, match="failed at"):
        own, other, *_ = PAIRS["soft_multi_relay"].measure(tmp_path, 1)
    assert " to " in own and other == "failed"


def test_portable_work_returns_its_result():
    from unfolded.benchmarks import portable

    assert 0 < portable.receiving("sfbc_relay", subcarriers=4096)[0]() < 0.01
    assert -4 < portable.training("vi")[0]() < -1
    assert -35 < portable.first_block(users=1, antennas=2, subcarriers=48)[0]() < -15


def test_soft_is_compared_on_every_link_with_and_without_gradients():
    tasks = [pair.task for pair in PAIRS.values() if not pair.smaller]
    received = {task.given["name"] for task in tasks if task.kind == "receiving"}
    steps = [task.given for task in tasks if task.kind == "training"]
    assert received == {step["link_name"] for step in steps if step["name"] == "soft"} == {*SMALL}
