"""Running a fund through one block of scenarios: preparing the kernel's inputs and results."""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.bonus import fund_kernel
from ultimo.engine.bonus.asset_portfolio import OpeningAssets, excess_returns
from ultimo.engine.bonus.cohort_inputs import HolderCounts
from ultimo.engine.bonus.floored_units import ContributionInterest, FlooredRun, FlooredUnits
from ultimo.engine.bonus.fund_tables import (
    CohortColumn,
    CohortRow,
    FlooredSum,
    FundRow,
    FundState,
    FundTables,
    ScenarioInputs,
)
from ultimo.engine.bonus.management import Smoothed, in_year
from ultimo.engine.bonus.outcomes import TEST_TERM, ScenarioOutcomes
from ultimo.engine.bonus.rules import Contribution, FixedRate, Fund, Investment, Kappa
from ultimo.engine.bonus.unit_equations import UnitEquations
from ultimo.engine.errors import ModelError
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.simd import SIMD_WIDTH, padded
from ultimo.engine.numerics.vector_math import exp
from ultimo.engine.scenarios.prices import CertaintyEquivalent, Prices, Scenarios


@dataclass(frozen=True, eq=False)
class RunInputs:
    """What all blocks of a fund's scenarios share. Today's ``forward`` rates are by node.

    The ``floored`` units and ``projected`` sums of ``CohortInputs`` each come with their cohort's
    position.

    The fields from ``opening`` on serve a managed fund. It has the holdings, if any. The technical
    ``reserve`` and the with-profit ``claims`` until the next node, [node, cohort], are of what is
    guaranteed today, and ``surrender`` is [node, SurrenderSum, cohort].
    """

    fund: Fund
    equations: UnitEquations
    curve: Interest
    tables: FundTables
    forward: Floats
    holder_counts: tuple[HolderCounts, ...]
    floored: tuple[tuple[int, tuple[FlooredUnits, ...], ContributionInterest], ...]
    projected: tuple[tuple[int, Floats], ...]
    opening: OpeningAssets | None
    reserve: Floats
    claims: Floats
    surrender: Floats

    @cached_property
    def least_liability(self) -> float:
        """A liability that is too small a part of the fund's largest to be more than rounding."""
        return 1e-9 * float(np.abs(self.reserve).max())


