"""Thiele's differential equation, solved backward for the reserve in each state.

The reserve V_j(t) is the expected present value of the future payments of a policy in state j. With
r the force of interest, b_j the rate of payment in that state, and b_jk the sum that is paid on a
transition to state k at the intensity μ_jk,

    dV_j/dt = r V_j − b_j − Σ_k μ_jk (b_jk + V_k − V_j),

and nothing is left after the term (Ahmad, Buchardt and Furrer, equation (2.3)). Benefits and
expenses are positive and premiums negative, so a liability is positive.

Interest drops out for the discounted reserve U = v V, where v is the discount factor to the
valuation date. With G the matrix of intensities and c_j = b_j + Σ_k μ_jk b_jk,

    dU/dt = −G U − v c.

Over step n of the grid, whose transition matrix is P_n, the solution is the recursion

    U_n = C_n + P_n (B_{n+1} + U_{n+1}).

C_n is the expected discounted value of what is paid from node n on and before node n + 1, and
B_{n+1} is what is due at node n + 1 before the reserve is taken there. The kernel assembles C and B
step by step, and solves each step's matrices once for all the sets of cash flows that it is given.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses, find_steps_in_use
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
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
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.markov_chain import Chain

# The kernel's vectors, [part, set of cash flows × state, lane]. The first five are payments: at the
# start of the step, at the two Gauss points, at its end, and before the value at the next node.
_AFTER, _EARLY, _LATE, _END, _BEFORE, _MIDDLE, _START, _FIRST, _SECOND = range(9)
_PARTS = {
    Timing.AFTER_VALUE: (_AFTER,),
    Timing.WITHIN_STEP: (_EARLY, _LATE),
    Timing.BEFORE_MASSES: (_END,),
    Timing.AT_MASSES: (_END,),
    Timing.BEFORE_VALUE: (_BEFORE,),
}


@dataclass(frozen=True, eq=False)
class Reserves:
    """The solution of Thiele's equation for some ``cash_flows``: [state, step, model point].

    ``discounted`` is the reserve U at the nodes, and the properties are in money of their own time.
    """

    chain: Chain
    discounts: Discounts
    cash_flows: tuple[CashFlow, ...]
    discounted: Floats
    _first_points: Floats | None = None

    def _due(self, timing: Timing) -> Floats:
        """The discounted payments that are due at the nodes with this timing, by state."""
        due = np.zeros_like(self.discounted)
        for cash_flow in self.cash_flows:
            if cash_flow.timing == timing and not cash_flow.summed:
                due[cash_flow.state] += cash_flow.value
        return due

    @property
    def at_nodes(self) -> Floats:
        """The reserve V(t) at each node, between the payments before and after the value."""
        return self.discounted / self.discounts.nodes

    @cached_property
    def _just_before(self) -> Floats:
        """The same as ``just_before``, discounted to the valuation date."""
        return self.discounted + self._due(Timing.BEFORE_VALUE)

    @property
    def just_before(self) -> Floats:
        """The reserve V(t-) at each node, before all payments due then."""
        return self._just_before / self.discounts.nodes

    @property
    def just_after(self) -> Floats:
        """The reserve V(t+) at each node, after all payments due then."""
        return (self.discounted - self._due(Timing.AFTER_VALUE)) / self.discounts.nodes

    @property
    def after_masses(self) -> Floats:
        """The reserve V(t-) at the end of each step, after the transitions dated then."""
        out = np.zeros_like(self.discounted)
        np.divide(self._just_before[:, 1:], self.discounts.ends[:-1], out=out[:, :-1])
        return out

    @cached_property
    def at_points(self) -> Floats:
        """The reserve at the Gauss points, [point, state, step, model point].

        It is the linear interpolation between the reserves at the ends of the step, plus a
        quadratic correction whose second derivative comes from Thiele's equation. That is accurate
        enough for integrals of order four. Where instalments are summed within the step, the
        reserve is a sawtooth, and these are the values of the straight line that fits it best.
        """
        return self.at_points_of(len(self.chain.grid.start))

    def at_points_of(self, steps: int) -> Floats:
        """The same as ``at_points``, for the first so many steps."""
        if self._first_points is not None and self._first_points.shape[2] >= steps:
            return self._first_points[:, :, :steps]
        if steps < len(self.chain.grid.start):
            return self.at_points[:, :, :steps]
        (solved,) = solve_together(self.chain, self.discounts, [self.cash_flows], point_steps=steps)
        return solved.at_points


def solve_backward(chain: Chain, discounts: Discounts, cash_flows: Iterable[CashFlow]) -> Reserves:
    """Solve Thiele's equation for the sum of ``cash_flows``, which are on the chain's grid."""
    return solve_together(chain, discounts, [cash_flows])[0]


def solve_together(
    chain: Chain,
    discounts: Discounts,
    sets: Sequence[Iterable[CashFlow]],
    *,
    point_steps: int = 0,
) -> list[Reserves]:
    """Solve Thiele's equation for each of several ``sets`` of cash flows, in one pass.

    The reserves at the Gauss points of the first ``point_steps`` steps come from that pass too,
    which spares ``Reserves.at_points_of`` a second one.
    """
    own_flows, addresses = [tuple(own) for own in sets], Addresses(chain.grid.start.shape)
    paying, states, generator = (
        [own for own in own_flows if own],
        len(chain.states),
        chain.for_kernels,
    )
    rows = [
        (
            *(addresses.at_point(a, point) for a in (own.amount, own.discount, own.rate)),
            part,
            place,
            0,
            0,
        )
        for k, cash_flows in enumerate(paying)
        for own in cash_flows
        for place in [k * states + own.state]
        for point, part in enumerate(_PARTS[own.timing])
    ]
    payments = np.array(rows, dtype=np.int64).reshape(-1, 7)
    find_steps_in_use(payments, *addresses.shape)
    reserves = np.empty((len(paying), states, *addresses.shape))
    inside = np.empty((len(paying), 2, states, point_steps, generator.width))
    if paying:
        factors = addresses.of(discounts.points if point_steps else None)
        space = (
            chunk_space(_SECOND + 1, len(paying) * states),
            np.empty((_BEFORE + 1, len(paying) * states), dtype=bool),
        )
        points = inside.ctypes.data, point_steps, factors
        _thiele_recursion(
            generator, generator.workspace(), *space, payments, addresses.of(reserves), points
        )
    solved = zip(reserves, inside, strict=True)
    return [
        Reserves(
            chain,
            discounts,
            own,
            *(next(solved) if own else (np.zeros(reserves.shape[1:]), np.zeros(inside.shape[1:]))),
        )
        for own in own_flows
    ]


@lean_kernel
def _thiele_recursion(
    g: Generator,
    work: Floats,
    space: Floats,
    is_paid: Flags,
    payments: Ints,
    reserves: int,
    points: tuple[int, int, int],
) -> None:
    """Run U_n = C_n + P_n (B_{n+1} + U_{n+1}) from the last node to the first.

    ``reserves`` is the address of U, [set, state, step, model point]. ``points`` are the address of
    the reserves at the Gauss points, their number of steps, and that of the discount factors.
    """
    places, size = space.shape[1], BYTES * g.steps * g.width
    for n in range(g.steps - 1, -1, -1):
        for first in range(0, g.width, CHUNK):
            count, offset = min(CHUNK, g.width - first), BYTES * (n * g.width + first)
            entries, tilt = solve_step(g, n, first, count, work)
            _assemble(g, space, is_paid, payments, n, offset, count)
            if n + 1 < g.steps:
                _add_later(g, space, is_paid, reserves, offset, count)
            for j in range(places):
                for c in range(0, count, SIMD_WIDTH):
                    u, h = vectors(space, c), vectors(work, c)[LENGTH, 0]
                    u[_END, j] *= where(h > 0.0, 1.0, 0.0)
                    u[_FIRST, j], u[_SECOND, j] = by_point(h, u[_EARLY, j], u[_LATE, j])
            _half_step(g, work, space, entries, count, tilt, (_END, _SECOND, _MIDDLE))
            _half_step(g, work, space, entries, count, 0, (_MIDDLE, _FIRST, _START))
            for j in range(places):
                for c in range(0, count, SIMD_WIDTH):
                    u, place = vectors(space, c), reserves + size * j + offset + BYTES * c
                    store(place, count - c, u[_START, j] + u[_AFTER, j])
            if n < points[1]:
                _interpolate(g, work, space, entries, count)
                _write_points(g, space, points, offset, count)


@inlined
def _assemble(
    g: Generator, space: Floats, is_paid: Flags, payments: Ints, n: int, offset: int, count: int
) -> None:
    """Add up a step's expected discounted payments by part and place, and mark those that have any.

    A row of ``payments`` has the addresses of an amount, a discount factor and a rate, its part and
    place, and the range of steps in which it is used. Only ``_BEFORE`` is left unset if not paid.
    """
    is_paid[:] = False
    for k in range(len(payments)):
        part, j, rate = payments[k, 3], payments[k, 4], payments[k, 2]
        if not payments[k, 5] <= n + (part == _BEFORE) < payments[k, 6]:
            continue
        begin, has_others = offset + (BYTES * g.width if part == _BEFORE else 0), is_paid[part, j]
        amount, discount, is_paid[part, j] = payments[k, 0], payments[k, 1], True
        for c in range(0, count, SIMD_WIDTH):
            u, at = vectors(space, c), begin + BYTES * c
            value, so_far = load(amount + at, count - c), u[part, j] if has_others else filled(0.0)
            if rate != ABSENT:
                value *= load(rate + at, count - c)
            u[part, j] = multiply_add(value, load(discount + at, count - c), so_far)
    for part in range(_BEFORE):
        for j in range(space.shape[1]):
            for c in range(0, 0 if is_paid[part, j] else count, SIMD_WIDTH):
                vectors(space, c)[part, j] = filled(0.0)


@inlined
def _add_later(
    g: Generator, space: Floats, is_paid: Flags, reserves: int, offset: int, count: int
) -> None:
    """Add the value from the next node on, through the masses, to what is due at the step's end."""
    size = BYTES * g.steps * g.width
    for base in range(0, space.shape[1], g.states):
        for e in range(len(g.rows) if g.jumps else g.states):
            i, j = base + g.rows[e], base + g.columns[e]
            is_due = is_paid[_BEFORE, j]
            for c in range(0, count, SIMD_WIDTH):
                u, at = vectors(space, c), offset + BYTES * c
                later = load(reserves + size * j + at + BYTES * g.width, count - c)
                later += u[_BEFORE, j] if is_due else filled(0.0)
                jump = load(g.jumps + size * e + at, count - c) if g.jumps else filled(1.0)
                u[_END, i] = multiply_add(jump, later, u[_END, i])


