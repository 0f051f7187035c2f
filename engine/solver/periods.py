"""Adding up what a block expects by reporting period, and what it holds at the periods' starts.

The model points of a block reach a period in different steps. So each number is added to its own
period, in a column of totals that only its lane of a SIMD vector uses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    floor,
    larger,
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

NOMINAL, DISCOUNTED, INCURRED = range(3)
"""The totals of a period: what is paid in it, that discounted, and what its events cost."""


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


class Ledger(NamedTuple):
    """A ``ByPeriod`` for kernels.

    An account is a row of ``accounts``: a category, and the address of its times of payment unless
    it is paid at once. ``totals`` are [account, period, lane, total], and ``paid`` is room for one
    step's nominal and discounted payments, [2, account, model point]. ``periods`` is room for the
    periods of one vector's events, and of its payments.
    """

    totals: Floats
    per_year: float
    time: int
    held: Floats
    accounts: Ints
    paid: Floats
    periods: Floats

    @classmethod
    def of(
        cls,
        periods: ByPeriod | None,
        accounts: Sequence[tuple[int, int]],
        drivers: Sequence[AmountDriver],
        addresses: Addresses,
    ) -> "Ledger":
        """Open the ``accounts``, for the units of some ``drivers``. Neither needs to have any."""
        units = np.array([periods.held(driver) for driver in drivers] if periods else [])
        held = padded(units.reshape(-1, addresses.shape[1]))
        return cls(
            scratch(
                len(accounts), periods.totals.shape[2] if periods else 0, SIMD_WIDTH, INCURRED + 1
            ),
            float(periods.per_year if periods else 0),
            addresses.of(periods.time if periods else None),
            held,
            np.array(accounts, dtype=np.int64).reshape(-1, 2),
            scratch(2, len(accounts), held.shape[1]),
            scratch(2, SIMD_WIDTH),
        )

    def close(self, periods: ByPeriod) -> None:
        """Add the accounts to the totals of the ``periods`` that they were opened for."""
        by_account = np.einsum("apls->asp", self.totals)
        for (category, times), totals in zip(self.accounts.tolist(), by_account, strict=True):
            periods.totals[category] += totals[
                [NOMINAL, DISCOUNTED, INCURRED if times else DISCOUNTED]
            ]


@inlined
def _period(time: Floats, per_year: float, periods: int) -> Floats:
    """The period that contains each time, or the nearest one."""
    return smaller(larger(floor(time * per_year), 0.0), periods - 1.0)


@inlined
def book(ledger: Ledger, row: int, width: int) -> None:
    """Move what so many model points have ``paid`` in a step to the totals of the periods.

    The step is the ``row`` that lies so many bytes into the arrays of times.
    """
    totals, paid, periods = ledger.totals, ledger.paid, ledger.periods
    for first in range(0, width if len(totals) else 0, SIMD_WIDTH):
        at, lanes, own = row + BYTES * first, width - first, vectors(paid, first)
        time = load(ledger.time + at, lanes) + NUDGE
        vectors(periods, 0)[0] = _period(time, ledger.per_year, totals.shape[1])
        for account in range(len(totals)):
            if not any_of(where(own[0, account] != 0.0, 1.0, own[1, account]) != 0.0):
                continue
            times = ledger.accounts[account, 1]
            if times != ABSENT:
                time = load(times + at, lanes)
                vectors(periods, 0)[1] = _period(time, ledger.per_year, totals.shape[1])
                for lane in range(SIMD_WIDTH):
                    k, i = np.uint32(periods[0, lane]), np.uint64(first + lane)
                    totals[np.uint64(account), k, lane, INCURRED] += paid[1, np.uint64(account), i]
            when, a = np.uint64(times != ABSENT), np.uint64(account)
            for lane in range(SIMD_WIDTH):
                k, i = np.uint32(periods[when, lane]), np.uint64(first + lane)
                totals[a, k, lane, NOMINAL] += paid[0, a, i]
                totals[a, k, lane, DISCOUNTED] += paid[1, a, i]
            own[0, account] = own[1, account] = filled(0.0)


class Holding(NamedTuple):
    """A part of a ``total`` at the nodes: the probability of some ``states`` times ``units``.

    The units are by model point, and are multiplied by any ``value``, [step, model point].
    """

    total: int
    states: Sequence[int]
    units: Floats
    value: Floats | None = None


def add_holdings(
    grid: Grid, probabilities: Floats, holdings: Sequence[Holding], per_year: int, totals: Floats
) -> None:
    """Add ``holdings`` at the start of each period to the ``totals``, [total, period].

    The ``probabilities`` are [state, step, model point], and the grid has a node at each start.
    """
    addresses, in_order = Addresses(grid.start.shape), sorted(holdings, key=lambda own: own.total)
    rows, places = [], list[int]()
    for own in in_order:
        rows.append(
            (own.total, addresses.of(own.value), len(places), len(places) + len(own.states))
        )
        places += [addresses.of(probabilities, state) for state in own.states]
    units = padded(np.array([own.units for own in in_order]))
    out, room = (
        scratch(totals.shape[1], SIMD_WIDTH, len(totals)),
        scratch(len(totals) + 1, SIMD_WIDTH),
    )
    table, probability = np.array(rows, dtype=np.int64), np.array(places, dtype=np.int64)
    time, width = addresses.of(grid.time), addresses.shape[1]
    _add_holdings(table, probability, units, grid.widths, time, width, float(per_year), room, out)
    totals += np.einsum("plt->tp", out)


@lean_kernel
def _add_holdings(
    holdings: Ints,
    probabilities: Ints,
    units: Floats,
    widths: Ints,
    time: int,
    width: int,
    per_year: float,
    room: Floats,
    out: Floats,
) -> None:
    """Add to ``out``, [period, lane, total], what is held at the first node of each period.

    A row of ``holdings`` is a total, the address of values, and a range of the addresses of
    ``probabilities``. ``room`` holds one vector of each total, and then of its periods.
    """
    totals, sums = out.shape[2], vectors(room, 0)
    for n in range(len(widths)):
        for first in range(0, widths[n], SIMD_WIDTH):
            at, lanes = BYTES * (n * width + first), width - first
            period, before = floor((load(time + at, lanes) + NUDGE) * per_year), filled(-1.0)
            if n:
                earlier = load(time + at - BYTES * width, lanes)
                before = larger(floor((earlier + NUDGE) * per_year), -1.0)
            if not any_of(period > before):
                continue
            sums[totals] = smaller(larger(period, 0.0), len(out) - 1.0)
            k = 0
            for total in range(totals):
                so_far = filled(0.0)
                while k < len(holdings) and holdings[k, 0] == total:
                    held = filled(0.0)
                    for place in range(np.uint64(holdings[k, 2]), np.uint64(holdings[k, 3])):
                        held += load(probabilities[place] + at, lanes)
                    if holdings[k, 1] != ABSENT:
                        held *= load(holdings[k, 1] + at, lanes)
                    so_far, k = multiply_add(held, vectors(units, first)[k], so_far), k + 1
                sums[total] = where(period > before, so_far, 0.0)
            for total in range(np.uint64(totals)):
                for lane in range(SIMD_WIDTH):
                    out[np.uint32(room[np.uint64(totals), lane]), lane, total] += room[total, lane]
