"""Running a fund one node at a time, for dividend rules and investments written in Python."""

from dataclasses import fields, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ultimo.engine.bonus.fund_tables import AccountColumn, CohortColumn, CohortRow, FundRow
from ultimo.engine.bonus.guaranteed_projection import guaranteed_cash_flows
from ultimo.engine.bonus.rules import DividendRule, Holders, Investment, Shape
from ultimo.engine.bonus.scenario_run import ScenarioRun
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.simd import SIMD_WIDTH, padded
from ultimo.engine.scenarios.prices import Prices


class UserRulesRun(ScenarioRun):
    """A run that calls the user's functions between the arrival at a node and the departure.

    After a dividend rule has been applied at a node, ``_cost`` is the yearly cost of its dividends,
    ``_late`` what they add to dated benefits, and ``_credited`` all that the node has given. They
    are [cohort, scenario], and are discounted on today's curve.
    """

    _cost: Floats
    _late: Floats
    _credited: Floats | float = 0.0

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

    @property
    def _assets(self) -> Floats:
        """The fund's deflated assets in each scenario."""
        return np.asarray(self.state.fund[FundRow.ASSETS])

    @_assets.setter
    def _assets(self, assets: Floats) -> None:
        self.state.fund[FundRow.ASSETS] = assets

    def _deflator(self, now: Prices) -> Floats:
        return np.asarray(now.bonds[0, 0] * self.inputs.tables.discount[now.first])

    def advance(self, prices: Prices, *, arrive: bool = True, depart: bool = True) -> None:
        """Arrive at each date of ``prices``, call the user's functions, and depart."""
        for date in range(len(prices.bonds)):
            now = prices.part(date, date + 1)
            self._arrive(now)
            if callable(self.inputs.fund.dividends):
                self._declare(self.inputs.fund.dividends, now)
            self.invest(self._choose(now))
            self._depart(now)

    def opening_investment(self) -> Investment:
        """Give what the fund invests in at the valuation date, in place of running it."""
        times, maturities = self.timeline.times[:1], self.inputs.equations.maturities
        now = next(self.scenarios.prices(times, maturities, self.numbers))
        super().advance(now, depart=False)
        return self._choose(now)

    def _arrive(self, now: Prices) -> None:
        """Book the last step's gains, and value the fund."""
        super().advance(now, depart=False)

    def _revalue(self, now: Prices) -> None:
        """Value the fund again at the same node, after its units or cohorts have changed."""
        super().advance(now, arrive=False, depart=False)

    def _choose(self, now: Prices) -> Investment:
        """Give the fund's mix for the next step."""
        investment = self.inputs.fund.investment
        return investment(self._shape(now)) if callable(investment) else investment

    def _depart(self, now: Prices) -> None:
        """Pay and move on to the next node; show the rate of a rule from Python at a year end."""
        super().advance(now, arrive=False)
        year = self.inputs.tables.year[now.first]
        if callable(self.inputs.fund.dividends):
            self._pay_bonus(now, self._late * now.bonds[0, 0])
            if year >= 0:
                base = self.state.cohorts[:, CohortRow.DIVIDEND_BASE]
                self.rates[year] = self._cost / np.where(base > 0, base, np.inf)

    def _pay_bonus(self, now: Prices, amounts: Floats) -> None:
        """Pay deflated sums, [cohort, scenario], as bonus in cash."""
        self._assets -= amounts.sum(axis=0)
        self.state.cohorts[:, CohortRow.DEFLATED_BONUS] += amounts
        self.state.cohorts[:, CohortRow.NOMINAL_BONUS] += amounts / self._deflator(now)

    def _declare(self, rule: DividendRule, now: Prices) -> None:
        """Buy a step's units by the midpoint method, and note what the dividends cost."""
        tables, n, start = self.inputs.tables, now.first, self._units
        bought = self._bought(rule, now, start)
        if step := tables.weight[n]:
            self._set_units(halfway := start + 0.5 * step * bought)
            self._revalue(now)
            bought = self._bought(rule, now, halfway)
            self._set_units(start + step * bought)
            self._revalue(now)
        lags = np.concatenate([counts.lags[n] for counts in self.inputs.holder_counts])
        reserve = tables.accounts[n, self._new, AccountColumn.RESERVE]
        self._cost, self._late = (self._by_cohort(bought * own[:, None]) for own in (reserve, lags))
        self._credited = step * self._cost + self._late

    def _by_cohort(self, amounts: Floats) -> Floats:
        """Sum amounts, [account, scenario], over what is left of each cohort."""
        starts = self.inputs.tables.starts - len(self.state.cohorts)
        sums = np.array([amounts[a:b].sum(axis=0) for a, b in pairwise(starts)])
        return np.asarray(sums * self.state.cohorts[:, CohortRow.IN_FORCE])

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
        deflator = self._deflator(now)
        return Shape(
            time=float(self.timeline.times[n]),
            scenarios=self.numbers,
            short_rate=self.inputs.forward[n] + now.rate_deviation[0],
            deflator=deflator,
            index=now.index[0] / deflator,
            assets=self.state.fund[FundRow.ASSETS] / deflator,
            technical_reserve=totals[CohortRow.TECHNICAL_RESERVE] / self.inputs.tables.discount[n],
            market_reserve=totals[CohortRow.MARKET_RESERVE] / deflator,
            guaranteed_cash_flows=partial(
                guaranteed_cash_flows, self.inputs, self._padded, n, len(self.numbers)
            ),
        )
