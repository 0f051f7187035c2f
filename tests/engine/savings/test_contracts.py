"""One contract's savings account and surplus against the paper's equations, solved by SciPy."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from support import pension
from support.pension import BENEFIT, MARKET, TECHNICAL, WITHOUT_OPTIONS
from ultimo import engine
from ultimo.engine.savings import Dividends, project_savings, retrospective_reserves

CONTINUOUS = engine.Terms(premium_frequency="continuous", benefit_frequency="continuous")
FIRST_ORDER = engine.Basis(engine.FlatInterest(0.05), {"mortality": engine.G82M})
EXPERIENCE = engine.Basis(engine.FlatInterest(0.075), {"mortality": engine.G82M.scaled(0.8)})
ENDOWMENT = engine.Contract(engine.templates.endowment(CONTINUOUS), issue_age=40, term=20)


def theorem_in_x_and_y(t, y, working):
    """Equations (12) to (14) with the g and h of (7) to (9); rows are p, X and Y by state."""
    now, out = y.reshape(3, 3), np.zeros((3, 3))
    benefits, premiums, price = pension.unit_reserves(t)
    own = np.r_[BENEFIT * benefits - pension.fair_premium() * premiums, 0]
    pays = pension.unit_payments(working)
    first, second = pension.technical_rates(t, working), pension.market_rates(t, working)
    r, guaranteed = pension.forward_rate(t), pension.TECHNICAL_FORCE
    for j in range(2):
        p, x, surplus = now[j]
        units = (x - own[j] * p) / price[j]
        paid = (BENEFIT * pays[0, j] - pension.fair_premium() * pays[1, j]) * p + units * pays[2, j]
        dividend = (300 * p + 0.0002 * t * x + 0.05 * surplus) if j == 0 else 0.01 * surplus
        out[j, 1] += guaranteed * x + dividend - paid
        out[j, 2] += r * surplus + (r - guaranteed) * x - dividend
        for k, rate in ((1 - j, j), (2, 2 + j)):
            at_risk = own[k] * p + units * np.r_[price, 0][k] - x
            out[j] += first[rate] * at_risk * np.array([0, -1, 1]) - second[rate] * now[j]
            out[k] += second[rate] * (now[j] + at_risk * np.array([0, 1, -1]))
    out[2, 2] += r * now[2, 2]
    return out.ravel()


def test_the_pension_obeys_equations_7_to_9():
    dividends = Dividends(
        fixed={"active": 300},
        of_savings={"active": lambda t: 0.0002 * t},
        of_surplus={"active": 0.05, "disabled": 0.01},
    )
    times = [7.3, 25, 40, 60]
    contract = replace(WITHOUT_OPTIONS, bonus_units=0.1)
    solved = project_savings(contract, TECHNICAL, MARKET, dividends, times, opening_surplus=2e4)
    opening = [1, 0.1 * BENEFIT * pension.unit_reserves(0)[2, 0], 2e4, *[0] * 6]
    exact = pension.integrate(theorem_in_x_and_y, opening, 0, 60)
    expected = np.array([exact(t).reshape(3, 3) for t in times])
    for j, state in enumerate(("active", "disabled", "dead")):
        accounts = solved.by_state[state]
        found = np.c_[accounts.policies, accounts.savings_account, accounts.surplus]
        assert found == pytest.approx(expected[:, j], rel=1e-7)


def test_guaranteed_benefits_divide_by_the_probability_of_the_state():
    solved = project_savings(
        WITHOUT_OPTIONS, TECHNICAL, MARKET, Dividends(of_savings=0.02), [0, 15]
    )

    def thiele(t, y, working):
        v, rates = y.reshape(3, 2), pension.generator(*pension.market_rates(t, working)[:4])
        return (pension.forward_rate(t) * v - pension.unit_payments(working) - v @ rates.T).ravel()

    market = pension.integrate(thiele, np.zeros(6), 70, 15)(15).reshape(3, 2)
    technical, premium = pension.unit_reserves(15), pension.fair_premium()
    for j, state in enumerate(("active", "disabled")):
        given = solved.given(state)
        own = BENEFIT * technical[0, j] - premium * technical[1, j]
        units = (given.savings_account[1] - own) / technical[2, j]
        benefits = BENEFIT * market[0, j] + units * market[2, j]
        assert units > 1000 and given.bonus_benefit[1] == pytest.approx(units, rel=1e-8)
        assert given.guaranteed_benefits[1] == pytest.approx(benefits, rel=1e-8)
        assert given.guaranteed_value[1] == pytest.approx(
            benefits - premium * market[1, j], rel=1e-8
        )
    assert np.isnan(solved.given("disabled").surplus[0])


def test_without_dividends_the_surplus_is_that_of_the_surplus_paper():
    """Hacariz, Kleinow and Macdonald's endowment: a total discounted surplus of 0.080805265."""
    for pooled in (False, True):
        solved = project_savings(
            ENDOWMENT, FIRST_ORDER, EXPERIENCE, Dividends(), pooled_risk=pooled
        )
        assert solved.total.surplus[21] * math.exp(-0.075 * 21) == pytest.approx(
            0.080805265, abs=5e-10
        )
        assert solved.given("alive").savings_account[10] == pytest.approx(0.375552442, abs=5e-10)
        assert solved.total.policies == pytest.approx(1, abs=1e-12)


