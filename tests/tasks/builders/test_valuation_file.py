"""Products and bases written in the valuation file, against closed forms."""

import math

import polars as pl
import pytest

from harness import example, valuation, value

FLAT = """
[bases.technical]
interest = { force_of_interest = 0.03 }
"""


def annuity(force, years):
    return -math.expm1(-force * years) / force


def test_a_product_with_its_own_states(tmp_path):
    text = """
rates.mortality = { intensity = 0.01 }
rates.illness = { intensity = 0.02 }
rates.ill_mortality = { intensity = 0.2 }

[products.care]
states = ["healthy", "ill", "dead"]
transitions = [
    { source = "healthy", target = "ill", rate = "illness" },
    { source = "healthy", target = "dead", rate = "mortality" },
    { source = "ill", target = "dead", rate = "ill_mortality" },
]
annuities = [
    { category = "premium", frequency = "continuous", stop = { column = "paying" } },
    { states = ["ill"], per = "care", frequency = "continuous" },
]
transition_sums = [{ target = "ill", paid = "at_once" }]
lump_sums = [{ per = "policy", amount = 50, at = { age = 45 } }]
"""
    policy = {
        "product": "care",
        "issue_age": 40,
        "duration_months": 0,
        "term_years": 10,
        "benefit": 1000,
        "care": 300,
        "paying": 6,
    }
    file = valuation(
        tmp_path, FLAT + text, [{**policy, "state": state} for state in ("healthy", "ill")]
    )
    version = value(file)
    care = 0.02 / 0.17 * (annuity(0.06, 10) - annuity(0.23, 10))
    cost = 1000 * 0.02 * annuity(0.06, 10) + 300 * care + 50 * math.exp(-0.3)
    values = version.table("policy_values")
    assert values["premium"].to_list() == pytest.approx([cost / annuity(0.06, 6)] * 2, rel=1e-8)
    assert values["technical_reserve"].to_list() == pytest.approx(
        [0, 300 * annuity(0.23, 10)], rel=1e-8, abs=1e-9
    )
    counts = version.table("state_counts").filter(time=10)
    ill = math.exp(-2) + 0.02 / 0.17 * (math.exp(-0.3) - math.exp(-2))
    assert dict(counts.select("state", "in_force").iter_rows()) == pytest.approx(
        {"healthy": math.exp(-0.3), "ill": ill}
    )


def test_parquet_tables_by_sex_with_a_loading_on_two_bases(tmp_path):
    text = """
rates.mortality = { file = "q.parquet", kind = "probability" }

[bases.market]
interest = { terms = [1, 2], spot_rates = [0.01, 0.02], compounding = "effective" }
rates.mortality = { file = "q.parquet", kind = "probability", scale = 0.75 }

[products.savings]
template = "pure_endowment"
premium_frequency = "single"
premium_loading = 0.1
"""
    policy = {
        "product": "savings",
        "issue_age": 60,
        "duration_months": 12,
        "term_years": 3,
        "benefit": 1,
    }
    file = valuation(tmp_path, FLAT + text, [{**policy, "sex": sex} for sex in "MF"])
    table = {"age": [60, 61, 62] * 2, "sex": list("MMMFFF"), "qx": [0.1, 0.2, 0.4, 0.04, 0.08, 0.2]}
    pl.DataFrame(table).write_parquet(tmp_path / "q.parquet")
    values = value(file).table("policy_values")
    assert values["cohort"].to_list() == ["main/savings/M", "main/savings/F"]
    assert values["premium"].to_numpy() * math.exp(0.09) / 1.1 == pytest.approx(
        [0.9 * 0.48, 0.96 * 0.736]
    )
    assert values["technical_reserve"].to_numpy() * math.exp(0.06) == pytest.approx([0.48, 0.736])
    assert values["market_value"].to_numpy() * 1.02**2 == pytest.approx([0.85 * 0.7, 0.94 * 0.85])


@pytest.mark.parametrize(
    ("rule", "age"), [("exact", 40.75), ("last_birthday", 40), ("nearest_birthday", 41)]
)
def test_age_rules(tmp_path, rule, age):
    text = f"""
rates.mortality = {{ law = "linear", b = 0.001 }}
[products.savings]
template = "pure_endowment"
age_rule = "{rule}"
"""
    policy = {
        "product": "savings",
        "birth_date": "1986-01-01",
        "issue_date": "2026-10-01",
        "term_years": 2,
        "benefit": 1,
    }
    values = value(valuation(tmp_path, FLAT + text, [policy])).table("policy_values")
    assert values["pv_benefits"][0] == pytest.approx(math.exp(-0.06 - 0.002 * (age + 1)))


def test_the_with_profit_example_gives_the_reference_figures(tmp_path):
    values = value(example(tmp_path, "with-profit"), stages="reserves").table("policy_values")
    assert values["premium"][0] == pytest.approx(46_420.7357, abs=5e-5)
    assert values["market_value"][0] == pytest.approx(-97_361.119, abs=5e-4)
    assert values["technical_reserve"][0] == pytest.approx(0, abs=1e-6)
