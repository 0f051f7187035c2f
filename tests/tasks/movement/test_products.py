"""Products of every kind roll forward to their value at the next date."""

import pytest

from two_quarters import by_source, changed, close_with, messages, open_with

BASES = """
[bases.technical]
interest.effective = 0.02
rates.mortality = { law = "g82", a = 0.0005, b = 5.88, c = 0.038 }
expenses = { per_policy = 40, inflation = 0.03 }
[bases.market]
interest = { terms = [1, 10, 30], spot_rates = [0.02, 0.03, 0.035], compounding = "effective" }
expenses = { per_claim = 100, per_annuity = 20, inflation = 0.02, commission = [0.3, 0.02] }
[bases.market.rates]
mortality = { rate = { law = "g82", b = 5.7, c = 0.038 }, improvement = { yearly = 0.01, base_year = 2020 } }
surrender = { probabilities = [0.1, 0.05] }
lapse = { probabilities = [0.02], frequency = 12 }
free_policy.intensity = 0.03
[products.own]
"""  # noqa: E501
WIDOW = """
states = ["alive", "dead", "lapsed"]
transitions = [
    { source = "alive", target = "dead", rate = "mortality" },
    { source = "alive", target = "lapsed", rate = "lapse", optional = true },
]
annuities = [{ category = "premium", frequency = 4 }, { states = ["dead"], frequency = 12 }]
"""
PRODUCTS = {
    "claims paid in advance": 'template = "term"\ndeath_paid = "period_start"\nschedule = [1, 0.5]',
    "all options": 'template = "endowment"\nsurrender = true\nfree_policy = true',
    "deferred annuity": 'template = "deferred_annuity"\nretirement_age = 55\nbenefit_frequency = 4',
    "reserve on death": 'template = "pure_endowment"\n'
    'transition_sums = [{ of = "reserve", reserve_at = "period_start" }]',
    "premiums back": 'template = "pure_endowment"\ntransition_sums = [{ of = "premiums_paid" }]',
    "asset share": 'template = "endowment"\nsurrender = true\nsurrender_of = "asset_share"',
    "annuity after death": WIDOW,
}
BOOK = [
    {"policy_id": f"P{k}", "product": "own", "issue_age": 44.9, "issue_date": issued}
    | {"term_years": 20, "benefit": 10_000, "state": "alive"}
    for k, issued in enumerate(["2016-08-17", "2026-06-30", "2006-09-03", "2025-10-01"])
]


@pytest.mark.parametrize("product", PRODUCTS)
def test_nothing_is_unexplained(tmp_path, product):
    text = BASES + PRODUCTS[product]
    open_with(tmp_path, text, BOOK)
    book = changed(BOOK, P2=None, P3=None) + changed(BOOK[:1], P0={"policy_id": "late entry"})
    version = close_with(tmp_path, text, book, [{"policy_id": "P3", "cause": "surrender"}])
    for column in ("amount", "technical_amount"):
        steps = by_source(version, column=column)
        assert abs(steps["unexplained"]) < 1e-8 * abs(steps["closing"])


def test_a_death_after_which_the_policy_goes_on_is_still_a_death(tmp_path):
    open_with(tmp_path, BASES + WIDOW, BOOK[:1])
    alive = by_source(close_with(tmp_path, BASES + WIDOW, BOOK[:1]), column="technical_amount")
    book, exits = changed(BOOK[:1], P0={"state": "dead"}), [{"policy_id": "P0", "cause": "death"}]
    version = close_with(tmp_path, BASES + WIDOW, book, exits)
    dead = by_source(version, column="technical_amount")
    before = alive["closing"] - alive["assumptions"]
    assert dead["deaths"] - alive["deaths"] == pytest.approx(dead["closing"] - before)
    assert not messages(version)
