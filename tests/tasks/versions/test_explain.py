"""A policy's explanation adds up to its published values, whatever the product."""

import math

import polars as pl
import pytest

from harness import cli, valuation, value
from ultimo.tasks.versions import explain as explaining

BOOK = """
stages = ["reserves"]
periods_per_year = 4
portfolio.future_policies = "value"

[rates]
g82.male = { law = "g82", a = 0.0005, b = 5.88, c = 0.038 }
g82.female = { law = "g82", a = 0.0005, b = 5.728, c = 0.038 }

[bases.technical]
interest = { effective = 0.02 }
expenses = { per_premium = 0.05, per_policy = 20 }
rates.mortality = "g82"
rates.disabled_mortality = { rate = "g82", scale = 2 }
rates.disability = { intensity = 0.01 }
rates.recovery = { intensity = 0.1 }

[bases.market]
extends = "technical"
interest = { effective = 0.035 }
expenses = { initial = 150, per_policy = 30, per_claim = 100, inflation = 0.02, commission = [0.3] }
rates.mortality = { rate = "g82", scale = 0.7, improvement = { yearly = 0.01, base_year = 2020 } }
rates.surrender = { probabilities = [0.06, 0.04] }
rates.free_policy = { intensity = 0.02 }

[products]
term = { template = "term", premium_frequency = 12, benefit_frequency = "continuous" }
whole_life = { template = "whole_life", surrender = true, age_rule = "nearest_birthday" }
endowment = { template = "endowment", with_profit = true, surrender = true, free_policy = true }
shares = { template = "endowment", surrender = true, surrender_of = "asset_share" }
pure = { template = "pure_endowment", premium_frequency = "single" }
refund = { template = "pure_endowment", transition_sums = [{ of = "reserve" }] }
annuity = { template = "immediate_annuity", benefit_frequency = 12, growth = 0.02 }

[products.deferred]
template = "deferred_annuity"
retirement_age = 65
transition_sums = [{ of = "premiums_paid" }]

[products.disability]
template = "disability_annuity"
retirement_age = 65
benefit_frequency = "continuous"

[products.pension]
template = "pension"
retirement_age = 65
end_age = 100
surrender = true
free_policy = true

[products.own]
states = ["well", "ill", "dead"]
transitions = [
    { source = "well", target = "ill", rate = "disability" },
    { source = "well", target = "dead", rate = "mortality" },
    { source = "ill", target = "dead", rate = "mortality" },
]
annuities = [{ category = "premium" }, { states = ["ill"], frequency = 4 }]

[stresses.shock]
mass_lapse = 0.3
interest_shift = -0.01
scale = { mortality = 1.2 }
"""
FOR_LIFE = ("whole_life", "annuity", "deferred", "disability", "pension")
PRODUCTS = (*FOR_LIFE, "term", "endowment", "shares", "pure", "refund", "own")
CASES = [
    *({"product": product} for product in PRODUCTS),
    {"product": "pension", "state": "disabled"},
    {"product": "endowment", "free_policy_factor": 0.6, "bonus_units": 0.2, "sex": "M"},
    {"product": "endowment", "duration_months": 240},
    {"product": "term", "duration_months": -7, "mortality_loading": 1.5},
    {"product": "term", "count": 0},
    {"product": "whole_life", "premium": 100, "premium_years": 10},
]


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    common = {"sex": "F", "issue_age": 45.3, "duration_months": 41, "benefit": 50_000, "count": 2.5}
    policies = [
        {**common, "term_years": None if c["product"] in FOR_LIFE else 20, **c} for c in CASES
    ]
    return valuation(tmp_path_factory.mktemp("book"), BOOK, policies)


@pytest.mark.parametrize("stress", [None, "shock"])
def test_every_kind_of_policy_adds_up_forward_and_backward(book, stress):
    version = value(book, stress=stress)
    for published in version.table("policy_values").iter_rows(named=True):
        for derivation in explaining.explain(version, published["policy_id"]).derivations:
            rows, expected = derivation.rows, pytest.approx(published[derivation.measure], abs=1e-5)
            reserve = "reserve" if "reserve" in rows.columns else f"reserve_{published['state']}"
            assert rows["present_value"].sum() == expected, published
            assert rows[reserve][0] == expected, published
            assert derivation.agrees


def test_the_rows_are_the_textbooks(history):
    version = history / "textbook/2026-09-30/v0001"
    ran = cli("explain", "E1", version)
    assert ran.code == 0
    assert "Technical reserve: the rows add up to 190,339.45; published: 190,339.45" in ran.out
    # Makeham's law at age 60, and Dhaene's example 7.1 for the premium and the next reserve.
    q = 1 - math.exp(-0.00022 - 2.7e-6 * 1.124**60 * 0.124 / math.log(1.124))
    first, second, *_ = (row.split() for row in ran.out.splitlines() if row[:4] in ("  0 ", "  1 "))
    assert first[1:6] == ["60.00", f"{q:.6f}", "1.000000", "15,114.33", f"{500_000 * q:,.2f}"]
    assert (second[3], second[-1]) == (f"{1 - q:.6f}", "214,757.14")


def test_the_rows_end_when_nobody_is_left(tmp_path):
    text = """
    bases.technical = { interest.effective = 0, rates.mortality.probabilities = [0.5] }
    products.life.template = "whole_life"
    """
    policy = {"product": "life", "issue_age": 40, "duration_months": 0, "benefit": 1e9}
    version = value(valuation(tmp_path, text, [{**policy, "premium": 0}]))
    assert cli("explain", "P1", version.path, "-o", tmp_path / "rows.csv").code == 0
    rows = pl.read_csv(tmp_path / "rows.csv").filter(measure="market_value")
    # 0.5^21 is the first to print as 0. The last row pays for all who reach it.
    assert rows["age"].to_list() == list(range(40, 61))
    assert rows["benefits"][-1] == pytest.approx(1e9 * 0.5**20)
    assert rows["present_value"].sum() == pytest.approx(1e9, rel=1e-12)


def test_the_solvers_steps_can_be_exported(history, tmp_path):
    file = tmp_path / "steps.csv"
    assert cli("explain", "T2", "--store", history, "--steps", "-o", file).code == 0
    rows = pl.read_csv(file).filter(measure="market_value")
    values = pl.read_parquet(history / "textbook/2026-09-30/v0002/policy_values.parquet")
    assert rows["time"].head(3).to_list() == [0, 0.25, 1]
    assert rows["present_value"].sum() == pytest.approx(
        values.filter(policy_id="T2")["market_value"].item(), rel=1e-12
    )


def test_an_explanation_that_does_not_add_up_fails(store):
    version = store / "textbook/2026-09-30/v0001"
    setup = version / "inputs/setup.json"
    setup.write_text(setup.read_text().replace("0.05", "0.050001"))
    ran = cli("explain", "E1", version)
    assert (ran.code, "does not add up" in ran.err) == (1, True)


def test_a_policy_that_is_not_there_is_bad_input(book):
    version = value(book, products="pure")
    assert "has no policy 'p3'; its ids are such as P3" in cli("explain", "p3", version.path).err
    assert "is a partial run that left 'P1' out" in cli("explain", "P1", version.path).err