def test_norbergs_retrospective_reserves():
    premium, t = ENDOWMENT.equivalence_premium(FIRST_ORDER), 12.5

    def paid_in(s):
        return premium * math.expm1(0.05 * s) / 0.05

    def density(s):
        return pension.g82m(s) * math.exp(-quad(pension.g82m, 0, s)[0])

    dead = quad(lambda s: density(s) * (paid_in(s) - 1) * math.exp(0.05 * (t - s)), 0, t)[0]
    reserves = retrospective_reserves(ENDOWMENT, FIRST_ORDER, [t])
    assert reserves["alive"] == pytest.approx([paid_in(t)], rel=1e-10)
    assert reserves["dead"] == pytest.approx([dead / quad(density, 0, t)[0]], rel=1e-9)
    dearer = retrospective_reserves(replace(ENDOWMENT, premium=2 * premium), FIRST_ORDER, [t])
    assert dearer["alive"] == pytest.approx([2 * paid_in(t)], rel=1e-10)


def test_the_papers_opening_units_make_the_account_nil():
    dearer = replace(ENDOWMENT, premium=1.25 * ENDOWMENT.equivalence_premium(FIRST_ORDER))
    solved = project_savings(
        dearer, FIRST_ORDER, EXPERIENCE, Dividends(), units_by_equivalence=True
    )
    assert solved.total.savings_account[0] == pytest.approx(0, abs=1e-12)
    assert solved.total.bonus_benefit[0] == pytest.approx(0.25)


def test_a_share_of_excess_interest_follows_the_forward_rate():
    def excess(t):
        return 0.8 * (pension.forward_rate(t) - pension.TECHNICAL_FORCE)

    by_share, by_function = (
        project_savings(WITHOUT_OPTIONS, TECHNICAL, MARKET, dividends, [30]).total.savings_account
        for dividends in (Dividends(of_excess_interest=0.8), Dividends(of_savings=excess))
    )
    assert by_share == pytest.approx(by_function, rel=1e-9)
    poor = project_savings(ENDOWMENT, EXPERIENCE, FIRST_ORDER, Dividends(of_excess_interest=1))
    assert not poor.total.bonus_benefit.any()


def smooth_rule(t, x, y):
    return 0.3 * x * y + 0.001 * np.sin(t) + 0.05 * np.tanh(5 * y)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(
    ("dividends", "rule", "tolerance"),
    [
        (smooth_rule, smooth_rule, 1e-9),
        (  # the method loses order at the kink
            Dividends(fixed=-0.01, of_surplus=0.4, non_negative=True),
            lambda t, x, y: max(0.4 * y - 0.01, 0),
            1e-5,
        ),
    ],
)
def test_non_linear_dividends_with_one_active_state(dividends, rule, tolerance, pooled):
    """The benefit of an endowment grows with the account: appendix B, solved as it stands."""
    premium = ENDOWMENT.equivalence_premium(FIRST_ORDER)

    def slope(t, w):
        x, y, annuity, alive, _ = w
        death = pension.g82m(t)
        price = 1 - 0.05 * annuity
        benefit = (x + premium * annuity) / price
        at_risk, dividend = benefit - x, rule(t, x, y)
        return [
            0.05 * x + premium + dividend - death * at_risk,
            0.075 * y + 0.025 * x - dividend + death * at_risk * (1 - 0.8 * pooled),
            (0.05 + death) * annuity - 1,
            -0.8 * death * alive,
            math.exp(-0.075 * t) * alive * 0.8 * death * benefit,
        ]

    first = [0, 0, 1 / (premium + 0.05), 1, 0]
    x, y, _, alive, claims = solve_ivp(slope, (0, 20), first, rtol=1e-12, atol=1e-14).y[:, -1]
    solved = project_savings(ENDOWMENT, FIRST_ORDER, EXPERIENCE, dividends, pooled_risk=pooled)
    given = solved.given("alive")
    assert x > 1.05
    assert [given.savings_account[20], given.surplus[20]] == pytest.approx([x, y], abs=tolerance)
    benefits = claims + math.exp(-1.5) * alive * x
    assert given.total_benefits[0] == pytest.approx(benefits, abs=tolerance)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("as_function", [False, True])
