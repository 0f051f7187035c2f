"""The technical reserve, market value and transition probabilities of a bonus unit.

These are the inputs that Ahmad, Buchardt and Furrer list in sections 3.3 and 4.4, at the nodes of a
fund's timeline. All money is discounted to the valuation date on today's market curve.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import reduce

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.bonus.contributions import expected_contribution
from ultimo.engine.bonus.dated_payments import unit_lags
from ultimo.engine.bonus.unit_steps import UnitSteps
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.caching import cached_property

EXTINCT = 1e-12
"""When a policy is less likely than this to be in force, its new bonus is paid out at its value."""


@dataclass(frozen=True, eq=False)
class UnitValues:
    """Values for groups of policies whose new units obey one equation, [state, node, group].

    ``reserve`` and ``value`` are the technical reserve and market value of one unit, and
    ``cash`` is what it is expected to pay until the next node. ``transitions`` are the
    probabilities of the states at the next node, [from, to, node, group]. ``lives`` is the expected
    number of policies, and ``guaranteed`` the reserve, without new units, that they earn on.
    ``contribution`` is the surplus that those policies are expected to make until the next node, at
    today's forward rates, and ``lag`` is the moment of the dated part of ``cash`` that
    ``dated_payments`` describes. Each is empty unless it is asked for and there is any.
    """

    transitions: Floats
    reserve: Floats
    value: Floats
    cash: Floats
    lives: Floats
    guaranteed: Floats
    contribution: Floats
    lag: Floats

    @classmethod
    def of(
        cls,
        sampled: BlockOnTimeline,
        guaranteed: Floats,
        *,
        with_contribution: bool = False,
        with_lags: bool = False,
    ) -> "UnitValues":
        """Work out the values of a block's groups, in its ``unit_states``."""
        lives, steps = sampled.lives, UnitSteps.of(sampled)
        in_force = lives.sum(axis=0) > EXTINCT
        mixes = [
            (amount / sampled.size)[sampled.groups.first] * in_force
            for amount in sampled.bonus_amounts.values()
        ]

        def mixed(by_driver: Iterable[Floats | None]) -> Floats:
            pairs = zip(by_driver, mixes, strict=False)
            parts = [np.multiply(own, mix, out=own) for own, mix in pairs if own is not None]
            return reduce(np.add, parts) if parts else np.empty(0)

        drivers = sampled.bonus_amounts
        reserve, value = mixed(map(sampled.unit_reserve, drivers)), mixed(steps.values)
        copies = len(lives) // len(reserve)
        return cls(
            transitions=steps.transitions,
            reserve=reserve if copies == 1 else np.tile(reserve, (copies, 1, 1)),
            value=value,
            cash=steps.cash(value),
            lives=lives * sampled.by_group(sampled.block.policies.count),
            guaranteed=guaranteed,
            contribution=expected_contribution(sampled) if with_contribution else np.empty(0),
            lag=mixed(unit_lags(sampled, driver) for driver in drivers if with_lags),
        )

    @cached_property
    def purchase(self) -> Floats:
        """The ``guaranteed`` reserve in units: those that a growth of 1 buys."""
        return self.per_unit(self.guaranteed)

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
        """Keep the chosen groups."""
        parts = (getattr(self, field.name) for field in fields(self))
        return UnitValues(*(own.compress(chosen, axis=-1) if own.size else own for own in parts))

    def averaged(self) -> "UnitValues":
        """Average into one state, for the state-independent procedure (section 4, example 4.4)."""
        start = self.lives[:, 0].sum(axis=0)
        p = np.divide(self.lives, start, out=np.zeros_like(self.lives), where=start > 0)
        units = (p * self.reserve, p * self.value, p * self.cash)
        lag = p * self.lag if self.lag.size else self.lag
        parts = (*units, self.lives, self.guaranteed, self.contribution, lag)
        sums = [part.sum(axis=0, keepdims=True) if part.size else part for part in parts]
        return UnitValues(np.ones((1, *sums[0].shape)), *sums)
