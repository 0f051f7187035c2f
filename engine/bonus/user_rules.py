"""A fund's course one node at a time, for controls that are supplied from Python."""

from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from ultimo.engine.bonus import fund_kernel as stepping
from ultimo.engine.bonus.fund_kernel import ARRIVE, DEPART
from ultimo.engine.bonus.rules import DividendRule, Holders, Shape
from ultimo.engine.bonus.scenario_run import ScenarioRun
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.simd import PACK, whole_packs
from ultimo.engine.scenarios.prices import Prices


class UserRulesRun(ScenarioRun):
    """Calls the controls between the phases of the kernel."""

    @cached_property
    def _new(self) -> slice:
        """The slots of new units."""
        return slice(len(self.state.cohorts), None)

    @cached_property
    def _holders(self) -> Holders:
        columns = (
            [getattr(r.holders, f.name) for r in self.setting.rolls] for f in fields(Holders)
        )
        cohort = self.setting.tables.owner[self._new, None]
        return replace(Holders(*map(np.concatenate, columns)), cohort=cohort)

    @property
    def _units(self) -> Floats:
        """A copy of the new units, [slot, scenario]."""
        return np.concatenate(self.state.units[:, self._new], axis=1)[:, : len(self.numbers)]

    def _hold(self, units: Floats) -> None:
        by_pack = whole_packs(units).reshape(len(units), -1, PACK).swapaxes(0, 1)
        self.state.units[:, self._new] = by_pack

    def advance(self, prices: Prices, phases: int = ARRIVE + DEPART) -> None:
        fund = self.setting.fund
        for date in range(len(prices.bonds)):
            now = prices.part(date, date + 1)
            super().advance(now, ARRIVE)
            cost = self._declare(fund.dividends, now) if callable(fund.dividends) else None
            if callable(fund.investment):
                self.invest(fund.investment(self._shape(now)))
            super().advance(now, DEPART)
            if cost is not None:
                _, idle, least = self.setting.tables.cohorts[now.first].T[..., None]
                base = self.state.cohorts[:, stepping.TECHNICAL] - idle
                year = self.setting.tables.year[now.first]
                self.rates[year] = cost / np.where(base > least, base, np.inf)

    def _declare(self, rule: DividendRule, now: Prices) -> Floats | None:
        """Buy a step's units by the midpoint method; at a year end, give each cohort's cost."""
        f, n, start = self.setting.tables, now.first, self._units
        if f.weight[n] == 0:
            cost = np.zeros(self.rates.shape[1:])
            reserve = f.slots[n, self._new, stepping.RESERVE, None]
            np.add.at(cost, f.owner[self._new], self._bought(rule, now, start) * reserve)
            return cost
        units = start
        for share in (0.5, 1.0):
            units = start + share * f.weight[n] * self._bought(rule, now, units)
            self._hold(units)
            super().advance(now, 0)
        return None

    def _bought(self, rule: DividendRule, now: Prices, held: Floats) -> Floats:
        """The yearly rate at which each slot buys units. A negative dividend sells none."""
        f, n, shape = self.setting.tables, now.first, self._shape(now)
        slots = f.slots[n, self._new, :, None]
        price = slots[:, stepping.RESERVE] / self.setting.tables.discount[n]
        holders = replace(
            self._holders,
            age=self._holders.age + shape.time,
            technical_rate=f.cohorts[n, self._holders.cohort, stepping.TECHNICAL_RATE],
            unit_reserve=self._holders.unit_reserve * price,
        )
        dividend = rule(shape, holders)
        lives = np.concatenate([roll.lives[n] for roll in self.setting.rolls])[:, None]
        units = (
            dividend.constant * lives / np.where(price > 0, price, np.inf)
            + dividend.of_reserve * slots[:, stepping.PURCHASE]
            + dividend.of_bonus * held
        )
        units = np.where(price > 0, units, 0.0)
        if not np.isfinite(units).all():
            raise ModelError(f"the dividend rule gives no finite number at time {shape.time:g}")
        return np.maximum(units, 0.0)

    def _shape(self, now: Prices) -> Shape:
        n, totals = now.first, self.state.cohorts.sum(axis=0)
        deflator = now.bonds[0, 0] * self.setting.tables.discount[n]
        return Shape(
            time=float(self.timeline.times[n]),
            scenarios=self.numbers,
            short_rate=self.setting.forward[n] + now.surprise[0],
            deflator=deflator,
            index=now.index[0] / deflator,
            assets=self.state.fund[stepping.ASSETS] / deflator,
            technical_reserve=totals[stepping.TECHNICAL] / self.setting.tables.discount[n],
            market_reserve=totals[stepping.MARKET] / deflator,
        )
