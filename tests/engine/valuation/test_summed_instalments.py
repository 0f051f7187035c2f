"""Instalments summed within steps, against a plain sum and against a node for every instalment."""

from dataclasses import replace

import numpy as np
import pytest

from ultimo import engine as e
from ultimo.engine.bases.stresses import ShiftedInterest, with_mass_lapse
from ultimo.engine.interest.smith_wilson import SmithWilson
from ultimo.engine.products.policies import PerPolicy, Policies
from ultimo.engine.rates.age_shifts import ShiftByPolicy, age_shifted
from ultimo.engine.rates.base import CERTAIN
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import equivalence_premiums, value_policies

ALLOWED = 1e-7
YEAR = 2026.75
AGES, TERMS = np.arange(116), np.arange(1, 151)
DEATHS = 1 - np.exp(-0.0004 - 9e-6 * 1.112**AGES)
SPOT_RATES = 0.035 - 0.02 * np.exp(-TERMS / 12)
TABLE = e.Table(DEATHS)
IMPROVED = e.Improvement(np.full(1, 0.015), 2020).applied_to(TABLE)
CURVE = e.YieldCurve(TERMS, SPOT_RATES, "effective")
DISABILITY = e.Makeham.g82(0.0006, 4.716, 0.06).between(0, 67)
RATES = {
    "mortality": IMPROVED,
    "disabled_mortality": IMPROVED.scaled(1.5),
    "disability": DISABILITY,
}
BEHAVIOUR = {
    "surrender": e.Table(np.array([[0.08, 0.06, 0.04]]), first_age=None),
    "free_policy": e.Makeham(0.02),
}
EXPENSES = e.Expenses(
    per_premium=0.03,
    per_policy=40,
    per_claim=100,
    per_annuity=20,
    inflation=0.02,
    commission=(0.4, 0.02),
)
TECHNICAL = e.Basis(e.FlatInterest.effective(0.02), RATES, e.Expenses(initial_per_benefit=0.02))
MARKET = e.Basis(CURVE, RATES | BEHAVIOUR, EXPENSES, e.Inflation((0.04, 0.03, 0.02), 0.25))

MONTHLY = e.Terms(premium_frequency=12, benefit_frequency=12)
AT_ONCE = e.Terms(premium_frequency=12, benefit_frequency="continuous")
BOTH = e.Options(True, True)
ENDOWMENT = replace(e.templates.endowment(AT_ONCE), options=BOTH)
ANNUITY = e.templates.immediate_annuity(MONTHLY)
PENSION = replace(e.templates.pension(MONTHLY, 67), options=BOTH)
WORKING, RETIRED, OLDEST = (25, 50), (60, 80), (88, 98)


def annuity(**terms):
    return e.templates.immediate_annuity(replace(MONTHLY, **terms))


def rates(**changed):
    return replace(MARKET, rates={**MARKET.rates, **changed})


def on(interest):
    return replace(MARKET, interest=interest)


TERM, PLAIN_ENDOWMENT = e.templates.term(AT_ONCE), e.templates.endowment(AT_ONCE)
QUARTERLY = e.templates.endowment(replace(AT_ONCE, premium_frequency=4))
CHARGE = e.Options(True, True, (0, 0.5, 0.9), True, (900, 500, 0))
AT_DATES = e.AtDates(e.Makeham(0.1), 1) + e.Mass(0.3, e.Moment("age", 55))
CERTAIN_LAPSE = e.Table(np.array([[0.1] * 7 + [0.7, 0.3, 1.0]]), first_age=None)
SHIFTED = age_shifted(TABLE, ShiftByPolicy(PerPolicy("shift")))
LIQUID = (
    np.array([1, 2, 3, 4, 6, 12, 24, 60, 240]) / 12,
    np.array([440, 439, 437, 432, 424, 416, 425, 438, 486]) / 1e4,
)
FITTED = SmithWilson(e.YieldCurve(*LIQUID, "effective"), 0.033, 0.1)
INSURANCES = {
    "term": (TERM, rates(lapse=BEHAVIOUR["surrender"])),
    "endowment": (ENDOWMENT, MARKET),
    "a surrender charge": (replace(ENDOWMENT, options=CHARGE), MARKET),
    "term with surrender": (replace(TERM, options=BOTH), MARKET),
    "quarterly": (replace(QUARTERLY, options=BOTH), MARKET),
    "a mass lapse": (ENDOWMENT, with_mass_lapse(MARKET, ENDOWMENT, 0.4)),
    "lapses at dates": (TERM, rates(lapse=AT_DATES)),
    "a brief high rate": (PLAIN_ENDOWMENT, rates(lapse=e.Makeham(4).between(55, 55.4))),
    "a year of certain lapse": (PLAIN_ENDOWMENT, rates(lapse=CERTAIN_LAPSE)),
}
FOR_THE_RETIRED = {
    "whole life": (e.templates.whole_life(AT_ONCE), MARKET),
    "annuity": (ANNUITY, MARKET),
    "quarterly in arrears": (annuity(benefit_frequency=4, benefit_in_advance=False), MARKET),
    "own growth and a guarantee": (annuity(growth=PerPolicy("own"), guarantee_years=10), MARKET),
    "a table that closes early": (ANNUITY, rates(mortality=e.Table(DEATHS[:100]))),
    "a uniform table": (ANNUITY, rates(mortality=replace(TABLE, fractional="uniform"))),
    "a law": (ANNUITY, rates(mortality=e.STANDARD_SELECT)),
    "own age shifts": (ANNUITY, rates(mortality=SHIFTED)),
    "a curve in steps": (ANNUITY, on(replace(CURVE, interpolation="step"))),
    "a shifted curve": (ANNUITY, on(ShiftedInterest(CURVE, (0.5, 7.3), (0.02, -0.01)))),
    "a fitted curve": (ANNUITY, on(FITTED)),
    "high interest": (ANNUITY, on(e.FlatInterest.effective(0.2))),
    "indexed expenses": (
        ANNUITY,
        replace(MARKET, expenses=replace(EXPENSES, indexed=True, frequency=12)),
    ),
}
# Each case is a product, a market basis, the range of ages at issue, and whether it has a term.
CASES = {
    **{name: (*case, WORKING, True) for name, case in INSURANCES.items()},
    **{name: (*case, RETIRED, False) for name, case in FOR_THE_RETIRED.items()},
    "pension": (PENSION, MARKET, WORKING, False),
    "quick recovery": (PENSION, rates(recovery=e.Makeham(1.5).between(0, 67)), WORKING, False),
    "sudden recovery": (PENSION, rates(recovery=e.Makeham(250).between(0, 67)), WORKING, False),
    "a young life with growth": (annuity(growth=0.05), MARKET, (20, 30), False),
    "the oldest": (ANNUITY, MARKET, OLDEST, False),
    "in the closing year": (ANNUITY, rates(mortality=e.Table(DEATHS[:100])), (99, 99.9), False),
    "weekly": (annuity(benefit_frequency=52), MARKET, RETIRED, True),
}


