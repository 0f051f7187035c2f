"""Summing instalments within steps changes a fund's figures by no more than the solver's error."""

from dataclasses import replace

import numpy as np
import pytest

from ultimo.engine import Basis, Expenses, FlatInterest, Makeham, Options, templates
from ultimo.engine.bonus import Contribution, FixedRate, Fund, Investment, Kappa
from ultimo.engine.bonus.cohort_inputs import cohort_inputs_of
from ultimo.engine.bonus.projection import FundProjection
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.bonus.valuation import unit_equations_of
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios import HullWhite
from ultimo.engine.valuation.model import Model

SCENARIOS = HullWhite(0.1, 0.01, count=8)
RATES = {
    "mortality": Makeham(0.001, 3e-5, 1.1),
    "disabled_mortality": Makeham(0.01, 3e-5, 1.1),
    "disability": Makeham(0.02),
    "recovery": Makeham(0.1),
}
TECHNICAL = Basis(FlatInterest(0.015), RATES, Expenses(per_policy=40))
MARKET = Basis(
    FlatInterest(0.03),
    {
        **RATES,
        "disability": Makeham(0.015),
        "surrender": Makeham(0.04),
        "free_policy": Makeham(0.03),
    },
    Expenses(per_policy=40, inflation=0.02),
)
POLICIES = Policies.of(
    [50.3, 55.9, 61.2],
    duration=[7.41, 3.0, 8.77],
    term=25,
    amounts={"benefit": np.array([1e4, 2e3, 5e3]), "premium": np.array([4e3, 2e3, 0.0])},
    bonus_units=0.1,
)


def model_with(frequency, **settings):
    terms = templates.Terms(premium_frequency=frequency, benefit_frequency=frequency)
    pension = templates.pension(terms, retirement_age=67)
    product = replace(pension, options=Options(surrender=True, free_policy=True))
    return Model(product, TECHNICAL, MARKET, **settings)


def outcomes(model, fund, most_accounts=0, scenarios=SCENARIOS):
    equations = unit_equations_of(fund, Timeline(22), scenarios)
    inputs = cohort_inputs_of(model, POLICIES, fund, equations, most_accounts)
    return FundProjection(fund, [inputs], equations, MARKET.interest).run(scenarios, range(8))


@pytest.mark.parametrize("frequency", [4, 12])
@pytest.mark.parametrize("benefits_paid", [True, False])
@pytest.mark.parametrize("rule", [Kappa(0.1), Contribution(0.8), Contribution(0.8, floor=False)])
def test_against_very_fine_steps(rule, benefits_paid, frequency):
    summed = model_with(frequency, benefits_paid=benefits_paid, sums_instalments=True)
    fine = model_with(frequency, benefits_paid=benefits_paid, steps_per_year=120)
    assert summed.summed_dates and not fine.summed_dates
    found, exact = (outcomes(model, Fund(2e5, rule)) for model in (summed, fine))
    assert exact.bonus.min() > 1000
    for name in ("bonus", "guaranteed", "left", "assets"):
        np.testing.assert_allclose(getattr(found, name), getattr(exact, name), rtol=0, atol=0.02)


@pytest.mark.parametrize("rule", [FixedRate(0.03), Contribution(0.8), Contribution(floor=False)])
def test_a_fund_without_a_hedge_needs_market_values_only_at_year_ends(rule):
    model, mix = model_with(12, sums_instalments=True), Investment(bonds=0.5)
    funds = Fund(2e5, rule, mix), Fund(2e5, rule, lambda shape: mix)
    valued = [unit_equations_of(fund, Timeline(22), SCENARIOS).is_always_valued for fund in funds]
    assert valued == [False, True]
    yearly, always = (vars(outcomes(model, fund)) for fund in funds)
    for name in yearly:
        np.testing.assert_allclose(yearly[name], always[name], rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("reversion", [0.01, 2.3, 10])
def test_a_pool_keeps_its_digits_whatever_the_reversion(reversion):
    model, fund = model_with(12, sums_instalments=True), Fund(2e5, Kappa(0.1))
    scenarios = HullWhite(reversion, 0.005, count=8)
    pooled, apart = (vars(outcomes(model, fund, most, scenarios)) for most in (0, 100))
    for name in apart:
        np.testing.assert_allclose(pooled[name], apart[name], rtol=1e-9, atol=1e-6)
