"""MkDocs hooks: the README as the first page, the API reference, equations, and linked files."""

import html
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import unfolded

_LOG = logging.getLogger("mkdocs.hooks")
_ROOT = Path(__file__).parent.parent
_INTRODUCTION = """# API reference

Import each of these names from `unfolded`. [The public interface](reference/interface.md) says
which of their members keep working in later releases.

"""
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)
# Browsers space and stretch these as operators. TeX sets bars, slashes and full stops tight.
_SPACING = {
    r"<mo[^>]*>(&#x0007C;|&#x02016;|&#x0002F;|&#x0002E;)</mo>": r'<mi mathvariant="normal">\1</mi>',
    r"<m[io]>(log|det|max|min)</m[io]>": r'<mo lspace="0.17em" rspace="0.17em">\1</mo>',
    r"<mo>&#x0002A;</mo>": "<mo>&#x02217;</mo>",
}


def on_files(files: Files, config: Any) -> Files:
    readme = (_ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    names = (f"::: {getattr(unfolded, name).__module__}.{name}\n" for name in unfolded.__all__)
    reference = _INTRODUCTION + "\n".join(names)
    for name, text in {"index.md": readme, "api.md": reference}.items():
        files.append(File.generated(config, name, content=text))
    for path in (_ROOT / "CITATION.cff", *_ROOT.glob("examples/*.*")):
        files.append(
            File.generated(config, path.relative_to(_ROOT).as_posix(), abs_src_path=str(path))
        )
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository the examples lie beside `docs`; on the site they lie within it."""
    markdown = re.sub(r"\]\(\.\./((?:\.\./)*examples/)", r"](\1", markdown)
    return re.sub(r"<!-- [\w ]+ -->\n", "", markdown)


def on_page_content(content: str, page: Any, **_: Any) -> str:
    """Turn the equations into MathML, which browsers typeset without a script or a network."""

    def typeset(found: re.Match[str]) -> str:
        tag, source = found[1], html.unescape(found[2])
        mathml = convert(source, display="block" if tag == "div" else "inline")
        for pattern, better in _SPACING.items():
            mathml = re.sub(pattern, better, mathml)
        if unknown := re.search(r"\\[a-zA-Z]+", mathml):
            _LOG.warning(
                "%s: an equation has the unknown command %s", page.file.src_uri, unknown[0]
            )
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return _EQUATION.sub(typeset, content)