def lives(ages, has_term, size=24):
    """Policies with dates to the day: some are new, some start later, and some pay on the 1st."""
    random = np.random.default_rng(15)
    duration = random.integers(0, 372 * 9, size) / 372
    duration[:6] = 0, 1 / 372, -0.3, 2, 5 + 1 / 12, 0.25
    issue_age = random.integers(372 * ages[0], 372 * ages[1], size) / 372
    issue_age[4:8] = np.round(issue_age[4:8])
    duration = np.minimum(duration, np.where(ages[0] > 98, 100.9 - issue_age, np.inf))
    return Policies.of(
        issue_age,
        duration=duration,
        term=random.integers(10, 30, size) if has_term else np.nan,
        year=YEAR,
        mortality_loading=random.choice([1, 1, 2.5], size),
        parameters={"own": random.uniform(0, 0.04, size), "shift": random.uniform(-3, 8, size)},
        amounts={"benefit": 20_000},
    )


def priced(product, policies):
    """Premiums at and above equivalence, so that some reserves start below 0."""
    fair = equivalence_premiums(product, TECHNICAL, policies)
    is_single = not isinstance(product.premiums[0], e.Annuity)
    premium = fair * np.where(np.arange(len(policies)) % 3, 1.0, 1.25) * (not is_single)
    return replace(policies, amounts={**policies.amounts, "premium": premium})


def figures(model, policies):
    values = value_policies(model, policies, means=True)
    by_policy = [values.technical_reserve, values.market_value, *values.present_values.values()]
    return np.array(by_policy), values.means


@pytest.mark.parametrize("case", CASES)
def test_values_and_means_are_those_of_a_grid_with_every_instalment(case):
    product, market, *kind = CASES[case]
    policies = priced(product, lives(*kind))
    paid = list(CASES).index(case) % 2 == 0
    model = Model(product, TECHNICAL, market, benefits_paid=paid, sums_instalments=True)
    assert model.summed_dates
    summed, means = figures(model, policies)
    on_nodes, expected = figures(model.with_instalments_on_nodes, policies)
    fine, _ = figures(replace(model, steps_per_year=96), policies)
    size = np.maximum(*policies.amounts.values())
    error, kink = (np.abs(own - fine).max(axis=0) / size for own in (summed, on_nodes))
    assert (error < ALLOWED + kink).all()
    for name in ("technical_reserve", "market_value"):
        np.testing.assert_allclose(
            getattr(means, name), getattr(expected, name), rtol=0, atol=ALLOWED * size.sum()
        )
    for category, amounts in means.cash_flows.items():
        np.testing.assert_allclose(
            amounts, expected.cash_flows[category], rtol=0, atol=ALLOWED * size.sum()
        )
    for state, counts in means.in_force.items():
        np.testing.assert_allclose(
            counts, expected.in_force[state], rtol=0, atol=ALLOWED * len(policies)
        )


