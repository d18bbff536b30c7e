import ast
import re

import yaml

import unfolded
from tests.support import ROOT

FOLDERS = [
    "dsp",
    "channels",
    "links",
    "receivers",
    "evaluation",
    "training",
    "papers",
    "benchmarks",
    "cli",
]
HEAVY = {"lightning", "hydra", "omegaconf", "wandb", "matplotlib"}


def imports(folder):
    for path in (ROOT / "unfolded" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, f"{start}{alias.name}".split(".")) for alias in node.names)


def test_a_folder_imports_only_from_those_above_it():
    assert {path.parent.name for path in ROOT.glob("unfolded/*/__init__.py")} == set(FOLDERS)
    for index, folder in enumerate(FOLDERS):
        for path, name in imports(folder):
            assert not (name[0] == "unfolded" and name[1] in FOLDERS[index + 1 :]), (path, name)
            assert not (index < 4 and name[0] in HEAVY), (path, name)


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    for name in unfolded.__all__:
        assert getattr(unfolded, name).__name__ == name and re.search(f"`{name}`", manual)


def test_the_citation_names_this_release():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == unfolded.__version__
