"""Stresses against sums worked out here, and against bases edited by hand."""

import math

import numpy as np
import polars as pl
import pytest

from harness import DATE, cli, example, valuation, value

BASES = """
stages = ["reserves", "stresses"]

[bases.technical]
interest = { effective = 0.02 }
rates = { mortality = { probabilities = [0.02] } }

[bases.market]
interest = { effective = 0.03 }
expenses = { per_policy = 10, per_premium = 0.05, inflation = 0.02, commission = [0.1] }
rates = { mortality = { probabilities = [0.01] }, surrender = { intensity = 0.04 } }

[products.term]
template = "term"
annuities = [{ category = "expense", per = "policy", amount = 3 }]

[products.endowment]
template = "endowment"
surrender = true
surrender_share = [0.9]

[products.annuity]
template = "immediate_annuity"
"""
POLICIES = {
    "product": ["term", "endowment", "endowment", "annuity"],
    "issue_age": [40, 40, 35, 65],
    "duration_months": [60, 60, 17, 30],
    "term_years": [15, 20, 20, 20],
    "benefit": [10_000, 10_000, 5_000, 1_000],
    "premium": [250, None, None, None],
    "count": [3, 1, 2, 1],
}


def run(folder, stress, bases=BASES, policies=POLICIES, **options):
    return value(valuation(folder, f"{bases}\n[stresses.s]\n{stress}", policies), **options)


def row(version, cohort="ALL", measure="market_value"):
    found = version.table("stress_results").filter(cohort=cohort, measure=measure)
    return found.row(by_predicate=pl.col("stress") == "s", named=True)


def term_value(q=0.01, spot=lambda t: 0.03, expenses=1.0, inflation=0.0):
    """The three term policies, with ten years to go."""
    t = np.arange(11)
    v, alive = (1 + spot(t)) ** -t.astype(float), (1 - q) ** t[:-1]
    costs = 10 * (1.02 + inflation) ** t[:-1] + 3 + 0.05 * 250
    return 3 * alive @ (v[1:] * q * 10_000 + v[:-1] * (expenses * costs - 0.9 * 250))


@pytest.mark.parametrize(
    ("stress", "changes"),
    [
        ("scale = { mortality = 1.15 }", {"q": 0.0115}),
        ("expenses = 1.1\nexpense_inflation = 0.01", {"expenses": 1.1, "inflation": 0.01}),
        ("expenses = 0", {"expenses": 0}),
        ("interest_shift = -0.01", {"spot": lambda t: 0.02}),
        ("interest = { effective = 0.05 }\ninterest_shift = 0.01", {"spot": lambda t: 0.06}),
        (
            "interest_shift = { terms = [2, 7.5], shifts = [0.02, -0.01] }",
            {"spot": lambda t: 0.03 + np.interp(t, [2, 7.5], [0.02, -0.01])},
        ),
    ],
)
def test_a_stress_agrees_with_direct_summation(tmp_path, stress, changes):
    found = row(run(tmp_path, stress), "main/term")
    assert found["base"] == pytest.approx(term_value(), rel=1e-11)
    assert found["stressed"] == pytest.approx(term_value(**changes), rel=1e-11)
    assert found["difference"] == pytest.approx(term_value(**changes) - term_value(), rel=1e-10)


def test_a_stress_is_the_market_basis_edited_by_hand(tmp_path):
    (tmp_path / "up.csv").write_text("term,rate\n1,0.04\n10,0.05\n")
    curve = '{ file = "../up.csv", compounding = "effective" }'
    stress = f"scale = {{ mortality = 0.8, surrender = 1.5 }}\ninterest = {curve}"
    edited = BASES.replace("[0.01]", "[0.008]").replace("0.04", "0.06")
    edited = edited.replace("{ effective = 0.03 }", curve)
    stressed = run(tmp_path / "stressed", stress)
    by_hand = run(tmp_path / "edited", stress, edited, stages="reserves").table("policy_values")
    for measure in ("market_value", "pv_premiums", "pv_benefits", "pv_expenses", "pv_commission"):
        assert row(stressed, measure=measure)["stressed"] == pytest.approx(
            by_hand[measure].sum(), rel=1e-12
        )


