"""The textbook example, from the portfolio file to the store, against direct summation."""

import datetime

import numpy as np
import polars as pl
import pytest

from direct_sums import select_survival, textbook_values
from harness import example, value


def test_any_age_term_and_duration(tmp_path):
    random, rows = np.random.default_rng(7), []
    for product in random.choice(["endowment", "term", "whole_life"], 900):
        age = float(random.choice([random.integers(0, 111), random.uniform(0, 110)]))
        term = None if product == "whole_life" else int(random.integers(1, min(60, 122 - age)))
        last = 12 * (term or int(121 - age))
        months = int(random.choice([0, 12 * (last // 24), random.integers(last), last]))
        rows.append(
            {
                "product": str(product),
                "sex": "F",
                "issue_age": age,
                "term_years": term,
                "duration_months": months,
                "benefit": 1000,
                "count": 3,
            }
        )
    values = value(example(tmp_path, "textbook", rows)).table("policy_values")
    expected = []
    for row in rows:
        policy = row["product"], row["issue_age"], row["term_years"]
        premium = np.divide(*textbook_values(*policy, 0))
        benefits, annuity = textbook_values(*policy, row["duration_months"] / 12)
        reserve = benefits - premium * annuity
        expected.append([premium, reserve, reserve, benefits, premium * annuity])
    got = values.select(
        "premium", "technical_reserve", "market_value", "pv_benefits", "pv_premiums"
    )
    assert got.to_numpy() / 3000 == pytest.approx(np.array(expected), abs=1e-10)
    assert values["policy_id"].to_list() == [f"P{k + 1}" for k in range(900)]


def test_dates_give_the_published_policy_values(tmp_path):
    policy = {"product": "endowment", "sex": "M", "term_years": 20, "benefit": 500_000}
    rows = [
        {**policy, "birth_date": f"{year - 50}-10-01", "issue_date": f"{year}-10-01"}
        for year in (2016, 2015, 2006, 2026)
    ]
    values = value(example(tmp_path, "textbook", rows)).table("policy_values")
    assert values["premium"].to_list() == pytest.approx([15_114.3252] * 4, abs=5e-5)
    assert values["technical_reserve"].to_list() == pytest.approx(
        [190_339.4455, 214_757.1437, 500_000, 0], abs=5e-5
    )


@pytest.mark.parametrize(("date", "premiums_left"), [("2027-02-27", 1), ("2027-02-28", 0)])
def test_a_policy_of_29_february_has_its_anniversary_in_every_year(tmp_path, date, premiums_left):
    row = {
        "product": "term",
        "sex": "M",
        "issue_age": 30,
        "issue_date": datetime.date(2024, 2, 29),
        "term_years": 4,
        "benefit": 1,
        "premium": 1,
    }
    values = value(example(tmp_path, "textbook", [row]), date).table("policy_values")
    assert values["pv_premiums"][0] == pytest.approx(premiums_left, abs=1e-3)


def test_means_and_cash_flows_add_up_over_batches(tmp_path, monkeypatch):
    rows = [
        {
            "product": "term",
            "sex": "M",
            "issue_age": 30 + k,
            "duration_months": 12,
            "term_years": 3 + k,
            "benefit": 100,
            "premium": 1,
            "count": k,
        }
        for k in range(7)
    ]
    file = example(tmp_path, "textbook", rows)
    whole = value(file, stages="reserves,means")
    monkeypatch.setattr("ultimo.tasks.inputs.cohorts.BATCH_SIZE", 2)
    cut = value(file, stages="reserves,means")
    assert cut.table("policy_values").equals(whole.table("policy_values"))
    t = np.arange(9)
    alive = np.array([k * select_survival(30 + k, 1, 1 + t) for k in range(7)])
    left = 2 + np.arange(7)[:, None]
    for version in (whole, cut):
        assert version.table("portfolio_means")["in_force"].to_numpy() == pytest.approx(
            (alive * (t <= left)).sum(axis=0)
        )
        flows = version.table("cash_flows")
        assert flows["premiums"].to_numpy() == pytest.approx((alive * (t < left)).sum(axis=0))
        assert flows["pv_net_outgo"].sum() == pytest.approx(
            version.table("policy_values")["market_value"].sum()
        )
        assert version.table("checks")["passed"].all()
        totals = version.table("reconciliation").filter(pl.col("input") == pl.col("output"))
        assert dict(totals.select("measure", "input").iter_rows()) == {
            "rows": 7,
            "count": 21,
            "benefit": 2100,
        }
