"""A block of policies, with its solution sampled at the nodes of a fund's timeline.

All money is discounted to the valuation date on today's market curve, technical reserves too.
"""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.grid.time_grid import at_nodes
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.distinct import Groups, distinct
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.valuation.blocks import Block


@dataclass(frozen=True, eq=False)
class BlockOnTimeline:
    """A block at the timeline's nodes, with its policies in groups whose bonus units add up.

    Policies of one model point form a *group* if their bonus benefits are in proportion. Paying and
    free policies share a state, since conversion leaves units alone. Both are exact, and with
    ``apart`` neither is done. With ``alike``, the policies of a model point must differ only in
    their count, and paying and free states are kept apart, so that all the policies in a group and
    state gain or lose together. ``by_copy`` keeps those states apart and changes nothing else.
    """

    block: Block
    timeline: Timeline
    apart: bool = False
    alike: bool = False
    by_copy: bool = False

    @cached_property
    def times(self) -> Floats:
        """The timeline's nodes, up to the first after all the block's policies have ended."""
        times = self.timeline.times
        return times[: np.searchsorted(times, self.block.grid.time[-1].max() + NUDGE) + 1]

    @cached_property
    def grid_nodes(self) -> Ints:
        """Where each of the ``times`` is on the grid, [node, model point]; -1 after the term."""
        return self.block.grid.nodes_at(self.times)

    @cached_property
    def span(self) -> Floats:
        """The years until the next node or the end of the term, [node, group]."""
        ends = self.block.grid.time[-1, self.model_points]
        reached: Floats = np.minimum(self.times[:, None], ends)
        return np.diff(reached, axis=0, append=reached[-1:])

    @cached_property
    def bonus_amounts(self) -> dict[AmountDriver, Floats]:
        """For each amount driver of bonus, the benefit that one bonus unit gives each policy."""
        return {
            driver: self.block.policies.weight(AmountDriver(driver.per, DriverKind.KEPT))
            for driver in self.block.model.technical_drivers
            if driver.kind == DriverKind.BONUS
        }

    @cached_property
    def size(self) -> Floats:
        """How many of its group's units make one bonus unit of each policy."""
        size = np.max([np.zeros(len(self.block.rows)), *self.bonus_amounts.values()], axis=0)
        return np.where(size > 0, size, 1.0)

    @cached_property
    def groups(self) -> Groups:
        """The group of each policy, and the first policy of each group."""
        model_points = self.block.model_points
        if self.apart:
            return Groups(np.arange(len(model_points)), np.arange(len(model_points)))
        mix = [np.round(amount / self.size, 13) for amount in self.bonus_amounts.values()]
        return distinct([model_points.astype(np.float64), *mix])

    @cached_property
    def model_points(self) -> Ints:
        """The model point of each group."""
        return self.block.model_points[self.groups.first]

    def at_nodes(self, values: Floats) -> Floats:
        """Sample [..., step, model point] values as [..., node, group], with 0 after the term."""
        return self.for_groups(at_nodes(values, self.grid_nodes))

    def for_groups(self, values: Floats) -> Floats:
        """Give each group the values of its model point, which are on the last axis."""
        return values if self._has_a_group_each else values.take(self.model_points, axis=-1)

    @cached_property
    def _has_a_group_each(self) -> bool:
        """Whether the groups are just the model points, in their order."""
        return np.array_equal(self.model_points, np.arange(self.grid_nodes.shape[1]))

    def by_group(self, values: Floats) -> Floats:
        """Sum a number of each policy over the policies of each group."""
        return np.bincount(self.groups.group, values).astype(np.float64)

    @cached_property
    def discount(self) -> Floats:
        """Today's market discount factor at each of the ``times``."""
        return self.block.model.market.interest.discount(self.times)

    @cached_property
    def to_market(self) -> Floats:
        """The factors, by node, that turn technical discounting into that on the market curve."""
        return self.discount / self.block.model.technical.interest.discount(self.times)

    @cached_property
    def probabilities(self) -> Floats:
        """The probabilities of the market chain's states, [state, node, group]."""
        return self.at_nodes(self.block.probabilities.at_nodes)

    @cached_property
    def lives(self) -> Floats:
        """The probabilities of the ``unit_states``, [state, node, group]."""
        on_grid = self.block.probabilities.at_nodes[: len(self.states.with_lives)]
        return self.at_nodes(self.in_unit_states(on_grid))

    def unit_reserve(self, driver: AmountDriver) -> Floats:
        """Give the technical reserve of one unit of an amount driver, [live state, node, group]."""
        out = self.at_nodes(self.block.technical_reserves[driver].discounted)
        out *= self.to_market[:, None]
        return out

    @cached_property
    def states(self) -> StateSpace:
        """The states of the market chain, with any copies for conversion to a free policy."""
        return self.block.market.chain.states

    @cached_property
    def unit_states(self) -> slice:
        """The states of the market chain in which units are projected."""
        states = self.states
        if not states.converts:
            return states.paying.span
        return slice(0, len(states.with_lives)) if self._keeps_copies else states.free.span

    @property
    def _keeps_copies(self) -> bool:
        return self.apart or self.alike or self.by_copy

    def in_unit_states(self, values: Floats) -> Floats:
        """Add up the paying, free and weighted copies on the first axis into ``unit_states``."""
        copies = values.reshape(-1, len(self.states.product_states), *values.shape[1:])
        if len(copies) == 1:
            return values
        if self._keeps_copies:
            return np.concatenate([copies[0], copies[1:].sum(axis=0)])
        return np.asarray(copies.sum(axis=0))

    @cached_property
    def guaranteed_reserve(self) -> Floats:
        """The mean technical reserve without new units, [state, node, group].

        This is equation (3.1) of Ahmad, Buchardt and Furrer, by state.
        """
        out = np.zeros_like(self.probabilities)
        for driver in self.block.technical_reserves:
            reserve = self.unit_reserve(driver) * self.by_group(self.block.held(driver))
            for copy in self.states.copies_paying(driver):
                out[copy.span] += reserve
        out *= self.probabilities
        return self.in_unit_states(out)
