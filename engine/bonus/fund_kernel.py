"""The kernel that takes a fund from node to node in a block of scenarios.

Assets and market values are deflated. Technical reserves and cash flows are discounted on today's
curve, and times m = D(t) / P(0, t) they are deflated too. A step's cash flow is paid half at each
end, so its value is exact at today's curve and of order two in any scenario. What is due at the
last node is paid there in full.

In a one-factor model, the paper's hedge replicates the guaranteed cash flows. The fund holds the
bonds that it replicates, which leaves no error of rebalancing and suits any scenarios.

Only what one node hands to the next is here, because each line adds to the time to compile. It is
written for a pack of scenarios, as if that were one number.
"""

from typing import NamedTuple

import numpy as np

from ultimo.engine.bonus.floored_units import SUM_CASH, SUM_GROWN, SUM_RESERVE, SUM_VALUE
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.simd import PACK, filled, larger, packs, where

ARRIVE, DEPART = 1, 2
"""What is done at a node besides valuing the fund, to be added up."""

LIVE, FEEDS, RESERVE, CASH, PURCHASE, GRANT, STAY = range(7)
"""The columns of a slot: whether its units can still be worth anything, whether any move to other
slots, then the tables of ``UnitTables``."""

TECHNICAL_RATE, IDLE, LEAST = range(3)
"""The columns of a cohort; ``IDLE`` reserve earns no dividend, nor does a rest below ``LEAST``."""

TECHNICAL, MARKET, RATE, PAID, BONUS, HALF = range(6)
"""A cohort's rows: its two reserves; under the kappa rule, its second-order rate less the
technical; the bonus paid so far, nominal and deflated; and half of the step's bonus cash flow.
Those before ``BONUS`` are kept at year ends. The reserves are written only there and at a stop."""

MARGINAL, COST, GROWTH = range(3)
"""A cohort's working rows: the market value that a growth of 1 adds, the deflated reserve that
earns dividends, and the growth declared."""

ASSETS, GUARANTEED, HEDGE, HEDGED, DUE = range(5)
"""The fund's rows: assets, guaranteed payments so far, the share hedged, and on leaving a node the
value of what is guaranteed and the half cash flow still due."""


class Tables(NamedTuple):
    """A fund by node, and then by cohort, slot or link. A negative ``kappa`` is another rule.

    Slot k is the one unit of cohort k's guaranteed payments. The later slots hold new units.
    """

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
    starts: Ints  # each cohort's first slot of new units, and the end of the last one's
    links: Ints  # each link's source and target


