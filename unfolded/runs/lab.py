"""Measurements described as data, and the place that runs each of them once."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self, TypeVar

import numpy as np

from unfolded.errors import unwarned
from unfolded.evaluation.cost import learned_count, multiplications_a_block, seconds_a_block
from unfolded.evaluation.intervals import Interval
from unfolded.evaluation.mismatch import Mismatch
from unfolded.evaluation.monte_carlo import Plan, Point
from unfolded.evaluation.results import Result
from unfolded.evaluation.schedule import Schedule
from unfolded.evaluation.tally import Tally
from unfolded.links import LINKS, make_link
from unfolded.links.base import Link
from unfolded.receivers import RECEIVERS
from unfolded.receivers.making import make_receiver

T = TypeVar("T")
R = TypeVar("R")

_COUNTED_BLOCKS = 8
_is_mapping = ContextVar("is_mapping", default=False)


@dataclass(frozen=True)
class Probe:
    """One number to measure. One on a long block takes only a `share` of the lab's blocks."""

    link: str
    receiver: str
    metric: str
    snr_db: float = 20
    iteration: int = -1
    weights: str | None = None
    share: float = 1.0
    mismatch: Mismatch = field(default_factory=Mismatch)
    settings: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    def but(self, **changes: Any) -> Self:
        """Copy the probe. Each key names a field, else a link setting, else a receiver option."""
        own = {key: changes.pop(key) for key in list(changes) if key in self.__dataclass_fields__}
        keys = LINKS[self.link].model_fields
        settings = {**self.settings, **{k: x for k, x in changes.items() if k in keys}}
        options = {**self.options, **{k: x for k, x in changes.items() if k not in keys}}
        merged: dict[str, Any] = {"settings": settings, "options": options}
        return replace(self, **(merged | own))

    def under(self, changes: Mapping[str, Any]) -> Self:
        """Copy the probe as `but` does, and ignore the options that only other receivers have."""
        known = [*self.__dataclass_fields__, *LINKS[self.link].model_fields]
        known += RECEIVERS[self.receiver].Options.model_fields
        return self.but(**{key: value for key, value in changes.items() if key in known})

    def build_link(self) -> Link:
        return _link(self.link, tuple(sorted(self.settings.items())))


@lru_cache(maxsize=16)
def _link(name: str, settings: tuple[tuple[str, Any], ...]) -> Link:
    with unwarned():  # figures sweep into settings that work badly on purpose
        keys = dict(settings)
        if isinstance(keys.get("design"), tuple):  # pairs, since a mapping is no key of a cache
            keys["design"] = dict(keys["design"])
        return make_link(name, **keys)


class _Unmeasured(Exception):
    """Within `Lab.map`, it tells which points a function needs before it can go on."""

    def __init__(self, wanted: dict[tuple["Lab", str], Point]) -> None:
        self.wanted = wanted


class Lab:
    """Runs probes under one plan. Those that differ only in metric or iteration share a run."""

    def __init__(self, plan: Plan, schedule: Schedule | None = None) -> None:
        self.plan = plan
        self.results: list[Result] = []
        self._schedule = schedule or Schedule()
        self._costs: dict[str, tuple[int, float]] = {}
        self._tallies: dict[str, Tally] = {}
        self._known: dict[str, Tally] = {}  # by the probe, which spares making its receiver again

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """`function` of each item, with the points that they read measured together.

        A call that reads a point that is not yet measured is dropped, and made again once the
        points of all such calls are. So `function` must have no side effects. Maps may be nested.
        """
        given, found = list(items), dict[int, R]()
        while True:
            wanted: dict[tuple[Lab, str], Point] = {}
            outside = _is_mapping.set(True)
            try:
                for index in (index for index in range(len(given)) if index not in found):
                    try:
                        found[index] = function(given[index])
                    except _Unmeasured as missing:
                        wanted |= missing.wanted
            finally:
                _is_mapping.reset(outside)
            if not wanted:
                return [found[index] for index in range(len(given))]
            self._measure(wanted)

    def _measure(self, wanted: dict[tuple["Lab", str], Point]) -> None:
        if _is_mapping.get():
            raise _Unmeasured(wanted)
        with unwarned():
            self._schedule.measure(list(wanted.values()))
        for (lab, key), point in wanted.items():
            lab._tallies[key] = point.tally
            lab.results += point.results()

    def tally(self, probe: Probe, label: str = "") -> Tally:
        if (asked := repr((probe.but(metric="", iteration=-1), label))) not in self._known:
            point = self._point(probe, label)
            link, receiver, plan = point.link, point.receiver, point.plan
            key = repr(
                (link, receiver.name, receiver.options, probe.weights, plan, point.snr_db, label)
            )
            if key not in self._tallies:
                self._measure({(self, key): point})
            self._known[asked] = self._tallies[key]
        return self._known[asked]

    def seconds(self, probe: Probe) -> float:
        """The receiver's time for one block, in this process and with its tables made."""
        point = self._point(probe)
        with unwarned():
            return seconds_a_block(point.receiver, point.link, point.snr_db, point.plan)

    def cost(self, probe: Probe) -> tuple[int, float]:
        """The receiver's learned values, and its real multiplications for one block."""
        if (key := repr(probe)) not in self._costs:
            point = self._point(probe)
            given = point.receiver, point.link, point.snr_db, point.plan
            with unwarned():
                count = multiplications_a_block(*given, min(point.link.batch_size, _COUNTED_BLOCKS))
            self._costs[key] = learned_count(point.receiver), count
        return self._costs[key]

    def _point(self, probe: Probe, label: str = "") -> Point:
        link, blocks = probe.build_link(), self.plan.blocks
        blocks = blocks and max(math.ceil(blocks * probe.share), min(blocks, 2))
        plan = self.plan.replace(mismatch=probe.mismatch, blocks=blocks)
        with unwarned():
            receiver = make_receiver(
                probe.receiver, weights=probe.weights, link=link, **probe.options
            )
        return Point(link, receiver, float(probe.snr_db), plan, label)

    def read_all(self, probes: Iterable[Probe]) -> list[Interval]:
        return self.map(self.read, probes)

    def sample_all(self, probes: Iterable[Probe]) -> np.ndarray:
        return np.array(self.map(self.sample, probes))

    def read(self, probe: Probe) -> Interval:
        return self.tally(probe).intervals(probe.iteration)[probe.metric]

    def sample(self, probe: Probe) -> np.ndarray:
        """Return the value and its jackknife replicates, in dB if the metric is."""
        tally = self.tally(probe)
        if not tally.ratios[-1]["ber"].groups:  # progress from a release without paired intervals
            tally = self.tally(probe, "paired")
        replicates = tally.ratios[probe.iteration][probe.metric].replicates()
        return 10 * np.log10(replicates) if probe.metric.endswith("_db") else replicates
