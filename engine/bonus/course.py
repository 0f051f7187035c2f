"""A fund's course through one block of scenarios: what goes into the kernel, and what comes out."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ultimo.engine.arrays import Floats
from ultimo.engine.bonus import stepping
from ultimo.engine.bonus.ledger import Roll
from ultimo.engine.bonus.rules import Contribution, FixedRate, Fund, Investment, Kappa
from ultimo.engine.bonus.stepping import ARRIVE, DEPART, State, Tables
from ultimo.engine.bonus.units import Design
from ultimo.engine.guards import ModelError
from ultimo.engine.scenarios.prices import Prices, Scenarios

QUANTITIES = ("technical_reserve", "market_reserve", "second_order_rate", "bonus_cash_flow")
"""What is recorded of each cohort, in money of its time, before its dividend base."""
RATE, CASH, BASE = 2, 3, 4

MARTINGALES = ("deflator", "bond", "equity")
TEST_TERM = 10.0
"""The years left of the bond in the martingale test."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What all blocks share. Today's ``discount`` factors and ``forward`` rates are by node."""

    fund: Fund
    design: Design
    tables: Tables
    discount: Floats
    forward: Floats
    rolls: tuple[Roll, ...]


@dataclass(frozen=True, eq=False)
class Outcomes:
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


