"""Adding up expected cash flows, by model point and by reporting period, in one pass over a block.

An expected payment is an amount, times the rate of the transition that it is made on if there is
one, times the exposure: the probability of its state, or within a step the years spent in it.
Cash flows that differ only in their state are one term, whose exposures are added first.
"""

from collections.abc import Sequence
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
    load,
    multiply_add,
    scratch,
    vectors,
)
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.solver.cash_flows import CashFlow, Flow
from ultimo.engine.solver.instalments import (
    AT_END,
    AT_START,
    EARLY,
    END_DISCOUNTS,
    NODE_DISCOUNTS,
    ON_NODE,
    POINT_DISCOUNTS,
    reaches,
    refresh,
)
from ultimo.engine.solver.payment_terms import (
    AMOUNT,
    DISCOUNT,
    FROM,
    RATE,
    UNTIL,
    Summed,
    in_runs,
    size_in_step,
    terms_of,
)
from ultimo.engine.solver.periods import ByPeriod, Ledger, book
from ultimo.vocabulary import CATEGORIES

_AHEAD, _ROW, _ACCOUNT, _HELD, _PART, _FIRST, _LAST = range(UNTIL + 1, UNTIL + 8)


@dataclass(frozen=True, eq=False)
class Exposures:
    """The arrays of a solution of Kolmogorov's equation, as ``Probabilities`` has them.

    ``before_masses`` is None where it is just the probabilities at the next node. The last step
    must then have no length, and nothing is paid at its end. ``widths`` is ``Grid.widths``.
    """

    at_nodes: Floats
    occupancy: Floats
    before_masses: Floats | None
    widths: Ints

    def addresses(self, addresses: Addresses) -> list[tuple[int, int, int, int]]:
        """For each state, the addresses of its exposures at the start, points and end of steps."""
        size, states = self.at_nodes[0].nbytes, len(self.at_nodes)
        start, points = addresses.of(self.at_nodes), addresses.of(self.occupancy)
        end = addresses.of(self.before_masses) or start + BYTES * addresses.shape[1]
        first = start, points, points + size * states, end
        return [
            (first[0] + k, first[1] + k, first[2] + k, first[3] + k)
            for k in range(0, size * states, size)
        ]


class _Series(NamedTuple):
    """Summed instalments for the kernel.

    Each of the ``runs`` is a ``summed`` series that is paid in some states. It is a row of the
    series, whether instalments on nodes count, a range of the rows of ``states``, and one of those
    of ``bookings``. A row of ``states`` has the addresses of a state's exposures. A booking is a
    size, and the row, account and units that its payments go to. The exposures at the ends of steps
    can be read in so many ``steps``.
    """

    summed: Summed
    runs: Ints
    bookings: Ints
    states: Ints
    steps: int

    @classmethod
    def of(
        cls,
        flows: Sequence[Flow],
        booked: Sequence[tuple[int, ...]],
        exposures: Exposures,
        addresses: Addresses,
    ) -> "_Series":
        """Describe the summed instalments among the flows, each with where it is ``booked``."""
        terms, summed = Summed.of(flows, addresses)
        by_booking: dict[tuple[int, ...], list[int]] = {}
        for k, flow, series, size in terms:
            key = series, bool(flow.on_nodes), size, *booked[k]
            by_booking.setdefault(key, []).append(flow.state)
        runs: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
        states, firsts = list[int](), dict[tuple[int, ...], int]()
        for key, own in by_booking.items():
            first = firsts.setdefault(tuple(own), len(states))
            states += own * (first == len(states))
            runs.setdefault((*key[:2], first, first + len(own)), []).append(key[2:])
        places = np.array(exposures.addresses(addresses), dtype=np.int64)[states]
        steps = addresses.shape[0] - (exposures.before_masses is None)
        return cls(summed, *in_runs(runs, (4, 4)), places, steps)


def present_values(
    exposures: Exposures,
    flows: Sequence[Flow],
    rows: Sequence[int],
    periods: ByPeriod | None = None,
) -> Floats:
    """Do what ``Probabilities.values`` describes."""
    addresses = Addresses(exposures.at_nodes.shape[1:])
    width = addresses.shape[1]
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
    terms, factors = terms_of(flows, addresses)
    series, places = _Series.of(flows, booked, exposures, addresses), exposures.addresses(addresses)
    by_term: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
    for (k, flow, point), own in zip(terms, factors.tolist(), strict=True):
        part = EARLY + point if flow.timing is Timing.WITHIN_STEP else AT_START
        if flow.timing.is_at_end:
            part, own[UNTIL] = AT_END, min(own[UNTIL], series.steps)
        key = *own, flow.timing is Timing.BEFORE_VALUE, *booked[k], part
        by_term.setdefault(key, []).append((places[flow.state][part],))
    out = scratch(max(rows, default=-1) + 1, width + -width % SIMD_WIDTH)
    ledger = Ledger.of(periods, list(accounts), list(drivers), addresses)
    _add_expected(*in_runs(by_term, (_FIRST, 1)), series, exposures.widths, out, ledger)
    if periods:
        ledger.close(periods)
    return out[:, :width]


