"""Products on two lives against sums and integrals of their survival functions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from ultimo.engine import (
    AtDates,
    Basis,
    ByLife,
    ByTimeInState,
    CollectiveSpouse,
    Contract,
    Expenses,
    FlatInterest,
    Makeham,
    ModelError,
    SecondLife,
    Table,
    Terms,
    templates,
)

HIM, HER = Makeham(0.0005, 7.6e-5, 1.09), Makeham(0.0003, 3e-5, 1.095)
V = 1 / 1.03
BASIS = Basis(FlatInterest.effective(0.03), {"mortality": ByLife(HIM, HER)})
YEARS = np.arange(100.0)


def survives(law, age, years):
    return np.exp(-law.a * years - law.b * law.c**age * (law.c**years - 1) / np.log(law.c))


def force(law, age):
    return law.a + law.b * law.c**age


def worth(product, basis=BASIS, **terms):
    terms = {"issue_age": 60.3, "second_issue_age": 55.8, "premium": 0.0, **terms}
    return Contract(product, steps_per_year=4, **terms).value(basis)


def test_the_two_orders_of_death_make_up_the_first_death():
    single = templates.whole_life(Terms(benefit_frequency="continuous"))
    first, his, hers = (
        worth(SecondLife(cover=cover).added_to(single))
        for cover in ("first_death", "first_life_first", "second_life_first")
    )

    def density(t):
        return V**t * survives(HIM, 60.3, t) * survives(HER, 55.8, t) * force(HER, 55.8 + t)

    assert hers == pytest.approx(quad(density, 0, 70)[0], rel=1e-8)
    assert first == pytest.approx(his + hers, rel=1e-12)


@pytest.mark.parametrize("from_death", [False, True])
@pytest.mark.parametrize("overlap", [False, True])
def test_a_deferred_guarantee_is_only_for_an_annuity_that_has_started(overlap, from_death):
    single = templates.deferred_annuity(Terms(guarantee_years=10))
    life = SecondLife(spouse_share=0.6, overlap=overlap, spouse_from_death=from_death)
    he, she, retires = (
        survives(HIM, 60.3, YEARS),
        survives(HER, 55.8, YEARS),
        survives(HIM, 60.3, 5),
    )
    guaranteed = (retires - he) * (YEARS >= 5) * (YEARS < 15)
    spouse = 0.6 * she * (1 - he - guaranteed * (not overlap)) * ((YEARS >= 5) | from_death)
    expected = (V**YEARS * (he * (YEARS >= 5) + guaranteed + spouse)).sum()
    assert worth(life.added_to(single), premium_years=5) == pytest.approx(expected, rel=1e-8)


def test_a_pension_adds_a_reversionary_annuity_whatever_the_disability():
    rates = {"disability": Makeham(0.02), "disabled_mortality": HIM}
    basis = replace(BASIS, rates={**BASIS.rates, **rates})
    single = templates.pension(retirement_age=65.3)
    widow = V**YEARS * survives(HER, 55.8, YEARS) * (1 - survives(HIM, 60.3, YEARS))
    added = worth(SecondLife(spouse_share=0.5).added_to(single), basis) - worth(single, basis)
    assert added == pytest.approx(0.5 * widow[5:].sum(), rel=1e-7)


@pytest.mark.parametrize("ages", [(60.0, 85.0), (85.0, 60.0)])
@pytest.mark.parametrize("at_dates", [False, True])
def test_each_life_closes_at_the_end_of_its_own_table(ages, at_dates):
    tables = [np.r_[np.linspace(0.01, 0.3, last - 50), 1.0] for last in (100, 105)]
    rates = [Table(q, first_age=50) for q in tables]
    rates = [AtDates(rate, 1) if at_dates else rate for rate in rates]
    basis = replace(BASIS, rates={"mortality": ByLife(*rates)})
    he, she = (
        np.cumprod(np.r_[1, 1 - q[int(age) - 50 :], np.zeros(100)])[:100]
        for q, age in zip(tables, ages, strict=True)
    )
    dead = (1 - he) * (1 - she)
    product = SecondLife(cover="second_death").added_to(templates.whole_life())
    found = worth(product, basis, issue_age=ages[0], second_issue_age=ages[1])
    assert found == pytest.approx((V ** YEARS[1:] * np.diff(dead)).sum(), rel=1e-9)


def test_the_limiting_age_of_one_life_does_not_kill_the_other():
    rates = {"mortality": Makeham(0.0), "common_shock": Makeham(0.01)}
    product = SecondLife(spouse_share=1).added_to(templates.immediate_annuity())
    found = worth(product, replace(BASIS, rates=rates), issue_age=119.5, second_issue_age=109.5)
    years = np.arange(21)
    assert found == pytest.approx((V**years * np.exp(-0.01 * np.minimum(years, 10.5))).sum())


def test_a_collective_spouse_is_a_mixture_over_the_age_at_death():
    ages, married, weights = (62, 80), (0.9, 0.5), ((1, 3), (3, 1))
    spouse = CollectiveSpouse(ages=ages, married=married, age_differences=(-6, 1), weights=weights)
    single = templates.immediate_annuity()
    product = SecondLife(spouse_share=0.5, collective=spouse).added_to(single)

    def widowed(t, until, older, shares):
        dies = survives(HIM, 60.3, t) * force(HIM, 60.3 + t) * np.interp(60.3 + t, ages, shares)
        return dies * survives(HER, 60.3 + t + older, until - t)

    expected = sum(
        V**n * quad(widowed, 0, n, (n, *own), points=[t for t in (1.7, 19.7) if t < n])[0]
        for own in ((-6, (0.9 / 4, 0.5 * 3 / 4)), (1, (0.9 * 3 / 4, 0.5 / 4)))
        for n in range(2, 75)
    )
    expected += sum(
        V * quad(widowed, 0, 1, (1, d, (w, w)))[0] for d, w in ((-6, 0.225), (1, 0.675))
    )
    added = worth(product, second_issue_age=None) - worth(single)
    assert added == pytest.approx(0.5 * expected, rel=1e-7)


def test_deaths_at_dates_are_divided_among_the_collective_spouses():
    spouse = CollectiveSpouse(married=(0.8,), age_differences=(-2, 2), weights=((1, 3),))
    product = SecondLife(spouse_share=1, collective=spouse).added_to(templates.immediate_annuity())
    basis = replace(BASIS, rates={"mortality": ByLife(AtDates(Makeham(0.5), 1), Makeham(0.0))})
    found = Contract(product, issue_age=60).probabilities(basis, [1])
    shares = [found[state][0] for state in ("dead", "spouse_2_younger", "spouse_2_older")]
    assert shares == pytest.approx((1 - np.exp(-0.5)) * np.array([0.2, 0.2, 0.6]))


def test_mortality_may_be_higher_for_a_year_after_bereavement():
    grieving = ByTimeInState((0.0, 1.0), np.array([2.0, 1.0]), times=HIM)
    basis = replace(BASIS, rates={"mortality": ByLife(HIM, bereaved=grieving)})

    def survivor(t, until, dead, alive):
        first = survives(HIM, dead, t) * force(HIM, dead + t)
        return first * survives(HIM, alive, until) * survives(HIM, alive + t, min(until - t, 1))

    expected = (V**YEARS * survives(HIM, 60.3, YEARS) * survives(HIM, 55.8, YEARS)).sum() + sum(
        V**n * quad(survivor, 0, n, (n, *ages), points=[n - 1])[0]
        for ages in ((60.3, 55.8), (55.8, 60.3))
        for n in range(1, 70)
    )
    product = SecondLife(spouse_share=1).added_to(templates.immediate_annuity())
    assert worth(product, basis) == pytest.approx(expected, rel=1e-7)


def test_a_spouse_without_a_share_changes_neither_benefits_nor_expenses():
    basis = replace(BASIS, expenses=Expenses(per_policy=0.1, per_annuity=0.05))
    single = templates.immediate_annuity(Terms(guarantee_years=10, benefit_frequency=4))
    joint = SecondLife(spouse_share=0).added_to(single)
    assert worth(joint, basis) == pytest.approx(worth(single, basis), rel=1e-8)
    counts = [
        sum(Contract(own, issue_age=60, second_issue_age=55).project(basis).in_force.values())[:30]
        for own in (joint, single)
    ]
    assert counts[0] == pytest.approx(counts[1], rel=1e-8)


@pytest.mark.parametrize(
    ("terms", "single", "message"),
    [
        ({"cover": "first_death"}, templates.pension(), "can only die or lapse"),
        ({"spouse_share": 0.5}, templates.term(), "needs an annuity for life"),
        ({"spouse_share": 0.5}, templates.immediate_annuity(Terms(cash_refund=True)), "refund"),
        (
            {"spouse_share": 0.5, "spouse_from_death": True},
            templates.deferred_annuity(Terms(growth=0.02)),
            "level annuity",
        ),
        (
            {"cover": "second_death", "premiums_while": "both"},
            templates.deferred_annuity(Terms(cash_refund=True)),
            "premiums that stop at the first death cannot be returned",
        ),
        ({}, templates.term(), "either a cover or a spouse_share"),
    ],
)
def test_terms_without_a_meaning_are_refused(terms, single, message):
    with pytest.raises(ModelError, match=message):
        SecondLife(**terms).added_to(single)


def test_a_contract_on_two_lives_needs_the_second_age():
    with pytest.raises(ModelError, match="give the age of the second life"):
        worth(
            SecondLife(cover="first_death").added_to(templates.whole_life()), second_issue_age=None
        )
