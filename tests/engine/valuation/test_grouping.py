"""Risks with one timing share their grid and payments, and get the values that they have alone."""

from dataclasses import replace

import numpy as np
import pytest

from ultimo import engine as e
from ultimo.engine.products.dates import Dates
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import equivalence_premiums, value_policies

SIZE = 600
TABLE = e.Table(np.minimum(0.0002 * 1.09 ** np.arange(100), 1), first_age=15)
SELECT = TABLE.values * np.array([[0.6], [0.8], [0.9], [1.0]]) * 0.97 ** np.arange(12)
LAPSE = e.Table(np.array([[0.1, 0.05, 0.02]]), first_age=None)
EXPENSES = e.Expenses(initial=3, per_policy=1, per_claim=2, inflation=0.02, commission=(0.5, 0.02))
MONTHLY = e.Terms(premium_frequency=12, benefit_frequency=12)
TERM = e.templates.term(MONTHLY)
REFUND = e.OnTransition(of="premiums_paid", amount=0.1, interest=0.01)
CASES = {
    "lapses at dates": (TERM, {"lapse": e.AtDates(LAPSE, 12)}),
    "lapses by age": (TERM, {"lapse": e.AtDates(LAPSE.between(0, 45.5), 4)}),
    "a lapse at an age": (TERM, {"lapse": e.Mass(0.3, e.Moment("age", 44.25))}),
    "a law of lapses": (TERM, {"lapse": e.Makeham(0.01, 0.001, 1.03)}),
    "improving lapses": (
        TERM,
        {"lapse": e.Improvement(np.linspace(0, 0.05, 60), 2020).applied_to(e.Makeham(0.05))},
    ),
    "deaths at dates": (TERM, {"mortality": e.AtDates(TABLE, 1), "lapse": e.AtDates(LAPSE, 1)}),
    "a sum at an age": (
        replace(TERM, payments=(*TERM.payments, e.LumpSum(at=e.Moment("age", 46)))),
        {"lapse": LAPSE},
    ),
    "a uniform table": (TERM, {"mortality": replace(TABLE, fractional="uniform"), "lapse": LAPSE}),
    "a law of mortality": (TERM, {"mortality": e.STANDARD_SELECT}),
    "a select table by year": (TERM, {"mortality": e.Table(SELECT, 15, first_year=2020)}),
    "shared sums on lapses": (
        replace(TERM, payments=(*TERM.payments, e.OnTransition(target="lapsed", paid="at_once"))),
        {"lapse": LAPSE + e.AtDates(LAPSE, 4)},
    ),
    "a refund": (replace(TERM, payments=(*TERM.payments, REFUND)), {}),
    "sums on lapses": (
        replace(TERM, payments=(*TERM.payments, e.OnTransition(target="lapsed", paid="at_once"))),
        {"mortality": TABLE + e.AtDates(TABLE, 2), "lapse": LAPSE + e.AtDates(LAPSE, 4)},
    ),
    "annuities in arrears and continuous": (
        replace(TERM, payments=(e.Annuity(in_advance=False), e.Annuity(frequency="continuous"))),
        {},
    ),
    "options": (
        replace(e.templates.endowment(), options=e.Options(True, True)),
        {"surrender": LAPSE, "free_policy": e.Makeham(0.02)},
    ),
    "three states": (
        e.templates.disability_annuity(),
        {"disability": TABLE, "recovery": e.Makeham(0.3), "disabled_mortality": TABLE.scaled(2)},
    ),
}


def book(case, oldest=95):
    product, rates = CASES[case]
    random = np.random.default_rng(1)
    policies = Policies.of(
        random.choice([35, 36, 40.5, 41.5, oldest], SIZE),
        duration=random.choice([-0.25, 0, 2.5], SIZE),
        term=random.choice([4, 12], SIZE),
        year=2026.75,
        count=random.integers(1, 5, SIZE),
        mortality_loading=random.choice([1, 0.8, 1.3, 2.5], SIZE),
        amounts={"benefit": random.uniform(100, 900, SIZE), "premium": random.uniform(5, 9, SIZE)},
    )
    rates = {"mortality": TABLE, **rates}
    market = e.Basis(e.YieldCurve([1, 5.5, 9], [0.01, 0.03, 0.02], "effective"), rates, EXPENSES)
    return Model(product, e.Basis(e.FlatInterest(0.01), rates), market), policies