@lean_kernel
def _add_expected(
    terms: Ints, exposures: Ints, series: _Series, widths: Ints, out: Floats, ledger: Ledger
) -> None:
    """Add each term's expected present value to its row of ``out``, and to its period's totals.

    Besides the usual columns a term has a range of the addresses of ``exposures``. One that is
    due before the value at a node counts in the step that ends there.
    """
    width = series.summed.table.width
    for n in range(len(widths)):
        _add_summed(series, n, widths[n], out, ledger)
        for k in range(len(terms)):
            node = n + terms[k, _AHEAD]
            if not terms[k, FROM] <= node < terms[k, UNTIL]:
                continue
            offset, row, account = BYTES * node * width, terms[k, _ROW], terms[k, _ACCOUNT]
            amounts, factors = terms[k, AMOUNT] + offset, terms[k, DISCOUNT] + offset
            rate, held = terms[k, RATE], terms[k, _HELD]
            for first in range(0, widths[n], SIMD_WIDTH):
                lanes, at = width - first, BYTES * first
                amount = load(amounts + at, lanes)
                if not any_of(amount != 0.0):
                    continue
                exposure = filled(0.0)
                for place in range(np.uint64(terms[k, _FIRST]), np.uint64(terms[k, _LAST])):
                    exposure += load(exposures[place, 0] + offset + at, lanes)
                if rate != ABSENT:
                    amount *= load(rate + offset + at, lanes)
                paid = exposure, exposure * load(factors + at, lanes)
                _pay(amount, paid, (row, account, held), first, out, ledger)
        book(ledger, BYTES * n * width, widths[n])


@inlined
def _add_summed(series: _Series, n: int, width: int, out: Floats, ledger: Ledger) -> None:
    """Add the summed instalments of step n, for so many model points."""
    runs, states, table = series.runs, series.states, series.summed.table
    stride, last = BYTES * table.steps * table.width, AT_END if n < series.steps else AT_START
    refresh(table, n, width)
    for k in range(len(runs)):
        own, on_nodes = runs[k, 0], np.float64(runs[k, 1])
        if not reaches(table, own, n):
            continue
        points = table.series[own, POINT_DISCOUNTS]
        factors = (
            table.series[own, NODE_DISCOUNTS],
            points,
            points + stride,
            table.series[own, END_DISCOUNTS],
        )
        for first in range(0, width, SIMD_WIDTH):
            at, lanes = BYTES * (n * table.width + first), width - first
            amounts, nominal, discounted = vectors(table.amounts, first), filled(0.0), filled(0.0)
            for part in range(AT_END + 1):
                # The last step has no length, so any exposure will do for its end.
                amount, exposure, column = (
                    amounts[own, part],
                    filled(0.0),
                    last if part == AT_END else part,
                )
                if part == AT_START:
                    amount = multiply_add(on_nodes, amounts[own, ON_NODE], amount)
                for state in range(np.uint64(runs[k, 2]), np.uint64(runs[k, 3])):
                    exposure += load(states[state, column] + at, lanes)
                nominal = multiply_add(amount, exposure, nominal)
                discounted = multiply_add(
                    amount * exposure, load(factors[part] + at, lanes), discounted
                )
            for row in range(np.uint64(runs[k, 4]), np.uint64(runs[k, 5])):
                size = size_in_step(series.summed, series.bookings[row, 0], n, first)
                booking = series.bookings[row, 1], series.bookings[row, 2], series.bookings[row, 3]
                _pay(size, (nominal, discounted), booking, first, out, ledger)


@inlined
def _pay(
    size: Floats,
    paid: tuple[Floats, Floats],
    booking: tuple[int, int, int],
    first: int,
    out: Floats,
    ledger: Ledger,
) -> None:
    """Add ``size`` times what is ``paid``, nominal and discounted, to a row and to an account."""
    row, account, held = booking
    values = vectors(out, first)
    values[row] = multiply_add(size, paid[1], values[row])
    if len(ledger.accounts):
        size *= vectors(ledger.held, first)[held]
        totals = vectors(ledger.paid, first)
        totals[0, account] = multiply_add(size, paid[0], totals[0, account])
        totals[1, account] = multiply_add(size, paid[1], totals[1, account])
