"""What a bonus unit is worth, and how its holder moves, between the nodes of a timeline."""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.solver.markov_chain import EXIT, Chain
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.solver.thiele import solve_together

_ROUNDING = 1e-12  # of a unit's value: a smaller fall in it is not a payment


@dataclass(frozen=True, eq=False)
class UnitSteps:
    """The steps of a block's timeline, in its ``unit_states``.

    ``transitions`` are the probabilities of the states at the next node, [from, to, node, group].
    For one unit of each amount driver of bonus, ``values`` has what is paid from the node on,
    [state, node, group], discounted to the valuation date on the market basis.
    """

    transitions: Floats
    values: tuple[Floats, ...]

    @classmethod
    def of(cls, sampled: BlockOnTimeline) -> "UnitSteps":
        """Join the steps of the block's grid that lie between the timeline's nodes."""
        chain, span, market = _unit_chain(sampled), sampled.unit_states, sampled.block.market
        inside = [own for own in market.flows if span.start <= own.state < span.stop]
        flows = [
            [own.in_copy(-span.start, own.edge) for own in inside if own.driver == driver]
            for driver in sampled.bonus_amounts
        ]
        solved, pattern = solve_together(chain, market.discounts, flows), chain.pattern
        transitions = np.zeros((pattern.states, pattern.states, *sampled.grid_nodes.shape))
        entries = pattern.rows, pattern.columns, pattern.products
        _join_steps(*entries, chain.transition_matrices, sampled.grid_nodes, transitions)
        values = tuple(sampled.at_nodes(own.discounted) for own in solved)
        return cls(sampled.for_groups(transitions), values)

    def cash(self, value: Floats) -> Floats:
        """Give what is expected to be paid until the next node, by the fall in a market ``value``.

        Both are [state, node, group]. A step without any payment has exactly 0.
        """
        out = np.empty_like(value)
        _falls(self.transitions, value, out)
        return out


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


@kernel
def _join_steps(
    rows: Ints, columns: Ints, products: Ints, matrices: Floats, nodes: Ints, out: Floats
) -> None:
    """Multiply the transition ``matrices`` of a grid from each of the ``nodes`` to the next.

    The first three arguments are those of the matrices' sparsity pattern. ``out`` is [from, to,
    node, model point], and keeps its zeros where the term comes before the next node.
    """
    entries, _, width = matrices.shape
    so_far, factor, product = np.empty((3, entries, width))
    for n in range(len(nodes) - 1):
        starts, stops = nodes[n], nodes[n + 1]
        for e in range(entries):
            for i in range(width):
                so_far[e, i] = matrices[e, np.uint64(starts[i]), i] if stops[i] >= 0 else 0.0
        for later in range(1, (stops - starts).max()):
            for e in range(entries):
                identity = 1.0 if rows[e] == columns[e] else 0.0
                for i in range(width):
                    step = starts[i] + later
                    factor[e, i] = matrices[e, np.uint64(step), i] if step < stops[i] else identity
                    product[e, i] = 0.0
            for k in range(len(products)):
                result, left, right = products[k, 0], products[k, 1], products[k, 2]
                for i in range(width):
                    product[result, i] += so_far[left, i] * factor[right, i]
            so_far, product = product, so_far
        for e in range(entries):
            joined = out[rows[e], columns[e], n]
            for i in range(width):
                joined[i] = so_far[e, i]


@kernel
def _falls(transitions: Floats, value: Floats, out: Floats) -> None:
    """Fill ``out`` with each ``value`` less what is expected to be left of it at the next node."""
    states, nodes, width = value.shape
    for state in range(states):
        for n in range(nodes):
            now, fall = value[state, n], out[state, n]
            for i in range(width):
                fall[i] = now[i]
            for other in range(states if n + 1 < nodes else 0):
                shares, later = transitions[state, other, n], value[other, n + 1]
                for i in range(width):
                    fall[i] -= shares[i] * later[i]
            for i in range(width):
                fall[i] = 0.0 if abs(fall[i]) < _ROUNDING * abs(now[i]) else fall[i]