class Course:
    """Runs the kernel from year end to year end, and does all that needs no loop over dates."""

    def __init__(self, setting: Setting, scenarios: Scenarios, numbers: range) -> None:
        self.setting, self.scenarios, self.numbers = setting, scenarios, numbers
        self.timeline, f = setting.design.timeline, setting.tables
        years, cohorts, slots = self.timeline.years + 1, f.order.shape[1], len(f.owner)

        def zeros(*shape: int) -> Floats:
            return np.zeros((*shape, len(numbers)))

        self.state = State(
            zeros(8), zeros(cohorts, 5), zeros(slots), zeros(slots), zeros(len(f.links))
        )
        self.state.fund[stepping.ASSETS], self.state.units[:cohorts] = setting.fund.assets, 1.0
        self.out = Outcomes(
            zeros(cohorts),
            zeros(),
            zeros(),
            zeros(years),
            zeros(years, 3),
            zeros(years, cohorts, 5),
        )
        self._last = Prices(0, np.ones((1, setting.design.maturities.terms, 1)), np.ones((1, 1)))
        self._due = zeros(cohorts)
        investment = setting.fund.investment
        self.invest(Investment() if callable(investment) else investment)

    def invest(self, mix: Investment) -> None:
        if np.any(mix.equity) and not self.scenarios.has_equity:
            raise ModelError("the fund invests in equity, but the scenarios have no equity index")
        self._mix, self.state.fund[stepping.HEDGE] = mix, mix.hedge
        self._trades = bool(np.any(mix.equity) or np.any(mix.bonds))

    def run(self) -> Outcomes:
        times, maturities = self.timeline.times, self.setting.design.maturities
        for prices in self.scenarios.prices(times, maturities, self.numbers):
            ends = np.flatnonzero(self.timeline.is_year[prices.nodes]) + 1
            for start, stop in pairwise(sorted({0, *ends.tolist(), len(prices.bonds)})):
                self.advance(prices.part(start, stop))
        self.out.left[:] = self.state.fund[stepping.ASSETS]
        if not np.isfinite(self.out.left).all():
            raise ModelError("the fund's assets overflow: its dividends or scenarios are too wild")
        return self.out

    def advance(self, prices: Prices, phases: int = ARRIVE + DEPART) -> None:
        """Go through some dates, of which only the last may be a year end."""
        rate, growth = self._dividends(prices)
        returns = np.zeros(prices.index.shape)
        if self._trades and phases & ARRIVE:
            self._add_returns(prices, returns)
        halves = np.zeros((len(returns), *self._due.shape))
        arguments = (prices.first, phases, prices.bonds, returns, growth, halves)
        stepping.advance(self.setting.tables, self.state, *arguments)
        if phases & DEPART:
            self._book(prices, halves)
            if self.timeline.is_year[prices.nodes.stop - 1]:
                self._record(prices, rate)
            last = prices.part(len(halves) - 1, len(halves))
            self._last = Prices(last.first, last.bonds.copy(), last.index.copy())

    def _dividends(self, prices: Prices) -> tuple[Floats, Floats]:
        """The last date's rate above the technical, and growths [date, cohort, scenario]."""
        rule, nodes = self.setting.fund.dividends, prices.nodes
        if isinstance(rule, Kappa):
            return self.state.cohorts[:, stepping.RATE], np.empty((0, 0, 0))
        technical = self.setting.tables.cohorts[nodes, :, stepping.TECHNICAL_RATE, None]
        rate = earned = np.zeros((len(technical), *self._due.shape))
        if isinstance(rule, FixedRate):
            rate = earned = earned + np.maximum(rule.force_of_interest - technical, 0.0)
        elif isinstance(rule, Contribution):
            forward = self.setting.forward[nodes, None, None]
            short = earned + forward + prices.surprise[:, None]
            short = np.maximum(short, technical) if rule.floor else short
            # Interest at the forward rate is in the grants.
            rate, earned = rule.share * (short - technical), rule.share * (short - forward)
        return rate[-1], np.expm1(earned * self.timeline.weight[nodes, None, None])

    def _add_returns(self, prices: Prices, returns: Floats) -> None:
        """The deflated return on equity and bonds in the step to each date."""
        mix, loadings = self._mix, self.setting.design.maturities.loadings
        times = self.timeline.times
        held = np.diff(times[prices.nodes], prepend=times[self._last.first])
        sold = np.einsum("dc,dcs->ds", loadings(mix.bond_term - held), prices.bonds)
        bought, index = np.empty_like(sold), np.empty_like(sold)
        new = loadings(np.array(mix.bond_term))
        bought[0], bought[1:] = (new @ self._last.bonds)[0], new @ prices.bonds[:-1]
        index[0], index[1:] = self._last.index[0], prices.index[:-1]
        returns += mix.bonds * (sold / bought - 1) + mix.equity * (prices.index / index - 1)

    def _book(self, prices: Prices, halves: Floats) -> None:
        """Add up the payments: each step's are half at its start and half at its end."""
        out, nodes, level = self.out, prices.nodes, prices.bonds[:, 0]
        paid = halves.copy()
        paid[0] += self._due
        paid[1:] += halves[:-1]
        self._due = halves[-1]
        np.add(out.bonus, np.einsum("dks,ds->ks", paid, level), out=out.bonus)
        cash = self.setting.tables.guaranteed_cash  # its last is 0, and serves before the first
        own = (cash[nodes] + cash.take(range(nodes.start - 1, nodes.stop - 1))) / 2
        np.add(out.guaranteed, np.einsum("d,ds->s", own, level), out=out.guaranteed)
        year = int(self.timeline.times[nodes.stop - 1])
        nominal = 1 / self.setting.discount[nodes]
        if self.timeline.is_year[nodes.stop - 1]:
            # What is paid on leaving a year end belongs to the next year.
            out.cohorts[year, :, CASH] += halves[-1] * nominal[-1]
            paid[-1] -= halves[-1]
            year -= 1
        out.cohorts[year, :, CASH] += np.einsum("dks,d->ks", paid, nominal)

    def _record(self, prices: Prices, rate: Floats) -> None:
        n, out, (fund, cohorts, *_) = prices.nodes.stop - 1, self.out, self.state
        year, discount, bonds = (
            int(self.timeline.times[n]),
            self.setting.discount[n],
            prices.bonds[-1],
        )
        technical, idle, least = self.setting.tables.cohorts[n].T[..., None]
        base, record = cohorts[:, stepping.TECHNICAL] - idle, out.cohorts[year]
        record[:, 0] = cohorts[:, stepping.TECHNICAL] / discount
        record[:, 1] = cohorts[:, stepping.MARKET] / (bonds[0] * discount)
        record[:, RATE] = technical + rate * (least > 0)
        record[:, BASE] = base * (base > least)
        out.assets[year] = (fund[stepping.ASSETS] / bonds[0] + fund[stepping.DUE]) / discount
        tested = np.einsum(
            "c,cs->s", self.setting.design.maturities.loadings(np.array(TEST_TERM)), bonds
        )
        out.martingales[year] = bonds[0], tested, prices.index[-1]
