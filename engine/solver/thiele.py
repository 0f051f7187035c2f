"""State-wise reserves, backward by Thiele's equation.

For U = v V, with v the discount factor, G the intensity matrix and c the expected payment rates,
dU/dt = -G U - v c (Ahmad, Buchardt and Furrer, equation (2.3)). Liabilities are positive.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.solver.cash_flows import CashFlow, Discounts
from ultimo.engine.solver.markov_chain import Chain


@dataclass(frozen=True, eq=False)
class Reserves:
    """The reserve of some flows, for a life in each state at each time: [state, step, lane].

    The fields are discounted to the valuation date; the properties are in money of their own time.
    ``discounted`` is the value at the nodes. ``before``, ``after``, ``during`` (by Gauss point) and
    ``at_masses`` are the expected payments in those slots.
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
        """V(t): after the benefits and before the premiums due at t."""
        return self.discounted / self.discounts.nodes

    @property
    def just_before(self) -> Floats:
        """V(t-): before all payments due at t."""
        return (self.discounted + self.before) / self.discounts.nodes

    @property
    def just_after(self) -> Floats:
        """V(t+): after all payments due at t."""
        return (self.discounted - self.after) / self.discounts.nodes

    @cached_property
    def _after_masses(self) -> Floats:
        out = np.zeros_like(self.discounted)
        np.add(self.discounted[:, 1:], self.before[:, 1:], out=out[:, :-1])
        return out

    @property
    def after_masses(self) -> Floats:
        """V(t-) at the end of each step."""
        return self._after_masses / self.discounts.ends

    @cached_property
    def at_points(self) -> Floats:
        """V at the Gauss points, [point, state, step, lane], for integrals of order four.

        It is the chord through the step's ends, bent by the curvature that Thiele's equation gives.
        """
        pattern, jump = self.chain.pattern, self.chain.jump_matrices
        end = self._after_masses
        if jump is not None:
            end = self.at_masses.copy()
            apply(pattern.rows, pattern.columns, jump, self._after_masses, end)
        start, out = self.discounted - self.after, np.empty_like(self.during)
        generator, length = self.chain.generator, self.chain.grid.length
        _inside(pattern.rows, pattern.columns, generator, length, start, end, self.during, out)
        out /= self.discounts.points[:, None]
        return out


def solve_backward(chain: Chain, discounts: Discounts, cash_flows: Iterable[CashFlow]) -> Reserves:
    """The reserves of the sum of ``cash_flows``."""
    shape = (len(chain.states), *chain.grid.start.shape)
    sums: dict[Timing, Floats] = {}
    for cash_flow in cash_flows:
        if cash_flow.timing not in sums:
            sums[cash_flow.timing] = np.zeros(
                (2 if cash_flow.timing == Timing.WITHIN_STEP else 1, *shape)
            )
        _accrue(*cash_flow.by_point, cash_flow.state, sums[cash_flow.timing])
    nothing = _zeros(shape)
    before, after, at_masses = (
        sums.get(s, nothing)[0] for s in (Timing.BEFORE_VALUE, Timing.AFTER_VALUE, Timing.AT_MASSES)
    )
    rows, columns = chain.pattern.rows, chain.pattern.columns
    value = after.copy()
    for point, during in enumerate(sums.get(Timing.WITHIN_STEP, ())):
        apply(rows, columns, chain.occupancy[point], during, value)
    if Timing.AT_MASSES in sums:
        apply(rows, columns, chain.before_masses, at_masses, value)
    _recurse(rows, columns, chain.transition_matrices, before, value)
    return Reserves(
        chain, discounts, value, before, after, sums.get(Timing.WITHIN_STEP, nothing), at_masses
    )


@lru_cache(maxsize=2)
def _zeros(shape: tuple[int, ...]) -> Floats:
    """What the reserves of a block share for their empty slots. It must not be written to."""
    return np.zeros((2, *shape))


@kernel
def _accrue(rate: Floats, amount: Floats, discount: Floats, state: int, out: Floats) -> None:
    for point in range(len(out)):
        total = out[point, state].reshape(-1)
        b = amount[min(point, len(amount) - 1)].reshape(-1)
        v = discount[min(point, len(discount) - 1)].reshape(-1)
        if len(rate):
            mu = rate[point].reshape(-1)
            for cell in range(len(total)):
                total[cell] += b[cell] * v[cell] * mu[cell]
        else:
            for cell in range(len(total)):
                total[cell] += b[cell] * v[cell]


@kernel
def apply(rows: Ints, columns: Ints, matrices: Floats, vectors: Floats, out: Floats) -> None:
    """out += matrices @ vectors in every step and lane. Swap rows and columns to transpose."""
    for e in range(len(rows)):
        result, vector = out[rows[e]].reshape(-1), vectors[columns[e]].reshape(-1)
        matrix = matrices[e].reshape(-1)
        for cell in range(len(result)):
            result[cell] += matrix[cell] * vector[cell]


@kernel
def _recurse(rows: Ints, columns: Ints, moved: Floats, before: Floats, value: Floats) -> None:
    for n in range(value.shape[1] - 2, -1, -1):
        for e in range(len(rows)):
            now, p = value[rows[e], n], moved[e, n]
            later, paid = value[columns[e], n + 1], before[columns[e], n + 1]
            for model_point in range(len(now)):
                now[model_point] += p[model_point] * (later[model_point] + paid[model_point])


@kernel
def _inside(
    rows: Ints,
    columns: Ints,
    generator: Floats,
    length: Floats,
    start: Floats,
    end: Floats,
    during: Floats,
    out: Floats,
) -> None:
    states, steps, model_points = start.shape
    bend = np.empty((states, model_points))
    for n in range(steps):
        for j in range(states):
            for model_point in range(model_points):
                rise = end[j, n, model_point] - start[j, n, model_point]
                out[0, j, n, model_point] = start[j, n, model_point] + GAUSS[0] * rise
                out[1, j, n, model_point] = start[j, n, model_point] + GAUSS[1] * rise
                bend[j, model_point] = during[1, j, n, model_point] - during[0, j, n, model_point]
        for e in range(len(rows)):
            row, first, second = bend[rows[e]], out[0, columns[e], n], out[1, columns[e], n]
            for model_point in range(model_points):
                late, early = generator[1, e, n, model_point], generator[0, e, n, model_point]
                row[model_point] += late * second[model_point] - early * first[model_point]
        for j in range(states):
            for model_point in range(model_points):
                h = length[n, model_point]
                # Where nearly all leave within the step, the curvature says nothing.
                gentle = generator[1, j, n, model_point] * h > -2.0
                shift = bend[j, model_point] * h * (math.sqrt(3) / 12) if gentle else 0.0
                out[0, j, n, model_point] += shift
                out[1, j, n, model_point] += shift
