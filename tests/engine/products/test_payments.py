"""Each kind of payment, expense and template against a direct sum or a closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from direct_sums import select_survival
from ultimo import engine as e

SELECT = e.Basis(e.FlatInterest.effective(0.05), {"mortality": e.STANDARD_SELECT})
DEATH = (e.Transition("alive", "dead", "mortality"),)


def worth(payment, time=0.0, age=50.3, term=20):
    product = e.Product(("alive", "dead"), DEATH, (payment,))
    return e.Contract(product, issue_age=age, term=term, premium=0).value(SELECT, time)


def summed(dates, amounts, time=0.0, age=50.3):
    return (amounts * select_survival(age, time, dates) * 1.05 ** (time - dates)).sum()


@pytest.mark.parametrize("frequency", [1, 2, 4, 12, 52])
@pytest.mark.parametrize("in_advance", [True, False])
@pytest.mark.parametrize("time", [0, 1.37, 6])
def test_annuities(frequency, in_advance, time):
    k = np.arange(20 * frequency)
    dates, years = (k + (not in_advance)) / frequency, k // frequency
    amounts = (1 + 0.5 * years) * 1.02**years * np.where(years == 0, 0.25, 2) / frequency
    unpaid = (dates > time + 1e-9) | (time == 0)
    annuity = e.Annuity(
        frequency=frequency, in_advance=in_advance, increase=0.5, growth=0.02, schedule=(0.25, 2)
    )
    assert worth(annuity, time) == pytest.approx(
        summed(dates[unpaid], amounts[unpaid], time), rel=1e-12
    )


def test_a_deferred_annuity_counts_its_instalments_and_growth_from_its_start():
    k = np.arange(22)
    annuity = e.Annuity(frequency=4, start=e.Moment("age", 65), growth=0.03)
    assert worth(annuity) == pytest.approx(summed(14.7 + k / 4, 1.03 ** (k // 4) / 4), rel=1e-12)


def test_a_continuous_annuity_with_inflation():
    exact = quad(lambda t: select_survival(50.3, 0, t) * (1.02 / 1.05) ** t, 0, 20, points=[2])[0]
    assert worth(e.Annuity(frequency="continuous", inflation=0.02)) == pytest.approx(
        exact, rel=1e-11
    )


@pytest.mark.parametrize("frequency", [1, 12])
@pytest.mark.parametrize("paid", ["period_end", "period_start"])
def test_death_benefits_between_their_dates(frequency, paid):
    time = 2.8
    ends = np.arange(math.floor(time * frequency) + 1, 20 * frequency + 1) / frequency
    deaths = -np.diff(np.r_[1, select_survival(50.3, time, ends)])
    dates = ends - (paid == "period_start") / frequency
    exact = (deaths * np.ceil(ends) * 1.05 ** (time - dates)).sum()
    benefit = e.OnTransition(paid=paid, frequency=frequency, increase=1)
    assert worth(benefit, time) == pytest.approx(exact, rel=1e-11)


def test_a_benefit_at_the_moment_of_death_is_one_less_interest_on_the_annuity():
    annuity = worth(e.Annuity(frequency="continuous"), term=None)
    assert worth(e.OnTransition(paid="at_once"), term=None) == pytest.approx(
        1 - math.log(1.05) * annuity, abs=1e-10
    )


def test_values_at_and_around_a_date():
    product = e.templates.endowment()
    coupon = e.LumpSum(at=e.Moment("issue", 5), amount=0.1)
    contract = e.Contract(
        replace(product, payments=(*product.payments, coupon)),
        issue_age=40,
        term=10,
        benefit=1000,
        premium=70,
    )
    before, at, after = (contract.value(SELECT, 5, side=side) for side in ("before", "at", "after"))
    assert (before - at, after - at) == pytest.approx((100, 70))
    assert contract.value(SELECT, 10) == pytest.approx(1000)


def test_expenses_and_commission():
    costs = e.Expenses(
        initial=100, initial_per_premium=0.2, initial_per_benefit=0.01, per_premium=0.05,
        per_policy=30, per_claim=70, inflation=0.03, commission=(0.4, 0.1, 0.02),
    )  # fmt: skip
    contract = e.Contract(
        e.templates.endowment(), issue_age=50.3, term=20, benefit=1e4, premium=500, premium_years=15
    )
    values = contract.project(replace(SELECT, expenses=costs)).present_values
    years = np.arange(20)
    claims = -np.diff(np.r_[select_survival(50.3, 0, years), 0]) * (1.03 / 1.05) ** (years + 1)
    expenses = 300 + summed(years[:15], 25) + summed(years, 30 * 1.03**years) + 70 * claims.sum()
    commission = summed(years[:15], 500 * np.r_[0.4, 0.1, np.full(13, 0.02)])
    assert values["expense"].sum() == pytest.approx(expenses, rel=1e-12)
    assert values["commission"].sum() == pytest.approx(commission, rel=1e-12)
    assert values["premium"].sum() == pytest.approx(summed(years[:15], 500), rel=1e-12)


def test_the_equivalence_premium_pays_for_the_expenses():
    basis = replace(SELECT, expenses=e.Expenses(initial=50, per_premium=0.1))
    contract = e.Contract(e.templates.pure_endowment(), issue_age=50.3, term=20, benefit=1000)
    exact = (summed(np.array([20]), 1000) + 50) / summed(np.arange(20), 0.9)
    assert contract.equivalence_premium(basis) == pytest.approx(exact, rel=1e-12)
    with pytest.raises(e.ModelError, match="no premium gives equivalence"):
        contract.equivalence_premium(replace(SELECT, expenses=e.Expenses(per_premium=1.1)))


def test_annuity_templates():
    years = np.arange(80)
    immediate = e.Contract(e.templates.immediate_annuity(), issue_age=50.3)
    assert immediate.equivalence_premium(SELECT) == pytest.approx(summed(years, 1), rel=1e-12)
    deferred = e.Contract(e.templates.deferred_annuity(), issue_age=50.3, premium_years=10)
    assert deferred.equivalence_premium(SELECT) == pytest.approx(
        summed(years[10:], 1) / summed(years[:10], 1), rel=1e-12
    )


def test_a_deferred_annuity_lapses_only_before_it_starts():
    basis = replace(SELECT, rates={**SELECT.rates, "lapse": e.Makeham(0.1)})
    contract = e.Contract(
        e.templates.deferred_annuity(retirement_age=60.3), issue_age=50.3, premium=0
    )
    assert contract.value(basis) == pytest.approx(
        math.exp(-1) * summed(np.arange(10, 80), 1), rel=1e-12
    )


def test_cash_flows_fall_in_the_period_of_their_payment():
    contract = e.Contract(
        e.templates.endowment(), issue_age=50.3, term=2, benefit=1000, premium=400
    )
    means = contract.project(SELECT, periods_per_year=2)
    p = select_survival(50.3, 0, means.time)
    assert means.time == pytest.approx([0, 0.5, 1, 1.5, 2])
    assert means.in_force["alive"] == pytest.approx(p)
    assert means.cash_flows["premium"] == pytest.approx([400, 0, 400 * p[2], 0, 0])
    assert means.cash_flows["benefit"] / 1000 == pytest.approx([0, 1 - p[2], 0, p[2] - p[4], p[4]])
    owed = 1000 / 1.05**0.5 * np.array([0, 1 - p[1], 0, p[2] - p[3], 0])
    assert means.claims_outstanding == pytest.approx(owed, abs=1e-9)
