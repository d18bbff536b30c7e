"""Runs Monte Carlo points to their end, in this process or on workers.

A point's batches are added in their order, and the stopping rule is tested after each. Batches
that workers ran past the end are dropped. So the results do not depend on the workers.
"""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict

from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import Plan, Point
from unfolded.evaluation.tally import BatchErrors, Tally
from unfolded.evaluation.workers import Task, Workers
from unfolded.links.base import Link
from unfolded.unfolding.receiver import Receiver

# Called after each batch with its point, and whether that is now done.
Progress = Callable[[Point, bool], None]

# Workers take seconds to start. They are for runs that have lasted this long, and will last that.
_SECONDS_SPENT, _SECONDS_IN_ALL = 0.5, 6.0
# A task is long beside its trip to the worker, and short beside the wait at a round's end.
_SECONDS_A_TASK, _TASKS_A_WORKER = 0.25, 24


class Schedule:
    """Measures points, and keeps their progress in `journal`.

    Args:
        is_long: whether more work will follow each call, as in `reproduce` and `study`.
    """

    def __init__(
        self,
        workers: Workers | None = None,
        journal: Journal | None = None,
        progress: Progress = lambda *_: None,
        is_long: bool = False,
    ) -> None:
        self._workers, self._journal = workers or Workers(), journal
        self._progress, self._is_long = progress, is_long
        self._waiting: dict[Point, None] = {}
        self._unsaved: set[Point] = set()
        self._spent = self._last_batch = 0.0

    def measure(self, points: Sequence[Point]) -> None:
        """Complete the points' tallies, from whatever the journal holds of them."""
        self._waiting, self._unsaved = dict.fromkeys(points), set()
        for point in points:
            if self._journal and (saved := self._journal.get(point.key)):
                point.tally = Tally.restore(saved)
                self._report(point)
        while self._waiting:
            if self._workers.may_start and self._spent >= _SECONDS_SPENT:
                self._start_if_worthwhile()
            if self._workers.are_ready:
                self._run_a_round()
            else:
                self._run_a_batch(next(iter(self._waiting)))

    def _run_a_batch(self, point: Point) -> None:
        began = time.perf_counter()
        errors = point.score(point.tally.batches)
        self._last_batch = time.perf_counter() - began
        self._spent += self._last_batch
        self._add(point, errors)

    def _start_if_worthwhile(self) -> None:
        points = list(itertools.islice(self._waiting, 1000))
        ahead = sum(point.batches_left() for point in points) * self._last_batch
        if self._is_long:
            self._workers.start(points, math.inf)
        elif self._spent + ahead >= _SECONDS_IN_ALL:
            self._workers.start(points, sum(point.batches_left(at_most=True) for point in points))

    def _run_a_round(self) -> None:
        failure = ""
        with closing(self._workers.score(self._next_tasks())) as outcomes:
            for (point, steps), scored in outcomes:
                for step, (errors, warned) in zip(steps, scored.batches, strict=False):
                    if point in self._waiting and step == point.tally.batches:
                        for warning in warned:
                            warnings.warn(warning, stacklevel=1)
                        self._add(point, errors)
                if scored.failure and point in self._waiting and not failure:
                    self._run_a_batch(point)  # a fault of the receiver is raised here, in full
                    failure = scored.failure
        if failure:
            self._workers.give_up(f"a worker could not run what this process can ({failure})")

    def _next_tasks(self) -> list[Task]:
        """The batches that the first points are likely to need, and enough for every worker."""
        workers, tasks = self._workers.count, list[Task]()
        for point in self._waiting:
            first, seconds = point.tally.batches, point.tally.seconds
            count = max(point.batches_left(), math.ceil(workers / len(self._waiting)))
            count = min(count, point.batches_left(at_most=True))
            size = max(1, int(min(_SECONDS_A_TASK * first / (seconds + 1e-3), count / workers)))
            room = workers * _TASKS_A_WORKER - len(tasks)
            if not room:
                break
            starts = range(first, first + count, size)[:room]
            tasks += [(point, range(each, min(each + size, first + count))) for each in starts]
        return tasks

    def _add(self, point: Point, errors: BatchErrors) -> None:
        point.tally.add(errors, point.link.reports_median)
        self._unsaved.add(point)
        self._report(point)

    def _report(self, point: Point) -> None:
        if is_done := not point.batches_left():
            del self._waiting[point]
        if self._journal and (is_done or self._journal.is_due):
            while self._unsaved:
                unsaved = self._unsaved.pop()
                self._journal.put(unsaved.key, asdict(unsaved.tally))
        self._progress(point, is_done)


def measure(link: Link, receiver: Receiver, snr_db: float, plan: Plan) -> Tally:
    """Run one point in this process."""
    point = Point(link, receiver, snr_db, plan)
    Schedule().measure([point])
    return point.tally
