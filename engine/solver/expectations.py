"""Adding up expected cash flows, by model point and by reporting period, in one pass over a block.

An expected payment is an amount, times the rate of the transition that it is made on if there is
one, times the exposure: the probability of its state, or within a step the years spent in it.
Cash flows that differ only in their state are one term, whose exposures are added first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    load,
    multiply_add,
    number_at,
    padded,
    vectors,
)
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.vocabulary import CATEGORIES

NOMINAL, DISCOUNTED, INCURRED = range(3)
"""The totals of a period: what is paid in it, that discounted, and what its events cost."""

_AMOUNT, _DISCOUNT, _RATE, _AHEAD, _ROW, _ACCOUNT, _HELD, _FIRST, _LAST = range(9)


@dataclass(frozen=True, eq=False)
class Exposures:
    """The arrays of a solution of Kolmogorov's equation, as ``Probabilities`` has them."""

    at_nodes: Floats
    occupancy: Floats
    before_masses: Floats

    def address(self, addresses: Addresses, cash_flow: CashFlow, point: int) -> int:
        """The address of a cash flow's exposure, at a Gauss point if it is paid within steps."""
        if cash_flow.timing is Timing.WITHIN_STEP:
            return addresses.of(self.occupancy, point, cash_flow.state)
        at_end = cash_flow.timing.is_at_end
        return addresses.of(self.before_masses if at_end else self.at_nodes, cash_flow.state)


@dataclass(frozen=True, eq=False)
class ByPeriod:
    """The ``totals``, [category, total, period], to which a block's expected payments are added.

    There are ``per_year`` periods a year. ``time`` is ``Grid.time``, and ``held`` gives the units
    of a driver that each model point's policies hold together.
    """

    totals: Floats
    per_year: int
    time: Floats
    held: Callable[[AmountDriver], Floats]


class _Periods(NamedTuple):
    """A ``ByPeriod`` for the kernel.

    An account is a row of ``accounts``: a category, and the address of its times of payment unless
    it is paid at once. ``paid`` is room for one step's payments, [2, account, model point].
    """

    totals: Floats
    per_year: float
    time: Floats
    held: Floats
    accounts: Ints
    paid: Floats


def present_values(
    exposures: Exposures,
    cash_flows: Sequence[CashFlow],
    rows: Sequence[int],
    periods: ByPeriod | None = None,
) -> Floats:
    """Do what ``Probabilities.values`` describes."""
    addresses = Addresses(exposures.at_nodes.shape[1:])
    steps, width = addresses.shape
    accounts: dict[tuple[int, int], int] = {}
    drivers: dict[AmountDriver, int] = {}
    by_term: dict[tuple[int, ...], list[int]] = {}
    for own, row in zip(cash_flows, rows, strict=True):
        account = held = 0
        if periods:
            key = CATEGORIES.index(own.category), addresses.of(own.paid)
            account = accounts.setdefault(key, len(accounts))
            held = drivers.setdefault(own.driver, len(drivers))
        ahead = own.timing is Timing.BEFORE_VALUE
        for point in range(2 if own.timing is Timing.WITHIN_STEP else 1):
            factors = (addresses.at_point(a, point) for a in (own.amount, own.discount, own.rate))
            term = (*factors, ahead, row, account, held, point, own.timing.is_at_end)
            by_term.setdefault(term, []).append(exposures.address(addresses, own, point))
    terms, places = [], []
    for term, own_places in by_term.items():
        terms.append((*term[:_FIRST], len(places), len(places) + len(own_places)))
        places += own_places
    out = padded(np.zeros((max(rows, default=-1) + 1, width)))
    units = np.array([periods.held(driver) for driver in drivers] if periods else [])
    by_period = _Periods(
        periods.totals if periods else np.zeros((0, 0, 0)),
        float(periods.per_year if periods else 0),
        periods.time if periods else np.zeros((0, 0)),
        padded(units.reshape(-1, width)),
        np.array(list(accounts), dtype=np.int64).reshape(-1, 2),
        np.zeros((2, len(accounts), out.shape[1])),
    )
    table = np.array(terms, dtype=np.int64).reshape(-1, _LAST + 1)
    _add_expected(table, np.array(places, dtype=np.int64), steps, width, out, by_period)
    return out[:, :width]


@lean_kernel
def _add_expected(
    terms: Ints, exposures: Ints, steps: int, width: int, out: Floats, periods: _Periods
) -> None:
    """Add each term's expected present value to its row of ``out``, and to its period's totals.

    A term has the addresses of an amount, a discount factor and a rate, and a range of those of
    ``exposures``. One that is due before the value at a node counts in the step that ends there.
    """
    for n in range(steps):
        for k in range(len(terms)):
            term = terms[k]
            node, account, rate = n + term[_AHEAD], term[_ACCOUNT], term[_RATE]
            for first in range(0, width if node < steps else 0, SIMD_WIDTH):
                lanes, offset = min(SIMD_WIDTH, width - first), BYTES * (node * width + first)
                amount = load(term[_AMOUNT] + offset, lanes)
                if not any_of(amount != 0.0):
                    continue
                exposure = load(exposures[np.uint64(term[_FIRST])] + offset, lanes)
                for place in range(np.uint64(term[_FIRST] + 1), np.uint64(term[_LAST])):
                    exposure += load(exposures[place] + offset, lanes)
                if rate != ABSENT:
                    amount *= load(rate + offset, lanes)
                amount *= exposure
                discount, values = load(term[_DISCOUNT] + offset, lanes), vectors(out, first)
                values[term[_ROW]] = multiply_add(amount, discount, values[term[_ROW]])
                if len(periods.accounts):
                    amount *= vectors(periods.held, first)[term[_HELD]]
                    paid = vectors(periods.paid, first)
                    paid[0, account] += amount
                    paid[1, account] += amount * discount
        for account in range(len(periods.accounts)):
            _book(periods, account, n, width)


@inlined
def _book(periods: _Periods, account: int, n: int, width: int) -> None:
    """Move one step's payments from an account to the totals of their periods."""
    totals, times = periods.totals[periods.accounts[account, 0]], periods.accounts[account, 1]
    nominal, discounted = periods.paid[0, account], periods.paid[1, account]
    last = totals.shape[1] - 1.0
    for i in range(width):
        if nominal[i] == 0.0 and discounted[i] == 0.0:
            continue
        event = paid = np.uint32(
            min(max((periods.time[n, i] + NUDGE) * periods.per_year, 0.0), last)
        )
        if times != ABSENT:
            paid = np.uint32(
                min(max(number_at(times + BYTES * (n * width + i)) * periods.per_year, 0.0), last)
            )
        totals[NOMINAL, paid] += nominal[i]
        totals[DISCOUNTED, paid] += discounted[i]
        totals[INCURRED, event] += discounted[i]
        nominal[i] = discounted[i] = 0.0
