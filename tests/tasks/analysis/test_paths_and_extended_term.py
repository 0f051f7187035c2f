"""Paths by duration and extended term insurance, from the valuation file to the store."""

import numpy as np
import polars as pl
import pytest

from harness import DATE, cli, valuation, value

EXAMPLE_7_9 = """
stages = ["analysis"]
bases.technical = { interest.effective = 0.05, rates.mortality.probabilities = [0.002] }
[bases.actual]
interest.effective = 0.05
rates.mortality.probabilities = [0.0015]
expenses = { commission = [0.15, 0.06], per_claim = 120 }
[products.deferred]
template = "pure_endowment"
transition_sums = [{ of = "premiums_paid", paid = "period_end" }]
[analysis]
experience_basis = "actual"
returns = { 2021 = 0.048, 2022 = 0.056, 2023 = 0.052, 2024 = 0.049, 2025 = 0.047 }
paths_for = "all"
"""


def test_the_asset_shares_of_dhaenes_table_7_1(tmp_path):
    """The example's annuity starts after these five years, so a pure endowment stands in for it."""
    policy = {"product": "deferred", "issue_age": 50, "duration_months": 60, "term_years": 10}
    file = valuation(tmp_path, EXAMPLE_7_9, [{**policy, "benefit": 150_000, "premium": 11_900}])
    paths = value(file, "2025-12-31").table("policy_paths")
    assert paths["duration"].to_list() == list(range(11))
    assert paths["time"].to_list() == list(range(-5, 6))
    published = [0, 10_598, 23_003, 35_967, 49_466, 63_509]
    assert paths["asset_share"][:6].to_list() == pytest.approx(published, abs=0.5)


BOOK = """
stages = ["analysis"]
bases.technical = { interest.effective = 0.04, rates.mortality.probabilities = [0.01] }
bases.market = { extends = "technical", rates.surrender.intensity = 0.02 }
bases.weaker = { extends = "technical", interest.effective = 0.06 }
products.endowment = { template = "endowment", surrender = true, surrender_share = [0.9] }
products.cover = { template = "term", benefit_frequency = "continuous" }
[analysis]
valuations.net = { basis = "weaker", premium = "net" }
valuations.paid_up = { basis = "weaker", premium = "paid_up", surplus = false }
"""
POLICY = {"product": "endowment", "issue_age": 40, "term_years": 20, "benefit": 1000, "count": 3}


def factors(rate):
    """The annuity and the endowment insurance at the durations 0 to 20."""
    annuity = np.r_[np.cumsum((0.99 / (1 + rate)) ** np.arange(20))[::-1], 0.0]
    return annuity, 1 - rate / (1 + rate) * annuity


def test_net_and_paid_up_values_by_duration(tmp_path):
    policies = [
        {**POLICY, "duration_months": 90},
        {**POLICY, "duration_months": 12},
        {**POLICY, "duration_months": 90, "free_policy_factor": 0.5},
        {**POLICY, "duration_months": 90, "bonus_units": 0.1},
    ]
    text = BOOK.replace("surrender = true", "surrender = true, with_profit = true")
    version = value(valuation(tmp_path, f'{text}paths_for = ["P1", "P3", "P4", "P9"]', policies))
    terms, values = version.table("policy_paths"), version.table("valuation_paths")
    (annuity, insurance), (weaker, cheaper) = factors(0.04), factors(0.06)
    reserve = 3000 * (1 - annuity / annuity[0])
    whole = (pl.col("duration") % 1 == 0) & (pl.col("policy_id") == "P1")
    expected = {
        "technical_reserve": reserve,
        "paid_up_benefit": reserve / insurance,
        "retrospective_value": reserve,
    }
    for column, figures in expected.items():
        assert terms.filter(whole)[column].to_list() == pytest.approx(figures, abs=1e-6)
    assert terms.filter(whole)["surrender_value"][:20].to_list() == pytest.approx(
        0.9 * reserve[:20], abs=1e-6
    )
    for name, figures in (
        ("net", 3000 * (1 - weaker / weaker[0])),
        ("paid_up", reserve / insurance * cheaper),
    ):
        found = values.filter(whole, valuation=name)["value"]
        assert found.to_list() == pytest.approx(figures, abs=1e-6)

    today = terms.filter(time=0).join(version.table("policy_terms"), on="policy_id")
    assert today["policy_id"].sort().to_list() == ["P1", "P3", "P4"]
    for column in ("technical_reserve", "asset_share", "surrender_value", "paid_up_factor"):
        assert today[column].to_list() == pytest.approx(today[f"{column}_right"].to_list())
    assert terms.filter(policy_id="P3")["duration"].min() == 7.5
    with_bonus = values.filter(policy_id="P4")
    assert with_bonus["value"].is_null().equals(with_bonus["time"] < 0)
    warnings = version.table("warnings").filter(subject="analysis.paths_for")
    assert warnings["message"].to_list() == ["the book has no policy 'P9'"]


