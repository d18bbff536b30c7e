"""Measurements described as data, and the place that runs each of them once."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

from unfolded.errors import SettingsWarning
from unfolded.evaluation.intervals import Interval
from unfolded.evaluation.journal import Journal
from unfolded.evaluation.monte_carlo import Mismatch, Plan, Tally, measure, point_results
from unfolded.evaluation.results import Result
from unfolded.links import LINKS, make_link
from unfolded.links.base import Link
from unfolded.training.weights import make_receiver


@dataclass(frozen=True)
class Probe:
    """One number to measure."""

    link: str
    receiver: str
    metric: str
    snr_db: float = 20
    iteration: int = -1
    weights: str | None = None
    mismatch: Mismatch = field(default_factory=Mismatch)
    settings: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    def but(self, **changes: Any) -> Self:
        """A copy. Each key names a field here, else a link setting, else a receiver option."""
        own = {key: changes.pop(key) for key in list(changes) if key in self.__dataclass_fields__}
        keys = LINKS[self.link].model_fields
        settings = {key: value for key, value in changes.items() if key in keys}
        options = {key: value for key, value in changes.items() if key not in keys}
        merged: dict[str, Any] = {
            "settings": {**self.settings, **settings},
            "options": {**self.options, **options},
        }
        return replace(self, **(merged | own))

    def build_link(self) -> Link:
        return _link(self.link, tuple(sorted(self.settings.items())))


@lru_cache(maxsize=16)
def _link(name: str, settings: tuple[tuple[str, Any], ...]) -> Link:
    with warnings.catch_warnings():
        # Figures sweep into settings that work badly on purpose.
        warnings.simplefilter("ignore", SettingsWarning)
        return make_link(name, **dict(settings))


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

    def tally(self, probe: Probe) -> Tally:
        link, plan = probe.build_link(), self.plan.replace(mismatch=probe.mismatch)
        receiver = make_receiver(probe.receiver, weights=probe.weights, link=link, **probe.options)
        snr_db = float(probe.snr_db)
        key = repr((link, receiver.name, receiver.options, probe.weights, plan, snr_db))
        if key not in self._tallies:
            self._announce(f"{probe.link}: {probe.receiver} at {snr_db:g} dB")
            self._tallies[key] = measure(link, receiver, snr_db, plan, self._journal)
            self.results += point_results(link, receiver, snr_db, plan, self._tallies[key])
        return self._tallies[key]

    def read(self, probe: Probe) -> Interval:
        return self.tally(probe).intervals(probe.iteration)[probe.metric]
