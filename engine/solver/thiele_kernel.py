"""The backward recursion of ``thiele``, for a chunk of model points at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.magnus import (
    CHUNK,
    EXP,
    LENGTH,
    MEAN,
    NEAR_WEIGHT,
    PHI,
    TILT,
    Generator,
    by_point,
    chunk_space,
    solve_step,
)
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    filled,
    load,
    multiply_add,
    store,
    vectors,
    where,
)
from ultimo.engine.rates.base import CERTAIN
from ultimo.engine.solver.cash_flows import Flow
from ultimo.engine.solver.instalments import InstalmentTable, refresh
from ultimo.engine.solver.payment_terms import (
    AMOUNT,
    DISCOUNT,
    FROM,
    IS_STORED,
    RATE,
    UNTIL,
    terms_of,
)

# The kernel's vectors, [part, set of cash flows × state, lane]. The first five are payments: at the
# start of the step, at the two Gauss points, at its end, and before the value at the next node.
_AFTER, _EARLY, _LATE, _END, _BEFORE, _MIDDLE, _START, _FIRST, _SECOND = range(9)
_PARTS = {
    Timing.AFTER_VALUE: _AFTER,
    Timing.WITHIN_STEP: _EARLY,
    Timing.BEFORE_MASSES: _END,
    Timing.AT_MASSES: _END,
    Timing.BEFORE_VALUE: _BEFORE,
}


class Payments(NamedTuple):
    """The payments of all sets: a table of ``terms`` with three more columns.

    They are the part, the place, and whether the term stands for summed instalments.

    A place is a state of one set, and a set pays nothing from its step in ``ends`` on. ``is_paid``,
    [part, place], marks what the current step pays.
    """

    terms: Ints
    instalments: InstalmentTable
    ends: Ints
    is_paid: Flags

    @classmethod
    def of(
        cls, sets: Sequence[Sequence[Flow]], states: int, addresses: Addresses
    ) -> tuple["Payments", Ints]:
        """Describe the sets, and give also the rank of each among them in the kernel's results.

        A set's reserve is 0 after its last payment, so those that pay longest come first.
        """
        flows = [flow for own in sets for flow in own]
        terms, table, instalments = terms_of(flows, addresses)
        origins = [(k, flow.state) for k, own in enumerate(sets) for flow in own]
        rows = [(*origins[term.flow], _PARTS[term.timing] + term.point) for term in terms]
        of_set, state, part = np.array(rows, dtype=np.int64).reshape(-1, 3).T
        ends = np.zeros(len(sets), dtype=np.int64)
        np.maximum.at(ends, of_set, table[:, UNTIL])
        rank = np.argsort(np.argsort(-ends, kind="stable"))
        is_summed = np.array([term.is_summed for term in terms], dtype=np.int64)
        table = np.column_stack([table, part, rank[of_set] * states + state, is_summed])
        is_paid = np.empty((_BEFORE + 1, len(sets) * states), dtype=bool)
        return cls(table, instalments, ends, is_paid), rank

    def space(self) -> Floats:
        """Room for the kernel's vectors."""
        return chunk_space(_SECOND + 1, self.is_paid.shape[1])


class _Step(NamedTuple):
    """Step ``n`` of ``width`` model points from the ``first``, ``offset`` bytes into the arrays.

    So many ``entries`` of its matrices and ``places`` are in use.
    """

    n: int
    first: int
    width: int
    offset: int
    entries: int
    places: int


