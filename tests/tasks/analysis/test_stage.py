"""The stage analysis, from the valuation file to the store."""

from dataclasses import replace

import polars as pl
import pytest

from harness import DATE, cli, example, valuation, value
from ultimo.data.examples.demo_book import demo_portfolio
from ultimo.engine import STANDARD_SELECT, Basis, Contract, FlatInterest, templates

PAPER = """
stages = ["reserves", "analysis"]
steps_per_year = 12
rates.g82m = { law = "g82", a = 0.0005, b = 5.88, c = 0.038 }

[bases]
technical = { interest = { force_of_interest = 0.05 }, rates = { mortality = "g82m" } }
weaker = { extends = "technical", interest = { force_of_interest = 0.06 } }
actual.interest = { force_of_interest = 0.075 }
actual.rates.mortality = { rate = "g82m", scale = 0.8 }

[products.plain]
template = "endowment"
premium_frequency = "continuous"
benefit_frequency = "continuous"

[products.participating]
template = "endowment"
premium_frequency = "continuous"
benefit_frequency = "continuous"
with_profit = true
premium_bonus = { compound_force = 0.02 }

[analysis]
experience_basis = "actual"
bonus = { compound_force = 0.03 }
valuations.first = { bonus = { compound_force = 0.02 } }
valuations.gross = { basis = "weaker" }
valuations.net = { basis = { plain = "weaker" }, premium = "net" }
valuations.paid_up = { on = "experience", premium = "paid_up", surplus = false }
"""
NEW = {"issue_age": 40, "duration_months": 0, "term_years": 20, "benefit": 1, "count": 1000}


def by_source(table, **keys):
    rows = table.filter(**keys).group_by("source").agg(pl.sum("present_value"))
    return dict(rows.iter_rows())


def test_the_papers_surplus_from_a_valuation_file(tmp_path):
    policies = [{**NEW, "product": "plain"}, {**NEW, "product": "participating"}]
    version = value(valuation(tmp_path, PAPER, policies))
    surplus, totals = version.table("modelled_surplus"), version.table("valuation_totals")
    published = {
        ("plain", "first"): {"outset": 0, "interest": 73.84340, "alive -> dead": 6.96187},
        ("plain", "gross"): {"outset": 34.99040, "interest": 38.42082, "alive -> dead": 7.39405},
        ("plain", "net"): {"outset": 0, "interest": 42.21929, "loading": 31.44191},
        ("participating", "first"): {"interest": 130.530809, "cost_of_bonus": -92.627232},
    }
    for (product, name), expected in published.items():
        found = by_source(surplus, product=product, valuation=name)
        assert {source: found[source] for source in expected} == pytest.approx(
            expected, abs=5.01e-6
        )
        total = totals.filter(product=product, valuation=name)["total_surplus"].item()
        assert total == pytest.approx(80.805265 if product == "plain" else 45.405304, abs=5e-7)
        assert total == pytest.approx(sum(found.values()))
    assert version.table("policy_values")["premium"].to_list() == pytest.approx(
        [32.523789, 46.987483]
    )
    assert version.table("checks")["passed"].all()
    assert totals.filter(valuation="paid_up")["total_surplus"].is_null().all()


def test_values_of_a_policy_in_force(tmp_path):
    policies = [{**NEW, "product": "plain", "duration_months": 120}]
    version = value(valuation(tmp_path, PAPER, policies), stages="analysis")
    terms = version.table("policy_terms").row(0, named=True)
    assert terms["retrospective_value"] == pytest.approx(375.552442)
    assert (terms["paid_up_factor"], terms["paid_up_benefit"]) == pytest.approx(
        (0.60411614, 604.11614)
    )
    assert terms["surrender_value"] is None
    values = version.table("valuation_values")
    assert values.filter(valuation="paid_up")["value"].item() == pytest.approx(294.730152)
    assert values.filter(valuation="first")["sum_at_risk"].item() == pytest.approx(
        1000 - 375.552442
    )


