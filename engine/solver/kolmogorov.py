"""Kolmogorov's forward equation, solved for state probabilities and expected cash flows.

The row vector p(t) of the probabilities of the states follows dp/dt = p G, where G is the matrix of
intensities. Over step n of the grid, whose transition matrix is P_n, that is p_{n+1} = p_n P_n. An
expected cash flow is a payment times the probability of the state that it is made in, and times the
rate of the transition that it is made on, if there is one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import BYTES, Addresses, clear
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import inlined, lean_kernel, subroutine, variable
from ultimo.engine.numerics.magnus import (
    CHUNK,
    EXP,
    LENGTH,
    MEAN,
    PHI,
    TILT,
    Generator,
    begin_step,
    by_point,
    chunk_space,
    finish_step,
    largest_exponent,
    moves_at_most_once,
    moving_lanes,
)
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    larger,
    load,
    multiply_add,
    store,
    vectors,
    where,
)
from ultimo.engine.solver.cash_flows import CashFlow, Flow
from ultimo.engine.solver.expectations import Exposures, present_values
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.periods import ByPeriod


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
        """The two rows of ``occupancy``, and ``before_masses`` unless the next node gives that."""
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
        if len(self._within_steps) > 2:
            return np.asarray(self._within_steps[2])
        return np.concatenate([self.at_nodes[:, 1:], np.zeros_like(self.at_nodes[:, :1])], axis=1)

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
        return np.asarray(self.values([cash_flow], [0])[0])

    def values(
        self, cash_flows: Sequence[Flow], rows: Sequence[int], periods: ByPeriod | None = None
    ) -> Floats:
        """Add up the expected present values of cash flows in ``rows``: [row, model point].

        Their expected payments are also added to the totals of ``periods``, if given.
        """
        exposures = Exposures(
            self.at_nodes,
            self.occupancy,
            self.before_masses if len(self._within_steps) > 2 else None,
            self.chain.grid.widths,
        )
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
    with_ends = is_known or bool(generator.jumps or chain.grid.length[-1].any())
    within = np.empty((2 + with_ends, len(chain.states), *addresses.shape))
    places = addresses.of(at_nodes), addresses.of(within)
    vector_space = chunk_space(_OTHER_TERM + 1, len(chain.states))
    work, widths = generator.workspace(), chain.grid.widths
    _kolmogorov_recursion(generator, work, vector_space, widths, *places, is_known, with_ends)
    return within


_START, _EARLY, _MIDDLE, _LATE, _END, _TERM, _OTHER_TERM = range(7)
_SERIES = tuple(1 / math.factorial(k) for k in range(10))
_SERIES_LIMIT = 1 / 8  # up to which the series' error is near that of rounding


@lean_kernel
def _kolmogorov_recursion(
    g: Generator,
    work: Floats,
    space: Floats,
    widths: Ints,
    at_nodes: int,
    within: int,
    is_known: bool,
    with_ends: bool,
) -> None:
    """Run p_{n+1} = p_n exp(A) exp(B) J, with the halves A and B and the masses J of each step.

    ``at_nodes`` and ``within`` are the addresses of the arrays of ``_forward``. ``space`` holds the
    probabilities at the start, middle and end of a step, and their means over its two halves.
    """
    size = BYTES * g.steps * g.width
    for n in range(g.steps):
        goes_on = not is_known and n + 1 < g.steps
        padding, row = (widths[n], g.width), BYTES * n * g.width
        clear(within + row, size, (2 + with_ends) * g.states, padding)
        clear(at_nodes + row + BYTES * g.width, size, g.states * goes_on, padding)
        for first in range(0, widths[n], CHUNK):
            count, offset = min(CHUNK, widths[n] - first), row + BYTES * first
            entries, tilt = begin_step(g, n, first, count, work)
            if entries == g.states and goes_on and not with_ends:
                _without_moves(g, work, (at_nodes + offset, within + offset), count, tilt)
                continue
            for j in range(g.states):
                for c in range(0, count, SIMD_WIDTH):
                    place = at_nodes + size * j + offset + BYTES * c
                    vectors(space, c)[_START, j] = load(place, count - c)
            is_simple = entries == g.states or moves_at_most_once(g)
            if is_simple:
                _by_matrices(g, work, space, (variable(0), count), entries, tilt)
            for c in range(0, 0 if is_simple else count, SIMD_WIDTH):
                suits, is_stiff = _suits_series(g, vectors(work, c))
                if any_of(suits != 1.0):
                    needed = entries if is_stiff else g.states
                    _by_matrices(g, work, space, (c, c + SIMD_WIDTH), needed, tilt)
                if any_of(suits != 0.0):
                    _by_series(g, vectors(work, c), vectors(space, c), suits)
            for j in range(g.states):
                for c in range(0, count, SIMD_WIDTH):
                    p, h = vectors(space, c), vectors(work, c)[LENGTH, 0]
                    place, lanes = size * j + offset + BYTES * c, count - c
                    early, late = by_point(h, p[_EARLY, j], p[_LATE, j])
                    store(within + place, lanes, early)
                    store(within + place + size * g.states, lanes, late)
                    p[_END, j] = survivors = p[_END, j] * where(h > 0.0, 1.0, 0.0)
                    if with_ends:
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
def _without_moves(
    g: Generator, work: Floats, places: tuple[int, int], count: int, tilt: int
) -> None:
    """Take a chunk through a step in which nobody changes state, as ``_by_matrices`` would.

    The ``places`` are the chunk's addresses in the arrays of ``_forward``.
    """
    size = BYTES * g.steps * g.width
    finish_step(g, variable(0), count, work, g.states, tilt)
    for j in range(g.states):
        for c in range(0, count, SIMD_WIDTH):
            w, at, lanes = vectors(work, c), size * j + BYTES * c, count - c
            start, h = load(places[0] + at, lanes), w[LENGTH, 0]
            middle = multiply_add(start, w[EXP, j], 0.0)
            early, late = by_point(
                h, multiply_add(start, w[PHI, j], 0.0), multiply_add(middle, w[PHI + tilt, j], 0.0)
            )
            store(places[1] + at, lanes, early)
            store(places[1] + at + size * g.states, lanes, late)
            end = middle * w[EXP + tilt, j] * where(h > 0.0, 1.0, 0.0)
            store(places[0] + at + BYTES * g.width, lanes, end)


@subroutine
def _by_matrices(
    g: Generator, work: Floats, space: Floats, span: tuple[int, int], entries: int, tilt: int
) -> None:
    """Take a ``span`` of the chunk's model points through both halves of a step."""
    finish_step(g, span[0], span[1], work, entries, tilt)
    for half in range(2):
        begin, exp, phi = 2 * half, EXP + half * tilt, PHI + half * tilt
        for e in range(entries):
            i, j = g.rows[e], g.columns[e]
            for c in range(span[0], span[1], SIMD_WIDTH):
                w, p = vectors(work, c), vectors(space, c)
                mean = filled(0.0) if e < g.states else p[begin + 1, j]
                p[begin + 1, j] = multiply_add(p[begin, i], w[phi, e], mean)
                end = filled(0.0) if e < g.states else p[begin + 2, j]
                p[begin + 2, j] = multiply_add(p[begin, i], w[exp, e], end)


