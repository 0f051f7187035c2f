"""The kernel that takes a fund from node to node in a block of scenarios.

At each node the fund values its guarantees, books the last step's investment gains, declares
dividends, buys bonus units with them and pays its cash flow. ``fund_tables`` describes the arrays,
``kappa_rule`` has the one dividend rule that is applied inside the kernel, and ``pooled_units`` the
accounts of the cohorts that are pooled by vintage.

A step's cash flow is paid half at each end, so its value is exact on today's curve and of order
two in any scenario. What is due at the last node is paid there in full.

In a one-factor model, the hedge of Ahmad, Buchardt and Furrer replicates the guaranteed cash flows.
The fund buys the bonds that it replicates, which leaves no rebalancing error and suits any
scenarios. Each part of the kernel is written for one SIMD vector of scenarios, as if that were one
number.
"""

import numpy as np

from ultimo.engine.bonus.fund_tables import (
    AccountColumn,
    CohortColumn,
    CohortRow,
    DividendRow,
    FlooredSum,
    FundRow,
    FundState,
    FundTables,
    Node,
    ScenarioInputs,
    Vector,
)
from ultimo.engine.bonus.kappa_rule import declare_by_kappa
from ultimo.engine.bonus.pooled_units import buy_pooled, value_pool
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, filled, larger, vectors, where

YEAR_END_ROWS = int(CohortRow.BONUS_DUE)
"""How many of a cohort's rows are recorded at each year end."""

_DIVIDEND_ROWS = len(DividendRow)


