"""The kernel that takes a fund from node to node in a block of scenarios.

Assets and market values are deflated. Technical reserves and cash flows are discounted on today's
curve, and times m = D(t) / P(0, t) they are deflated too. A step's cash flow is paid half at each
end, so its value is exact at today's curve and of order two in any scenario.

In a one-factor model, the paper's hedge replicates the guaranteed cash flows. The fund holds the
bonds that it replicates, which leaves no error of rebalancing and suits any scenarios.
"""

from typing import NamedTuple

import numpy as np

from ultimo.engine.arrays import Flags, Floats, Ints, kernel

GIVEN, KAPPA, FIXED, CONTRIBUTION = range(4)
"""Dividend rules; under the first, the caller declares them."""
ARRIVE, DEPART = 1, 2
"""What is done at a node besides valuing the fund, to be added up."""
RESERVE, VALUE, RATE, CASH, BASE = range(5)
"""The quantities recorded for each cohort."""
ASSETS, LEVEL, BOND, INDEX = range(4)
"""The quantities recorded for the fund."""


class Tables(NamedTuple):
    """A fund, by node and then by cohort or slot: see ``Ledger`` and ``Units``."""

    rule: int
    parameter: float
    floor: bool
    weight: Floats
    year: Ints
    discount: Floats
    forward: Floats
    bond: Floats  # loadings when bought, and when sold at the next node
    technical_rate: Floats
    order: Ints  # of the cohorts, by technical rate
    least: Floats  # a cohort's dividend base below which it counts as 0
    own_reserve: Floats
    own_base: Floats  # the part of that reserve which earns dividends
    own_cash: Floats  # of all cohorts
    own_moments: Floats
    cohort: Ints
    live: Flags
    reserve: Floats
    cash: Floats
    purchase: Floats
    grant: Floats
    moments: Floats
    grown: Floats
    stay: Floats
    moved: Floats
    sources: Ints
    targets: Ints


class State(NamedTuple):
    """The scenarios in hand, which are the last axis."""

    units: Floats
    moving: Floats
    bonus_reserve: Floats  # by cohort, as are the next six
    value: Floats
    marginal: Floats  # the market value that a growth g of 1 adds
    rate: Floats
    growth: Floats
    half: Floats  # of the step's bonus cash flow
    bonus: Floats
    mix: Floats  # hedge, equity and bonds
    holding: Floats  # the hedged value, numbers of shares and bonds, and the cost of those
    assets: Floats
    gains: Floats
    guaranteed: Floats
    scratch: Floats
    cohorts: Floats  # records [year, quantity, cohort]
    fund: Floats  # records [year, quantity]


