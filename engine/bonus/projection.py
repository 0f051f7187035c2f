"""Assembling a fund's tables from its cohorts, and projecting it through blocks of scenarios."""

import math
from collections.abc import Sequence

import numpy as np

from ultimo.engine.bonus.asset_portfolio import OpeningAssets
from ultimo.engine.bonus.cohort_inputs import CohortInputs
from ultimo.engine.bonus.floored_units import ContributionInterest
from ultimo.engine.bonus.fund_tables import FundTables, Pools
from ultimo.engine.bonus.managed_run import ManagedRun
from ultimo.engine.bonus.outcomes import ScenarioOutcomes
from ultimo.engine.bonus.rules import Contribution, Fund, Investment, Kappa
from ultimo.engine.bonus.scenario_run import RunInputs, ScenarioRun
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.bonus.unit_equations import UnitEquations, UnitTables
from ultimo.engine.bonus.user_rules import UserRulesRun
from ultimo.engine.errors import ModelError
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.simd import SIMD_WIDTH
from ultimo.engine.scenarios.prices import CertaintyEquivalent, Scenarios

_LEAST = 1e-7  # of a cohort's largest reserve: less is rounding error, and gets no rate


class FundProjection:
    """A fund with the inputs of its cohorts, ready to be projected through scenarios."""

    def __init__(
        self,
        fund: Fund,
        cohorts: Sequence[CohortInputs],
        equations: UnitEquations,
        curve: Interest,
    ) -> None:
        """Assemble the tables; ``curve`` is today's market curve, which the cohorts share."""
        forward, rule = equations.timeline.force(curve), fund.dividends
        floored = tuple(
            (k, c.floored, ContributionInterest(rule, c.technical_rate, forward))
            for k, c in enumerate(cohorts)
            if c.floored and isinstance(rule, Contribution)
        )
        self.inputs = RunInputs(
            fund,
            equations,
            curve,
            _tables(fund, cohorts, equations, curve),
            forward,
            tuple(counts for cohort in cohorts for counts in cohort.holder_counts),
            floored,
            tuple((k, sums) for k, cohort in enumerate(cohorts) for sums in cohort.projected),
            OpeningAssets.of(fund.holdings, equations, curve) if fund.holdings else None,
            _by_cohort(cohorts, "reserve"),
            -np.diff(_by_cohort(cohorts, "claims"), axis=0, append=0.0),
            _by_cohort(cohorts, "surrender").swapaxes(0, 1),
        )

    def run(
        self, scenarios: Scenarios, numbers: range, width: int | None = None
    ) -> ScenarioOutcomes:
        """Project the scenarios with these ``numbers``, ``width`` (an even number) at a time.

        Antithetic pairs must be whole. Results do not depend on the width, which by default is
        smaller where the units would not fit in the processor's cache.
        """
        fund, kind = self.inputs.fund, ScenarioRun
        if fund.is_managed or callable(fund.dividends) or callable(fund.investment):
            kind = ManagedRun if fund.is_managed else UserRulesRun
        # A managed fund spends its time in Python, once for each block.
        is_wide = fund.is_managed and not callable(fund.dividends)
        width = width or (1024 if is_wide or self.inputs.tables.pools.places[-1] <= 32 else 256)
        parts = [
            kind(self.inputs, scenarios, numbers[first : first + width]).run()
            for first in range(0, len(numbers), width)
        ]
        return ScenarioOutcomes.joined(parts)

    def certain(self) -> ScenarioOutcomes:
        """Project the certainty-equivalent scenario, in which all assets earn the forward rates."""
        return self.run(CertaintyEquivalent(), range(1))

    def opening_investment(self) -> Investment:
        """Give the mix that the fund's strategy and any de-risking choose at the valuation date."""
        return ManagedRun(self.inputs, CertaintyEquivalent(), range(1)).opening_investment()


def _by_cohort(cohorts: Sequence[CohortInputs], name: str) -> Floats:
    """Stack a field of the cohorts' inputs along a last axis."""
    return np.stack([getattr(cohort, name) for cohort in cohorts], axis=-1)