@lean_kernel
def thiele_recursion(
    g: Generator,
    work: Floats,
    space: Floats,
    payments: Payments,
    reserves: int,
    points: tuple[int, int, int],
) -> None:
    """Run U_n = C_n + P_n (B_{n+1} + U_{n+1}) from the last node to the first.

    ``reserves`` is the address of U, [set, state, step, model point]. ``points`` are the address of
    the reserves at the Gauss points, their number of steps, and that of the discount factors.
    """
    size = BYTES * g.steps * g.width
    for n in range(g.steps - 1, -1, -1):
        places = 0
        for end in payments.ends:
            places += g.states * (n < end)
        refresh(payments.instalments, n)
        for first in range(0, g.width if places else 0, CHUNK):
            count, offset = min(CHUNK, g.width - first), BYTES * (n * g.width + first)
            entries, tilt = solve_step(g, n, first, count, work)
            step = _Step(n, first, count, offset, entries, places)
            _assemble(g, work, space, payments, step)
            if n + 1 < g.steps:
                _add_later(g, space, payments.is_paid, reserves, step)
            for j in range(places):
                for c in range(0, count, SIMD_WIDTH):
                    u, h = vectors(space, c), vectors(work, c)[LENGTH, 0]
                    u[_END, j] *= where(h > 0.0, 1.0, 0.0)
                    u[_FIRST, j], u[_SECOND, j] = by_point(h, u[_EARLY, j], u[_LATE, j])
            _half_step(g, work, space, step, tilt, (_END, _SECOND, _MIDDLE))
            _half_step(g, work, space, step, 0, (_MIDDLE, _FIRST, _START))
            for j in range(places):
                for c in range(0, count, SIMD_WIDTH):
                    u, place = vectors(space, c), reserves + size * j + offset + BYTES * c
                    store(place, count - c, u[_START, j] + u[_AFTER, j])
            if n < points[1]:
                _interpolate(g, work, space, step)
                _write_points(g, space, points, step)


@inlined
def _assemble(g: Generator, work: Floats, space: Floats, payments: Payments, step: _Step) -> None:
    """Add up a step's expected discounted payments by part and place, and mark those that have any.

    Only ``_BEFORE`` is left unset where nothing is paid. Summed instalments are not paid in a state
    that is left at once, as after a table has closed, where their equivalents would not cancel.
    """
    terms, is_paid = payments.terms, payments.is_paid
    is_paid[:] = False
    for k in range(len(terms)):
        part, j = terms[k, UNTIL + 1], terms[k, UNTIL + 2]
        node = step.n + (part == _BEFORE)
        if not terms[k, FROM] <= node < terms[k, UNTIL]:
            continue
        row, has_others = BYTES * node * g.width, is_paid[part, j]
        amount, discount = terms[k, AMOUNT] + row * terms[k, IS_STORED], terms[k, DISCOUNT] + row
        rate, is_paid[part, j] = terms[k, RATE], True
        is_summed, state = terms[k, UNTIL + 3], np.uint32(j) % np.uint32(g.states)
        for c in range(0, step.width, SIMD_WIDTH):
            u, at = vectors(space, c), BYTES * (step.first + c)
            value, so_far = (
                load(amount + at, step.width - c),
                u[part, j] if has_others else filled(0.0),
            )
            if rate != ABSENT:
                value *= load(rate + row + at, step.width - c)
            if is_summed:
                w = vectors(work, c)
                value = where(w[MEAN, np.int64(state)] > -0.1 * CERTAIN * w[LENGTH, 0], value, 0.0)
            u[part, j] = multiply_add(value, load(discount + at, step.width - c), so_far)
    for part in range(_BEFORE):
        for j in range(step.places):
            for c in range(0, 0 if is_paid[part, j] else step.width, SIMD_WIDTH):
                vectors(space, c)[part, j] = filled(0.0)


@inlined
def _add_later(g: Generator, space: Floats, is_paid: Flags, reserves: int, step: _Step) -> None:
    """Add the value from the next node on, through the masses, to what is due at the step's end."""
    size = BYTES * g.steps * g.width
    for base in range(0, step.places, g.states):
        for e in range(len(g.rows) if g.jumps else g.states):
            i, j = base + g.rows[e], base + g.columns[e]
            is_due = is_paid[_BEFORE, j]
            for c in range(0, step.width, SIMD_WIDTH):
                u, at = vectors(space, c), step.offset + BYTES * c
                later = load(reserves + size * j + at + BYTES * g.width, step.width - c)
                later += u[_BEFORE, j] if is_due else filled(0.0)
                jump = load(g.jumps + size * e + at, step.width - c) if g.jumps else filled(1.0)
                u[_END, i] = multiply_add(jump, later, u[_END, i])


