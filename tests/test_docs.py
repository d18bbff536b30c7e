"""The manual's examples run, and what it names exists. The tutorials have their own tests."""

import re

import pytest

from tests.pages import run_small
from tests.support import ROOT
from unfolded.links import LINKS, Link

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
WITH_EXAMPLES = [
    ROOT / "README.md",
    *sorted(DOCS.glob("guides/*.md")),
    DOCS / "reference/configuration.md",
    DOCS / "reference/channel-files.md",
    *(
        page
        for page in sorted(DOCS.glob("explanations/*.md"))
        if re.search(r"```(sh|python)\n", page.read_text("utf-8"))
    ),
]


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def anchors(page):
    """The names that GitHub and the site give to a page's headings."""
    text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    headings = re.findall(r"^#+ (.+)", text, re.M)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=page_id)
def test_the_examples_on_a_page_run_in_order(cli, monkeypatch, page):
    run_small(page, cli, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|\$\$.*?\$\$", "", page.read_text("utf-8"), flags=re.S)
    broken = []
    for link in re.findall(r"\]\((?!https:)([^)\s]+)", text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_keys_that_links_share_are_in_the_configuration():
    text = (DOCS / "reference/configuration.md").read_text("utf-8")
    assert not [key for key in Link.model_fields if f"`{key}`" not in text]


@pytest.mark.parametrize("name", LINKS)
def test_a_systems_page_has_its_links_own_keys(name):
    text = (DOCS / f"systems/{name}.md").read_text("utf-8")
    own = set(LINKS[name].model_fields) - set(Link.model_fields)
    assert not [key for key in own if f"`{key}`" not in text]


def test_the_papers_equations_are_computed_by_real_functions():
    source = "".join(path.read_text("utf-8") + path.stem for path in ROOT.glob("unfolded/**/*.py"))
    tables = (DOCS / "reference/papers.md").read_text("utf-8").split("| Computed by |")[1:]
    assert tables
    for table in tables:
        for name in re.findall(r"(\w+)`", table.split("\n\n")[0]):
            assert re.search(rf"def {name}\(|class {name}\b|\.{name} import", source), name
