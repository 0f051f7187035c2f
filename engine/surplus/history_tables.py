"""What the kernel that draws life histories reads besides the chain: tables for a single policy.

A history is one row of numbers. The columns of year k begin at ``offsets[k]``: the net outgo on its
relative dates, and then any stocks at its end, which are reserves and the number in force.
"""

import math
from typing import NamedTuple

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.surplus.discrete_chain import DiscreteChain


class PolicyColumns(NamedTuple):
    """Each policy's number of ``lives``, and the rows of histories that they are drawn for."""

    first_row: Ints
    stop_row: Ints  # the row after its last
    lives: Ints


class Stays(NamedTuple):
    """What happens to one life of a policy while it stays in a state.

    These few arrays stay in the processor's cache while the policy's histories are drawn.
    """

    year: Ints  # [step]
    probability: Floats  # [state, step]: that of staying
    hazard: Floats  # [state, node]: minus the sum of the logarithms of those so far
    paid: Floats  # [state, step, layer, relative date]: the year's outgo up to the step's end
    history: Floats  # [state, layer, column]: its row, were it in the state throughout
    offsets: Ints  # [year]


@kernel
def tabulate(
    chain: DiscreteChain, stocks: Floats, policy: int, steps: int, with_hazard: bool, stays: Stays
) -> None:
    """Fill ``stays`` for so many ``steps`` of one policy, and only ``with_hazard`` its hazard.

    ``stocks`` is [year, layer, state, column, policy]. Layer 1 of the states that are not free, and
    the last row of ``stays.paid``, which is for lives that have left, keep their zeros.
    """
    year, probability, hazard, paid, history, offsets = stays
    table, states, (_, _, layers, dates) = chain.table, len(hazard), paid.shape
    for step in range(steps):
        year[step] = chain.year[step, policy]
    for state in range(states):
        stay = chain.first[state]
        row = chain.probability[0, stay]
        for step in range(steps):
            probability[state, step] = min(max(table[row, step, policy], 1e-300), 1.0)
        for step in range(steps if with_hazard else 0):
            hazard[state, step + 1] = hazard[state, step] - math.log(probability[state, step])
        for layer in range(layers if 2 * state >= states else 1):
            for date in range(dates):
                due, pay = chain.at_start[state, layer, date], chain.pay[stay, layer, date]
                due_end, pay_end, total = chain.ends[due], chain.ends[pay], 0.0
                for step in range(steps):
                    if step and year[step] != year[step - 1]:
                        history[state, layer, offsets[year[step - 1]] + date], total = total, 0.0
                    if step < due_end:
                        total += table[due, step, policy]
                    if step < pay_end:
                        total += table[pay, step, policy]
                    paid[state, step, layer, date] = total
            for k in range(len(stocks)):
                for column in range(stocks.shape[3]):
                    # Before conversion the factor is 1, so layer 0 takes in the other.
                    stock = stocks[k, layer, state, column, policy]
                    if layers == 2 and 2 * state < states:
                        stock += stocks[k, 1, state, column, policy]
                    history[state, layer, offsets[k] + dates + column] = stock
