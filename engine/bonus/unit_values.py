"""The technical reserve, market value and transition probabilities of a bonus unit.

These are the inputs that Ahmad, Buchardt and Furrer list in sections 3.3 and 4.4, at the nodes of a
fund's timeline. All money is discounted to the valuation date on today's market curve.
"""

from dataclasses import dataclass, fields

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.bonus.contributions import expected_contribution
from ultimo.engine.bonus.unit_steps import UnitSteps
from ultimo.engine.numerics.arrays import Flags, Floats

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
        in_force, steps = probabilities.sum(axis=0) > EXTINCT, UnitSteps.of(sampled)
        reserve = np.zeros((live, *probabilities.shape[1:]))
        value, cash = np.zeros((2, *probabilities.shape))
        for k, (driver, amount) in enumerate(sampled.bonus_amounts.items()):
            mix = (amount / sampled.size)[sampled.groups.first] * in_force
            reserve += sampled.technical_reserves[driver] * mix
            value += steps.value[k] * mix
            cash += steps.cash[k] * mix
        goes_on = np.zeros_like(in_force)
        goes_on[:-1] = in_force[1:]
        return cls(
            transitions=steps.transitions,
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