class State(NamedTuple):
    """Rows over the scenarios in hand, which are whole packs.

    ``units`` can be many, so each pack's lie together: [pack, slot, place in the pack].
    """

    units: Floats
    fund: Floats
    cohorts: Floats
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
    floored: Floats,
) -> None:
    """Go through the nodes that ``bonds`` are given for, from the node ``first``.

    ``returns`` are those above cash on arrival at each date, or one row for all. ``growth`` is by
    date and cohort, unless the rule is kappa. ``floored`` holds the sums over floored units by
    date and cohort, or nothing. All are whole packs; ``bonds`` are too large to copy for that, so
    only their last pack is filled up, here.
    """
    count, (_, terms, width) = len(s.cohorts), bonds.shape
    whole, rest = width - width % PACK, np.zeros((terms, PACK))
    by_slot, by_cohort = np.empty((len(f.owner), PACK)), np.empty((count, 3, PACK))
    for date in range(len(bonds)):
        n = first + date
        slots, moments, grown, moved = f.slots[n], f.moments[n], f.grown[n], f.moved[n]
        cohorts, order, year, today = f.cohorts[n], f.order[n], f.year[n], bonds[date]
        is_read = year >= 0 or not phases & DEPART  # a store that nothing reads costs time
        h, earned = f.weight[n], returns[date % len(returns) :]
        now = 0.5 if n + 1 < len(f.discount) else 1.0
        earlier, later = f.guaranteed_cash[n - 1] / 2 if n else 0.0, f.guaranteed_cash[n] * now
        nominal = 1 / f.discount[n] + 1 / f.discount[min(n + 1, len(f.discount) - 1)]
        for c in range(terms):
            for w in range(whole, width):
                rest[c, w - whole] = today[c, w]
        for w in range(0, width, PACK):
            fund, own, x = packs(s.fund, w), packs(s.cohorts, w), packs(s.units[w // PACK], 0)
            prices, work = packs(by_slot, 0), packs(by_cohort, 0)
            phi = packs(today, w) if w < whole else packs(rest, 0)
            m, assets = phi[0], fund[ASSETS]

            # Value all that is guaranteed.
            reserve, value = filled(0.0), filled(0.0)
            for k in range(count):
                prices[k] = market = _price(moments, k, phi)
                technical, marginal = filled(slots[k, RESERVE]), filled(0.0)
                for j in range(f.starts[k], f.starts[k + 1]):
                    if slots[j, LIVE]:
                        prices[j] = price = _price(moments, j, phi)
                        technical += slots[j, RESERVE] * x[j]
                        market += price * x[j]
                        marginal += price * (x[j] + slots[j, PURCHASE])
                if len(floored):
                    technical += packs(floored, w)[date, k, SUM_RESERVE]
                    market += packs(floored, w)[date, k, SUM_VALUE]
                if is_read:
                    own[k, TECHNICAL], own[k, MARKET] = technical, market
                base = technical - cohorts[k, IDLE]
                work[k, COST] = where(base > cohorts[k, LEAST], base * m, 0.0)
                work[k, MARGINAL] = marginal
                reserve, value = reserve + technical * m, value + market

            # Book the last step's investment gains, and the second half of its cash flow.
            if phases & ARRIVE and n > 0:
                paid, risky = fund[DUE] * m, larger(assets, 0.0) * packs(earned, w)[0]
                assets += fund[HEDGE] * (paid + value - fund[HEDGED]) + risky - paid
            if not phases & DEPART:
                fund[ASSETS] = assets
                continue

            # Declare by the midpoint method: the rule, and again with half a step declared.
            if f.kappa >= 0:
                rate = _rate(f.kappa * (assets - larger(value, reserve)), cohorts, order, work)
                for k in range(count):
                    cost = work[k, COST]
                    work[k, GROWTH] = g = _excess(rate, cohorts[k, TECHNICAL_RATE], cost) * (h / 2)
                    reserve, value = reserve + g * cost, value + g * work[k, MARGINAL]
                    work[k, COST] = cost + g * cost
                rate = _rate(f.kappa * (assets - larger(value, reserve)), cohorts, order, work)
                for k in range(count):
                    excess = _excess(rate, cohorts[k, TECHNICAL_RATE], work[k, COST])
                    work[k, GROWTH] = excess * (h + h * work[k, GROWTH])
                    if is_read:
                        own[k, RATE] = excess

            if year >= 0:
                packs(s.assets_by_year, w)[year] = assets
                for k in range(count):
                    for row in range(BONUS):
                        packs(s.cohorts_by_year, w)[year, k, row] = own[k, row]

            # Buy the units, keep those that stay, and pay the first half of the step's cash flow.
            hedged, due, leaving = filled(0.0), filled(later), prices
            for k in range(count):
                g = packs(growth, w)[date, k] if f.kappa < 0 else work[k, GROWTH]
                hedged, cash = hedged + prices[k], filled(0.0)
                for j in range(f.starts[k], f.starts[k + 1]):
                    if slots[j, LIVE]:
                        units = x[j] + g * (x[j] + slots[j, PURCHASE]) + slots[j, GRANT]
                        hedged += units * (_price(grown, j, phi) if grown.shape[1] else prices[j])
                        cash += units * slots[j, CASH]
                        x[j] = units * slots[j, STAY]
                        if slots[j, FEEDS]:
                            leaving[j] = units
                if len(floored):
                    hedged += packs(floored, w)[date, k, SUM_GROWN]
                    cash += packs(floored, w)[date, k, SUM_CASH]
                half = now * cash
                own[k, BONUS] += (own[k, HALF] + half) * m
                own[k, HALF] = half
                own[k, PAID] += 0.5 * cash * nominal
                due += half
            fund[GUARANTEED] += (earlier + later) * m
            fund[DUE], fund[ASSETS], fund[HEDGED] = due, assets - due * m, hedged - due * m

            # Add the units that come from other states.
            for link in range(len(moved)):
                source, target = f.links[link, 0], f.links[link, 1]
                if slots[source, LIVE]:
                    x[target] += moved[link] * leaving[source]


@kernel
def _rate(spend: Floats, cohorts: Floats, order: Ints, work: Floats) -> Floats:
    """The second-order rate that costs ``spend`` a year, deflated; with nothing to spend, none.

    The cost of a common rate is convex and piecewise linear in it. So the rate that spends a sum
    is the least of those that would spend it on the cohorts up to each technical rate.
    """
    size, lowest = filled(0.0), where(spend > 0.0, np.inf, -np.inf)
    for place in range(len(order)):
        k = order[place]
        spend, size = spend + cohorts[k, TECHNICAL_RATE] * work[k, COST], size + work[k, COST]
        rate = spend / size
        lowest = where(lowest > rate, rate, lowest)
    return lowest


@kernel
def _excess(rate: Floats, technical_rate: float, cost: Floats) -> Floats:
    return where(cost > 0.0, larger(rate, technical_rate) - technical_rate, 0.0)


@kernel
def _price(moments: Floats, slot: int, phi: Floats) -> Floats:
    """The deflated value of a slot's unit, four terms at a time."""
    price = filled(0.0)
    for four in range(moments.shape[1] >> 2):
        for c in range(4):
            price += moments[slot, 4 * four + c] * phi[4 * four + c]
    return price
