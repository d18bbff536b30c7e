"""Figures from a separate dense, double-precision implementation, with their standard errors."""

import json
import math

import pytest

from tests.support import DATA
from unfolded.evaluation.monte_carlo import Plan
from unfolded.runs.lab import Lab, Probe

BLOCKS = {
    "multi_relay": 2048,
    "mobile_relay": 438,
    "sfbc_relay": 280,
    "ofdma_uplink": 24,
    "single_carrier_relay": 400,
}
ROWS = json.loads((DATA / "independent_figures.json").read_text())


@pytest.mark.parametrize("link", BLOCKS)
def test_every_figure_is_met(link):
    lab = Lab(Plan(blocks=BLOCKS[link]))
    for row in (row for row in ROWS if row["link"] == link):
        probe = Probe(link, row["receiver"], row["metric"], row["snr_db"], settings=row["settings"])
        value, low, high = lab.read(probe.but(**row.get("options", {})))
        # The L-curve's corner differs from method to method.
        share = 0.2 if row["receiver"] == "tikhonov" else 0.1
        tolerance = 0.5 if row["metric"].endswith("_db") else share * row["value"]
        sampling = math.hypot(2 * row["standard_error"], (high - low) / 2)
        assert abs(value - row["value"]) <= tolerance + sampling, (row, value)
