import os
import signal
import sys
import threading
import warnings
from concurrent.futures import wait
from dataclasses import replace

import joblib
import psutil
import pytest
import torch

import unfolded
from tests.support import NO_WANDB, small_link, start_command, wait_for
from unfolded import machine, read_results
from unfolded.errors import NumericalError, SettingsWarning
from unfolded.evaluation import schedule
from unfolded.evaluation.monte_carlo import Plan, Point
from unfolded.evaluation.workers import Workers
from unfolded.receivers.tikhonov import Tikhonov
from unfolded.runs.lab import Lab, Probe

LINK = small_link("multi_relay")
# These points end after different numbers of batches.
RUN = {"snr_db": [0, 20, 40], "stop": {"width": 0.008, "max_blocks": 7 * LINK.batch_size + 5}}


@pytest.fixture
def eager(monkeypatch):
    """Workers start at once, however small the run."""
    start = Workers.start

    def start_and_wait(self, *given):
        start(self, *given)
        wait(self._starting)

    monkeypatch.setattr(schedule, "_SECONDS_SPENT", 0)
    monkeypatch.setattr(schedule, "_SECONDS_IN_ALL", 0)
    monkeypatch.setattr(Workers, "start", start_and_wait)


def receiver_that(act):
    """A class that no other process can import, as in a notebook. It calls `act` in workers."""
    parent = os.getpid()

    class Own(Tikhonov):
        name = "own"

        def start(self, operator, layer):
            if os.getpid() != parent:
                act()
            state = super().start(operator, layer)
            return replace(state, symbols=state.symbols + 0.01 * torch.randn_like(state.symbols))

    return Own


@pytest.fixture(scope="module")
def alone():
    return unfolded.evaluate(LINK, receiver_that(None), workers=1, **RUN)


def worker_processes():
    return [x for x in psutil.Process().children() if "LokyProcess" in " ".join(x.cmdline())]


def test_workers_give_the_same_rows_and_pass_on_warnings(eager, alone, tmp_path):
    def leave_a_mark():
        (tmp_path / str(os.getpid())).touch()
        warnings.warn("said in a worker", SettingsWarning, stacklevel=1)

    with pytest.warns(SettingsWarning, match="said in a worker"):
        assert unfolded.evaluate(LINK, receiver_that(leave_a_mark), workers=3, **RUN) == alone
    assert min(row.blocks for row in alone) < max(row.blocks for row in alone)
    assert len(list(tmp_path.iterdir())) > 1 and not worker_processes()


def test_a_dask_cluster_gives_the_same_rows(eager, alone, tmp_path):
    from distributed import Client

    receiver = receiver_that(lambda: (tmp_path / "ran").touch())
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with Client(n_workers=1, threads_per_worker=2, **local), joblib.parallel_config("dask"):
        assert unfolded.evaluate(LINK, receiver, **RUN) == alone
    assert (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("act", "said"),
    [
        (lambda: os._exit(1), "a worker died"),
        (lambda: 1 / 0, "could not run what this process can .ZeroDivisionError"),
        (threading.Lock().acquire, "cannot be pickled"),
    ],
    ids=["dies", "fails", "unpicklable"],
)
def test_a_run_outlasts_its_workers(eager, alone, act, said):
    with pytest.warns(SettingsWarning, match=said):
        assert unfolded.evaluate(LINK, receiver_that(act), workers=2, **RUN) == alone


def test_a_fault_of_the_receiver_is_raised_as_without_workers(eager):
    class Broken(Tikhonov):
        def start(self, operator, layer):
            state = super().start(operator, layer)
            return replace(state, symbols=state.symbols * torch.nan)

    with pytest.raises(NumericalError, match="NaN or infinity at iteration 0"):
        unfolded.evaluate(LINK, Broken, workers=2, **RUN)
    assert not worker_processes()


