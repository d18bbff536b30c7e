"""MkDocs hooks: the README as the first page, the API reference, and the files that pages name."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import unfolded

_ROOT = Path(__file__).parent.parent
_INTRODUCTION = """# API reference

Import each of these from `unfolded`. Members that no other page names
[may change](architecture.md#the-public-interface).

"""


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
