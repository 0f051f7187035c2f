"""Running a fund that has holdings, owners, yearly declarations or surrenders that respond.

The kernel values the guarantees and buys the units, as for any fund. Between its arrival at a node
and its departure, this run does the following, in this order:

1. It books the gains of the holdings.
2. At a year end, it settles with the owners, declares the next year's rate and sets terminal bonus.
3. At the middle of a step, it pays the further surrenders, and shrinks their cohorts.
4. It invests for the next step.

Amounts are deflated unless they are said to be in money of their time.
"""

from dataclasses import replace

import numpy as np

from ultimo.engine.bonus.asset_portfolio import AssetPortfolio
from ultimo.engine.bonus.fund_tables import CohortColumn, CohortRow, FundRow
from ultimo.engine.bonus.management import Smoothed, in_year
from ultimo.engine.bonus.outcomes import DECISIONS, Flow, ScenarioOutcomes
from ultimo.engine.bonus.rules import Contribution, FixedRate, Investment
from ultimo.engine.bonus.scenario_run import RunInputs
from ultimo.engine.bonus.surrender_terms import SurrenderSum
from ultimo.engine.bonus.user_rules import UserRulesRun
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.scenarios.prices import Prices, Scenarios


class ManagedRun(UserRulesRun):
    """One block of scenarios of a fund that ``is_managed``."""

    def __init__(self, inputs: RunInputs, scenarios: Scenarios, numbers: range) -> None:
        """Start from the opening holdings and the announced rate, with nothing paid to anybody."""
        width, fund, opening = len(numbers), inputs.fund, inputs.opening
        self._portfolio = opening and AssetPortfolio(opening, inputs.equations, width)
        super().__init__(inputs, scenarios, numbers)
        years = self.timeline.years + 1
        self._closes = self.timeline.closing_nodes(fund.year_end)
        self._flows = np.zeros((years, len(Flow), width))
        self._decisions = np.zeros((years, len(DECISIONS), width))
        self._declared = np.zeros((years + 2, width))
        if isinstance(fund.dividends, Smoothed):
            self._declared[0] = in_year(fund.dividends.announced, 0)
        self._terminal_rate, self._margin, self._bonus_of_year = np.zeros((3, width))
        self._terminal_due = np.zeros_like(self.state.cohorts[:, 0])
        self._behaviour_due, self._value_before = np.zeros((2, width))

    def invest(self, mix: Investment) -> None:
        """Invest in this mix from the next departure; holdings move to it only at a year end."""
        super().invest(mix)
        self._trades = self._trades and not self._portfolio

    def _declared_force(self, years: Ints) -> Floats:
        """Give the second-order force of interest in each of these years, [year, scenario]."""
        if isinstance(self.inputs.fund.dividends, Smoothed):
            return np.log1p(self._declared[years])
        return super()._declared_force(years)

    def _arrive(self, now: Prices) -> None:
        """Book the last step's gains and payments, value the fund, and make any decisions."""
        n, fund = now.first, self.inputs.fund
        if n:
            self._pay_what_is_due(now, n - 1)
            if self._portfolio:
                self._assets += self._portfolio.gain(self._last, now)
        super()._arrive(now)
        if not n:
            self._margin = (self._assets - self._technical(now)) / self._deflator(now)
        if self._closes[n] >= 0 and fund.owners:
            self._settle(now)
        if self._closes[n] >= 0 and isinstance(fund.dividends, Smoothed):
            year, market = self._closes[n], self._zero_rate(now, fund.dividends.term)
            last, buffer = self._declared[year], self._buffer(now)
            self._declared[year + 1] = fund.dividends.declared(year + 1, last, market, buffer)
        if fund.terminal_bonus and (self._closes[n] >= 0 or not n):
            self._terminal_rate = fund.terminal_bonus.rate(self._buffer(now))
        if fund.surrender and self.timeline.weight[n]:
            self._surrender(now)
        self._value_before = self.state.cohorts[:, CohortRow.MARKET_RESERVE].sum(axis=0)

    def _settle(self, now: Prices) -> None:
        """Pay the owners their part of the year, and take in what the fund lacks."""
        owners, deflator, liability = (
            self.inputs.fund.owners,
            self._deflator(now),
            self._liability(now),
        )
        assert owners is not None
        technical, bonus = self._technical(now), self._bonus_of_year * deflator
        result = self._assets - technical - self._margin * deflator + bonus
        taken = owners.taken(result, bonus, self._assets - liability)
        injected = owners.injected(self._assets - taken, liability)
        self._assets += injected - taken
        self._book(now.first, Flow.OWNERS_SHARE, taken)
        self._book(now.first, Flow.INJECTIONS, injected)
        self._margin, self._bonus_of_year = (self._assets - technical) / deflator, 0 * bonus

    def _surrender(self, now: Prices) -> None:
        """Pay a step's further surrenders, with half the step's dividend and any terminal bonus."""
        n, rule, cohorts = now.first, self.inputs.fund.surrender, self.state.cohorts
        assert rule is not None
        sums, step, excess = (
            self.inputs.surrender[n, :, :, None],
            self.timeline.weight[n],
            self._excess(n),
        )
        technical = self.inputs.tables.cohorts[n, :, CohortColumn.TECHNICAL_RATE, None]
        gap = self._zero_rate(now, rule.term) - np.expm1(technical + excess)
        leaving = -np.expm1(-step * rule.intensity(gap))
        share = leaving * _ratio(sums[SurrenderSum.OPEN_RESERVE], sums[SurrenderSum.RESERVE])
        in_force, deflator = cohorts[:, CohortRow.IN_FORCE], now.bonds[0, 0]
        guaranteed = leaving * in_force * sums[SurrenderSum.PAID] * deflator
        new = cohorts[:, CohortRow.TECHNICAL_RESERVE] - in_force * self.inputs.reserve[n, :, None]
        worth = _ratio(sums[SurrenderSum.UNIT_PAID], sums[SurrenderSum.UNIT_RESERVE]) * deflator
        dividend = excess * (step / 2) * share * cohorts[:, CohortRow.DIVIDEND_BASE]
        bonus = worth * (share * new + dividend)
        self._bonus_of_year += dividend.sum(axis=0) / self.inputs.tables.discount[n]
        self._assets -= guaranteed.sum(axis=0)
        self._book(n, Flow.BEHAVIOUR, guaranteed.sum(axis=0))
        self._pay_bonus(now, bonus)
        self._pay_terminal(now, n, self._terminal_rate * (guaranteed + bonus))
        in_force *= 1 - share
        self._revalue(now)

    def _excess(self, n: int) -> Floats:
        """Give the credited force of interest less the technical one, [cohort, scenario].

        Where a rule declares no rate ahead, it is the rate that was shown at the last whole year.
        """
        if isinstance(self.inputs.fund.dividends, FixedRate | Smoothed):
            return np.asarray(self._declared_excess(slice(n, n + 1))[0])
        year = int(self.timeline.times[n])
        shown = self.rates[year] + self.state.cohorts_by_year[year, :, CohortRow.EXCESS_RATE]
        return np.asarray(np.maximum(shown, 0.0))

    def _choose(self, now: Prices) -> Investment:
        """Give the fund's mix, with less equity and property if the buffer calls for that."""
        mix, de_risking = super()._choose(now), self.inputs.fund.de_risking
        if not de_risking:
            return mix
        kept = de_risking.kept(self._buffer(now))
        bonds = mix.bonds + (1 - kept) * (mix.equity + mix.property)
        return replace(mix, equity=kept * mix.equity, property=kept * mix.property, bonds=bonds)

    def _depart(self, now: Prices) -> None:
        """Rebalance, credit the dividends, and pay the first half of the next step's cash flow."""
        n, tables, cohorts = now.first, self.inputs.tables, self.state.cohorts
        if self._portfolio and self._closes[n] >= 0:
            self._portfolio.rebalance(now, self._assets, self._mix)
        if tables.year[n] >= 0:
            self._record(now, tables.year[n])
        super()._depart(now)
        self._last, fund = now.last(), self.state.fund
        if isinstance(self.inputs.fund.dividends, Contribution):
            value = fund[FundRow.HEDGED_VALUE] + fund[FundRow.DUE] * now.bonds[0, 0]
            self._bonus_of_year += (value - self._value_before) / self._deflator(now)
        else:
            credited = cohorts[:, CohortRow.CREDITED] + self._credited
            self._bonus_of_year += credited.sum(axis=0) / tables.discount[n]
        share_now = 0.5 if n + 1 < len(tables.discount) else 1.0
        in_force = cohorts[:, CohortRow.IN_FORCE]
        claims = share_now * in_force * self.inputs.claims[n, :, None]
        self._terminal_due = self._terminal_rate * (claims + cohorts[:, CohortRow.BONUS_DUE])
        lost = (in_force - 1) * tables.cohorts[n, :, CohortColumn.GUARANTEED_CASH, None]
        self._behaviour_due = share_now * lost.sum(axis=0)
        self._pay_what_is_due(now, n)
        if self.inputs.fund.terminal_bonus:
            self._pay_terminal(now, n, self._terminal_rate * self._for_lags() * now.bonds[0, 0])

    def _for_lags(self) -> Floats:
        """Give what has just been added to dated benefits for their lags, [cohort, scenario]."""
        if callable(self.inputs.fund.dividends):
            return self._late
        cohorts = self.state.cohorts
        on_reserve = cohorts[:, CohortRow.GROWTH] * cohorts[:, CohortRow.DIVIDEND_BASE]
        return np.asarray(cohorts[:, CohortRow.CREDITED] - on_reserve)

    def _pay_what_is_due(self, now: Prices, step: int) -> None:
        """Pay half of a step's terminal bonus, and note half of what surrenders took from it."""
        self._book(step, Flow.BEHAVIOUR, self._behaviour_due * now.bonds[0, 0])
        if self.inputs.fund.terminal_bonus:
            self._pay_terminal(now, step, self._terminal_due * now.bonds[0, 0])

    def _pay_terminal(self, now: Prices, step: int, amounts: Floats) -> None:
        """Pay terminal bonus, [cohort, scenario], which belongs to the step after a node."""
        self._pay_bonus(now, amounts)
        self._book(step, Flow.TERMINAL_BONUS, amounts.sum(axis=0))
        self._bonus_of_year += amounts.sum(axis=0) / self._deflator(now)

    def _book(self, n: int, flow: Flow, amounts: Floats) -> None:
        self._flows[int(self.timeline.times[n]), flow] += amounts

    def _record(self, now: Prices, year: int) -> None:
        """Keep the ``DECISIONS`` as they stand at a whole year."""
        risky = self._mix.equity + self._mix.property + 0 * self._assets
        if self._portfolio:
            risky = _ratio(self._portfolio.equity + self._portfolio.land, self._assets)
        self._decisions[year] = self._buffer(now), self._terminal_rate, risky
        self._in_force[year] = self.state.cohorts[:, CohortRow.IN_FORCE]

    def _technical(self, now: Prices) -> Floats:
        total = self.state.cohorts[:, CohortRow.TECHNICAL_RESERVE].sum(axis=0)
        return np.asarray(total * now.bonds[0, 0])

    def _liability(self, now: Prices) -> Floats:
        market = self.state.cohorts[:, CohortRow.MARKET_RESERVE].sum(axis=0)
        return np.asarray(np.maximum(self._technical(now), market))

    def _buffer(self, now: Prices) -> Floats:
        """Give the assets above the liability as a share of it; 0 if the fund owes nothing."""
        liability = self._liability(now)
        liability *= liability > self.inputs.least_liability * now.bonds[0, 0]
        return _ratio(self._assets - liability, liability)

    def _zero_rate(self, now: Prices, term: float) -> Floats:
        """Give the effective zero rate for a term in each scenario."""
        loadings = self.inputs.equations.maturities.factor_loadings(np.array(term))
        start, end = self.inputs.curve.discount(
            self.timeline.times[now.first] + np.array([0, term])
        )
        price = np.einsum("c,cs->s", loadings, now.bonds[0]) / now.bonds[0, 0] * (end / start)
        return np.asarray(np.maximum(price, 1e-300) ** (-1 / term) - 1)

    def _outcomes(self) -> ScenarioOutcomes:
        """Add the flows and decisions of the management to the kernel's records."""
        plain = super()._outcomes()
        self._flows[:, Flow.BONUS] = plain.flows[:, Flow.BONUS]
        return replace(plain, flows=self._flows, decisions=self._decisions)


def _ratio(part: Floats, whole: Floats) -> Floats:
    """Divide, with 0 where the whole is not positive."""
    return np.asarray(part / np.where(whole > 0, whole, np.inf))
