"""The verbs by name. Only the module of the one that runs is imported."""

import pkgutil
from typing import Any

VERBS = {
    "demo": "train an unfolded receiver and show it beside the paper's, in about a minute",
    "list": "show the links, receivers, estimators and detectors; `list NAME` shows one's keys",
    "evaluate": "measure a receiver's error rates and channel error on a link",
    "train": "unfold a receiver into layers, and train their values",
    "compare": "put runs side by side, averaged over seeds: compare DIR DIR ...",
    "reproduce": "draw the papers' figures and test their claims",
    "study": "compare the shipped weights with the classical receivers, also under mismatch",
    "channels": "look at a file of measured channels, and convert it for link.channel_file",
    "simulate": "write a link's blocks, as observation and truth, to a .npz or .mat file",
    "detect": "run a receiver on blocks, or on any resource grid, from a .npz or .mat file",
    "benchmark": "measure the speed, beside Sionna and a literal coding of a paper's equations",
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
