"""Each node's power and peaks, measured on the samples that it sends."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded.links.base import Link
from unfolded.links.emissions import mean_peak_ratio_db, mean_power, peak_ratios_db

# A relay's power follows its channel, so a mean needs many blocks.
_SAMPLES_FOR_POWER = 2**21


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
    found, size = {}, link.grid[1]
    longer = emitted(link, _SAMPLES_FOR_POWER * link.grid[0] // math.prod(link.sample_shape))
    for node, samples in emitted(link).items():
        peaks = mean_peak_ratio_db(samples, size), peak_ratios_db(samples, size).quantile(0.99)
        found[node] = Emission(*map(float, (mean_power(longer[node]), *peaks)))
    return found
