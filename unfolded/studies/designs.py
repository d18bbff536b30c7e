"""The shipped designs beside the papers' own, the direct path alone and a plain search."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded.evaluation.intervals import format_interval, jackknife
from unfolded.evaluation.on_air import measure_emissions
from unfolded.formats.weights import shipped_design
from unfolded.reporting.designs import emissions_table, plot_design
from unfolded.reporting.figures import METRIC_LABELS, Curve, Panel, save_figure
from unfolded.reporting.tables import Table
from unfolded.runs.lab import Lab, Probe
from unfolded.settings import as_override
from unfolded.studies.goodput import GoodputStudy
from unfolded.studies.receivers import STUDIES
from unfolded.studies.relays import RelayStudy

Changes = Mapping[str, Any]

# Stands for an error rate of 0, which has no logarithm.
_RAREST = 1e-7


@dataclass(frozen=True)
class DesignStudy:
    """`probe` is the paper's design with its shipped receiver.

    Attributes:
        points: the SNRs of the table, over which the search takes the geometric mean.
        curve, coded_curve: SNRs that bracket each design at the paper's error rate, which is
            taken at the last but one.
        grid: settings on no more than the paper's power.
        relays: for a link with relays and a direct path, which adds "no relays" to its tables.
        goodput: for a link whose design changes the bits a block, where error rates alone would
            not be fair.
    """

    probe: Probe
    full_blocks: int
    points: Sequence[float]
    curve: Sequence[float]
    coded_curve: Sequence[float]
    grid: Sequence[Changes]
    away: Mapping[str, Changes]
    code_rate: float = 0.5
    relays: RelayStudy | None = None
    goodput: GoodputStudy | None = None

    def search(self, validation: Lab) -> Changes:
        def cost(changes: Changes) -> float:
            at = (self.probe.but(**changes, snr_db=level) for level in self.points)
            return sum(math.log(max(found.value, _RAREST)) for found in validation.read_all(at))

        return self.grid[int(np.argmin(validation.map(cost, self.grid)))]

    def contenders(self, searched: Changes) -> dict[str, Probe]:
        return {
            "paper's": self.probe,
            **({"no relays": self.probe.but(relay_power=0.0)} if self.relays else {}),
            "searched": self.probe.but(**searched),
            "learned": self._learned,
        }

    @property
    def design_alone(self) -> Probe:
        """The learned design with the receiver of `probe`, not the one that was trained with it."""
        return self.probe.but(design=str(shipped_design(self.probe.link)))

    @property
    def controls(self) -> dict[str, Probe]:
        """Rows that change only the receiver, to tell its training from the design."""
        controls = {"learned, with the others' `soft`": self.design_alone}
        if self.relays:  # the shipped receiver was trained with relays, and may be worse without
            controls["no relays, untrained `soft`"] = self.probe.but(relay_power=0.0, weights=None)
        return controls

    def side_by_side(self, lab: Lab, coarse: Lab, searched: Changes) -> Table:
        rows: list[list[str]] = []
        every = self.contenders(searched) | self.controls
        lab.read_all(probe.but(snr_db=level) for probe in every.values() for level in self.points)
        for label, probe in self.contenders(searched).items():
            cells = [_cell(lab, probe.but(snr_db=level)) for level in self.points]
            if not rows and self._is_in_receivers_table:
                cells = ["as `soft`, trained"] * len(cells)
            gains = [
                gain_db(coarse, kind(self.probe), kind(probe), levels) if rows else ""
                for kind, levels in ((Probe.but, self.curve), (self._coded, self.coded_curve))
            ]
            name = f"{label}: {_in_words(searched)}" if label == "searched" else label
            rows.append([name, *cells, *gains])
        for label, probe in self.controls.items():
            rows.append([label, *(_cell(lab, probe.but(snr_db=x)) for x in self.points), "", ""])
        metric = self.probe.metric.upper()
        columns = [f"{metric}, {level:g} dB" for level in self.points]
        columns += [f"Gain from {self.curve[-2]:g} dB", f"Coded, from {self.coded_curve[-2]:g} dB"]
        blocks = f"{lab.plan.blocks} blocks a point, and {coarse.plan.blocks} for the gains in dB"
        return Table(f"`{self.probe.link}`, {blocks}:", ["Design", *columns], rows)

    @property
    def _is_in_receivers_table(self) -> bool:
        """Whether the study of the receivers gives the error rates of the paper's design."""
        other = STUDIES.get(self.probe.link)
        return other is not None and other.probe.metric == self.probe.metric

    def away_from_training(self, lab: Lab, searched: Changes) -> Table:
        probes = self.contenders(searched)

        def row(label: str) -> list[str]:
            at = (probe.but(**self.away[label]) for probe in probes.values())
            return [label, *lab.map(lambda probe: _cell(lab, probe), at)]

        rows = lab.map(row, self.away)
        what = f"{self.probe.metric.upper()} at {self.probe.snr_db:g} dB"
        title = f"`{self.probe.link}`: {what}, {lab.plan.blocks} blocks:"
        return Table(title, ["Change", *probes], rows)

    def slots_by_training(self, searched: Changes) -> list[dict[str, Probe]]:
        """The slots with an untrained receiver, then those that were trained by one recipe."""
        untrained = {"plain": self.probe, "searched": self.probe.but(**searched)}
        untrained["learned"] = self.design_alone
        trained = {"plain": self.probe.but(weights="pretrained"), "learned": self._learned}
        return [untrained, trained]

    def on_air(self) -> Table:
        links = (probe.build_link() for probe in (self.probe, self._learned))
        title = f"`{self.probe.link}`: the paper's design, then the learned one:"
        return emissions_table(title, *map(measure_emissions, links))

    def draw(self, lab: Lab, searched: Changes, folder: Path) -> list[Path]:
        probes, name = self.contenders(searched), self.probe.link
        panels = []
        for kind, levels, title in (
            (Probe.but, self.curve, "uncoded"),
            (self._coded, self.coded_curve, f"LDPC at rate {self.code_rate:g}"),
        ):
            curves = [
                Curve(label, levels, lab.read_all(kind(probe).but(snr_db=x) for x in levels))
                for label, probe in probes.items()
            ]
            label = METRIC_LABELS[kind(self.probe).metric]
            panels.append(Panel("SNR (dB)", label, curves, log_y=True, title=title))
        return [
            save_figure(folder / f"{name}-designs", panels, f"soft on {name}"),
            plot_design(folder / f"{name}-design", probes["learned"].build_link()),
        ]

    @property
    def _learned(self) -> Probe:
        return self.probe.but(design="pretrained", weights="pretrained")

    def _coded(self, probe: Probe) -> Probe:
        return probe.but(code_rate=self.code_rate, metric="bler")


