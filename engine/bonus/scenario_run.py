"""Running a fund through one block of scenarios: preparing the kernel's inputs and results."""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.bonus import fund_kernel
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
from ultimo.engine.bonus.rules import Contribution, FixedRate, Fund, Investment, Kappa
from ultimo.engine.bonus.unit_equations import UnitEquations
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.simd import SIMD_WIDTH, padded
from ultimo.engine.numerics.vector_math import exp
from ultimo.engine.scenarios.prices import Prices, Scenarios

QUANTITIES = ("technical_reserve", "market_reserve", "second_order_rate", "bonus_cash_flow")
"""What is recorded of each cohort by year, in money of its time. Its dividend base comes last."""
RATE, BASE = QUANTITIES.index("second_order_rate"), len(QUANTITIES)

MARTINGALES = ("deflator", "bond", "equity")
TEST_TERM = 10.0
"""The remaining term, in years, of the bond in the martingale test."""


@dataclass(frozen=True, eq=False)
class RunInputs:
    """What all blocks of a fund's scenarios share. Today's ``forward`` rates are by node.

    The ``floored`` units and ``projected`` sums of ``CohortInputs`` each come with their cohort's
    position.
    """

    fund: Fund
    equations: UnitEquations
    tables: FundTables
    forward: Floats
    holder_counts: tuple[HolderCounts, ...]
    floored: tuple[tuple[int, tuple[FlooredUnits, ...], ContributionInterest], ...]
    projected: tuple[tuple[int, Floats], ...]


@dataclass(frozen=True, eq=False)
class ScenarioOutcomes:
    """What happened in each scenario, which is the last axis of every array.

    Three are deflated totals: the ``bonus`` paid, [cohort], the ``guaranteed`` payments, and the
    assets ``left`` at the end. The rest are by year: the ``assets``, the ``martingales``, [year,
    MARTINGALES], and the ``cohorts``' records, [year, cohort, QUANTITIES and then the dividend
    base].
    """

    bonus: Floats
    guaranteed: Floats
    left: Floats
    assets: Floats
    martingales: Floats
    cohorts: Floats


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
        self.rates = zeros(years, cohorts)
        """Second-order less technical rates, [year, cohort, scenario], except under kappa."""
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
        self._mix, self.state.fund[FundRow.HEDGE_RATIO] = mix, mix.hedge
        self._trades = bool(np.any(mix.equity) or np.any(mix.bonds))

    def run(self) -> ScenarioOutcomes:
        """Project the fund through all the nodes of its timeline."""
        times, maturities = self.timeline.times, self.inputs.equations.maturities
        period = self.timeline.steps_per_year + 1
        for prices in self.scenarios.prices(times, maturities, self.numbers):
            if self._floored or self.inputs.projected:
                self._sums, self._sums_from = self._floored_sums(prices), prices.first
            self.advance(prices)
            for date in range(-prices.first % period, len(prices.bonds), period):
                year = (prices.first + date) // period
                self._year_ends.bonds[year] = prices.bonds[date]
                self._year_ends.index[year] = prices.index[date]
        if not np.isfinite(self.state.fund[FundRow.ASSETS]).all():
            raise ModelError("the fund's assets overflow: its dividends or scenarios are too wild")
        return self._outcomes()

    def advance(self, prices: Prices, *, arrive: bool = True, depart: bool = True) -> None:
        """Go through the dates of ``prices``; ``fund_kernel.advance`` explains the flags."""
        is_kappa = isinstance(self.inputs.fund.dividends, Kappa)
        growth = self._no_growth if is_kappa else self._growth(prices)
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
        for k, projected in self.inputs.projected:
            own = projected[prices.nodes, :, self.numbers.start : self.numbers.stop]
            sums[: len(own), k] += own
        return padded(sums)

    def _growth(self, prices: Prices) -> Floats:
        """Give the dividends of a fixed rate or of contributions, [date, cohort, scenario].

        They are shares of the dividend base. Those of a rule from Python are 0 here, as it buys its
        units itself.
        """
        tables, rule, nodes = self.inputs.tables, self.inputs.fund.dividends, prices.nodes
        technical = tables.cohorts[nodes, :, CohortColumn.TECHNICAL_RATE, None]
        rate = earned = np.zeros((len(technical), *self.rates.shape[1:]))
        if isinstance(rule, FixedRate):
            rate = earned = earned + np.maximum(rule.force_of_interest - technical, 0.0)
        elif isinstance(rule, Contribution):
            forward = self.inputs.forward[nodes, None, None]
            short = earned + forward + prices.rate_deviation[:, None]
            short = np.maximum(short, technical) if rule.floor else short
            # Interest at the forward rate is in the grants.
            rate, earned = rule.share * (short - technical), rule.share * (short - forward)
        is_year = self.timeline.is_year[nodes]
        self.rates[tables.year[nodes][is_year]] = rate[is_year]
        return exp(earned * tables.weight[nodes, None, None]) - 1

    def _returns(self, prices: Prices) -> Floats:
        """Give the deflated return on equity and bonds in each step, [date, scenario]."""
        mix, factor_loadings, last = (
            self._mix,
            self.inputs.equations.maturities.factor_loadings,
            self._last,
        )
        elapsed = np.diff(
            self.timeline.times[prices.nodes], prepend=self.timeline.times[last.first]
        )
        sold = np.einsum("dc,dcs->ds", factor_loadings(mix.bond_term - elapsed), prices.bonds)
        earlier = np.concatenate([last.bonds, prices.bonds[:-1]])
        bought = np.einsum("c,dcs->ds", factor_loadings(np.array(mix.bond_term)), earlier)
        shares = prices.index / np.concatenate([last.index, prices.index[:-1]])
        return np.asarray(mix.bonds * (sold / bought - 1) + mix.equity * (shares - 1))

    def _outcomes(self) -> ScenarioOutcomes:
        """Collect the kernel's records, with those by year in money of their time."""
        tables, state, prices = self.inputs.tables, self.state, self._year_ends
        rows, discount = (
            np.moveaxis(state.cohorts_by_year, 2, 0),
            tables.discount[tables.year >= 0, None, None],
        )
        technical, idle, least = np.moveaxis(tables.cohorts[tables.year >= 0], 2, 0)[..., None]
        deflator, base = prices.bonds[:, :1] * discount, rows[CohortRow.TECHNICAL_RESERVE] - idle
        quantities = (
            rows[CohortRow.TECHNICAL_RESERVE] / discount,
            rows[CohortRow.MARKET_RESERVE] / deflator,
            technical + (rows[CohortRow.EXCESS_RATE] + self.rates) * (least > 0),
            np.diff(
                rows[CohortRow.NOMINAL_BONUS],
                axis=0,
                append=state.cohorts[None, :, CohortRow.NOMINAL_BONUS],
            ),
            base * (base > least),
        )
        factor_loadings = self.inputs.equations.maturities.factor_loadings(np.array(TEST_TERM))
        tested = (
            prices.bonds[:, 0],
            np.einsum("c,ycs->ys", factor_loadings, prices.bonds),
            prices.index,
        )
        return ScenarioOutcomes(
            bonus=state.cohorts[:, CohortRow.DEFLATED_BONUS],
            guaranteed=state.fund[FundRow.GUARANTEED_PAID],
            left=state.fund[FundRow.ASSETS],
            assets=state.assets_by_year / deflator[:, 0],
            martingales=np.stack(tested, axis=1),
            cohorts=np.stack(quantities, axis=2),
        )
