"""A block's market basis in money, and its values read at the whole years from the valuation date.

A loss is judged policy by policy, so the cash flows here are those of one whole policy of each
model point, and not of a unit of some amount. All values are discounted to the valuation date.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ultimo.engine.grid.time_grid import Grid, at_nodes
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.accounts import RUNS_OUT
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.products.transitions import FREE, Transition
from ultimo.engine.rates.base import Rate
from ultimo.engine.solver.cash_flows import CashFlow, Flow, SummedFlow
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.instalments import Instalments
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.thiele import Reserves, solve_together
from ultimo.engine.valuation.blocks import Block


def scaled_flows(
    flows: Iterable[Flow], by: Floats | float | Callable[[AmountDriver], Floats]
) -> list[Flow]:
    """The flows times a factor, which may differ by model point and by amount driver.

    Flows that share their amounts and their driver go on sharing them.
    """
    amounts: dict[object, Floats] = {}
    series: dict[object, Instalments] = {}

    def scaled(flow: Flow) -> Flow:
        factor = by(flow.driver) if callable(by) else by
        if isinstance(flow, CashFlow):
            if (key := (id(flow.amount), flow.driver)) not in amounts:
                amounts[key] = flow.amount * factor
            return replace(flow, amount=amounts[key])
        own, on_nodes = flow.instalments, flow.on_nodes
        if (key := (id(own), flow.driver)) not in series:
            series[key] = replace(own, size=own.size * factor)
        if on_nodes:
            unscaled = on_nodes
            on_nodes = cache(lambda: [(amount * factor, ends) for amount, ends in unscaled()])
        return replace(flow, instalments=series[key], on_nodes=on_nodes)

    return [scaled(flow) for flow in list(flows)]


def rediscounted(flows: Iterable[Flow], discounts: Discounts) -> list[Flow]:
    """The same flows with other discount factors on their grid."""
    series: dict[int, Instalments] = {}
    late: dict[int, Floats] = {}

    def moved(flow: Flow) -> Flow:
        if isinstance(flow, SummedFlow):
            own = flow.instalments
            return replace(
                flow, instalments=series.setdefault(id(own), replace(own, discounts=discounts))
            )
        if flow.paid is None:
            return replace(flow, discount=discounts.at(flow.timing))
        if id(flow.paid) not in late:
            late[id(flow.paid)] = discounts.interest.discount(flow.paid)
        return replace(flow, discount=late[id(flow.paid)])

    return [moved(flow) for flow in flows]


def is_option(transition: Transition) -> bool:
    """Whether the policyholder chooses a transition: a lapse, a surrender or a conversion."""
    return (transition.is_withdrawal and transition.rate != RUNS_OUT) or transition.target == FREE


@dataclass(frozen=True, eq=False)
class Position:
    """The ``flows`` of one policy of each model point of a ``block``, on its market basis.

    The policies of a model point must differ in nothing but their counts. An array "by year" is
    [state, year, model point], has the values at whole years from the valuation date, and is 0
    after a policy's term. The insurer bears the share ``retained`` of a surrender value.
    """

    block: Block
    flows: Sequence[Flow]
    retained: Floats | float = 1.0

    @classmethod
    def of(cls, block: Block, flows: Iterable[Flow]) -> "Position":
        """Turn flows per unit of their drivers into money, without those that nobody holds."""
        weight = cache(block.grid.policies.weight)
        held = (flow for flow in flows if weight(flow.driver).any())
        return cls(block, scaled_flows(held, weight))

    @property
    def chain(self) -> Chain:
        """The Markov chain on the market basis, with the options."""
        return self.block.market.chain

    @property
    def grid(self) -> Grid:
        """The block's time grid."""
        return self.block.grid

    @property
    def discounts(self) -> Discounts:
        """The market discount factors."""
        return self.block.market.discounts

    @cached_property
    def rates(self) -> dict[Transition, Rate]:
        """The market rate of each transition, options included."""
        model = self.block.model
        return {**model.market.transitions(model.product), **model.option_rates}

    @cached_property
    def count(self) -> Floats:
        """The number of policies of each model point."""
        return self.block.by_model_point(self.block.grouping.policies.count[self.block.rows])

    @cached_property
    def years(self) -> Floats:
        """The whole years from the valuation date until the last policy's term."""
        return np.arange(int(self.grid.time[-1].max() + TOLERANCE) + 1.0)

    @cached_property
    def nodes(self) -> Ints:
        """The node at each of the ``years``, [year, model point]."""
        return self.grid.nodes_at(self.years)

    def by_year(self, values: Floats) -> Floats:
        """Read values at the nodes, [..., step, model point], at the whole years."""
        return at_nodes(values, self.nodes)

    @cached_property
    def option_steps(self) -> int:
        """The number of steps in which some policy may still take an option at an intensity."""
        edges = (e for e in self.chain.edges if is_option(e.transition) and e.intensity is not None)
        ends = (edge.transition.until.duration(self.grid.policies) for edge in edges)
        return max(map(self.grid.steps_before, ends), default=0)

    @cached_property
    def reserves(self) -> Reserves:
        """The best estimate in every state and at every node."""
        steps = self.option_steps
        return solve_together(self.chain, self.discounts, [self.flows], point_steps=steps)[0]

    @cached_property
    def values(self) -> Floats:
        """The best estimate by year."""
        return self.by_year(self.reserves.discounted)

    @cached_property
    def _expected(self) -> Floats:
        """The expected numbers of policies by year, on the unshocked basis.

        Where the benefits due at a date count as paid, a policy whose term ends then has gone.
        """
        expected = self.by_year(self.block.probabilities.at_nodes) * self.count
        if self.block.model.benefits_paid:
            expected[:, 1:] *= self.years[1:, None] < self.grid.time[-1] - NUDGE
        return expected

    def of_lives(self, amounts: Floats) -> Floats:
        """Multiply amounts by year by the expected numbers, for each state that contains lives.

        A free policy's amount is that of its state plus that of the weighted state that goes with
        it, and so is the mean over the times at which it may have been converted.
        """
        states, expected = self.chain.states, amounts * self._expected
        if states.converts:
            expected[states.free.span] += expected[states.weighted.span]
        return expected[: len(states.with_lives)]

    def total(self, amounts: Floats) -> Floats:
        """The expected total of amounts by year, [year]."""
        return np.asarray(np.einsum("stm,stm->t", amounts, self._expected))

    def adverse(self, changes: Floats) -> Floats:
        """The expected total of the rises among ``changes`` by year, without the falls, [year]."""
        expected = self.of_lives(changes)
        return np.asarray(np.maximum(expected, 0.0, out=expected).sum(axis=(0, 2)))

    def at_start(self, values: Floats) -> Floats:
        """Values, [state, step or year, model point], in each one's state at the valuation date."""
        return np.asarray(values[self.block.start, 0, np.arange(values.shape[2])])