def gain_db(lab: Lab, paper: Probe, other: Probe, levels: Sequence[float]) -> str:
    """How much less SNR `other` needs for the error rate that `paper` has at `levels[-2]`."""
    wanted = lab.sample(paper.but(snr_db=levels[-2]))
    curves = lab.sample_all(other.but(snr_db=level) for level in levels)
    if not curves[-1, 0] < wanted[0] < curves[0, 0]:
        is_better = wanted[0] >= curves[0, 0]
        return f"{'>' if is_better else '<'} {levels[-2] - levels[0 if is_better else -1]:g}"
    falling = -np.log(np.minimum.accumulate(curves).clip(_RAREST))
    needed = [np.interp(-math.log(x), y, levels) for x, y in zip(wanted, falling.T, strict=True)]
    return format_interval(jackknife(levels[-2] - np.array(needed)), in_db=True)


def _cell(lab: Lab, probe: Probe) -> str:
    return format_interval(lab.read(probe), in_db=False)


def _in_words(changes: Changes) -> str:
    pairs = dict(changes)
    pairs |= dict(pairs.pop("design", ()))
    return " ".join(f"{key}={as_override(value)}" for key, value in pairs.items())


def _every(**values: Sequence[Any]) -> list[Changes]:
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


def _shares(**values: Sequence[float]) -> list[Changes]:
    """The papers' own power keys would also change the total, or the noise that goes with it."""
    return [{"design": tuple(each.items())} for each in _every(**values)]


