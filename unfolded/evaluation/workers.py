"""Other processes that score batches: joblib's own, or those of the back end that is active."""

import os
import threading
import uuid
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

import cloudpickle
import torch

from unfolded.errors import warn
from unfolded.evaluation.monte_carlo import Plan, Point
from unfolded.evaluation.tally import BatchErrors
from unfolded.machine import become_worker, usable_cores, workers_that_fit
from unfolded.process import keep_freed_memory, using_threads

# Some of a point's batches, by their numbers.
Task = tuple[Point, range]

# A receiver's arrays take about this much for each value of a batch's largest.
_BYTES_A_VALUE = 128
# A cluster's worker may have several threads, and they would share the global generators.
_ONE_AT_A_TIME = threading.Lock()


@dataclass
class Scored:
    """A task's batches, each with its warnings, up to the first that failed."""

    batches: list[tuple[BatchErrors, list[Warning | str]]] = field(default_factory=list)
    failure: str = ""


class Workers:
    """Up to `count` workers, by default one for each core. None starts until `start` is called.

    They end with the `with` block, so they never hold code or files that have since changed.
    """

    def __init__(self, count: int | None = 1) -> None:
        self.count = 0  # of those that have been started
        self.may_start = count != 1
        self._asked, self._run_id = count, uuid.uuid4().hex
        self._parallel: Any = None
        self._starting: list[Future[Any]] = []
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.stop()

    @property
    def are_ready(self) -> bool:
        return self.count > 0 and all(each.done() for each in self._starting)

    def start(self, points: Sequence[Point], useful: float) -> None:
        """Start at most `useful` workers for `points`. It returns before they are ready."""
        import joblib
        from joblib.parallel import LokyBackend, get_active_backend

        self.may_start = False
        backend, configured = get_active_backend()
        is_nested = backend.nesting_level or getattr(backend, "uses_threads", False)
        if not is_nested and not isinstance(backend, LokyBackend):
            self.count = self._asked or backend.effective_n_jobs(configured or -1)
            # Ray's back end returns all results at once.
            mode = "generator" if backend.supports_return_generator else "list"
            self._parallel = joblib.Parallel(self.count, batch_size=1, return_as=mode)
            return
        own = LokyBackend(nesting_level=0, initializer=become_worker, initargs=(os.getpid(),))
        # In a sweep's job the other jobs have the cores, and workers would queue for one GPU.
        is_alone = not is_nested and all(each.plan.device == "cpu" for each in points)
        cores = usable_cores() // torch.get_num_threads() if is_alone else 1
        count = int(min(self._asked or cores, useful))
        values = max(each.link.block_values * each.link.batch_size for each in points)
        if count > (most := workers_that_fit(values * _BYTES_A_VALUE)) and self._asked:
            warn(f"workers={self._asked}: the free memory holds {most}, so no more are used")
        if (count := own.effective_n_jobs(max(1, min(count, most)))) > 1:
            self.count = count
            parallel = joblib.Parallel(count, backend=own, batch_size=1, return_as="generator")
            self._parallel = self._exit.enter_context(parallel)
            self._exit.callback(own.abort_everything, ensure_ready=False)
            self._starting = [own.submit(_prepare) for _ in range(count)]

    def stop(self) -> None:
        self.count = 0
        self._exit.close()

    def give_up(self, reason: str) -> None:
        self.stop()
        warn(f"the run goes on in one process, as with workers=1: {reason}")

    def score(self, tasks: Sequence[Task]) -> Generator[tuple[Task, Scored], None, None]:
        """The tasks' outcomes, in order. They end early if the workers fail."""
        from joblib import delayed

        parts = {id(part): part for point, _ in tasks for part in (point.link, point.receiver)}
        try:
            pickled = {key: cloudpickle.dumps(part) for key, part in parts.items()}
        except Exception as error:  # a user's class may raise anything
            self.give_up(f"the link or the receiver cannot be pickled ({error})")
            return
        setting = self._run_id, torch.get_num_threads(), torch.get_default_dtype()
        calls = [
            delayed(_score)(
                pickled[id(x.link)], pickled[id(x.receiver)], x.snr_db, x.plan, steps, *setting
            )
            for x, steps in tasks
        ]
        outcomes: Any = None
        try:
            outcomes = self._parallel(calls)
            yield from zip(tasks, outcomes, strict=True)
        except BrokenExecutor:
            self._asked = max(self.count // 2, 1)
            self.stop()
            self.may_start = self._asked > 1
            warn(f"a worker died, perhaps for want of memory. The run goes on with {self._asked}.")
        finally:
            if hasattr(outcomes, "close"):
                with warnings.catch_warnings(action="ignore"):  # that tasks were cancelled
                    outcomes.close()


def _prepare() -> None:
    """To find this function, a new worker imports all that it will need."""
    keep_freed_memory()


@lru_cache(maxsize=4)
def _unpickled(pickled: bytes, run_id: str) -> Any:
    """Kept for the run's next tasks, with the tables that it has made by then."""
    return cloudpickle.loads(pickled)


def _score(
    link: bytes,
    receiver: bytes,
    snr_db: float,
    plan: Plan,
    steps: range,
    run_id: str,
    threads: int,
    default_dtype: torch.dtype,
) -> Scored:
    scored = Scored()
    with _ONE_AT_A_TIME, using_threads(threads):
        torch.set_default_dtype(default_dtype)
        try:
            point = Point(_unpickled(link, run_id), _unpickled(receiver, run_id), snr_db, plan)
            for step in steps:
                with warnings.catch_warnings(record=True, action="default") as caught:
                    errors = point.score(step)
                scored.batches.append((errors, [each.message for each in caught or ()]))
        except Exception as error:
            scored.failure = f"{type(error).__name__}: {error}"
    return scored
