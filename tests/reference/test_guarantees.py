"""Guarantees under lognormal returns, against exact values by the Black-Scholes-Merton formula."""

import polars as pl
import pytest

from harness import valuation, value

CASE = """
stages = ["guarantees"]
scenarios = {{ count = 10000, equity.volatility = {volatility} }}
portfolio.columns = {{ issue_age = "age", benefit = "guarantee", policy_id = "case" }}
portfolio.constants = {{ product = "bond", duration_months = 0, account = 0 }}

[bases.technical]
interest.force_of_interest = {interest}
rates.mortality = {{ by = "deaths", cases = {{ 0.intensity = 0, 1 = "table" }} }}
rates.surrender = {{ by = "lapses", cases = {{ 0.intensity = 0, 1 = "by_year" }} }}

[rates]
table = {{ file = '{table}', kind = "probability" }}
by_year.probabilities = [0.1, 0.09, 0.08, 0.07, 0.06, 0.05, 0.04, 0.03, 0.02]
by_year.frequency = 12

[products.bond]
template = "unit_linked"
premium_frequency = "single"
death_paid = "period_start"
account = {{ fund_fee.column = "fee", maturity_guarantee = "benefit", leavers_return = 0.5 }}
"""


def test_the_twenty_cases_are_met_within_three_standard_errors(shared, tmp_path):
    folder = shared("reference/unit_linked")
    cases, found = pl.read_csv(folder / "guarantees.csv", infer_schema_length=None), []
    results = ["maturity_guarantee", "death_guarantee", "fees"]
    for (interest, volatility), rows in cases.group_by("interest", "volatility"):
        table = folder / "guarantee_mortality.csv"
        text = CASE.format(interest=interest, volatility=volatility, table=table)
        file = valuation(tmp_path / f"{interest}-{volatility}", text, rows.drop(results))
        found.append(value(file).table("guarantee_values"))
    ours = pl.concat(found).sort(pl.col("policy_id").cast(pl.Int64))
    assert ours["policy_id"].cast(pl.Int64).to_list() == list(range(1, 21))
    columns = {
        "maturity_guarantee": ("maturity_guarantee", "maturity_error"),
        "death_guarantee": ("death_guarantee", "death_error"),
        "fees": ("fund_fees", "fund_fees_error"),
    }
    for theirs, (name, error) in columns.items():
        for case, exact, estimate, own_error in zip(
            cases["case"], cases[theirs], ours[name], ours[error], strict=True
        ):
            assert estimate == pytest.approx(exact, abs=3 * own_error), (case, theirs)
            assert own_error <= 0.15 * exact, "the error must be small enough to test something"
