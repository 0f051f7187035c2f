"""Today's sub-modules against named stresses, for each kind of product and net of reinsurance."""

import numpy as np
import polars as pl
import pytest

from harness import valuation, value

BASES = """
stages = ["reserves", "stresses", "solvency_ii"]
steps_per_year = 4

[bases.technical]
interest.effective = 0.02
rates.mortality = { law = "makeham", a = 0.0005, b = 7.6e-5, c = 1.09 }

[bases.market]
interest = { terms = [1, 5, 20], spot_rates = [0.02, 0.028, 0.033], compounding = "effective" }
rates.mortality = { law = "makeham", a = 0.0004, b = 6e-5, c = 1.09 }
expenses = { per_policy = 30, per_claim = 80, inflation = 0.02 }

[solvency_ii.parameters.interest]
maturities = [1]
up = [0.5]
down = [0.4]

[stresses]
lapse_mass.mass_lapse = 0.4
expense = { expenses = 1.1, expense_inflation = 0.01 }
interest_down.interest_relative.changes = [-0.4]
mortality.probabilities.mortality = 1.15
longevity.probabilities.mortality = 0.8
catastrophe.probabilities.mortality = { add = 0.0015, years = 1 }
"""
POLICY = {"issue_age": [45.5], "duration_months": [40], "term_years": [20], "benefit": [100_000]}


def run(folder, text, bases=BASES, **columns):
    return value(valuation(folder, bases + text, {"product": ["p"], **POLICY, **columns}))


def required(version, side="gross"):
    table = version.table("capital_requirements")
    return dict(table.select("risk", pl.coalesce("liability_change", side)).rows())


def assert_as_stressed(version, measure="market_value", prefix="", rel=1e-6):
    """With one policy, a sub-module is the rise in the book's value under its stress."""
    found = required(version)
    table = "net_stress_results" if measure.startswith("net") else "stress_results"
    stressed = version.table(table).filter(cohort="ALL", measure=measure)
    assert len(stressed) >= 4
    for name, change in stressed.select("stress", "difference").rows():
        risk, expected = (name, change) if "interest" in name else (prefix + name, max(change, 0))
        assert found[risk] == pytest.approx(expected, rel=rel, abs=1e-6), risk
    book = version.table("technical_provisions").row(-1, named=True)
    assert book["net_best_estimate"] == pytest.approx(stressed["base"][0], rel=1e-7)
    assert version.table("checks")["passed"].all()
    return book


def test_a_rated_life_whose_policy_pays_back_its_reserve(tmp_path):
    product = '[products.p]\ntemplate = "endowment"\nsurrender = true\nsurrender_share = [0.99]'
    bases = BASES.replace("expenses = { per", "rates.surrender.intensity = 0.03\nexpenses = { per")
    book = assert_as_stressed(run(tmp_path, product, bases, mortality_loading=[2.5]))
    assert book["with_surrender"] == book["best_estimate"]


@pytest.mark.parametrize(
    "treaty", ["share = 0.3\ncommission = [0.6, 0.05]", 'retention = 40000\nterms = "risk_premium"']
)
def test_losses_are_net_of_reinsurance(tmp_path, treaty):
    text = f"""
[treaties.t]
{treaty}
[products.p]
template = "endowment"
premium_frequency = 12
surrender = true
treaties = ["t"]
"""
    bases = BASES.replace("expenses = { per", "rates.surrender.intensity = 0.03\nexpenses = { per")
    version = run(tmp_path, text, bases)
    book = assert_as_stressed(version, "net_market_value")
    ceded = version.table("net_values")["ceded_market_value"].sum()
    assert book["recoverables"] == pytest.approx(ceded, rel=1e-6)


def test_recoverables_allow_for_default(tmp_path):
    text = "[treaties.t]\nshare = 0.5\ndefault_probability = 0.01\n"
    text += '[products.p]\ntemplate = "endowment"\ntreaties = ["t"]'
    version = run(tmp_path, text)
    ceded = version.table("net_values")["ceded_market_value"].sum()
    assert version.table("technical_provisions")["recoverables"][-1] == pytest.approx(ceded)


def test_an_account_is_linked_and_its_fees_fall_with_equity(tmp_path):
    text = """crash.accounts = 0.61
[products.p]
template = "unit_linked"
premium_frequency = 12
account = { fund_fee = 0.015, premium_load = [0.03], surrender_charge = [0.01] }
"""
    bases = BASES.replace("expenses = { per", "rates.surrender.intensity = 0.03\nexpenses = { per")
    columns = {"account": [50_000], "premium": [2400], "duration_months": [40]}
    version = run(tmp_path, text, bases, **columns)
    found, results = required(version), version.table("stress_results").filter(cohort="ALL")
    changes = dict(results.filter(measure="market_value").select("stress", "difference").rows())
    assert found["equity"] == pytest.approx(changes.pop("crash") + 0.39 * 50_000)
    for risk, change in changes.items():
        assert found[risk] == pytest.approx(
            change if "interest" in risk else max(change, 0), rel=1e-6
        ), risk
    line = version.table("technical_provisions").row(0, named=True)
    assert (line["line"], line["surrender_value"]) == ("linked", pytest.approx(49_500))
    assert any("lacks the time value" in text for text in version.table("warnings")["message"])


def test_both_of_two_lives_are_shocked(tmp_path):
    text = '[products.p]\ntemplate = "term"\nsecond_life.cover = "second_death"'
    assert_as_stressed(run(tmp_path, text, second_issue_age=[58.2]))


