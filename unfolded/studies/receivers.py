"""The shipped weights beside the papers' receivers, at the training settings and away from them."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from unfolded.evaluation.intervals import Interval, format_interval
from unfolded.evaluation.mismatch import Mismatch
from unfolded.receivers.making import make_receiver
from unfolded.reporting.figures import METRIC_LABELS, Curve, Panel, save_figure
from unfolded.reporting.learned import learned_values, plot_learned
from unfolded.reporting.tables import Table
from unfolded.runs.lab import Lab, Probe
from unfolded.unfolding.receiver import Receiver

Changes = Mapping[str, Any]

_WRONG_NOISE = {
    "noise level 3 dB too high": {"mismatch": Mismatch(noise_db=3)},
    "noise level 3 dB too low": {"mismatch": Mismatch(noise_db=-3)},
}


def _dopplers(**shifts: float) -> dict[str, Changes]:
    return {
        "Doppler halved": {key: value / 2 for key, value in shifts.items()},
        "Doppler doubled": {key: value * 2 for key, value in shifts.items()},
        "assumed Doppler half too low": {"mismatch": Mismatch(doppler=0.5)},
        "assumed Doppler half too high": {"mismatch": Mismatch(doppler=1.5)},
    }


@dataclass(frozen=True)
class Study:
    """`probe` names the link, the paper's receiver, the headline metric and the SNR away from home.

    `converged` is an iteration count past which the classical receiver gains nothing. `rivals`
    are further classical receivers that a fair comparison needs.
    """

    probe: Probe
    converged: int
    full_blocks: int
    points: Mapping[str, Changes]
    away: Mapping[str, Changes]
    rivals: Mapping[str, Changes] = field(default_factory=dict)

    def side_by_side(self, lab: Lab) -> Table:
        rate = "ber" if self.probe.metric == "ber" else "ser"
        rows, contenders = [], self._contenders()
        lab.read_all(x.but(**at) for x in contenders.values() for at in self.points.values())
        for label, probe in contenders.items():
            at = [probe.but(**changes) for changes in self.points.values()]
            cells = [_cell(lab, point.but(metric=m)) for m in (rate, "nmse_db") for point in at]
            rows.append([label, *cells, f"{statistics.mean(map(lab.seconds, at)) * 1e3:.2f}"])
        names = [f"{metric}, {point}" for metric in (rate.upper(), "NMSE") for point in self.points]
        title = f"`{self.probe.link}`, {lab.plan.blocks} blocks a point:"
        return Table(title, ["Receiver", *names, "ms a block"], rows)

    def away_from_training(self, lab: Lab) -> Table:
        name, rows = self.probe.receiver, []
        probes = {name: self.probe} | {f"{r}, trained": self._trained(r) for r in (name, "soft")}
        situations = {**self.away, **_WRONG_NOISE}
        lab.read_all(x.but(**at) for at in situations.values() for x in probes.values())
        for label, changes in situations.items():
            at = [probe.but(**changes) for probe in probes.values()]
            marks = ["", *(_mark(lab.read(probe), lab.read(at[0])) for probe in at[1:])]
            rows.append([label, *(_cell(lab, p) + m for p, m in zip(at, marks, strict=True))])
        measured = f"{METRIC_LABELS[self.probe.metric]} at {self.probe.snr_db:g} dB"
        title = f"`{self.probe.link}`: {measured}, {lab.plan.blocks} blocks:"
        return Table(title, ["Change", *probes], rows)

    def draw(self, lab: Lab, folder: Path) -> list[Path]:
        """Plot the error against depth, and the learned values of both trained receivers."""
        name, link = self.probe.receiver, self.probe.build_link()
        probes = {
            name: self.probe.but(iterations=self.converged),
            f"{name}, trained": self._trained(name),
            "soft": self._untrained_soft(),
            "soft, trained": self._trained("soft"),
        }
        panels = []
        for metric in ("ber" if self.probe.metric == "ber" else "ser", "nmse_db"):
            curves = []
            for label, probe in probes.items():
                depths = range(len(lab.tally(probe).ratios))
                points = [lab.read(probe.but(metric=metric, iteration=depth)) for depth in depths]
                curves.append(Curve(label, depths, points))
            panels.append(Panel("Depth", METRIC_LABELS[metric], curves, metric != "nmse_db"))
        title = f"{link.name} at {self.probe.snr_db:g} dB"
        paths = [save_figure(folder / f"{link.name}-depth", panels, title)]
        for receiver in (name, "soft"):
            rows = learned_values(link, self._shipped(receiver))
            stem = folder / f"{link.name}-{receiver}-learned"
            paths.append(plot_learned(stem, rows, f"{receiver} on {link.name}"))
        return paths

    def _shipped(self, receiver: str) -> Receiver:
        return make_receiver(receiver, weights="pretrained", link=self.probe.build_link())

    def _trained(self, receiver: str) -> Probe:
        return self.probe.but(receiver=receiver, weights="pretrained")

    def _untrained_soft(self) -> Probe:
        return self.probe.but(receiver="soft", iterations=self._shipped("soft").depth)

    def _contenders(self) -> dict[str, Probe]:
        name = self.probe.receiver
        depth, soft_depth = self._shipped(name).depth, self._shipped("soft").depth
        counts = dict.fromkeys((depth, self.converged))
        return {
            **{_at_depth(name, count): self.probe.but(iterations=count) for count in counts},
            **{label: self.probe.but(**changes) for label, changes in self.rivals.items()},
            f"{_at_depth(name, depth)}, trained": self._trained(name),
            f"{_at_depth('soft', soft_depth)}, untrained": self._untrained_soft(),
            f"{_at_depth('soft', soft_depth)}, trained": self._trained("soft"),
            **{oracle: self.probe.but(receiver=oracle) for oracle in ("perfect_csi", "genie")},
        }


def _at_depth(name: str, depth: int) -> str:
    return f"{name}, depth {depth}" if depth else name


def _cell(lab: Lab, probe: Probe) -> str:
    return format_interval(lab.read(probe), probe.metric.endswith("_db"))


def _mark(trained: Interval, classical: Interval) -> str:
    if trained.high < classical.low:
        return ""
    return " (behind)" if trained.low > classical.high else " (level)"


def _snrs(*levels: float) -> dict[str, Changes]:
    return {f"{level:g} dB": {"snr_db": level} for level in levels}


_STUDIES = (
    Study(
        Probe("multi_relay", "vi", "ber", snr_db=30),
        converged=11,
        full_blocks=20_000,
        points=_snrs(10, 20, 30),
        away={
            **_dopplers(doppler_sr=0.05, doppler_rd=0.15),
            "uniform profile": {"profile": "uniform"},
            "256 subcarriers, 32 pilots": {"subcarriers": 256, "pilots": 32},
        },
        rivals={"vi, depth 11, penalty=2": {"penalty": 2.0}},
    ),
    Study(
        Probe("mobile_relay", "decision_feedback", "ser", snr_db=30),
        converged=10,
        full_blocks=4000,
        points=_snrs(20, 30),
        away={
            **_dopplers(doppler_source_hz=1000, doppler_relay_hz=1000),
            "exponential profile": {"profile": "exponential"},
            "256 subcarriers": {"subcarriers": 256},
        },
        rivals={"decision_feedback, depth 3, detector=mmse": {"detector": "mmse"}},
    ),
    Study(
        Probe("sfbc_relay", "pilot_data", "nmse_db", snr_db=6),
        converged=6,
        full_blocks=4000,
        points={"6 dB": {}, "6 dB, spacing 16": {"pilot_spacing": 16}},
        away={
            "vehicular A": {"profile": "itu_veh_a"},
            "512 subcarriers": {"subcarriers": 512},
            "pilot spacing 8": {"pilot_spacing": 8},
            "scenario 2": {"scenario": 2},
            "relay_csi=perfect": {"relay_csi": "perfect"},
        },
        rivals={"pilot_data, depth 1": {}},
    ),
    Study(
        Probe("ofdma_uplink", "st_cancellation", "ser", snr_db=24),
        converged=8,
        full_blocks=80,
        points=_snrs(12, 24),
        away={
            **_dopplers(doppler_hz=300),
            "exponential profile": {"profile": "exponential"},
            "128 symbols": {"symbols": 128, "overlap": 8},
        },
        rivals={"weighted_average": {"receiver": "weighted_average"}},
    ),
    Study(
        Probe("single_carrier_relay", "hybrid_refined", "nmse_db", snr_db=20),
        converged=0,
        full_blocks=1200,
        points=_snrs(10, 20),
        away={
            "exponential profile": {"profile": "exponential"},
            "blocks of 64": {"block_length": 64},
            "25 dB at the relay": {"relay_snr_db": 25},
        },
        rivals={name: {"receiver": name} for name in ("training_ls", "hybrid")},
    ),
)
STUDIES = {study.probe.link: study for study in _STUDIES}
