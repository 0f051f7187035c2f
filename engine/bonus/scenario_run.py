"""A fund's course through one block of scenarios: what goes into the kernel, and what comes out."""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.bonus import fund_kernel as stepping
from ultimo.engine.bonus.cohort_inputs import HolderCounts
from ultimo.engine.bonus.floored_units import ContributionInterest, FlooredRun, FlooredUnits
from ultimo.engine.bonus.fund_kernel import ARRIVE, DEPART, State, Tables
from ultimo.engine.bonus.rules import Contribution, FixedRate, Fund, Investment, Kappa
from ultimo.engine.bonus.unit_equations import UnitEquations
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.simd import PACK, whole_packs
from ultimo.engine.numerics.vector_math import exp
from ultimo.engine.scenarios.prices import Prices, Scenarios

QUANTITIES = ("technical_reserve", "market_reserve", "second_order_rate", "bonus_cash_flow")
"""What is recorded of each cohort, in money of its time, before its dividend base."""
RATE, BASE = 2, 4

MARTINGALES = ("deflator", "bond", "equity")
TEST_TERM = 10.0
"""The years left of the bond in the martingale test."""


@dataclass(frozen=True, eq=False)
class RunInputs:
    """What all blocks share. Today's ``forward`` rates are by node.

    The ledgers' ``floored`` units and ``projected`` sums each come with their cohort's number.
    """

    fund: Fund
    design: UnitEquations
    tables: Tables
    forward: Floats
    rolls: tuple[HolderCounts, ...]
    floored: tuple[tuple[int, FlooredUnits, ContributionInterest], ...]
    projected: tuple[tuple[int, Floats], ...]


@dataclass(frozen=True, eq=False)
class ScenarioOutcomes:
    """What happened in each scenario, which is the last axis.

    Deflated: the ``bonus`` paid by each cohort, the ``guaranteed`` payments and the assets
    ``left``. By year: the ``assets``, the ``martingales``, and each of the ``cohorts``' quantities.
    """

    bonus: Floats
    guaranteed: Floats
    left: Floats
    assets: Floats
    martingales: Floats
    cohorts: Floats