def test_a_market_basis_that_is_the_technical_one_is_stressed_alone(tmp_path):
    bases = BASES.replace('template = "term"', 'template = "term"\nmarket_basis = "technical"')
    policies = {name: column[:1] for name, column in POLICIES.items()} | {"premium": [None]}
    version = run(tmp_path, "scale = { mortality = 2 }", bases, policies)
    premium = 3 + 10_000 * 0.02 / 1.02
    annuity = sum((0.96 / 1.02) ** t for t in range(10))
    assert row(version)["base"] == pytest.approx(0, abs=1e-8)
    assert row(version)["stressed"] == pytest.approx(3 * annuity * (3 + 400 / 1.02 - premium))


@pytest.mark.parametrize("share", [0.4, 1])
@pytest.mark.parametrize("months", [61, pytest.param(60, id="premium due")])
def test_mass_lapse_pays_the_surrender_value_where_there_is_one(tmp_path, share, months):
    policies = POLICIES | {"duration_months": [months, months, 17, 30]}
    version = run(tmp_path, f"mass_lapse = {share}", policies=policies)
    values = version.table("policy_values")
    for product, paid in (("term", 0), ("endowment", 0.9)):
        own = values.filter(product=product)
        left = (1 - share) * own["market_value"].sum()
        expected = left + share * paid * own["technical_reserve"].sum()
        assert row(version, f"main/{product}")["stressed"] == pytest.approx(expected, abs=1e-4)
    assert row(version, "main/annuity")["difference"] == 0


def test_mass_lapse_passes_by_those_who_cannot_lapse(tmp_path):
    bases = """
    stages = ["reserves", "stresses"]
    products.pension = { template = "pension", surrender = true, free_policy = true }
    [bases.technical]
    interest = { effective = 0.02 }
    [bases.technical.rates]
    mortality = { law = "g82", a = 0.0005, b = 5.88, c = 0.038 }
    disabled_mortality = { intensity = 0.1 }
    disability = { intensity = 0.01 }
    [bases.market]
    extends = "technical"
    interest = { effective = 0.04 }
    rates = { surrender = { intensity = 0.03 }, free_policy = { intensity = 0.03 } }
    """
    policies = {
        "product": ["pension"] * 4,
        "issue_age": [40] * 4,
        "duration_months": [125, 125, 125, 320],
        "benefit": [1000] * 4,
        "state": ["active", "active", "disabled", "active"],
        "free_policy_factor": [None, 0.3, None, None],
    }
    version = run(tmp_path, "mass_lapse = 0.25", bases, policies)
    gains = version.table("policy_values").select(
        pl.col("technical_reserve") - pl.col("market_value")
    )
    assert row(version)["difference"] == pytest.approx(0.25 * gains[:2].sum().item(), rel=1e-7)


def test_the_adverse_measure_leaves_out_policies_that_gain(tmp_path):
    version = run(tmp_path, "scale = { mortality = 1.5 }")
    changes = [row(version, f"main/{name}")["difference"] for name in ("term", "endowment")]
    annuity = row(version, "main/annuity")["difference"]
    assert annuity < 0 < min(changes)
    assert row(version)["difference"] == pytest.approx(math.fsum(changes) + annuity)
    assert row(version, measure="adverse_market_value")["difference"] == pytest.approx(sum(changes))


def test_products_limits_a_stress_and_the_stage_runs_alone(tmp_path):
    version = run(tmp_path, 'scale = { mortality = 2 }\nproducts = ["term"]', stages="stresses")
    assert row(version)["difference"] == pytest.approx(term_value(q=0.02) - term_value())
    assert row(version, "main/endowment")["difference"] == 0


def test_a_stressed_rerun_gives_the_stressed_values_and_the_same_comparison(tmp_path):
    stress = "scale = { mortality = 1.2 }\nmass_lapse = 0.1\ninterest_shift = 0.01"
    plain, rerun = run(tmp_path, stress), value(tmp_path / "valuation.toml", stress="s")
    values, before = rerun.table("policy_values"), plain.table("policy_values")
    assert values["market_value"].sum() == pytest.approx(row(plain)["stressed"], rel=1e-12)
    assert values["premium"].equals(before["premium"])
    reserves = before["technical_reserve"].to_numpy()
    assert values["technical_reserve"].to_numpy() == pytest.approx(reserves, rel=1e-9)
    assert rerun.table("stress_results").equals(plain.table("stress_results"))


