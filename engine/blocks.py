"""Cutting policies into blocks of distinct risks, each solved on demand."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ultimo.engine.arrays import Floats, Ints
from ultimo.engine.basis import Basis
from ultimo.engine.chain import Chain, chain_of
from ultimo.engine.flows import Discounts, Flow, flows_of
from ultimo.engine.grid import Grid, most_nodes
from ultimo.engine.guards import ModelError
from ultimo.engine.kolmogorov import Probabilities, solve_forward
from ultimo.engine.model import Model
from ultimo.engine.options import SIZE, with_options
from ultimo.engine.policies import Policies, Stream, distinct
from ultimo.engine.thiele import Reserves, solve_backward

CELLS = 100_000
"""Steps times lanes of a block with one state: large against Python's overhead, small in cache."""


@dataclass(frozen=True, eq=False)
class Layout:
    """One basis on a block's grid."""

    chain: Chain
    discounts: Discounts
    flows: tuple[Flow, ...]

    def reserves(self, stream: Stream) -> Reserves:
        """The reserves of one unit of a stream."""
        flows = (flow for flow in self.flows if flow.stream == stream)
        return solve_backward(self.chain, self.discounts, flows)


@dataclass(frozen=True, eq=False)
class Block:
    """Risks that are solved together, one lane each, and the policies that they stand for.

    ``grid.policies`` has one policy for each lane. ``policies`` are all those of the block:
    ``rows`` gives their places in the input, and ``lanes`` their lanes.
    """

    model: Model
    grid: Grid
    policies: Policies
    rows: Ints
    lanes: Ints

    def layout(self, basis: Basis) -> Layout:
        """The product without its options on any basis whose dates the grid contains."""
        chain = chain_of(self.model.product, basis, self.grid)
        discounts = Discounts(basis.interest, self.grid)
        return Layout(chain, discounts, flows_of(self.model.payments(basis), chain, discounts))

    @cached_property
    def technical(self) -> Layout:
        return self.layout(self.model.technical)

    @cached_property
    def technical_reserves(self) -> dict[Stream, Reserves]:
        """The technical reserves of one unit of each stream."""
        return {stream: self.technical.reserves(stream) for stream in self.model.technical_streams}

    @cached_property
    def market(self) -> Layout:
        """The market basis, options included."""
        model = self.model
        plain = self.technical if model.market is model.technical else self.layout(model.market)
        if not model.option_rates:
            return plain
        chain, flows = with_options(
            model.product, model.market, plain.chain, plain.flows, plain.discounts,
            self.technical_reserves,
        )  # fmt: skip
        return Layout(chain, plain.discounts, flows)

    @cached_property
    def start(self) -> Ints:
        """Each lane's state at the valuation date, as a position in the live states."""
        product = self.model.product
        live = product.live_states
        places = np.array([live.index(state) if state in live else -1 for state in product.states])
        start: Ints = places[self.grid.policies.state]
        if (start < 0).any():
            raise ModelError(f"a policy in force must be in one of the states {', '.join(live)}")
        return start

    @cached_property
    def probabilities(self) -> Probabilities:
        """Probabilities on the market basis."""
        return solve_forward(self.market.chain, self.start)

    def held(self, stream: Stream) -> Floats:
        """The units of a stream that each policy holds, ``count`` included."""
        return self.policies.weight(stream) * self.policies.count

    def by_lane(self, values: Floats) -> Floats:
        """Sum a number of each policy over the policies of each lane."""
        return np.bincount(self.lanes, values, len(self.grid.policies)).astype(np.float64)


def blocks(model: Model, policies: Policies, cells: int = CELLS) -> Iterator[Block]:
    """Solve each distinct risk once. A policy's values do not depend on the rest of its block."""
    if not len(policies):
        return
    policies = model.prepare(policies)
    keys = policies.risk_columns()
    if not model.is_linear:
        # Policies whose amounts are in proportion, to rounding error, are one risk.
        size = policies.weight(SIZE)
        keys += [np.round(policies.weight(s) / size, 13) for s in model.technical_streams]
    groups = distinct(keys)
    risks = policies.take(groups.first)
    nodes = most_nodes(risks, model.dates)
    order = np.argsort(-nodes, kind="stable")
    place = np.argsort(order)[groups.group]
    rows = np.argsort(place, kind="stable")
    bounds = np.r_[0, np.cumsum(np.bincount(place))]
    width = len(model.product.live_states) * (3 if model.product.options.free_policy else 1)
    first = 0
    while first < len(order):
        last = min(first + max(cells // (width * int(nodes[order[first]])), 8), len(order))
        members = rows[bounds[first] : bounds[last]]
        grid = Grid.through(risks.take(order[first:last]), model.dates)
        yield Block(model, grid, policies.take(members), members, place[members] - first)
        first = last
