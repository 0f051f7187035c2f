"""The approximation of surrenders that answer to the market, and what rules from Python see."""

from dataclasses import replace

import numpy as np
import pytest

from ultimo.engine import FlatInterest, Makeham, ModelError
from ultimo.engine.bonus import (
    Contribution,
    DynamicSurrender,
    FixedRate,
    Fund,
    Investment,
    Kappa,
    Member,
    Owners,
    TerminalBonus,
    q_modified_probabilities,
    value_bonus,
)
from ultimo.engine.bonus.state_paths import state_paths
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.bonus.valuation import value_cohorts
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios import HullWhite
from ultimo.engine.valuation.model import Model
from ultimo.verification.bonus import MAN, REVERSION, TECHNICAL, VOLATILITY, market

CERTAIN, RANDOM = HullWhite(1, 0, count=2), HullWhite(REVERSION, VOLATILITY, count=200)
FLAT = replace(market(), interest=FlatInterest(0.03))


@pytest.mark.parametrize(("durations", "limit"), [((10,), 1e-4), ((0, 10, 20, 30, 40), 0.013)])
def test_further_surrenders_against_a_higher_rate_on_the_basis(durations, limit):
    """A lasting gap gives a constant further intensity, which the solver can take exactly."""
    further = FLAT.rates["surrender"] + Makeham(0.03).between(until_age=65)
    higher = replace(FLAT, rates={**FLAT.rates, "surrender": further})

    def best_estimate(basis, surrender=None):
        amounts = {"benefit": 1e5, "premium": 46_420.7357}
        policies = Policies.of(np.full(len(durations), 40), duration=durations, amounts=amounts)
        cohort = Model(MAN.product, TECHNICAL, basis), policies
        fund = Fund(0, FixedRate(0.02), surrender=surrender)
        return value_cohorts(fund, [cohort], CERTAIN).values["best_estimate"].value

    plain, exact = best_estimate(FLAT), best_estimate(higher)
    found = best_estimate(FLAT, DynamicSurrender(100, cap=0.03))
    assert found == pytest.approx(exact, rel=limit)
    assert found < 0.995 * plain


@pytest.mark.parametrize("by_state", [True, False])
@pytest.mark.parametrize("rule", [Kappa(0.1), Contribution(0.8)], ids=["kappa", "contribution"])
def test_management_leaks_nothing_under_the_papers_rules(rule, by_state):
    members = [Member(replace(MAN, duration=12.3, bonus_units=0.1), TECHNICAL, market())]
    parts = {"owners": Owners(0.1), "terminal_bonus": TerminalBonus(0.3), "year_end": 0.4}
    fund = Fund(9e5, rule, Investment(hedge=1), by_state, surrender=DynamicSurrender(5), **parts)
    value = value_bonus(fund, members, RANDOM)
    assert all(value.values[name].value > 100 for name in ("terminal_bonus", "owners_share"))
    assert abs(value.leakage.value) < 3.5 * value.leakage.error
    assert abs(value_bonus(fund, members, CERTAIN).leakage.value) < 1e-6


def test_a_rule_sees_the_cash_flows_that_the_market_reserve_is_the_value_of():
    seen = {}

    def strategy(shape):
        if shape.time in (0, 12):
            seen[shape.time] = shape.guaranteed_cash_flows()[:, 0], shape.market_reserve[0]
        return Investment()

    members = [Member(replace(MAN, duration=20), TECHNICAL, FLAT)]
    value_bonus(Fund(0, FixedRate(0.03), strategy), members, CERTAIN)
    for flows, reserve in seen.values():
        assert flows @ np.exp(-0.03 * (np.arange(len(flows)) + 0.5)) == pytest.approx(reserve, 3e-4)
    assert seen[12][0][0] > 1.15 * seen[0][0][12]
    with pytest.raises(ModelError, match="not projected under the contribution rule"):
        value_bonus(Fund(0, Contribution(), strategy), members, CERTAIN)


@pytest.mark.parametrize("by_state", [True, False])
def test_units_by_state_are_the_q_modified_probabilities(by_state):
    member, timeline = Member(MAN, TECHNICAL, FLAT), Timeline(70)
    ones = np.ones_like(timeline.weight)
    declared = np.array([np.expm1(0.02 * timeline.weight), 0.02 * ones, ones])[..., None]
    fund = Fund(0, FixedRate(0.03), state_dependent=by_state)
    paths = state_paths(*member._cohort(), fund, timeline, declared)
    units = q_modified_probabilities(MAN, TECHNICAL, FLAT, 0.03, steps_per_year=4)
    lives, benefit, cash = paths.values[..., 0]
    assert paths.states == tuple(units.q_modified)
    np.testing.assert_allclose(lives, [*units.probabilities.values()], atol=1e-12)
    if by_state:
        np.testing.assert_allclose(benefit / 1e5, [*units.q_modified.values()], 1e-7, 1e-12)
    else:
        assert np.ptp(benefit[:, 20] / lives[:, 20]) < 1e-6
    total = value_bonus(fund, [member], CERTAIN).paths["bonus_cash_flow"].mean
    np.testing.assert_allclose(cash.sum(axis=0), total, 1e-9, 1e-6)
