"""The technical reserve, market value and transition probabilities of a bonus unit.

These are the inputs that Ahmad, Buchardt and Furrer list in sections 3.3 and 4.4, at the nodes of a
fund's timeline. All money is discounted to the valuation date on today's market curve.
"""

from dataclasses import dataclass, fields

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.bonus.guaranteed_payments import expected_contribution
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.products.policies import AmountDriver

EXTINCT = 1e-12
"""When a policy is less likely than this to be in force, its new bonus is paid out at its value."""


@dataclass(frozen=True, eq=False)
class UnitValues:
    """Values for groups of policies whose new units obey one equation, [state, node, group].

    ``reserve`` and ``value`` are the technical reserve and market value of one unit, and
    ``cash`` is what it is expected to pay until the next node. ``transitions`` are the
    probabilities of the states at the next node, [from, to, node, group]. ``lives`` is the expected
    number of policies, and ``guaranteed`` their technical reserve without new units.
    ``contribution`` is the surplus that those policies are expected to make until the next node, at
    today's forward rates; it is empty unless asked for.
    """

    transitions: Floats
    reserve: Floats
    value: Floats
    cash: Floats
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
        paid = np.zeros((len(value), len(block.grid.start), len(sampled.model_points)))
        for driver, amount in sampled.bonus_amounts.items():
            mix = (amount / sampled.size)[sampled.groups.first]
            paid += _paid_in_steps(sampled, driver)[..., sampled.model_points] * mix
            mix = mix * in_force
            reserve += sampled.technical_reserves[driver] * mix
            market = block.market.reserves(driver).discounted
            value += sampled.at_nodes(market[sampled.unit_states]) * mix
        transitions, cash = _between_nodes(sampled, paid)
        goes_on = np.zeros_like(in_force)
        goes_on[:-1] = in_force[1:]
        return cls(
            transitions=transitions,
            reserve=np.tile(reserve, (len(probabilities) // live, 1, 1)),
            value=value,
            cash=np.where(goes_on, cash, value),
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
        units = (p * self.reserve, p * self.value, p * self.cash)
        parts = (*units, self.lives, self.guaranteed, self.contribution)
        sums = [part.sum(axis=0, keepdims=True) if part.size else part for part in parts]
        return UnitValues(np.ones((1, *sums[0].shape)), *sums)


def _paid_in_steps(sampled: BlockOnTimeline, driver: AmountDriver) -> Floats:
    """Give what a driver's unit pays in each step, by the unit state at the step's start.

    The payments are added up, and not taken from the fall in their value, so that a step without
    any has exactly 0.
    """
    market = sampled.block.market
    chain, pattern = market.chain, market.chain.pattern
    out = np.zeros((len(chain.states), *chain.grid.start.shape))
    for cash_flow in (own for own in market.cash_flows if own.driver == driver):
        value = cash_flow.value
        if cash_flow.timing == Timing.AFTER_VALUE:
            out[cash_flow.state] += value
            continue
        for entry in np.flatnonzero(pattern.columns == cash_flow.state):
            row = out[pattern.rows[entry]]
            if cash_flow.timing == Timing.WITHIN_STEP:
                row += (chain.occupancy[:, entry] * value).sum(axis=0)
            elif cash_flow.timing.is_at_end:
                row += chain.before_masses[entry] * value
            else:
                row[:-1] += chain.transition_matrices[entry, :-1] * value[1:]
    return out[sampled.unit_states]


def _between_nodes(sampled: BlockOnTimeline, paid: Floats) -> tuple[Floats, Floats]:
    """Give the ``transitions`` and ``cash`` of ``UnitValues``, from what is ``paid`` by step."""
    chain, first = sampled.block.market.chain, sampled.unit_states.start
    states = sampled.unit_states.stop - first
    rows, columns = chain.pattern.rows - first, chain.pattern.columns - first
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < states)
    out = np.zeros((states, states, len(sampled.times), len(sampled.model_points)))
    cash = np.zeros(out.shape[1:])
    _multiply_steps(
        np.flatnonzero(inside),
        rows,
        columns,
        chain.transition_matrices,
        sampled.grid_nodes,
        sampled.model_points,
        paid,
        out,
        cash,
    )
    return out, cash


@kernel
def _multiply_steps(
    entries: Ints,
    rows: Ints,
    columns: Ints,
    matrices: Floats,
    nodes: Ints,
    model_points: Ints,
    paid: Floats,
    out: Floats,
    cash: Floats,
) -> None:
    """Multiply the grid's transition matrices from each of the ``nodes`` to the next.

    ``matrices`` is [entry, step, model point], and only the listed ``entries`` are used, at their
    ``rows`` and ``columns``. ``out`` is [from, to, node, group], and stays 0 after the term.
    What is ``paid`` on the way, [state, step, group], is added up in ``cash``.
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
                        cash[i, n, group] += after[j] * paid[j, step, group]
                        before[j], after[j] = after[j], 0.0
                    for k in range(len(entries)):
                        e = entries[k]
                        after[columns[e]] += before[rows[e]] * matrices[e, step, model_point]
                for j in range(states):
                    out[i, j, n, group] = after[j]
