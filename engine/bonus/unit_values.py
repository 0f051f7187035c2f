"""The technical reserve, market value and transition probabilities of a bonus unit.

These are the inputs that Ahmad, Buchardt and Furrer list in sections 3.3 and 4.4, at the nodes of a
fund's timeline. All money is discounted to the valuation date on today's market curve.
"""

from dataclasses import dataclass, fields

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.bonus.guaranteed_payments import expected_contribution
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import kernel

EXTINCT = 1e-12
"""When a policy is less likely than this to be in force, its new bonus is paid out at its value."""


@dataclass(frozen=True, eq=False)
class UnitValues:
    """Values for groups of policies whose new units obey one equation, [state, node, group].

    ``reserve`` and ``value`` are the technical reserve and market value of one unit, and
    ``transitions`` the probabilities of the states at the next node, [from, to, node, group].
    ``lives`` is the expected number of policies, and ``guaranteed`` their technical reserve without
    new units. ``contribution`` is the surplus that those policies are expected to make until the
    next node, at today's forward rates; it is empty unless asked for.
    """

    transitions: Floats
    reserve: Floats
    value: Floats
    lives: Floats
    guaranteed: Floats
    contribution: Floats

    @classmethod
    def of(cls, sampled: BlockOnTimeline, with_contribution: bool = False) -> "UnitValues":
        """Work out the values of a block's groups, in its ``unit_states``."""
        block, live = sampled.block, len(sampled.states.product_states)
        probabilities = sampled.in_unit_states(sampled.probabilities[sampled.states.with_lives])
        reserve, value = np.zeros((live, *probabilities.shape[1:])), np.zeros_like(probabilities)
        in_force = probabilities.sum(axis=0) > EXTINCT
        for driver, amount in sampled.bonus_amounts.items():
            mix = (amount / sampled.size)[sampled.groups.first] * in_force
            reserve += sampled.technical_reserves[driver] * mix
            market = block.market.reserves(driver).discounted
            value += sampled.at_nodes(market[sampled.unit_states]) * mix
        return cls(
            transitions=_transitions(sampled),
            reserve=np.tile(reserve, (len(probabilities) // live, 1, 1)),
            value=value,
            lives=probabilities * sampled.by_group(block.policies.count),
            guaranteed=sampled.guaranteed_reserve,
            contribution=expected_contribution(sampled) if with_contribution else np.empty(0),
        )

    def per_unit(self, money: Floats) -> Floats:
        """Give the units that money buys; none in a state that has no bonus benefits left."""
        return np.divide(money, self.reserve, out=np.zeros_like(money), where=self.reserve > 0)

    def released(self, stock: Floats) -> Floats:
        """Give a value at each node, less what is expected to be left of it at the next."""
        out = stock.copy()
        for state in range(len(stock)):
            out[:, :-1] -= self.transitions[:, state, :-1] * stock[state, 1:]
        return out

    def only(self, chosen: Flags) -> "UnitValues":
        """Keep the chosen groups, which must have their ``contribution``."""
        return UnitValues(*(getattr(self, f.name).compress(chosen, axis=-1) for f in fields(self)))

    def averaged(self) -> "UnitValues":
        """Average into one state, for the state-independent procedure (section 4, example 4.4)."""
        start = self.lives[:, 0].sum(axis=0)
        p = np.divide(self.lives, start, out=np.zeros_like(self.lives), where=start > 0)
        parts = (p * self.reserve, p * self.value, self.lives, self.guaranteed, self.contribution)
        sums = [part.sum(axis=0, keepdims=True) if part.size else part for part in parts]
        return UnitValues(np.ones((1, *sums[0].shape)), *sums)


def _transitions(sampled: BlockOnTimeline) -> Floats:
    """Give the transition probabilities between the timeline's nodes, [from, to, node, group]."""
    chain, first = sampled.block.market.chain, sampled.unit_states.start
    states = sampled.unit_states.stop - first
    rows, columns = chain.pattern.rows - first, chain.pattern.columns - first
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < states)
    out = np.zeros((states, states, len(sampled.times), len(sampled.model_points)))
    _multiply_steps(
        np.flatnonzero(inside),
        rows,
        columns,
        chain.transition_matrices,
        sampled.grid_nodes,
        sampled.model_points,
        out,
    )
    return out


@kernel
def _multiply_steps(
    entries: Ints,
    rows: Ints,
    columns: Ints,
    matrices: Floats,
    nodes: Ints,
    model_points: Ints,
    out: Floats,
) -> None:
    """Multiply the grid's transition matrices from each of the ``nodes`` to the next.

    ``matrices`` is [entry, step, model point], and only the listed ``entries`` are used, at their
    ``rows`` and ``columns``. ``out`` is [from, to, node, group], and stays 0 after the term.
    """
    states = len(out)
    after, before = np.empty(states), np.empty(states)
    for n in range(len(nodes) - 1):
        for group in range(len(model_points)):
            model_point = model_points[group]
            for i in range(states if nodes[n + 1, model_point] >= 0 else 0):
                for j in range(states):
                    after[j] = 1.0 if i == j else 0.0
                for step in range(nodes[n, model_point], nodes[n + 1, model_point]):
                    for j in range(states):
                        before[j], after[j] = after[j], 0.0
                    for k in range(len(entries)):
                        e = entries[k]
                        after[columns[e]] += before[rows[e]] * matrices[e, step, model_point]
                for j in range(states):
                    out[i, j, n, group] = after[j]
