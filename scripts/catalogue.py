"""Writes docs/reference/catalogue.md from the classes and the shipped weights.

An entry's text is the first line of its class's docstring, the paragraph there that starts with
"Paper:", and the docstrings of its `Options`.
"""

import inspect
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from unfolded.detectors import DETECTORS
from unfolded.estimators import ESTIMATORS
from unfolded.formats.weights import PRETRAINED, shipped_design, shipped_weights
from unfolded.links import LINKS, make_link
from unfolded.links.base import Link
from unfolded.papers import PAPERS
from unfolded.receivers import RECEIVERS
from unfolded.receivers.coverage import links_served, summary, where_it_runs
from unfolded.settings import Settings, as_override
from unfolded.unfolding.method import Method
from unfolded.unfolding.options import ReceiverOptions
from unfolded.unfolding.rounds import RoundsOptions

PAGE = Path(__file__).parent.parent / "docs" / "reference" / "catalogue.md"

_INTRODUCTION = """\
# Catalogue

This page lists every built-in [link](#links), [estimator](#estimators), [detector](#detectors)
and [receiver](#receivers). `python scripts/catalogue.py` writes it from the code, so do not edit
it by hand. [Choosing a method](../choosing.md) says where to start, and the
[glossary](glossary.md) explains the terms.

- **Paper** is left out for textbook methods, and for what is this project's own.
- **Runs on** names the links that a method accepts, at their default settings unless others are
  given. Every link but `sparse_recovery` has bits.
- **Learns** names the [learnable values](glossary.md#learnable-values), as `trainer.learn` takes
  them.
- **Options** are shown with their defaults, where `null` leaves the choice to the method. Set
  one as `receiver.KEY=VALUE`, or in a chain as `receiver.estimator.KEY` or
  `receiver.detector.KEY`. `receiver.iterations` sets the number of iterations, and
  `decoder_rounds` says how often a decoder's output is fed back.
- **Shipped weights** are loaded by `NAME:pretrained` or `weights=pretrained`, which picks the
  file that suits the link.
"""
_LINKS = """\
Choose one with `link=NAME`, and set its keys as `link.KEY=VALUE`. Each link's page explains its
own keys, and the [configuration](configuration.md) page explains those that all links share."""
_ESTIMATORS = """\
An estimator gives a channel and no symbols. Join it to a detector as
`receiver=ESTIMATOR+DETECTOR`, or run it alone to measure its NMSE. The names {both} are an
exception: alone, each is a whole receiver that decides as the detector `linear` does, and that
also learns `confidence` if it learns at all."""
_DETECTORS = """\
A detector is given an estimator's channel and its error, and gives LLRs. It always stands behind
an estimator, as in `receiver=lmmse+ep`."""
_RECEIVERS = """\
A whole receiver both estimates the channel and detects the data. Choose one with
`receiver=NAME`. To use only its channel estimate, put a detector behind it, as in
`receiver=vi+ep`. Numbers in brackets are those of the paper's equations."""
# What a shipped file is for, by the end of its name.
_PURPOSES = {
    "": "for",
    "dense": "for constellations above QPSK on",
    "grids": "for `unfolded.receive`, and for `link.training=dmrs` on",
    "design": "with a learned transmitter (`link.design=pretrained`) on",
}


def catalogue() -> str:
    """The text of the page."""
    both = _names(name for name in ESTIMATORS if name in RECEIVERS)
    receivers = {name: kind for name, kind in RECEIVERS.items() if name not in ESTIMATORS}
    sections = (
        _section("Links", _LINKS, {name: _link(name) for name in LINKS}),
        _section("Estimators", _ESTIMATORS.format(both=both), _methods(ESTIMATORS)),
        _section("Detectors", _DETECTORS, _methods(DETECTORS)),
        _section("Receivers", _RECEIVERS, _methods(receivers)),
    )
    return "\n".join([_INTRODUCTION, *sections])


def _section(title: str, introduction: str, entries: Mapping[str, str]) -> str:
    index = " · ".join(map(_anchor, entries))
    texts = (f"### `{name}`\n\n{text}" for name, text in entries.items())
    return "\n\n".join([f"## {title}", introduction, index, *texts]) + "\n"


def _entry(sentence: str, facts: Mapping[str, str]) -> str:
    lines = (f"- **{label}:** {text.rstrip('.')}." for label, text in facts.items() if text)
    return "\n".join([sentence, "", *lines])


