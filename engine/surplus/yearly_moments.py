"""From steps to years: the means and covariances of each year's payments.

Both the forward and the backward recursion are linear, with coefficients that are rows of the
chain's table. Each is written down once as a list of terms, and one kernel runs either for all
policies at a time.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.surplus.discrete_chain import ONES, ZEROS, DiscreteChain


@dataclass(frozen=True)
class YearlyMoments:
    """One life of each policy in each year, seen from the valuation date. Policies are last.

    ``mean`` is the net outgo, [year, relative date], and ``covariance`` has that last axis twice.
    ``present`` is the expected power of the free-policy factor in each state at the year's end,
    [year, power, state]. ``joint`` is its covariance with the year's payments, [year, relative
    date, power, state].
    """

    mean: Floats
    covariance: Floats
    present: Floats
    joint: Floats


class _Recursion:
    """Variables that each step replaces by sums of terms: a variable times rows of the table."""

    def __init__(self, chain: DiscreteChain) -> None:
        self.chain, self.size = chain, 0
        self.terms: list[tuple[int, int, int, int, int]] = []

    def variables(self, *shape: int) -> Ints:
        """Add an array of variables, and give their numbers."""
        first, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(first, self.size).reshape(shape)

    def add(self, to: int, of: int, probability: int, pay: int = ONES, other: int = ONES) -> None:
        """Let each step add to ``to`` the variable ``of`` times three rows of the table."""
        if pay != ZEROS and other != ZEROS:
            self.terms.append((to, of, probability, pay, other))

    def run(self, start: Floats, kept: int, order: Ints, stops: Flags) -> Floats:
        """Take the steps in ``order``, and give the variables at the ``stops``.

        The result is [year, variable, policy]. At a stop, all but the first ``kept`` variables
        return to their ``start``.
        """
        chain = self.chain
        out = np.zeros((int(chain.year.max()) + 1, *start.shape))
        work = np.stack([start, start])
        _run(np.array(self.terms), chain.table, order, stops, chain.year, start, kept, work, out)
        return out


def _outcomes(chain: DiscreteChain) -> list[tuple[int, int, list[int], list[list[int]]]]:
    """List each outcome's source, target, rows of probability and rows of pay."""
    source = np.repeat(np.arange(chain.states), np.diff(chain.first))
    columns = source, chain.target, chain.probability.T, chain.pay
    return list(zip(*(column.tolist() for column in columns), strict=True))


def over_years(chain: DiscreteChain) -> YearlyMoments:
    """Find the mean and covariance of each year's payments, by Kolmogorov's forward recursion."""
    recursion, relative_dates, layers = (
        _Recursion(chain),
        range(chain.relative_dates),
        range(chain.layers),
    )
    present = recursion.variables(len(chain.probability), chain.states)
    joint = recursion.variables(len(relative_dates), len(layers), chain.states)
    mean = recursion.variables(len(relative_dates))
    # Products of a step's payments with each other, and with the year's earlier ones.
    same, earlier = recursion.variables(2, len(relative_dates), len(relative_dates))
    for total in range(mean[0], recursion.size):
        recursion.add(total, total, ONES)
    for i, j, probability, pay in _outcomes(chain):
        for a, layer in itertools.product(relative_dates, layers):
            recursion.add(mean[a], present[layer, i], probability[0], pay[layer][a])
            for b in relative_dates:
                recursion.add(earlier[a, b], joint[a, layer, i], probability[0], pay[layer][b])
            for b, other in itertools.product(range(a + 1), layers):
                both = pay[layer][a], pay[other][b]
                recursion.add(same[a, b], present[layer + other, i], probability[0], *both)
        for power in range(len(probability) if j != EXIT else 0):
            recursion.add(present[power, j], present[power, i], probability[power])
            for a in relative_dates if power in layers else ():
                to = joint[a, power, j]
                recursion.add(to, joint[a, power, i], probability[power])
                for layer in layers:
                    recursion.add(to, present[power + layer, i], probability[power], pay[layer][a])
    start = np.zeros((recursion.size, len(chain.rows)))
    start[present[:, chain.start], np.arange(len(chain.rows))] = 1.0
    out = recursion.run(start, present.size, np.arange(len(chain.year)), chain.year_ends)
    means, states = out[:, mean], out[:, present]
    square = out[:, np.maximum(same, same.T)] + out[:, earlier] + out[:, earlier.T]
    return YearlyMoments(
        means,
        square - means[:, :, None] * means[:, None],
        states,
        out[:, joint] - means[:, :, None, None] * states[:, None, : chain.layers],
    )


def given_start(chain: DiscreteChain) -> tuple[Floats, Floats]:
    """Given the state at a year's start, find its mean payments and each state's weight at its end.

    The axes are [year, policy, layer, state], and then the relative date or the state reached.
    """
    recursion, states = _Recursion(chain), range(chain.states)
    one = int(recursion.variables(1)[0])
    paid = recursion.variables(chain.layers, chain.states, chain.relative_dates)
    weights = recursion.variables(chain.layers, chain.states, chain.states)
    outcomes = _outcomes(chain)
    reachable = {(i, j) for i, j, _, _ in outcomes}
    recursion.add(one, one, ONES)
    for (i, j, probability, pay), layer in itertools.product(outcomes, range(chain.layers)):
        for a in range(chain.relative_dates):
            recursion.add(paid[layer, i, a], one, probability[0], pay[layer][a])
            if j != EXIT:
                recursion.add(paid[layer, i, a], paid[layer, j, a], probability[layer])
        for end in (end for end in states if (j, end) in reachable):
            recursion.add(weights[layer, i, end], weights[layer, j, end], probability[layer])
    start = np.zeros((recursion.size, len(chain.rows)))
    start[one] = start[weights[:, states, states]] = 1.0
    year_starts = np.roll(chain.year_ends, 1, axis=0)
    out = recursion.run(start, 1, np.arange(len(chain.year))[::-1].copy(), year_starts).transpose(
        0, 2, 1
    )
    return out.take(paid, axis=2), out.take(weights, axis=2)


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
    """Apply the ``terms`` at each step, as ``_Recursion.run`` describes.

    ``work``, [2, variable, policy], has the variables before and after a step, in turns.
    """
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