def _dopplers(**shifts: float) -> dict[str, Changes]:
    factors = {"Doppler halved": 0.5, "Doppler doubled": 2}
    return {label: {k: x * factor for k, x in shifts.items()} for label, factor in factors.items()}


def _soft(link: str, metric: str, snr_db: float) -> Probe:
    return Probe(link, "soft", metric, snr_db, weights="pretrained")


_STUDIES = (
    DesignStudy(
        _soft("multi_relay", "ber", 30),
        full_blocks=40_000,
        points=(10, 20, 30),
        curve=(10, 15, 20, 25, 30, 35),
        coded_curve=(10, 13, 16, 19),
        grid=_every(pilots=(8, 16, 32), xi=(0.0, 0.2, 0.4, 0.6, 0.8)),
        away={
            **_dopplers(doppler_sr=0.05, doppler_rd=0.15),
            "uniform profile": {"profile": "uniform"},
        },
    ),
    DesignStudy(
        _soft("mobile_relay", "ser", 30),
        full_blocks=4000,
        points=(20, 30),
        curve=(15, 20, 25, 30, 35),
        coded_curve=(6, 10, 14, 18),
        grid=_shares(pilot_share=(0.1, 0.23, 0.5), relay_share=(0.01, 0.04, 0.15, 0.5)),
        away={
            **_dopplers(doppler_source_hz=1000, doppler_relay_hz=1000),
            "exponential profile": {"profile": "exponential"},
        },
    ),
    DesignStudy(
        _soft("sfbc_relay", "ber", 6),
        full_blocks=1200,
        points=(0, 6),
        curve=(2, 4, 6, 8),
        coded_curve=(-6, -4, -2, 0),
        grid=_shares(pilot_share=(0.03, 0.08, 0.25), relay_share=(0.03, 0.08, 0.25)),
        away={"vehicular A": {"profile": "itu_veh_a"}, "scenario 2": {"scenario": 2}},
        relays=RelayStudy("scenario", (1, 2, 3), points=(0, 6)),
    ),
    DesignStudy(
        _soft("single_carrier_relay", "ber", 20),
        full_blocks=320,
        points=(5, 10, 15, 20),
        curve=(5, 10, 12, 15, 20),
        coded_curve=(1, 4, 7, 10),
        grid=[
            {"relay_power": power, **share}
            for power in (0.0, 0.1, 1.0)
            for share in _shares(pilot_share=(0.005, 0.015, 0.04))
        ],
        away={
            "exponential profile": {"profile": "exponential"},
            "25 dB at the relay": {"relay_snr_db": 25},
        },
        relays=RelayStudy("relay_snr_db", (10, 15, 20, 25), (5, 10, 15), powers=(0.1, 0.3, 1.0)),
    ),
    DesignStudy(
        Probe("mimo_uplink", "soft", "ber", 10, settings={"subcarriers": 96, "cyclic_prefix": 7}),
        full_blocks=96,
        points=(0, 10),
        curve=(4, 7, 10, 13),
        coded_curve=(-3, 0, 3),
        grid=_every(training=["superimposed"], pilot_power=(0.07, 0.15, 0.3)),
        away={**_dopplers(speed_km_h=3), "ETU": {"profile": "etu"}},
        goodput=GoodputStudy(
            code_rates={"16qam": (0.6, 0.7, 0.8, 0.86, 0.92), "64qam": (0.6, 0.7)},
            pilot_symbols=((6,), (2, 11), (2, 7, 11)),
        ),
    ),
)
DESIGN_STUDIES = {study.probe.link: study for study in _STUDIES}
