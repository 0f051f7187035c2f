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
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.magnus import (
    EXP,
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
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.markov_chain import Chain

# The kernel's vectors, [part, set of cash flows × state, lane]. The first five are payments: at the
# start of the step, at the two Gauss points, at its end, and before the value at the next node.
_AFTER, _EARLY, _LATE, _AT_END, _BEFORE, _END, _MIDDLE, _START, _FIRST, _SECOND = range(10)
_PARTS = {
    Timing.AFTER_VALUE: (_AFTER,),
    Timing.WITHIN_STEP: (_EARLY, _LATE),
    Timing.BEFORE_MASSES: (_AT_END,),
    Timing.AT_MASSES: (_AT_END,),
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
        (solved,) = solve_together(self.chain, self.discounts, [self.cash_flows], with_points=True)
        return solved.at_points


def solve_backward(chain: Chain, discounts: Discounts, cash_flows: Iterable[CashFlow]) -> Reserves:
    """Solve Thiele's equation for the sum of ``cash_flows``, which are on the chain's grid."""
    return solve_together(chain, discounts, [cash_flows])[0]


def solve_together(
    chain: Chain,
    discounts: Discounts,
    sets: Sequence[Iterable[CashFlow]],
    *,
    with_points: bool = False,
) -> list[Reserves]:
    """Solve Thiele's equation for each of several ``sets`` of cash flows, in one pass.

    ``with_points`` computes ``Reserves.at_points`` in that pass too, which spares it a second one.
    """
    own_flows, addresses = [tuple(own) for own in sets], Addresses(chain.grid.start.shape)
    states, generator = len(chain.states), chain.for_kernels
    payments = [
        (*(addresses.at_point(a, point) for a in (own.amount, own.discount, own.rate)), part, place)
        for k, cash_flows in enumerate(own_flows)
        for own in cash_flows
        for place in [k * states + own.state]
        for point, part in enumerate(_PARTS[own.timing])
    ]
    reserves = np.empty((len(sets), states, *addresses.shape))
    inside = np.empty((len(sets), 2, states, *addresses.shape)) if with_points else None
    if not sets:
        return []
    _thiele_recursion(
        generator,
        generator.workspace(),
        np.empty((_SECOND + 1, len(sets) * states, SIMD_WIDTH)),
        np.array(payments, dtype=np.int64).reshape(-1, 5),
        addresses.of(reserves, 0, 0),
        addresses.of(inside, 0, 0, 0),
        addresses.of(discounts.points if with_points else None, 0),
    )
    solved = [Reserves(chain, discounts, *own) for own in zip(own_flows, reserves, strict=True)]
    for k, own in enumerate(solved if with_points else ()):
        vars(own)["at_points"] = inside[k]  # type: ignore[index]
    return solved


@lean_kernel
def _thiele_recursion(
    g: Generator,
    work: Floats,
    space: Floats,
    payments: Ints,
    reserves: int,
    inside: int,
    discount: int,
) -> None:
    """Run U_n = C_n + P_n (B_{n+1} + U_{n+1}) from the last node to the first.

    The last three arguments are the addresses of U, [set, state, step, model point], of the
    reserves at the Gauss points if they are wanted, and of the discount factors there.
    """
    w, u, size = vectors(work, 0), vectors(space, 0), BYTES * g.steps * g.width
    places, row = space.shape[1], BYTES * g.width
    for n in range(g.steps - 1, -1, -1):
        has_next = n + 1 < g.steps
        for first in range(0, g.width, SIMD_WIDTH):
            lanes, offset = min(SIMD_WIDTH, g.width - first), BYTES * (n * g.width + first)
            entries, h = solve_step(g, offset, lanes, work), load(g.length + offset, lanes)
            _assemble(space, payments, offset, row if has_next else 0, lanes)
            for j in range(places if has_next else 0):
                u[_BEFORE, j] += load(reserves + size * j + offset + row, lanes)
            for j in range(places):
                u[_END, j] = u[_AT_END, j] if g.jumps else u[_AT_END, j] + u[_BEFORE, j]
            for base in range(0, places if g.jumps else 0, g.states):
                for e in range(len(g.rows)):
                    i, jump = base + g.rows[e], load(g.jumps + size * e + offset, lanes)
                    u[_END, i] = multiply_add(jump, u[_BEFORE, base + g.columns[e]], u[_END, i])
            for j in range(places):
                u[_END, j] = where(h > 0.0, u[_END, j], 0.0)
                u[_FIRST, j], u[_SECOND, j] = by_point(h, u[_EARLY, j], u[_LATE, j])
            for half in (1, 0):
                later, now, paid = _MIDDLE - half, _START - half, _FIRST + half
                for base in range(0, places, g.states):
                    for e in range(entries):
                        i, j = base + g.rows[e], base + g.columns[e]
                        so_far = filled(0.0) if e < g.states else u[now, i]
                        so_far = multiply_add(w[PHI + half, e], u[paid, j], so_far)
                        u[now, i] = multiply_add(w[EXP + half, e], u[later, j], so_far)
            for j in range(places):
                store(reserves + size * j + offset, lanes, u[_START, j] + u[_AFTER, j])
            if inside != ABSENT:
                early = 1.0 / load(discount + offset, lanes)
                late = 1.0 / load(discount + size + offset, lanes)
                for base in range(0, places, g.states):
                    _interpolate(g, work, space, base, entries, h)
                    for j in range(g.states):
                        place = inside + size * (2 * base + j) + offset
                        store(place, lanes, u[_FIRST, base + j] * early)
                        store(place + size * g.states, lanes, u[_SECOND, base + j] * late)


@inlined
def _assemble(space: Floats, payments: Ints, offset: int, row: int, lanes: int) -> None:
    """Add up a step's expected discounted payments by part and place.

    A row of ``payments`` has the addresses of an amount, a discount factor and a rate, and then its
    part and place. The next node is ``row`` bytes on, which is 0 if there is none.
    """
    u, value = vectors(space, 0), filled(0.0)
    for part in range(_BEFORE + 1):
        for j in range(space.shape[1]):
            u[part, j] = value
    for k in range(len(payments)):
        part, place = payments[k, 3], payments[k, 4]
        if part == _BEFORE and not row:
            continue
        at = offset + (row if part == _BEFORE else 0)
        value = load(payments[k, 0] + at, lanes)
        if payments[k, 2] != ABSENT:
            value *= load(payments[k, 2] + at, lanes)
        u[part, place] = multiply_add(value, load(payments[k, 1] + at, lanes), u[part, place])


@inlined
def _interpolate(
    g: Generator, work: Floats, space: Floats, base: int, entries: int, h: Floats
) -> None:
    """Put one set's discounted reserves at the Gauss points into the first and second parts.

    By Thiele's equation the slope of U is −(G U + v c). Its change between the two points, which
    are h/√3 apart in a step of length h, estimates U″, and a parabola lies h² U″/12 below its chord
    at both points. The middle part is used for h times that change.
    """
    w, u = vectors(work, 0), vectors(space, 0)
    for j in range(base, base + g.states):
        rise = u[_END, j] - u[_START, j]
        u[_FIRST, j] = multiply_add(GAUSS[0], rise, u[_START, j])
        u[_SECOND, j] = multiply_add(GAUSS[1], rise, u[_START, j])
        u[_MIDDLE, j] = h * (u[_LATE, j] - u[_EARLY, j])
    for e in range(entries):
        i, j = base + g.rows[e], base + g.columns[e]
        mean, tilt = 2.0 * w[MEAN, e], w[TILT, e] * (1 / (NEAR_WEIGHT - 0.5))
        u[_MIDDLE, i] += (mean + tilt) * u[_SECOND, j] - (mean - tilt) * u[_FIRST, j]
    for j in range(g.states):
        # Where nearly all leave within the step, the curvature says nothing.
        is_smooth = 2.0 * w[MEAN, j] + w[TILT, j] * (1 / (NEAR_WEIGHT - 0.5)) > -2.0
        correction = where(is_smooth, u[_MIDDLE, base + j] * (math.sqrt(3) / 12), 0.0)
        u[_FIRST, base + j] += correction
        u[_SECOND, base + j] += correction
