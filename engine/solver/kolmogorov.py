"""Kolmogorov's forward equation, solved for state probabilities and expected cash flows.

The row vector p(t) of the probabilities of the states follows dp/dt = p G, where G is the matrix of
intensities. Over step n of the grid, whose transition matrix is P_n, that is p_{n+1} = p_n P_n. An
expected cash flow is a payment times the probability of the state that it is made in, and times the
rate of the transition that it is made on, if there is one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import BYTES, Addresses
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import lean_kernel
from ultimo.engine.numerics.magnus import EXP, PHI, Generator, by_point, solve_step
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
from ultimo.engine.solver.expectations import ByPeriod, Exposures, present_values
from ultimo.engine.solver.markov_chain import Chain


@dataclass(frozen=True, eq=False)
class Expected:
    """The expected payments of a cash flow in each step, [step, model point]. Outgo is positive.

    ``nominal`` is in money of the time of payment, and ``discounted`` is at the valuation date. A
    payment that is due before the value at a node counts in the step that ends there, so the steps
    from a node on contain exactly what the value at that node covers.
    """

    nominal: Floats
    discounted: Floats


@dataclass(frozen=True, eq=False)
class Probabilities:
    """The probability of each state of a chain at each node, [state, step, model point]."""

    chain: Chain
    at_nodes: Floats

    @cached_property
    def _within_steps(self) -> Floats:
        """The two rows of ``occupancy``, and then ``before_masses``."""
        return _forward(self.chain, self.at_nodes, is_known=True)

    @cached_property
    def occupancy(self) -> Floats:
        """The expected years in each state, by Gauss point: [point, state, step, model point].

        They are quadrature weights: times a function's values at the two points, they sum to its
        expected integral over the step.
        """
        return self._within_steps[:2]

    @cached_property
    def before_masses(self) -> Floats:
        """The probabilities at the end of each step, just before the transitions dated then."""
        return np.asarray(self._within_steps[2])

    def exposure(self, timing: Timing, state: int) -> Floats:
        """The weight of a payment with this timing in this state, [step, model point].

        It is the probability of the state at that time. Within a step it is the ``occupancy``,
        which has a first axis for the Gauss points.
        """
        if timing == Timing.WITHIN_STEP:
            return self.occupancy[:, state]
        return np.asarray((self.before_masses if timing.is_at_end else self.at_nodes)[state])

    def expected(self, cash_flow: CashFlow) -> Expected:
        """The expected payments of a cash flow in each step."""
        nominal = self.exposure(cash_flow.timing, cash_flow.state) * cash_flow.amount
        if cash_flow.rate is not None:
            nominal *= cash_flow.rate
        by_step = nominal, nominal * cash_flow.discount
        if cash_flow.timing == Timing.WITHIN_STEP:
            return Expected(*(own[0] + own[1] for own in by_step))
        if cash_flow.timing == Timing.BEFORE_VALUE:
            return Expected(*(np.concatenate([own[1:], np.zeros_like(own[:1])]) for own in by_step))
        return Expected(*by_step)

    def value(self, cash_flow: CashFlow) -> Floats:
        """The expected present value of a cash flow at the valuation date, [model point]."""
        return self.values([cash_flow], [0])[0]

    def values(
        self, cash_flows: Sequence[CashFlow], rows: Sequence[int], periods: ByPeriod | None = None
    ) -> Floats:
        """Add up the expected present values of cash flows in ``rows``: [row, model point].

        Their expected payments are also added to the totals of ``periods``, if given.
        """
        exposures = Exposures(self.at_nodes, self.occupancy, self.before_masses)
        return present_values(exposures, cash_flows, rows, periods)


def solve_forward(chain: Chain, start: Ints) -> Probabilities:
    """Solve Kolmogorov's equation from the states ``start``, [model point], at the first node."""
    at_nodes = np.empty((len(chain.states), *chain.grid.start.shape))
    at_nodes[:, 0] = np.arange(len(chain.states))[:, None] == start
    probabilities = Probabilities(chain, at_nodes)
    vars(probabilities)["_within_steps"] = _forward(chain, at_nodes, is_known=False)
    return probabilities


def _forward(chain: Chain, at_nodes: Floats, *, is_known: bool) -> Floats:
    """Give ``Probabilities._within_steps``; fill in the later nodes too, unless they are known."""
    generator, addresses = chain.for_kernels, Addresses(chain.grid.start.shape)
    within = np.empty((3, len(chain.states), *addresses.shape))
    places = addresses.of(at_nodes, 0), addresses.of(within, 0, 0)
    vector_space = np.empty((5, len(chain.states), SIMD_WIDTH))
    _kolmogorov_recursion(generator, generator.workspace(), vector_space, *places, is_known)
    return within


_START, _EARLY, _MIDDLE, _LATE, _END = range(5)


@lean_kernel
def _kolmogorov_recursion(
    g: Generator, work: Floats, space: Floats, at_nodes: int, within: int, is_known: bool
) -> None:
    """Run p_{n+1} = p_n exp(A) exp(B) J, with the halves A and B and the masses J of each step.

    ``at_nodes`` and ``within`` are the addresses of the arrays of ``_forward``. ``space`` holds the
    probabilities at the start, middle and end of a step, and their means over its two halves.
    """
    w, p, size = vectors(work, 0), vectors(space, 0), BYTES * g.steps * g.width
    for n in range(g.steps):
        for first in range(0, g.width, SIMD_WIDTH):
            lanes, offset = min(SIMD_WIDTH, g.width - first), BYTES * (n * g.width + first)
            entries, h = solve_step(g, offset, lanes, work), load(g.length + offset, lanes)
            for j in range(g.states):
                p[_START, j] = load(at_nodes + size * j + offset, lanes)
            for half in range(2):
                begin, mean, end = 2 * half, 2 * half + 1, 2 * half + 2
                for j in range(g.states):
                    p[mean, j] = multiply_add(p[begin, j], w[PHI + half, j], 0.0)
                    p[end, j] = multiply_add(p[begin, j], w[EXP + half, j], 0.0)
                for e in range(g.states, entries):
                    source, j = p[begin, g.rows[e]], g.columns[e]
                    p[mean, j] = multiply_add(source, w[PHI + half, e], p[mean, j])
                    p[end, j] = multiply_add(source, w[EXP + half, e], p[end, j])
            for j in range(g.states):
                early, late = by_point(h, p[_EARLY, j], p[_LATE, j])
                p[_END, j] = survivors = where(h > 0.0, p[_END, j], 0.0)
                p[_START, j] = filled(0.0) if g.jumps else survivors
                store(within + size * j + offset, lanes, early)
                store(within + size * (g.states + j) + offset, lanes, late)
                store(within + size * (2 * g.states + j) + offset, lanes, survivors)
            if is_known or n + 1 == g.steps:
                continue
            for e in range(len(g.rows) if g.jumps else 0):
                jump, j = load(g.jumps + size * e + offset, lanes), g.columns[e]
                p[_START, j] = multiply_add(p[_END, g.rows[e]], jump, p[_START, j])
            for j in range(g.states):
                store(at_nodes + size * j + offset + BYTES * g.width, lanes, p[_START, j])
