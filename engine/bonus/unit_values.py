"""What a block of policies brings to a fund's projection, at the nodes of its timeline.

Ahmad, Buchardt and Furrer, the inputs listed in sections 3.3 and 4.4. Money is discounted to the
valuation date on today's market curve, technical reserves too.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.policies import AmountDriver, DriverKind, Groups, distinct
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.solver.thiele import apply
from ultimo.engine.valuation.blocks import Block

EXTINCT = 1e-12
"""When a policy is less likely than this to be in force, its new bonus is paid out at its value."""


@dataclass(frozen=True, eq=False)
class UnitValues:
    """Sets of policies whose new bonus units obey one linear equation: [state, node, cell].

    ``reserve`` and ``value`` are the technical reserve and market value of one unit, and ``moved``
    holds the transition probabilities to the next node, [from, to, node, cell]. ``lives`` is the
    expected number of policies, and ``guaranteed`` their technical reserve without new units.
    ``contribution`` is the surplus that those policies are expected to make until the next node,
    at today's forward rates; it is empty unless asked for.
    """

    moved: Floats
    reserve: Floats
    value: Floats
    lives: Floats
    guaranteed: Floats
    contribution: Floats

    def per_unit(self, money: Floats) -> Floats:
        """The units that money buys; none in a state that has no bonus benefits left."""
        return np.divide(money, self.reserve, out=np.zeros_like(money), where=self.reserve > 0)

    def released(self, stock: Floats) -> Floats:
        """A value at each node, less what is expected to be left of it at the next."""
        out = stock.copy()
        for state in range(len(stock)):
            out[:, :-1] -= self.moved[:, state, :-1] * stock[state, 1:]
        return out

    def only(self, chosen: Flags) -> "UnitValues":
        """The chosen cells, which must have their ``contribution``."""
        return UnitValues(*(getattr(self, f.name).compress(chosen, axis=-1) for f in fields(self)))

    def averaged(self) -> "UnitValues":
        """One state, for units that do not depend on it (section 4, example 4.4)."""
        start = self.lives[:, 0].sum(axis=0)
        p = np.divide(self.lives, start, out=np.zeros_like(self.lives), where=start > 0)
        parts = (p * self.reserve, p * self.value, self.lives, self.guaranteed, self.contribution)
        sums = [part.sum(axis=0, keepdims=True) if part.size else part for part in parts]
        return UnitValues(np.ones((1, *sums[0].shape)), *sums)


@dataclass(frozen=True, eq=False)
class BlockOnTimeline:
    """A block at the nodes, up to the first after its policies have ended or the timeline's last.

    Policies of one risk share a cell if their bonus benefits are in proportion, and paying and
    free policies share a state, since conversion leaves units alone. Both are exact. With
    ``apart``, neither is done. With ``alike``, the policies of a lane must differ only in their
    count, and those states are kept apart, so that all in a cell and state gain or lose together.
    """

    block: Block
    timeline: Timeline
    apart: bool = False
    alike: bool = False

    @cached_property
    def times(self) -> Floats:
        times = self.timeline.times
        return times[: np.searchsorted(times, self.block.grid.time[-1].max() + NUDGE) + 1]

    @cached_property
    def _nodes(self) -> Ints:
        return self.block.grid.nodes_at(self.times)

    @cached_property
    def span(self) -> Floats:
        """The years until the next node or the end of the term, [node, cell]."""
        ends = self.block.grid.time[-1, self._model_points]
        reached: Floats = np.minimum(self.times[:, None], ends)
        return np.diff(reached, axis=0, append=reached[-1:])

    @cached_property
    def _amounts(self) -> dict[AmountDriver, Floats]:
        """Each policy's amount of each bonus stream."""
        drivers = (s for s in self.block.model.technical_drivers if s.kind == DriverKind.BONUS)
        return {
            s: self.block.policies.weight(AmountDriver(s.per, DriverKind.KEPT)) for s in drivers
        }

    @cached_property
    def size(self) -> Floats:
        """How many of its cell's units make one bonus unit of each policy."""
        size = np.max([np.zeros(len(self.block.rows)), *self._amounts.values()], axis=0)
        return np.where(size > 0, size, 1.0)

    @cached_property
    def groups(self) -> Groups:
        model_points = self.block.model_points
        if self.apart:
            return Groups(np.arange(len(model_points)), np.arange(len(model_points)))
        mix = [np.round(amount / self.size, 13) for amount in self._amounts.values()]
        return distinct([model_points.astype(np.float64), *mix])

    @cached_property
    def _model_points(self) -> Ints:
        return self.block.model_points[self.groups.first]

    @cached_property
    def _places(self) -> Ints:
        """Each node and cell's place in a flattened [step, lane] array; -1 after the term."""
        nodes = self._nodes[:, self._model_points]
        return np.where(nodes >= 0, nodes * self._nodes.shape[1] + self._model_points, -1)

    def _at_nodes(self, values: Floats) -> Floats:
        out = values.reshape(*values.shape[:-2], -1).take(self._places, axis=-1)
        out *= self._places >= 0
        return out

    def _by_cell(self, values: Floats) -> Floats:
        return np.bincount(self.groups.group, values).astype(np.float64)

    @cached_property
    def _p(self) -> Floats:
        return self._at_nodes(self.block.probabilities.at_nodes)

    @cached_property
    def _technical(self) -> dict[AmountDriver, Floats]:
        model = self.block.model
        market, technical = (
            b.interest.discount(self.times) for b in (model.market, model.technical)
        )
        return {
            driver: self._at_nodes(reserves.discounted) * (market / technical)[:, None]
            for driver, reserves in self.block.technical_reserves.items()
        }

    @cached_property
    def _states(self) -> StateSpace:
        return self.block.market.chain.states

    @cached_property
    def _live(self) -> int:
        return len(self._states.product_states)

    @cached_property
    def followed(self) -> slice:
        """The states of the market chain in which units are followed."""
        states = self._states
        if not states.converts:
            return states.paying.span
        return slice(0, len(states.with_lives)) if self.apart or self.alike else states.free.span

    def _folded(self, values: Floats) -> Floats:
        """Add the copies of the states, paying and then free, into those followed."""
        live = self._live
        copies = values.reshape(-1, live, *values.shape[1:])
        if (self.apart or self.alike) and len(copies) > 1:
            return np.concatenate([copies[0], copies[1:].sum(axis=0)])
        return np.asarray(copies.sum(axis=0))

    @cached_property
    def guaranteed_reserve(self) -> Floats:
        """The mean technical reserve, equation (3.1) by state, [state, node, cell]."""
        out = np.zeros_like(self._p)
        for driver, unit in self._technical.items():
            held = unit * self._by_cell(self.block.held(driver))
            for copy in self._states.copies_paying(driver):
                out[copy.span] += held
        out *= self._p
        return self._folded(out)

    def positive_reserve(self, by_state: bool) -> Floats:
        """The part of ``guaranteed_reserve`` from policies whose own is positive.

        A policy's reserve is taken in each state, paying and free apart, if ``by_state``.
        Otherwise it is the mean over the states, and the result has one state.
        """
        states, units = self._states, np.zeros((len(self._technical), *self._p.shape))
        for own, (driver, unit) in zip(units, self._technical.items(), strict=True):
            for copy in self._states.copies_paying(driver):
                own[copy.span] = unit * self._p[copy.span]
        if not by_state:
            units = units.sum(axis=1, keepdims=True)
        elif states.converts:
            units[:, states.free.span] += units[:, states.weighted.span]
            units = units[:, states.with_lives]
        held = np.stack([self.block.held(driver) for driver in self._technical], axis=1)
        by_cell = np.ascontiguousarray(np.moveaxis(units, -1, 0))
        out = np.zeros_like(by_cell[:, 0])
        flat = by_cell.reshape(*by_cell.shape[:2], -1)
        _add_positive(flat, held, self.groups.group, out.reshape(len(out), -1))
        out = np.moveaxis(out, 0, -1)
        return self._folded(out) if by_state else out

    def guaranteed_value(self) -> Floats:
        """The mean market value of all the block's guaranteed payments, [node]."""
        block, paid = self.block, np.zeros(self.block.grid.start.shape)
        for cash_flow in block.market.cash_flows:
            held = block.by_model_point(block.held(cash_flow.driver))
            paid += block.probabilities.expected(cash_flow).discounted * held
        later = np.cumsum(paid[::-1], axis=0)[::-1]
        picked = np.take_along_axis(later, self._nodes, axis=0) * (self._nodes >= 0)
        return np.asarray(picked.sum(axis=1))

    def cells(self, contribution: bool = False) -> UnitValues:
        count = self._by_cell(self.block.policies.count)
        p = self._folded(self._p[self._states.with_lives])
        reserve, value = np.zeros((self._live, *p.shape[1:])), np.zeros_like(p)
        for driver, amount in self._amounts.items():
            mix = (amount / self.size)[self.groups.first] * (p.sum(axis=0) > EXTINCT)
            reserve += self._technical[driver] * mix
            market = self.block.market.reserves(driver).discounted
            value += self._at_nodes(market[self.followed]) * mix
        reserve = np.tile(reserve, (len(p) // self._live, 1, 1))
        surplus = self._contribution() if contribution else np.empty(0)
        return UnitValues(
            self._moved(), reserve, value, p * count, self.guaranteed_reserve, surplus
        )

    def _moved(self) -> Floats:
        chain, first, last = self.block.market.chain, self.followed.start, self.followed.stop
        rows, columns = chain.pattern.rows - first, chain.pattern.columns - first
        inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < last - first)
        out = np.zeros((last - first, last - first, *self._places.shape))
        _compose(
            np.flatnonzero(inside),
            rows,
            columns,
            chain.transition_matrices,
            self._nodes,
            self._model_points,
            out,
        )
        return out

    def _contribution(self) -> Floats:
        """The fall in technical reserve less market value is the surplus of a step."""
        block, chain = self.block, self.block.market.chain
        technical = block.technical_reserves
        later = np.zeros_like(self._p)
        for driver in dict.fromkeys(
            [*technical, *(cash_flow.driver for cash_flow in block.market.cash_flows)]
        ):
            margin = -block.market.reserves(driver).discounted
            for copy in chain.states.copies_paying(driver) if driver in technical else ():
                reserve = technical[driver].at_nodes * block.market.discounts.nodes
                margin[copy.span] += reserve
            following = np.zeros_like(margin)
            following[:, :-1] = -margin[:, 1:]
            apply(
                chain.pattern.rows,
                chain.pattern.columns,
                chain.transition_matrices,
                following,
                margin,
            )
            margin *= block.probabilities.at_nodes
            total = np.cumsum(margin[:, ::-1], axis=1)[:, ::-1]
            later += self._at_nodes(total) * self._by_cell(block.held(driver))
        return self._folded(-np.diff(later, axis=1, append=0.0))


@kernel
def _add_positive(units: Floats, held: Floats, cells: Ints, out: Floats) -> None:
    """Add up by cell the positive parts of each policy's amounts ``held`` times its ``units``."""
    own = np.empty(out.shape[1])
    for policy in range(len(held)):
        cell = cells[policy]
        own[:] = 0.0
        for driver in range(held.shape[1]):
            for k in range(len(own)):
                own[k] += held[policy, driver] * units[cell, driver, k]
        for k in range(len(own)):
            out[cell, k] += max(own[k], 0.0)


@kernel
def _compose(
    entries: Ints,
    rows: Ints,
    columns: Ints,
    moved: Floats,
    nodes: Ints,
    model_points: Ints,
    out: Floats,
) -> None:
    states = len(out)
    here, there = np.empty(states), np.empty(states)
    for n in range(len(nodes) - 1):
        for cell in range(len(model_points)):
            model_point = model_points[cell]
            for i in range(states if nodes[n + 1, model_point] >= 0 else 0):
                for j in range(states):
                    here[j] = 1.0 if i == j else 0.0
                for step in range(nodes[n, model_point], nodes[n + 1, model_point]):
                    for j in range(states):
                        there[j], here[j] = here[j], 0.0
                    for k in range(len(entries)):
                        e = entries[k]
                        here[columns[e]] += there[rows[e]] * moved[e, step, model_point]
                for j in range(states):
                    out[i, j, n, cell] = here[j]
