import ast
import graphlib
import inspect
import re
import tomllib
from collections import Counter
from dataclasses import fields, is_dataclass

import yaml

import unfolded
from tests.slow import SLOW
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
    # The configs ship as `unfolded.conf`, so a checkout may link them there.
    found = {path.parent.name for path in ROOT.glob("unfolded/*/__init__.py")} - {"conf"}
    assert found == set(FOLDERS)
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
    manual = (ROOT / "docs/reference/interface.md").read_text("utf-8")
    for name in unfolded.__all__:
        assert getattr(unfolded, name).__name__ == name and re.search(f"`{name}`", manual)


def test_the_docstring_of_every_public_name_opens_with_a_sentence_and_explains_each_argument():
    for name in unfolded.__all__:
        public = getattr(unfolded, name)
        text = inspect.getdoc(public)
        assert re.fullmatch(r"[A-Z].{30,}\.", text.split("\n")[0]), name
        if inspect.isfunction(public):
            arguments = list(inspect.signature(public).parameters)
        else:
            arguments = [x.name for x in fields(public)] if is_dataclass(public) else []
        assert all(re.search(rf"^    \**{each}: ", text, re.M) for each in arguments), name


def test_the_page_for_contributors_lists_the_folders_in_their_order():
    page = (ROOT / "docs/contributing.md").read_text("utf-8")
    assert re.findall(r"^- `(\w+)`: ", page, re.M) == FOLDERS


def test_what_is_listed_as_slow_exists():
    for entry in SLOW:
        path, _, test = entry.partition("::")
        assert (ROOT / "tests" / path).is_file(), entry
        assert not test or f"def {test}(" in (ROOT / "tests" / path).read_text("utf-8"), entry


def test_the_citation_names_this_release():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == unfolded.__version__
