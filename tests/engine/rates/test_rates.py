"""Tables, fractional ages, improvements, masses and discount functions against hand formulas."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from ultimo import engine as e
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies
from ultimo.engine.valuation.table_coverage import gaps

Q = np.array([0.1, 0.2, 0.4, 0.7])


def survival(rate, age, time, year=None):
    contract = e.Contract(e.templates.term(), issue_age=age, term=time, issue_year=year)
    basis = e.Basis(e.FlatInterest(0), {"mortality": rate})
    return contract.probabilities(basis, [time])["alive"][0]


def test_fractional_age_rules():
    constant = 0.9**0.7 * 0.8 * 0.6**0.4
    uniform = 0.9 / (1 - 0.3 * 0.1) * 0.8 * (1 - 0.4 * 0.4)
    linear = math.exp(-quad(lambda x: np.interp(x, range(4), Q), 0.3, 2.4, points=[1, 2])[0])
    assert survival(e.Table(Q, 60), 60.3, 2.1) == pytest.approx(constant, rel=1e-13)
    assert survival(e.Table(Q, 60, fractional="uniform"), 60.3, 2.1) == pytest.approx(
        uniform, rel=1e-13
    )
    assert survival(e.Table(Q, 60, "intensity", "linear"), 60.3, 2.1) == pytest.approx(
        linear, rel=1e-13
    )


@pytest.mark.parametrize("frequency", [1, 12, "continuous"])
@pytest.mark.parametrize("age", [60, 61.75])
@pytest.mark.parametrize(
    "rate",
    [
        e.Table(Q, 60),
        e.Table(Q, 60, fractional="uniform"),
        e.Table(np.r_[Q, 1], 60).scaled(0.75),
        e.Table(Q, 60, "intensity", "linear"),
        e.Table(Q, 60, after_last_age="zero"),
        e.STANDARD_SELECT,
        e.Makeham(0.001),
    ],
)
def test_whole_life_at_zero_interest_is_the_benefit(rate, age, frequency):
    product = e.templates.whole_life(e.Terms(benefit_frequency=frequency))
    contract = e.Contract(product, issue_age=age, premium=0, steps_per_year=1)
    assert contract.value(e.Basis(e.FlatInterest(0), {"mortality": rate})) == pytest.approx(
        1, abs=1e-12
    )


def test_uniform_deaths_give_the_classical_relation_up_to_the_closing_age():
    basis = e.Basis(
        e.FlatInterest.effective(0.05),
        {"mortality": e.Table(np.r_[Q, 1], 60, fractional="uniform")},
    )
    at_once, yearly = (
        e.Contract(
            e.templates.whole_life(e.Terms(benefit_frequency=f)),
            issue_age=60,
            premium=0,
            steps_per_year=4,
        ).value(basis)
        for f in ("continuous", 1)
    )
    assert at_once == pytest.approx(0.05 / math.log(1.05) * yearly, rel=1e-6)


def test_the_select_clock_runs_from_issue():
    table = e.Table(np.column_stack([Q / 4, Q / 2, Q]), 60)
    basis = e.Basis(e.FlatInterest(0), {"mortality": table})
    contract = e.Contract(e.templates.pure_endowment(), issue_age=60, term=4, premium=0)
    assert contract.value(basis, 1) == pytest.approx((1 - 0.1) * 0.6 * 0.3)


def test_loadings():
    assert survival(e.Table(Q, 60).scaled(1.75), 60, 2) == pytest.approx(0.825 * 0.65)
    basis = e.Basis(e.FlatInterest(0), {"mortality": e.Table(Q, 60)})
    policies = Policies.of([60, 60], term=2, mortality_loading=[1, 2], amounts={"premium": 0})
    values = value_policies(Model(e.templates.pure_endowment(), basis, basis), policies)
    assert values.market_value == pytest.approx([0.72, 0.72**2])


def test_probabilities_improve_each_calendar_year():
    rate = e.Improvement(np.array([0.02, 0.01]), 2020, first_age=60).applied_to(e.Table(Q, 60))
    halves = [0.1 * 0.98**6, 0.1 * 0.98**7, 0.2 * 0.99**7, 0.2 * 0.99**8]
    assert survival(rate, 60, 2, 2026.5) == pytest.approx(np.sqrt(1 - np.array(halves)).prod())


def test_improvements_by_year_accumulate_from_the_base_year():
    scale = e.Improvement(np.array([[0.1, 0.2, 0.3]]), 2021, first_year=2021)
    rate = scale.applied_to(e.Table(Q, 60))
    assert survival(rate, 60, 1, 2020) == pytest.approx(1 - 0.1 / 0.9)
    assert survival(rate, 60, 1, 2025) == pytest.approx(1 - 0.1 * 0.8 * 0.7**3)


def test_intensities_improve_continuously():
    rate = e.Improvement(np.array([0.02]), 2020).applied_to(e.Makeham(0.05))
    hazard = quad(lambda year: 0.05 * 0.98 ** (year - 2020), 2026.5, 2036.5)[0]
    assert survival(rate, 60, 10, 2026.5) == pytest.approx(math.exp(-hazard), rel=1e-12)


def test_masses_act_at_their_dates_only_and_not_at_maturity():
    yearly = e.AtDates(e.Table(np.array([[0.1, 0.2]]), first_age=None), 1)
    lapse = yearly + e.Mass(0.5, e.Moment("age", 41.5)) + e.Makeham(0.01)
    basis = e.Basis(e.FlatInterest(0), {"mortality": e.Makeham(0), "lapse": lapse})
    times = np.array([0.99, 1, 1.5, 2, 3])
    p = e.Contract(e.templates.term(), issue_age=40, term=3).probabilities(basis, times)
    assert p["alive"] == pytest.approx(np.array([1, 0.9, 0.45, 0.36, 0.36]) * np.exp(-0.01 * times))


def test_gaps_name_each_policy_that_a_table_does_not_cover():
    basis = e.Basis(
        e.FlatInterest(0), {"mortality": e.Table(np.array([0.1, np.nan, 0.1, 0.1]), 60)}
    )
    policies = Policies.of(
        [59.9, 60, 60.1, 62, 59, 70], term=[1, 1, 1, 5, 5, 1], duration=[0, 0, 0, 0, 3, 0]
    )
    (gap,) = gaps(Model(e.templates.term(), basis, basis), policies.take(np.arange(5)))
    assert (list(gap.rows), list(gap.ages)) == ([0, 2], [59, 61])


def test_yield_curves():
    times = np.array([0.5, 1, 2, 3, 5])
    one, three = 1 / 1.02, 1 / 1.03**3
    curve = e.YieldCurve([1, 3], [0.02, 0.03], "effective")
    assert curve.discount(times) == pytest.approx(
        [one**0.5, one, (one * three) ** 0.5, three, three**2 / one]
    )
    steps = e.YieldCurve([1, 3], [0.02, 0.03], "continuous", "step")
    assert steps.discount(times) == pytest.approx(np.exp(-times * [0.02, 0.02, 0.02, 0.03, 0.03]))


def test_continuous_payments_step_onto_the_knots_of_a_curve():
    basis = e.Basis(e.YieldCurve([0.3, 2], [0.2, 0.03], "continuous"), {"mortality": e.Makeham(0)})
    product = e.templates.immediate_annuity(e.Terms(benefit_frequency="continuous"))
    value = e.Contract(product, issue_age=40, term=2, premium=0, steps_per_year=4).value(basis)
    assert value == pytest.approx(-math.expm1(-0.06) / 0.2 + 1.7 * math.exp(-0.06), rel=1e-8)


@pytest.mark.parametrize("age", [40, 40.1, 40.49, 40.51])
@pytest.mark.parametrize("frequency", [1, 4])
def test_a_rate_that_jumps_within_a_period_is_integrated_over_it(age, frequency):
    # Nothing acts at the end of the term, so this sees the first year's dates only.
    term, early = 1 + 1 / frequency, 41 - age
    table = e.Table(np.array([0.2, 0.05, 0.5]), first_age=40)
    for rate, stays in (
        (table, 0.8**early * 0.95 ** (1 - early)),
        (e.Makeham(0.2).between(40.25, 41), np.exp(-0.2 * min(early, 0.75))),
    ):
        rates = {"mortality": e.Makeham(0), "lapse": e.AtDates(rate, frequency)}
        contract = e.Contract(e.templates.pure_endowment(), issue_age=age, term=term, premium=0)
        assert contract.value(e.Basis(e.FlatInterest(0), rates)) == pytest.approx(stays, rel=1e-12)


@pytest.mark.parametrize("age", [98, 98.6])
def test_the_deaths_of_the_closing_year_are_paid_at_its_start(age):
    basis = e.Basis(e.FlatInterest(0.04), {"mortality": e.Table(np.array([0.3, 1]), first_age=98)})
    product = e.templates.whole_life(e.Terms(benefit_frequency="continuous"))
    mu = -np.log(0.7)
    left = np.exp(-(mu + 0.04) * (99 - age))
    exact = mu / (mu + 0.04) * (1 - left) + left
    assert e.Contract(product, issue_age=age, premium=0).value(basis) == pytest.approx(
        exact, abs=2e-5
    )


@pytest.mark.parametrize("by_birth", [False, True])
@pytest.mark.parametrize("age", [95.6, 100.95, 101.3])
def test_an_age_that_was_certain_only_long_ago_does_not_close_the_table_early(age, by_birth):
    """Taken back to 1900, an improvement of 2% makes every age of this table certain."""
    table = e.Table(np.r_[np.full(11, 0.2), 1], first_age=90)
    improved = e.Improvement(np.array([0.02]), 2020, by_birth=by_birth).applied_to(table)
    basis = e.Basis(e.FlatInterest(0), {"mortality": improved})
    product = e.templates.immediate_annuity(e.Terms(benefit_frequency=12))
    policies = Policies.of(age, year=2026.75, amounts={"premium": 0.0})
    found = value_policies(Model(product, basis, basis, sums_instalments=True), policies)

    def force(t):
        year = math.floor(2026.75 - age) + math.floor(age + t) if by_birth else (2026.75 + t) // 1
        return -math.log(1 - 0.2 * 0.98 ** (year - 2020))

    def survival(t):
        """Death is on the 101st birthday, but uniform over that year for a life as near as this."""
        until = max(min(t, 101 - age), 0)
        breaks = [k + part for k in range(6) for part in (0.25, -age % 1) if k + part < until]
        alive = math.exp(-quad(force, 0, until, points=breaks or None)[0])
        return alive * (min((102 - age - t) / min(102 - age, 1), 1) if age > 100.9 else t <= until)

    months = np.arange(0, 102 - age, 1 / 12)
    assert found.market_value[0] == pytest.approx(sum(map(survival, months)) / 12, abs=1e-7)