EXTENDED = (
    'alterations.eti = { product = "endowment", into = "cover", solve = "term", charge = 40 }'
)


def test_extended_term_insurance_in_closed_form(tmp_path):
    """The first policy has nothing to spend, and the last more than its cover costs."""
    years = np.array([1, 2, 3, 12])
    policies = [{**POLICY, "duration_months": 12 * int(year)} for year in years]
    constant = BOOK.replace("probabilities = [0.01]", f"intensity = {-np.log(0.99)}")
    version = value(valuation(tmp_path, constant + EXTENDED, policies))
    found, (annuity, _) = version.table("alterations"), factors(0.04)
    values = 1000 * (1 - annuity[years] / annuity[0]) - 40
    mu = -np.log(0.99)
    force = mu + np.log(1.04)
    cover = -np.log1p(-values[1:3] / 1000 * force / mu) / force
    assert found["term_years"].to_list() == pytest.approx(
        [None, *(years[1:3] + cover), 20], abs=1e-6
    )
    survives = np.exp(-8 * force)
    endowment = (values[3] - 1000 * mu / force * (1 - survives)) / survives
    assert found["pure_endowment"].to_list() == pytest.approx([None, 0, 0, 3 * endowment])
    assert found.select("benefit", "premium").rows()[1:] == [(3000, 0)] * 3


def test_a_whole_life_policy_becomes_term_insurance_of_its_own_value(tmp_path):
    """The altered policy, put into the book as a paid-up term insurance, has that reserve."""
    text = """
stages = ["reserves", "analysis"]
bases.technical.interest.effective = 0.04
bases.technical.rates.mortality = { law = "g82", a = 0.0005, b = 5.88, c = 0.038 }
bases.technical.expenses.per_claim = 20
products = { life.template = "whole_life", cover.template = "term" }
analysis.alterations.eti = { product = "life", into = "cover", solve = "term" }
"""
    policy = {"product": "life", "issue_age": 40, "duration_months": 125, "benefit": 1000}
    (found,) = value(valuation(tmp_path, text, [policy])).table("alterations").rows(named=True)
    new = {**policy, "product": "cover", "premium": 0, "term_years": found["term_years"]}
    reserves = value(valuation(tmp_path / "new", text, [new])).table("policy_values")
    assert reserves["technical_reserve"].item() == pytest.approx(found["value"], abs=1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            EXTENDED.replace('into = "cover", ', ""),
            'into: must name a product with template = "term"',
        ),
        (EXTENDED.replace("charge", "premium_years"), "and no premium_years"),
        ('paths_for = "P1"', 'must be a list of policy ids in quotes, or "all"'),
    ],
)
def test_bad_settings_are_refused(tmp_path, line, message):
    file = valuation(tmp_path, BOOK + line, [{**POLICY, "duration_months": 12}])
    ran = cli("validate", file, "--date", DATE)
    assert ran.code == 2
    assert message in " ".join(ran.err.split())
