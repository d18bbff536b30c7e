"""What training did: its curves, and the learned values by layer."""

from collections.abc import Sequence
from pathlib import Path

import torch

from unfolded.links.base import Link
from unfolded.reporting.figures import Curve, Panel, exact, save_figure
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.values import Layer, Value

LEARNED_COLUMNS = ("name", "layer", "snr_db", "value", "classical")
LearnedValue = tuple[str, int, float, float, float]


@torch.no_grad()
def learned_values(link: Link, receiver: Receiver) -> list[LearnedValue]:
    """List each learned value in each layer, at the bottom, middle and top of the SNR range."""
    low, high = link.snr_range_db
    positions, levels = torch.tensor([[-1.0], [0.0], [1.0]]), (low, (low + high) / 2, high)
    return [
        (f"{name}[{entry}]" if part.size > 1 else name, index, level, value, part.classical)
        for role, method in receiver.named_parts().items()
        for name, part in method.named_modules(prefix=role)
        if isinstance(part, Value) and part.is_unfolded
        for index in part.used_in(method.depth)
        for level, values in zip(levels, part(Layer(index, positions)).tolist(), strict=True)
        for entry, value in enumerate(values)
    ]


def plot_learned(stem: Path, rows: Sequence[LearnedValue], title: str) -> Path:
    panels = []
    for name in dict.fromkeys(row[0] for row in rows):
        own = [row for row in rows if row[0] == name]
        layers = sorted({row[1] for row in own})
        ends = [layers[0] - 0.3, layers[-1] + 0.3]
        curves = [Curve("classical", ends, [exact(own[0][4])] * 2, theory=True)]
        for level in dict.fromkeys(row[2] for row in own):
            values = [exact(row[3]) for row in own if row[2] == level]
            curves.append(Curve(f"{level:g} dB", layers, values))
        panels.append(Panel("Layer", "", curves, title=name))
    return save_figure(stem, panels, title)


def plot_history(stem: Path, history: Sequence[dict[str, float]], title: str) -> Path:
    curves = []
    for name in ("train", "validation"):
        records = [record for record in history if f"{name}/loss" in record]
        losses = [exact(record[f"{name}/loss"]) for record in records]
        curves.append(Curve(name, [record["step"] for record in records], losses))
    return save_figure(stem, [Panel("Step", "Loss", curves)], title)


def training_speed(history: Sequence[dict[str, float]]) -> tuple[float, float]:
    """Return the steps a second, and the share of a step that goes to making data."""
    steps = [record for record in history if "train/seconds" in record]
    seconds = sum(record["train/seconds"] for record in steps)
    return len(steps) / seconds, sum(record["train/data_seconds"] for record in steps) / seconds
