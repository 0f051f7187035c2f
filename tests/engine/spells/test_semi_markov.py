"""The semi-Markov solver against quadrature, the Markov solver and its own order of convergence."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from ultimo import engine
from ultimo.engine import ByTimeInState, Makeham, TimeInState
from ultimo.engine.bases.probability_shocks import ProbabilityShock, Shocked
from ultimo.engine.products.dates import ONSET
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies

FORCE, INCEPTION, DEATH = 0.03, 0.05, 0.01
PERIODS = [(0.0, 0.2, -0.02, 2.0), (0.25, 0.9, -0.02, -0.8), (2.0, -1.5, -0.02, 0.0)]
LAW = ByTimeInState.log_linear(PERIODS)
MONTHLY = engine.Terms(premium_frequency=12, benefit_frequency=12, benefit_in_advance=False)
CONTINUOUS = engine.Terms(premium_frequency="continuous", benefit_frequency="continuous")


def basis(expenses=None, **rates):
    usual = {"mortality": Makeham(DEATH), "disability": Makeham(INCEPTION)}
    usual |= {"disabled_mortality": Makeham(DEATH), "recovery": LAW}
    return engine.Basis(engine.FlatInterest(FORCE), usual | rates, expenses or engine.Expenses())


def income(terms=CONTINUOUS, **claim):
    return engine.templates.income_protection(terms, claim=TimeInState(**claim))


def policies(ages=(40.0,), onset=math.nan, **columns):
    onset = np.broadcast_to(onset, np.shape(ages))
    columns = {"term": 6, "state": ~np.isnan(onset), "amounts": {"premium": 0.1}, **columns}
    return Policies.of(ages, parameters={ONSET: onset}, **columns)


def benefits(product, on, lives=None, steps=None):
    return value_policies(Model(product, on, on, steps), lives or policies()).present_values[
        "benefit"
    ]


def mixed(size=37):
    draw = np.random.default_rng(3)
    duration = draw.uniform(-0.3, 5, size)
    onset = np.where(
        (draw.random(size) < 0.4) & (duration > 0), duration - 3 * draw.random(size), np.nan
    )
    return policies(
        draw.uniform(30, 50, size), onset, duration=duration, term=draw.integers(6, 12, size)
    )


def staying(age, years):
    """The probability that a spell of ``LAW`` from this age lasts so many years, in closed form."""
    ends, hazard = [own[0] for own in PERIODS[1:]] + [math.inf], 0.0
    for (start, a, b, c), end in zip(PERIODS, ends, strict=True):
        if years > start:
            grown = math.exp((b + c) * min(years, end)) - math.exp((b + c) * start)
            hazard += math.exp(a + b * age) * grown / (b + c)
    return math.exp(-hazard)


def one_spell(claim):
    """Income protection in which the law leads to death, so that a life has one spell at most."""
    return income(**claim), basis(recovery=Makeham(0), disabled_mortality=LAW)


def by_quadrature(after, years, growth):
    def spell(s):
        def paid(u):
            return (1 + growth) ** math.floor(u - after) * math.exp(-FORCE * u) * staying(40 + s, u)

        end = min(after + years, 6 - s)
        cuts = [0.25, 2, *(after + k for k in range(6))]
        return quad(paid, after, end, points=[u for u in cuts if after < u < end] or None)[0]

    def entering(s):
        return INCEPTION * math.exp(-(FORCE + INCEPTION + DEATH) * s) * spell(s)

    cuts = [
        6 - u for u in (0.25, 2, after + years, *(after + k for k in range(1, 6))) if after < u < 6
    ]
    return quad(entering, 0, 6 - after, points=cuts, epsabs=1e-13)[0]


@pytest.mark.parametrize("claim", [(0, math.inf, 0), (0.0767, 2, 0), (0.5, math.inf, 0.1)])
def test_future_claims_agree_with_a_double_integral(claim):
    found = benefits(*one_spell(dict(zip(("after", "years", "growth"), claim, strict=True))))
    assert found[0] == pytest.approx(by_quadrature(*claim), rel=2e-6)


def test_the_order_of_convergence_is_three_where_a_payment_starts_within_a_spell():
    """The jump crosses the steps of one cohort after another, whatever the grid."""
    exact = by_quadrature(0.25, math.inf, 0)
    errors = [benefits(*one_spell({"after": 0.25}), steps=n)[0] - exact for n in (8, 16, 32)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([3, 3], abs=0.1)


def test_the_order_of_convergence_is_four_on_smooth_rates():
    """Recovery makes the equation a Volterra one, so the order is taken from the differences."""
    on = basis(recovery=ByTimeInState.log_linear([(0, 1.2, -0.02, -0.8)]))
    changes = np.diff([benefits(income(), on, steps=n)[0] for n in (8, 16, 32, 64)])
    assert np.log2(changes[:-1] / changes[1:]) == pytest.approx([4, 4], abs=0.1)


def test_a_claim_in_payment_is_a_sum_over_its_instalments():
    on = basis(disability=Makeham(0), disabled_mortality=Makeham(0))
    found = benefits(income(MONTHLY, after=0.5, years=3, growth=0.05), on, policies(onset=-0.3))
    paid = (
        1.05 ** math.floor(t - 0.2) * math.exp(-FORCE * t) * staying(39.7, 0.3 + t) / 12
        for t in np.arange(1, 73) / 12
        if 0.2 < t < 3.2
    )
    assert found[0] == pytest.approx(sum(paid) / staying(39.7, 0.3), rel=1e-8)


@pytest.mark.parametrize("shock", [None, ProbabilityShock(0.8, 0.01, staying_factor=1.2, until=2)])
def test_a_rate_that_is_the_same_in_all_periods_gives_the_markov_values(shock):
    by_age = np.linspace(1.2, 0.3, 50)
    timed = ByTimeInState((0, 0.1, 1.5), np.repeat(by_age[:, None], 3, axis=1), 20)
    lapse, found = engine.AtDates(Makeham(0.1), 12), []
    for rate in (timed, engine.Table(by_age, 20, "intensity")):
        changed = rate.scaled(1.1).between(0, 52) + Makeham(0.02)
        market = basis(recovery=Shocked(changed, shock) if shock else changed, lapse=lapse)
        model = Model(engine.templates.disability_annuity(MONTHLY), basis(recovery=rate), market)
        found.append(value_policies(model, mixed(), means=True))
    ours, markov = found
    assert ours.market_value == pytest.approx(markov.market_value, abs=1e-7)
    assert ours.technical_reserve == pytest.approx(markov.technical_reserve, abs=1e-7)
    assert ours.means.technical_reserve == pytest.approx(markov.means.technical_reserve, abs=1e-6)


@pytest.mark.parametrize("periods", [1, 12])
def test_mean_reserves_by_thiele_agree_with_the_expected_cash_flows(periods):
    """The two bases are equal but not the same object, so both equations are solved."""
    product = income(MONTHLY, after=0.3, years=4, growth=0.04)
    on_death = engine.OnTransition(states=("active", "disabled"), paid="at_once")
    product = replace(product, payments=(*product.payments, on_death))
    rates = {"disabled_mortality": LAW.scaled(0.1), "lapse": engine.AtDates(Makeham(0.1), 4)}
    on = [basis(engine.Expenses(per_annuity=0.1, per_premium=0.1), **rates) for _ in range(2)]
    means = value_policies(Model(product, *on, None, periods), mixed(), means=True).means
    assert means.technical_reserve == pytest.approx(means.market_value, abs=2e-6)


def test_a_mean_reserve_weights_each_duration_by_the_market_basis():
    """Nobody recovers on the market basis, so the claim is there at each time, and ever older."""
    product, market = income(MONTHLY, after=0.25), basis(recovery=Makeham(0))
    means = value_policies(Model(product, basis(), market), policies(onset=-0.1), means=True).means
    later = policies([40.0] * 6, -0.1, duration=np.arange(6))
    alone = value_policies(Model(product, basis(), basis()), later).technical_reserve
    assert means.technical_reserve[:6] == pytest.approx(
        alone * np.exp(-DEATH * np.arange(6)), rel=1e-7
    )


def test_a_policy_has_the_same_values_whatever_else_is_in_its_block():
    by_onset = ByTimeInState(
        (0, 0.3, 2), np.outer(np.linspace(1, 2, 50), [0.09, 0.05, 0.02]), 20, 2
    )
    product, lives = income(MONTHLY, after=0.3, growth=0.04), mixed()
    model = Model(product, *[basis(disabled_mortality=by_onset)] * 2)
    together = value_policies(model, lives).market_value
    alone = [value_policies(model, lives.take([k])).market_value[0] for k in range(0, 37, 4)]
    assert list(together[::4]) == alone


def test_two_annuities_in_one_spell_bear_one_expense_at_a_time():
    def expenses(*periods):
        product = income()
        paid = (replace(product.payments[1], in_state=TimeInState(*own)) for own in periods)
        on = basis(engine.Expenses(per_annuity=1))
        model = Model(replace(product, payments=tuple(paid)), on, on)
        return value_policies(model, policies()).present_values["expense"][0]

    assert expenses((0.5, 1), (1, 2)) == pytest.approx(expenses((0.5, 2.5)), rel=1e-9)


@pytest.mark.parametrize(
    ("options", "rates", "message"),
    [
        (engine.Options(surrender=True), {"surrender": Makeham(0.1)}, "cannot have surrender"),
        (engine.Options(), {"recovery": engine.AtDates(LAW, 12)}, "take its frequency away"),
        (engine.Options(), {"disability": engine.AtDates(Makeham(0.1), 12)}, "without a frequency"),
        (engine.Options(), {"recovery": ByTimeInState((0, 1), [[1, np.nan]], 20)}, "at age 41"),
    ],
)
def test_what_cannot_be_followed_is_refused(options, rates, message):
    with pytest.raises(engine.ModelError, match=message):
        benefits(replace(income(), options=options), basis(**rates))
