"""The kernel that takes a fund from node to node in a block of scenarios.

Assets and market values are deflated. Technical reserves and cash flows are discounted on today's
curve, and times m = D(t) / P(0, t) they are deflated too. A step's cash flow is paid half at each
end, so its value is exact at today's curve and of order two in any scenario.

In a one-factor model, the paper's hedge replicates the guaranteed cash flows. The fund holds the
bonds that it replicates, which leaves no error of rebalancing and suits any scenarios.

Only what one node hands to the next is here, because each line adds to the time to compile.
"""

from typing import NamedTuple

import numpy as np

from ultimo.engine.arrays import Floats, Ints, kernel

ARRIVE, DEPART = 1, 2
"""What is done at a node besides valuing the fund, to be added up."""

LIVE, RESERVE, CASH, PURCHASE, GRANT, STAY = range(6)
"""The columns of a slot: whether it can be worth anything, then the tables of ``Units``."""

TECHNICAL_RATE, IDLE, LEAST = range(3)
"""The columns of a cohort; ``IDLE`` reserve earns no dividend, nor does a rest below ``LEAST``."""

TECHNICAL, MARKET, MARGINAL, RATE, GROWTH, HALF, BONUS, PAID = range(8)
"""A cohort's rows: its two reserves, and the market value that a growth of 1 adds; under the kappa
rule its second-order rate less the technical, and the growth which that brings; half of the step's
bonus cash flow; and the bonus paid so far, deflated and not."""

ASSETS, GUARANTEED, HEDGE, HEDGED, DUE, SPEND, VALUE, SIZE, LOWEST = range(9)
"""The fund's rows: assets, guaranteed payments so far, the share hedged, and on leaving a node the
value of what is guaranteed and the half cash flow still due. The rest are for working."""


class Tables(NamedTuple):
    """A fund by node, and then by cohort, slot or link. A negative ``kappa`` is another rule."""

    kappa: float
    weight: Floats
    year: Ints  # at a year end, and otherwise -1
    discount: Floats
    guaranteed_cash: Floats
    cohorts: Floats
    order: Ints  # of the cohorts, by technical rate
    slots: Floats
    moments: Floats
    grown: Floats
    moved: Floats
    owner: Ints  # each slot's cohort
    links: Ints  # each link's source and target


class State(NamedTuple):
    """Rows over the scenarios in hand."""

    fund: Floats
    cohorts: Floats
    units: Floats
    prices: Floats
    moving: Floats
    assets_by_year: Floats
    cohorts_by_year: Floats


@kernel
def advance(
    f: Tables,
    s: State,
    first: int,
    phases: int,
    bonds: Floats,
    returns: Floats,
    growth: Floats,
) -> None:
    """Go through the nodes that ``bonds`` are given for, from the node ``first``.

    ``returns`` are those above cash on arrival at each date, or one row for all. ``growth`` is by
    date and cohort, unless the rule is kappa.
    """
    fund, own, x, prices, moving = s.fund, s.cohorts, s.units, s.prices, s.moving
    width = fund.shape[1]
    for date in range(len(bonds)):
        n, phi = first + date, bonds[date]
        slots, m = f.slots[n], phi[0]

        # Value all that is guaranteed.
        for k in range(len(own)):
            _clear(own[k, TECHNICAL:HALF])
        for j in range(len(x)):
            if slots[j, LIVE]:
                rows, reserve, purchase = own[f.owner[j]], slots[j, RESERVE], slots[j, PURCHASE]
                _price(f.moments[n, j], phi, prices[j])
                for w in range(width):
                    units, price = x[j, w], prices[j, w]
                    rows[TECHNICAL, w] += reserve * units
                    rows[MARKET, w] += price * units
                    rows[MARGINAL, w] += price * (units + purchase)

        # Book the last step's investment gains, and the second half of its cash flow.
        if phases & ARRIVE and n > 0:
            for k in range(len(own)):
                for w in range(width):
                    fund[HEDGED, w] -= own[k, MARKET, w]
                    own[k, BONUS, w] += own[k, HALF, w] * m[w]
                _clear(own[k, HALF:BONUS])
            guaranteed, earned = f.guaranteed_cash[n - 1] / 2, returns[date % len(returns)]
            _add(guaranteed, m, fund[GUARANTEED])
            for w in range(width):
                paid, risky = fund[DUE, w] * m[w], max(fund[ASSETS, w], 0.0) * earned[w]
                fund[ASSETS, w] += fund[HEDGE, w] * (paid - fund[HEDGED, w]) + risky - paid
        if not phases & DEPART:
            continue

        if f.kappa >= 0:
            _kappa(f.kappa, f.weight[n], f.cohorts[n], f.order[n], m, own, fund)

        if f.year[n] >= 0:
            _add(1.0, fund[ASSETS], s.assets_by_year[f.year[n]])
            _add(1.0, own.reshape(-1), s.cohorts_by_year[f.year[n]].reshape(-1))
        if n + 1 == len(f.weight):
            break

        # Buy the units, and pay the first half of the step's cash flow.
        _clear(fund[HEDGED:SPEND])
        for j in range(len(x)):
            if slots[j, LIVE]:
                k, purchase, grant = f.owner[j], slots[j, PURCHASE], slots[j, GRANT]
                g = growth[date, k] if f.kappa < 0 else own[k, GROWTH]
                if f.grown.shape[2]:
                    _price(f.grown[n, j], phi, prices[j])
                for w in range(width):
                    units = x[j, w] + g[w] * (x[j, w] + purchase) + grant
                    x[j, w] = units
                    fund[HEDGED, w] += prices[j, w] * units
                _add(slots[j, CASH] / 2, x[j], own[k, HALF])
        nominal = 1 / f.discount[n] + 1 / f.discount[n + 1]
        for k in range(len(own)):
            for w in range(width):
                half = own[k, HALF, w]
                fund[DUE, w] += half
                own[k, BONUS, w] += half * m[w]
                own[k, PAID, w] += half * nominal
        guaranteed = f.guaranteed_cash[n] / 2
        for w in range(width):
            due = fund[DUE, w] + guaranteed
            fund[DUE, w] = due
            fund[GUARANTEED, w] += guaranteed * m[w]
            fund[ASSETS, w] -= due * m[w]
            fund[HEDGED, w] -= due * m[w]

        # Move the units between states.
        _clear(moving)
        for link in range(len(moving)):
            _add(f.moved[n, link], x[f.links[link, 0]], moving[link])
        for j in range(len(x)):
            stay = slots[j, STAY]
            for w in range(width if stay != 1.0 else 0):
                x[j, w] *= stay
        for link in range(len(moving)):
            _add(1.0, moving[link], x[f.links[link, 1]])


