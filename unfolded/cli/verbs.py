"""The verbs by name. Only the module of the one that runs is imported."""

import pkgutil
from typing import Any

VERBS = {
    "demo": "train an unfolded receiver and show it beside the paper's, in about a minute",
    "list": "show the links, receivers and experiments; `list NAME` shows the keys of one",
    "evaluate": "measure a receiver on a link",
    "train": "unfold a receiver and train it",
    "compare": "put runs side by side, averaged over seeds: compare DIR DIR ...",
    "reproduce": "draw the papers' figures and test their claims",
    "study": "measure the shipped weights against the papers, and under mismatch",
    "channels": "look at a file of measured channels, and convert it for link.channel_file",
    "simulate": "write observations and truth to a .npz or .mat file",
    "detect": "run a receiver on blocks, or on any resource grid, from a .npz or .mat file",
    "benchmark": "measure speed against the printed equations and Sionna",
}

_CLASSES = {
    "demo": "runs:Train",
    "evaluate": "runs:Evaluate",
    "train": "runs:Train",
    "compare": "runs:Compare",
    "reproduce": "papers:Reproduce",
    "study": "papers:Studies",
    "channels": "channels:Channels",
    "simulate": "signals:Simulate",
    "detect": "signals:Detect",
    "benchmark": "benchmark:Benchmark",
}


def verb_class(verb: str) -> Any:
    return pkgutil.resolve_name(f"unfolded.cli.{_CLASSES[verb]}")
