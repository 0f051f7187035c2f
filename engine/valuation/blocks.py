"""Cutting policies into blocks of distinct risks, each solved on demand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError
from ultimo.engine.features.asset_shares import Accumulation, as_issued
from ultimo.engine.features.dependent_benefits import reserve_payments, self_consistent_reserves
from ultimo.engine.features.options import with_options
from ultimo.engine.grid.back_to_issue import ExtendedGrid, extend_back
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.payments import OnTransition
from ultimo.engine.products.policies import AmountDriver, Policies
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.kolmogorov import Probabilities, solve_forward
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.solver.thiele import Reserves, solve_backward
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis, Schedules, SharedSchedule
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model

BLOCK_SIZE = 100_000
"""Steps times lanes of a block with one state: large against Python's overhead, small in cache."""


@dataclass(frozen=True, eq=False)
class Block:
    """A ``span`` of risks that are solved together, one lane each.

    ``grid.policies`` has one policy for each lane. ``policies`` are all those of the block:
    ``rows`` gives their places in the input, and ``model_points`` their lanes.
    """

    model: Model
    source: Grid | SharedSchedule
    grouping: ModelPoints
    span: slice

    @property
    def grid(self) -> Grid:
        return self.source.grid if isinstance(self.source, SharedSchedule) else self.source

    @cached_property
    def rows(self) -> Ints:
        return self.grouping.members(self.span)

    @cached_property
    def model_points(self) -> Ints:
        return np.asarray(self.grouping.place[self.rows] - self.span.start)

    @cached_property
    def policies(self) -> Policies:
        return self.grouping.policies.take(self.rows)

    def on(self, grid: Grid) -> "Block":
        """The same risks on another grid."""
        return replace(self, source=grid)

    def discretise(self, basis: Basis) -> DiscretisedBasis:
        """The product without its options on any basis whose dates the grid contains."""
        fixed, product = self._without_reserve(basis), self.model.product
        if not product.linked_to("reserve"):
            return fixed
        linked = reserve_payments(product, fixed.chain, fixed.discounts, *self._reserves_paid_out)
        return replace(fixed, cash_flows=(*fixed.cash_flows, *linked))

    def _without_reserve(self, basis: Basis) -> DiscretisedBasis:
        if isinstance(self.source, SharedSchedule):
            return self.source.discretise(basis)
        return DiscretisedBasis.of(self.model, basis, self.grid)

    @cached_property
    def _reserves_paid_out(self) -> tuple[dict[AmountDriver, Reserves], ExtendedGrid | None]:
        """The reserves that payments of the reserve refer to, from the policy year's start."""
        model, extended, block = self.model, None, self
        sums = [p for p in model.product.payments if isinstance(p, OnTransition)]
        if any(payment.reserve_at == "period_start" for payment in sums):
            since = np.floor(self.grid.start[0] + TOLERANCE)
            if (self.grid.start[0] > np.maximum(since, 0.0) + TOLERANCE).any():
                extended = extend_back(self.grid, model.dates, np.maximum(since, 0.0))
                block = self.on(extended.grid)
        if any(payment.reserve_at != "event" for payment in sums):
            # The contract means the reserve after an anniversary's benefits, however it is valued.
            block = replace(block.on(block.grid), model=replace(model, benefits_paid=True))
        fixed, drivers = block._without_reserve(model.technical), model.technical_drivers
        solved = self_consistent_reserves(
            model.product, fixed.chain, fixed.discounts, fixed.cash_flows, drivers
        )
        return solved, extended

    def fund(self, basis: Basis) -> Accumulation:
        """The fund on a basis of a block whose grid starts at issue."""
        discretised = self.discretise(basis)
        return Accumulation(
            discretised.chain,
            discretised.discounts,
            as_issued(discretised.cash_flows, self.grid.policies),
        )

    def _surplus_shares(self) -> dict[Timing, Floats]:
        """Asset shares less technical reserves, as the option to surrender needs them."""
        model = self.model
        extended = extend_back(self.grid, model.dates, knots=model.knots)
        whole = self.on(extended.grid)
        technical = whole.fund(model.technical)
        held = solve_backward(technical.chain, technical.discounts, technical.cash_flows)
        fund = whole.fund(model.experience or model.market)
        shares = fund.surplus_in_steps(held.at_points, held.after_masses)
        return {timing: extended.ahead(values) for timing, values in shares.items()}

    @cached_property
    def technical(self) -> DiscretisedBasis:
        return self.discretise(self.model.technical)

    @cached_property
    def technical_reserves(self) -> dict[AmountDriver, Reserves]:
        """The technical reserves of one unit of each stream."""
        return {driver: self.technical.reserves(driver) for driver in self.model.technical_drivers}

    @cached_property
    def market(self) -> DiscretisedBasis:
        """The market basis, options included."""
        model = self.model
        plain = self.technical if model.market is model.technical else self.discretise(model.market)
        if not model.option_rates:
            return plain
        chain, cash_flows = with_options(
            model.product, model.market, plain.chain, plain.cash_flows, plain.discounts,
            self.technical_reserves,
            self._surplus_shares() if model.product.options.uses_asset_share else None,
        )  # fmt: skip
        return DiscretisedBasis(chain, plain.discounts, cash_flows)

    @cached_property
    def start(self) -> Ints:
        """Each lane's state at the valuation date, as a position in the live states."""
        product = self.model.product
        live = product.live_states
        places = np.array([live.index(state) if state in live else -1 for state in product.states])
        start: Ints = places[self.grouping.each.state[self.span]]
        if (start < 0).any():
            raise ModelError(f"a policy in force must be in one of the states {', '.join(live)}")
        return start

    @cached_property
    def probabilities(self) -> Probabilities:
        """Probabilities on the market basis."""
        return solve_forward(self.market.chain, self.start)

    def values(self) -> list[tuple[CashFlow, Floats]]:
        """Each flow on the market basis, with its value by lane."""
        return [
            (cash_flow, self.probabilities.value(cash_flow)) for cash_flow in self.market.cash_flows
        ]

    @cached_property
    def first_rows(self) -> Ints:
        """The place in the input of one policy of each lane."""
        return self.rows[np.unique(self.model_points, return_index=True)[1]]

    def held(self, driver: AmountDriver) -> Floats:
        """The units of a stream that each policy holds, ``count`` included."""
        return self.grouping.held(driver)[self.rows]

    def by_model_point(self, values: Floats) -> Floats:
        """Sum a number of each policy over the policies of each lane."""
        return np.bincount(self.model_points, values, len(self.grid.policies)).astype(np.float64)


