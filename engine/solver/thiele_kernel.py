"""The backward recursion of ``thiele``, for a chunk of model points at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses, clear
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
from ultimo.engine.solver.instalments import (
    AT_END,
    AT_START,
    EARLY,
    END_DISCOUNTS,
    LAST_STEP,
    LATE,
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

    They are the part, the place, and whether the term stands for summed instalments. A place is a
    state of one set, and a set pays nothing from its step in ``ends`` on. ``is_paid``, [part,
    place], marks what the current step pays.

    Each of the ``runs`` pays one ``summed`` series in one place. It is a row of the series, the
    place, whether instalments on nodes count, and a range of the rows of ``sizes`` to add up.
    """

    terms: Ints
    summed: Summed
    runs: Ints
    sizes: Ints
    ends: Ints
    is_paid: Flags

    @classmethod
    def of(
        cls, sets: Sequence[Sequence[Flow]], states: int, addresses: Addresses
    ) -> tuple["Payments", list[int]]:
        """Describe the sets, and give also the rank of each among them in the kernel's results.

        A set's reserve is 0 after its last payment, so those that pay longest come first.
        """
        flows = [flow for own in sets for flow in own]
        of_set = [k for k, own in enumerate(sets) for _ in own]
        terms, table = terms_of(flows, addresses)
        series, summed = Summed.of(flows, addresses)
        ends = [0] * len(sets)
        last_steps = [
            *table[:, UNTIL].tolist(),
            *(summed.table.series[own.series, LAST_STEP] for own in series),
        ]
        for own, last in zip((*terms, *series), last_steps, strict=True):
            ends[of_set[own.position]] = max(ends[of_set[own.position]], last)
        order = sorted(range(len(sets)), key=lambda k: -ends[k])
        rank = [order.index(k) for k in range(len(sets))]
        places = [rank[k] * states + flow.state for k, flow in zip(of_set, flows, strict=True)]
        rows = [(_PARTS[flow.timing] + point, places[k], flow.summed) for k, flow, point in terms]
        table = np.hstack([table, np.array(rows, dtype=np.int64).reshape(-1, 3)])
        runs: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
        for k, flow, row, size in series:
            runs.setdefault((row, places[k], bool(flow.on_nodes)), []).append((size,))
        is_paid = np.empty((_BEFORE + 1, len(sets) * states), dtype=bool)
        return cls(
            table, summed, *in_runs(runs, (3, 1)), np.array(ends, dtype=np.int64), is_paid
        ), rank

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
    widths: Ints,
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
        row, padding = BYTES * n * g.width, (widths[n], g.width)
        clear(reserves + row, size, places, padding)
        clear(points[0] + row, BYTES * points[1] * g.width, 2 * places * (n < points[1]), padding)
        refresh(payments.summed.table, n, widths[n])
        for first in range(0, widths[n] if places else 0, CHUNK):
            count, offset = min(CHUNK, widths[n] - first), row + BYTES * first
            entries, tilt = solve_step(g, n, first, count, work)
            step = _Step(n, first, count, offset, entries, places)
            _assemble(g, work, space, payments, step)
            if entries == g.states and not g.jumps and n + 1 < g.steps:
                _without_moves(g, work, space, payments.is_paid, reserves, step, tilt)
            else:
                _with_moves(g, work, space, payments.is_paid, reserves, step, tilt)
            if n < points[1]:
                _interpolate(g, work, space, step)
                _write_points(g, space, points, step)


@inlined
def _with_moves(
    g: Generator, work: Floats, space: Floats, is_paid: Flags, reserves: int, step: _Step, tilt: int
) -> None:
    """Go back over a step whose payments are assembled, and store the reserves at its start."""
    size = BYTES * g.steps * g.width
    if step.n + 1 < g.steps:
        _add_later(g, space, is_paid, reserves, step)
    for j in range(step.places):
        for c in range(0, step.width, SIMD_WIDTH):
            u, h = vectors(space, c), vectors(work, c)[LENGTH, 0]
            u[_END, j] *= where(h > 0.0, 1.0, 0.0)
            u[_FIRST, j], u[_SECOND, j] = by_point(h, u[_EARLY, j], u[_LATE, j])
    _half_step(g, work, space, step, tilt, (_END, _SECOND, _MIDDLE))
    _half_step(g, work, space, step, 0, (_MIDDLE, _FIRST, _START))
    for j in range(step.places):
        for c in range(0, step.width, SIMD_WIDTH):
            u, place = vectors(space, c), reserves + size * j + step.offset + BYTES * c
            store(place, step.width - c, u[_START, j] + u[_AFTER, j])


