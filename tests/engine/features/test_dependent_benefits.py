"""Payments of the reserve or the premiums paid, and surrender rules, against direct recursions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from ultimo.engine import (
    G82M,
    AtDates,
    Basis,
    Contract,
    Expenses,
    FlatInterest,
    LumpSum,
    Makeham,
    Mass,
    ModelError,
    Moment,
    OnTransition,
    Options,
    Returns,
    Terms,
    templates,
)
from ultimo.engine.analysis import Analysis, Valuation
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies

DELTA = 0.04
BASIS = Basis(FlatInterest(DELTA), {"mortality": G82M})
SMOOTH = Terms(premium_frequency="continuous", benefit_frequency="continuous")


def mu(t):
    return 0.0005 + 10 ** (5.88 + 0.038 * (50 + t) - 10)


def alive(start, end):
    return np.exp(-quad(mu, start, end, epsabs=1e-14)[0])


def plus(product, *payments, **changes):
    return replace(product, payments=(*product.payments, *payments), **changes)


def thiele(slope, end_value):
    options = {"rtol": 1e-11, "atol": 1e-11, "dense_output": True, "method": "DOP853"}
    solution = solve_ivp(lambda t, v: [slope(t, v[0])], (20, 0), [end_value], **options).sol
    return lambda t: solution(t)[0]


def test_paying_the_reserve_on_death_makes_a_savings_account():
    product = plus(templates.pure_endowment(SMOOTH), OnTransition(of="reserve", paid="at_once"))
    contract = Contract(product, issue_age=50, term=20, benefit=1000)
    premium = 1000 * DELTA / np.expm1(20 * DELTA)
    assert contract.equivalence_premium(BASIS) == pytest.approx(premium, rel=1e-9)
    assert contract.value(BASIS, 7.3) == pytest.approx(premium * np.expm1(7.3 * DELTA) / DELTA)


def test_the_greater_of_benefit_and_reserve():
    excess = OnTransition(of="reserve", paid="at_once", above="minimum")
    floor = OnTransition(per="minimum", paid="at_once")
    product = plus(templates.pure_endowment(SMOOTH), floor, excess)
    contract = Contract(product, issue_age=50, term=20, benefit=1000, amounts={"minimum": 400})

    def reserve(premium):
        return thiele(lambda t, v: DELTA * v + premium - mu(t) * max(400 - v, 0), 1000)

    premium = brentq(lambda p: reserve(p)(0), 10, 100, xtol=1e-11)
    assert contract.equivalence_premium(BASIS) == pytest.approx(premium, rel=1e-6)
    assert contract.value(BASIS, 5) == pytest.approx(reserve(premium)(5), rel=1e-6)


@pytest.mark.parametrize("reserve_at", ["period_start", "period_end"])
def test_a_policy_in_mid_year_pays_the_reserve_of_its_anniversary(reserve_at):
    sum_paid = OnTransition(of="reserve", amount=0.8, reserve_at=reserve_at)
    product = plus(templates.pure_endowment(), sum_paid)
    v, reserves = np.exp(-DELTA), {20: 1000.0}
    for t in range(19, 11, -1):
        p = alive(t, t + 1)
        if reserve_at == "period_start":
            reserves[t] = (v * p * reserves[t + 1] - 30) / (1 - 0.8 * v * (1 - p))
        else:
            reserves[t] = v * (p + 0.8 * (1 - p)) * reserves[t + 1] - 30
    p, paid = alive(12.4, 13), 0.8 * reserves[12 + (reserve_at == "period_end")]
    contract = Contract(product, issue_age=50, term=20, benefit=1000, premium=30, duration=12.4)
    assert contract.value(BASIS) == pytest.approx(v**0.6 * (p * reserves[13] + (1 - p) * paid))


def test_the_market_basis_pays_the_technical_reserve():
    product = plus(templates.pure_endowment(SMOOTH), OnTransition(of="reserve", paid="at_once"))
    market = Basis(FlatInterest(0.06), {"mortality": G82M.scaled(0.7)})
    technical = thiele(lambda t, v: DELTA * v + 30, 1000)
    value = thiele(lambda t, v: 0.06 * v + 30 - 0.7 * mu(t) * (technical(t) - v), 1000)
    contract = Contract(product, issue_age=50, term=20, benefit=1000, premium=30)
    assert contract.value(market, 3, technical=BASIS) == pytest.approx(value(3), rel=1e-8)


def test_a_reserve_paid_at_every_age_is_refused():
    product = plus(templates.immediate_annuity(), OnTransition(of="reserve", paid="at_once"))
    with pytest.raises(ModelError, match="give it a stop"):
        Contract(product, issue_age=100, premium=0, steps_per_year=1).value(BASIS)


@pytest.mark.parametrize("interest", [0.0, 0.03])
def test_growing_monthly_premiums_are_returned_as_far_as_they_were_paid(interest):
    refund = OnTransition(of="premiums_paid", interest=interest, frequency=12)
    product = plus(
        templates.pure_endowment(Terms(premium_frequency=12, premium_growth=0.02)),
        refund,
        LumpSum(of="premiums_paid", amount=0.5, interest=interest),
    )
    dates = np.arange(8 * 12) / 12
    premiums = 10 * 1.02 ** np.floor(dates + 1e-9)

    def paid_by(t):
        return (premiums * (1 + interest) ** (t - dates))[dates < t - 1e-9].sum()

    now, ends = 5.3, np.arange(64, 121) / 12
    survival = np.array([alive(now, t) for t in ends])
    value = np.exp(-DELTA * (ends - now)) * survival
    expected = (-np.diff(survival, prepend=1) * value / survival) @ [paid_by(t) for t in ends]
    expected += 0.5 * paid_by(10) * value[-1] - premiums[64:] @ value[:32]
    contract = Contract(
        product, issue_age=50, term=10, benefit=0, premium=120, premium_years=8, duration=now
    )
    assert contract.value(BASIS) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("interest", "growth"), [(0.03, 0.0), (0.0, 0.03)])
def test_the_past_of_a_policy_in_force_returns_each_premium_once(interest, growth):
    refund = OnTransition(of="premiums_paid", interest=interest)
    product = plus(templates.pure_endowment(Terms(premium_growth=growth)), refund)
    fund = returned = 0.0
    for year in range(12):
        premium, p = 100 * (1 + growth) ** year, alive(year, year + 1)
        returned = (returned + premium) * (1 + interest)
        fund = ((fund + premium) * np.exp(DELTA) - (1 - p) * returned) / p
    contract = Contract(product, issue_age=50, term=20, benefit=3000, premium=100, duration=12)
    analysis = Analysis(contract, BASIS)
    assert analysis.retrospective_value() == pytest.approx(fund, rel=1e-10)
    assert analysis.asset_share() == pytest.approx(fund, rel=1e-10)


def test_a_refund_beside_the_last_anniversarys_reserve_is_the_same_from_any_date():
    product = plus(
        templates.pure_endowment(Terms(premium_frequency=12)),
        OnTransition(of="premiums_paid", interest=0.03),
        OnTransition(of="reserve", reserve_at="period_start", amount=0.5),
    )
    new = Contract(product, issue_age=50, term=10, benefit=1800, premium=170)
    in_force = replace(new, duration=6.75)
    assert in_force.value(BASIS) == pytest.approx(new.value(BASIS, 6.75), rel=1e-10)


def test_the_greater_of_two_sums_is_made_paid_up_by_an_alteration_only():
    excess = OnTransition(of="reserve", amount=1.3, paid="at_once", above="benefit")
    product = plus(templates.endowment(SMOOTH), excess)
    contract = Contract(product, issue_age=50, term=20, benefit=1000, premium=38, duration=5)

    def reserve(premium):
        return thiele(lambda t, v: DELTA * v + premium - mu(t) * (max(1000, 1.3 * v) - v), 1000)(5)

    analysis = Analysis(replace(contract, steps_per_year=24), BASIS)
    paid_up = 1000 * reserve(38) / reserve(0)
    assert analysis.altered(5, paid_up=True).benefit == pytest.approx(paid_up, rel=1e-6)
    with pytest.raises(ModelError, match="use altered"):
        analysis.paid_up_factor()
    with pytest.raises(ModelError, match="rules out a paid_up valuation"):
        Analysis(contract, BASIS, valuation=Valuation(BASIS, "paid_up")).value()


RULES = {
    "reserve": lambda t, reserve, share: reserve(t),
    "asset_share": lambda t, reserve, share: share(t),
    "premiums_paid": lambda t, reserve, share: 40 * t,
    "benefit": lambda t, reserve, share: 1000,
}


@pytest.mark.parametrize("floor", [True, False])
@pytest.mark.parametrize("rule", RULES)
def test_surrender_rules_enter_the_market_value(rule, floor):
    options = Options(True, False, (0.9,), floor, (250.0,), rule)
    product = replace(templates.endowment(SMOOTH), options=options)
    rates = {"mortality": G82M.scaled(0.7), "surrender": Makeham(0.05)}
    market = Basis(FlatInterest(0.06), rates, Expenses(initial=20))
    reserve = thiele(lambda t, v: DELTA * v + 40 - mu(t) * (1000 - v), 1000)
    forward = solve_ivp(
        lambda t, w: 0.06 * w + 40 - 0.7 * mu(t) * (1000 - w),
        (0, 20), [-20.0], rtol=1e-11, atol=1e-11, dense_output=True,
    ).sol  # fmt: skip

    def slope(t, v):
        paid = 0.9 * RULES[rule](t, reserve, lambda t: forward(t)[0]) - 250
        paid = max(paid, 0) if floor else paid
        return 0.06 * v + 40 - 0.7 * mu(t) * (1000 - v) - 0.05 * (paid - v)

    contract = Contract(product, issue_age=50, term=20, benefit=1000, premium=40, duration=2.6)
    expected = thiele(slope, 1000)(2.6)
    tolerance = 1e-4 if floor else 1e-6  # the floor's kink lies inside a step
    assert contract.value(market, technical=BASIS) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("rule", RULES)
def test_a_policys_value_does_not_depend_on_the_book_around_it(rule):
    options = Options(True, False, (0.0, 0.9), True, (100.0, 50.0), rule)
    sums = (OnTransition(of="reserve", amount=1.1, above="benefit", reserve_at="period_start"),)
    product = plus(templates.endowment(), *sums, options=options)
    rates = {"mortality": G82M, "surrender": AtDates(Makeham(0.05), 1) + Makeham(0.01)}
    past = replace(BASIS, interest=Returns((0.1, -0.05, 0.02), -3.75, BASIS.interest))
    model = Model(product, BASIS, Basis(FlatInterest(0.06), rates), experience=past)
    amounts = {"benefit": [1000, 2000, 1000, 1000, 500], "premium": [40, 80, 55, 40, 20]}
    policies = Policies.of(
        [50] * 5,
        term=20,
        duration=[3.5, 3.5, 3.5, 11.2, -0.5],
        free_policy_factor=[1, 1, 1, 0.5, 1],
        amounts=amounts,
    )
    together = value_policies(model, policies).market_value
    alone = [value_policies(model, policies.take(np.array([k]))).market_value[0] for k in range(5)]
    assert together == pytest.approx(alone, rel=1e-12)
    assert together[1] != pytest.approx(2 * together[0], rel=1e-4)


def test_a_policy_that_converts_later_is_floored_like_one_that_is_free():
    product = replace(
        templates.endowment(SMOOTH), options=Options(True, True, (1.0,), True, (600.0,))
    )
    surrender = {"mortality": G82M, "surrender": Makeham(0.3)}
    contract = Contract(product, issue_age=50, term=20, benefit=1000, premium=40)
    at_once = Mass(1.0, Moment("issue", 2))
    converting = Basis(BASIS.interest, {**surrender, "free_policy": at_once})
    benefits = thiele(lambda t, v: DELTA * v - mu(t) * (1000 - v), 1000)
    factor = thiele(lambda t, v: DELTA * v + 40 - mu(t) * (1000 - v), 1000)(2) / benefits(2)
    free = thiele(
        lambda t, v: DELTA * v - mu(t) * (1000 - v) - 0.3 * (max(benefits(t) - 600, 0) - v), 1000
    )
    assert benefits(2) < 600 and 0 < factor < 0.2
    later = contract.value(converting, 2 - 1e-7, technical=BASIS)
    already = replace(contract, duration=2, free_policy_factor=factor).value(
        converting, technical=BASIS
    )
    assert [later, already] == pytest.approx([factor * free(2)] * 2, rel=1e-5)


def test_policies_that_differ_only_in_bonus_are_one_risk():
    product = replace(templates.endowment(), options=Options(True, True, (0.9,), True, (50.0,)))
    rates = {"mortality": G82M, "surrender": Makeham(0.05), "free_policy": Makeham(0.05)}
    model = Model(product, BASIS, Basis(FlatInterest(0.06), rates), bonus=True)
    amounts = {"benefit": 1000, "premium": 40}
    policies = Policies.of([50] * 3, term=20, duration=1, bonus_units=[0, 0.2, 3], amounts=amounts)
    assert [len(block.grid.policies) for block in blocks(model, policies)] == [1]
    alone = [value_policies(model, policies.take(np.array([k]))).market_value[0] for k in range(3)]
    assert value_policies(model, policies).market_value == pytest.approx(alone, rel=1e-12)


def test_a_contract_in_force():
    whole = Contract(templates.endowment(), issue_age=50, term=20, benefit=1000, premium=40)
    benefits = replace(whole, premium=0).value(BASIS, 6.5)
    free = replace(whole, duration=6.5, free_policy_factor=0.3, bonus_units=0.1)
    assert free.value(BASIS) == pytest.approx(0.4 * benefits)
    assert free.probabilities(BASIS, [10])["alive"] == pytest.approx([alive(6.5, 10)])
    assert free.project(BASIS).market_value[0] == pytest.approx(0.4 * benefits)
    with pytest.raises(ModelError, match=r"between 6\.5 and 20"):
        free.value(BASIS, 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: OnTransition(paid="end"), "paid must be one of"),
        (lambda: Terms(premium_frequency="monthly"), "whole number from 1 to 365"),
        (lambda: LumpSum(of="reserve"), "only on a transition"),
        (lambda: OnTransition(above="benefit"), "for a payment of the reserve"),
        (lambda: OnTransition(of="premiums_paid", bonus=True), "earns no bonus"),
        (lambda: Options(surrender_of="assets"), "surrender_of must be one of"),
        (lambda: Options(surrender_charge=200), "for each policy year"),
        (lambda: Contract(templates.term(), issue_age=40, state="dead"), "state must be one of"),
    ],
)
def test_what_makes_no_sense_is_refused(build, message):
    with pytest.raises(ModelError, match=message):
        build()
