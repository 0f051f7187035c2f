"""Simulated against exact moments, for every kind of payment."""

import math
from dataclasses import replace

import numpy as np
import pytest

from ultimo import engine
from ultimo.engine import Terms, templates
from ultimo.engine.products.policies import Policies
from ultimo.engine.surplus import Holding, Portfolio
from ultimo.engine.surplus.balance_sheet import BalanceSheet
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.paths import SurplusPaths, interest_paths
from ultimo.engine.surplus.pools import Pools
from ultimo.engine.surplus.projection import project
from ultimo.engine.surplus.simulated_lives import LifeSampling
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies, with_premiums
from ultimo.verification import surplus as thesis

INTEREST = engine.AutoRegressive(0.02, 0.03, 0.8, 0.004)
RATES = {
    "mortality": engine.G82M.scaled(3),
    "disability": engine.Makeham(0.05),
    "recovery": engine.Makeham(0.4),
    "disabled_mortality": engine.Makeham(0.1),
}
BEHAVIOUR = {
    "lapse": engine.AtDates(engine.Makeham(0.05), 1),
    "surrender": engine.Makeham(0.05),
    "free_policy": engine.Makeham(0.1),
}
TECHNICAL = engine.Basis(engine.FlatInterest(0.01), RATES)
EXPENSES = engine.Expenses(per_policy=0.01, per_claim=0.02, per_premium=0.03, inflation=0.02)
MARKET = engine.Basis(INTEREST, {**RATES, **BEHAVIOUR}, EXPENSES)
OPTIONS = engine.Options(surrender=True, free_policy=True)
SMOOTH = Terms(premium_frequency="continuous", benefit_frequency="continuous")
PRODUCTS = {
    "claims paid late": templates.term(),
    "claims paid early": templates.term(
        Terms(premium_frequency=12, benefit_frequency=12, death_paid="period_start")
    ),
    "annuity": templates.immediate_annuity(Terms(benefit_frequency=4, benefit_in_advance=False)),
    "options": replace(templates.endowment(), options=OPTIONS),
    "pension": replace(templates.pension(SMOOTH, retirement_age=60), options=OPTIONS),
}


def book(name, size, count=1.0):
    random = np.random.default_rng(size)
    policies = Policies.of(
        random.uniform(50, 55, size),
        duration=random.uniform(-0.5, 3, size),
        term=12,
        count=count,
        bonus_units=0.1,
        amounts={"benefit": random.lognormal(0, 1, size)},
    )
    model = Model(PRODUCTS[name], TECHNICAL, MARKET)
    return model, with_premiums(model.product, TECHNICAL, policies)


def assert_agree(interest_moments, seen, paths):
    balance, forces = (
        BalanceSheet(interest_moments, seen.cash, assets=1.0),
        interest_paths(interest_moments, 1, 0, paths),
    )
    simulation = balance.simulation(
        forces, SurplusPaths.of(interest_moments, forces, seen.histories)
    )
    assert abs(seen.histories.drift) < 4
    samples = zip(balance.exact, simulation.accounting(), simulation.stochastic(), strict=True)
    for exact, *laws in samples:
        for law, own in zip(
            laws, (exact.accounting_surplus, exact.stochastic_surplus), strict=True
        ):
            assert law.mean == pytest.approx(own.mean, abs=4 * own.sd / math.sqrt(paths))
            assert law.sd == pytest.approx(own.sd, abs=4.5 * law.sd_error)


@pytest.mark.parametrize("count", [1.0, (1, 40, 2.5, 0)], ids=["single", "counts"])
@pytest.mark.parametrize("name", PRODUCTS)
def test_simulated_and_exact_moments_agree(name, count):
    model, policies = book(name, 4, count)
    interest_moments, paths = InterestMoments.until(INTEREST, 12.5, horizon=10), 20_000
    seen = project(interest_moments, model, policies, LifeSampling(paths, (3,)))
    market_value = value_policies(model, policies).market_value.sum()
    assert seen.cash.mean.sum() == pytest.approx(market_value, rel=1e-10)
    assert_agree(interest_moments, seen, paths)


def test_a_pooled_book_with_one_very_large_policy():
    model, policies = book("claims paid late", 1500)
    policies.amounts["benefit"][7] = 100
    interest_moments, paths = InterestMoments.until(INTEREST, 12.5, horizon=5), 10_000
    assert_agree(
        interest_moments,
        project(interest_moments, model, policies, LifeSampling(paths, (4,))),
        paths,
    )


@pytest.mark.parametrize("name", ["annuity", "pension"])
def test_small_pools_of_stratified_histories(name):
    model, policies = book(name, 300)
    interest_moments, paths = InterestMoments.until(INTEREST, 12.5, horizon=8), 10_000
    assert Pools.of(model, policies, np.ones(300), paths).groups == 4
    seen = project(interest_moments, model, policies, LifeSampling(paths, (6,), counted=True))
    assert_agree(interest_moments, seen, paths)
    forces = interest_paths(interest_moments, 1, 0, paths)
    in_force = SurplusPaths.of(interest_moments, forces, seen.histories).in_force
    assert in_force.mean(axis=1) == pytest.approx(seen.cash.in_force[1:], rel=1e-3)
    assert in_force.var(axis=1) == pytest.approx(seen.cash.count_variance[1:], rel=0.08)


