"""Guarantees, the last maturity, and what is published of rounded or wrong scenarios."""

import numpy as np
import polars as pl
import pytest

from harness import DATE, cli, valuation, value
from ultimo import value_fund
from ultimo.tasks.bonus import plan, projecting

ANNUITIES = """
stages = ["reserves", "bonus", "stresses"]
rates.table = { law = "makeham", a = 0.0005, b = 0.00007, c = 1.09 }
bases.technical = { interest.effective = 0.035, rates.mortality = "table" }
bases.market = { interest.effective = 0.025, rates.mortality = { rate = "table", scale = 0.7 } }
products.annuity = { template = "immediate_annuity", benefit_frequency = 12, with_profit = true }
funds.main = { funding_ratio = 1.0, dividends = { rule = "contribution" } }
stresses.longevity = { scale = { mortality = 0.8 }, bonus = true }
[scenarios]
reversion = 0.1
volatility = 0.005
count = 200
"""
ANNUITY = {"product": "annuity", "issue_age": 65, "duration_months": 24, "benefit": 1e4}
ENDOWMENTS = """
stages = ["reserves", "bonus", "stresses"]
bases.technical = { interest.effective = 0.01, rates.mortality.intensity = 0.003 }
bases.market = { interest.effective = 0.02537, rates.mortality.intensity = 0.002 }
products.endowment = { template = "endowment", with_profit = true }
funds.main.funding_ratio = 1.05
stresses.deaths = { scale = { mortality = 1.0001 }, bonus = true }
[scenarios]
count = 200
"""
ENDOWMENT = {
    "product": "endowment",
    "issue_age": 40,
    "duration_months": 120,
    "term_years": 20,
    "benefit": 1e5,
    "count": 100,
}


def row(version):
    return version.table("bonus_values").row(0, named=True)


def failed(version):
    return version.table("checks").filter(~pl.col("passed"))["check"].to_list()


def stressed(version, measure):
    return version.table("stress_results").filter(cohort="ALL", measure=measure).row(0, named=True)


def on_file(folder, text, policies, frame, decimals=None):
    tenors = [1, 2, 5, 10, 20]
    source = f'file = "s.csv", tenors = {tenors}, compounding = "continuous", antithetic = true'
    file = valuation(folder, f"{text}external = {{ {source} }}", policies)
    frame.write_csv(folder / "s.csv", float_precision=decimals)
    return file


def written(folder, text, policies):
    file = valuation(folder, text, policies)
    assert cli("scenarios", file, "--date", DATE, "--output", folder / "s.parquet").code == 0
    return pl.read_parquet(folder / "s.parquet")


def test_long_lives_cost_the_owners_and_not_the_annuitants(tmp_path):
    version = value(valuation(tmp_path, ANNUITIES, [{**ANNUITY, "count": 100}]))
    fund = row(version)
    assert 0 <= fund["bonus_value"] < 1e-3 * fund["guaranteed_value"]
    assert fund["shortfall_value"] == pytest.approx(fund["bonus_value"], abs=1)
    cost = stressed(version, "market_value")["difference"]
    assert stressed(version, "total_value")["difference"] == pytest.approx(cost, rel=0.01)
    assert failed(version) == []


def test_floored_dividends_do_not_depend_on_batches_or_blocks(tmp_path, monkeypatch):
    monkeypatch.setenv("ULTIMO_CACHE", "off")
    text = ANNUITIES.replace("0.025", "0.045").replace("count = 200", "count = 40")
    policies = [{**ANNUITY, "issue_age": age} for age in range(60, 84)]
    frame = written(tmp_path / "own", text, policies)
    text = text.replace("reversion = 0.1\nvolatility = 0.005\n", "")
    file, found = on_file(tmp_path, text, policies, frame), []
    for block, rows in ((1000, 1000), (6, 1000), (6, 5)):
        monkeypatch.setattr(plan, "_BLOCK", block)
        monkeypatch.setattr(projecting, "_ROWS", rows)
        found.append(value(file, stages="bonus").table("bonus_paths")["p75"].to_numpy())
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-9, atol=1e-6)


