"""The standard detectors on the true channel: beside published figures, and on harder channels."""

import importlib.util
import math
from pathlib import Path
from typing import Any

from unfolded.errors import unwarned, warn
from unfolded.evaluation.intervals import format_interval
from unfolded.links import make_link
from unfolded.reporting.figures import METRIC_LABELS, Curve, Panel, exact, save_figure
from unfolded.reporting.tables import Table
from unfolded.runs.lab import Lab, Probe
from unfolded.runs.training import train
from unfolded.unfolding.weights import save_weights

# Kosasih and others, IEEE J. Sel. Areas Commun. 40(9), 2022, and its code's report: 8 users,
# 8 antennas and 16-QAM. Their SNR counts the power of all users, and their MMSE is the biased one.
_SNRS_DB = [10, 15, 20, 25]
_PUBLISHED = {
    "MMSE": [0.573, 0.388, 0.207, 0.0858],
    "EP": [0.523, 0.251, 0.0207, 0.00149],
    "GEPNet": [0.518, 0.216, 0.0112, 0.000227],
}
_OVER_USERS_DB = 10 * math.log10(8)

_SLOT = {"users": 8, "subcarriers": 48, "cyclic_prefix": 4, "symbols": 3, "pilot_symbols": (0,)}
# Each channel's settings, and its SNR as `mimo_uplink` counts it.
_CHANNELS: dict[str, tuple[dict[str, Any], float]] = {
    "independent, 8 by 8": ({"profile": "iid", "antennas": 8}, 11),
    "independent, 8 by 16": ({"profile": "iid", "antennas": 16}, 4),
    "correlated, 8 by 16": ({"profile": "iid", "antennas": 16, "antenna_correlation": 0.8}, 8),
    "UMi, 8 by 16": ({"profile": "umi", "antennas": 16}, 12),
}
# The steps of a full study, and the learning rate.
_TRAINING = {"oamp": (300, 0.05), "mmnet": (600, 0.05), "detnet": (600, 0.02)}


def _probe(detector: str, settings: dict[str, Any], snr_db: float, weights: Any = None) -> Probe:
    base = Probe("mimo_uplink", f"true_channel+{detector}", "ser", snr_db, weights=weights)
    return base.but(**_SLOT | settings)


def _square(detector: str, snr_db: float, weights: str | None = None) -> Probe:
    # Rare errors take more blocks.
    probe = _probe(detector, _CHANNELS["independent, 8 by 8"][0], snr_db - _OVER_USERS_DB, weights)
    return probe.but(share={20: 3, 25: 10}.get(int(snr_db), 0.5))


def beside_published(lab: Lab, folder: Path) -> tuple[Table, Path]:
    ours = {"linear": ("linear", None), "ep": ("ep", None), "ep, trained": ("ep", "pretrained")}
    found = lab.map(
        lambda x: lab.read_all(_square(x[0], snr, x[1]) for snr in _SNRS_DB), ours.values()
    )
    rows, curves = [], []
    for label, rates, (name, published) in zip(ours, found, _PUBLISHED.items(), strict=True):
        rows.append([label, *(format_interval(x, False) for x in rates)])
        rows.append([f"published: {name}", *map(str, published)])
        curves.append(Curve(label, _SNRS_DB, rates))
        curves.append(
            Curve(f"published: {name}", _SNRS_DB, list(map(exact, published)), theory=True)
        )
    title = "SER of 8 users at 8 antennas, on independent gains:"
    table = Table(title, ["Detector", *(f"{x} dB" for x in _SNRS_DB)], rows)
    panel = Panel("SNR of all users (dB)", METRIC_LABELS["ser"], curves, log_y=True)
    return table, save_figure(folder / "detection", [panel], "8 by 8, 16-QAM")


def by_channel(lab: Lab, folder: Path, effort: float) -> tuple[Table, Path]:
    """Train `oamp`, `mmnet` and `detnet` on each channel, for the share `effort` of their steps."""
    channels = dict(_CHANNELS)
    if not importlib.util.find_spec("sionna"):
        warn("the detectors' table leaves out UMi, which needs the extra `sionna`")
        del channels["UMi, 8 by 16"]
    probes: dict[str, list[Probe]] = {}
    for index, (settings, snr_db) in enumerate(channels.values()):
        given: dict[str, Any] = {"linear": None, "oamp": None, "ep": None, "k_best": None}
        given |= {
            f"{x}, trained": _trained(x, settings, snr_db, effort, lab, folder / f"{x}-{index}.pt")
            for x in _TRAINING
        }
        for label, weights in (given | {"ep, trained": "pretrained"}).items():
            probe = _probe(label.partition(",")[0], settings, snr_db, weights)
            probes.setdefault(label, []).append(probe)
    found = lab.map(lab.read_all, probes.values())
    costs = [
        lab.cost(each[0])[1] / (each[0].build_link().symbol_count / 8) for each in probes.values()
    ]
    rows = [
        [label, *(format_interval(x, False) for x in rates), f"{cost:.2g}"]
        for label, rates, cost in zip(probes, found, costs, strict=True)
    ]
    columns = ["Detector", *(f"{x}, {snr_db:g} dB" for x, (_, snr_db) in channels.items())]
    table = Table(
        f"SER on {lab.plan.blocks} blocks of 96 tones:",
        [*columns, "Multiplications a tone, 8 by 8"],
        rows,
    )
    curves = [
        Curve(x, [cost], rates[:1]) for x, rates, cost in zip(probes, found, costs, strict=True)
    ]
    panel = Panel("Real multiplications a tone", METRIC_LABELS["ser"], curves, True, True)
    return table, save_figure(folder / "detection-cost", [panel], next(iter(columns[1:])))


def _trained(
    name: str, settings: dict[str, Any], snr_db: float, effort: float, lab: Lab, path: Path
) -> str:
    """The file of this detector's weights, which a run that continues finds already there."""
    if not path.exists():
        (steps, rate), plan = _TRAINING[name], lab.plan
        steps = max(round(steps * effort), 1)
        keys: dict[str, Any] = {
            "max_steps": steps,
            "validate_every": steps,
            "validation_batches": 2,
        }
        keys |= {"blocks": 4, "learning_rate": rate, "snr_db": (snr_db - 1, snr_db + 1)}
        with unwarned():
            link = make_link("mimo_uplink", **_SLOT | settings)
            save_weights(train(link, f"true_channel+{name}", seed=plan.seed, **keys), path)
    return str(path)