class ScenarioRun:
    """Runs the kernel, and does around it all that needs no loop over dates."""

    def __init__(self, setting: RunInputs, scenarios: Scenarios, numbers: range) -> None:
        self.setting, self.scenarios, self.numbers = setting, scenarios, numbers
        self.timeline, f = setting.design.timeline, setting.tables
        years, cohorts, slots = self.timeline.years + 1, f.order.shape[1], len(f.owner)

        def zeros(*shape: int) -> Floats:
            return np.zeros((*shape, len(numbers)))

        shapes = ((5,), (cohorts, 6), (years,), (years, cohorts, stepping.BONUS))
        rows = [whole_packs(zeros(*shape)) for shape in shapes]
        units = np.zeros((math.ceil(len(numbers) / PACK), slots, PACK))
        self._packed = State(units, *rows)
        self.state = State(units, *(row[..., : len(numbers)] for row in rows))
        self.state.fund[stepping.ASSETS] = setting.fund.assets
        self.rates = zeros(years, cohorts)
        """Second-order rates less the technical at year ends, unless the kernel finds them."""
        terms = setting.design.maturities.terms
        self._year_ends = Prices(0, zeros(years, terms), zeros(years))
        self._last = Prices(0, zeros(1, terms) + 1, zeros(1) + 1)
        self._no_returns, self._no_growth = whole_packs(zeros(1)), whole_packs(zeros(0, 0))
        self._floored = [
            (k, FlooredRun(floored, interests, f.weight, len(numbers)))
            for k, floored, interests in setting.floored
        ]
        self._sums, self._sums_from = whole_packs(zeros(0, 0, 0)), 0
        investment = setting.fund.investment
        self.invest(Investment() if callable(investment) else investment)

    def invest(self, mix: Investment) -> None:
        """Hold this from the next departure on."""
        if np.any(mix.equity) and not self.scenarios.has_equity:
            raise ModelError("the fund invests in equity, but the scenarios have no equity index")
        self._mix, self.state.fund[stepping.HEDGE] = mix, mix.hedge
        self._trades = bool(np.any(mix.equity) or np.any(mix.bonds))

    def run(self) -> ScenarioOutcomes:
        times, maturities = self.timeline.times, self.setting.design.maturities
        period = self.timeline.steps_per_year + 1
        for prices in self.scenarios.prices(times, maturities, self.numbers):
            if self._floored or self.setting.projected:
                self._sums, self._sums_from = self._floored_sums(prices), prices.first
            self.advance(prices)
            for date in range(-prices.first % period, len(prices.bonds), period):
                year = (prices.first + date) // period
                self._year_ends.bonds[year] = prices.bonds[date]
                self._year_ends.index[year] = prices.index[date]
        if not np.isfinite(self.state.fund[stepping.ASSETS]).all():
            raise ModelError("the fund's assets overflow: its dividends or scenarios are too wild")
        return self._outcomes()

    def advance(self, prices: Prices, phases: int = ARRIVE + DEPART) -> None:
        is_kappa = isinstance(self.setting.fund.dividends, Kappa)
        growth = self._no_growth if is_kappa else self._growth(prices)
        returns = self._returns(prices) if self._trades and phases & ARRIVE else self._no_returns
        sums = self._sums[prices.first - self._sums_from :]
        inputs = (prices.bonds, whole_packs(returns), whole_packs(growth), sums)
        stepping.advance(self.setting.tables, self._packed, prices.first, phases, *inputs)
        if self._trades and phases & DEPART:
            self._last = Prices(
                prices.nodes.stop - 1, prices.bonds[-1:].copy(), prices.index[-1:].copy()
            )

    def _floored_sums(self, prices: Prices) -> Floats:
        """The sums over floored units at these dates, [date, cohort, sum, scenario]."""
        sums = np.zeros((len(prices.bonds), len(self.state.cohorts), 4, len(self.numbers)))
        for k, course in self._floored:
            sums[:, k] += course.advance(prices)
        for k, projected in self.setting.projected:
            sums[:, k] += projected[prices.nodes, :, self.numbers.start : self.numbers.stop]
        return whole_packs(sums)

    def _growth(self, prices: Prices) -> Floats:
        """[date, cohort, scenario], under a rule that does not look at the fund."""
        f, rule, nodes = self.setting.tables, self.setting.fund.dividends, prices.nodes
        technical = f.cohorts[nodes, :, stepping.TECHNICAL_RATE, None]
        rate = earned = np.zeros((len(technical), *self.rates.shape[1:]))
        if isinstance(rule, FixedRate):
            rate = earned = earned + np.maximum(rule.force_of_interest - technical, 0.0)
        elif isinstance(rule, Contribution):
            forward = self.setting.forward[nodes, None, None]
            short = earned + forward + prices.surprise[:, None]
            short = np.maximum(short, technical) if rule.floor else short
            # Interest at the forward rate is in the grants.
            rate, earned = rule.share * (short - technical), rule.share * (short - forward)
        is_year = self.timeline.is_year[nodes]
        self.rates[f.year[nodes][is_year]] = rate[is_year]
        return exp(earned * f.weight[nodes, None, None]) - 1

    def _returns(self, prices: Prices) -> Floats:
        """The deflated return on equity and bonds in the step to each date."""
        mix, loadings, last = self._mix, self.setting.design.maturities.loadings, self._last
        held = np.diff(self.timeline.times[prices.nodes], prepend=self.timeline.times[last.first])
        sold = np.einsum("dc,dcs->ds", loadings(mix.bond_term - held), prices.bonds)
        earlier = np.concatenate([last.bonds, prices.bonds[:-1]])
        bought = np.einsum("c,dcs->ds", loadings(np.array(mix.bond_term)), earlier)
        shares = prices.index / np.concatenate([last.index, prices.index[:-1]])
        return np.asarray(mix.bonds * (sold / bought - 1) + mix.equity * (shares - 1))

    def _outcomes(self) -> ScenarioOutcomes:
        f, s, prices = self.setting.tables, self.state, self._year_ends
        rows, discount = np.moveaxis(s.cohorts_by_year, 2, 0), f.discount[f.year >= 0, None, None]
        technical, idle, least = np.moveaxis(f.cohorts[f.year >= 0], 2, 0)[..., None]
        deflator, base = prices.bonds[:, :1] * discount, rows[stepping.TECHNICAL] - idle
        quantities = (
            rows[stepping.TECHNICAL] / discount,
            rows[stepping.MARKET] / deflator,
            technical + (rows[stepping.RATE] + self.rates) * (least > 0),
            np.diff(rows[stepping.PAID], axis=0, append=s.cohorts[None, :, stepping.PAID]),
            base * (base > least),
        )
        loadings = self.setting.design.maturities.loadings(np.array(TEST_TERM))
        tested = (prices.bonds[:, 0], np.einsum("c,ycs->ys", loadings, prices.bonds), prices.index)
        return ScenarioOutcomes(
            bonus=s.cohorts[:, stepping.BONUS],
            guaranteed=s.fund[stepping.GUARANTEED],
            left=s.fund[stepping.ASSETS],
            assets=s.assets_by_year / deflator[:, 0],
            martingales=np.stack(tested, axis=1),
            cohorts=np.stack(quantities, axis=2),
        )
