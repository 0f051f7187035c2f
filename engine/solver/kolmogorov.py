"""State probabilities and expected cash flows, forward by Kolmogorov's equation dp/dt = p G."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import Chain


@dataclass(frozen=True, eq=False)
class Expected:
    """A flow's expected payments by step, [step, lane].

    A payment ``before`` the value at a node counts in the step that ends there, so the steps
    from a node on hold exactly what the value at that node covers.
    """

    nominal: Floats
    discounted: Floats


@dataclass(frozen=True, eq=False)
class Probabilities:
    """The probability of each state at each node, [state, step, lane]."""

    chain: Chain
    at_nodes: Floats

    def _carried(self, matrices: Floats, out: Floats) -> Floats:
        _carry(self.chain.pattern.rows, self.chain.pattern.columns, matrices, self.at_nodes, out)
        return out

    @cached_property
    def occupancy(self) -> Floats:
        """Weights that give E of an integral over a step from its values at the Gauss points.

        They are in years, [point, state, step, lane].
        """
        out = np.empty((2, *self.at_nodes.shape))
        for point in range(2):
            self._carried(self.chain.occupancy[point], out[point])
        return out

    @cached_property
    def before_masses(self) -> Floats:
        """Probabilities at the end of each step before its masses, [state, step, lane]."""
        return self._carried(self.chain.before_masses, np.empty_like(self.at_nodes))

    def exposure(self, timing: Timing, state: int) -> Floats:
        """What a payment in this slot and state is weighted by."""
        exposures = self._exposures(timing)[:, state]
        return exposures if timing == Timing.WITHIN_STEP else np.asarray(exposures[0])

    def _exposures(self, timing: Timing) -> Floats:
        if timing == Timing.WITHIN_STEP:
            return self.occupancy
        return (self.before_masses if timing == Timing.AT_MASSES else self.at_nodes)[None]

    def _terms(self, cash_flow: CashFlow) -> tuple[Floats, int, Floats, Floats, Floats, int]:
        return (
            self._exposures(cash_flow.timing),
            cash_flow.state,
            *cash_flow.by_point,
            int(cash_flow.timing == Timing.BEFORE_VALUE),
        )

    def expected(self, cash_flow: CashFlow) -> Expected:
        """A flow's expected payments."""
        nominal, discounted = np.empty((2, *self.at_nodes.shape[1:]))
        _expect(*self._terms(cash_flow), nominal, discounted)
        return Expected(nominal, discounted)

    def value(self, cash_flow: CashFlow) -> Floats:
        """A flow's value by lane."""
        total = np.zeros(self.at_nodes.shape[2])
        _value(*self._terms(cash_flow), total)
        return total


def solve_forward(chain: Chain, start: Ints) -> Probabilities:
    """Probabilities for lives that are in the states ``start``, [lane], at the valuation date."""
    at_nodes = np.empty((len(chain.states), *chain.grid.start.shape))
    at_nodes[:, 0] = np.arange(len(chain.states))[:, None] == start
    _advance(chain.pattern.rows, chain.pattern.columns, chain.transition_matrices, at_nodes)
    return Probabilities(chain, at_nodes)


@kernel
def _advance(rows: Ints, columns: Ints, moved: Floats, p: Floats) -> None:
    for n in range(p.shape[1] - 1):
        for e in range(len(rows)):
            now, later, step = p[rows[e], n], p[columns[e], n + 1], moved[e, n]
            for model_point in range(len(now)):
                later[model_point] = now[model_point] * step[model_point] + (
                    0.0 if e < len(p) else later[model_point]
                )


@kernel
def _carry(rows: Ints, columns: Ints, matrices: Floats, p: Floats, out: Floats) -> None:
    """out = p @ matrices in every step and lane. The diagonal entries come first."""
    for e in range(len(rows)):
        result, vector = out[columns[e]].reshape(-1), p[rows[e]].reshape(-1)
        matrix = matrices[e].reshape(-1)
        for cell in range(len(result)):
            result[cell] = matrix[cell] * vector[cell] + (0.0 if e < len(p) else result[cell])


@kernel
def _value(
    exposure: Floats,
    state: int,
    rate: Floats,
    amount: Floats,
    discount: Floats,
    shift: int,
    total: Floats,
) -> None:
    ones = np.ones(len(total))
    for n in range(shift, exposure.shape[2]):
        for point in range(len(exposure)):
            p, mu = exposure[point, state, n], rate[point, n] if len(rate) else ones
            b = amount[min(point, len(amount) - 1), n]
            v = discount[min(point, len(discount) - 1), n]
            for model_point in range(len(total)):
                total[model_point] += (
                    p[model_point] * mu[model_point] * (b[model_point] * v[model_point])
                )


@kernel
def _expect(
    exposure: Floats,
    state: int,
    rate: Floats,
    amount: Floats,
    discount: Floats,
    shift: int,
    nominal: Floats,
    discounted: Floats,
) -> None:
    steps, model_points = exposure.shape[2:]
    ones = np.ones(model_points)
    for model_point in range(model_points):
        nominal[-1, model_point] = discounted[-1, model_point] = 0.0
    for n in range(shift, steps):
        paid, value = nominal[n - shift], discounted[n - shift]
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
