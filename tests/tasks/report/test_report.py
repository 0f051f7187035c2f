"""The report: self-contained, escaped, and drawn to scale."""

import re
import xml.etree.ElementTree as ET
from html.parser import HTMLParser

import pytest

from harness import DATE, cli, example, value
from ultimo.tasks.report import charts, sections

MARKUP = "<script>alert(1)</script><img src=x>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, text):
        if text.strip():
            self.texts.append((self.tags[-1], text.strip()))

    def within(self, tag):
        return [text for own, text in self.texts if own == tag]


def test_the_page_has_only_its_stages_sections_and_fetches_nothing(history):
    full, partial = (Page(history / f"textbook/{DATE}/v000{n}/report.html") for n in (1, 3))
    always = ["Balance sheet", "Checks and warnings", "Inputs"]
    assert partial.within("h2") == always
    assert full.within("h2") == [always[0], "Cash flows and run-off", *always[1:]]
    assert full.tags.count("svg") == 2
    assert "405,096.59" in full.within("td")  # Dhaene's example 7.1 at durations 10 and 11
    assert "Not the official result: stages reserves only." in partial.within("p")
    assert not any("official" in text or "could not" in text for text in full.within("p"))
    assert not {"script", "link", "img", "iframe", "image"} & set(full.tags)
    assert all(value[0] == "#" for name, value in full.attributes if name in ("href", "src"))
    assert not re.search(r"url\(|@import", full.within("style")[0])


def test_users_text_is_escaped(tmp_path):
    file = example(tmp_path, "textbook")
    page = Page(value(file, reason=MARKUP).report)
    assert f"Reason: {MARKUP}" in page.within("p")
    assert not {"script", "img"} & set(page.tags)
    drawing = ET.fromstring(charts.changes(MARKUP, {"<img src=x>": 1.0}).svg)
    assert "<img src=x>" in [text.text for text in drawing.iter("text")]
    assert drawing.get("aria-label") == MARKUP


def test_a_waterfalls_bars_join_up_and_are_to_scale():
    steps = {"Opening": 1000.0, "Up": 30.0, "Down": -10.0, "Closing": 1020.0}
    bars = ET.fromstring(charts.waterfall("", steps).svg).findall(".//g[@class='bars']/rect")
    opening, up, down, closing = (
        (float(b.get("x")), float(b.get("x")) + float(b.get("width"))) for b in bars
    )
    assert (up[0], down[1], closing[1]) == pytest.approx((opening[1], up[1], down[0]), abs=0.11)
    assert up[1] - up[0] == pytest.approx(3 * (down[1] - down[0]), abs=0.4)


@pytest.mark.parametrize(
    "ys", [[0.0], [0.0, 0.0], [-5.0, -5.0], [1e-300, 0.0], [-1e15, 3e14], [1e-7, 2e-7]]
)
def test_flat_tiny_and_huge_values_stay_inside_the_chart(ys):
    drawing = ET.fromstring(charts.lines("", range(len(ys)), {"y": ys}, "").svg)
    corners = [float(n) for n in re.findall(r"-?[\d.]+", drawing.find(".//path").get("d"))]
    assert len(corners) == 4
    assert all(0 <= x <= 580 for x in corners[::2]) and all(0 <= y <= 320 for y in corners[1::2])
    bars = ET.fromstring(charts.waterfall("", {"a": ys[0], "b": 0.0, "c": ys[0]}).svg)
    assert all(0 <= float(bar.get("x")) <= 700 for bar in bars.iter("rect"))


def test_a_section_that_cannot_be_drawn_does_not_cost_the_results(tmp_path, monkeypatch):
    monkeypatch.setitem(sections.SECTIONS, "Bonus", lambda version: 1 / 0)
    version = value(example(tmp_path, "textbook"))
    assert any(
        "could not be drawn" in text and "ZeroDivisionError" in text
        for text in Page(version.report).within("p")
    )
    assert version.check() == []


def test_the_balance_sheet_sets_stated_assets_against_the_liabilities(tmp_path):
    file = example(tmp_path, "textbook", append="[funds.main.assets]\n2026Q2 = 1\n2026Q3 = 500000")
    portfolio = tmp_path / "portfolio.csv"
    portfolio.write_text("".join(portfolio.read_text().splitlines(keepends=True)[:2]))
    row = ["main", "190,339.45", "190,339.45", "500,000.00", "309,660.55"]
    assert Page(value(file).report).within("td")[:5] == row


@pytest.mark.parametrize(
    ("name", "options", "captions"),
    [
        ("with-profit", {"scenarios": 20}, ["Value of bonus", "Fund main: bonus paid a year"]),
        ("with-profit", {"scenarios": 20, "stages": "bonus"}, ["Balance sheet by fund"]),
        ("solvency", {}, ["Accounting surplus", "Probability of a deficit"]),
    ],
)
def test_the_later_stages_are_drawn_and_summed_up(tmp_path, name, options, captions):
    version = value(example(tmp_path, name), **options)
    page = Page(version.report)
    assert not any("could not be drawn" in text for text in page.within("p"))
    assert set(captions) <= set(page.within("figcaption"))
    assert captions[0] in cli("show", version.path).out
    explained = cli(
        "explain", (tmp_path / "portfolio.csv").read_text().split()[1].split(",")[0], version.path
    )
    assert explained.code == 0, explained.err
