"""Cutting policies into blocks of distinct risks, each solved on demand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError
from ultimo.engine.features.asset_shares import Fund, as_issued
from ultimo.engine.features.dependent_benefits import reserve_flows, settled_reserves
from ultimo.engine.features.options import with_options
from ultimo.engine.grid.back_to_issue import Past, reach_back
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import TOLERANCE, Floats, Ints
from ultimo.engine.products.payments import OnTransition
from ultimo.engine.products.policies import Policies, Stream
from ultimo.engine.solver.cash_flows import Flow
from ultimo.engine.solver.kolmogorov import Probabilities, solve_forward
from ultimo.engine.solver.thiele import Reserves, solve_backward
from ultimo.engine.valuation.discretised_basis import Layout, Sharing, Timings
from ultimo.engine.valuation.grouping import Risks
from ultimo.engine.valuation.model import Model

CELLS = 100_000
"""Steps times lanes of a block with one state: large against Python's overhead, small in cache."""


@dataclass(frozen=True, eq=False)
class Block:
    """A ``span`` of risks that are solved together, one lane each.

    ``grid.policies`` has one policy for each lane. ``policies`` are all those of the block:
    ``rows`` gives their places in the input, and ``lanes`` their lanes.
    """

    model: Model
    source: Grid | Sharing
    risks: Risks
    span: slice

    @property
    def grid(self) -> Grid:
        return self.source.grid if isinstance(self.source, Sharing) else self.source

    @cached_property
    def rows(self) -> Ints:
        return self.risks.members(self.span)

    @cached_property
    def lanes(self) -> Ints:
        return np.asarray(self.risks.place[self.rows] - self.span.start)

    @cached_property
    def policies(self) -> Policies:
        return self.risks.policies.take(self.rows)

    def on(self, grid: Grid) -> "Block":
        """The same risks on another grid."""
        return replace(self, source=grid)

    def layout(self, basis: Basis) -> Layout:
        """The product without its options on any basis whose dates the grid contains."""
        fixed, product = self._without_reserve(basis), self.model.product
        if not product.linked_to("reserve"):
            return fixed
        linked = reserve_flows(product, fixed.chain, fixed.discounts, *self._settled)
        return replace(fixed, flows=(*fixed.flows, *linked))

    def _without_reserve(self, basis: Basis) -> Layout:
        if isinstance(self.source, Sharing):
            return self.source.layout(basis)
        return Layout.of(self.model, basis, self.grid)

    @cached_property
    def _settled(self) -> tuple[dict[Stream, Reserves], Past | None]:
        """The reserves that payments of the reserve refer to, from the policy year's start."""
        model, past, block = self.model, None, self
        sums = [p for p in model.product.payments if isinstance(p, OnTransition)]
        if any(payment.reserve_at == "period_start" for payment in sums):
            since = np.floor(self.grid.start[0] + TOLERANCE)
            if (self.grid.start[0] > np.maximum(since, 0.0) + TOLERANCE).any():
                past = reach_back(self.grid, model.dates, np.maximum(since, 0.0))
                block = self.on(past.grid)
        if any(payment.reserve_at != "event" for payment in sums):
            # The contract means the reserve after an anniversary's benefits, however it is valued.
            block = replace(block.on(block.grid), model=replace(model, benefits_paid=True))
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
        whole = self.on(past.grid)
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
        start: Ints = places[self.risks.each.state[self.span]]
        if (start < 0).any():
            raise ModelError(f"a policy in force must be in one of the states {', '.join(live)}")
        return start

    @cached_property
    def probabilities(self) -> Probabilities:
        """Probabilities on the market basis."""
        return solve_forward(self.market.chain, self.start)

    def values(self) -> list[tuple[Flow, Floats]]:
        """Each flow on the market basis, with its value by lane."""
        return [(flow, self.probabilities.value(flow)) for flow in self.market.flows]

    @cached_property
    def first_rows(self) -> Ints:
        """The place in the input of one policy of each lane."""
        return self.rows[np.unique(self.lanes, return_index=True)[1]]

    def held(self, stream: Stream) -> Floats:
        """The units of a stream that each policy holds, ``count`` included."""
        return self.risks.held(stream)[self.rows]

    def by_lane(self, values: Floats) -> Floats:
        """Sum a number of each policy over the policies of each lane."""
        return np.bincount(self.lanes, values, len(self.grid.policies)).astype(np.float64)


def blocks(
    model: Model, policies: Policies, cells: int = CELLS, *, by_amounts: bool = False
) -> Iterator[Block]:
    """Solve each distinct risk once. A policy's values do not depend on the rest of its block.

    With ``by_amounts`` the policies of a lane differ in nothing but their ``count``.
    """
    return blocks_of(model, Risks.of(model, policies, by_amounts=by_amounts), cells)


def blocks_of(model: Model, risks: Risks, cells: int = CELLS) -> Iterator[Block]:
    """The blocks of risks that have been found for this model."""
    width = len(model.product.live_states) * (3 if model.product.options.free_policy else 1)
    for span in _spans(risks.nodes * width, cells):
        starts = risks.starts[span.start : span.stop + 1]
        grid = Grid.through(risks.each.take(starts[:-1]), model.dates)
        if not risks.share_timings:
            yield Block(model, grid, risks, span)
            continue
        timings = Timings(model, grid)
        columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        for part in _spans(grid.steps[columns] * width, cells):
            own = slice(int(starts[0]) + part.start, int(starts[0]) + part.stop)
            yield Block(model, Sharing(timings, columns[part], risks.each.take(own)), risks, own)


def _spans(sizes: Ints, cells: int) -> Iterator[slice]:
    """Consecutive lanes, whose ``sizes`` tend to fall, with about so many cells together."""
    first = 0
    while first < len(sizes):
        last = min(first + max(cells // int(sizes[first]), 8), len(sizes))
        yield slice(first, last)
        first = last