def blocks(
    model: Model, policies: Policies, cells: int = BLOCK_SIZE, *, by_amounts: bool = False
) -> Iterator[Block]:
    """Solve each distinct risk once. A policy's values do not depend on the rest of its block.

    With ``by_amounts`` the policies of a lane differ in nothing but their ``count``.
    """
    return blocks_of(model, ModelPoints.of(model, policies, by_amounts=by_amounts), cells)


def blocks_of(model: Model, grouping: ModelPoints, cells: int = BLOCK_SIZE) -> Iterator[Block]:
    """The blocks of risks that have been found for this model."""
    width = len(StateSpace(model.product.live_states, model.product.options.free_policy))
    for span in _spans(grouping.nodes * width, cells):
        starts = grouping.starts[span.start : span.stop + 1]
        grid = Grid.through(grouping.each.take(starts[:-1]), model.dates)
        if not grouping.share_schedules:
            yield Block(model, grid, grouping, span)
            continue
        schedules = Schedules(model, grid)
        columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        for part in _spans(grid.steps[columns] * width, cells):
            own = slice(int(starts[0]) + part.start, int(starts[0]) + part.stop)
            yield Block(
                model,
                SharedSchedule(schedules, columns[part], grouping.each.take(own)),
                grouping,
                own,
            )


def _spans(sizes: Ints, cells: int) -> Iterator[slice]:
    """Consecutive lanes, whose ``sizes`` tend to fall, with about so many cells together."""
    first = 0
    while first < len(sizes):
        last = min(first + max(cells // int(sizes[first]), 8), len(sizes))
        yield slice(first, last)
        first = last
