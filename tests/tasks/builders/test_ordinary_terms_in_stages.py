"""Every stage values the ordinary contract terms, and agrees with the reserves about them."""

import datetime

import polars as pl
import pytest

from harness import cli, valuation, value, write_policies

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
[savings.dividends]
of_surplus = 0.1
[surplus]
horizon = 2
method = "moments"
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
    stages = ["reserves", "means", "analysis", "stresses", "bonus", "savings", "surplus"]
    return value(written(tmp_path_factory.mktemp("terms"), SECTIONS), stages=stages)


def test_the_checks_of_every_stage_pass(version):
    checks = version.table("checks")
    assert len(checks) and checks["passed"].all()


@pytest.mark.parametrize("policy", ["P1", "P2", "P3", "P4"])
def test_explain_arrives_at_the_published_values(version, policy):
    ran = cli("explain", policy, "--store", version.path.parents[2])
    assert ran.code == 0, ran.err


def test_a_premium_that_may_be_todays_is_warned_of(tmp_path):
    file = written(tmp_path)
    write_policies(tmp_path, [BOOK[0] | {"premium": 10.0}])
    messages = "\n".join(value(file).table("warnings")["message"])
    assert "taken for the first policy year's" in messages
    assert "premium_table" not in messages


def test_a_death_in_the_guarantee_period_is_explained(tmp_path):
    """The policy stays in the portfolio as dead; the other dies before its annuity starts."""
    file = written(tmp_path, '[movement.exits]\nfile = "exits.csv"')
    (tmp_path / "exits.csv").write_text("policy_id,cause\nP2,death")
    retired = BOOK[3] | {"issue_age": 62, "state": "alive"}
    write_policies(tmp_path, [retired, BOOK[3]])
    value(file, "2026-06-30")
    write_policies(tmp_path, [retired | {"state": "dead"}])
    steps = value(file, stages=["reserves", "movement"]).table("movement")
    found = dict(steps.group_by("source").agg(pl.col("amount").sum()).iter_rows())
    assert found["unexplained"] == pytest.approx(0, abs=1e-5)
    assert found["policy_changes"] == found["state_changes"] == 0
    # Two of its three guaranteed instalments have been paid, on 1 August 2025 and 2026.
    assert found["closing"] == pytest.approx(1000 / 1.02 ** (10 / 12), rel=1e-9)


def test_a_quarter_that_goes_as_assumed_changes_no_assumption(tmp_path):
    """Indexation and expenses are as expected, and the curve has only moved on by a quarter."""
    file = written(tmp_path)
    rates = "year,rate\n2025,0.06\n2026,0.04\n2027,0.01\n2028,0.03"
    (tmp_path / "i.csv").write_text(rates)
    file.write_text(file.read_text().replace("[0.06, 0.01, 0.03]", '{ file = "i.csv" }'))
    priced = value(file, "2026-06-30").table("policy_values")["premium"]
    book = [row | {"premium": premium} for row, premium in zip(BOOK, priced, strict=True)]
    write_policies(tmp_path, book)
    value(file, "2026-06-30")
    rise = 1.06 ** (5 / 12) * 1.04 ** (7 / 12)  # from August to August
    book[1] |= {"benefit": 1000 * rise, "premium": 130 * rise}
    write_policies(tmp_path, book)
    text = file.read_text()
    for key, amount in (("per_policy", 20), ("per_claim", 50)):
        text = text.replace(f"{key} = {amount}", f"{key} = {amount * 1.04**0.25}")
    file.write_text(text)
    steps = value(file, stages=["reserves", "movement"]).table("movement")
    found = dict(steps.group_by("source").agg(pl.col("amount").abs().sum()).iter_rows())
    for step in ("assumptions", "policy_changes", "unexplained"):
        assert found[step] == pytest.approx(0, abs=1e-5), step