def test_a_tiny_run_starts_no_worker(monkeypatch):
    monkeypatch.setattr(Workers, "start", lambda *_: pytest.fail("workers were started"))
    assert unfolded.evaluate(LINK, "tikhonov", 20, blocks=8, workers=4)


@pytest.mark.skipif(sys.platform == "win32", reason="it signals a process group")
@pytest.mark.parametrize("how", ["interrupt", "kill"])
def test_no_worker_outlives_a_run_and_another_number_continues(cli, tmp_path, how):
    command = ["evaluate", "receiver=tikhonov", "link.subcarriers=32", "link.pilots=8", NO_WANDB]
    command += ["snr_db=[10,20]", "blocks=1000000000", "out=run"]
    process = start_command(*command, "workers=2", cwd=tmp_path, start_new_session=True)
    family = []

    def are_at_work():
        family[:] = psutil.Process(process.pid).children()
        return sum(sum(each.cpu_times()[:2]) > 1 for each in family) == 2 and saved()

    def saved():
        return [path.read_text() for path in tmp_path.glob("run/progress/*.json")]

    assert wait_for(process, are_at_work) is None
    process.kill() if how == "kill" else os.killpg(process.pid, signal.SIGINT)
    printed = wait_for(process)  # which ends once no process holds the pipe
    assert how == "kill" or (process.returncode, "Traceback" in printed) == (130, False)
    before, seen = saved(), []

    def stop(point, step):
        seen.append(step)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Point, "score", stop)
        cli(*command, "workers=1", status=130)
    assert f'"batches": {seen[0]},' in before[0] and seen[0] > 0


def test_reproduce_writes_the_same_files_with_workers(eager, cli, tmp_path, monkeypatch):
    from unfolded.papers import PAPERS

    paper = PAPERS["lalos2010"]
    small = replace(paper, quick_blocks=2, figures=paper.figures[:1], claims=paper.claims[:1])
    monkeypatch.setitem(PAPERS, "lalos2010", replace(small, costs=()))
    for count in (1, 2):
        cli("reproduce", "paper=lalos2010", f"workers={count}", f"out={count}", NO_WANDB)
    assert read_results(tmp_path / "1/results.csv") == read_results(tmp_path / "2/results.csv")
    assert (tmp_path / "1/claims.csv").read_text() == (tmp_path / "2/claims.csv").read_text()


def test_nested_maps_measure_their_points_together(monkeypatch):
    rounds, measure = [], schedule.Schedule.measure
    monkeypatch.setattr(
        schedule.Schedule, "measure", lambda self, x: (rounds.append(len(x)), measure(self, x))
    )
    lab, probe = Lab(Plan(blocks=2)), Probe("multi_relay", "tikhonov", "ber")
    found = lab.map(
        lambda pilots: lab.read_all(probe.but(pilots=pilots, snr_db=x) for x in (0, 9, 9)), (16, 32)
    )
    assert rounds == [4]
    assert found[1][1] == Lab(lab.plan).read(probe.but(pilots=32, snr_db=9))


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({}, 64),
        ({"SLURM_CPUS_PER_TASK": "6", "SLURM_CPUS_ON_NODE": "12"}, 6),
        ({"SLURM_CPUS_ON_NODE": "12"}, 12),
        ({"SLURM_CPUS_ON_NODE": "12", "SLURM_STEP_NUM_TASKS": "12"}, 1),
    ],
)
def test_slurm_limits_the_cores(monkeypatch, variables, cores):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert machine.usable_cores() == cores


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_containers_memory_limits_the_workers(tmp_path, monkeypatch, line, file):
    (tmp_path / "own").write_text(line)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(str(psutil.Process().memory_info().rss + 750 * 2**20))
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    with Workers(8) as workers, pytest.warns(SettingsWarning, match="free memory holds 1"):
        workers.start([Point(LINK, Tikhonov(), 0, Plan())], 8)
    assert workers.count == 0
