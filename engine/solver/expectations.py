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
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses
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
from ultimo.engine.solver.cash_flows import CashFlow, Flow
from ultimo.engine.solver.instalments import InstalmentTable, refresh
from ultimo.engine.solver.payment_terms import (
    AMOUNT,
    DISCOUNT,
    FROM,
    IS_STORED,
    RATE,
    UNTIL,
    Term,
    terms_of,
)
from ultimo.vocabulary import CATEGORIES

NOMINAL, DISCOUNTED, INCURRED = range(3)
"""The totals of a period: what is paid in it, that discounted, and what its events cost."""

_AHEAD, _ROW, _ACCOUNT, _HELD, _FIRST, _LAST = range(UNTIL + 1, UNTIL + 7)
_NEVER = math.inf


@dataclass(frozen=True, eq=False)
class Exposures:
    """The arrays of a solution of Kolmogorov's equation, as ``Probabilities`` has them.

    ``before_masses`` is None where it is just the probabilities at the next node. The last step
    must then have no length, and nothing is paid at its end.
    """

    at_nodes: Floats
    occupancy: Floats
    before_masses: Floats | None

    def address(self, addresses: Addresses, term: Term, state: int) -> int:
        """The address of the exposure of a term in a state."""
        if term.timing is Timing.WITHIN_STEP:
            return addresses.of(self.occupancy, term.point * len(self.at_nodes) + state)
        if term.timing.is_at_end and self.before_masses is not None:
            return addresses.of(self.before_masses, state)
        return (
            addresses.of(self.at_nodes, state) + BYTES * addresses.shape[1] * term.timing.is_at_end
        )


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
    flows: Sequence[Flow],
    rows: Sequence[int],
    periods: ByPeriod | None = None,
) -> Floats:
    """Do what ``Probabilities.values`` describes."""
    addresses = Addresses(exposures.at_nodes.shape[1:])
    steps, width = addresses.shape
    accounts: dict[tuple[int, int], int] = {}
    drivers: dict[AmountDriver, int] = {}
    booked = []
    for flow, row in zip(flows, rows, strict=True):
        account = held = 0
        if periods:
            paid = addresses.of(flow.paid if isinstance(flow, CashFlow) else None)
            account = accounts.setdefault((CATEGORIES.index(flow.category), paid), len(accounts))
            held = drivers.setdefault(flow.driver, len(drivers))
        booked.append((row, account, held))
    terms, factors, instalments = terms_of(flows, addresses)
    by_term: dict[tuple[int, ...], list[int]] = {}
    for term, own in zip(terms, factors.tolist(), strict=True):
        if term.timing.is_at_end and exposures.before_masses is None:
            own[UNTIL] = min(own[UNTIL], steps - 1)
        key = (
            *own,
            term.timing is Timing.BEFORE_VALUE,
            *booked[term.flow],
            term.point,
            term.timing.is_at_end,
        )
        by_term.setdefault(key, []).append(
            exposures.address(addresses, term, flows[term.flow].state)
        )
    merged, places = [], list[int]()
    for key, own_places in by_term.items():
        merged.append((*key[:_FIRST], len(places), len(places) + len(own_places)))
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
    table = np.array(merged, dtype=np.int64).reshape(-1, _LAST + 1)
    _add_expected(table, np.array(places, dtype=np.int64), instalments, out, by_period)
    for (category, times), totals in zip(accounts, by_period.totals.sum(axis=3), strict=True):
        assert periods
        periods.totals[category] += totals[[NOMINAL, DISCOUNTED, INCURRED if times else DISCOUNTED]]
    return out[:, :width]


@lean_kernel
def _add_expected(
    terms: Ints, exposures: Ints, instalments: InstalmentTable, out: Floats, periods: _Periods
) -> None:
    """Add each term's expected present value to its row of ``out``, and to its period's totals.

    Besides the usual columns a term has a range of the addresses of ``exposures``. One that is
    due before the value at a node counts in the step that ends there.
    """
    is_booked, width = len(periods.accounts) > 0, instalments.width
    for n in range(instalments.steps):
        refresh(instalments, n)
        for k in range(len(terms)):
            node = n + terms[k, _AHEAD]
            if not terms[k, FROM] <= node < terms[k, UNTIL]:
                continue
            offset, row, account = BYTES * node * width, terms[k, _ROW], terms[k, _ACCOUNT]
            amounts, factors = (
                terms[k, AMOUNT] + offset * terms[k, IS_STORED],
                terms[k, DISCOUNT] + offset,
            )
            rate, held, begin, end = (
                terms[k, RATE],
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
