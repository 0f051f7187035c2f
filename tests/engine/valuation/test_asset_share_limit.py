"""Surrender at the asset share, on policies for life, is valued rightly or refused."""

import math
from dataclasses import replace

import pytest
from scipy.integrate import solve_ivp

from harness import DATE, cli, valuation, value
from ultimo import engine
from ultimo.engine.bonus import Fund, Member, value_bonus
from ultimo.engine.scenarios import HullWhite

BOOK = """
stages = ["reserves"]
bases.technical = {{ interest.force_of_interest = 0.02, rates.mortality.intensity = 0.25 }}

[bases.market]
extends = "technical"
rates.surrender = {surrender}

[products.life]
template = "whole_life"
premium_frequency = "continuous"
benefit_frequency = "continuous"
surrender = true
surrender_of = "asset_share"
"""
POLICY = {"product": "life", "issue_age": 40, "duration_months": 0, "benefit": 1000, "premium": 260}
# Of those issued, exp(-0.25 t) are left: one in a million after 55.3 years.
REMEDY = "end the rate 'surrender' with until_age = 95 or less"


@pytest.mark.parametrize(
    "surrender", ["{ intensity = 0.03 }", "{ intensity = 0.03, until_age = 96 }"]
)
def test_a_valuation_file_is_refused_with_the_age_to_stop_at(tmp_path, surrender):
    policies = [{**POLICY, "issue_age": 59 - k, "duration_months": 7 * (k % 2)} for k in range(20)]
    file = valuation(tmp_path, BOOK.format(surrender=surrender), policies)
    ran = cli("validate", file, "--date", DATE)
    assert ran.code == 2
    assert "products.life.surrender_of: the asset share grows without bound" in ran.err
    assert REMEDY in ran.err


def test_with_that_age_the_value_is_right(tmp_path):
    def slopes(t, y):
        """The fund of a policy issued, and the value; surrender pays fund / alive."""
        alive, staying = math.exp(-0.25 * t), math.exp(-0.03 * min(t, 55))
        outgo = alive * (250 - 260) + 0.03 * (t < 55) * y[0]
        return [0.02 * y[0] + alive * (260 - 250), math.exp(-0.02 * t) * staying * outgo]

    expected = solve_ivp(slopes, (0, 90), [0, 0], rtol=1e-11, atol=1e-12).y[1, -1]
    text = BOOK.format(surrender="{ intensity = 0.03, until_age = 95 }")
    values = value(valuation(tmp_path, text, [POLICY])).table("policy_values")
    assert values["market_value"].item() == pytest.approx(expected, rel=1e-5)


def test_a_contract_is_refused_too():
    options = engine.Options(surrender=True, surrender_of="asset_share")
    contract = engine.Contract(
        replace(engine.templates.whole_life(), options=options), issue_age=40
    )
    rates = {"mortality": engine.Makeham(0.25), "surrender": engine.Makeham(0.03)}
    basis = engine.Basis(engine.FlatInterest(0.02), rates)
    for method in (contract.value, contract.project):
        with pytest.raises(engine.ModelError, match=REMEDY):
            method(basis)
    with pytest.raises(engine.ModelError, match=REMEDY):
        value_bonus(Fund(1), [Member(contract, basis, basis)], HullWhite(0.1, 0.01, count=4))
    # A free policy gets its reserve: half of a death benefit paid at the end of the year.
    v, q = math.exp(-0.02), 1 - math.exp(-0.25)
    free = replace(contract, free_policy_factor=0.5)
    assert free.value(basis) == pytest.approx(0.5 * v * q / (1 - v * (1 - q)), rel=1e-7)
