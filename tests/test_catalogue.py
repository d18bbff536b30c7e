import re

import pytest

from scripts.catalogue import PAGE, catalogue
from tests.support import ROOT
from unfolded.links import LINKS
from unfolded.receivers.coverage import links_served, summary, where_it_runs
from unfolded.receivers.names import METHODS


def test_the_catalogue_is_what_the_code_gives():
    assert PAGE.read_text("utf-8") == catalogue(), "it is stale: run `python scripts/catalogue.py`"


def test_it_has_every_link_and_method_and_every_learnable_value():
    parts = re.split(r"^### `(\w+)`$", PAGE.read_text("utf-8"), flags=re.M)
    entries = dict(zip(parts[1::2], parts[2::2], strict=True))
    assert sorted(parts[1::2]) == sorted([*LINKS, *METHODS])
    for name, kind in METHODS.items():
        values = set(kind().learnables) - {"confidence"}
        assert all(f"`{value}`" in entries[name] for value in values), name


def test_each_docstring_opens_with_a_sentence_of_one_line():
    for name, kind in (LINKS | METHODS).items():
        assert re.fullmatch(r"[A-Z].*\.", summary(kind)), name


def test_the_glossary_explains_every_learnable_value():
    glossary = (ROOT / "docs/reference/glossary.md").read_text("utf-8")
    values = {value for kind in METHODS.values() for value in kind().learnables}
    assert [value for value in sorted(values) if f"`{value}`" not in glossary] == []


@pytest.mark.parametrize(
    ("name", "where"),
    [
        ("vi", "multi_relay"),
        ("vamp", "every link"),
        ("soft", "every link with bits"),
        ("genie", "every link with bits"),
        ("oamp", "mimo_uplink"),
        ("fdm_pilots", "ofdma_uplink with link.training=multiplexed"),
    ],
)
def test_where_a_method_runs(name, where):
    assert where_it_runs(name) == where


def test_list_agrees_with_the_catalogue(cli):
    rows = [" ".join(line.split()) for line in cli("list").splitlines()]
    for name, kind in METHODS.items():
        assert links_served(name)
        assert f"{name} {summary(kind)} {where_it_runs(name, brief=True)}" in rows
    assert where_it_runs("ml") in cli("list", "ml")