@kernel
def advance(f: Tables, s: State, first: int, bonds: Floats, index: Floats, phases: int) -> None:
    """Go through the nodes that prices are given for, from the node ``first``."""
    cohorts, width = s.value.shape
    x, price, paid, total, spend = s.units, s.scratch[0], s.scratch[1], s.scratch[2], s.scratch[3]
    size, income, lowest = s.scratch[4], s.scratch[5], s.scratch[6]
    assets, (hedged, shares, zeros, cost) = (
        s.assets,
        (s.holding[0], s.holding[1], s.holding[2], s.holding[3]),
    )
    for date in range(len(bonds)):
        n, phi, m = first + date, bonds[date], bonds[date, 0]
        h, year = f.weight[n], f.year[n]

        # Value all that is guaranteed.
        for k in range(cohorts):
            _value(f.own_moments[n, k], phi, s.value[k])
            for w in range(width):
                s.bonus_reserve[k, w] = s.marginal[k, w] = 0.0
        for slot in range(len(x)):
            if f.live[n, slot]:
                k, reserve, purchase = f.cohort[slot], f.reserve[n, slot], f.purchase[n, slot]
                _value(f.moments[n, slot], phi, price)
                _add(reserve, x[slot], s.bonus_reserve[k])
                units, value, marginal = x[slot], s.value[k], s.marginal[k]
                for w in range(width):
                    value[w] += price[w] * units[w]
                    marginal[w] += price[w] * (units[w] + purchase)

        # Book the last step's investment gains and the second half of its cash flow.
        if phases & ARRIVE and n > 0:
            _pay(f.own_cash[n - 1] / 2, s.half, m, s.guaranteed, s.bonus, paid)
            _value(f.bond[n - 1, 1], phi, price)
            for w in range(width):
                total[w] = paid[w] - hedged[w]
            for k in range(cohorts):
                _add(1.0, s.value[k], total)
            for w in range(width):
                total[w] *= s.mix[0, w]
            for w in range(width):
                total[w] += shares[w] * index[date, w] + zeros[w] * price[w] - cost[w]
            _add(1.0, total, s.gains)
            for w in range(width):
                assets[w] += total[w] - paid[w]
        if not phases & DEPART:
            continue

        # The second-order rate, less the technical; kappa's is taken again half way through.
        for k in range(cohorts):
            technical, rate, growth = f.technical_rate[n, k], s.rate[k], s.growth[k]
            excess = max(f.parameter - technical, 0.0) if f.rule == FIXED else 0.0
            for w in range(width):
                rate[w], growth[w] = excess, 0.0
            if f.rule == FIXED:
                growth[:] = np.expm1(excess * h)
            for w in range(width if f.rule == CONTRIBUTION else 0):
                short = f.forward[n] - phi[1, w] / m[w]
                short = max(short, technical) if f.floor else short
                rate[w] = f.parameter * (short - technical)
                unforeseen = f.parameter * (short - f.forward[n]) * h  # the rest is granted
                growth[w] = unforeseen * (1 + unforeseen / 2)
        for stage in range((2 if h > 0 else 1) if f.rule == KAPPA else 0):
            for w in range(width):
                total[w] = price[w] = size[w] = income[w] = 0.0
            for k in range(cohorts):
                own, base = f.own_reserve[n, k], f.own_base[n, k]
                more, growth = s.bonus_reserve[k], s.growth[k]
                for w in range(width):
                    total[w] += own + more[w] + growth[w] * (base + more[w])
                for w in range(width):
                    price[w] += s.value[k, w] + growth[w] * s.marginal[k, w]
            for w in range(width):
                spend[w] = (
                    f.parameter
                    * max(min(assets[w] - price[w], assets[w] - total[w] * m[w]), 0.0)
                    / m[w]
                )
                lowest[w] = np.inf
            for place in range(cohorts):
                k = f.order[n, place]
                base, technical, least = f.own_base[n, k], f.technical_rate[n, k], f.least[k]
                more, growth = s.bonus_reserve[k], s.growth[k]
                for w in range(width):
                    part = (base + more[w]) * (1 + growth[w]) if base + more[w] > least else 0.0
                    size[w] += part
                    income[w] += technical * part
                for w in range(width):
                    level = (spend[w] + income[w]) / size[w]
                    lowest[w] = level if level < lowest[w] else lowest[w]
            for k in range(cohorts):
                base, technical, least = f.own_base[n, k], f.technical_rate[n, k], f.least[k]
                more, rate, growth = s.bonus_reserve[k], s.rate[k], s.growth[k]
                for w in range(width):
                    earns = (base + more[w] > least) & (spend[w] > 0)
                    rate[w] = max(lowest[w] - technical, 0.0) if earns else 0.0
                    growth[w] = rate[w] * h * (1 + growth[w] if stage else 0.5)

        if h == 0.0:
            _value(f.bond[n, 2], phi, s.fund[year, BOND])
            for w in range(width):
                s.fund[year, ASSETS, w] = assets[w] / (m[w] * f.discount[n])
                s.fund[year, LEVEL, w], s.fund[year, INDEX, w] = m[w], index[date, w]
                for k in range(cohorts):
                    more_now, record = s.bonus_reserve[k, w], s.cohorts[year, :, k, w]
                    record[RESERVE] = (f.own_reserve[n, k] + more_now) / f.discount[n]
                    record[VALUE] = s.value[k, w] / (m[w] * f.discount[n])
                    record[RATE] = f.technical_rate[n, k] + s.rate[k, w]
                    base = f.own_base[n, k] + more_now
                    record[BASE] = base if base > f.least[k] else 0.0
        if n + 1 == len(f.weight):
            break

        # Buy the units, pay the first half of the step's cash flow, and invest.
        has_grants = f.grown.shape[2] > 0
        hedged[:] = 0.0
        for k in range(cohorts):
            if has_grants:
                _value(f.own_moments[n, k], phi, price)
            else:
                for w in range(width):
                    price[w] = s.value[k, w] + s.growth[k, w] * s.marginal[k, w]
            _add(1.0, price, hedged)
            s.half[k] = 0.0
        for slot in range(len(x)):
            if f.live[n, slot]:
                k, purchase, grant = f.cohort[slot], f.purchase[n, slot], f.grant[n, slot]
                units, growth = x[slot], s.growth[k]
                for w in range(width):
                    units[w] += growth[w] * (units[w] + purchase) + grant
                _add(f.cash[n, slot] / 2, units, s.half[k])
                if has_grants:
                    _value(f.grown[n, slot], phi, price)
                    for w in range(width):
                        hedged[w] += price[w] * units[w]
        for k in range(cohorts):
            _add(1 / f.discount[n] + 1 / f.discount[n + 1], s.half[k], s.cohorts[year, CASH, k])
        _pay(f.own_cash[n] / 2, s.half, m, s.guaranteed, s.bonus, paid)
        _add(-1.0, paid, assets)
        _add(-1.0, paid, hedged)
        _value(f.bond[n, 0], phi, price)
        for w in range(width):
            shares[w] = s.mix[1, w] * max(assets[w], 0.0) / index[date, w]
        for w in range(width):
            zeros[w] = s.mix[2, w] * max(assets[w], 0.0) / price[w]
        for w in range(width):
            cost[w] = shares[w] * index[date, w] + zeros[w] * price[w]

        # Move the units between states.
        for link in range(len(f.sources)):
            s.moving[link] = 0.0
            _add(f.moved[n, link], x[f.sources[link]], s.moving[link])
        for slot in range(len(x)):
            stay = f.stay[n, slot]
            for w in range(width if stay != 1.0 else 0):
                x[slot, w] *= stay
        for link in range(len(f.sources)):
            _add(1.0, s.moving[link], x[f.targets[link]])


@kernel
def _add(factor: float, values: Floats, out: Floats) -> None:
    for w in range(len(out) if factor != 0.0 else 0):
        out[w] += factor * values[w]


@kernel
def _value(moments: Floats, phi: Floats, out: Floats) -> None:
    for w in range(len(out)):
        out[w] = moments[0] * phi[0, w]
    for c in range(1, len(moments)):
        moment = moments[c]
        for w in range(len(out)):
            out[w] += moment * phi[c, w]


@kernel
def _pay(
    own: float, half: Floats, m: Floats, guaranteed: Floats, bonus: Floats, paid: Floats
) -> None:
    for w in range(len(m)):
        paid[w] = own * m[w]
        guaranteed[w] += own * m[w]
    for k in range(len(half)):
        for w in range(len(m)):
            paid[w] += half[k, w] * m[w]
            bonus[k, w] += half[k, w] * m[w]
