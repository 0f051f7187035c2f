"""State probabilities and expected cash flows, forward by Kolmogorov's equation dp/dt = p G."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ultimo.engine.arrays import Floats, Ints, kernel
from ultimo.engine.chain import Chain
from ultimo.engine.flows import Flow, Slot
from ultimo.engine.spread import Spread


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

    def exposure(self, slot: Slot, state: int) -> Floats:
        """What a payment in this slot and state is weighted by."""
        exposures = self._exposures(slot)[:, state]
        return exposures if slot == "during" else np.asarray(exposures[0])

    def _exposures(self, slot: Slot) -> Floats:
        if slot == "during":
            return self.occupancy
        return (self.before_masses if slot == "mass" else self.at_nodes)[None]

    def _terms(self, flow: Flow) -> tuple[Floats, int, Floats, Floats, Floats, int]:
        return self._exposures(flow.slot), flow.state, *flow.by_point, int(flow.slot == "before")

    def expected(self, flow: Flow) -> Expected:
        """A flow's expected payments."""
        nominal, discounted = np.empty((2, *self.at_nodes.shape[1:]))
        _expect(*self._terms(flow), nominal, discounted)
        return Expected(nominal, discounted)

    def value(self, flow: Flow, spread: Spread | None = None) -> Floats:
        """A flow's value by lane. With a ``spread``, its amount and discount are by timing."""
        total, chain = np.zeros(self.at_nodes.shape[2]), self.chain
        runs = (spread.first, spread.starts) if spread else (0, np.empty(0, np.int64))
        if flow.slot == "during" and len(chain.states) == 1:  # which spares the occupancy
            _integrate(self.at_nodes[0], chain.occupancy, *flow.by_point, *runs, total)
        else:
            _value(*self._terms(flow), *runs, total)
        return total


def solve_forward(chain: Chain, start: Ints) -> Probabilities:
    """Probabilities for lives that are in the states ``start``, [lane], at the valuation date."""
    at_nodes = np.empty((len(chain.states), *chain.grid.start.shape))
    at_nodes[:, 0] = np.arange(len(chain.states))[:, None] == start
    masses = [edge.mass for edge in chain.edges if edge.mass is not None]
    if masses and chain.only_leaves:
        _survive(chain.before_masses[0], reduce(np.add, masses), at_nodes[0])
    else:
        _advance(chain.pattern.rows, chain.pattern.columns, chain.moved, at_nodes)
    return Probabilities(chain, at_nodes)


@kernel
def _survive(stay: Floats, mass: Floats, p: Floats) -> None:
    for n in range(len(p) - 1):
        for lane in range(p.shape[1]):
            p[n + 1, lane] = p[n, lane] * stay[n, lane] * (1 - mass[n, lane])


@kernel
def _advance(rows: Ints, columns: Ints, moved: Floats, p: Floats) -> None:
    for n in range(p.shape[1] - 1):
        for e in range(len(rows)):
            now, later, step = p[rows[e], n], p[columns[e], n + 1], moved[e, n]
            for lane in range(len(now)):
                later[lane] = now[lane] * step[lane] + (0.0 if e < len(p) else later[lane])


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
    first: int,
    starts: Ints,
    total: Floats,
) -> None:
    ones = np.ones(len(total))
    for n in range(shift, exposure.shape[2]):
        for point in range(len(exposure)):
            p, mu = exposure[point, state, n], rate[point, n] if len(rate) else ones
            b = amount[min(point, len(amount) - 1), n, first:]
            v = discount[min(point, len(discount) - 1), n, first:]
            for lane in range(0 if len(starts) else len(total)):
                total[lane] += p[lane] * mu[lane] * (b[lane] * v[lane])
            for k in range(len(starts) - 1):
                worth = b[k] * v[k]
                if worth != 0.0:
                    for risk in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                        total[risk] += p[risk] * mu[risk] * worth


@kernel
def _integrate(
    at_nodes: Floats,
    weights: Floats,
    rate: Floats,
    amount: Floats,
    discount: Floats,
    first: int,
    starts: Ints,
    total: Floats,
) -> None:
    ones = np.ones(len(total))
    for n in range(len(at_nodes)):
        p, w1, w2 = at_nodes[n], weights[0, 0, n], weights[1, 0, n]
        mu1, mu2 = (rate[0, n], rate[1, n]) if len(rate) else (ones, ones)
        b1, v1 = amount[0, n, first:], discount[0, n, first:]
        b2, v2 = amount[-1, n, first:], discount[-1, n, first:]
        for i in range(0 if len(starts) else len(total)):
            total[i] += p[i] * _gauss(w1[i], mu1[i], b1[i] * v1[i], w2[i], mu2[i], b2[i] * v2[i])
        for k in range(len(starts) - 1):
            early, late = b1[k] * v1[k], b2[k] * v2[k]
            for j in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                total[j] += p[j] * _gauss(w1[j], mu1[j], early, w2[j], mu2[j], late)


@kernel
def _gauss(w1: float, mu1: float, early: float, w2: float, mu2: float, late: float) -> float:
    return w1 * mu1 * early + w2 * mu2 * late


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
    steps, lanes = exposure.shape[2:]
    ones = np.ones(lanes)
    for lane in range(lanes):
        nominal[-1, lane] = discounted[-1, lane] = 0.0
    for n in range(shift, steps):
        paid, value = nominal[n - shift], discounted[n - shift]
        for point in range(len(exposure)):
            p = exposure[point, state, n]
            mu = rate[point, n] if len(rate) else ones
            b = amount[min(point, len(amount) - 1), n]
            v = discount[min(point, len(discount) - 1), n]
            for lane in range(lanes):
                expected = p[lane] * mu[lane] * b[lane]
                paid[lane] = expected + (paid[lane] if point else 0.0)
                value[lane] = expected * v[lane] + (value[lane] if point else 0.0)