@kernel
def _kappa(
    kappa: float, years: float, cohorts: Floats, order: Ints, m: Floats, own: Floats, fund: Floats
) -> None:
    """The growth over ``years`` by the midpoint method: the rule, and again with half declared.

    The cost of a common rate is convex and piecewise linear in it. So the rate that spends a sum
    is the least of those that would spend it on the cohorts up to each technical rate. ``SPEND``
    holds the technical reserve until a stage begins, and then that sum, deflated.
    """
    assets, spent, value, sizes, lowest = (
        fund[ASSETS],
        fund[SPEND],
        fund[VALUE],
        fund[SIZE],
        fund[LOWEST],
    )
    for k in range(len(own)):
        technical, market = own[k, TECHNICAL], own[k, MARKET]
        for w in range(len(m)):
            spent[w] = technical[w] + (spent[w] if k else 0.0)
            value[w] = market[w] + (value[w] if k else 0.0)
    for stage in range(2):
        for place in range(len(own)):
            k = order[place]
            technical, growth, (rate, idle, least) = own[k, TECHNICAL], own[k, GROWTH], cohorts[k]
            for w in range(len(m)):
                if place:
                    spend, size, low = spent[w], sizes[w], lowest[w]
                else:
                    excess = assets[w] - max(value[w], spent[w] * m[w])
                    spend, size, low = kappa * excess, 0.0, np.inf if excess > 0 else -np.inf
                base = technical[w] - idle
                part = base * (1 + growth[w]) * m[w] if base > least else 0.0
                spend, size = spend + rate * part, size + part
                spent[w], sizes[w] = spend, size
                lowest[w] = spend / size if spend / size < low else low
        for k in range(len(own)):
            rows, (rate, idle, least) = own[k], cohorts[k]
            technical, growth, declared = rows[TECHNICAL], rows[GROWTH], rows[RATE]
            if stage:
                for w in range(len(m)):
                    excess = max(lowest[w] - rate, 0.0) if technical[w] - idle > least else 0.0
                    declared[w], growth[w] = excess, excess * years * (1 + growth[w])
                continue
            market, marginal = rows[MARKET], rows[MARGINAL]
            for w in range(len(m)):
                base = technical[w] - idle
                growth[w] = half = max(lowest[w] - rate, 0.0) * (years / 2) if base > least else 0.0
                spent[w] = technical[w] + half * base + (spent[w] if k else 0.0)
                value[w] = market[w] + half * marginal[w] + (value[w] if k else 0.0)


@kernel
def _price(moments: Floats, phi: Floats, out: Floats) -> None:
    """The deflated value of payments with these moments, four terms at a time."""
    for c in range(0, len(moments), 4):
        a, p = moments[c : c + 4], phi[c : c + 4]
        a0, a1, a2, a3 = a[0], a[1], a[2], a[3]
        for w in range(len(out)):
            so_far = out[w] if c else 0.0
            out[w] = so_far + a0 * p[0, w] + a1 * p[1, w] + a2 * p[2, w] + a3 * p[3, w]


@kernel
def _clear(rows: Floats) -> None:
    for row in range(len(rows)):
        for w in range(rows.shape[1]):
            rows[row, w] = 0.0


@kernel
def _add(factor: float, values: Floats, out: Floats) -> None:
    for w in range(len(out) if factor != 0.0 else 0):
        out[w] += factor * values[w]