class ScenarioRun:
    """One block of scenarios under built-in rules: the kernel's state and the work around it."""

    def __init__(self, inputs: RunInputs, scenarios: Scenarios, numbers: range) -> None:
        """Start the scenarios with these ``numbers`` from the opening assets and no new units."""
        self.inputs, self.scenarios, self.numbers = inputs, scenarios, numbers
        self.timeline, tables = inputs.equations.timeline, inputs.tables
        years, cohorts, places = self.timeline.years + 1, tables.order.shape[1], tables.pools.places

        def zeros(*shape: int) -> Floats:
            return np.zeros((*shape, len(numbers)))

        shapes = (
            (len(FundRow),),
            (cohorts, len(CohortRow)),
            (years,),
            (years, cohorts, fund_kernel.YEAR_END_ROWS),
        )
        rows = [padded(zeros(*shape)) for shape in shapes]
        units = np.zeros((math.ceil(len(numbers) / SIMD_WIDTH), places[-1], SIMD_WIDTH))
        units[:, places[:-1][np.diff(places) > 0]] = 1.0  # no pool has grown yet
        self._padded = FundState(units, *rows)
        self.state = FundState(units, *(row[..., : len(numbers)] for row in rows))
        self.state.fund[FundRow.ASSETS] = inputs.fund.assets
        self._padded.cohorts[:, CohortRow.IN_FORCE] = 1.0
        self.rates = zeros(years, cohorts)
        """Second-order less technical rates, [year, cohort, scenario], except under kappa."""
        self._in_force = zeros(years, cohorts) + 1
        terms = inputs.equations.maturities.terms
        self._year_ends = Prices(0, zeros(years, terms), zeros(years), zeros(years))
        self._last = Prices(0, zeros(1, terms) + 1, zeros(1) + 1, zeros(1) + 1)
        self._no_returns, self._no_growth = padded(zeros(1)), padded(zeros(0, 0))
        self._floored = [
            (k, FlooredRun(floored, interest, inputs.equations, len(numbers)))
            for k, floored, interest in inputs.floored
        ]
        self._sums, self._sums_from = padded(zeros(0, 0, 0)), 0
        investment = inputs.fund.investment
        self.invest(Investment() if callable(investment) else investment)

    def invest(self, mix: Investment) -> None:
        """Invest in this mix from the next departure from a node."""
        if np.any(mix.equity) and not self.scenarios.has_equity:
            raise ModelError("the fund invests in equity, but the scenarios have no equity index")
        if np.any(mix.property) and not self.scenarios.has_property:
            raise ModelError("the fund invests in property, but the scenarios have no index of it")
        self._mix, self.state.fund[FundRow.HEDGE_RATIO] = mix, mix.hedge
        self._trades = bool(np.any(mix.equity) or np.any(mix.bonds) or np.any(mix.property))

    def run(self) -> ScenarioOutcomes:
        """Project the fund through all the nodes of its timeline."""
        times, maturities = self.timeline.times, self.inputs.equations.maturities
        for prices in self.scenarios.prices(times, maturities, self.numbers):
            if self._floored or self.inputs.projected:
                self._sums, self._sums_from = self._floored_sums(prices), prices.first
            self.advance(prices)
            for date in np.flatnonzero(self.timeline.is_year[prices.nodes]):
                year = self.inputs.tables.year[prices.first + date]
                self._year_ends.bonds[year] = prices.bonds[date]
                self._year_ends.index[year] = prices.index[date]
                self._year_ends.property_index[year] = prices.property_index[date]
        if not np.isfinite(self.state.fund[FundRow.ASSETS]).all():
            raise ModelError("the fund's assets overflow: its dividends or scenarios are too wild")
        return self._outcomes()

    def advance(self, prices: Prices, *, arrive: bool = True, depart: bool = True) -> None:
        """Go through the dates of ``prices``; ``fund_kernel.advance`` explains the flags."""
        is_kappa = isinstance(self.inputs.fund.dividends, Kappa)
        growth = self._no_growth if is_kappa or not depart else self._growth(prices)
        returns = self._returns(prices) if self._trades and arrive else self._no_returns
        sums = self._sums[prices.first - self._sums_from :]
        at_dates = ScenarioInputs(prices.bonds, padded(returns), padded(growth), sums)
        fund_kernel.advance(
            self.inputs.tables, self._padded, at_dates, prices.first, arrive, depart
        )
        if self._trades and depart:
            self._last = prices.last()

    def _floored_sums(self, prices: Prices) -> Floats:
        """Give the sums over floored units, [date, cohort, FlooredSum, scenario]."""
        sums = np.zeros(
            (len(prices.bonds), len(self.state.cohorts), len(FlooredSum), len(self.numbers))
        )
        for k, run in self._floored:
            sums[:, k] += run.advance(prices)
        is_certain = isinstance(self.scenarios, CertaintyEquivalent)
        columns = slice(-1, None) if is_certain else slice(self.numbers.start, self.numbers.stop)
        for k, projected in self.inputs.projected:
            own = projected[prices.nodes, :, columns]
            sums[: len(own), k] += own
        return padded(sums)

    def _growth(self, prices: Prices) -> Floats:
        """Give the dividends of a declared rate or of contributions, [date, cohort, scenario].

        They are shares of the dividend base, and yearly rates at a year end. Those of a rule from
        Python are 0 here, as it buys its units itself.
        """
        tables, rule, nodes = self.inputs.tables, self.inputs.fund.dividends, prices.nodes
        technical = tables.cohorts[nodes, :, CohortColumn.TECHNICAL_RATE, None]
        rate = earned = np.zeros((len(technical), *self.rates.shape[1:]))
        if isinstance(rule, FixedRate | Smoothed):
            rate = earned = earned + self._declared_excess(nodes)
        elif isinstance(rule, Contribution):
            forward = self.inputs.forward[nodes, None, None]
            short = earned + forward + prices.rate_deviation[:, None]
            short = np.maximum(short, technical) if rule.floor else short
            # Interest at the forward rate is in the grants.
            rate, earned = rule.share * (short - technical), rule.share * (short - forward)
        is_year = self.timeline.is_year[nodes]
        self.rates[tables.year[nodes][is_year]] = rate[is_year]
        growth = exp(earned * tables.weight[nodes, None, None]) - 1
        is_end = ~self.timeline.is_middle[nodes]
        growth[is_end] = earned[is_end]
        return np.asarray(growth)

    def _declared_excess(self, nodes: slice) -> Floats:
        """Give the declared force less the technical one, at least 0, [date, cohort, scenario].

        A step that lies in two of the fund's years gets the mean over its length.
        """
        technical = self.inputs.tables.cohorts[nodes, :, CohortColumn.TECHNICAL_RATE, None]
        years, share = self.timeline.fund_years(self.inputs.fund.year_end, nodes)
        first, second = (
            np.maximum(self._declared_force(own)[:, None] - technical, 0.0)
            for own in (years, years + (share > 0))
        )
        return np.asarray(first + share[:, None, None] * (second - first))

    def _declared_force(self, years: Ints) -> Floats:
        """Give the fixed second-order force of interest in each of these years, [year, 1]."""
        rule = self.inputs.fund.dividends
        assert isinstance(rule, FixedRate)
        return np.array([[in_year(rule.force_of_interest, year)] for year in years])

    def _returns(self, prices: Prices) -> Floats:
        """Give the mix's return above cash in each step, [date, scenario]."""
        mix, equations = self._mix, self.inputs.equations
        bonds, equity, land = excess_returns(self._last, prices, equations, mix.bond_term)
        return np.asarray(mix.bonds * bonds + mix.equity * equity + mix.property * land)

    def _outcomes(self) -> ScenarioOutcomes:
        """Collect the kernel's records, with those by year in money of their time."""
        tables, state, prices = self.inputs.tables, self.state, self._year_ends
        rows, discount = (
            np.moveaxis(state.cohorts_by_year, 2, 0),
            tables.discount[tables.year >= 0, None, None],
        )
        columns = np.moveaxis(tables.cohorts[tables.year >= 0], 2, 0)[..., None]
        technical, least = columns[CohortColumn.TECHNICAL_RATE], columns[CohortColumn.LEAST_BASE]
        deflator = prices.bonds[:, :1] * discount

        def in_years(row: CohortRow) -> Floats:
            return np.asarray(np.diff(rows[row], axis=0, append=state.cohorts[None, :, row]))

        quantities = (
            rows[CohortRow.TECHNICAL_RESERVE] / discount,
            rows[CohortRow.MARKET_RESERVE] / deflator,
            technical + (rows[CohortRow.EXCESS_RATE] + self.rates) * (least > 0),
            in_years(CohortRow.NOMINAL_BONUS),
            rows[CohortRow.DIVIDEND_BASE],
        )
        factor_loadings = self.inputs.equations.maturities.factor_loadings(np.array(TEST_TERM))
        tested = (
            prices.bonds[:, 0],
            np.einsum("c,ycs->ys", factor_loadings, prices.bonds),
            prices.index,
            *([prices.property_index] if self.scenarios.has_property else []),
        )
        own = tables.coefficients[tables.year >= 0, : len(state.cohorts)]
        guaranteed = self._in_force * np.einsum("ykc,ycs->yks", own, prices.bonds)
        so_far = rows[CohortRow.MARKET_RESERVE] - guaranteed + rows[CohortRow.DEFLATED_BONUS]
        in_all = state.cohorts[None, :, CohortRow.DEFLATED_BONUS]
        return ScenarioOutcomes(
            bonus=state.cohorts[:, CohortRow.DEFLATED_BONUS],
            guaranteed=state.fund[FundRow.GUARANTEED_PAID],
            left=state.fund[FundRow.ASSETS],
            assets=state.assets_by_year / deflator[:, 0],
            martingales=np.stack(tested, axis=1),
            cohorts=np.stack(quantities, axis=2),
            flows=in_years(CohortRow.DEFLATED_BONUS).sum(axis=1, keepdims=True),
            granted=np.diff(so_far, axis=0, append=in_all).sum(axis=1),
            short_rate=self.inputs.forward[tables.year >= 0, None] + prices.rate_deviation,
            decisions=np.empty((len(discount), 0, len(self.numbers))),
        )
