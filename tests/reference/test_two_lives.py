"""Assurances and annuities on two lives against quadrature, and the published joint-life table."""

import numpy as np
import polars as pl
import pytest

import ultimo
from harness import DATE, ROOT, cli, valuation, value


@pytest.mark.parametrize(
    ("name", "premium", "size"),
    [("assurances", "premium", "benefit"), ("annuities", "single_premium", "single_premium")],
)
def test_reserves_and_premiums_match_quadrature(shared, tmp_path, name, premium, size):
    portfolio = shared("reference/two_lives") / f"{name}.csv"
    file = ROOT / f"tests/reference/two_lives_{name}.toml"
    ran = cli(
        "run", file, "--date", DATE, "--portfolio", portfolio, "--store", tmp_path, "--direct"
    )
    assert ran.code == 0, ran.err
    version = ultimo.open_store(tmp_path).version()
    ours, theirs = version.table("policy_values"), pl.read_csv(portfolio, infer_schema_length=None)
    assert ours["policy_id"].cast(pl.Int64).equals(theirs["policy"])
    assert ((ours["technical_reserve"] - theirs["reserve"]).abs() / theirs[size]).max() < 1e-7
    np.testing.assert_allclose(ours["premium"], theirs[premium], rtol=1e-7)
    assert version.table("warnings").is_empty()


JOINT_FUNCTIONS = """
[rates.sult]
law = "makeham"
a = 0.00022
b = 2.7e-6
c = 1.124

[bases]
technical = { interest.effective = 0.05, rates.mortality = "sult" }
squared = { interest.effective = 0.1025, rates.mortality = "sult" }

[products]
annuity_due = { template = "immediate_annuity", second_life.cover = "first_death" }
annuity_due_10.extends = "annuity_due"
assurance = { template = "whole_life", second_life.cover = "first_death" }
second_moment = { extends = "assurance", technical_basis = "squared" }
"""


def test_the_joint_life_functions_of_the_standard_ultimate_life_table(shared, tmp_path):
    table = pl.read_csv(shared("reference/two_lives") / "sult_joint.csv")
    policies = table.select(
        product="function",
        issue_age="age_1",
        second_issue_age="age_2",
        term_years=pl.when(pl.col("function") == "annuity_due_10").then(10),
        duration_months=0,
        benefit=1,
        premium=0,
    )
    ours = value(valuation(tmp_path, JOINT_FUNCTIONS, policies)).table("policy_values")
    assert len(ours) == 408
    np.testing.assert_allclose(ours["technical_reserve"], table["recomputed"], rtol=1e-9)