@inlined
def _half_step(
    g: Generator,
    work: Floats,
    space: Floats,
    entries: int,
    count: int,
    half: int,
    parts: tuple[int, int, int],
) -> None:
    """Go back over half a step. The ``parts`` are its last value, its payments and the result."""
    later, paid, now = parts
    for base in range(0, space.shape[1], g.states):
        for e in range(entries):
            i, j = base + g.rows[e], base + g.columns[e]
            for c in range(0, count, SIMD_WIDTH):
                w, u = vectors(work, c), vectors(space, c)
                so_far = filled(0.0) if e < g.states else u[now, i]
                so_far = multiply_add(w[PHI + half, e], u[paid, j], so_far)
                u[now, i] = multiply_add(w[EXP + half, e], u[later, j], so_far)


@inlined
def _interpolate(g: Generator, work: Floats, space: Floats, entries: int, count: int) -> None:
    """Put the discounted reserves at the Gauss points into the first and second parts.

    By Thiele's equation the slope of U is −(G U + v c). Its change between the two points, which
    are h/√3 apart in a step of length h, estimates U″, and a parabola lies h² U″/12 below its chord
    at both points. The middle part is used for h times that change.
    """
    spread = 1 / (
        NEAR_WEIGHT - 0.5
    )  # h G at the Gauss points is twice the mean ± this times the tilt
    for j in range(space.shape[1]):
        for c in range(0, count, SIMD_WIDTH):
            u, h = vectors(space, c), vectors(work, c)[LENGTH, 0]
            rise = u[_END, j] - u[_START, j]
            u[_FIRST, j] = multiply_add(GAUSS[0], rise, u[_START, j])
            u[_SECOND, j] = multiply_add(GAUSS[1], rise, u[_START, j])
            u[_MIDDLE, j] = h * (u[_LATE, j] - u[_EARLY, j])
    for base in range(0, space.shape[1], g.states):
        for e in range(entries):
            i, j = base + g.rows[e], base + g.columns[e]
            for c in range(0, count, SIMD_WIDTH):
                w, u = vectors(work, c), vectors(space, c)
                mean, tilt = 2.0 * w[MEAN, e], spread * w[TILT, e]
                u[_MIDDLE, i] += (mean + tilt) * u[_SECOND, j] - (mean - tilt) * u[_FIRST, j]
        for j in range(g.states):
            for c in range(0, count, SIMD_WIDTH):
                w, u = vectors(work, c), vectors(space, c)
                # Where nearly all leave within the step, the curvature says nothing.
                is_smooth = 2.0 * w[MEAN, j] + spread * w[TILT, j] > -2.0
                correction = where(is_smooth, u[_MIDDLE, base + j] * (math.sqrt(3) / 12), 0.0)
                u[_FIRST, base + j] += correction
                u[_SECOND, base + j] += correction


@inlined
def _write_points(
    g: Generator, space: Floats, points: tuple[int, int, int], offset: int, count: int
) -> None:
    """Write what ``_interpolate`` found, in money of its own time."""
    out, size, discounts = points[0], BYTES * points[1] * g.width, points[2]
    for point in range(2):
        for c in range(0, count, SIMD_WIDTH):
            u, at = vectors(space, c), offset + BYTES * c
            growth = 1.0 / load(discounts + BYTES * g.steps * g.width * point + at, count - c)
            for base in range(0, space.shape[1], g.states):
                for j in range(g.states):
                    place = out + size * (2 * base + point * g.states + j) + at
                    store(place, count - c, u[_FIRST + point, base + j] * growth)
