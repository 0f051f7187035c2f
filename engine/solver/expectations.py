"""Adding up expected cash flows, by model point and by reporting period, in one pass over a block.

An expected payment is an amount, times the rate of the transition that it is made on if there is
one, times the exposure: the probability of its state, or within a step the years spent in it.
Cash flows that differ only in their state are one term, whose exposures are added first.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses, find_steps_in_use
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    floor,
    larger,
    least,
    load,
    multiply_add,
    padded,
    scratch,
    smaller,
    vectors,
    where,
)
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.vocabulary import CATEGORIES

NOMINAL, DISCOUNTED, INCURRED = range(3)
"""The totals of a period: what is paid in it, that discounted, and what its events cost."""

_AMOUNT, _DISCOUNT, _RATE, _AHEAD, _ROW, _ACCOUNT, _HELD, _FIRST, _LAST, _FROM, _UNTIL = range(11)
_NEVER = math.inf


@dataclass(frozen=True, eq=False)
class Exposures:
    """The arrays of a solution of Kolmogorov's equation, as ``Probabilities`` has them."""

    at_nodes: Floats
    occupancy: Floats
    before_masses: Floats

    def address(self, addresses: Addresses, cash_flow: CashFlow, point: int) -> int:
        """The address of a cash flow's exposure, at a Gauss point if it is paid within steps."""
        if cash_flow.timing is Timing.WITHIN_STEP:
            return addresses.of(self.occupancy, point * len(self.at_nodes) + cash_flow.state)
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
    it is paid at once. ``totals`` are [account, total, period, lane], and ``paid`` is room for one
    step's nominal and discounted payments, [2, account, model point].
    """

    totals: Floats
    per_year: float
    time: int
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
        terms.append((*term[:_FIRST], len(places), len(places) + len(own_places), 0, 0))
        places += own_places
    out = scratch(max(rows, default=-1) + 1, width + -width % SIMD_WIDTH)
    units = np.array([periods.held(driver) for driver in drivers] if periods else [])
    by_period = _Periods(
        scratch(len(accounts), INCURRED + 1, periods.totals.shape[2] if periods else 0, SIMD_WIDTH),
        float(periods.per_year if periods else 0),
        addresses.of(periods.time if periods else None),
        padded(units.reshape(-1, width)),
        np.array(list(accounts), dtype=np.int64).reshape(-1, 2),
        scratch(2, len(accounts), out.shape[1]),
    )
    table = np.array(terms, dtype=np.int64).reshape(-1, _UNTIL + 1)
    find_steps_in_use(table, steps, width)
    _add_expected(table, np.array(places, dtype=np.int64), steps, width, out, by_period)
    for (category, times), totals in zip(accounts, by_period.totals.sum(axis=3), strict=True):
        assert periods
        periods.totals[category] += totals[[NOMINAL, DISCOUNTED, INCURRED if times else DISCOUNTED]]
    return out[:, :width]


@lean_kernel
def _add_expected(
    terms: Ints, exposures: Ints, steps: int, width: int, out: Floats, periods: _Periods
) -> None:
    """Add each term's expected present value to its row of ``out``, and to its period's totals.

    A term has the addresses of an amount, a discount factor and a rate, and a range of those of
    ``exposures``. One that is due before the value at a node counts in the step that ends there.
    """
    is_booked = len(periods.accounts) > 0
    for n in range(steps):
        for k in range(len(terms)):
            node = n + terms[k, _AHEAD]
            if not terms[k, _FROM] <= node < terms[k, _UNTIL]:
                continue
            offset, row, account = BYTES * node * width, terms[k, _ROW], terms[k, _ACCOUNT]
            amounts, factors = terms[k, _AMOUNT] + offset, terms[k, _DISCOUNT] + offset
            rate, held, begin, end = (
                terms[k, _RATE],
                terms[k, _HELD],
                terms[k, _FIRST],
                terms[k, _LAST],
            )
            for first in range(0, width, SIMD_WIDTH):
                lanes, at, place = width - first, BYTES * first, np.uint64(begin)
                amount = load(amounts + at, lanes)
                if not any_of(amount != 0.0):
                    continue
                exposure = filled(0.0)
                while place < np.uint64(end):
                    exposure += load(exposures[place] + offset + at, lanes)
                    place += np.uint64(1)
                if rate != ABSENT:
                    amount *= load(rate + offset + at, lanes)
                amount *= exposure
                discount, values = load(factors + at, lanes), vectors(out, first)
                values[row] = multiply_add(amount, discount, values[row])
                if is_booked:
                    amount *= vectors(periods.held, first)[held]
                    paid = vectors(periods.paid, first)
                    paid[0, account] += amount
                    paid[1, account] += amount * discount
        for account in range(len(periods.accounts)):
            _book(periods, account, n, width)


@inlined
def _book(periods: _Periods, account: int, n: int, width: int) -> None:
    """Move one step's payments from an account to the totals of their periods.

    Neighbouring model points are in the same period or nearly so. A vector is therefore added as a
    whole to each period that it touches, with 0 in the lanes of the others.
    """
    times = periods.accounts[account, 1]
    totals, last = vectors(periods.totals, 0), periods.totals.shape[2] - 1.0
    for first in range(0, width, SIMD_WIDTH):
        paid, at, lanes = vectors(periods.paid, first), BYTES * (n * width + first), width - first
        for total in (DISCOUNTED, INCURRED):
            if total == INCURRED and times == ABSENT:
                break
            time = load(periods.time + at, lanes) + NUDGE
            if total == DISCOUNTED and times != ABSENT:
                time = load(times + at, lanes)
            period = smaller(larger(floor(time * periods.per_year), 0.0), last)
            left = where(paid[1, account] != 0.0, period, _NEVER)
            left = where(paid[0, account] != 0.0, period, left)
            while any_of(left != _NEVER):
                earliest = least(left)
                k, is_later = np.int64(earliest), left > earliest
                totals[account, total, k] += where(is_later, 0.0, paid[1, account])
                if total == DISCOUNTED:
                    totals[account, NOMINAL, k] += where(is_later, 0.0, paid[0, account])
                left = where(is_later, left, _NEVER)
        paid[0, account] = paid[1, account] = filled(0.0)
