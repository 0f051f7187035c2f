"""The kernel that draws life histories, from one transition to the next.

The step in which a life next leaves its state is found from the cumulative hazard, so the cost
grows with the number of transitions, not that of steps. Identical lives are drawn together, and
split only where their histories part.

A history is one row of numbers. The columns of year k begin at ``offsets[k]``: the net outgo on
its four relative dates, and then any reserves and the number in force at its end.
"""

import math
from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, kernel


class PolicyColumns(NamedTuple):
    """Each policy's number of ``lives``, and the rows of histories that they are drawn for."""

    first_row: Ints
    stop_row: Ints  # the row after its last
    state: Ints  # at the valuation date
    steps: Ints  # how many it has
    lives: Ints


class ChainTables(NamedTuple):
    """The arrays of a ``DiscreteChain``, under the same names."""

    first: Ints
    target: Ints
    year: Ints
    table: Floats
    probability: Ints
    pay: Ints


class StayTables(NamedTuple):
    """What happens to one life while it stays in a state."""

    hazard: Floats  # [policy, state, node]: minus the logarithm of the probability of staying
    paid: Floats  # [state, layer, relative date, step, policy]: the outgo so far; 0 for EXIT, last
    history: Floats  # [policy, state, layer, column]: its row, were it in the state throughout
    last_step: Ints  # [year, policy]
    offsets: Ints  # [year]


class Lives(NamedTuple):
    """A ``number`` of a policy's lives with the same history, in a ``state`` as ``step`` begins."""

    step: int
    state: int
    number: int
    free_policy_factor: float


@kernel
def draw_histories(
    policies: PolicyColumns,
    chain: ChainTables,
    stays: StayTables,
    random: np.random.Generator,
    binomial: np.random.Generator | None,
    histories: Floats,
) -> None:
    """Add a history of each policy's lives to each of its rows of ``histories``, [row, column].

    ``binomial`` is ``random`` again, or None where every count is 1, which saves compiling the
    binomial distribution.
    """
    waiting = np.zeros((len(chain.year) * len(chain.target) + 1, 4))  # a stack of Lives
    for policy in range(len(policies.lives)):
        for row in range(policies.first_row[policy], policies.stop_row[policy]):
            lives = Lives(0, policies.state[policy], policies.lives[policy], 1.0)
            first_year, depth = 0, 0
            while True:
                step, others = _next_transition(
                    stays, policy, policies.steps[policy], lives, random.random()
                )
                _add_whole_years(
                    stays, policy, lives, first_year, chain.year[step, policy], histories, row
                )
                # Share the lives among the step's outcomes, of which the first is to stay.
                outcome, leaving = chain.first[lives.state], 1
                remaining = 1.0 - _probability(chain, outcome, step, policy)
                if binomial is not None:
                    may_leave = others > 0 and remaining > 0.0
                    leaving += binomial.binomial(others, remaining) if may_leave else 0
                taken = lives.number - leaving
                while True:
                    if taken:
                        now = Lives(step, lives.state, taken, lives.free_policy_factor)
                        after = _add_outcome(chain, stays, policy, now, outcome, histories, row)
                        if after.state >= 0:
                            _push(waiting, depth, after)
                            depth += 1
                    if not leaving:
                        break
                    outcome += 1
                    probability = _probability(chain, outcome, step, policy)
                    is_last = outcome + 1 == chain.first[lives.state + 1]
                    share = 1.0 if is_last or probability >= remaining else probability / remaining
                    if binomial is not None:
                        taken = binomial.binomial(leaving, share)
                    else:
                        taken = int(share > 0.0 and random.random() < share)
                    remaining, leaving = remaining - probability, leaving - taken
                if not depth:
                    break
                depth -= 1
                lives = _pop(waiting, depth)
                first_year = chain.year[lives.step - 1, policy]