def test_the_last_maturity_is_in_its_own_year(tmp_path):
    text = """
    stages = ["reserves", "bonus"]
    bases.technical = { interest.force_of_interest = 0.01, rates.mortality.intensity = 0.002 }
    bases.market = { interest.force_of_interest = 0.03, rates.mortality.intensity = 0.002 }
    products.savings = { template = "pure_endowment", with_profit = true }
    funds.main = { funding_ratio = 1.0, dividends = { rule = "fixed", force_of_interest = 0.03 } }
    scenarios = { volatility = 0.0, count = 2 }
    """
    policies = {"issue_date": ["2010-01-01", "2012-01-01"], "product": "savings", "issue_age": 40}
    policies |= {"term_years": 20, "benefit": 1e5, "premium": 8e4, "premium_years": 1}
    version = value(valuation(tmp_path, text, policies), "2026-12-31")
    paths = version.table("bonus_paths").pivot("quantity", index="time", values="mean")
    bonus, alive = np.expm1(0.02 * np.array([3, 5])), 1e5 * np.exp(-0.002 * np.array([3, 5]))
    flows = [0, 0, 0, pytest.approx(alive[0] * bonus[0], 2e-3), 0, pytest.approx(10_412.49, 1e-4)]
    assert paths["bonus_cash_flow"].to_list() == flows
    for reserve in ("technical_reserve", "market_reserve"):
        assert paths[reserve][5] == pytest.approx(alive[1] * (1 + bonus[1]))
    assert row(version)["bonus_value"] == pytest.approx(alive * bonus @ np.exp([-0.09, -0.15]))


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    text = f"{ENDOWMENTS}reversion = 0.1\nvolatility = 0.008"
    return written(tmp_path_factory.mktemp("exact"), text, [ENDOWMENT])


@pytest.mark.parametrize("decimals", [5, 6])
def test_rounded_scenarios_pass(tmp_path, exact, decimals):
    version = value(on_file(tmp_path, ENDOWMENTS, [ENDOWMENT], exact, decimals))
    assert failed(version) == []
    assert row(version)["bonus_value"] != row(version)["raw_bonus_value"]


def test_rounded_scenarios_without_volatility_pass(tmp_path):
    text = ANNUITIES.replace("0.025", "0.08").replace("count = 200", "count = 2")
    frame = written(tmp_path / "own", text.replace("0.005\n", "0.0\n"), [ANNUITY])
    text = text.replace("reversion = 0.1\nvolatility = 0.005\n", "")
    assert failed(value(on_file(tmp_path, text, [ANNUITY], frame, 5), stages="bonus")) == []


def test_a_curve_that_is_a_basis_point_off_fails(tmp_path, exact):
    frame = exact.with_columns(pl.col("^zero_.*$") + 1e-4)
    version = value(on_file(tmp_path, ENDOWMENTS, [ENDOWMENT], frame, 5), stages="bonus")
    assert "martingale: bond" in failed(version)
    message = version.table("warnings").filter(pl.col("message").str.contains("bond"))["message"]
    assert "'martingale: bond' at time 0: the discrepancy is -0.00" in message.item()
    assert "at most 0.000106 either way" in message.item()


def test_times_in_months_give_raw_values(tmp_path, exact):
    file = on_file(tmp_path, ENDOWMENTS, [ENDOWMENT], exact.with_columns(pl.col("time") * 12))
    version = value(file)
    fund, own = row(version), value_fund(file, DATE)
    assert fund["bonus_value"] == fund["raw_bonus_value"] > 0
    assert fund["remaining_value"] == fund["raw_remaining_value"]
    assert version.table("bonus_cohort_values")["bonus_value"].item() == fund["raw_bonus_value"]
    under_stress = stressed(version, "bonus_value")["stressed"]
    assert under_stress == pytest.approx(fund["raw_bonus_value"], rel=1e-4)
    assert own.bonus == own.raw_bonus
    assert not all(check.passed for check in own.checks["deflator"])
    warned = version.table("warnings").filter(pl.col("message").str.contains("are raw means"))
    assert sorted(warned["subject"]) == ["main", "main under deaths"]
