"""The backward recursion of ``thiele``, for a chunk of model points at a time."""

import math

from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.numerics.addresses import BYTES, clear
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
from ultimo.engine.solver.instalments import (
    refresh,
)
from ultimo.engine.solver.thiele_payments import (
    AFTER,
    BEFORE,
    EARLY_RATE,
    END,
    FIRST,
    LATE_RATE,
    MIDDLE,
    SECOND,
    START,
    Payments,
    Step,
    assemble,
    state_of,
)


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
            step = Step(n, first, count, offset, entries, places)
            assemble(g, work, space, payments, step)
            if entries == g.states and not g.jumps and n + 1 < g.steps:
                _without_moves(g, work, space, payments.is_paid, reserves, step, tilt)
            else:
                _with_moves(g, work, space, payments.is_paid, reserves, step, tilt)
            if n < points[1]:
                _interpolate(g, work, space, step)
                _write_points(g, space, points, step)


@inlined
def _with_moves(
    g: Generator, work: Floats, space: Floats, is_paid: Flags, reserves: int, step: Step, tilt: int
) -> None:
    """Go back over a step whose payments are assembled, and store the reserves at its start."""
    size = BYTES * g.steps * g.width
    if step.n + 1 < g.steps:
        _add_later(g, space, is_paid, reserves, step)
    for j in range(step.places):
        for c in range(0, step.width, SIMD_WIDTH):
            u, h = vectors(space, c), vectors(work, c)[LENGTH, 0]
            u[END, j] *= where(h > 0.0, 1.0, 0.0)
            u[FIRST, j], u[SECOND, j] = by_point(h, u[EARLY_RATE, j], u[LATE_RATE, j])
    _half_step(g, work, space, step, tilt, (END, SECOND, MIDDLE))
    _half_step(g, work, space, step, 0, (MIDDLE, FIRST, START))
    for j in range(step.places):
        for c in range(0, step.width, SIMD_WIDTH):
            u, place = vectors(space, c), reserves + size * j + step.offset + BYTES * c
            store(place, step.width - c, u[START, j] + u[AFTER, j])


@inlined
def _without_moves(
    g: Generator, work: Floats, space: Floats, is_paid: Flags, reserves: int, step: Step, tilt: int
) -> None:
    """Do the same in one pass and with the same roundings, where nobody changes state."""
    size = BYTES * g.steps * g.width
    for j in range(step.places):
        e, is_due = state_of(g, j), is_paid[BEFORE, j]
        for c in range(0, step.width, SIMD_WIDTH):
            w, u, lanes = vectors(work, c), vectors(space, c), step.width - c
            place, h = reserves + size * j + step.offset + BYTES * c, w[LENGTH, 0]
            later = load(place + BYTES * g.width, lanes)
            later += u[BEFORE, j] if is_due else filled(0.0)
            u[END, j] = value = (later + u[END, j]) * where(h > 0.0, 1.0, 0.0)
            first, second = by_point(h, u[EARLY_RATE, j], u[LATE_RATE, j])
            value = multiply_add(
                w[EXP + tilt, e], value, multiply_add(w[PHI + tilt, e], second, 0.0)
            )
            u[START, j] = value = multiply_add(
                w[EXP, e], value, multiply_add(w[PHI, e], first, 0.0)
            )
            store(place, lanes, value + u[AFTER, j])


@inlined
def _add_later(g: Generator, space: Floats, is_paid: Flags, reserves: int, step: Step) -> None:
    """Add the value from the next node on, through the masses, to what is due at the step's end."""
    size = BYTES * g.steps * g.width
    for base in range(0, step.places, g.states):
        for e in range(len(g.rows) if g.jumps else g.states):
            i, j = base + g.rows[e], base + g.columns[e]
            is_due = is_paid[BEFORE, j]
            for c in range(0, step.width, SIMD_WIDTH):
                u, at = vectors(space, c), step.offset + BYTES * c
                later = load(reserves + size * j + at + BYTES * g.width, step.width - c)
                later += u[BEFORE, j] if is_due else filled(0.0)
                jump = load(g.jumps + size * e + at, step.width - c) if g.jumps else filled(1.0)
                u[END, i] = multiply_add(jump, later, u[END, i])


@inlined
def _half_step(
    g: Generator,
    work: Floats,
    space: Floats,
    step: Step,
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
def _interpolate(g: Generator, work: Floats, space: Floats, step: Step) -> None:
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
            rise = u[END, j] - u[START, j]
            u[FIRST, j] = multiply_add(GAUSS[0], rise, u[START, j])
            u[SECOND, j] = multiply_add(GAUSS[1], rise, u[START, j])
            u[MIDDLE, j] = h * (u[LATE_RATE, j] - u[EARLY_RATE, j])
    for base in range(0, step.places, g.states):
        for e in range(step.entries):
            i, j = base + g.rows[e], base + g.columns[e]
            for c in range(0, step.width, SIMD_WIDTH):
                w, u = vectors(work, c), vectors(space, c)
                mean, tilt = 2.0 * w[MEAN, e], spread * w[TILT, e]
                u[MIDDLE, i] += (mean + tilt) * u[SECOND, j] - (mean - tilt) * u[FIRST, j]
        for j in range(g.states):
            for c in range(0, step.width, SIMD_WIDTH):
                w, u = vectors(work, c), vectors(space, c)
                # Where nearly all leave within the step, the curvature says nothing.
                is_smooth = 2.0 * w[MEAN, j] + spread * w[TILT, j] > -2.0
                correction = where(is_smooth, u[MIDDLE, base + j] * (math.sqrt(3) / 12), 0.0)
                u[FIRST, base + j] += correction
                u[SECOND, base + j] += correction


@inlined
def _write_points(g: Generator, space: Floats, points: tuple[int, int, int], step: Step) -> None:
    """Write what ``_interpolate`` found, in money of its own time."""
    out, size, discounts = points[0], BYTES * points[1] * g.width, points[2]
    for point in range(2):
        for c in range(0, step.width, SIMD_WIDTH):
            u, at = vectors(space, c), step.offset + BYTES * c
            growth = 1.0 / load(discounts + BYTES * g.steps * g.width * point + at, step.width - c)
            for base in range(0, step.places, g.states):
                for j in range(g.states):
                    place = out + size * (2 * base + point * g.states + j) + at
                    store(place, step.width - c, u[FIRST + point, base + j] * growth)
