"""Draws the README's picture from the tables of the manual, so that the two cannot differ."""

import re
from pathlib import Path

from unfolded.evaluation.intervals import Interval
from unfolded.reporting.figures import Curve, Panel, draw_figure

DOCS = Path(__file__).parent.parent / "docs"


def curve(label: str, row: str, page: str, x: tuple[int, ...]) -> Curve:
    """From the first row of that name on the page. A cell is a value, with or without ±."""
    lines = (DOCS / page).read_text("utf-8").replace("\N{MINUS SIGN}", "-").splitlines()
    cells = next(line for line in lines if line.startswith(f"| {row} |")).split("|")[2:]
    points = []
    for cell in cells[: len(x)]:
        value, reach, *_ = *map(float, re.findall(r"-?[\d.]+", cell)), 0.0
        points.append(Interval(value, value - reach, value + reach))
    return Curve(label, x, points)


RELAY = [
    ("vi as published", "vi, depth 11"),
    ("vi unfolded and trained", "vi, depth 4, trained"),
    ("soft", "soft, depth 8, trained"),
    ("soft, with a learned transmitter", "learned"),
]
UPLINK = [
    ("published: least squares", "least squares, linear, as published"),
    ("published: RKHS, the leader", "RKHS, the published leader"),
    ("our draws: adaptive, pilots alone", "`adaptive`, pilots alone"),
    ("our draws: adaptive, with the data", "`adaptive`, with data"),
]

if __name__ == "__main__":
    relay = [curve(*each, "reference/tables.md", (10, 20, 30)) for each in RELAY]
    uplink = [curve(*each, "results.md", (-10, 0, 10)) for each in UPLINK]
    panels = [
        Panel("SNR (dB)", "Bit error rate", relay, log_y=True, title="Two relays (multi_relay)"),
        Panel("Eb/N0 (dB)", "NMSE (dB)", uplink, title="The 5G slot of Sionna Bench"),
    ]
    draw_figure(panels).savefig(DOCS / "images/headline.png", dpi=130)