@inlined
def _suits_series(g: Generator, w: Floats) -> tuple[Floats, bool]:
    """Give 1 for the model points that ``_by_series`` is for, and 0 for the others.

    They are those that can change state at moderate rates. That depends on the model point alone,
    and so its result does not depend on its neighbours. Also tell whether any of the others can
    change state, and so needs more than the diagonal of the matrices.
    """
    moving = moving_lanes(g, w)
    size = larger(largest_exponent(g.states, w, 0), largest_exponent(g.states, w, 1))
    suits = where(size > _SERIES_LIMIT, 0.0, where(w[LENGTH, 0] > 0.0, moving, 1.0))
    return suits, any_of(moving > suits)


@inlined
def _by_series(g: Generator, w: Floats, p: Floats, suits: Floats) -> None:
    """Do what ``_by_matrices`` does, in the lanes that it ``suits``, without forming a matrix.

    Horner's rule gives p phi(A), and one more round p exp(A). A round is one product of a vector
    and the generator, which is far less work than one of two matrices.
    """
    for half in range(2):
        begin, before = 2 * half, variable(_TERM)
        for e in g.direct[:, 1]:
            w[EXP, e] = multiply_add(2.0 * half - 1.0, w[TILT, e], w[MEAN, e]) * suits
        for j in range(g.states):
            p[before, j] = _SERIES[-1] * p[begin, j]
        for power in range(len(_SERIES) - 2, -1, -1):
            after = _TERM + _OTHER_TERM - before
            for j in range(g.states):
                total = _SERIES[power] * p[begin, j]
                for k in range(np.uint64(g.direct_starts[j]), np.uint64(g.direct_starts[j + 1])):
                    total = multiply_add(p[before, g.direct[k, 0]], w[EXP, g.direct[k, 1]], total)
                p[after, j] = total
            before = after
        for j in range(g.states):
            for place, found in ((begin + 1, _TERM + _OTHER_TERM - before), (begin + 2, before)):
                p[place, j] = multiply_add(suits, p[found, j], (1.0 - suits) * p[place, j])
