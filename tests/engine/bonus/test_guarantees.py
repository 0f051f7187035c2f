"""No dividend is negative, for any policy, rule or procedure."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ultimo.engine import Basis, Contract, FlatInterest, Makeham, Options, templates
from ultimo.engine.bonus import (
    Contribution,
    Dividend,
    FixedRate,
    Fund,
    Investment,
    Kappa,
    Member,
    value_bonus,
)
from ultimo.engine.bonus.cohort_inputs import cohort_inputs_of
from ultimo.engine.bonus.projection import FundProjection
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.bonus.valuation import unit_equations_of, value_cohorts
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios import HullWhite
from ultimo.engine.valuation.model import Model

CERTAIN, RANDOM = HullWhite(1, 0, count=2), HullWhite(0.1, 0.01, count=40)
TECHNICAL = Basis(FlatInterest(0.02), {"mortality": Makeham(0, 1e-4, 1.09)})
MARKET = Basis(FlatInterest(0.03), {"mortality": Makeham(0, 0.5e-4, 1.09)})
MODEL = Model(templates.pure_endowment(), TECHNICAL, MARKET)


def book(ages, premiums):
    """Pure endowments of 1,000 in 20 years. Long lives cost more than interest earns from 61.5."""
    amounts = {"benefit": 1000.0, "premium": np.array(premiums, dtype=float)}
    return Policies.of(np.array(ages, dtype=float), term=20, amounts=amounts, bonus_units=0.2)


def bonus(fund, policies, scenarios=RANDOM, most_accounts=None, ahead=None):
    equations = unit_equations_of(fund, Timeline(20), scenarios)
    inputs = cohort_inputs_of(MODEL, policies, fund, equations, most_accounts, ahead)
    outcomes = FundProjection(fund, [inputs], equations, MARKET.interest).run(
        scenarios, range(len(scenarios)), 18
    )
    return outcomes.bonus[0], inputs


@pytest.mark.parametrize("age", [30, 52, 70])
@pytest.mark.parametrize("by_state", [True, False])
def test_a_contribution_that_turns_into_a_loss(age, by_state):
    def surplus(time):
        return 0.01 - 0.5e-4 * 1.09 ** (age + time)

    def units(time, held):
        """Held units earn too. By the mean reserve, they do so at the same rate."""
        return 0.8 * max(surplus(time), 0) * held

    final = solve_ivp(units, (0, 20), [1.2], rtol=1e-10, atol=1e-12).y[0, -1]
    alive = np.exp(-0.5e-4 * 1.09**age * (1.09**20 - 1) / np.log(1.09))
    fund = Fund(0, Contribution(0.8), state_dependent=by_state)
    value = value_cohorts(fund, [(MODEL, book([age], [0]))], CERTAIN, 24)
    assert value.bonus.value == pytest.approx(1000 * (final - 1.2) * alive * np.exp(-0.6), 1e-3)
    assert value.shortfall.value == pytest.approx(value.guaranteed + value.bonus.value)


def test_interest_and_risk_are_set_against_each_other_in_each_scenario():
    def net(shape, holders):
        rate = shape.short_rate - 0.02 - 0.5e-4 * 1.09**holders.age
        return Dividend(of_reserve=rate, of_bonus=rate)

    policies = book([52], [0])
    built_in, _ = bonus(Fund(0, Contribution(floor=False)), policies)
    supplied, _ = bonus(Fund(0, net), policies)
    assert np.ptp(supplied) > 50
    np.testing.assert_allclose(built_in, supplied, rtol=0.01, atol=1.0)


def losing_rule(shape, holders):
    return Dividend(constant=60 - holders.age, of_reserve=shape.short_rate - 0.03, of_bonus=-0.01)


@pytest.mark.parametrize("by_state", [True, False])
@pytest.mark.parametrize(
    "rule", [FixedRate(0.04), Contribution(), Contribution(floor=False), losing_rule]
)
def test_no_policy_pays_for_another(rule, by_state):
    # The premiums of the last two are worth more than their benefits until near the end.
    ages, premiums = [30, 52, 70, 30, 70], [0, 0, 0, 200, 200]
    fund = Fund(0, rule, state_dependent=by_state)
    alone = [bonus(fund, book([a], [p]))[0] for a, p in zip(ages, premiums, strict=True)]
    assert np.min(alone) >= 0
    for most_accounts, ahead in ((100, None), (0, None), (0, RANDOM)):
        together, _ = bonus(fund, book(ages, premiums), RANDOM, most_accounts, ahead)
        np.testing.assert_allclose(together, np.sum(alone, axis=0), rtol=1e-9)


def test_gainers_are_pooled_and_many_losers_are_projected_ahead():
    market = replace(MARKET, rates={"mortality": Makeham(0.003, 0.5e-4, 1.09)})
    model, policies = replace(MODEL, market=market), book([20, 21, *range(50, 70)], [0] * 22)
    fund = Fund(0, Contribution(), lambda shape: Investment(hedge=0.5))
    equations, found = unit_equations_of(fund, Timeline(20), RANDOM), []
    for most_accounts, ahead in ((100, None), (0, RANDOM)):
        inputs = cohort_inputs_of(model, policies, fund, equations, most_accounts, ahead)
        kinds = (inputs.units, inputs.floored, inputs.pooled is not None, inputs.projected)
        assert list(map(bool, kinds)) == [not ahead, not ahead, bool(ahead), bool(ahead)]
        found.append(
            vars(FundProjection(fund, [inputs], equations, market.interest).run(RANDOM, range(40)))
        )
    for name in found[0]:
        np.testing.assert_allclose(found[1][name], found[0][name], rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("by_state", [True, False])
def test_a_floor_that_never_binds_changes_nothing(by_state):
    """With ``floor`` these policies are pooled, and without it they are followed one by one."""
    product = replace(templates.endowment(), options=Options(surrender=True, free_policy=True))
    rates = {**MARKET.rates, "surrender": Makeham(0.03), "free_policy": Makeham(0.05)}
    amounts = {"benefit": 1000.0, "premium": 30.0}
    policies = Policies.of([40, 45], duration=[5, 7.3], term=20, amounts=amounts, bonus_units=0.1)
    cohort, found = (Model(product, TECHNICAL, replace(MARKET, rates=rates)), policies), []
    for floor in (True, False):
        fund = Fund(0, Contribution(0.9, floor), state_dependent=by_state)
        assert (
            bool(
                cohort_inputs_of(
                    *cohort, fund, unit_equations_of(fund, Timeline(15), CERTAIN)
                ).floored
            )
            != floor
        )
        found.append(value_cohorts(fund, [cohort], CERTAIN))
    for name, path in found[0].paths.items():
        np.testing.assert_allclose(found[1].paths[name].mean, path.mean, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("mortality", [0.5e-4, 1e-4])
def test_endowments_on_a_prudent_basis_need_no_floor(mortality):
    market = replace(MARKET, rates={"mortality": Makeham(0, mortality, 1.09)})
    amounts, durations = {"benefit": 1000.0, "premium": 30.0}, np.array([5, 5.3, 19.8])
    policies = Policies.of(np.full(3, 40.0), duration=durations, term=20, amounts=amounts)
    fund, model = Fund(0, Contribution()), Model(templates.endowment(), TECHNICAL, market)
    assert not cohort_inputs_of(
        model, policies, fund, unit_equations_of(fund, Timeline(15), RANDOM)
    ).floored


@pytest.mark.parametrize("by_state", [True, False])
def test_the_kappa_rule_passes_over_a_negative_reserve(by_state):
    fund = Fund(3000, Kappa(0.1), state_dependent=by_state)
    value = value_cohorts(fund, [(MODEL, book([30, 30], [0, 400]))], CERTAIN)
    paths = {name: path.mean for name, path in value.paths.items()}
    assert paths["technical_reserve"][0] < 0
    # At first the whole dividend goes to the paid-up policy, as a rate on its reserve.
    paid_up = 1200 * np.exp(-0.4 - 1e-4 * 1.09**30 * (1.09**20 - 1) / np.log(1.09))
    spent = 0.1 * (3000 - max(paths["technical_reserve"][0], paths["market_reserve"][0]))
    assert paths["second_order_rate"][0] == pytest.approx(0.02 + spent / paid_up)
    assert abs(value.leakage.value) < 1e-6


@pytest.mark.parametrize("floor", [True, False])
def test_losses_do_not_leak(floor):
    fund = Fund(2000, Contribution(floor=floor))
    policies = book([30, 52, 70], [0, 20, 0])
    value = value_cohorts(fund, [(MODEL, policies)], HullWhite(0.1, 0.01, count=2000))
    assert abs(value.leakage.value) < 3 * value.leakage.error
    assert value.paths["bonus_cash_flow"].percentiles.min() >= 0


def test_equal_bases_below_the_technical_rate_give_nothing():
    contract = Contract(templates.pure_endowment(), issue_age=40, term=9.7, benefit=1e3, premium=0)
    members = [Member(contract, TECHNICAL, replace(TECHNICAL, interest=FlatInterest(0.01)))]
    value = value_bonus(Fund(0, Contribution()), members, CERTAIN)
    assert 0 <= value.bonus.value < 1e-3