@kernel
def advance(
    tables: FundTables,
    state: FundState,
    inputs: ScenarioInputs,
    first: int,
    arrive: bool,
    depart: bool,
) -> None:
    """Update ``state`` through the dates of the ``inputs``, which begin at the node ``first``.

    The fund is valued at every node. With ``arrive`` it also books the last step's gains, and with
    ``depart`` it declares dividends and pays. Rules from Python are called between the two.
    """
    cohorts, (dates, terms, width) = len(state.cohorts), inputs.bonds.shape
    whole, last_bonds = width - width % SIMD_WIDTH, np.zeros((terms, SIMD_WIDTH))
    prices = np.empty((len(tables.owner), SIMD_WIDTH))
    dividends = np.empty((cohorts, _DIVIDEND_ROWS, SIMD_WIDTH))
    pooled = np.empty((cohorts, tables.pools.outputs.max(), SIMD_WIDTH))
    for date in range(dates):
        n = first + date
        node, year = _node(tables, n, date, len(inputs.floored) > 0, arrive, depart), tables.year[n]
        bonds, transfers = inputs.bonds[date], tables.transfers[n]
        returns = inputs.returns[date % len(inputs.returns) :]
        share_now, earlier, later, nominal = _cash_flow_timing(tables, n)
        # The bond prices are too large to copy, so only their last vector is padded.
        for term in range(terms):
            for w in range(whole, width):
                last_bonds[term, w - whole] = bonds[term, w]
        for w in range(0, width, SIMD_WIDTH):
            vector = Vector(
                fund=vectors(state.fund, w),
                cohorts=vectors(state.cohorts, w),
                units=vectors(state.units[w // SIMD_WIDTH], 0),
                bonds=vectors(bonds, w) if w < whole else vectors(last_bonds, 0),
                floored=vectors(inputs.floored, w),
                prices=vectors(prices, 0),
                dividends=vectors(dividends, 0),
                pooled=vectors(pooled, 0),
            )
            reserve, value = _value_guarantees(node, vector)
            if arrive and n > 0:
                _book_gains(vector, value, vectors(returns, w)[0])
            if not depart:
                continue
            if len(tables.kappa):
                declare_by_kappa(tables.kappa[n], node, vector, reserve, value)
            else:
                _declare_as_given(node, vector, vectors(inputs.growth, w))
            if year >= 0:
                _record_year_end(state, vector, year, w)
            _buy_units_and_pay(node, vector, share_now, nominal)
            vector.fund[FundRow.GUARANTEED_PAID] += (earlier + later) * vector.bonds[0]
            _transfer_units(node, vector, tables.links, transfers)


@inlined
def _node(
    tables: FundTables, n: int, date: int, has_floored: bool, arrive: bool, depart: bool
) -> Node:
    """Pick the tables of node ``n``."""
    return Node(
        n=n,
        date=date,
        weight=tables.weight[n],
        cohorts=tables.cohorts[n],
        order=tables.order[n],
        accounts=tables.accounts[n],
        coefficients=tables.coefficients[n],
        grown=tables.grown[n],
        starts=tables.starts,
        pools=tables.pools,
        has_floored=has_floored,
        is_reported=tables.year[n] >= 0 or not depart,
        is_stepwise=not arrive,
    )


@inlined
def _cash_flow_timing(tables: FundTables, n: int) -> tuple[float, float, float, float]:
    """Say what is paid at node ``n``, when each step's cash flow is split between its two ends.

    The results are the share of the next step's cash flow that is paid now; the guaranteed payments
    now for the last step, and for the next; and the mean of 1 / P(0, t) at the next step's ends.
    """
    last = len(tables.discount) - 1
    share_now = 0.5 if n < last else 1.0
    earlier = tables.guaranteed_cash[n - 1] / 2 if n else 0.0
    nominal = 0.5 * (1 / tables.discount[n] + 1 / tables.discount[min(n + 1, last)])
    return share_now, earlier, tables.guaranteed_cash[n] * share_now, nominal


@inlined
def _value_guarantees(node: Node, vector: Vector) -> tuple[Floats, Floats]:
    """Give the deflated technical reserve and market value of all that is guaranteed so far.

    This also sets each account's price, and each cohort's dividend base and marginal value.
    """
    accounts, units, deflator = node.accounts, vector.units, vector.bonds[0]
    reserve, value = filled(0.0), filled(0.0)
    for k in range(len(node.cohorts)):
        vector.prices[k] = market = _unit_price(node.coefficients, k, vector.bonds)
        technical, marginal = filled(accounts[k, AccountColumn.RESERVE]), filled(0.0)
        for j in range(node.starts[k], node.starts[k + 1]):
            if accounts[j, AccountColumn.HAS_VALUE]:
                vector.prices[j] = price = _unit_price(node.coefficients, j, vector.bonds)
                technical += accounts[j, AccountColumn.RESERVE] * units[j]
                market += price * units[j]
                marginal += price * (units[j] + accounts[j, AccountColumn.PURCHASE])
        if node.pools.rows[node.n, k] >= 0:
            own = value_pool(node, vector, k)
            technical, market, marginal = technical + own[0], market + own[1], marginal + own[2]
        if node.has_floored:
            technical += vector.floored[node.date, k, FlooredSum.RESERVE]
            market += vector.floored[node.date, k, FlooredSum.VALUE]
        in_force = vector.cohorts[k, CohortRow.IN_FORCE]
        base = technical - node.cohorts[k, CohortColumn.IDLE_RESERVE]
        base = where(base > node.cohorts[k, CohortColumn.LEAST_BASE], base * in_force, 0.0)
        technical, market = technical * in_force, market * in_force
        if node.is_reported:
            vector.cohorts[k, CohortRow.TECHNICAL_RESERVE] = technical
            vector.cohorts[k, CohortRow.MARKET_RESERVE] = market
        vector.cohorts[k, CohortRow.DIVIDEND_BASE] = base
        vector.dividends[k, DividendRow.BASE] = base * deflator
        vector.dividends[k, DividendRow.MARGINAL_VALUE] = marginal * in_force
        reserve, value = reserve + technical * deflator, value + market
    return reserve, value


@inlined
def _book_gains(vector: Vector, value: Floats, excess_return: Floats) -> None:
    """Add the last step's investment gains to the assets, and pay the rest of its cash flow.

    The hedge gains what the guarantees, now worth ``value``, have gained. Positive assets also earn
    the ``excess_return`` of equity and bonds. Cash gains nothing once it is deflated.
    """
    fund = vector.fund
    assets, paid = fund[FundRow.ASSETS], fund[FundRow.DUE] * vector.bonds[0]
    on_hedge = fund[FundRow.HEDGE_RATIO] * (paid + value - fund[FundRow.HEDGED_VALUE])
    fund[FundRow.ASSETS] = assets + (on_hedge + larger(assets, 0.0) * excess_return - paid)


@inlined
def _declare_as_given(node: Node, vector: Vector, given: Floats) -> None:
    """Take each cohort's dividend from ``given``, which is ``ScenarioInputs.growth``."""
    is_step, per_year = (1.0, 1 / node.weight) if node.weight > 0 else (0.0, 1.0)
    for k in range(len(node.cohorts)):
        vector.dividends[k, DividendRow.GROWTH] = given[node.date, k] * is_step
        vector.dividends[k, DividendRow.YEARLY_RATE] = given[node.date, k] * per_year


@inlined
def _record_year_end(state: FundState, vector: Vector, year: int, first_scenario: int) -> None:
    """Keep the vector's assets and its cohorts' first rows as those of ``year``."""
    vectors(state.assets_by_year, first_scenario)[year] = vector.fund[FundRow.ASSETS]
    by_year = vectors(state.cohorts_by_year, first_scenario)
    for k in range(len(state.cohorts)):
        for row in range(YEAR_END_ROWS):
            by_year[year, k, row] = vector.cohorts[k, row]
        due = vector.cohorts[k, CohortRow.BONUS_DUE] * vector.bonds[0]
        by_year[year, k, CohortRow.DEFLATED_BONUS] += due


@inlined
def _buy_units_and_pay(node: Node, vector: Vector, share_now: float, nominal: float) -> None:
    """Buy units with the dividends declared, and pay the first part of the next step's cash flow.

    What dated benefits get for their lags is paid now in full. The last two arguments are as
    ``_cash_flow_timing`` gives them.
    """
    fund, cohorts, deflator = vector.fund, vector.cohorts, vector.bonds[0]
    total, due, all_late = filled(0.0), filled(0.0), filled(0.0)
    for k in range(len(node.cohorts)):
        growth, in_force = vector.dividends[k, DividendRow.GROWTH], cohorts[k, CohortRow.IN_FORCE]
        value, cash = _buy_units(node, vector, k, vector.prices[k])
        if node.pools.rows[node.n, k] >= 0:
            own = buy_pooled(node, vector, k, growth)
            value, cash = value + own[0], cash + own[1]
        if node.has_floored:
            value += vector.floored[node.date, k, FlooredSum.GROWN_VALUE]
            cash += vector.floored[node.date, k, FlooredSum.CASH]
        rate = vector.dividends[k, DividendRow.YEARLY_RATE]
        late = node.cohorts[k, CohortColumn.MEAN_LAG] * cash
        late = (late + node.cohorts[k, CohortColumn.LATE_CASH]) * rate * in_force
        cash *= in_force
        paid = share_now * cash
        now = cohorts[k, CohortRow.BONUS_DUE] + paid + late
        cohorts[k, CohortRow.DEFLATED_BONUS] += now * deflator
        cohorts[k, CohortRow.BONUS_DUE] = paid
        cohorts[k, CohortRow.NOMINAL_BONUS] += (cash + late) * nominal
        if node.is_stepwise:
            cohorts[k, CohortRow.GROWTH], cohorts[k, CohortRow.YEARLY_RATE] = growth, rate
            cohorts[k, CohortRow.CREDITED] = growth * cohorts[k, CohortRow.DIVIDEND_BASE] + late
        due += paid + in_force * (share_now * node.cohorts[k, CohortColumn.GUARANTEED_CASH])
        total, all_late = total + value * in_force, all_late + late
    fund[FundRow.DUE] = due
    fund[FundRow.ASSETS] -= (due + all_late) * deflator
    fund[FundRow.HEDGED_VALUE] = total - due * deflator


@inlined
def _buy_units(node: Node, vector: Vector, cohort: int, value: Floats) -> tuple[Floats, Floats]:
    """Take each of a cohort's accounts from x units to x + growth (x + purchase) + grant.

    The results are ``value`` plus the units' market value, and their cash flow until the next node.
    Each account keeps the units that stay in it. If it also transfers some, its number of units
    takes the place of its price, for ``_transfer_units``.
    """
    accounts, prices, cash = node.accounts, vector.prices, filled(0.0)
    growth = vector.dividends[cohort, DividendRow.GROWTH]
    for j in range(node.starts[cohort], node.starts[cohort + 1]):
        if accounts[j, AccountColumn.HAS_VALUE]:
            before = vector.units[j]
            bought = growth * (before + accounts[j, AccountColumn.PURCHASE])
            units = before + bought + accounts[j, AccountColumn.GRANT]
            price = _unit_price(node.grown, j, vector.bonds) if node.grown.shape[1] else prices[j]
            value += units * price
            cash += units * accounts[j, AccountColumn.CASH]
            vector.units[j] = units * accounts[j, AccountColumn.STAY]
            if accounts[j, AccountColumn.TRANSFERS]:
                prices[j] = units
    return value, cash


@inlined
def _transfer_units(node: Node, vector: Vector, links: Ints, shares: Floats) -> None:
    """Add to each account the units of the policies that enter its state before the next node."""
    after_dividend = vector.prices  # as _buy_units has left them
    for link in range(len(shares)):
        source, target = links[link, 0], links[link, 1]
        if node.accounts[source, AccountColumn.HAS_VALUE]:
            vector.units[target] += shares[link] * after_dividend[source]


@inlined
def _unit_price(coefficients: Floats, account: int, bonds: Floats) -> Floats:
    """Give the deflated market value of one unit: its coefficients times the bond prices' terms."""
    price = filled(0.0)
    for four in range(coefficients.shape[1] >> 2):
        for c in range(4):  # a fixed length lets the compiler unroll the loop
            price += coefficients[account, 4 * four + c] * bonds[4 * four + c]
    return price
