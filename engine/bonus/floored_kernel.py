"""The kernel that takes the accounts of ``floored_units`` through a block of scenarios.

The scenarios are the innermost loop, so that an account's numbers stay in registers.
"""

from enum import IntEnum

from ultimo.engine.bonus.fund_tables import FlooredSum
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, filled, larger, multiply_add, vectors, where


class FlooredColumn(IntEnum):
    """The columns of ``FlooredUnits.accounts``, for one unit or for the guaranteed payments."""

    RESERVE = 0
    CASH = 1
    STAY = 2  # the share of the units that is still in the account at the next node
    GROWTH = 3  # the factor by which a unit's own surplus at forward rates grows it until then
    PURCHASE = 4  # the reserve of the guaranteed payments in units, with that growth
    GRANT = 5  # the units that the surplus of those payments buys, with that growth too
    SPAN = 6  # the time in force until the next node, in years


@lean_kernel
def advance(
    accounts: Floats,
    live: Ints,
    coefficients: Floats,
    transfers: Floats,
    pairs: Ints,
    valued: Ints,
    first: int,
    bonds: Floats,
    rates: Floats,
    held: Floats,
    after: Floats,
    sums: Floats,
) -> None:
    """Buy the units of each date from the node ``first`` on, and carry them to the next date.

    The first five arguments are the fields of ``FlooredUnits``, and ``valued`` gives each node's
    row of the coefficients, or -1. ``rates`` is [date, 2, scenario]: the yearly dividend from
    interest beyond the forward rate, and the factor by which it grows units over the node's step.
    The units ``held``, [group, state, scenario], are updated, and ``after`` is room for one group's
    after the dividend. ``sums``, [date, FlooredSum, scenario], is added to.
    """
    for date in range(min(len(bonds), len(live) - first)):
        n, total = first + date, sums[date]
        for group in range(live[n]):
            units = held[group]
            for state in range(len(units)):
                account = accounts[n, group, state]
                _buy(account, rates[date], units, after, state, total)
                if valued[n] >= 0:
                    own, reserve = (
                        coefficients[valued[n], group, state],
                        account[FlooredColumn.RESERVE],
                    )
                    _value(own, reserve, bonds[date], units, after, state, total)
                stay = account[FlooredColumn.STAY]
                for w in range(0, units.shape[1], SIMD_WIDTH):
                    vectors(units, w)[state] = stay * vectors(after, w)[state]
            for link in range(len(pairs)):
                share, source, target = transfers[n, group, link], pairs[link, 0], pairs[link, 1]
                for w in range(0, units.shape[1] if share != 0.0 else 0, SIMD_WIDTH):
                    own_units = vectors(units, w)
                    own_units[target] = multiply_add(
                        share, vectors(after, w)[source], own_units[target]
                    )


@inlined
def _buy(
    account: Floats, rates: Floats, held: Floats, after: Floats, state: int, sums: Floats
) -> None:
    """Put a state's units ``after`` its dividend, which is never negative, and add up their cash.

    The surplus at forward rates is booked from node to node, but the interest beyond them for a
    whole step at its middle. So the two half steps around a year end are ``booked`` one too much
    and the other as much too little, against what each has made. Keeping both between 0 and twice
    what was made floors their sum, and leaves them alone if neither is negative.
    """
    own, purchase = account[FlooredColumn.GROWTH], account[FlooredColumn.PURCHASE]
    grant, span = account[FlooredColumn.GRANT], account[FlooredColumn.SPAN]
    cash, earns = account[FlooredColumn.CASH], account[FlooredColumn.RESERVE] != 0.0
    for w in range(0, held.shape[1], SIMD_WIDTH):
        units, rate, total = vectors(held, w)[state], vectors(rates, w), vectors(sums, w)
        if earns:
            base = multiply_add(own, units, purchase)
            booked = multiply_add(rate[1], base, grant - purchase)
            most = multiply_add(2.0 * own - 1.0, units, 2.0 * grant)
            most = multiply_add(rate[0] * (2.0 * span), base, most)
            units = larger(units, where(booked > most, most, booked))  # so that a NaN shows
        vectors(after, w)[state] = units
        total[FlooredSum.CASH] = multiply_add(cash, units, total[FlooredSum.CASH])


@inlined
def _value(
    coefficients: Floats,
    reserve: float,
    bonds: Floats,
    held: Floats,
    after: Floats,
    state: int,
    sums: Floats,
) -> None:
    """Add up the reserve of a state's units, and their value before and after the dividend."""
    for w in range(0, held.shape[1], SIMD_WIDTH):
        price, terms, total = filled(0.0), vectors(bonds, w), vectors(sums, w)
        for four in range(len(coefficients) >> 2):
            for c in range(4):  # a fixed length lets the compiler unroll the loop
                price = multiply_add(coefficients[4 * four + c], terms[4 * four + c], price)
        units, grown = vectors(held, w)[state], vectors(after, w)[state]
        total[FlooredSum.RESERVE] = multiply_add(reserve, units, total[FlooredSum.RESERVE])
        total[FlooredSum.VALUE] = multiply_add(price, units, total[FlooredSum.VALUE])
        total[FlooredSum.GROWN_VALUE] = multiply_add(price, grown, total[FlooredSum.GROWN_VALUE])