def _kappa(fund: Fund, timeline: Timeline, late: Floats, base: Floats) -> Floats:
    """Give the yearly share of the buffer that each node declares; none under another rule.

    What is added to dated benefits, the ``late`` cash on a ``base``, has used up some of the time
    of the next step. So the fund spends its share of the buffer exactly while it has policies.
    """
    if not isinstance(fund.dividends, Kappa):
        return np.empty(0)
    used = np.cumsum(np.divide(late, base, out=np.zeros_like(late), where=base > 0))
    middles, shares = np.flatnonzero(timeline.is_middle), np.ones_like(late)
    shares[middles] -= np.diff(used[middles - 1], prepend=0.0) * timeline.steps_per_year
    return fund.dividends.kappa * np.maximum(shares, 0.0)


def _tables(
    fund: Fund, cohorts: Sequence[CohortInputs], equations: UnitEquations, curve: Interest
) -> FundTables:
    """Join the cohorts' accounts, after one account for each cohort's guaranteed payments."""
    parts = [(k, units) for k, cohort in enumerate(cohorts) for units in cohort.units]
    if not any(c.units or c.pooled is not None or c.floored or c.projected for c in cohorts):
        raise ModelError("the fund has no policy with a benefit that bonus can buy")
    rate, reserve, base, value = (
        _by_cohort(cohorts, name) for name in ("technical_rate", "reserve", "base", "value")
    )
    late, paid = _by_cohort(cohorts, "dated")
    lag = np.divide(late, paid, out=np.zeros_like(late), where=paid > 0)
    cash = -np.diff(value, axis=0, append=0.0)
    units = UnitTables.joined([equations.guaranteed(reserve, cash), *(units for _, units in parts)])
    owners = np.array([k for k, tables in parts for _ in range(tables.accounts)], dtype=np.int64)
    changes = (units.stay != 1).any(axis=0)
    has_value = (units.reserve != 0) | (units.coefficients[..., 0] != 0)
    # Units that are worthless for a while must still run off, if their account has a value later.
    has_value[:, changes] = np.logical_or.accumulate(has_value[::-1, changes])[::-1]
    is_source = np.broadcast_to(np.isin(np.arange(units.accounts), units.sources), has_value.shape)
    least = np.broadcast_to(_LEAST * np.abs(base).max(axis=0), base.shape)
    timeline = equations.timeline
    return FundTables(
        kappa=_kappa(fund, timeline, late.sum(axis=1), base.sum(axis=1)),
        weight=timeline.weight,
        year=np.where(timeline.is_year, timeline.times, -1).astype(np.int64),
        discount=curve.discount(timeline.times),
        guaranteed_cash=cash.sum(axis=1),
        cohorts=np.stack([rate, reserve - base, least, cash, late, lag], axis=-1),
        order=np.argsort(rate, axis=1, kind="stable"),
        accounts=np.stack(
            [
                has_value,
                is_source,
                units.reserve,
                units.cash,
                units.purchase,
                units.grant,
                units.stay,
            ],
            axis=-1,
        ),
        coefficients=units.coefficients,
        grown=units.grown,
        transfers=units.transfers,
        owner=np.r_[np.arange(len(cohorts)), owners],
        starts=len(cohorts) + np.searchsorted(owners, np.arange(len(cohorts) + 1)),
        links=np.stack([units.sources, units.targets], axis=1),
        pools=_pools(cohorts, equations, units.accounts),
    )


def _pools(cohorts: Sequence[CohortInputs], equations: UnitEquations, accounts: int) -> Pools:
    """Join the cohorts' pools, whose units come after those of so many ``accounts``."""
    layout, tables, places = equations.valued_vintages, [np.empty((0, SIMD_WIDTH))], [accounts]
    rows = np.full((len(layout.outputs), len(cohorts)), -1)
    terms = equations.maturities.terms
    opening = np.zeros((*rows.shape, terms))
    for k, cohort in enumerate(cohorts):
        room = 0
        if cohort.pooled is not None:
            pool, opening[:, k] = equations.valued(cohort.pooled)
            nodes = layout.nodes_of(pool)
            rows[:nodes, k] = sum(map(len, tables)) + layout.starts[:nodes]
            room = 1 + SIMD_WIDTH * math.ceil(layout.opened[nodes] / SIMD_WIDTH) + terms
            tables.append(pool)
        places.append(places[-1] + room)
    described = layout.kinds, layout.opened, layout.outputs, opening, equations.unshift
    return Pools(np.concatenate(tables), rows, np.array(places), *described)