def test_histories_from_a_file(tmp_path):
    text = PAPER + 'histories.file = "histories.csv"'
    file = valuation(tmp_path, text, [{**NEW, "product": "plain"}])
    (tmp_path / "histories.csv").write_text(
        "policy_id,history,time,state\nP1,dies,10,dead\nP1,lives,,\n"
    )
    lives = value(file).table("life_surplus")
    for history, years in (("dies", 10), ("lives", 20)):
        v = 2.718281828459045 ** (-0.075 * years)
        for name in ("first", "net"):
            found = by_source(lives, history=history, valuation=name)
            assert sum(found.values()) == pytest.approx(32.5237892 * (1 - v) / 0.075 - 1000 * v)
            assert (found["martingale"] > 0) == (history == "lives")
    (tmp_path / "histories.csv").write_text("policy_id,time,state\nP1,10,ill\nP7,3,dead\n")
    ran = cli("validate", file, "--date", DATE)
    assert ran.code == 2
    assert "(policy P1), column state: from alive the transitions are to dead; not ill" in ran.err
    assert "value 'P7': is not a policy that is valued" in ran.err


DEFERRED = """
[bases.technical.expenses]
initial_per_premium = 0.05
per_premium = 0.05
per_claim = 100
per_annuity = 25

[bases.market]
extends = "technical"
rates.surrender = { intensity = 0.02 }

[bases.actual]
interest = { effective = 0.04 }
rates.mortality = { probabilities = [0.0015] }
expenses = { initial_per_premium = 0.09, per_premium = 0.06, per_claim = 120 }

[products.deferred]
template = "deferred_annuity"
transition_sums = [{ of = "premiums_paid", stop = { column = "premium_years" } }]
surrender = true
surrender_of = "asset_share"
surrender_share = [0.9]
surrender_charge = [200]

[products.pure]
template = "pure_endowment"
transition_sums = [{ of = "premiums_paid" }]

[analysis]
experience_basis = "actual"
returns = { 2021 = 0.048, 2022 = 0.056, 2023 = 0.052, 2024 = 0.049, 2025 = 0.047 }

[analysis.alterations]
paid_up = { product = "deferred", paid_up = true, value = "surrender_value" }
lump = { product = "deferred", into = "pure", term_years = 10, value = "asset_share", share = 0.9, charge = 200 }
ended = { product = "deferred", into = "pure", term_years = 4 }
"""  # noqa: E501


def test_dhaenes_asset_share_and_alterations_from_a_valuation_file(tmp_path):
    policy = {"product": "deferred", "issue_age": 50, "issue_date": "2021-01-01"}
    policy |= {"benefit": 10_000, "premium": 11_900, "premium_years": 10}
    file = example(tmp_path, "textbook", [policy], append=DEFERRED)
    version = value(file, "2025-12-31", stages="reserves,analysis")
    terms = version.table("policy_terms").select(
        "technical_reserve", "asset_share", "surrender_value"
    )
    assert terms.row(0) == pytest.approx((65_469.5387, 63_508.5797, 56_957.7218), abs=5e-5)
    paid_up, lump, ended = version.table("alterations").select("benefit", "premium").rows()
    assert paid_up == pytest.approx((4_858.7691, 0), abs=5e-5)
    assert lump == pytest.approx((138_313.6117, 11_900), abs=5e-5)
    assert ended == (None, None)
    assert "cannot have the alteration 'ended'" in version.table("warnings")["message"].item()


def test_the_floor_is_reported_beside_the_reserve(tmp_path):
    policy = {
        "product": "term",
        "issue_age": 50,
        "duration_months": 24,
        "term_years": 10,
        "benefit": 1e5,
    }
    policies = [{**policy, "premium": 900, "count": 2}, {**policy, "premium": 100}]
    file = example(tmp_path, "textbook", policies, append="[analysis]\nfloor = true")
    version = value(file, stages="reserves,analysis")
    basis = Basis(FlatInterest.effective(0.05), {"mortality": STANDARD_SELECT})
    dear = Contract(templates.term(), issue_age=50, term=10, benefit=1e5, premium=900)
    negative, positive = 2 * dear.value(basis, 2), replace(dear, premium=100).value(basis, 2)
    assert negative < 0 < positive
    assert version.table("policy_values")["technical_reserve"].to_list() == pytest.approx(
        [negative, positive]
    )
    values = version.table("valuation_values")
    assert values["value"].to_list() == pytest.approx([negative, positive])
    assert values["floor_adjustment"].to_list() == pytest.approx([-negative, 0])
    assert (values["value_after"] - values["value_before"]).to_list() == pytest.approx([1800, 100])


