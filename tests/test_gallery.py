"""Every section of the product gallery runs as it is printed, and values all its policies."""

import re

import polars as pl
import pytest

from harness import DATE, ROOT, value
from ultimo.tasks.versions.explain import explain

GALLERY = ROOT / "docs" / "gallery"
PAGES = sorted(set(GALLERY.glob("*.md")) - {GALLERY / "README.md"})
SECTIONS = [
    pytest.param(text, id=f"{page.stem}: {text.splitlines()[0]}")
    for page in PAGES
    for text in re.split(r"^## ", page.read_text("utf-8"), flags=re.M)[1:]
]


@pytest.mark.parametrize("section", SECTIONS)
def test_a_section_runs(section, tmp_path):
    """A block without a title is the valuation file or the portfolio; others name their file."""
    blocks = re.findall(r'^```(toml|csv)(?: title="(.+?)")?\n(.*?)^```', section, re.M | re.S)
    usual = {"toml": "valuation.toml", "csv": "portfolio.csv"}
    for language, title, text in blocks:
        (tmp_path / (title or usual[language])).write_text(text, encoding="utf-8")
    version = value(tmp_path / "valuation.toml", DATE)
    assert version.table("warnings").rows() == []
    assert version.table("checks")["passed"].all()
    values, ids = (
        version.table("policy_values"),
        pl.read_csv(tmp_path / "portfolio.csv")["policy_id"],
    )
    assert values["policy_id"].equals(ids)
    assert (values["pv_benefits"] > 0).all()
    assert all(own.agrees for own in explain(version, ids[-1]).derivations)


@pytest.mark.parametrize("page", sorted(GALLERY.glob("*.md")), ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^):#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (GALLERY / target).exists()] == []


def test_the_index_has_every_page():
    index = (GALLERY / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES if f"]({page.name})" not in index] == []
