"""Savings with instalments summed within steps, against a fine grid with a node for each."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from ultimo import engine
from ultimo.engine.interest.curves import Interest
from ultimo.engine.savings import Dividends
from ultimo.engine.savings.grids import with_dates, with_windows
from ultimo.engine.savings.projection import Strategy, project, reporting_times
from ultimo.engine.savings.sawtooth import _variances
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model

MONTHLY = engine.Terms(premium_frequency=12, benefit_frequency=12)
RATES = {
    "mortality": engine.G82M,
    "disabled_mortality": engine.G82M.scaled(1.5),
    "disability": engine.Makeham(0.01),
    "recovery": engine.Makeham(0.05),
}
TECHNICAL = engine.Basis(engine.FlatInterest(0.02), RATES, engine.Expenses(per_policy=0.002))
OPTIONS = {"surrender": engine.Makeham(0.03), "free_policy": engine.Makeham(0.02)}
MARKET = engine.Basis(
    engine.FlatInterest(0.035), {**RATES, **OPTIONS, "mortality": engine.G82M.scaled(0.8)}
)
ANNUITY = engine.Contract(
    engine.templates.immediate_annuity(MONTHLY), issue_age=66.37, duration=3.21
)
PENSION = replace(
    engine.templates.pension(MONTHLY, retirement_age=67),
    options=engine.Options(surrender=True, free_policy=True),
)
CONTRACTS = {
    "for life": ANNUITY,
    "temporary": replace(ANNUITY, term=15),
    "quarterly": replace(
        ANNUITY, product=engine.templates.immediate_annuity(engine.Terms(benefit_frequency=4))
    ),
    "guaranteed": replace(
        ANNUITY, product=engine.templates.immediate_annuity(replace(MONTHLY, guarantee_years=10))
    ),
    "pension": engine.Contract(PENSION, issue_age=41.43, duration=9.77),
}
STRATEGIES = {
    "excess": Strategy(Dividends(of_excess_interest=0.8), pooled_risk=True),
    "fixed": Strategy(Dividends(fixed=0.05)),
    "surplus": Strategy(Dividends(of_surplus=0.05), pooled_risk=True, surplus_share=0.1),
}


def largest_gap(contract, strategy, technical=TECHNICAL, market=MARKET):
    """The largest error of any account in any state and year, discounted, for a benefit of 1."""
    model = Model(contract.product, technical, market, sums_instalments=True)
    policies = contract.priced(technical).as_policies()
    times = reporting_times(model, policies)
    summed, fine = (
        project(own, policies, strategy, times).by_state
        for own in (model, replace(model, sums_instalments=False, steps_per_year=48))
    )
    assert list(summed) == list(fine)
    gaps = [np.subtract(*(list(vars(a[state]).values()) for a in (summed, fine))) for state in fine]
    return np.abs(gaps * market.interest.discount(times)).max()


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("contract", CONTRACTS)
def test_summed_instalments_give_the_accounts_of_a_fine_grid(contract, strategy):
    assert largest_gap(CONTRACTS[contract], STRATEGIES[strategy]) < 1e-7


def test_a_pension_has_few_steps():
    policies = CONTRACTS["pension"].priced(TECHNICAL).as_policies()
    steps = []
    for sums in (True, False):
        model = Model(PENSION, TECHNICAL, MARKET, sums_instalments=sums)
        model = with_dates(model, STRATEGIES["excess"].dividends, 80)
        steps += [block.grid.steps[0] for block in blocks(model, with_windows(model, policies))]
    assert 3 * steps[0] < steps[1]


@pytest.mark.parametrize(
    "dividends", [Dividends(of_surplus=0.6), Dividends(of_surplus=0.1), Dividends(of_savings=0.1)]
)
def test_large_dividends_get_shorter_steps(dividends):
    contract = replace(ANNUITY, term=12)
    assert largest_gap(contract, Strategy(dividends, True, 0.1)) < 1e-7


def test_the_floor_of_the_excess_interest_gets_a_node():
    class Rising(Interest):
        """A force of interest that passes the technical one after 3.3 years."""

        def discount(self, time):
            return np.exp(-0.0167 * time - 0.0005 * time**2)

    market = replace(MARKET, interest=Rising())
    model = Model(ANNUITY.product, TECHNICAL, market, sums_instalments=True)
    policies = replace(ANNUITY, term=25).priced(TECHNICAL).as_policies()
    # Without expenses an annuity's reserve is its benefit times V2, so the benefit grows at the
    # rate of the dividend.
    model = replace(model, technical=replace(TECHNICAL, expenses=engine.Expenses()))
    solved = project(model, policies, STRATEGIES["excess"], np.arange(7.0)).given("alive")
    assert solved.bonus_benefit[6] == pytest.approx(np.expm1(0.8 * 0.0005 * 2.7**2), abs=1e-10)


def test_those_who_outlast_the_technical_table_have_no_reserve_to_pool():
    closing = engine.Basis(TECHNICAL.interest, {"mortality": engine.Table(np.full(91, 0.1))})
    model = Model(ANNUITY.product, closing, MARKET, sums_instalments=True)
    policies, times = replace(ANNUITY, issue_age=84.37, premium=0).as_policies(), np.arange(12.0)
    pooled, alone = (
        project(model, policies, Strategy(Dividends(), is_pooled), times).by_state["alive"]
        for is_pooled in (True, False)
    )
    assert pooled.savings_account[4:] == pytest.approx(0, abs=1e-12)
    # The pool then passes nothing on, so the survivors' gain from it only earns interest.
    gain = ((pooled.surplus - alone.surplus) / pooled.policies * np.exp(-0.035 * times))[4:]
    assert gain[0] > 0.1
    assert gain == pytest.approx(gain[0], abs=1e-8)


@pytest.mark.parametrize(
    ("start", "length"), [(3.21, 0.47), (2.0, 1.0), (1.03, 0.07), (1.01, 0.05)]
)
def test_the_variance_of_a_staircase_about_its_line(start, length):
    time = start + length * (np.arange(200_000) + 0.5) / 200_000
    paid = np.floor(12 * time) - np.floor(12 * time[0])
    share = paid / max(paid[-1], 1)
    found = np.empty((1, 1))
    _variances(np.array([[start]]), np.array([[length]]), np.zeros(1), 12.0, found)
    assert found.item() == pytest.approx(
        np.var(share - Polynomial.fit(time, share, 1)(time)), rel=1e-3, abs=1e-12
    )
