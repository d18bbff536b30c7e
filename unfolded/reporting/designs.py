"""A learned design beside the paper's: what it sends, at what power and with what peaks."""

from pathlib import Path

import numpy as np
import torch

from unfolded.evaluation.on_air import Emission
from unfolded.links.base import Link
from unfolded.reporting.figures import Curve, Panel, exact, save_figure
from unfolded.reporting.tables import Table

# A comb over hundreds of tones would fill the panel.
_MOST_ROWS, _MOST_ENTRIES = 2, 128


def emissions_table(title: str, paper: dict[str, Emission], learned: dict[str, Emission]) -> Table:
    """Each cell is the paper's figure, then the design's."""

    def cells(node: Emission) -> list[str]:
        peaks = [f"{node.papr_db:.2f}", f"{node.rare_papr_db:.1f}"]
        return [f"{node.power:.3f}", *(peaks if node.power else ["silent"] * 2)]

    rows = [
        [node, *map(", ".join, zip(cells(paper[node]), cells(each), strict=True))]
        for node, each in learned.items()
    ]
    return Table(title, ["Node", "Power", "Mean PAPR (dB)", "PAPR that 1 % pass (dB)"], rows)


@torch.no_grad()
def plot_design(stem: Path, link: Link) -> Path:
    """Plot the power of each array of the design along its last axis. Numbers share a panel."""
    noise = link.noise_variance(torch.tensor([sum(link.snr_range_db) / 2], dtype=torch.float64))
    both = {"start": link.replace(design={}), "learned": link}
    values = {label: each.transmitter(noise) for label, each in both.items()}
    names, panels = list(values["learned"]), []
    for name in (name for name in names if values["learned"][name].numel() > 1):
        curves = []
        for index, (label, found) in enumerate(values.items()):
            powers = found[name].abs().square()
            rows = torch.atleast_2d(powers.mean(-1) if powers.dim() > 2 else powers)[:_MOST_ROWS]
            for row, line in enumerate(rows.tolist()):
                text = f"{label}, row {row}" if len(rows) > 1 else label
                look = 2 * row + index, 2 - 2 * index
                most = _MOST_ENTRIES // 2 if len(line) > _MOST_ENTRIES else _MOST_ENTRIES
                shown = list(map(exact, line[:most]))
                curves.append(Curve(text, range(len(shown)), shown, look=look))
        length = rows.shape[1]
        axis = {link.grid[1]: "Tone", link.grid[0]: "OFDM symbol"}.get(length, "Entry")
        axis += f", the first {len(shown)} of {length}" * (len(shown) < length)
        panels.append(Panel(axis, "Power", curves, title=name))
    if numbers := [name for name in names if values["learned"][name].numel() == 1]:
        sizes = {k: [float(np.abs(x[name].item())) for name in numbers] for k, x in values.items()}
        curves = [
            Curve(label, range(len(numbers)), list(map(exact, line)), look=(index, 2 - 2 * index))
            for index, (label, line) in enumerate(sizes.items())
        ]
        panels.append(Panel("", "Value", curves, ticks=numbers))
    return save_figure(stem, panels, f"The design of {link.name}")
