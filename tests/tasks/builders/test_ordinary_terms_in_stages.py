"""Every stage values the ordinary contract terms, and agrees with the reserves about them."""

import datetime

import pytest

from harness import cli, valuation, value

TEXT = """
[bases.technical]
interest.effective = 0.02
rates.mortality = { law = "makeham", a = 0.0005, b = 1e-5, c = 1.1 }
inflation = [0.06, 0.01, 0.03]
[bases.technical.expenses]
initial_per_total_premium = 0.025
initial_spread_years = 5
per_benefit = 0.002
per_benefit_after_premiums = 0.001
per_policy = 20
per_claim = 50
indexed = true

[products.loan]
template = "term"
loan_rate = 0.05
premium_table.file = "t.csv"
[products.indexed]
template = "endowment"
indexation = { cap = 0.05 }
premium_indexation = true
with_profit = true
[products.refund]
template = "immediate_annuity"
cash_refund = true
[products.guaranteed]
template = "deferred_annuity"
retirement_age = 63
guarantee_years = 3
with_profit = true
"""
SECTIONS = """
[analysis.valuations.zillmer]
premium = "zillmer"
[funds.main]
funding_ratio = 1.2
[scenarios]
count = 8
[stresses.prices]
expense_inflation = 0.01
[stresses.lives]
scale.mortality = 1.1
"""
PRODUCTS = {"loan": None, "indexed": 130.0, "refund": 7500.0, "guaranteed": None}
BOOK = [
    {"product": name, "issue_age": 60, "issue_date": datetime.date(2024, 8, 1), "term_years": 8}
    | {"benefit": 1000.0, "premium": premium}
    for name, premium in PRODUCTS.items()
]


def written(folder, more=""):
    file = valuation(folder, TEXT + more, BOOK)
    rows = "\n".join(f"{age},{age**2 / 4e5}" for age in range(60, 70))
    (folder / "t.csv").write_text(f"attained_age,rate\n{rows}")
    return file


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    stages = ["reserves", "means", "analysis", "stresses", "bonus"]
    return value(written(tmp_path_factory.mktemp("terms"), SECTIONS), stages=stages)


def test_the_checks_of_every_stage_pass(version):
    checks = version.table("checks")
    assert len(checks) and checks["passed"].all()


@pytest.mark.parametrize("policy", ["P1", "P2", "P3", "P4"])
def test_explain_arrives_at_the_published_values(version, policy):
    ran = cli("explain", policy, "--store", version.path.parents[2])
    assert ran.code == 0, ran.err