def test_a_collective_spouse_is_exact_today_and_approximated_later(tmp_path):
    text = """
[products.p]
template = "immediate_annuity"
second_life.spouse_share = 0.6
second_life.collective = { ages = [65], married = [0.8], age_differences = [-3], weights = [[1]] }
"""
    bases = BASES.replace("lapse_mass.mass_lapse = 0.4", "")
    version = run(tmp_path, text, bases, issue_age=[70], benefit=[10_000])
    assert_as_stressed(version)
    assert any("collective spouse" in text for text in version.table("warnings")["message"])


def test_income_protection_is_health_and_todays_loss_is_exact(tmp_path):
    rates = """
rates.disabled_mortality.intensity = 0.02
rates.disability.intensity = 0.01
rates.recovery = { probabilities = [0.45, 0.3, 0.1], clock = "state" }
"""
    bases = BASES[: BASES.index("mortality.probabilities")].replace(
        "\nrates.mort", f"{rates}rates.mort"
    )
    text = """income.probabilities.recovery = 0.8
income.probabilities.disability = [{ factor = 1.35, years = 1 }, { factor = 1.25, after_years = 1 }]
[products.p]
template = "disability_annuity"
"""
    version = run(tmp_path, text, bases, benefit=[12_000], premium=[900])
    assert assert_as_stressed(version, prefix="health_")["line"] == "ALL"
    assert required(version)["life"] == 0 < required(version)["health"]
    assert any("time in a state" in text for text in version.table("warnings")["message"])


def test_bonus_is_in_the_best_estimate_and_absorbs_losses(tmp_path):
    (tmp_path / "holdings.csv").write_text(
        "kind,market_value,nominal,term_years,credit_quality\n"
        "equity,6000,,,\nunlisted_equity,1000,,,\nproperty,2000,,,\nbond,,16000,8,2\n"
    )
    text = """
[stresses.equity]
equity_fall = 0.39
[funds.main]
holdings.file = "holdings.csv"
[scenarios]
count = 2
steps_per_year = 2
equity.volatility = 0
property.volatility = 0
[products.p]
template = "endowment"
with_profit = true
"""
    bases = (
        BASES.replace('"stresses",', '"stresses", "bonus",')
        .replace("inflation = 0.01 }", "inflation = 0.01, bonus = true }")
        .replace("= [-0.4]", "= [-0.4]\ninterest_down.bonus = true")
    )
    version = run(tmp_path, text, bases, term_years=[10], benefit=[40_000])
    gross, net = (
        dict(version.table("capital_requirements").select("risk", s).rows())
        for s in ("gross", "net")
    )
    total = version.table("stress_results").filter(cohort="ALL")
    changes = {(s, m): x for s, m, x in total.select("stress", "measure", "difference").rows()}
    assert net["expense"] == pytest.approx(changes["expense", "total_value"], rel=1e-3)
    assert gross["interest_down"] - net["interest_down"] == pytest.approx(
        -changes["interest_down", "bonus_value"], rel=1e-3
    )
    one, two = 0.39 * 6000, 0.49 * 1000
    assert gross["equity"] == pytest.approx(np.sqrt(one**2 + 1.5 * one * two + two**2))
    assert gross["property"] == pytest.approx(500)
    assert 0 < net["equity"] < gross["equity"]
    bonus = version.table("bonus_values").row(0, named=True)
    bond = bonus["assets"] - 9000
    duration = 8 * (bond / 16_000) ** (1 / 8)
    assert gross["spread"] == pytest.approx(bond * (0.07 + 0.007 * (duration - 5)))
    book = version.table("technical_provisions").row(0, named=True)
    assert (book["line"], book["discretionary_benefits"]) == (
        "with_profit",
        pytest.approx(bonus["bonus_value"]),
    )
    relief = min(gross["bscr"] - net["bscr"], bonus["bonus_value"])
    assert net["scr"] == pytest.approx(gross["bscr"] + gross["operational"] - relief)
    sheet = dict(version.table("fund_values").select("measure", "value").rows())
    assert book["best_estimate"] == pytest.approx(sheet["best_estimate"])
    funds = dict(version.table("own_funds").select("item", "amount").rows())
    assert funds["own_funds"] == pytest.approx(bonus["assets"] - book["technical_provisions"])


def test_a_run_under_a_stress_values_the_stressed_book(tmp_path):
    file = valuation(
        tmp_path, BASES + '[products.p]\ntemplate = "term"', {"product": ["p"], **POLICY}
    )
    plain, stressed = value(file), value(file, stress="interest_down")
    before, after = (
        own.table("technical_provisions").row(-1, named=True) for own in (plain, stressed)
    )
    change = required(plain)["interest_down"]
    assert after["best_estimate"] == pytest.approx(before["best_estimate"] + change)
    assert after["risk_margin"] > before["risk_margin"]


@pytest.mark.parametrize("is_in_the_file", [True, False])
def test_the_time_value_of_guarantees_is_in_the_best_estimate(tmp_path, is_in_the_file):
    text = """
[scenarios]
count = 16
equity.volatility = 0.2
[products.p]
template = "unit_linked"
account = { fund_fee = 0.015, maturity_guarantee = "benefit" }
"""
    bases = BASES.replace('"stresses",', '"guarantees",') if is_in_the_file else BASES
    policy = {"product": ["p"], **POLICY, "account": [50_000], "premium": [2400]}
    stages = None if is_in_the_file else "reserves,guarantees,solvency_ii"
    version = value(valuation(tmp_path, bases + text, policy), stages=stages)
    time_value = version.table("guarantee_values")["time_value"].sum()
    expected = version.table("policy_values")["market_value"].sum() + time_value
    assert time_value > 100
    assert version.table("technical_provisions")["best_estimate"][-1] == pytest.approx(expected)
