"""The examples of Dhaene and of Hacariz, Kleinow and Macdonald, and the command that runs them."""

import pytest

from harness import cli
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
        (1234.564, 0, "A book V(1) 1,234.560 1,234.564 0.005 ok"),
        (1234.566, 1, "A book V(1) 1,234.560 1,234.566 0.005 MISSED"),
        (float("nan"), 1, "A book V(1) 1,234.560 nan 0.005 MISSED"),
    ],
)
def test_verify_prints_each_figure_and_fails_on_a_miss(monkeypatch, obtained, code, line):
    figures = [Figure("A book", "V(1)", 1234.56, obtained, 0.005)]
    monkeypatch.setattr(verification, "all_figures", lambda: iter(figures))
    ran = cli("verify")
    lines = [" ".join(text.split()) for text in ran.out.splitlines()]
    assert lines[:2] == ["source quantity expected obtained tolerance", line]
    assert lines[-1].startswith(f"{1 - code} of 1 figures")
    assert ran.code == code
