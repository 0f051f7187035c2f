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
B_{n+1} is what is due at node n + 1 before the reserve is taken there. ``solve_backward`` assembles
C and B, and ``_thiele_recursion`` runs the recursion.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.markov_chain import Chain


@dataclass(frozen=True, eq=False)
class Reserves:
    """The solution of Thiele's equation for some cash flows: [state, step, model point].

    The fields are discounted to the valuation date, and the properties are in money of their own
    time. ``discounted`` is the reserve U at the nodes. The other arrays are the expected payments
    of a life in each state, by timing: at a node, ``before`` and ``after`` the reserve is taken;
    ``during`` a step, as a yearly rate with a first axis for the two Gauss points; and
    ``at_masses``, on the transitions that have a probability at the end of a step.
    """

    chain: Chain
    discounts: Discounts
    discounted: Floats
    before: Floats
    after: Floats
    during: Floats
    at_masses: Floats

    @property
    def at_nodes(self) -> Floats:
        """The reserve V(t) at each node, between the payments ``before`` and ``after`` it."""
        return self.discounted / self.discounts.nodes

    @property
    def just_before(self) -> Floats:
        """The reserve V(t-) at each node, before all payments due then."""
        return (self.discounted + self.before) / self.discounts.nodes

    @property
    def just_after(self) -> Floats:
        """The reserve V(t+) at each node, after all payments due then."""
        return (self.discounted - self.after) / self.discounts.nodes

    @cached_property
    def _after_masses(self) -> Floats:
        """The same as ``after_masses``, discounted to the valuation date."""
        out = np.zeros_like(self.discounted)
        np.add(self.discounted[:, 1:], self.before[:, 1:], out=out[:, :-1])
        return out

    @property
    def after_masses(self) -> Floats:
        """The reserve V(t-) at the end of each step, after the transitions dated then."""
        return self._after_masses / self.discounts.ends

    @cached_property
    def at_points(self) -> Floats:
        """The reserve at the Gauss points, [point, state, step, model point].

        It is the linear interpolation between the reserves at the ends of the step, plus a
        quadratic correction whose second derivative comes from Thiele's equation. That is accurate
        enough for integrals of order four.
        """
        pattern, jump = self.chain.pattern, self.chain.jump_matrices
        end = self._after_masses
        if jump is not None:
            end = self.at_masses.copy()
            apply(pattern.rows, pattern.columns, jump, self._after_masses, end)
        start, out = self.discounted - self.after, np.empty_like(self.during)
        generator, length = self.chain.generator, self.chain.grid.length
        rows, columns = pattern.rows, pattern.columns
        _interpolate(rows, columns, generator, length, start, end, self.during, out)
        out /= self.discounts.points[:, None]
        return out


def solve_backward(chain: Chain, discounts: Discounts, cash_flows: Iterable[CashFlow]) -> Reserves:
    """Solve Thiele's equation for the sum of ``cash_flows``, which are on the chain's grid."""
    shape = (len(chain.states), *chain.grid.start.shape)
    payments, nothing = _payments_by_timing(cash_flows, shape), _zeros(shape)
    before = payments.get(Timing.BEFORE_VALUE, nothing)[0]
    after = payments.get(Timing.AFTER_VALUE, nothing)[0]
    during = payments.get(Timing.WITHIN_STEP, nothing)
    at_masses = payments.get(Timing.AT_MASSES, nothing)[0]

    # C_n: what each step pays to a life that starts it in each state.
    rows, columns = chain.pattern.rows, chain.pattern.columns
    reserve = after.copy()
    if Timing.WITHIN_STEP in payments:
        for point in range(2):
            apply(rows, columns, chain.occupancy[point], during[point], reserve)
    if Timing.AT_MASSES in payments:
        apply(rows, columns, chain.before_masses, at_masses, reserve)

    _thiele_recursion(rows, columns, chain.transition_matrices, before, reserve)
    return Reserves(chain, discounts, reserve, before, after, during, at_masses)


@kernel
def _thiele_recursion(
    rows: Ints, columns: Ints, transition_matrices: Floats, before: Floats, reserve: Floats
) -> None:
    """Run U_n = C_n + P_n (B_{n+1} + U_{n+1}) from the last node to the first.

    ``reserve`` is C on entry and U on return, and ``before`` is B: [state, step, model point].
    The matrices P are [entry, step, model point], with entry e at ``rows[e]``, ``columns[e]``.
    """
    for n in range(reserve.shape[1] - 2, -1, -1):
        for e in range(len(rows)):
            now, p = reserve[rows[e], n], transition_matrices[e, n]
            later, paid = reserve[columns[e], n + 1], before[columns[e], n + 1]
            for model_point in range(len(now)):
                now[model_point] += p[model_point] * (later[model_point] + paid[model_point])


