"""Draw the manual's block diagrams into docs/images/diagrams.

All text lies on a light fill and the arrows are a middle grey, so that the files are legible on
light and on dark pages. In a text, `|` starts a new line and `_{...}` is a subscript.
"""

import math
import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

Point = tuple[float, float]

_FOLDER = Path(__file__).parent.parent / "docs/images/diagrams"
_WIDTH, _GREY = 780, "#7d8590"
SENDS, PASSES, RECEIVES, LEARNS, PLAIN = "#d6e6ff", "#ffe9c2", "#d3f2dc", "#ecdcff", "#f0f2f5"


class Box(NamedTuple):
    """A box by its centre. The first line of its text is the heading."""

    x: float
    y: float
    text: str
    fill: str
    width: float = 150

    @property
    def height(self) -> float:
        return 34 + 18 * self.text.count("|")

    def edge(self, towards: Point) -> Point:
        """Return the point at which a line from the centre leaves the box."""
        dx, dy = towards[0] - self.x, towards[1] - self.y
        share = 1 / max(abs(dx) / (self.width / 2 + 2), abs(dy) / (self.height / 2 + 2))
        return self.x + share * dx, self.y + share * dy


def _box(box: Box, is_label: bool = False) -> str:
    height, stroke = (24, "none") if is_label else (box.height, _GREY)
    svg = (
        f'<rect x="{box.x - box.width / 2:g}" y="{box.y - height / 2:g}" width="{box.width:g}" '
        f'height="{height:g}" rx="6" fill="{box.fill}" stroke="{stroke}"/>'
    )
    lines = box.text.split("|")
    for index, line in enumerate(lines):
        subscript = r'<tspan dy="3" font-size="10">\1</tspan><tspan dy="-3">\2</tspan>'
        text = re.sub(r"_\{(.*?)\}([^_]*)", subscript, line)
        weight = "" if index or is_label else ' font-weight="bold"'
        y = box.y + 4.5 + 18 * index - 9 * (len(lines) - 1)
        svg += f'<text x="{box.x:g}" y="{y:g}"{weight}>{text}</text>'
    return svg


def arrow(start: Box, end: Box, label: str = "", *via: Point, dashed: bool = False) -> str:
    """Return an arrow through the points `via`, with the label on its longest stretch."""
    centres = [start[:2], *via, end[:2]]
    points = [start.edge(centres[1]), *via, end.edge(centres[-2])]
    path = " ".join(f"{x:.0f},{y:.0f}" for x, y in points)
    dashes = ' stroke-dasharray="6 4"' * dashed
    svg = f'<polyline points="{path}" class="arrow"{dashes}/>'
    if label:
        (ax, ay), (bx, by) = max(pairwise(points), key=lambda ends: math.dist(*ends))
        width = 14 + 6.8 * len(re.sub(r"[_{}]", "", label))
        svg += _box(Box(round((ax + bx) / 2), round((ay + by) / 2), label, PLAIN, width), True)
    return svg


def row(*boxes: Box) -> list[str]:
    return [arrow(*pair) for pair in pairwise(boxes)]


def draw(name: str, boxes: list[Box], *arrows: str) -> None:
    height = max(box.y + box.height / 2 for box in boxes) + 8
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height:g}" '
        f'viewBox="0 0 {_WIDTH} {height:g}" font-family="Helvetica, Arial, sans-serif" '
        'font-size="13" text-anchor="middle" fill="#1f2328">',
        f"<style>.arrow{{fill:none;stroke:{_GREY};stroke-width:1.8;marker-end:url(#tip)}}</style>",
        '<marker id="tip" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="6" markerHeight="6" '
        f'orient="auto"><path d="M0 0L10 5L0 10z" fill="{_GREY}"/></marker>',
        *arrows,
        *map(_box, boxes),
        "</svg>\n",
    ]
    (_FOLDER / f"{name}.svg").write_text("\n".join(lines), "utf-8")


def loop() -> None:
    given = Box(340, 30, "Observation|samples and pilots", SENDS, 170)
    names = "Start|layer 0", "Step|layer 1", "Step|layer 2", "Step|layer T"
    places = dict(zip((70, 250, 430, 610), "012T", strict=True))
    layers = [Box(x, 135, name, RECEIVES, 100) for x, name in zip(places, names, strict=True)]
    values = [Box(x, 220, f"Values θ_{{{t}}}", LEARNS, 100) for x, t in places.items()]
    result = Box(735, 135, "Estimate", PLAIN, 80)
    loss = Box(735, 285, "Loss", LEARNS, 80)
    draw(
        "loop",
        [given, *layers, *values, result, loss],
        *(arrow(given, layer, "", (340, 78), (layer.x, 78)) for layer in layers),
        *map(arrow, layers, layers[1:], ("state", "state", "…")),
        *row(layers[-1], result, loss),
        *map(arrow, values, layers),
        *(arrow(loss, each, "", (each.x, 285), dashed=True) for each in values),
        _box(Box(340, 285, "gradients, in training", PLAIN, 150), True),
    )


