"""State probabilities and expected cash flows, forward by Kolmogorov's equation dp/dt = p G."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ultimo.engine.arrays import Floats, Ints, kernel
from ultimo.engine.chain import Chain
from ultimo.engine.flows import Flow, Slot
from ultimo.engine.thiele import apply


@dataclass(frozen=True, eq=False)
class Expected:
    """A flow's expected payments by step, [step, lane], and their ``total`` value by lane.

    A payment ``before`` the value at a node counts in the step that ends there, so the steps
    from a node on hold exactly what the value at that node covers.
    """

    nominal: Floats
    discounted: Floats
    total: Floats


@dataclass(frozen=True, eq=False)
class Probabilities:
    """The probability of each state at each node, [state, step, lane]."""

    chain: Chain
    at_nodes: Floats

    def _carried(self, matrices: Floats, out: Floats) -> Floats:
        apply(self.chain.pattern.columns, self.chain.pattern.rows, matrices, self.at_nodes, out)
        return out

    @cached_property
    def occupancy(self) -> Floats:
        """Weights that give E of an integral over a step from its values at the Gauss points.

        They are in years, [point, state, step, lane].
        """
        out = np.zeros((2, *self.at_nodes.shape))
        for point in range(2):
            self._carried(self.chain.occupancy[point], out[point])
        return out

    @cached_property
    def before_masses(self) -> Floats:
        """Probabilities at the end of each step before its masses, [state, step, lane]."""
        return self._carried(self.chain.before_masses, np.zeros_like(self.at_nodes))

    def exposure(self, slot: Slot, state: int) -> Floats:
        """What a payment in this slot and state is weighted by."""
        if slot == "during":
            return self.occupancy[:, state]
        return (self.before_masses if slot == "mass" else self.at_nodes)[state, :]

    def expected(self, flow: Flow) -> Expected:
        """A flow's expected payments."""
        return self._expected(flow, self.at_nodes.shape[1])

    def value(self, flow: Flow) -> Floats:
        """A flow's value by lane: ``expected(flow).total``, without keeping the steps."""
        return self._expected(flow, 1).total

    def _expected(self, flow: Flow, rows: int) -> Expected:
        shape = self.at_nodes.shape[1:]
        if flow.slot == "during":
            exposure = self.occupancy
        else:
            exposure = (self.before_masses if flow.slot == "mass" else self.at_nodes)[None]
        out = Expected(np.empty((rows, shape[1])), np.empty((rows, shape[1])), np.zeros(shape[1]))
        shift = int(flow.slot == "before")
        _expect(exposure, flow.state, *flow.by_point, shift, out.nominal, out.discounted, out.total)
        return out


def solve_forward(chain: Chain, start: Ints) -> Probabilities:
    """Probabilities for lives that are in the states ``start``, [lane], at the valuation date."""
    at_nodes = np.zeros((len(chain.states), *chain.grid.start.shape))
    at_nodes[start, 0, np.arange(len(start))] = 1.0
    _advance(chain.pattern.rows, chain.pattern.columns, chain.moved, at_nodes)
    return Probabilities(chain, at_nodes)


@kernel
def _advance(rows: Ints, columns: Ints, moved: Floats, p: Floats) -> None:
    for n in range(p.shape[1] - 1):
        for e in range(len(rows)):
            now, later, step = p[rows[e], n], p[columns[e], n + 1], moved[e, n]
            for lane in range(len(now)):
                later[lane] += now[lane] * step[lane]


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
    total: Floats,
) -> None:
    steps, lanes = exposure.shape[2:]
    ones = np.ones(lanes)
    for n in range(steps):
        paid, value = nominal[min(n, len(nominal) - 1)], discounted[min(n, len(nominal) - 1)]
        if n + shift == steps:
            for lane in range(lanes):
                paid[lane] = value[lane] = 0.0
            break
        for point in range(len(exposure)):
            p = exposure[point, state, n + shift]
            mu = rate[point, n + shift] if len(rate) else ones
            b = amount[min(point, len(amount) - 1), n + shift]
            v = discount[min(point, len(discount) - 1), n + shift]
            if point == 0:
                for lane in range(lanes):
                    paid[lane] = p[lane] * mu[lane] * b[lane]
                for lane in range(lanes):
                    value[lane] = paid[lane] * v[lane]
            else:
                for lane in range(lanes):
                    expected = p[lane] * mu[lane] * b[lane]
                    paid[lane] += expected
                    value[lane] += expected * v[lane]
        for lane in range(lanes):
            total[lane] += value[lane]
