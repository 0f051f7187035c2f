"""The examples of Dhaene and of Hacariz, Kleinow and Macdonald, and the command that runs them."""

import re

import pytest

from harness import ROOT, cli
from ultimo import verification
from ultimo.verification import Figure, modelled_surplus, policy_values


@pytest.mark.parametrize(("module", "number"), [(policy_values, 30), (modelled_surplus, 25)])
def test_every_figure_is_met(module, number):
    figures = list(module.figures())
    assert len(figures) == number
    assert [figure for figure in figures if not figure.is_met] == []


@pytest.mark.parametrize(
    ("obtained", "code", "line"),
    [
        (1234.564, 0, "A book V(1) recomputed 1,234.560 1,234.564 0.005 ok"),
        (1234.566, 1, "A book V(1) recomputed 1,234.560 1,234.566 0.005 MISSED"),
        (float("nan"), 1, "A book V(1) recomputed 1,234.560 nan 0.005 MISSED"),
    ],
)
def test_verify_prints_each_figure_and_fails_on_a_miss(monkeypatch, obtained, code, line):
    figures = [Figure("A book", "V(1)", 1234.56, obtained, 0.005)]
    monkeypatch.setattr(verification, "all_figures", lambda: iter(figures))
    ran = cli("verify")
    lines = [" ".join(text.split()) for text in ran.out.splitlines()]
    assert lines[:2] == ["source quantity origin expected obtained tolerance", line]
    assert lines[-1].startswith(f"{1 - code} of 1 figures")
    assert ran.code == code


@pytest.fixture(scope="module")
def figures():
    return list(verification.all_figures())


def test_the_command_and_the_manual_count_the_origins_alike(figures, monkeypatch):
    monkeypatch.setattr(verification, "all_figures", lambda: iter(figures))
    printed = sum(figure.is_printed for figure in figures)
    total, recomputed = len(figures), len(figures) - printed
    out = cli("verify").out
    assert len(re.findall(r"  printed  ", out)) == printed
    assert f"{printed} printed in a text, and {recomputed} recomputed independently" in out
    for page in ("README.md", "docs/validation.md"):
        text = " ".join((ROOT / page).read_text(encoding="utf-8").split())
        stated = re.search(r"(\d+) figures\D+(\d+)\D+printed\D+(\d+)\D+recomputed", text)
        assert tuple(map(int, stated.groups())) == (total, printed, recomputed)


def test_a_figure_marked_as_printed_stands_in_its_text(figures, shared):
    printed = [figure for figure in figures if figure.is_printed]
    assert printed
    for figure in printed:
        author = re.match(r"\w+", figure.source)[0].lower()
        text = next(shared("papers").glob(f"{author}-*.txt")).read_text(encoding="utf-8")
        assert re.search(rf"(?<![\d.]){re.escape(str(abs(figure.expected)))}0*(?!\d)", text), figure