@pytest.mark.parametrize(
    ("mortality", "count", "groups"), [(0.01, 1, 15), (1e-4, 1, 4), (0.01, 2, 4)]
)
def test_pools_are_small_only_for_single_lives_without_rare_events(mortality, count, groups):
    basis = engine.Basis(INTEREST, {"mortality": engine.Makeham(mortality)})
    _, policies = book("claims paid late", 1000, count)
    model = Model(templates.term(), basis, basis)
    assert Pools.of(model, policies, np.ones(1000), 10_000).groups == groups


def test_histories_are_kept_when_the_first_late_claims_come_in_a_later_block():
    """The long policies are valued on their anniversaries, so their claims are never late."""
    policies = Policies.of(
        np.linspace(50, 55, 18),
        duration=np.r_[np.zeros(16), 0.5, 0.5],
        term=np.r_[np.arange(8, 24), 3, 4],
        amounts={"benefit": 1.0, "premium": 0.03},
    )
    model = Model(templates.term(), TECHNICAL, MARKET)
    interest_moments = InterestMoments.until(INTEREST, 23, horizon=10)
    small, large = (
        project(interest_moments, model, policies, LifeSampling(200, (5,)), elements=n).histories
        for n in (1, 10**6)
    )
    assert small.layout.dates == 4
    assert small.table == pytest.approx(large.table, abs=1e-11)


def test_results_do_not_depend_on_the_size_of_blocks():
    model, policies = book("options", 40, np.arange(40) % 3 + 0.5)
    interest_moments = InterestMoments.until(INTEREST, 12.5)
    small, large = (
        project(interest_moments, model, policies, LifeSampling(200, (5,)), elements=n)
        for n in (1, 10**6)
    )
    assert small.histories.table == pytest.approx(large.histories.table, abs=1e-11)
    assert small.cash.covariance == pytest.approx(large.cash.covariance, abs=1e-10)


def test_a_million_identical_lives():
    portfolio = thesis.portfolio("term", 5, 1_000_000)
    law, exact = portfolio.simulate(20_000).accounting_surplus[5], portfolio.moments(5)
    assert law.mean == pytest.approx(exact.accounting_surplus.mean, abs=4 * law.sd / 20_000**0.5)
    assert law.sd == pytest.approx(exact.accounting_surplus.sd, abs=4 * law.sd_error)


@pytest.mark.parametrize(
    ("product", "age", "term", "count", "limiting"),
    [("term", 60, 6, 1, False), ("endowment", 70, 6, 5, False), ("whole_life", 55, None, 1, True)],
)
def test_recursion_and_simulation_agree(product, age, term, count, limiting):
    contract = engine.Contract(getattr(templates, product)(), issue_age=age, term=term, benefit=1e3)
    holding = Holding(contract, thesis.basis(), count=count, loading=0.05)
    portfolio = Portfolio(thesis.INTEREST, [holding], limiting=limiting, horizon=term and term + 2)
    laws, samples = portfolio.distributions(), portfolio.simulate(60_000).accounting_surplus
    for year, law in laws.items():
        sample, exact = samples[year], portfolio.moments(year).accounting_surplus
        assert law.sd == pytest.approx(exact.sd, rel=1e-3)
        assert law.probability == pytest.approx(sample.probability, abs=4 * sample.standard_error)
        assert law.probability_by_year == pytest.approx(sample.probability_by_year, abs=0.008)
        error = 4 * sample.shortfall_error(0.95) + 1e-3 * law.sd
        assert law.expected_shortfall(0.95) == pytest.approx(
            sample.expected_shortfall(0.95), abs=error
        )


def test_the_errors_of_a_pooled_book_over_repeated_seeds():
    """Few die in a year, so the errors of independent paths would be far too small."""
    benefit = np.random.default_rng(0).lognormal(0, 1, 3000)
    policies = Policies.of(
        np.full(3000, 40.0), term=2, count=2, amounts={"benefit": benefit, "premium": 0.0}
    )
    basis = engine.Basis(INTEREST, {"mortality": engine.Makeham(0.0005)})
    model, interest = Model(templates.term(), basis, basis), InterestMoments.until(INTEREST, 2)
    found = []
    for seed in range(40):
        seen = project(interest, model, policies, LifeSampling(1500, (seed, 1)))
        forces = interest_paths(interest, seed, 0, 1500)
        paths = SurplusPaths.of(interest, forces, seen.histories)
        law = BalanceSheet(interest, seen.cash).simulation(forces, paths).accounting()[0]
        errors = law.quantile_error(0.9), replace(law, pools=None).quantile_error(0.9)
        found.append((law.quantile(0.9), *errors))
    quantiles, errors, as_if_independent = np.array(found).T
    spread = quantiles.std(ddof=1)
    assert spread == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.35)
    assert spread > 2 * np.sqrt(np.mean(as_if_independent**2))


def test_identical_lives_with_several_ways_out_of_a_state_are_independent():
    contract = engine.Contract(PRODUCTS["pension"], issue_age=52, term=12, duration=1.2)
    pensions = Portfolio(INTEREST, [Holding(contract, MARKET, count=40, technical=TECHNICAL)])
    law = pensions.simulate(60_000).stochastic_surplus[1]
    exact = pensions.moments(1).stochastic_surplus.sd
    assert law.sd == pytest.approx(exact, abs=3 * law.sd_error)
