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
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.magnus import (
    CHUNK,
    EXP,
    LENGTH,
    PHI,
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
    places = addresses.of(at_nodes), addresses.of(within)
    vector_space = chunk_space(_END + 1, len(chain.states))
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
    size = BYTES * g.steps * g.width
    for n in range(g.steps):
        goes_on = not is_known and n + 1 < g.steps
        for first in range(0, g.width, CHUNK):
            count, offset = min(CHUNK, g.width - first), BYTES * (n * g.width + first)
            entries, tilt = solve_step(g, n, first, count, work)
            for j in range(g.states):
                for c in range(0, count, SIMD_WIDTH):
                    place = at_nodes + size * j + offset + BYTES * c
                    vectors(space, c)[_START, j] = load(place, count - c)
            _half_step(g, work, space, entries, count, 0, _START)
            _half_step(g, work, space, entries, count, tilt, _MIDDLE)
            for j in range(g.states):
                for c in range(0, count, SIMD_WIDTH):
                    p, h = vectors(space, c), vectors(work, c)[LENGTH, 0]
                    place, lanes = size * j + offset + BYTES * c, count - c
                    early, late = by_point(h, p[_EARLY, j], p[_LATE, j])
                    store(within + place, lanes, early)
                    store(within + place + size * g.states, lanes, late)
                    p[_END, j] = survivors = p[_END, j] * where(h > 0.0, 1.0, 0.0)
                    store(within + place + size * 2 * g.states, lanes, survivors)
                    if goes_on and not g.jumps:
                        store(at_nodes + place + BYTES * g.width, lanes, survivors)
            for e in range(len(g.rows) if goes_on and g.jumps else 0):
                for c in range(0, count, SIMD_WIDTH):
                    jump = load(g.jumps + size * e + offset + BYTES * c, count - c)
                    place = at_nodes + size * g.columns[e] + offset + BYTES * (g.width + c)
                    so_far = filled(0.0) if e < g.states else load(place, count - c)
                    survivors = vectors(space, c)[_END, g.rows[e]]
                    store(place, count - c, multiply_add(survivors, jump, so_far))


@inlined
def _half_step(
    g: Generator, work: Floats, space: Floats, entries: int, count: int, half: int, begin: int
) -> None:
    """From the probabilities at ``begin``, write the next two of ``space``: mean and end."""
    for e in range(entries):
        i, j = g.rows[e], g.columns[e]
        for c in range(0, count, SIMD_WIDTH):
            w, p = vectors(work, c), vectors(space, c)
            mean = filled(0.0) if e < g.states else p[begin + 1, j]
            p[begin + 1, j] = multiply_add(p[begin, i], w[PHI + half, e], mean)
            end = filled(0.0) if e < g.states else p[begin + 2, j]
            p[begin + 2, j] = multiply_add(p[begin, i], w[EXP + half, e], end)
