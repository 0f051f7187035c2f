"""The manual's examples run, its links lead somewhere, and it names every key."""

import re
import shlex
import tomllib

import pytest

from harness import ROOT, cli
from ultimo.schemas.settings.section import Section
from ultimo.schemas.settings.valuation import ValuationSettings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text, re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    """Python blocks are run, and TOML parsed. A titled block is a file to save, or commands."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, title, text in blocks(page):
        if language == "toml":
            assert tomllib.loads(text)
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh" and title:
            for line in text.splitlines():
                ran = cli(*shlex.split(line)[1:])
                assert ran.code == 0, ran.err
        elif title:
            (tmp_path / title).write_text(text, encoding="utf-8")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_first_valuation_shows_the_draft_that_is_written(tmp_path, monkeypatch):
    """Its excerpt is in the draft, and its finished file is the draft with the stated answers."""
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/first-valuation.md"
    texts = {title: text for language, title, text in blocks(page) if language != "python"}
    (tmp_path / "policies.csv").write_text(texts["policies.csv"], encoding="utf-8")
    assert cli(*texts["draft"].split()[1:]).code == 0
    draft = (tmp_path / "book/valuation.toml").read_text("utf-8")
    assert texts[""] in draft
    for topic in re.findall(r"^DECIDE\.(\w+)", draft, re.M):
        assert re.search(rf"^\|[^|]*`{topic}`", page.read_text("utf-8"), re.M), topic
    drafted, finished = tomllib.loads(draft), tomllib.loads(texts["book/valuation.toml"])
    del drafted["portfolio"]["DECIDE"]
    drafted["portfolio"]["codes"]["sex"] = {"1": "M", "2": "F"}
    assert drafted["portfolio"] == finished["portfolio"]
    assert drafted["products"].keys() == finished["products"].keys()


def test_every_key_of_the_valuation_file_is_documented():
    def below(kind):
        return [kind, *(deeper for child in kind.__subclasses__() for deeper in below(child))]

    code = [re.findall(r"```.*?```|`[^`]+`", page.read_text("utf-8"), re.S) for page in PAGES]
    words = set(re.findall(r"\w+", " ".join(piece for pieces in code for piece in pieces)))
    assert ValuationSettings in below(Section)
    assert {key for kind in below(Section) for key in kind.model_fields} - words == set()
