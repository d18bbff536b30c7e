"""Each node's power and peaks, measured on the samples that it sends."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded.links.base import Link
from unfolded.links.emissions import mean_power, peak_ratios_db


@dataclass(frozen=True)
class Emission:
    """The peak-to-average ratios are the mean over symbols, and the one that 1 % of them pass."""

    power: float
    papr_db: float
    rare_papr_db: float


def emitted(link: Link, symbols: int = 2048, **keys: Any) -> dict[str, Tensor]:
    """About this many symbols of each node, on validation blocks in the middle of the SNR range."""
    blocks = max(1, symbols // link.grid[0])
    keys.setdefault("split", "validation")
    return link.emissions(blocks, sum(link.snr_range_db) / 2, **keys)


@torch.no_grad()
def measure_emissions(link: Link) -> dict[str, Emission]:
    found = {}
    for node, samples in emitted(link).items():
        ratios = peak_ratios_db(samples, link.grid[1])
        levels = mean_power(samples), ratios.mean(), ratios.quantile(0.99)
        found[node] = Emission(*map(float, levels))
    return found