def flow() -> None:
    link = Box(65, 125, "Link|bits, channels,|noise", SENDS, 120)
    seen = Box(215, 50, "Observation|samples, pilots,|noise variance", PLAIN, 120)
    operator = Box(375, 50, "Operator|the signal model|and the prior", PASSES, 130)
    estimator = Box(535, 50, "Estimator|channel and|its error", RECEIVES, 120)
    detector = Box(700, 50, "Detector|symbols|and LLRs", RECEIVES, 140)
    truth = Box(215, 200, "Truth|bits, symbols,|true channels", PLAIN, 120)
    metrics = Box(535, 200, "Metrics|or the loss,|in training", LEARNS, 120)
    result = Box(700, 200, "Result|BER and NMSE,|with intervals", PLAIN, 140)
    draw(
        "flow",
        [link, seen, operator, estimator, detector, truth, metrics, result],
        arrow(link, seen, "", (65, 50)),
        arrow(link, truth, "", (65, 200)),
        *row(seen, operator, estimator, detector),
        arrow(detector, metrics, "Estimate", (700, 120), (535, 120)),
        arrow(truth, metrics, "bypasses the receiver"),
        arrow(metrics, result),
    )


def multi_relay() -> None:
    source = Box(90, 100, "Source|data, with pilots|added on some tones", SENDS, 170)
    end = Box(690, 100, "Destination|hears the sum|of all relays", RECEIVES, 170)
    relays = {
        k: Box(390, y, f"Relay {k}|amplifies by α_{{{k}}}", PASSES)
        for k, y in (("1", 35), ("K", 165))
    }
    draw(
        "multi_relay",
        [source, end, *relays.values()],
        *(arrow(source, relay, f"h_{{{k}}}") for k, relay in relays.items()),
        *(arrow(relay, end, f"g_{{{k}}}") for k, relay in relays.items()),
        _box(Box(390, 100, "…", PLAIN, 30), True),
    )


def mobile_relay() -> None:
    source = Box(80, 130, "Source|OFDM data|plus training", SENDS)
    relay = Box(390, 130, "Moving relay|amplifies by α,|adds its own training", PASSES, 170)
    end = Box(700, 130, "Destination|estimates|both hops", RECEIVES)
    first, second = Box(80, 25, "Training p_{S}", PLAIN), Box(390, 25, "Training p_{R}", PLAIN)
    draw(
        "mobile_relay",
        [source, relay, end, first, second],
        arrow(first, source),
        arrow(second, relay),
        arrow(source, relay, "h_{SR}"),
        arrow(relay, end, "h_{RD}"),
    )


def sfbc_relay() -> None:
    source = Box(90, 165, "Base station|two antennas,|Alamouti code", SENDS, 170)
    relay = Box(
        390, 45, "Relay, two antennas|equalises, encodes again,|adds new pilots", PASSES, 190
    )
    end = Box(690, 165, "User|one antenna,|combines both phases", RECEIVES, 170)
    draw(
        "sfbc_relay",
        [source, relay, end],
        arrow(source, relay, "phase 1", (90, 45)),
        arrow(relay, end, "phase 2: g", (690, 45)),
        arrow(source, end, "phase 1, direct: h"),
    )


def single_carrier_relay() -> None:
    source = Box(90, 165, "Source|sends a new block|in each slot", SENDS, 170)
    relay = Box(390, 45, "One relay at a time|amplifies by a, and|repeats slot 1", PASSES, 190)
    end = Box(690, 165, "Destination|equalises both|slots together", RECEIVES, 170)
    draw(
        "single_carrier_relay",
        [source, relay, end],
        arrow(source, relay, "slot 1: h_{SR}", (90, 45)),
        arrow(relay, end, "slot 2: h_{RD}", (690, 45)),
        arrow(source, end, "slots 1 and 2, direct: h_{SD}"),
    )


def uplink(name: str, sends: str, passes: str, receives: str) -> None:
    places = ("1", 45), ("U", 185)
    users = [Box(105, y, f"User {u}|{sends}", SENDS, 200) for u, y in places]
    channels = [Box(345, y, f"Channel h_{{{u}}}|{passes}", PASSES, 170) for u, y in places]
    total, end = Box(510, 115, "+ noise", PLAIN, 76), Box(685, 115, receives, RECEIVES, 180)
    draw(
        name,
        [*users, *channels, total, end],
        *map(arrow, users, channels),
        *(arrow(channel, total, "", (510, channel.y)) for channel in channels),
        arrow(total, end),
        _box(Box(105, 115, "…", PLAIN, 30), True),
    )


def sparse_recovery() -> None:
    boxes = [
        Box(85, 45, "Sparse vector x|N entries,|most of them zero", SENDS, 160),
        Box(300, 45, "Matrix A|M × N, the same|for all blocks", PASSES),
        Box(470, 45, "+ noise", PLAIN, 76),
        Box(690, 45, "Estimator|recovers x from|M measurements", RECEIVES, 170),
    ]
    draw("sparse_recovery", boxes, *row(*boxes[:3]), arrow(boxes[2], boxes[3], "y"))


if __name__ == "__main__":
    _FOLDER.mkdir(parents=True, exist_ok=True)
    for diagram in (loop, flow, multi_relay, mobile_relay, sfbc_relay, single_carrier_relay):
        diagram()
    sparse_recovery()
    uplink(
        "ofdma_uplink",
        "data on its own subband,|weak pilots on all tones",
        "changes over the frame",
        "Base station|one antenna, estimates|each channel on all tones",
    )
    uplink(
        "mimo_uplink",
        "one antenna,|data on all tones",
        "one gain per antenna",
        "Base station|a panel of antennas|separates the users",
    )
