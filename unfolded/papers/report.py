"""One HTML file with every figure and claim of a reproduction."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from unfolded import __version__
from unfolded.formats.files import write_text
from unfolded.papers.claims import Finding, Paper


@dataclass(frozen=True)
class Section:
    paper: Paper
    blocks: int
    images: Sequence[Path]
    findings: Sequence[Finding]


def write_report(path: Path, sections: Sequence[Section], command: str) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["embedded"] = lambda image: base64.b64encode(image.read_bytes()).decode()
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    write_text(path, template.render(sections=sections, command=command, version=__version__))