def test_dated_payments_and_masses_year_by_year(pooled, as_function):
    """Deaths fall just at year ends, so between dates the accounts have a closed form."""
    yearly = engine.AtDates(engine.Makeham(-math.log(0.9)), 1)
    payments = (
        engine.Annuity(category="premium", per="premium"),
        engine.Annuity(amount=0.2, in_advance=False, bonus=True),
        engine.OnTransition(paid="at_once", bonus=True),
        engine.LumpSum(bonus=True),
    )
    product = engine.Product(
        ("alive", "dead"), (engine.Transition("alive", "dead", "m"),), payments
    )
    contract = engine.Contract(product, issue_age=40, term=4, premium=0.5)
    technical = engine.Basis(engine.FlatInterest(0.02), {"m": yearly.scaled(2)})
    market = engine.Basis(
        engine.FlatInterest(0.06), {"m": yearly}, engine.Expenses(per_policy=0.01)
    )
    price, annuity = {4: 1.0}, {4: 0.0}
    for year in (3, 2, 1, 0):
        q = 0.19
        price[year] = math.exp(-0.02) * (q + (1 - q) * (0.2 + price[year + 1]))
        annuity[year] = 1 + math.exp(-0.02) * (1 - q) * annuity[year + 1]
    benefit, fund = 1.0, price[0] - 0.5 * annuity[0]
    for year in range(3):
        grown = (benefit * price[year] - 0.5 * (annuity[year] - 1)) * math.exp(0.05)
        benefit = (grown * math.exp(-0.02) + 0.5 * (annuity[year] - 1)) / price[year]
        savings = benefit * price[year + 1] - 0.5 * annuity[year + 1]
        fund = (fund + 0.49) * math.exp(0.06) - 0.2 * benefit
        fund -= pooled * 0.1 * (benefit - savings - 0.2 * benefit)
    dividends = (lambda t, x, y: 0.03 * x) if as_function else Dividends(of_savings=0.03)
    given = project_savings(contract, technical, market, dividends, pooled_risk=pooled).given(
        "alive"
    )
    assert given.bonus_benefit[3] == pytest.approx(benefit - 1, rel=1e-9)
    assert given.savings_account[3] == pytest.approx(savings, rel=1e-9)
    assert given.surplus[3] == pytest.approx(fund - savings, rel=1e-9)
    # With a share of the surplus, the two ways of solving one active state must still agree.
    affine, other = (
        project_savings(contract, technical, market, rule, pooled_risk=pooled).total.total_benefits
        for rule in (Dividends(of_surplus=0.3), lambda t, x, y: 0.3 * y)
    )
    assert affine == pytest.approx(other, rel=1e-8)


def test_a_contract_in_force_goes_on_from_where_it_was():
    dividends = Dividends(of_savings=0.01, of_surplus=0.1)
    whole = project_savings(ENDOWMENT, FIRST_ORDER, EXPERIENCE, dividends, [7.5, 15]).given("alive")
    later = replace(ENDOWMENT, duration=7.5, bonus_units=whole.bonus_benefit[0])
    rest = project_savings(
        later, FIRST_ORDER, EXPERIENCE, dividends, [7.5, 15], opening_surplus=whole.surplus[0]
    )
    assert list(rest.time) == [7.5, 15]
    for name, values in vars(whole).items():
        assert getattr(rest.given("alive"), name) == pytest.approx(values, rel=1e-10)


def test_a_unit_whose_price_falls_to_nothing():
    """On one basis, all of a fixed dividend comes back as annuity, up to the very end."""
    annuity = engine.templates.immediate_annuity(CONTINUOUS)
    contract = engine.Contract(annuity, issue_age=60, term=5, steps_per_year=4)
    total = project_savings(contract, FIRST_ORDER, FIRST_ORDER, Dividends(fixed=0.1)).total
    assert total.total_benefits[0] == pytest.approx(1.1 * total.guaranteed_benefits[0], rel=1e-8)


def test_benefits_beyond_the_technical_table_are_not_bought_for_nothing():
    """The table closes at 91, a month before the first payment; the market basis goes on."""
    closing = engine.Basis(FIRST_ORDER.interest, {"mortality": engine.Table(np.full(91, 0.1))})
    annuity = engine.templates.deferred_annuity(retirement_age=91.05)
    contract = engine.Contract(annuity, issue_age=89.5, term=5, premium=1)
    total = project_savings(contract, closing, EXPERIENCE, Dividends(fixed=0.1)).total
    assert total.guaranteed_benefits[0] > 1
    assert total.total_benefits[0] == pytest.approx(total.guaranteed_benefits[0])


@pytest.mark.parametrize(
    ("contract", "dividends", "times", "message"),
    [
        (WITHOUT_OPTIONS, smooth_rule, None, "one state in force"),
        (WITHOUT_OPTIONS, Dividends(non_negative=True), None, "one state in force"),
        (WITHOUT_OPTIONS, Dividends(fixed={"alive": 1}), None, "'alive' is not one of the states"),
        (ENDOWMENT, Dividends(fixed=math.nan), None, "fixed must be finite"),
        (ENDOWMENT, lambda t, x, y: x * math.nan, None, "has no solution at time 0"),
        (ENDOWMENT, Dividends(), [2, 1], "times must increase"),
    ],
)
def test_bad_dividends_are_refused(contract, dividends, times, message):
    with pytest.raises(engine.ModelError, match=message):
        project_savings(contract, TECHNICAL, MARKET, dividends, times)