@pytest.mark.parametrize("oldest", [50, 95])  # large rates take another route
@pytest.mark.parametrize("case", CASES)
def test_a_policy_is_worth_what_it_is_alone(case, oldest):
    model, policies = book(case, oldest)
    assert ModelPoints.of(model, policies).share_schedules
    together, with_means = (
        value_policies(model, policies),
        value_policies(model, policies, means=True),
    )
    premiums = equivalence_premiums(model.product, model.market, policies)
    assert (together.market_value == with_means.market_value).all()
    for row in range(0, SIZE, 29):
        one = policies.take(np.array([row]))
        alone = value_policies(model, one)
        assert alone.technical_reserve[0] == together.technical_reserve[row]
        for category, values in together.present_values.items():
            assert alone.present_values[category][0] == values[row]
        assert equivalence_premiums(model.product, model.market, one)[0] == premiums[row]


def test_lives_of_one_timing_keep_their_own_birthdays():
    basis = e.Basis(e.FlatInterest(0), {"mortality": TABLE})
    model = Model(e.templates.term(), basis, basis, extra_dates=(Dates(e.Moment("age"), 0.25),))
    ages = 40 + np.arange(8) / 4
    policies = Policies.of(ages, term=3, amounts={"premium": 0})
    assert len(ModelPoints.of(model, policies).nodes) == 1
    quarters = (ages[:, None] + np.arange(12) / 4).astype(int)
    survival = ((1 - TABLE.values[quarters - 15, 0, 0]) ** 0.25).prod(axis=1)
    assert value_policies(model, policies).market_value == pytest.approx(1 - survival, rel=1e-12)


def test_means_are_those_of_the_policies_one_by_one():
    model, policies = book("lapses at dates")
    policies = policies.take(np.arange(150))
    assert ModelPoints.of(model, policies).share_schedules
    means = value_policies(model, policies, means=True).means
    benefits, reserve = np.zeros((2, len(means.time)))
    for row in range(len(policies)):
        one = value_policies(model, policies.take(np.array([row])), means=True).means
        benefits[: len(one.time)] += one.cash_flows["benefit"]
        reserve[: len(one.time)] += one.technical_reserve
    assert means.cash_flows["benefit"] == pytest.approx(benefits, rel=1e-12)
    assert means.technical_reserve == pytest.approx(reserve, rel=1e-12)


@pytest.mark.parametrize("means", [False, True])
def test_lives_that_reach_the_limiting_age_leave_the_others_alone(means):
    basis = e.Basis(e.FlatInterest(0), {"mortality": e.AtDates(e.Makeham(0.01), 1)})
    size, term = 12_000, np.repeat([np.nan, 60.5], 6000)
    loading = np.linspace(0.5, 2, size)
    policies = Policies.of(
        np.full(size, 30), term=term, mortality_loading=loading, amounts={"premium": 0}
    )
    model = Model(e.templates.term(), basis, basis)
    values = value_policies(model, policies, means=means).market_value
    assert values == pytest.approx(np.where(term > 0, -np.expm1(-0.605 * loading), 1), rel=1e-11)


@pytest.mark.parametrize("force", [1e-9, 0.05, 0.124, 0.126, 0.9, 40])
def test_small_and_large_rates_side_by_side_give_the_closed_form(force):
    basis = e.Basis(e.FlatInterest(0), {"mortality": e.Makeham(force)})
    loading = np.geomspace(0.1, 10, 3000)
    policies = Policies.of(
        np.full(3000, 30), term=3, mortality_loading=loading, amounts={"premium": 0}
    )
    values = value_policies(Model(e.templates.term(), basis, basis), policies).market_value
    assert values == pytest.approx(-np.expm1(-3 * force * loading), rel=1e-13, abs=0)
