"""What a bonus unit pays, and how its holder moves, from each node of a timeline to the next."""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.sparsity import apply
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.solver.cash_flows import written_out
from ultimo.engine.solver.markov_chain import EXIT, Chain
from ultimo.engine.solver.state_space import StateSpace


@dataclass(frozen=True, eq=False)
class UnitSteps:
    """The steps of a block's timeline, in its ``unit_states``.

    ``transitions`` are the probabilities of the states at the next node, [from, to, node, group].
    For one unit of each amount driver of bonus, ``cash`` is what is expected to be paid until then
    and ``value`` what is paid from the node on. Both are [driver, state, node, group], and are
    discounted to the valuation date on the market basis.
    """

    transitions: Floats
    cash: Floats
    value: Floats

    @classmethod
    def of(cls, sampled: BlockOnTimeline) -> "UnitSteps":
        """Join the steps of the block's grid that lie between the timeline's nodes."""
        chain, nodes = _unit_chain(sampled), sampled.grid_nodes
        pattern, shape = chain.pattern, chain.grid.start.shape
        cash = np.zeros((len(sampled.bonus_amounts), pattern.states, *shape))
        for driver, paid in zip(sampled.bonus_amounts, cash, strict=True):
            _add_paid_in_steps(sampled, chain, driver, paid)
        goes_on = np.ones((shape[0] + 1, shape[1]))
        np.put_along_axis(goes_on, nodes, 0.0, axis=0)  # -1, after the term, is the spare row
        joined, value = np.empty_like(chain.transition_matrices), cash.copy()
        entries = pattern.rows, pattern.columns, pattern.products
        _join_steps(*entries, chain.transition_matrices, goes_on, joined, cash, value)
        sampled_entries = sampled.at_nodes(joined)
        transitions = np.zeros((pattern.states, pattern.states, *sampled_entries.shape[1:]))
        transitions[pattern.rows, pattern.columns] = sampled_entries
        return cls(transitions, sampled.at_nodes(cash), sampled.at_nodes(value))


def _unit_chain(sampled: BlockOnTimeline) -> Chain:
    """Give the part of the market chain in which units are projected, which is quicker to solve."""
    chain, span = sampled.block.market.chain, sampled.unit_states
    if not chain.states.converts:
        return chain
    place = {span.start + k: k for k in range(span.stop - span.start)} | {EXIT: EXIT}
    edges = tuple(
        replace(edge, source=place[edge.source], target=place[edge.target])
        for edge in chain.edges
        if edge.source in place and edge.target in place
    )
    return Chain(chain.grid, StateSpace(chain.states.names[span]), edges)


def _add_paid_in_steps(
    sampled: BlockOnTimeline, chain: Chain, driver: AmountDriver, out: Floats
) -> None:
    """Add what a driver's unit pays in each step of the grid, by the state at the step's start.

    The payments are added up, and not taken from the fall in their value, so that a step without
    any has exactly 0.
    """
    due = {Timing.AFTER_VALUE: out}
    for own in written_out(own for own in sampled.block.market.flows if own.driver == driver):
        state = own.state - sampled.unit_states.start
        if 0 <= state < len(out):
            timing = Timing.BEFORE_MASSES if own.timing.is_at_end else own.timing
            if timing not in due:
                due[timing] = np.zeros(
                    (2, *out.shape) if timing == Timing.WITHIN_STEP else out.shape
                )
            due[timing][..., state, :, :] += own.value
    entries = chain.pattern.rows, chain.pattern.columns
    for point, paid in enumerate(due.get(Timing.WITHIN_STEP, ())):
        apply(*entries, chain.occupancy[point], paid, out)
    if Timing.BEFORE_MASSES in due:
        apply(*entries, chain.before_masses, due[Timing.BEFORE_MASSES], out)
    if Timing.BEFORE_VALUE in due:
        # The last step has no length and a matrix of 0, so the first node's payments drop out.
        apply(*entries, chain.transition_matrices, np.roll(due[Timing.BEFORE_VALUE], -1, 1), out)


@kernel
def _join_steps(
    rows: Ints,
    columns: Ints,
    products: Ints,
    matrices: Floats,
    goes_on: Floats,
    joined: Floats,
    cash: Floats,
    value: Floats,
) -> None:
    """Go backward over a grid, and extend each step to the timeline's next node.

    The first three arguments are those of the sparsity pattern of the transition ``matrices``, and
    ``joined`` gets their products. ``goes_on``, [node, model point], is 0 at the timeline's nodes
    and otherwise 1. ``cash`` and ``value``, [driver, state, step, model point], both come with each
    step's payments, and get those until the timeline's next node and until the term.
    """
    entries, steps, width = matrices.shape
    later = np.empty((entries, width))
    joined[:, steps - 1] = 0.0
    for n in range(steps - 2, -1, -1):
        for e in range(entries):
            identity = 1.0 if rows[e] == columns[e] else 0.0
            for i in range(width):
                later[e, i] = joined[e, n + 1, i] if goes_on[n + 1, i] else identity
            for i in range(width):
                joined[e, n, i] = 0.0
        for k in range(len(products)):
            result, left, right = products[k, 0], products[k, 1], products[k, 2]
            for i in range(width):
                joined[result, n, i] += matrices[left, n, i] * later[right, i]
        for driver in range(len(cash)):
            for e in range(entries):
                now, then = cash[driver, rows[e], n], cash[driver, columns[e], n + 1]
                for i in range(width):
                    now[i] += matrices[e, n, i] * goes_on[n + 1, i] * then[i]
                now, then = value[driver, rows[e], n], value[driver, columns[e], n + 1]
                for i in range(width):
                    now[i] += matrices[e, n, i] * then[i]