@inlined
def _next_transition(
    stays: StayTables, policy: int, steps: int, lives: Lives, uniform: float
) -> tuple[int, int]:
    """Find the first step in which one of the lives leaves its state, and how many others may too.

    The least of n exponential waiting times is exponential with n times the hazard, and is found
    from one ``uniform`` random number. With the step's lives taken one after another, those before
    the first to leave are known to stay.
    """
    hazard, state, step, last = stays.hazard, lives.state, lives.step, steps - 1
    level = hazard[policy, state, step] - math.log(1.0 - uniform) / lives.number
    while step < last:
        middle = (step + last) >> 1
        if hazard[policy, state, middle + 1] > level:
            last = middle
        else:
            step = middle + 1
    if lives.number == 1:
        return step, 0
    before, after = hazard[policy, state, step], hazard[policy, state, step + 1]
    return step, lives.number - 1 - int((level - before) / (after - before) * lives.number)


@inlined
def _add_whole_years(
    stays: StayTables,
    policy: int,
    lives: Lives,
    first_year: int,
    stop_year: int,
    histories: Floats,
    row: int,
) -> None:
    """Add the years from ``first_year`` to before ``stop_year``, as if spent in the state."""
    for layer in range(stays.history.shape[2]):
        weight = lives.number * lives.free_policy_factor if layer else float(lives.number)
        # Unsigned columns need no test for a negative index, so the loop is vectorised.
        for d in range(np.uint64(stays.offsets[first_year]), np.uint64(stays.offsets[stop_year])):
            histories[row, d] += weight * stays.history[policy, lives.state, layer, d]


@inlined
def _add_outcome(
    chain: ChainTables,
    stays: StayTables,
    policy: int,
    lives: Lives,
    outcome: int,
    histories: Floats,
    row: int,
) -> Lives:
    """Add the outgo of lives that have an ``outcome`` in their step, and give them as it ends.

    ``_add_whole_years`` will add the whole of this year in the new state. So this adds the year's
    outgo so far in the old state, and takes away that in the new one.
    """
    step, source, target = lives.step, lives.state, chain.target[outcome]
    year, stay, layers = chain.year[step, policy], chain.first[source], chain.pay.shape[1]
    # The middle power of the factor is the first if policies convert, and otherwise the zeroth.
    weighted = chain.table[chain.probability[len(chain.probability) >> 1, outcome], step, policy]
    factor = weighted / (_probability(chain, outcome, step, policy) + 1e-300)
    for k in range(layers * stays.paid.shape[2]):
        layer, date = k % layers, k // layers
        old = stays.paid[source, layer, date, step, policy]
        new = stays.paid[target, layer, date, step, policy]
        if year:
            old -= stays.paid[source, layer, date, stays.last_step[year - 1, policy], policy]
            new -= stays.paid[target, layer, date, stays.last_step[year - 1, policy], policy]
        pays, would_pay = chain.pay[outcome, layer, date], chain.pay[stay, layer, date]
        old += chain.table[pays, step, policy] - chain.table[would_pay, step, policy]
        outgo = lives.free_policy_factor * (old - factor * new) if layer else old - new
        histories[row, stays.offsets[year] + date] += lives.number * outgo
    return Lives(step + 1, target, lives.number, lives.free_policy_factor * factor)


@inlined
def _probability(chain: ChainTables, outcome: int, step: int, policy: int) -> float:
    """Look up the probability of an outcome."""
    probability: float = chain.table[chain.probability[0, outcome], step, policy]
    return probability


@inlined
def _push(stack: Floats, depth: int, lives: Lives) -> None:
    """Store lives whose later history is still to be drawn."""
    stack[depth, 0], stack[depth, 1], stack[depth, 2], stack[depth, 3] = lives


@inlined
def _pop(stack: Floats, depth: int) -> Lives:
    """Read what ``_push`` has stored."""
    return Lives(int(stack[depth, 0]), int(stack[depth, 1]), int(stack[depth, 2]), stack[depth, 3])
