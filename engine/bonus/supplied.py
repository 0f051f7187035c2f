"""Stepping a fund one node at a time, for controls that are supplied from Python."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from ultimo.engine.arrays import Floats
from ultimo.engine.bonus.ledger import Ledger
from ultimo.engine.bonus.rules import DividendRule, Fund, Holders, Investment, Shape
from ultimo.engine.bonus.stepping import ARRIVE, BASE, DEPART, RATE, State, Tables, advance
from ultimo.engine.bonus.units import Design
from ultimo.engine.guards import ModelError
from ultimo.engine.scenarios.prices import Prices, Scenarios


def bond_loadings(design: Design, term: float, held: Floats) -> Floats:
    """A bond's loadings when bought, and after it has been ``held`` so long: [..., 2, term]."""
    return design.maturities.loadings(term - np.stack([0.0 * held, held], axis=-1))


def set_mix(state: State, mix: Investment, scenarios: Scenarios) -> None:
    if np.any(mix.equity) and not scenarios.has_equity:
        raise ModelError("the fund invests in equity, but the scenarios have no equity index")
    state.mix[0], state.mix[1], state.mix[2] = mix.hedge, mix.equity, mix.bonds


class Supplied:
    """Calls a fund's Python controls between the phases of the kernel."""

    def __init__(
        self,
        fund: Fund,
        ledgers: Sequence[Ledger],
        design: Design,
        tables: Tables,
        state: State,
        scenarios: Scenarios,
        numbers: range,
    ) -> None:
        self._fund, self._design, self._state = fund, design, state
        self._scenarios, self._numbers = scenarios, numbers
        self._tables = tables._replace(bond=tables.bond.copy())
        if rolls := [roll for ledger in ledgers for roll in ledger.rolls]:
            columns = ([getattr(r.holders, f.name) for r in rolls] for f in fields(Holders))
            holders = Holders(*map(np.concatenate, columns))
            self._holders = replace(holders, cohort=tables.cohort[:, None])
            self._lives = np.concatenate([roll.lives for roll in rolls], axis=1)

    def advance(self, prices: Prices) -> None:
        f, s, fund, times = self._tables, self._state, self._fund, self._design.timeline.times
        for date in range(len(prices.bonds)):
            n = prices.first + date
            now = Prices(n, prices.bonds[date : date + 1], prices.index[date : date + 1])
            advance(f, s, n, now.bonds, now.index, ARRIVE)
            dividends = self._declare(fund.dividends, now) if callable(fund.dividends) else None
            if callable(fund.investment) and n + 1 < len(times):
                mix = fund.investment(self._shape(now))
                set_mix(s, mix, self._scenarios)
                f.bond[n, :2] = bond_loadings(self._design, mix.bond_term, times[n + 1] - times[n])
            advance(f, s, n, now.bonds, now.index, DEPART)
            if dividends is not None:
                record, spent = s.cohorts[f.year[n]], np.zeros_like(s.value)
                np.add.at(spent, f.cohort, dividends)
                record[RATE] += spent / np.where(record[BASE] > 0, record[BASE], np.inf)

    def _declare(self, rule: DividendRule, now: Prices) -> Floats | None:
        """Buy a step's units by the midpoint method; at a year end, only give the yearly cost."""
        f, s, n = self._tables, self._state, now.first
        if f.weight[n] == 0:
            return self._bought(rule, now) * f.reserve[n, :, None]
        start = s.units.copy()
        for share in (0.5, 1.0):
            s.units[:] = start + share * f.weight[n] * self._bought(rule, now)
            advance(f, s, n, now.bonds, now.index, 0)
        return None

    def _bought(self, rule: DividendRule, now: Prices) -> Floats:
        """The yearly rate at which each slot buys units."""
        f, n, shape = self._tables, now.first, self._shape(now)
        price = f.reserve[n, :, None] / f.discount[n]
        holders = replace(
            self._holders,
            age=self._holders.age + shape.time,
            technical_rate=f.technical_rate[n, f.cohort][:, None],
            unit_reserve=self._holders.unit_reserve * price,
        )
        dividend = rule(shape, holders)
        lives = self._lives[n, :, None] / np.where(price > 0, price, np.inf)
        units = dividend.constant * lives + dividend.of_reserve * f.purchase[n, :, None]
        units = np.where(price > 0, units + dividend.of_bonus * self._state.units, 0.0)
        if not np.isfinite(units).all():
            raise ModelError(f"the dividend rule gives no finite number at time {shape.time:g}")
        return units

    def _shape(self, now: Prices) -> Shape:
        f, s, n, level = self._tables, self._state, now.first, now.bonds[0, 0]
        deflator = level * f.discount[n]
        return Shape(
            time=float(self._design.timeline.times[n]),
            scenarios=self._numbers,
            short_rate=f.forward[n] - now.bonds[0, 1] / level,
            deflator=deflator,
            index=now.index[0] / deflator,
            assets=s.assets / deflator,
            technical_reserve=(f.own_reserve[n].sum() + s.bonus_reserve.sum(axis=0))
            / f.discount[n],
            market_reserve=s.value.sum(axis=0) / deflator,
        )
