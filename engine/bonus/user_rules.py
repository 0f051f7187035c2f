"""Running a fund one node at a time, for dividend rules and investments written in Python."""

from dataclasses import fields, replace

import numpy as np

from ultimo.engine.bonus.fund_tables import AccountColumn, CohortColumn, CohortRow, FundRow
from ultimo.engine.bonus.rules import DividendRule, Holders, Shape
from ultimo.engine.bonus.scenario_run import ScenarioRun
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.simd import SIMD_WIDTH, padded
from ultimo.engine.scenarios.prices import Prices


class UserRulesRun(ScenarioRun):
    """A run that calls the user's functions between the arrival at a node and the departure."""

    @cached_property
    def _new(self) -> slice:
        """The accounts of new units."""
        return slice(len(self.state.cohorts), None)

    @cached_property
    def _holders(self) -> Holders:
        """The holders of all accounts of new units, at time 0."""
        columns = (
            [getattr(counts.holders, field.name) for counts in self.inputs.holder_counts]
            for field in fields(Holders)
        )
        cohort = self.inputs.tables.owner[self._new, None]
        return replace(Holders(*map(np.concatenate, columns)), cohort=cohort)

    @property
    def _units(self) -> Floats:
        """A copy of the new units, [account, scenario]."""
        return np.concatenate(self.state.units[:, self._new], axis=1)[:, : len(self.numbers)]

    def _set_units(self, units: Floats) -> None:
        """Replace the new units by these, [account, scenario]."""
        by_vector = padded(units).reshape(len(units), -1, SIMD_WIDTH).swapaxes(0, 1)
        self.state.units[:, self._new] = by_vector

    def advance(self, prices: Prices, *, arrive: bool = True, depart: bool = True) -> None:
        """Arrive at each date of ``prices``, call the user's functions, and depart."""
        fund = self.inputs.fund
        for date in range(len(prices.bonds)):
            now = prices.part(date, date + 1)
            super().advance(now, depart=False)
            cost = self._declare(fund.dividends, now) if callable(fund.dividends) else None
            if callable(fund.investment):
                self.invest(fund.investment(self._shape(now)))
            super().advance(now, arrive=False)
            if cost is not None:
                _, idle, least = self.inputs.tables.cohorts[now.first].T[..., None]
                base = self.state.cohorts[:, CohortRow.TECHNICAL_RESERVE] - idle
                year = self.inputs.tables.year[now.first]
                self.rates[year] = cost / np.where(base > least, base, np.inf)

    def _declare(self, rule: DividendRule, now: Prices) -> Floats | None:
        """Buy a step's units by the midpoint method; at a year end, give each cohort's cost."""
        tables, n, start = self.inputs.tables, now.first, self._units
        if tables.weight[n] == 0:
            cost = np.zeros(self.rates.shape[1:])
            reserve = tables.accounts[n, self._new, AccountColumn.RESERVE, None]
            np.add.at(cost, tables.owner[self._new], self._bought(rule, now, start) * reserve)
            return cost
        units = start
        for share in (0.5, 1.0):
            units = start + share * tables.weight[n] * self._bought(rule, now, units)
            self._set_units(units)
            super().advance(now, arrive=False, depart=False)
        return None

    def _bought(self, rule: DividendRule, now: Prices, held: Floats) -> Floats:
        """Give the yearly rate at which each account buys units; never less than 0."""
        tables, n, shape = self.inputs.tables, now.first, self._shape(now)
        accounts = tables.accounts[n, self._new, :, None]
        price = accounts[:, AccountColumn.RESERVE] / self.inputs.tables.discount[n]
        holders = replace(
            self._holders,
            age=self._holders.age + shape.time,
            technical_rate=tables.cohorts[n, self._holders.cohort, CohortColumn.TECHNICAL_RATE],
            unit_reserve=self._holders.unit_reserve * price,
        )
        dividend = rule(shape, holders)
        lives = np.concatenate([counts.lives[n] for counts in self.inputs.holder_counts])[:, None]
        units = (
            dividend.constant * lives / np.where(price > 0, price, np.inf)
            + dividend.of_reserve * accounts[:, AccountColumn.PURCHASE]
            + dividend.of_bonus * held
        )
        units = np.where(price > 0, units, 0.0)
        if not np.isfinite(units).all():
            raise ModelError(f"the dividend rule gives no finite number at time {shape.time:g}")
        return np.maximum(units, 0.0)

    def _shape(self, now: Prices) -> Shape:
        """Describe the fund, as last valued, in money of the time."""
        n, totals = now.first, self.state.cohorts.sum(axis=0)
        deflator = now.bonds[0, 0] * self.inputs.tables.discount[n]
        return Shape(
            time=float(self.timeline.times[n]),
            scenarios=self.numbers,
            short_rate=self.inputs.forward[n] + now.rate_deviation[0],
            deflator=deflator,
            index=now.index[0] / deflator,
            assets=self.state.fund[FundRow.ASSETS] / deflator,
            technical_reserve=totals[CohortRow.TECHNICAL_RESERVE] / self.inputs.tables.discount[n],
            market_reserve=totals[CohortRow.MARKET_RESERVE] / deflator,
        )