def _link(name: str) -> str:
    link, kind = make_link(name), LINKS[name]
    paper = _paper(kind).rstrip(".")
    own = [key for key, method in RECEIVERS.items() if kind in method.links]
    shipped = [*map(_anchor, shipped_weights(name)), *["a design"] * bool(shipped_design(name))]
    facts = {
        "Paper": f"`{paper}` is {PAPERS[paper].citation}" if paper in PAPERS else paper,
        "Its paper's receivers": _listed(map(_anchor, own)),
        "Its transmitter can learn": _names(link.design_start),
        "Keys": _keys(kind, [key for key in kind.model_fields if key not in Link.model_fields]),
        "SNR range": "{:g} to {:g} dB".format(*link.snr_range_db),
        "Shipped weights": _listed(shipped) or "none",
    }
    return _entry(f"{summary(kind)} See [its page](../systems/{name}.md).", facts)


def _methods(kinds: Mapping[str, type[Method]]) -> dict[str, str]:
    return {name: _method(name, kind()) for name, kind in kinds.items()}


def _method(name: str, method: Method) -> str:
    links, paper = links_served(name), _paper(type(method))
    for key, link in ((_paper(kind).rstrip("."), link) for link, kind in LINKS.items()):
        paper = paper.replace(key, f"[{key}](#{link})") if key in PAPERS else paper
    facts = {
        "Paper": paper,
        "Runs on": where_it_runs(name, "`"),
        "Iterations": _iterations(method, links),
        "Learns": _learns(method, links),
        "Options": _options(method.Options),
        "Shipped weights": (_shipped(name) or "none") if method.trainable else "",
    }
    return _entry(summary(type(method)), facts)


def _paper(kind: type) -> str:
    found = re.search(r"^Paper: (.*?)(\n\n|\Z)", inspect.cleandoc(kind.__doc__ or ""), re.M | re.S)
    return " ".join(found[1].split()) if found else ""


def _iterations(method: Method, links: list[Link]) -> str:
    if not method.has_step:
        return ""
    depths = sorted({method.depth_on(link) for link in links})
    text = str(depths[0]) if len(depths) == 1 else f"{depths[0]} to {depths[-1]}, by the link"
    return text + (f", or {method.default_layers} once unfolded" if method.default_layers else "")


def _learns(method: Method, links: list[Link]) -> str:
    """The values that it learns on every link, then those of some links, and then the rest."""
    if not method.trainable:
        return "nothing"
    used = {link.name: method.learnables_on(link) for link in links}
    by_links: dict[tuple[str, ...], list[str]] = {}
    for value in method.learnables:
        if value != "confidence" or method.part_kind != "estimator":
            by_links.setdefault(tuple(x for x in used if value in used[x]), []).append(value)
    sentences = [_names(by_links.pop(tuple(used)))]
    for where, values in sorted(by_links.items(), key=lambda pair: -len(pair[0])):
        others = [name for name in used if name not in where]
        if not where:
            sentences.append(f"With other settings it can also learn {_names(values)}")
        elif len(others) < len(where):
            sentences.append(f"Except on {_names(others)}, it also learns {_names(values)}")
        else:
            sentences.append(f"On {_names(where)}, it also learns {_names(values)}")
    return ". ".join(sentences)


def _options(options: type[ReceiverOptions]) -> str:
    keys = _keys(options, [key for key in options.model_fields if key != "iterations"])
    # The introduction explains the keys of the classes that many methods share.
    kinds = (kind for kind in options.__mro__[::-1] if kind not in RoundsOptions.__mro__)
    notes = (f"    - {' '.join(kind.__doc__.split())}" for kind in kinds if kind.__doc__)
    return "\n".join([f"{keys}.", *notes]) if keys else ""


def _keys(settings: type[Settings], keys: Iterable[str]) -> str:
    texts = []
    for key in keys:
        default = settings.defaults()[key]
        choices = _choices(settings.model_fields[key].annotation)
        others = ", ".join(f"`{_shown(choice)}`" for choice in choices if choice != default)
        texts.append(f"`{key}={_shown(default)}`" + (f" (or {others})" if others else ""))
    return ", ".join(texts)


def _choices(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Literal:
        yield from get_args(annotation)
    else:
        for part in get_args(annotation):
            yield from _choices(part)


def _shown(value: Any) -> str:
    """A value as the command line takes it."""
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else as_override(value)


def _shipped(name: str) -> str:
    by_purpose: dict[str, list[str]] = {purpose: [] for purpose in _PURPOSES}
    for link in LINKS:
        for path in PRETRAINED.glob(f"{link}-*.pt"):
            _, method, *purpose = path.stem.split("-")
            if method == name:
                by_purpose["-".join(purpose)].append(link)
    return "; ".join(f"{_PURPOSES[key]} {_names(x)}" for key, x in by_purpose.items() if x)


def _anchor(name: str) -> str:
    return f"[`{name}`](#{name})"


def _names(names: Iterable[str]) -> str:
    return _listed(f"`{name}`" for name in names)


def _listed(items: Iterable[str]) -> str:
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last


if __name__ == "__main__":
    PAGE.write_text(catalogue(), "utf-8", newline="\n")
