"""Pooling, the dividend rules and the investments."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from ultimo import engine
from ultimo.engine import G82M, Basis, Contract, FlatInterest, Makeham, ModelError, templates
from ultimo.engine.bonus import (
    Contribution,
    Dividend,
    FixedRate,
    Fund,
    Investment,
    Kappa,
    Member,
    q_modified_probabilities,
    value_bonus,
)
from ultimo.engine.bonus.cohort_inputs import cohort_inputs_of
from ultimo.engine.bonus.projection import FundProjection
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.bonus.valuation import unit_equations_of, value_cohorts
from ultimo.engine.numerics.simd import SIMD_WIDTH
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios import Equity, HullWhite
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies, with_premiums
from ultimo.verification.bonus import MAN, PENSION, REVERSION, TECHNICAL, VOLATILITY, market

SCENARIOS = HullWhite(REVERSION, VOLATILITY, equity=Equity(0.2, 0.3), count=64)
CERTAIN = HullWhite(1, 0, count=4)
MEMBERS = [
    Member(replace(MAN, duration=12.3, bonus_units=0.1), TECHNICAL, market(), count=2),
    Member(replace(MAN, issue_age=55, duration=3, state="disabled"), TECHNICAL, market()),
]


def mixed_book(size=12, volatility=VOLATILITY):
    """Pensions; yearly endowments with expenses, two bonus amounts and a floor; term insurance."""
    random, curve = np.random.default_rng(4), market(volatility).interest

    def cohort(model, **columns):
        ages, durations = random.uniform(45, 55, size), random.uniform(-1, 9, size)
        amounts = {name: random.uniform(1e4, 1e5, size) for name in ("benefit", "extra")}
        policies = Policies.of(ages, duration=durations, amounts=amounts, **columns)
        return model, with_premiums(model.product, model.technical, policies)

    plain, term = templates.endowment(), templates.term()
    extra = engine.LumpSum(per="extra", bonus=True)
    endowment = replace(plain, payments=(*plain.payments, extra), options=engine.Options(True))
    term = replace(term, payments=tuple(replace(p, bonus=False) for p in term.payments))
    first = Basis(FlatInterest(0.02), {"mortality": G82M}, engine.Expenses(per_policy=60))
    rates = {"mortality": G82M.scaled(0.7), "surrender": Makeham(0.03)}
    best = Basis(curve, rates, engine.Expenses(per_policy=40, inflation=0.02))
    alternate = np.arange(size) % 2
    return [
        cohort(Model(PENSION, TECHNICAL, market(volatility)), state=alternate, bonus_units=0.1),
        cohort(Model(endowment, first, best), term=15, free_policy_factor=1 - 0.3 * alternate),
        cohort(Model(term, first, best), term=10),
    ]


def outcomes(fund, book, most_accounts=None, width=64, count=16):
    equations = unit_equations_of(fund, Timeline(66, 2), SCENARIOS)
    cohort_inputs = [cohort_inputs_of(*cohort, fund, equations, most_accounts) for cohort in book]
    assert cohort_inputs[0].floored or (cohort_inputs[0].pooled is not None) == (most_accounts == 0)
    projection = FundProjection(fund, cohort_inputs, equations, market().interest)
    return vars(projection.run(SCENARIOS, range(count), width))


@pytest.mark.parametrize("by_state", [True, False])
@pytest.mark.parametrize("rule", [Kappa(0.1), FixedRate(0.03), Contribution(0.8)])
def test_pooling_by_vintage_is_exact(rule, by_state):
    fund, book = Fund(1.4e7, rule, Investment(0.5, 0.2, 0.3), by_state), mixed_book()
    apart, pooled = outcomes(fund, book, 10_000), outcomes(fund, book, 0)
    assert apart["bonus"][:2].mean(axis=1).min() > 1000
    assert not apart["bonus"][2].any()
    for name in apart:
        np.testing.assert_allclose(pooled[name], apart[name], rtol=1e-8, atol=1e-5)


def test_results_do_not_depend_on_the_width_of_a_block():
    fund, book = Fund(6e6, investment=Investment(0.5, 0.2, 0.3)), mixed_book(4)
    wide, narrow = outcomes(fund, book), outcomes(fund, book, width=6)
    for name in wide:
        np.testing.assert_array_equal(narrow[name], wide[name])


@pytest.mark.parametrize(
    "rule",
    [Kappa(0.1), Contribution(0.8), lambda shape, _: Dividend(0, shape.short_rate, 0.01)],
    ids=["kappa", "contribution", "python"],
)
def test_results_do_not_depend_on_a_place_in_a_pack(rule):
    fund, book = Fund(6e6, rule, Investment(0.5, 0.2, 0.3)), mixed_book(2)
    count = 2 * SIMD_WIDTH + 6
    together, shifted = (
        outcomes(fund, book, None, width, count) for width in (count, SIMD_WIDTH + 2)
    )
    assert len(np.unique(together["bonus"][0])) == count
    for name in together:
        np.testing.assert_array_equal(shifted[name], together[name])


def test_guaranteed_values_are_those_of_the_policies():
    book = mixed_book()
    value = value_cohorts(Fund(0), book, SCENARIOS)
    for own, cohort in zip(value.cohorts, book, strict=True):
        values = value_policies(*cohort)
        assert own.guaranteed == pytest.approx(values.market_value.sum(), rel=1e-6)
        opening = own.paths["technical_reserve"].mean[0]
        assert opening == pytest.approx(values.technical_reserve.sum(), rel=1e-7)


@pytest.mark.parametrize("by_state", [True, False])
def test_two_identical_halves_make_the_whole(by_state):
    fund = Fund(4e6, Kappa(0.05), state_dependent=by_state)
    halves = [replace(member, count=member.count / 2) for member in MEMBERS for _ in range(2)]
    whole, split = (value_bonus(fund, members, SCENARIOS) for members in (MEMBERS, halves))
    assert split.bonus.value == pytest.approx(whole.bonus.value, rel=1e-12)
    assert split.cohorts[0].bonus.value == pytest.approx(whole.cohorts[0].bonus.value / 2)
    for name, path in whole.paths.items():
        np.testing.assert_allclose(split.paths[name].percentiles, path.percentiles, 1e-9, 1e-6)


@pytest.mark.parametrize("by_state", [True, False])
def test_the_kappa_rule_and_a_mix_written_in_python(by_state):
    def kappa(shape, holders):
        excess = shape.assets - np.maximum(shape.technical_reserve, shape.market_reserve)
        rate = 0.05 * np.maximum(excess, 0) / np.maximum(shape.technical_reserve, 1e-9)
        return Dividend(of_reserve=rate, of_bonus=rate)

    mix = Investment(0.5, 0.2, 0.3, 7)
    built_in = value_bonus(Fund(4e6, Kappa(0.05), mix, by_state), MEMBERS, SCENARIOS)
    own = value_bonus(Fund(4e6, kappa, lambda shape: mix, by_state), MEMBERS, SCENARIOS)
    assert own.bonus.value == pytest.approx(built_in.bonus.value, rel=1e-9)
    for name, path in built_in.paths.items():
        np.testing.assert_allclose(own.paths[name].mean[:50], path.mean[:50], rtol=1e-8)


def saver(term=10):
    """A pure endowment of 1,000 that is paid for, with no deaths: 1% technical, 3% market."""
    contract = Contract(
        templates.pure_endowment(), issue_age=40, term=term, benefit=1000, premium=0
    )
    rates = {"mortality": Makeham(0.0)}
    return [Member(contract, Basis(FlatInterest(0.01), rates), Basis(FlatInterest(0.03), rates))]


def test_a_dividend_in_money_from_python():
    def rule(shape, holders):
        assert holders.unit_reserve == pytest.approx(1000 * np.exp(0.01 * (shape.time - 10)))
        return Dividend(constant=5.0 * (holders.age < 45) * (holders.state == "alive"))

    value = value_bonus(Fund(0, rule), saver(), CERTAIN)
    accumulated = 5 * (np.exp(0.1) - np.exp(0.05)) / 0.01
    assert value.bonus.value == pytest.approx(accumulated * np.exp(-0.3), rel=1e-6)


def test_a_rule_without_a_number_is_refused():
    with pytest.raises(ModelError, match="no finite number at time 0"):
        value_bonus(Fund(0, lambda shape, holders: Dividend(np.nan)), saver(), CERTAIN)


def test_a_fixed_rate_accumulates_the_reserve():
    value = value_bonus(Fund(1000, FixedRate(0.025)), saver(), CERTAIN)
    bonus = 1000 * np.expm1(0.15)
    assert value.bonus.value == pytest.approx(bonus * np.exp(-0.3), rel=1e-10)
    assert value.paths["second_order_rate"].mean[:10] == pytest.approx(0.025)
    assert value.paths["technical_reserve"].mean[4] == pytest.approx(1000 * np.exp(-0.1 + 0.1))
    assert value.paths["assets"].mean[4] == pytest.approx(1000 * np.exp(0.12))
    assert value.paths["bonus_cash_flow"].mean == pytest.approx([0] * 10 + [bonus])
    assert value_bonus(Fund(1000, FixedRate(0.005)), saver(), CERTAIN).bonus.value == 0


def test_the_shortfall_of_a_fund_in_equity_is_a_put():
    scenarios = HullWhite(1, 0, equity=Equity(0.2), count=10_000)
    value = value_bonus(
        Fund(800, Kappa(0), Investment(equity=0.5)), saver(), scenarios, steps_per_year=12
    )
    strike, spread = 1000 * np.exp(-0.3), 0.5 * 0.2 * np.sqrt(10)
    d = np.log(800 / strike) / spread + spread / 2
    put = strike * norm.cdf(spread - d) - 800 * norm.cdf(-d)
    assert value.shortfall.error < 0.01 * put
    assert value.shortfall.value == pytest.approx(put, abs=3 * value.shortfall.error)
    assert value.shortfall_probability == pytest.approx(norm.cdf(spread - d), abs=0.01)


def test_the_hedge_leaves_no_risk_and_cash_does():
    hedged, cash = (
        value_bonus(Fund(4e6, Kappa(0), mix), MEMBERS, SCENARIOS)
        for mix in (Investment(hedge=1), Investment())
    )
    assert hedged.raw_remaining.value == pytest.approx(4e6 - hedged.guaranteed, rel=1e-12)
    assert hedged.raw_remaining.error < 1e-6 < 1000 < cash.raw_remaining.error


def test_the_contribution_principle_returns_all_surplus_as_it_emerges():
    # The technical basis is prudent in every respect, so that no policy ever makes a loss.
    first = Basis(FlatInterest(0.01), {"mortality": G82M}, engine.Expenses(per_policy=60))
    best = Basis(
        FlatInterest(0.03), {"mortality": G82M.scaled(0.7)}, engine.Expenses(per_policy=40)
    )
    model = Model(templates.endowment(), first, best)
    ages, durations = np.array([45.0, 50.3, 55.1]), np.array([0.4, 5.0, 8.7])
    policies = Policies.of(ages, duration=durations, term=20, amounts={"benefit": 1e5})
    book = [(model, with_premiums(model.product, first, policies))]
    reserve = sum(value_policies(*cohort).technical_reserve.sum() for cohort in book)
    value = value_cohorts(Fund(reserve, Contribution(floor=False), Investment()), book, CERTAIN)
    assets, reserves = (value.paths[name].mean for name in ("assets", "technical_reserve"))
    assert value.bonus.value > 0.1 * reserve
    np.testing.assert_allclose(assets, reserves, atol=1e-9 * reserve)


def test_the_contribution_principle_follows_the_short_rate():
    scenarios, members = HullWhite(0.1, 0.01, count=2000), saver()
    reserve = 1000 * np.exp(-0.1)
    plain, floored = (
        value_bonus(Fund(reserve, Contribution(floor=floor), Investment()), members, scenarios)
        for floor in (False, True)
    )
    # With no gains on risk to set a loss of interest against, either way the fund bears it. The
    # two differ by the floor's error in the last half step, which is of order one.
    fine = [
        value_bonus(Fund(reserve, Contribution(floor=floor)), members, scenarios, steps_per_year=16)
        for floor in (False, True)
    ]
    gaps = [a.raw_bonus.value - b.raw_bonus.value for a, b in ((plain, floored), fine)]
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.25)
    # Far above the technical rate the reserve is a bank account, but for taking the rate once a
    # quarter.
    rich = [replace(members[0], market=replace(members[0].market, interest=FlatInterest(0.15)))]
    ample = value_bonus(Fund(reserve, Contribution(floor=False), Investment()), rich, scenarios)
    deviation = reserve * np.exp(1.5) * 0.01 * 0.25 * np.sqrt(10 / 12)
    left = ample.paths["assets"].mean[-1] - ample.paths["technical_reserve"].mean[-1]
    assert abs(left) < 0.1 * deviation
    # The floor is a strip of puts on the short rate; a direct simulation values it.
    random, x, lost = np.random.default_rng(1), np.zeros(20_000), np.zeros(20_000)
    for time in np.arange(0.025, 10, 0.05):
        x += -0.1 * x * 0.05 + 0.01 * np.sqrt(0.05) * random.standard_normal(len(x))
        lost += 0.05 * np.maximum(0.01 - (0.03 + x + 0.005 * np.expm1(-0.1 * time) ** 2), 0)
    assert -floored.remaining.value == pytest.approx(reserve * np.expm1(lost).mean(), rel=0.08)


def test_q_modified_probabilities_give_the_projected_reserve():
    units = q_modified_probabilities(MAN, TECHNICAL, market(), 0.03, steps_per_year=4)
    with_bonus, without = (
        value_bonus(Fund(0, FixedRate(rate)), [Member(MAN, TECHNICAL, market())], CERTAIN)
        for rate in (0.03, 0.01)
    )
    added = with_bonus.paths["technical_reserve"].mean - without.paths["technical_reserve"].mean
    held = sum(units.q_modified.values())[25]
    assert added[25] == pytest.approx(held * 1_370_001.404, rel=1e-7)
