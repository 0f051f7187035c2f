"""Kolmogorov's forward equation, solved for state probabilities and expected cash flows.

The row vector p(t) of the probabilities of the states follows dp/dt = p G, where G is the matrix of
intensities. Over step n of the grid, whose transition matrix is P_n, that is p_{n+1} = p_n P_n. An
expected cash flow is a payment times the probability of the state that it is made in, and times the
rate of the transition that it is made on, if there is one.
"""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.solver.cash_flows import CashFlow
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

    def _times(self, matrices: Floats, out: Floats) -> Floats:
        """Write the probabilities at the start of each step times its matrix into ``out``."""
        _row_times_matrix(
            self.chain.pattern.rows, self.chain.pattern.columns, matrices, self.at_nodes, out
        )
        return out

    @cached_property
    def occupancy(self) -> Floats:
        """The expected years in each state, by Gauss point: [point, state, step, model point].

        They are quadrature weights: times a function's values at the two points, they sum to its
        expected integral over the step.
        """
        out = np.empty((2, *self.at_nodes.shape))
        for point in range(2):
            self._times(self.chain.occupancy[point], out[point])
        return out

    @cached_property
    def before_masses(self) -> Floats:
        """The probabilities at the end of each step, just before the transitions dated then."""
        return self._times(self.chain.before_masses, np.empty_like(self.at_nodes))

    def exposure(self, timing: Timing, state: int) -> Floats:
        """The weight of a payment with this timing in this state, [step, model point].

        It is the probability of the state at that time. Within a step it is the ``occupancy``,
        which has a first axis for the Gauss points.
        """
        exposures = self._exposures(timing)[:, state]
        return exposures if timing == Timing.WITHIN_STEP else np.asarray(exposures[0])

    def _exposures(self, timing: Timing) -> Floats:
        """The ``exposure`` of all states, [point or 1, state, step, model point]."""
        if timing == Timing.WITHIN_STEP:
            return self.occupancy
        return (self.before_masses if timing == Timing.AT_MASSES else self.at_nodes)[None]

    def _kernel_arguments(
        self, cash_flow: CashFlow
    ) -> tuple[Floats, int, Floats, Floats, Floats, int]:
        """The first six arguments of the kernels ``_present_value`` and ``_expected_payments``."""
        return (
            self._exposures(cash_flow.timing),
            cash_flow.state,
            *cash_flow.by_point,
            int(cash_flow.timing == Timing.BEFORE_VALUE),
        )

    def expected(self, cash_flow: CashFlow) -> Expected:
        """The expected payments of a cash flow in each step."""
        nominal, discounted = np.empty((2, *self.at_nodes.shape[1:]))
        _expected_payments(*self._kernel_arguments(cash_flow), nominal, discounted)
        return Expected(nominal, discounted)

    def value(self, cash_flow: CashFlow) -> Floats:
        """The expected present value of a cash flow at the valuation date, [model point]."""
        total = np.zeros(self.at_nodes.shape[2])
        _present_value(*self._kernel_arguments(cash_flow), total)
        return total


def solve_forward(chain: Chain, start: Ints) -> Probabilities:
    """Solve Kolmogorov's equation from the states ``start``, [model point], at the first node."""
    at_nodes = np.empty((len(chain.states), *chain.grid.start.shape))
    at_nodes[:, 0] = np.arange(len(chain.states))[:, None] == start
    _kolmogorov_recursion(
        chain.pattern.rows, chain.pattern.columns, chain.transition_matrices, at_nodes
    )
    return Probabilities(chain, at_nodes)


@kernel
def _kolmogorov_recursion(
    rows: Ints, columns: Ints, transition_matrices: Floats, p: Floats
) -> None:
    """Fill ``p``, [state, step, model point], from its first node by p_{n+1} = p_n P_n.

    The matrices are [entry, step, model point], with entry e at ``rows[e]``, ``columns[e]``. The
    diagonal entries come first and overwrite, so the later nodes need not start at 0.
    """
    for n in range(p.shape[1] - 1):
        for e in range(len(rows)):
            now, later, step = p[rows[e], n], p[columns[e], n + 1], transition_matrices[e, n]
            for model_point in range(len(now)):
                later[model_point] = now[model_point] * step[model_point] + (
                    0.0 if e < len(p) else later[model_point]
                )


@kernel
def _row_times_matrix(rows: Ints, columns: Ints, matrices: Floats, p: Floats, out: Floats) -> None:
    """Set ``out`` to the row vectors ``p`` times ``matrices``, in every step and model point.

    The axes and the order of the entries are those of ``_kolmogorov_recursion``.
    """
    for e in range(len(rows)):
        result, vector = out[columns[e]].reshape(-1), p[rows[e]].reshape(-1)
        matrix = matrices[e].reshape(-1)
        for i in range(len(result)):
            result[i] = matrix[i] * vector[i] + (0.0 if e < len(p) else result[i])


@kernel
def _present_value(
    exposure: Floats,
    state: int,
    rate: Floats,
    amount: Floats,
    discount: Floats,
    first_node: int,
    total: Floats,
) -> None:
    """Add exposure × rate × amount × discount, summed over steps and points, to ``total``.

    ``exposure`` is [point, state, step, model point], and the three arrays after ``state`` are
    ``CashFlow.by_point``. ``first_node`` is 1 for payments before the value at a node, as those at
    node 0 have been made, and otherwise 0.
    """
    ones = np.ones(len(total))
    for n in range(first_node, exposure.shape[2]):
        for point in range(len(exposure)):
            p, mu = exposure[point, state, n], rate[point, n] if len(rate) else ones
            b = amount[min(point, len(amount) - 1), n]
            v = discount[min(point, len(discount) - 1), n]
            for model_point in range(len(total)):
                total[model_point] += (
                    p[model_point] * mu[model_point] * (b[model_point] * v[model_point])
                )


@kernel
def _expected_payments(
    exposure: Floats,
    state: int,
    rate: Floats,
    amount: Floats,
    discount: Floats,
    first_node: int,
    nominal: Floats,
    discounted: Floats,
) -> None:
    """Write the terms of ``_present_value`` by step, without and with the discount factor.

    ``nominal`` and ``discounted`` are [step, model point]. With a ``first_node`` of 1, the payment
    at a node goes to the step that ends there.
    """
    steps, model_points = exposure.shape[2:]
    ones = np.ones(model_points)
    for model_point in range(model_points):
        nominal[-1, model_point] = discounted[-1, model_point] = 0.0
    for n in range(first_node, steps):
        paid, value = nominal[n - first_node], discounted[n - first_node]
        for point in range(len(exposure)):
            p = exposure[point, state, n]
            mu = rate[point, n] if len(rate) else ones
            b = amount[min(point, len(amount) - 1), n]
            v = discount[min(point, len(discount) - 1), n]
            for model_point in range(model_points):
                expected = p[model_point] * mu[model_point] * b[model_point]
                paid[model_point] = expected + (paid[model_point] if point else 0.0)
                value[model_point] = expected * v[model_point] + (
                    value[model_point] if point else 0.0
                )