def test_a_mixed_book_with_options_ties_to_its_reserves(tmp_path):
    """On the market basis, all surplus is the technical reserve less the market value."""
    file = example(tmp_path, "demo")
    text = file.read_text().split("[analysis]")[0]
    text = "\n".join(line for line in text.splitlines() if not line.startswith("experience_basis"))
    methods = 'gross = {}\nnet = { premium = "preliminary_term", on = "market" }'
    file.write_text(f"{text}\n[analysis.valuations]\n{methods}")
    demo_portfolio(pl.Series([DATE]).str.to_date()[0], 150).write_parquet(tmp_path / "few.parquet")
    version = value(file, portfolio=tmp_path / "few.parquet", stages="reserves,analysis")
    reserves = version.table("policy_values").select(
        "policy_id", "technical_reserve", "market_value"
    )
    values = version.table("valuation_values").join(reserves, on="policy_id")
    assert len(values) == 300
    margin = values["technical_reserve"] - values["market_value"]
    total = values["surplus_at_outset"] + values["future_surplus"]
    assert total.to_list() == pytest.approx(margin.to_list(), abs=0.01)
    gross = values.filter(valuation="gross")
    assert gross["value"].to_list() == pytest.approx(gross["technical_reserve"].to_list(), abs=0.01)
    assert version.table("checks")["value"].max() < 1e-7


def test_an_experience_basis_by_sex_splits_the_cohorts(tmp_path):
    text = """
[bases.actual]
extends = "technical"
rates.mortality = { male = "standard_select", female = { rate = "standard_select", scale = 0.5 } }
[analysis]
experience_basis = "actual"
"""
    surplus = value(example(tmp_path, "textbook", append=text), stages="analysis").table(
        "modelled_surplus"
    )
    assert by_source(surplus, cohort="main/endowment/M")["alive -> dead"] == pytest.approx(0)
    assert by_source(surplus, cohort="main/endowment/F")["alive -> dead"] > 100


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('experience_basis = "techincal"', "did you mean 'technical'?"),
        ('valuations.a = { basis = { trem = "technical" } }', "did you mean 'term'?"),
        ('valuations.a = { premium = "net", fraction = 0.5 }', "fraction is for"),
        ("valuations.a = { benefit_factors = { daed = 1.1 } }", "did you mean 'dead'?"),
        ("returns = { 2020 = 0.03, 2022 = 0.03 }", "every year from its first to its last"),
        ("bonus = { cash_share = 0.5 }", "needs a product that is with_profit"),
        ('alterations.a = { product = "whole_life", into = "term" }', "term_years: must be given"),
        ('alterations.a = { product = "term", value = "surrender_value" }', "surrender = true"),
        (
            'experience_basis = "short"\n[bases.short]\nextends = "technical"\n'
            'rates.mortality = { file = "short.csv", kind = "probability" }',
            "analysis.experience_basis: the rate 'mortality' has no value for 1 policies",
        ),
    ],
)
def test_a_bad_analysis_is_refused_before_anything_is_stored(tmp_path, lines, message):
    file = example(tmp_path, "textbook", append=f"[analysis]\n{lines}")
    (tmp_path / "short.csv").write_text(
        "age,value\n" + "".join(f"{x},0.01\n" for x in range(58, 100))
    )
    store = tmp_path / "store"
    ran = cli("run", file, "--date", DATE, "--direct", "--stages", "analysis", "--store", store)
    assert ran.code == 2
    assert message in ran.err
    assert not list(store.glob("*/*/v*"))


def test_an_alteration_takes_the_age_by_the_new_products_rule(tmp_path):
    text = """
stages = ["reserves", "analysis"]
bases.technical.interest.effective = 0.03
bases.technical.rates.mortality = { law = "makeham", a = 5e-4, b = 3e-5, c = 1.1 }
products.old = { template = "endowment", age_rule = "last_birthday" }
products.new = { template = "whole_life", age_rule = "nearest_birthday" }
analysis.alterations.change = { product = "old", into = "new" }
"""
    policy = {"issue_age": 40.9, "duration_months": 120, "premium": 4000}
    old = {**policy, "product": "old", "term_years": 20, "benefit": 100_000}
    [altered] = value(valuation(tmp_path, text, [old])).table("alterations").to_dicts()
    new = {**policy, "product": "new", "benefit": altered["benefit"]}
    [reserve] = value(valuation(tmp_path, text, [new])).table("policy_values")["technical_reserve"]
    assert reserve == pytest.approx(altered["value"], rel=1e-10)
