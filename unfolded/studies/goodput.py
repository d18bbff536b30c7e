"""Goodput of slots that carry different numbers of bits, each at its best code rate and pilots."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from unfolded.evaluation.intervals import format_interval, jackknife
from unfolded.links.mimo_uplink import MimoUplink
from unfolded.reporting.tables import Table
from unfolded.runs.lab import Lab, Probe


@dataclass(frozen=True)
class GoodputStudy:
    """The settings among which each slot of `mimo_uplink` may choose.

    Attributes:
        code_rates: for each modulation.
        pilot_symbols: the patterns that are open to a slot with pilots on symbols of their own.
    """

    code_rates: Mapping[str, Sequence[float]]
    pilot_symbols: Sequence[tuple[int, ...]]

    def candidates(self, slot: Probe) -> list[Probe]:
        """List the slot at every modulation, code rate and pilot pattern that is open to it."""
        link, slots = slot.build_link(), [slot]
        if isinstance(link, MimoUplink) and not link.is_superimposed:
            slots = [slot.but(pilot_symbols=pattern) for pattern in self.pilot_symbols]
        return [
            each.but(modulation=modulation, code_rate=rate, metric="bler")
            for each, modulation in itertools.product(slots, self.code_rates)
            for rate in self.code_rates[modulation]
        ]

    def table(self, validation: Lab, test: Lab, groups: Sequence[Mapping[str, Probe]]) -> Table:
        """The slots of a group have equally trained receivers. Gains are over its first slot."""
        rows = []
        for slots in groups:
            chosen = test.map(
                lambda x: highest_goodput(validation, self.candidates(x)), slots.values()
            )
            for label, probe in zip(slots, chosen, strict=True):
                found, settings = goodput(test, probe), probe.settings
                gain = 100 * (found / goodput(test, chosen[0]) - 1)
                state = "trained" if probe.weights else "untrained"
                pilots = str(len(settings.get("pilot_symbols", ())) or "superimposed")
                coding = f"{settings['modulation']}, {settings['code_rate']:g}"
                reached = format_interval(jackknife(found), in_db=True)
                gained = "" if probe is chosen[0] else format_interval(jackknife(gain), in_db=True)
                rows.append([label, state, pilots, coding, reached, gained])
        title = (
            f"`{probe.link}`: goodput at {probe.snr_db:g} dB on {test.plan.blocks} blocks, "
            f"with the settings that did best on {validation.plan.blocks} validation blocks:"
        )
        columns = ["Slot", "`soft`", "Pilot symbols", "Modulation, rate", "Goodput", "Gain (%)"]
        return Table(title, columns, rows)


def highest_goodput(lab: Lab, probes: Iterable[Probe]) -> Probe:
    """Find the coded probe of the highest goodput. Those whose peak cannot reach it are not run."""
    best, *others = sorted(probes, key=_peak_goodput, reverse=True)
    for probe in others:
        reached = goodput(lab, best)[0]
        if _peak_goodput(probe) > reached and goodput(lab, probe)[0] > reached:
            best = probe
    return best


def goodput(lab: Lab, probe: Probe) -> np.ndarray:
    """The message bits a tone that arrive in correct codewords, and the jackknife's replicates."""
    return _peak_goodput(probe) * (1 - lab.sample(probe.but(metric="bler")))


def _peak_goodput(probe: Probe) -> float:
    code = probe.build_link().channel_code
    assert code is not None
    return code.peak_goodput
