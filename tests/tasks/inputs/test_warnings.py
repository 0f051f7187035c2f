"""What is valued, but not without a word."""

import pytest

from harness import example, value

PENSION = {"product": "pension", "issue_age": 40, "duration_months": 0, "benefit": 1000}


def messages(version):
    return version.table("warnings")["message"].to_list()


def test_figures_that_the_product_overrides(tmp_path):
    rows = [
        {**PENSION, "term_years": 70, "premium_years": 25},
        {**PENSION, "term_years": 80},
        {**PENSION, "term_years": 25},
        {**PENSION, "premium_years": 30},
        {**PENSION, "issue_age": 70, "premium": 500},
    ]
    assert messages(value(example(tmp_path, "with-profit", rows), stages="reserves")) == [
        "term_years is cut short at age 110, for 1 of its policies: P2",
        "term_years ends before the annuity from age 65, for 1 of its policies: P3",
        "premium_years is cut short at age 65, for 1 of its policies: P4",
        "no premium falls due, as the policy was issued after age 65, for 1 of its policies: P5",
    ]


def test_a_fund_without_assets_for_its_pensioners(tmp_path):
    rows = [{**PENSION, "duration_months": 400, "count": 50}]
    version = value(example(tmp_path, "with-profit", rows, replace={"= 10000": "= 100"}))
    fund = version.table("bonus_values").row(0, named=True)
    assert "are below the value of its guaranteed payments" in messages(version)[0]
    assert fund["remaining_value"] == pytest.approx(-fund["guaranteed_value"])
    assert abs(fund["leakage"]) <= 3 * fund["leakage_error"] < 1e-9 * fund["guaranteed_value"]


def test_the_demo_takes_the_standard_columns_alone_and_active_for_alive(tmp_path):
    policy = {"product": "term", "sex": "F", "issue_age": 40, "duration_months": 7}
    rows = [{**policy, "term_years": 10, "benefit": 1, "state": s} for s in ("Active", "alive")]
    file = example(tmp_path, "demo", rows, size=400)
    version = value(file, portfolio=tmp_path / "portfolio.csv", stages="reserves")
    first, second = version.table("policy_values").drop("policy_id").iter_rows(named=True)
    assert first == second
    assert (first["state"], first["channel"]) == ("alive", None)
    assert messages(version) == ["lacks reporting dimensions, which stay empty: channel"]
