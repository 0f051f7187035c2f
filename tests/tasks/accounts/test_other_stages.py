"""Policies with an account in the stage guarantees, and in those that take their cash flows."""

import numpy as np
import polars as pl
import pytest

import ultimo
from harness import valuation, value

BOOK = """
analysis.valuations = { gross = { surplus = true }, net = { premium = "net" } }
surplus = { interest = "random", paths = 4000 }
interest.random = { model = "ar1", start = 0.03, mean = 0.03, persistence = 0.5, volatility = 0 }
scenarios = { count = 200, reversion = 0.1, volatility = 0.005, equity.volatility = 0.2 }
stresses.crash.accounts = 0.6

[bases.technical]
interest.effective = 0.01
rates.mortality = { law = "makeham", a = 0.002, b = 3e-5, c = 1.1 }
[bases.market]
interest.force_of_interest = 0.03
rates.mortality = { law = "makeham", a = 0.001, b = 2e-5, c = 1.1 }
rates.surrender.intensity = 0.05
expenses = { per_policy = 40, per_claim = 100 }

[products.endowment]
template = "endowment"
with_profit = true
[products.linked]
template = "unit_linked"
premium_frequency = 12
account = { fund_fee.column = "fee", cost_of_insurance = 1, maturity_guarantee = "guarantee" }
"""
POLICIES = {
    "product": ["endowment", "linked", "linked", "linked"],
    "issue_age": [40, 45.3, 60.1, 50],
    "duration_months": [24, 37.4, 60.5, 0],
    "term_years": [10, 9, 12, 5],
    "benefit": [10000, 20000, 90000, 5000],
    "premium": [None, 2400, 0, 1200],
    "account": [None, 8000, 4000, 0],
    "guarantee": [None, 24000, None, 6000],
    "fee": [None, 0.01, 0.015, 0.01],
}
ON_A_FILE = """
stages = ["guarantees"]
scenarios.external = { file = "paths.csv", tenors = [1], compounding = "continuous" }
bases.technical = { interest.effective = 0, rates.mortality.intensity = 0 }
products.linked = { template = "unit_linked", account.maturity_guarantee = "benefit" }
"""
PAID_UP = {"product": "linked", "issue_age": 40, "duration_months": 12, "term_years": 3}
PAID_UP |= {"benefit": 100, "premium": 0, "account": 100}
STAGES = "reserves,means,analysis,bonus,guarantees,savings,surplus,stresses"


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    return value(valuation(tmp_path_factory.mktemp("stages"), BOOK, POLICIES), stages=STAGES)


def test_every_check_passes_and_each_stage_says_what_it_does_with_accounts(version):
    assert version.table("checks").filter(~pl.col("passed")).rows() == []
    said = version.table("warnings").filter(pl.col("message").str.contains("have an account:"))
    assert said["subject"].sort().to_list() == ["analysis", "bonus", "savings", "surplus"]


def test_the_analysis_has_the_reserves_and_the_surplus_of_the_market_values(version):
    values = version.table("policy_values").filter(product="linked")
    for name in ("net", "gross"):
        rows = version.table("valuation_values").filter(product="linked", valuation=name)
        np.testing.assert_allclose(rows.sort("policy_id")["value"], values["technical_reserve"])
    released = values["technical_reserve"] - values["market_value"]
    np.testing.assert_allclose(rows.sort("policy_id")["future_surplus"], released, rtol=1e-6)
    terms = version.table("policy_terms").filter(product="linked")
    assert terms["asset_share"].is_null().all() and terms["paid_up_factor"].is_null().all()


def test_bonus_and_surplus_owe_the_market_value_of_the_accounts(version):
    owed = version.table("policy_values").filter(product="linked")["market_value"].sum()
    bonus = version.table("bonus_cohort_values").filter(cohort="main/linked")
    assert bonus["guaranteed_value"].item() == pytest.approx(owed, rel=1e-6)
    opening = version.table("surplus_opening").filter(cohort="main/linked")
    assert opening["reserve"].item() == pytest.approx(owed, rel=1e-6)


def test_the_time_value_is_apart_from_the_market_value_and_follows_a_stress(version):
    policies, parts = version.table("guarantee_values"), version.table("account_values")
    for event in ("death", "maturity"):
        intrinsic = policies[f"{event}_guarantee"] - policies[f"{event}_time_value"]
        np.testing.assert_allclose(intrinsic, parts[f"pv_{event}_guarantee"], atol=1e-8)
    net = version.table("guarantee_totals").filter(cohort="ALL", part="net").row(0, named=True)
    assert net["intrinsic_value"] == pytest.approx(parts["non_unit_value"].sum())
    assert net["time_value"] == pytest.approx(policies["time_value"].sum())
    assert 0 < net["standard_error"] < policies["time_value_error"].sum() < net["time_value"] / 3
    crash = version.table("stress_results").filter(cohort="ALL", measure="time_value")
    assert crash["base"].item() == pytest.approx(net["time_value"])
    assert abs(crash["difference"].item()) > 1


def test_a_file_of_scenarios_gives_the_mean_of_its_own_puts(tmp_path):
    returns = np.array([[1.3, 1.0], [0.7, 1.0], [1.0, 0.9], [1.0, 1.1]])
    index = np.c_[np.ones(4), returns.cumprod(axis=1)]
    rows = {"scenario": np.repeat([1, 2, 3, 4], 3), "time": [0, 1, 2] * 4, "index": index.ravel()}
    pl.DataFrame({**rows, "deflator": 1.0, "zero_1": 0.0}).write_csv(tmp_path / "paths.csv")
    version = value(valuation(tmp_path, ON_A_FILE, [PAID_UP]))
    found = version.table("guarantee_values")
    assert version.table("warnings")["message"].str.contains("up to 1 years apart").any()
    assert found["maturity_time_value"].item() == pytest.approx((30 + 10) / 4)


def test_scenarios_whose_index_earns_a_premium_fail_a_check(tmp_path):
    times = np.tile(np.arange(13) / 4, 64)
    rows = {"scenario": np.repeat(np.arange(64), 13), "time": times, "index": 1.04**times}
    pl.DataFrame({**rows, "deflator": 1.0, "zero_1": 0.0}).write_csv(tmp_path / "paths.csv")
    checks = value(valuation(tmp_path, ON_A_FILE, [PAID_UP])).table("checks")
    assert checks.filter(~pl.col("passed"))["check"].str.contains("keep their value").any()


def test_an_account_in_equity_needs_an_equity_index(tmp_path):
    file = valuation(tmp_path, BOOK.replace(", equity.volatility = 0.2", ""), POLICIES)
    with pytest.raises(ultimo.InputError, match=r"give scenarios\.equity"):
        value(file, stages="guarantees")
    warnings = value(file, stages="reserves").table("warnings")["message"]
    assert warnings.str.contains("without their time value; add the stage guarantees").any()
