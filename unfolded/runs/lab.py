"""Measurements described as data, and the place that runs each of them once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from unfolded.errors import unwarned
from unfolded.evaluation.intervals import Interval
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.mismatch import Mismatch
from unfolded.evaluation.monte_carlo import Plan, Tally, measure, point_results
from unfolded.evaluation.results import Result
from unfolded.links import LINKS, make_link
from unfolded.links.base import Link
from unfolded.receivers import RECEIVERS
from unfolded.receivers.making import make_receiver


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


class Lab:
    """Runs probes under one plan. Those that differ only in metric or iteration share a run."""

    def __init__(
        self,
        plan: Plan,
        journal: Journal | None = None,
        announce: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.plan = plan
        self.results: list[Result] = []
        self._journal, self._announce = journal, announce
        self._tallies: dict[str, Tally] = {}

    def tally(self, probe: Probe, label: str = "") -> Tally:
        link, blocks = probe.build_link(), self.plan.blocks
        blocks = blocks and max(math.ceil(blocks * probe.share), min(blocks, 2))
        plan = self.plan.replace(mismatch=probe.mismatch, blocks=blocks)
        name, snr_db = probe.receiver, float(probe.snr_db)
        with unwarned():
            receiver = make_receiver(name, weights=probe.weights, link=link, **probe.options)
            key = repr((link, receiver.name, receiver.options, probe.weights, plan, snr_db, label))
            if key not in self._tallies:
                self._announce(f"{probe.link}: {name} at {snr_db:g} dB")
                point = link, receiver, snr_db, plan
                self._tallies[key] = measure(*point, self._journal, label=label)
                self.results += point_results(*point, self._tallies[key], label)
        return self._tallies[key]

    def read(self, probe: Probe) -> Interval:
        return self.tally(probe).intervals(probe.iteration)[probe.metric]

    def sample(self, probe: Probe) -> np.ndarray:
        """Return the value and its jackknife replicates, in dB if the metric is."""
        tally = self.tally(probe)
        if not tally.ratios[-1]["ber"].groups:  # progress from a release without paired intervals
            tally = self.tally(probe, "paired")
        replicates = tally.ratios[probe.iteration][probe.metric].replicates()
        return 10 * np.log10(replicates) if probe.metric.endswith("_db") else replicates
