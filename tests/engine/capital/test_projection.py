"""Each future year's losses, against stressed valuations that start afresh in that year.

The book is of pensions with disability, monthly payments, surrender and free policies.
"""

from dataclasses import replace

import numpy as np
import pytest

from ultimo import engine
from ultimo.data.solvency import rule_set
from ultimo.engine.bases import stresses
from ultimo.engine.bases.probability_shocks import ProbabilityShock as Shock
from ultimo.engine.capital.projection import project
from ultimo.engine.capital.underwriting import Calibration, Exposure
from ultimo.engine.interest.curves import YieldCurve
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies, with_premiums

AGES = np.arange(111)
MORTALITY = engine.Table(np.minimum(0.0005 + 1e-5 * 1.11**AGES, 0.6))
RATES = {
    "mortality": MORTALITY,
    "disabled_mortality": MORTALITY.scaled(1.5),
    "disability": engine.Makeham(0.002, 2e-5, 1.12).between(until_age=65),
    "recovery": engine.Makeham(0.0, 2.0, 0.95).between(until_age=65),
}
OPTIONS = {
    "surrender": engine.Table([[0.06, 0.05, 0.03]], None),
    "free_policy": engine.Makeham(0.02),
}
TERMS = engine.Terms(premium_frequency=12, benefit_frequency=12)
PENSION = replace(
    engine.templates.pension(TERMS, 65),
    options=engine.Options(surrender=True, free_policy=True, surrender_share=(0.97,)),
)
TECHNICAL = engine.Basis(engine.FlatInterest.effective(0.03), RATES)
POLICIES = with_premiums(
    PENSION,
    TECHNICAL,
    Policies.of(
        [41.3, 50.0, 44.6], duration=[6.45, 4.0, 11.2], state=[0, 0, 1], count=[3, 2, 1],
        amounts={"benefit": 12_000},
    ),
)  # fmt: skip
SIZES = {k: v for k, v in rule_set("eu_2015").tables["life"].items() if "group" not in k}
DEATHS = ("mortality", "disabled_mortality")
EXPOSURE = Exposure(Calibration(**SIZES), DEATHS, ["disability"], ["recovery"])


def model_at(year, level):
    """The model as it is expected to be so many years on, on a rising curve around a level."""
    terms = np.arange(1.0, 121)
    logs = np.r_[0, terms * (level - 0.004 * np.exp(-terms / 10))]
    curve = YieldCurve(terms[:90], (logs[year + 1 :][:90] - logs[year]) / terms[:90], "continuous")
    prices = 1.02**year
    expenses = engine.Expenses(
        per_policy=4 * prices, per_surrender=3 * prices, per_annuity=5 * prices, inflation=0.02,
        per_premium=0.001, frequency=12,
    )  # fmt: skip
    market = engine.Basis(curve, RATES | OPTIONS, expenses)
    return Model(PENSION, TECHNICAL, market, 4, benefits_paid=False, sums_instalments=True)


def in_force(model, year):
    """The expected policies: by state, and paying or free with their mean factor."""
    columns = []
    for k in range(len(POLICIES)):
        (block,) = blocks(model, POLICIES.take(slice(k, k + 1)))
        node = block.grid.nodes_at(np.array([float(year)]))[0, 0]
        paying, free, weighted = block.probabilities.at_nodes[:, node, 0].reshape(3, 2)
        columns += [(k, j, paying[j], 1.0) for j in range(2) if paying[j]]
        columns += [(k, j, free[j], weighted[j] / free[j]) for j in range(2) if free[j]]
    rows, state, share, factor = map(np.array, zip(*columns, strict=True))
    own = POLICIES.take(rows)
    return replace(
        own, duration=own.duration + year, state=state, count=own.count * share,
        free_policy_factor=factor,
    )  # fmt: skip


def afresh(model, policies):
    """Each sub-module from whole valuations on a stressed basis."""

    def values(market):
        return value_policies(replace(model, market=market), policies).market_value

    base, market = values(model.market), model.market

    def change(**shocks):
        return values(stresses.with_probabilities(market, PENSION, shocks)) - base

    def rises(changes):
        return np.maximum(changes, 0).sum()

    inception = [Shock(1.35, since=0, until=1), Shock(1.25, since=1)]
    converted = market.rates["free_policy"] + engine.Mass(1.0, stresses._AT_ONCE)
    leaving = (
        values(stresses.with_mass_lapse(market, PENSION, 1.0)),
        values(replace(market, rates={**market.rates, "free_policy": converted})),
    )
    return {
        "best_estimate": base.sum(),
        "mortality": rises(change(**dict.fromkeys(DEATHS, (Shock(1.15),)))),
        "longevity": rises(change(**dict.fromkeys(DEATHS, (Shock(0.8),)))),
        "catastrophe": rises(change(**dict.fromkeys(DEATHS, (Shock(add=0.0015, until=1),)))),
        "disability": change(disability=inception, recovery=[Shock(0.8)]).sum(),
        "expense": (values(stresses.with_expenses(market, 1.1, 0.01)) - base).sum(),
        "revision": (values(stresses.with_annuities(market, 1.03)) - base).sum(),
        "lapse_up": rises(change(**dict.fromkeys(OPTIONS, (Shock(1.5),)))),
        "lapse_down": rises(change(**dict.fromkeys(OPTIONS, (Shock(0.5, max_change=0.2),)))),
        "lapse_mass": 0.4 * rises(np.maximum(*leaving) - base),
    }


@pytest.mark.parametrize("level", [0.01, 0.06], ids=["leaving gains", "leaving loses"])
def test_future_losses_are_those_of_valuations_started_then(level):
    """On either curve an option has one sign at all dates, so a stress need not choose dates."""
    today = model_at(0, level)
    found = project(today, POLICIES, EXPOSURE, {}).by_year
    for year in (0, 1, 7, 20):
        expected = afresh(model_at(year, level), in_force(today, year))
        for risk, amount in expected.items():
            assert found[risk][year] == pytest.approx(amount, rel=1e-6, abs=1e-4), (year, risk)
    assert found["lapse_down" if level < 0.03 else "lapse_mass"][7] > 1000
