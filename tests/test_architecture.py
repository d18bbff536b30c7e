import ast
import graphlib
import re
import tomllib
from collections import Counter

import yaml

import unfolded
from tests.support import ROOT

FOLDERS = [
    "dsp",
    "formats",
    "channels",
    "importing",
    "priors",
    "links",
    "unfolding",
    "estimators",
    "detectors",
    "receivers",
    "evaluation",
    "reporting",
    "training",
    "runs",
    "interop",
    "papers",
    "studies",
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
            assert not (name[0] == "unfolded" and {*name[1:2]} & {*FOLDERS[index + 1 :]}), (
                path,
                name,
            )
            assert not (index < FOLDERS.index("reporting") and name[0] in HEAVY), (path, name)


def test_no_two_files_import_each_other_except_for_annotations():
    def module(path):
        return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")

    def imported(node):
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            return
        if isinstance(node, ast.ImportFrom):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in files else node.module
        for child in ast.iter_child_nodes(node):
            yield from imported(child)

    files = {module(path): path for path in ROOT.glob("unfolded/**/*.py")}
    graph = {
        name: set(imported(ast.parse(path.read_text("utf-8")))) for name, path in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(files)


def test_no_two_classes_share_a_name():
    sources = (path.read_text("utf-8") for path in ROOT.glob("unfolded/**/*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {f"unfolded.{folder}" for folder in FOLDERS} <= set(listed)


def test_what_users_need_runs_without_the_modules_that_windows_lacks():
    """Libraries choose by platform, so only this package's own imports are held to it."""
    lacking = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"}
    found = {(path.name, n[0]) for f in FOLDERS for path, n in imports(f) if n[0] in lacking}
    assert found == {("timing.py", "resource")}
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("unfolded/**/*.py"))
    assert not re.search(r"signal\.SIG(KILL|USR|HUP|ALRM)|os\.(fork|getuid|sched_|setsid)", source)


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    for name in unfolded.__all__:
        assert getattr(unfolded, name).__name__ == name and re.search(f"`{name}`", manual)


def test_the_citation_names_this_release():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == unfolded.__version__