@inlined
def _without_moves(
    g: Generator, work: Floats, space: Floats, is_paid: Flags, reserves: int, step: _Step, tilt: int
) -> None:
    """Do the same in one pass and with the same roundings, where nobody changes state."""
    size = BYTES * g.steps * g.width
    for j in range(step.places):
        e, is_due = np.int64(np.uint32(j) % np.uint32(g.states)), is_paid[_BEFORE, j]
        for c in range(0, step.width, SIMD_WIDTH):
            w, u, lanes = vectors(work, c), vectors(space, c), step.width - c
            place, h = reserves + size * j + step.offset + BYTES * c, w[LENGTH, 0]
            later = load(place + BYTES * g.width, lanes)
            later += u[_BEFORE, j] if is_due else filled(0.0)
            u[_END, j] = value = (later + u[_END, j]) * where(h > 0.0, 1.0, 0.0)
            first, second = by_point(h, u[_EARLY, j], u[_LATE, j])
            value = multiply_add(
                w[EXP + tilt, e], value, multiply_add(w[PHI + tilt, e], second, 0.0)
            )
            u[_START, j] = value = multiply_add(
                w[EXP, e], value, multiply_add(w[PHI, e], first, 0.0)
            )
            store(place, lanes, value + u[_AFTER, j])


@inlined
def _assemble(g: Generator, work: Floats, space: Floats, payments: Payments, step: _Step) -> None:
    """Add up a step's expected discounted payments by part and place, and mark those that have any.

    Only ``_BEFORE`` is left unset where nothing is paid.
    """
    terms, is_paid = payments.terms, payments.is_paid
    is_paid[:] = False
    _assemble_summed(g, work, space, payments, step)
    for k in range(len(terms)):
        part, j = terms[k, UNTIL + 1], terms[k, UNTIL + 2]
        node = step.n + (part == _BEFORE)
        if not terms[k, FROM] <= node < terms[k, UNTIL]:
            continue
        row, has_others = BYTES * node * g.width, is_paid[part, j]
        amount, discount = terms[k, AMOUNT] + row, terms[k, DISCOUNT] + row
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
                value = _unless_left_at_once(vectors(work, c), np.int64(state), value)
            u[part, j] = multiply_add(value, load(discount + at, step.width - c), so_far)
    for part in range(_BEFORE):
        for j in range(step.places):
            for c in range(0, 0 if is_paid[part, j] else step.width, SIMD_WIDTH):
                vectors(space, c)[part, j] = filled(0.0)


@inlined
def _assemble_summed(
    g: Generator, work: Floats, space: Floats, payments: Payments, step: _Step
) -> None:
    """Start the work of ``_assemble`` with the summed instalments, which fill four parts each."""
    runs, table, stride = payments.runs, payments.summed.table, BYTES * g.steps * g.width
    for k in range(len(runs)):
        series, j, on_nodes = runs[k, 0], runs[k, 1], np.float64(runs[k, 2])
        if not reaches(table, series, step.n):
            continue
        has_others, state = payments.is_paid[_AFTER, j], np.uint32(j) % np.uint32(g.states)
        payments.is_paid[:_BEFORE, j] = True
        nodes, points = table.series[series, NODE_DISCOUNTS], table.series[series, POINT_DISCOUNTS]
        ends = table.series[series, END_DISCOUNTS]
        for c in range(0, step.width, SIMD_WIDTH):
            u, own = vectors(space, c), vectors(table.amounts, step.first + c)
            at, lanes, size = step.offset + BYTES * c, step.width - c, filled(0.0)
            for row in range(np.uint64(runs[k, 3]), np.uint64(runs[k, 4])):
                size = multiply_add(
                    1.0,
                    size_in_step(payments.summed, payments.sizes[row, 0], step.n, step.first + c),
                    size,
                )
            inside = _unless_left_at_once(vectors(work, c), np.int64(state), size)
            due = multiply_add(
                inside, own[series, AT_START], on_nodes * size * own[series, ON_NODE]
            )
            u[_AFTER, j] = multiply_add(
                due, load(nodes + at, lanes), u[_AFTER, j] if has_others else filled(0.0)
            )
            u[_EARLY, j] = multiply_add(
                inside * own[series, EARLY],
                load(points + at, lanes),
                u[_EARLY, j] if has_others else filled(0.0),
            )
            u[_LATE, j] = multiply_add(
                inside * own[series, LATE],
                load(points + stride + at, lanes),
                u[_LATE, j] if has_others else filled(0.0),
            )
            u[_END, j] = multiply_add(
                inside * own[series, AT_END],
                load(ends + at, lanes),
                u[_END, j] if has_others else filled(0.0),
            )


@inlined
def _unless_left_at_once(w: Floats, state: int, amount: Floats) -> Floats:
    """Set summed instalments to 0 in a state that is left at once, as after a table has closed.

    Their equivalents would not cancel there.
    """
    return where(w[MEAN, state] > -0.1 * CERTAIN * w[LENGTH, 0], amount, 0.0)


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