@pytest.mark.parametrize(
    "stress", ["scale = { mortality = 0.9 }", "interest_shift = 0.005", "mass_lapse = 0.3"]
)
def test_future_bonus_absorbs_a_stress(tmp_path, stress):
    """The rule pays out all that the fund has: its opening assets of 0, and the hedge's gain."""
    changes = {"count = 10000": "count = 200", "volatility = 0.015384": "volatility = 0"}
    section = f"[stresses.s]\n{stress}\nbonus = true"
    version = value(
        example(tmp_path, "with-profit", replace=changes, append=section), stages="stresses"
    )
    guaranteed, total = row(version), row(version, measure="total_value")
    assert guaranteed["base"] == pytest.approx(-109_689.208, abs=0.01)
    assert abs(guaranteed["difference"]) > 1_000
    hedge = guaranteed["difference"] * ("interest" in stress)
    assert [total["base"], total["stressed"]] == pytest.approx([0, hedge], abs=50)
    assert "bonus_values" not in version.tables


@pytest.mark.parametrize(
    ("stress", "message"),
    [
        ("", "stresses.s: changes nothing"),
        ("scale = { mortalty = 1.1 }", "did you mean 'mortality'?"),
        ("scale = { lapse = 1.5 }", "stresses.s.scale.lapse: no stressed product uses this rate"),
        ("scale = { mortality = 115 }", "scale.mortality, value '115': must be less than"),
        ("mass_lapse = 40", "stresses.s.mass_lapse, value '40'"),
        ('mass_lapse = 0.4\nproducts = ["annuity"]', "no stressed product can lapse"),
        ('mass_lapse = 0.4\nproducts = ["trem"]', "did you mean 'term'?"),
        ("interest_shift = 1", "stresses.s.interest_shift, value '1'"),
        ("interest_shift = { terms = [1, 2], shifts = [0.01] }", "one shift for each term"),
        ("interest_shift = { terms = [2, 1], shifts = [0, 0] }", "terms must increase"),
        ('interest_shift = 0.01\nproducts = ["term"]', "moves for the whole book"),
        ('interest = "up"', "[interest] has no 'up'"),
        ('interest = { file = "no.csv", compounding = "effective" }', "no.csv"),
        ("expenses = 1.1\nbonus = true", "stresses.s.bonus: no product is with_profit"),
        ("expense = 1.1", "did you mean 'expenses'?"),
    ],
)
def test_a_bad_stress_is_refused_before_anything_is_valued(tmp_path, stress, message):
    file = valuation(tmp_path, f"{BASES}\n[stresses.s]\n{stress}", POLICIES)
    ran = cli("validate", file, "--date", DATE)
    assert ran.code == 2
    assert message in " ".join(ran.err.split())


def test_an_expense_stress_needs_expenses_and_the_stage_needs_a_stress(tmp_path):
    bases = BASES.replace("expenses = {", "# {").replace("annuities = [", "# [")
    stress = "[stresses.s]\nexpenses = 1.1\nexpense_inflation = 0.01"
    ran = cli("validate", valuation(tmp_path, f"{bases}\n{stress}", POLICIES), "--date", DATE)
    assert ran.code == 2
    assert "s.expenses: no stressed" in ran.err and "s.expense_inflation: no stressed" in ran.err
    ran = cli("validate", valuation(tmp_path, BASES, POLICIES), "--date", DATE)
    assert ran.code == 2 and "[stresses.NAME]" in ran.err


@pytest.mark.parametrize(
    ("terms", "paid"),
    [
        ('surrender = true\nsurrender_of = "premiums_paid"', 2000),
        ('surrender = true\nsurrender_of = "asset_share"', 1800),
        ('transition_sums = [{ of = "premiums_paid", target = "lapsed", paid = "at_once" }]', 2000),
    ],
)
def test_those_who_leave_in_a_mass_lapse_have_not_paid_todays_premium(tmp_path, terms, paid):
    bases = f"""
stages = ["reserves", "stresses"]
bases.technical = {{ interest.effective = 0.0, rates.mortality.intensity = 0.0 }}
[bases.market]
extends = "technical"
expenses.per_policy = 100
rates.surrender.intensity = 0.0
[products.own]
template = "endowment"
{terms}
"""
    policy = {"product": "own", "issue_age": 40, "duration_months": 24, "term_years": 10}
    policies = [{**policy, "benefit": 10_000, "premium": 1000}]
    staying = 10_000 - 8 * (1000 - 100)
    stressed = row(run(tmp_path, "mass_lapse = 0.4", bases, policies))["stressed"]
    assert stressed == pytest.approx(0.6 * staying + 0.4 * paid, rel=1e-9)