@inlined
def _half_step(
    g: Generator,
    work: Floats,
    space: Floats,
    step: _Step,
    half: int,
    parts: tuple[int, int, int],
) -> None:
    """Go back over half a step. The ``parts`` are its last value, its payments and the result."""
    later, paid, now = parts
    for base in range(0, step.places, g.states):
        for e in range(step.entries):
            i, j = base + g.rows[e], base + g.columns[e]
            for c in range(0, step.width, SIMD_WIDTH):
                w, u = vectors(work, c), vectors(space, c)
                so_far = filled(0.0) if e < g.states else u[now, i]
                so_far = multiply_add(w[PHI + half, e], u[paid, j], so_far)
                u[now, i] = multiply_add(w[EXP + half, e], u[later, j], so_far)


@inlined
def _interpolate(g: Generator, work: Floats, space: Floats, step: _Step) -> None:
    """Put the discounted reserves at the Gauss points into the first and second parts.

    By Thiele's equation the slope of U is −(G U + v c). Its change between the two points, which
    are h/√3 apart in a step of length h, estimates U″, and a parabola lies h² U″/12 below its chord
    at both points. The middle part is used for h times that change.
    """
    spread = 1 / (
        NEAR_WEIGHT - 0.5
    )  # h G at the Gauss points is twice the mean ± this times the tilt
    for j in range(step.places):
        for c in range(0, step.width, SIMD_WIDTH):
            u, h = vectors(space, c), vectors(work, c)[LENGTH, 0]
            rise = u[_END, j] - u[_START, j]
            u[_FIRST, j] = multiply_add(GAUSS[0], rise, u[_START, j])
            u[_SECOND, j] = multiply_add(GAUSS[1], rise, u[_START, j])
            u[_MIDDLE, j] = h * (u[_LATE, j] - u[_EARLY, j])
    for base in range(0, step.places, g.states):
        for e in range(step.entries):
            i, j = base + g.rows[e], base + g.columns[e]
            for c in range(0, step.width, SIMD_WIDTH):
                w, u = vectors(work, c), vectors(space, c)
                mean, tilt = 2.0 * w[MEAN, e], spread * w[TILT, e]
                u[_MIDDLE, i] += (mean + tilt) * u[_SECOND, j] - (mean - tilt) * u[_FIRST, j]
        for j in range(g.states):
            for c in range(0, step.width, SIMD_WIDTH):
                w, u = vectors(work, c), vectors(space, c)
                # Where nearly all leave within the step, the curvature says nothing.
                is_smooth = 2.0 * w[MEAN, j] + spread * w[TILT, j] > -2.0
                correction = where(is_smooth, u[_MIDDLE, base + j] * (math.sqrt(3) / 12), 0.0)
                u[_FIRST, base + j] += correction
                u[_SECOND, base + j] += correction


@inlined
def _write_points(g: Generator, space: Floats, points: tuple[int, int, int], step: _Step) -> None:
    """Write what ``_interpolate`` found, in money of its own time."""
    out, size, discounts = points[0], BYTES * points[1] * g.width, points[2]
    for point in range(2):
        for c in range(0, step.width, SIMD_WIDTH):
            u, at = vectors(space, c), step.offset + BYTES * c
            growth = 1.0 / load(discounts + BYTES * g.steps * g.width * point + at, step.width - c)
            for base in range(0, step.places, g.states):
                for j in range(g.states):
                    place = out + size * (2 * base + point * g.states + j) + at
                    store(place, step.width - c, u[_FIRST + point, base + j] * growth)