def _payments_by_timing(
    cash_flows: Iterable[CashFlow], shape: tuple[int, ...]
) -> dict[Timing, Floats]:
    """The expected discounted payments of each timing, [point, state, step, model point].

    Payments within a step have two Gauss points, and the others a first axis of length 1.
    """
    payments: dict[Timing, Floats] = {}
    for cash_flow in cash_flows:
        if cash_flow.timing not in payments:
            points = 2 if cash_flow.timing == Timing.WITHIN_STEP else 1
            payments[cash_flow.timing] = np.zeros((points, *shape))
        _add_payments(*cash_flow.by_point, cash_flow.state, payments[cash_flow.timing])
    return payments


@lru_cache(maxsize=2)
def _zeros(shape: tuple[int, ...]) -> Floats:
    """Zeros that a block's reserves share for timings without payments. Never write to them."""
    return np.zeros((2, *shape))


@kernel
def _add_payments(rate: Floats, amount: Floats, discount: Floats, state: int, out: Floats) -> None:
    """Add a cash flow's amount times its discount factor and rate to the ``state`` of ``out``.

    The first three arguments are ``CashFlow.by_point``, and ``out`` is
    [point, state, step, model point].
    """
    for point in range(len(out)):
        total = out[point, state].reshape(-1)
        b = amount[min(point, len(amount) - 1)].reshape(-1)
        v = discount[min(point, len(discount) - 1)].reshape(-1)
        if len(rate):
            mu = rate[point].reshape(-1)
            for i in range(len(total)):
                total[i] += b[i] * v[i] * mu[i]
        else:
            for i in range(len(total)):
                total[i] += b[i] * v[i]


@kernel
def apply(rows: Ints, columns: Ints, matrices: Floats, vectors: Floats, out: Floats) -> None:
    """Add ``matrices`` times the column ``vectors`` to ``out``, in every step and model point.

    The matrices are [entry, step, model point], with entry e at ``rows[e]``, ``columns[e]``; swap
    those two to multiply by the transpose. The others are [state, step, model point].
    """
    for e in range(len(rows)):
        result, vector = out[rows[e]].reshape(-1), vectors[columns[e]].reshape(-1)
        matrix = matrices[e].reshape(-1)
        for i in range(len(result)):
            result[i] += matrix[i] * vector[i]


@kernel
def _interpolate(
    rows: Ints,
    columns: Ints,
    generator: Floats,
    length: Floats,
    start: Floats,
    end: Floats,
    during: Floats,
    out: Floats,
) -> None:
    """Write the discounted reserves at the Gauss points, from those at each ``start`` and ``end``.

    By Thiele's equation the slope of U is −(G U + v c). Its change between the two points, which
    are h/√3 apart in a step of length h, estimates U″, and a parabola lies h² U″/12 below its chord
    at both points. ``during`` is v c there, and has the axes of ``out``:
    [point, state, step, model point].
    """
    states, steps, model_points = start.shape
    slope_change = np.empty((states, model_points))
    for n in range(steps):
        for j in range(states):
            for model_point in range(model_points):
                rise = end[j, n, model_point] - start[j, n, model_point]
                out[0, j, n, model_point] = start[j, n, model_point] + GAUSS[0] * rise
                out[1, j, n, model_point] = start[j, n, model_point] + GAUSS[1] * rise
                slope_change[j, model_point] = (
                    during[1, j, n, model_point] - during[0, j, n, model_point]
                )
        for e in range(len(rows)):
            row, first, second = slope_change[rows[e]], out[0, columns[e], n], out[1, columns[e], n]
            for model_point in range(model_points):
                late, early = generator[1, e, n, model_point], generator[0, e, n, model_point]
                row[model_point] += late * second[model_point] - early * first[model_point]
        for j in range(states):
            for model_point in range(model_points):
                h = length[n, model_point]
                # Where nearly all leave within the step, the curvature says nothing.
                is_smooth = generator[1, j, n, model_point] * h > -2.0
                correction = (
                    slope_change[j, model_point] * h * (math.sqrt(3) / 12) if is_smooth else 0.0
                )
                out[0, j, n, model_point] += correction
                out[1, j, n, model_point] += correction
