"""From steps to years: the means and covariances of each year's payments.

Both the forward and the backward recursion are linear, with coefficients that are rows of the
chain's table. Each is written down as a ``StepProgram``.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.surplus.discrete_chain import ONES, ZEROS, DiscreteChain
from ultimo.engine.surplus.step_program import StepProgram

_Rows = list[list[int]]


@dataclass(frozen=True)
class YearlyMoments:
    """One life of each policy in each year, seen from the valuation date.

    The last two axes are [year, policy]. ``mean`` is the net outgo by relative date, and
    ``covariance`` has that axis twice. ``present`` is the expected power of the free-policy factor
    in each state at the year's end, [power, state]. ``joint`` is its covariance with the year's
    payments, [relative date, power, state].
    """

    mean: Floats
    covariance: Floats
    present: Floats
    joint: Floats


def _outcomes(chain: DiscreteChain, state: int) -> list[tuple[int, list[int], _Rows]]:
    """List the target, the rows of probability and the rows of pay of each outcome from a state."""
    own = slice(*chain.first[state : state + 2])
    columns = chain.target[own], chain.probability.T[own], chain.pay[own]
    return list(zip(*(column.tolist() for column in columns), strict=True))


class _Forward:
    """Kolmogorov's forward recursion, extended by the sum of the year's payments so far.

    ``present`` and ``joint`` are the expected powers of the free-policy factor in each state, alone
    and times that sum. Before conversion the factor is 1, so one variable serves for all powers.
    ``same`` and ``earlier`` add up the products of a payment with itself and with earlier ones.
    """

    def __init__(self, chain: DiscreteChain) -> None:
        self.chain, self.program = chain, StepProgram(chain)
        self.dates, variables = range(chain.relative_dates), self.program.variables
        self.present = np.empty((len(chain.probability), chain.states), dtype=np.int64)
        self.joint = np.empty((len(self.dates), chain.layers, chain.states), dtype=np.int64)
        for state in range(chain.states):
            layers = len(chain.layers_in(state))
            self.present[:, state] = variables(2 * layers - 1, restart=False)
            self.joint[..., state] = variables(len(self.dates), layers)
        self.mean = variables(len(self.dates))
        self.same, self.earlier = variables(2, len(self.dates), len(self.dates))
        terms: dict[int, list[tuple[int, int]]] = {}
        for state in range(chain.states):
            present = self.present[:, state].tolist()
            paid = chain.at_start[state].tolist()
            so_far = self._pay(state, self.joint[..., state].tolist(), ONES, paid)
            for target, probability, pay in _outcomes(chain, state):
                joint = self._pay(state, so_far, probability[0], pay, is_last=target == EXIT)
                if target == EXIT:
                    continue
                layers = len(chain.layers_in(target))
                for power in range(2 * layers - 1):
                    to = self.present[power, target]
                    terms.setdefault(to, []).append((present[power], probability[power]))
                for date, power in itertools.product(self.dates, range(layers)):
                    to = self.joint[date, power, target]
                    terms.setdefault(to, []).append((joint[date][power], probability[power]))
        self.program.replace(terms)

    def _pay(
        self, state: int, joint: _Rows, probability: int, pay: _Rows, is_last: bool = False
    ) -> _Rows:
        """Count a payment that is made from a state with some probability.

        The result is ``joint``, [relative date, power], with this payment in the sum so far. That
        is not worked out if the payment ``is_last``.
        """
        program, layers = self.program, self.chain.layers_in(state)
        present = self.present[:, state].tolist()
        expected = [[program.sum([(probability, row)]) for row in pay[k]] for k in layers]
        # The expected payment times each power of the factor.
        weighted = [
            [program.sum((present[power + k], pay[k][a]) for k in layers) for power in layers]
            for a in self.dates
        ]
        for a in self.dates:
            program.add(self.mean[a], weighted[a][0], probability)
            for b, layer in itertools.product(self.dates, layers):
                program.add(self.earlier[a, b], joint[a][layer], expected[layer][b])
                if b <= a:
                    program.add(self.same[a, b], weighted[a][layer], expected[layer][b])
        if is_last:
            return joint
        after = [
            [program.sum([(weighted[a][k], ONES)], plus=joint[a][k]) for k in layers]
            for a in self.dates
        ]
        return [row * (self.chain.layers // len(layers)) for row in after]


def over_years(chain: DiscreteChain) -> YearlyMoments:
    """Find the mean and covariance of each year's payments, by Kolmogorov's forward recursion."""
    forward = _Forward(chain)
    start = forward.program.zeros()
    start[forward.present[:, chain.start], np.arange(len(chain.rows))] = 1.0
    out = forward.program.run(start, backward=False)
    means, states = out[forward.mean], out[forward.present]
    same, earlier = forward.same, forward.earlier
    square = out[np.maximum(same, same.T)] + out[earlier] + out[earlier.T]
    return YearlyMoments(
        means,
        square - means[:, None] * means,
        states,
        out[forward.joint] - means[:, None, None] * states[: chain.layers],
    )


def given_start(chain: DiscreteChain) -> tuple[Floats, Floats]:
    """Given the state at a year's start, find its mean payments and each state's weight at its end.

    The axes are [layer, state, relative date or state reached, year, policy].
    """
    program, states = StepProgram(chain), range(chain.states)
    paid = program.variables(chain.layers, chain.states, chain.relative_dates)
    weights = program.variables(chain.layers, chain.states, chain.states)
    outcomes = [_outcomes(chain, state) for state in states]
    reachable = [{target for target, _, _ in own} - {EXIT} for own in outcomes]
    terms: dict[int, list[tuple[int, int]]] = {}
    for i, layer in itertools.product(states, range(chain.layers)):
        onward = [(j, probability[layer]) for j, probability, _ in outcomes[i] if j != EXIT]
        for a in range(chain.relative_dates):
            terms[paid[layer, i, a]] = [
                *((paid[layer, j, a], probability) for j, probability in onward),
                (chain.at_start[i, layer, a], ONES),
                *((pay[layer][a], probability[0]) for _, probability, pay in outcomes[i]),
            ]
        for end in reachable[i]:
            terms[weights[layer, i, end]] = [
                (weights[layer, j, end] if end in reachable[j] else ZEROS, probability)
                for j, probability in onward
            ]
    program.replace(terms)
    start = program.zeros()
    start[weights[:, states, states]] = 1.0
    out = program.run(start, backward=True)
    return out[paid], out[weights]
