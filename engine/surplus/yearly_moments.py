"""From steps to years: the moments of each year's payments, forward and backward.

Both are linear recursions whose coefficients are rows of the steps' table. Each is written down
once as a list of terms, and one kernel runs either for all policies at a time.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.surplus.discrete_chain import ONES, ZEROS, DiscreteChain


@dataclass(frozen=True)
class Years:
    """One life of each policy in each year, seen from the valuation date. Policies are last.

    ``mean`` is [year, slot] and ``covariance`` [year, slot, slot]. ``present`` is the expected
    power of the free-policy factor in each state at the year's end, [year, power, state].
    ``joint`` is its covariance with the year's payments, [year, slot, power, state].
    """

    mean: Floats
    covariance: Floats
    present: Floats
    joint: Floats


class _Recursion:
    """Variables that each step replaces by sums of terms: a variable times rows of the table."""

    def __init__(self, steps: DiscreteChain) -> None:
        self.steps, self.size = steps, 0
        self.terms: list[tuple[int, int, int, int, int]] = []

    def variables(self, *shape: int) -> Ints:
        first, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(first, self.size).reshape(shape)

    def add(self, to: int, of: int, chance: int, pay: int = ONES, other: int = ONES) -> None:
        if pay != ZEROS and other != ZEROS:
            self.terms.append((to, of, chance, pay, other))

    def run(self, start: Floats, kept: int, order: Ints, stops: Flags) -> Floats:
        """The variables at each year's stop. There, all but the first ``kept`` start again."""
        steps = self.steps
        out = np.zeros((int(steps.year.max()) + 1, *start.shape))
        work = np.stack([start, start])
        _run(np.array(self.terms), steps.table, order, stops, steps.year, start, kept, work, out)
        return out


def _outcomes(steps: DiscreteChain) -> list[tuple[int, int, list[int], list[list[int]]]]:
    """Each outcome's source, target, rows of chances by power, and rows of pay by layer, slot."""
    source = np.repeat(np.arange(steps.states), np.diff(steps.first))
    columns = source, steps.target, steps.chance.T, steps.pay
    return list(zip(*(column.tolist() for column in columns), strict=True))


def over_years(steps: DiscreteChain) -> Years:
    """The first two moments of each year's payments, by Kolmogorov's forward recursion."""
    r, slots, layers = _Recursion(steps), range(steps.slots), range(steps.layers)
    present = r.variables(len(steps.chance), steps.states)
    joint = r.variables(len(slots), len(layers), steps.states)
    mean = r.variables(len(slots))
    # Products of a step's payments with each other, and with the year's earlier ones.
    same, earlier = r.variables(2, len(slots), len(slots))
    for total in range(mean[0], r.size):
        r.add(total, total, ONES)
    for i, j, chance, pay in _outcomes(steps):
        for a, layer in itertools.product(slots, layers):
            r.add(mean[a], present[layer, i], chance[0], pay[layer][a])
            for b in slots:
                r.add(earlier[a, b], joint[a, layer, i], chance[0], pay[layer][b])
            for b, other in itertools.product(range(a + 1), layers):
                both = pay[layer][a], pay[other][b]
                r.add(same[a, b], present[layer + other, i], chance[0], *both)
        for power in range(len(chance) if j != EXIT else 0):
            r.add(present[power, j], present[power, i], chance[power])
            for a in slots if power in layers else ():
                to = joint[a, power, j]
                r.add(to, joint[a, power, i], chance[power])
                for layer in layers:
                    r.add(to, present[power + layer, i], chance[power], pay[layer][a])
    start = np.zeros((r.size, len(steps.rows)))
    start[present[:, steps.start], np.arange(len(steps.rows))] = 1.0
    out = r.run(start, present.size, np.arange(len(steps.year)), steps.year_ends)
    means, states = out[:, mean], out[:, present]
    square = out[:, np.maximum(same, same.T)] + out[:, earlier] + out[:, earlier.T]
    return Years(
        means,
        square - means[:, :, None] * means[:, None],
        states,
        out[:, joint] - means[:, :, None, None] * states[:, None, : steps.layers],
    )


def given_start(steps: DiscreteChain) -> tuple[Floats, Floats]:
    """Given the state at a year's start: its mean payments, and each state's weight at its end.

    The axes are [year, policy, layer, state], and then the slot or the state reached.
    """
    r, states = _Recursion(steps), range(steps.states)
    one = int(r.variables(1)[0])
    paid = r.variables(steps.layers, steps.states, steps.slots)
    moved = r.variables(steps.layers, steps.states, steps.states)
    outcomes = _outcomes(steps)
    reachable = {(i, j) for i, j, _, _ in outcomes}
    r.add(one, one, ONES)
    for (i, j, chance, pay), layer in itertools.product(outcomes, range(steps.layers)):
        for a in range(steps.slots):
            r.add(paid[layer, i, a], one, chance[0], pay[layer][a])
            if j != EXIT:
                r.add(paid[layer, i, a], paid[layer, j, a], chance[layer])
        for end in (end for end in states if (j, end) in reachable):
            r.add(moved[layer, i, end], moved[layer, j, end], chance[layer])
    start = np.zeros((r.size, len(steps.rows)))
    start[one] = start[moved[:, states, states]] = 1.0
    year_starts = np.roll(steps.year_ends, 1, axis=0)
    out = r.run(start, 1, np.arange(len(steps.year))[::-1].copy(), year_starts).transpose(0, 2, 1)
    return out.take(paid, axis=2), out.take(moved, axis=2)


@kernel
def _run(
    terms: Ints,
    table: Floats,
    order: Ints,
    stops: Flags,
    year: Ints,
    start: Floats,
    kept: int,
    work: Floats,
    out: Floats,
) -> None:
    for turn in range(len(order)):
        n, now, then = order[turn], turn & 1, 1 - (turn & 1)
        for v in range(len(start)):
            for p in range(start.shape[1]):
                work[then, v, p] = 0.0
        for t in range(len(terms)):
            to, of = work[then, terms[t, 0]], work[now, terms[t, 1]]
            a, b, c = table[terms[t, 2], n], table[terms[t, 3], n], table[terms[t, 4], n]
            for p in range(len(to)):
                to[p] += of[p] * a[p] * b[p] * c[p]
        for p in range(start.shape[1]):
            for v in range(len(start) if stops[n, p] else 0):
                out[year[n, p], v, p] = work[then, v, p]
                if v >= kept:
                    work[then, v, p] = start[v, p]
