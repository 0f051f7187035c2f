"""Cutting policies into blocks of distinct risks, each solved on demand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ultimo.engine.arrays import TOLERANCE, Floats, Ints
from ultimo.engine.asset_shares import Fund, as_issued
from ultimo.engine.basis import Basis
from ultimo.engine.chain import Chain, chain_of
from ultimo.engine.flows import Discounts, Flow, flows_of
from ultimo.engine.grid import Grid, most_nodes
from ultimo.engine.guards import ModelError
from ultimo.engine.kolmogorov import Probabilities, solve_forward
from ultimo.engine.linked import free_of_links, refund_flows, reserve_flows, settled_reserves
from ultimo.engine.model import Model
from ultimo.engine.options import SIZE, with_options
from ultimo.engine.past import Past, reach_back
from ultimo.engine.payments import OnTransition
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
        fixed, product = self._without_reserve(basis), self.model.product
        if not product.linked_to("reserve"):
            return fixed
        linked = reserve_flows(product, fixed.chain, fixed.discounts, *self._settled)
        return replace(fixed, flows=(*fixed.flows, *linked))

    def _without_reserve(self, basis: Basis) -> Layout:
        product = self.model.product
        chain, discounts = chain_of(product, basis, self.grid), Discounts(basis.interest, self.grid)
        flows = flows_of(free_of_links(self.model.payments(basis)), chain, discounts)
        return Layout(chain, discounts, (*flows, *refund_flows(product, chain, discounts)))

    @cached_property
    def _settled(self) -> tuple[dict[Stream, Reserves], Past | None]:
        """The reserves that payments of the reserve refer to, from the policy year's start."""
        model, past, block = self.model, None, self
        sums = (p for p in model.product.payments if isinstance(p, OnTransition))
        if any(payment.reserve_at == "period_start" for payment in sums):
            since = np.floor(self.grid.start[0] + TOLERANCE)
            if (self.grid.start[0] > np.maximum(since, 0.0) + TOLERANCE).any():
                past = reach_back(self.grid, model.dates, np.maximum(since, 0.0))
                block = replace(self, grid=past.grid)
        fixed, streams = block._without_reserve(model.technical), model.technical_streams
        solved = settled_reserves(model.product, fixed.chain, fixed.discounts, fixed.flows, streams)
        return solved, past

    def fund(self, basis: Basis) -> Fund:
        """The fund on a basis of a block whose grid starts at issue."""
        layout = self.layout(basis)
        return Fund(layout.chain, layout.discounts, as_issued(layout.flows, self.grid.policies))

    def _surplus_shares(self) -> dict[str, Floats]:
        """Asset shares less technical reserves, as the option to surrender needs them."""
        model = self.model
        past = reach_back(self.grid, model.dates, knots=model.knots)
        whole = replace(self, grid=past.grid)
        technical = whole.fund(model.technical)
        held = solve_backward(technical.chain, technical.discounts, technical.flows)
        fund = whole.fund(model.experience or model.market)
        shares = fund.surplus_in_steps(held.at_points, held.after_masses)
        return {slot: past.ahead(values) for slot, values in shares.items()}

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
            self._surplus_shares() if model.product.options.uses_asset_share else None,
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

    @cached_property
    def first_rows(self) -> Ints:
        """The place in the input of one policy of each lane."""
        return self.rows[np.unique(self.lanes, return_index=True)[1]]

    def held(self, stream: Stream) -> Floats:
        """The units of a stream that each policy holds, ``count`` included."""
        return self.policies.weight(stream) * self.policies.count

    def by_lane(self, values: Floats) -> Floats:
        """Sum a number of each policy over the policies of each lane."""
        return np.bincount(self.lanes, values, len(self.grid.policies)).astype(np.float64)


def blocks(
    model: Model, policies: Policies, cells: int = CELLS, *, by_amounts: bool = False
) -> Iterator[Block]:
    """Solve each distinct risk once. A policy's values do not depend on the rest of its block.

    With ``by_amounts`` the policies of a lane differ in nothing but their ``count``.
    """
    if not len(policies):
        return
    policies = model.prepare(policies)
    keys = policies.risk_columns()
    if by_amounts:
        keys += [*policies.amounts.values(), policies.free_factor, policies.bonus_units]
    elif not model.is_linear:
        # Policies whose amounts are in proportion, to rounding error, are one risk.
        size = policies.weight(SIZE)
        keys += [np.round(policies.weight(s) / size, 13) for s in model.deciding_streams]
        keys += [np.sign(policies.free_factor - 1)] * model.product.options.uses_asset_share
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