@pytest.mark.parametrize(
    "table", [e.Table(DEATHS[:96]), TABLE.scaled(2.5)], ids=["closed", "steep"]
)
def test_mean_reserves_hold_for_lives_that_outlast_the_technical_table(table):
    technical = replace(TECHNICAL, rates={"mortality": table})
    model = Model(ANNUITY, technical, MARKET, sums_instalments=True)
    policies = priced(ANNUITY, lives(RETIRED, False))
    summed, expected = (
        figures(own, policies)[1] for own in (model, model.with_instalments_on_nodes)
    )
    allowed = ALLOWED * policies.amounts["benefit"].sum()
    np.testing.assert_allclose(
        summed.technical_reserve, expected.technical_reserve, rtol=0, atol=allowed
    )


@pytest.mark.parametrize("summed", [True, False])
def test_a_certain_surrender_pays_the_reserve_of_its_first_moment(summed):
    """Without deaths or technical interest, the reserve is the premiums paid."""
    basis = e.Basis(e.FlatInterest(0.0), {"mortality": e.Makeham(0.0)})
    certain = e.Table(np.array([[0.0, 0.0, 0.0, 1.0]]), first_age=None)
    market = e.Basis(e.FlatInterest(0.05), {**basis.rates, "surrender": certain})
    product = replace(PLAIN_ENDOWMENT, options=e.Options(True))
    policies = Policies.of(40.3, duration=2.95, term=10, amounts={"benefit": 1200, "premium": 120})
    values = value_policies(Model(product, basis, market, sums_instalments=summed), policies)
    # The third anniversary's premium is paid, and surrender follows at the intensity CERTAIN.
    expected = np.exp(-0.05 * 0.05) * (370 * CERTAIN / (CERTAIN + 0.05) - 10)
    assert values.market_value[0] == pytest.approx(expected, abs=ALLOWED * 1200)


def test_a_monthly_annuity_is_the_plain_sum_of_its_instalments():
    policies = replace(lives(RETIRED, False), mortality_loading=np.ones(24))
    policies = replace(policies, amounts={"benefit": np.ones(24), "premium": np.zeros(24)})
    basis = e.Basis(CURVE, {"mortality": TABLE})
    model = Model(ANNUITY, basis, basis, benefits_paid=False, sums_instalments=True)
    hazard = np.r_[0, np.cumsum(-np.log1p(-DEATHS))]
    log_discount = np.r_[0, -TERMS * np.log1p(SPOT_RATES)]
    expected = []
    for age, duration in zip(policies.issue_age, policies.duration, strict=True):
        due = np.arange(12 * 70) / 12
        due = due[(due > duration - 1e-9) & (age + due < 116 + 1e-9)]
        lost = np.interp(age + due, range(117), hazard)
        lost -= np.interp(age + max(duration, 0), range(117), hazard)
        expected.append(
            np.exp(np.interp(due - duration, range(151), log_discount) - lost).sum() / 12
        )
    np.testing.assert_allclose(
        value_policies(model, policies).market_value, expected, rtol=0, atol=ALLOWED
    )


def test_a_pension_needs_few_nodes():
    model, policies = Model(PENSION, TECHNICAL, MARKET), priced(PENSION, lives(WORKING, False))
    summed, on_nodes = (
        ModelPoints.of(replace(model, sums_instalments=flag), policies).nodes.mean()
        for flag in (True, False)
    )
    assert summed < on_nodes / 5


@pytest.mark.parametrize("case", ["pension", "a surrender charge", "the oldest"])
def test_a_policy_has_the_same_value_alone_to_the_last_digit(case):
    product, market, *kind = CASES[case]
    policies = priced(product, lives(*kind))
    model = Model(product, TECHNICAL, market, sums_instalments=True)
    together, _ = figures(model, policies)
    for row in range(0, len(policies), 2):
        alone, _ = figures(model, policies.take(slice(row, row + 1)))
        np.testing.assert_array_equal(alone[:, 0], together[:, row])


def test_policies_that_share_a_schedule_have_the_values_that_they_have_alone():
    product = e.templates.term(AT_ONCE)
    policies = Policies.of(np.arange(30.0, 50), duration=3.25, term=15, year=YEAR)
    policies, model = (
        priced(product, policies),
        Model(product, TECHNICAL, MARKET, sums_instalments=True),
    )
    assert ModelPoints.of(model, policies).share_schedules
    alone = [figures(model, policies.take(slice(k, k + 1)))[0][:, 0] for k in range(len(policies))]
    np.testing.assert_allclose(figures(model, policies)[0], np.transpose(alone), rtol=1e-13)


@pytest.mark.parametrize(
    ("product", "steps"),
    [
        (ANNUITY, 12),
        (e.templates.term(MONTHLY), None),
        (e.templates.endowment(replace(AT_ONCE, premium_frequency=2)), None),
        (annuity(cash_refund=True), None),
        (replace(ENDOWMENT, options=e.Options(True, surrender_of="premiums_paid")), None),
    ],
)
def test_instalments_keep_their_nodes_where_that_costs_little_or_a_sum_follows_them(product, steps):
    model = Model(product, TECHNICAL, MARKET, steps, sums_instalments=True)
    assert model.dates == model.with_instalments_on_nodes.dates
