"""Accounts on other models than one life: each against a single life that it must equal."""

import numpy as np
import pytest

import ultimo
from harness import valuation, value

ACCOUNT = "account = { fund_fee = 0.01, cost_of_insurance = 1.1, surrender_charge = [0.04] }"
BOOK = f"""
stages = ["reserves", "means", "guarantees"]
scenarios = {{ count = 64, equity.volatility = 0.2 }}
[bases.technical]
interest.effective = 0.03
rates = {{ mortality.intensity = 0.01, surrender.intensity = 0.05, disability.intensity = 0.02 }}

[products.single]
template = "unit_linked"
premium_frequency = 12
{ACCOUNT}

[products.joint]
extends = "single"
second_life.cover = "first_death"

[products.waiver]
states = ["well", "ill", "dead", "surrendered"]
transitions = [
    {{ source = "well", target = "ill", rate = "disability" }},
    {{ source = "well", target = "dead", rate = "mortality" }},
    {{ source = "ill", target = "dead", rate = "mortality" }},
    {{ source = "well", target = "surrendered", rate = "surrender" }},
    {{ source = "ill", target = "surrendered", rate = "surrender" }},
]
annuities = [
    {{ category = "premium", states = ["well", "ill"], frequency = 12 }},
    {{ states = ["ill"], per = "premium", frequency = 12 }},
]
transition_sums = [
    {{ states = ["well", "ill"], target = "dead", of = "account", frequency = 12 }},
    {{ states = ["well", "ill"], target = "surrendered", of = "account", frequency = 12 }},
]
lump_sums = [{{ states = ["well", "ill"], of = "account" }}]
{ACCOUNT}
"""
POLICY = {
    "issue_age": 40.2,
    "duration_months": 30.5,
    "term_years": 12,
    "benefit": 30000,
    "premium": 1800,
    "account": 4000,
}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """Each policy's values, parts and guarantees, by its id."""
    policies = [
        {**POLICY, "policy_id": "one", "product": "single"},
        {**POLICY, "policy_id": "doubled", "product": "single", "mortality_loading": 2},
        {**POLICY, "policy_id": "two", "product": "joint", "second_issue_age": 37.6},
        {**POLICY, "policy_id": "alone", "product": "joint"},
        {**POLICY, "policy_id": "well", "product": "waiver"},
        {**POLICY, "policy_id": "ill", "product": "waiver", "state": "ill"},
    ]
    version = value(valuation(tmp_path_factory.mktemp("models"), BOOK, policies))
    assert version.table("checks")["passed"].all()
    rows = {}
    for name in ("policy_values", "account_values", "guarantee_values"):
        for row in version.table(name).iter_rows(named=True):
            numbers = {key: own for key, own in row.items() if isinstance(own, float)}
            rows.setdefault(row["policy_id"], {}).update(numbers)
    return rows


def test_the_first_death_of_two_lives_is_one_life_with_twice_the_mortality(found):
    assert found["two"] == pytest.approx(found["doubled"], rel=1e-9, abs=1e-7)
    assert found["alone"] == pytest.approx(found["one"], rel=1e-9, abs=1e-7)


def test_a_last_survivor_has_no_one_rate_for_the_cost_of_insurance(tmp_path):
    policy = {**POLICY, "product": "joint", "second_issue_age": 37.6}
    with pytest.raises(ultimo.InputError, match="for a last survivor, charge a fund_fee"):
        value(valuation(tmp_path, BOOK.replace("first_death", "second_death"), [policy]))


@pytest.mark.parametrize("state", ["well", "ill"])
def test_a_waiver_adds_the_premiums_while_ill_and_leaves_the_account_as_it_is(found, state):
    times = (np.arange(31, 144) - 30.5) / 12
    is_ill = 1 - np.exp(-0.02 * times) * (state == "well")
    waived = 150 * (is_ill * np.exp(-0.06 * times) * 1.03**-times).sum()
    own, plain = found[state], found["one"]
    assert own["market_value"] - plain["market_value"] == pytest.approx(waived, rel=1e-8)
    assert own["pv_other_outgo"] == pytest.approx(waived, rel=1e-8)
    for name in ("pv_cost_of_insurance", "pv_surrender_charges", "death_guarantee", "time_value"):
        assert own[name] == pytest.approx(plain[name], rel=1e-8)
