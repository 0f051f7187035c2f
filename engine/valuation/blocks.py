"""Blocks: model points that are solved side by side, on one grid with a column for each.

A block joins the parts of a valuation. It discretises the product on each basis, solves Thiele's
equation for the technical reserves, adds the options that depend on those to the market basis, and
solves Kolmogorov's equation there. Each of these is computed when it is first asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.account_payments import ProjectedAccount
from ultimo.engine.features.asset_shares import Accumulation, as_issued
from ultimo.engine.features.dependent_benefits import reserve_payments, self_consistent_reserves
from ultimo.engine.features.options import steps_with_options, with_options
from ultimo.engine.grid.back_to_issue import ExtendedGrid, extend_back
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.simd import SIMD_WIDTH
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.payments import OnTransition
from ultimo.engine.products.policies import AmountDriver, Policies
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.kolmogorov import Probabilities, solve_forward
from ultimo.engine.solver.periods import ByPeriod
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.solver.thiele import Reserves, solve_backward
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis, Schedules, SharedSchedule
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model
from ultimo.vocabulary import Category

BLOCK_SIZE = 100_000
"""About how many elements (states × steps × model points) a block has, unless a caller says.

That is enough to outweigh Python's overhead, and suits work that stores many arrays for each state.
"""

LEAN_BLOCK_STEPS = 250_000
"""The steps × model points of a block that stores little besides the solver's results."""

_MOST_PADDING = 15_000  # steps of no length that cost about as much as starting another block


@dataclass(frozen=True, eq=False)
class Block:
    """The model points in a ``span`` of a ``grouping``, which are solved together.

    ``grid.policies`` has one policy for each model point, and results are for one unit of each
    amount driver. ``policies`` are all those that the model points stand for: ``rows`` gives their
    positions in the input, and ``model_points`` their columns in the block. ``source`` is the
    block's own grid, or the schedules that it copies its grid and cash flows from.
    """

    model: Model
    source: Grid | SharedSchedule
    grouping: ModelPoints
    span: slice
    all_points: bool = False
    """Whether the pass that gives the technical reserves gives them at every Gauss point too."""

    @property
    def grid(self) -> Grid:
        """The time grid, with a column for each model point."""
        return self.source.grid if isinstance(self.source, SharedSchedule) else self.source

    @cached_property
    def rows(self) -> Ints:
        """The positions in the input of the block's policies, sorted by model point."""
        return self.grouping.members(self.span)

    @cached_property
    def model_points(self) -> Ints:
        """The model point of each policy in ``rows``, as a column of the block's arrays."""
        return np.asarray(self.grouping.model_point_of[self.rows] - self.span.start)

    @cached_property
    def policies(self) -> Policies:
        """The policies in ``rows``."""
        return self.grouping.policies.take(self.rows)

    def on(self, grid: Grid) -> "Block":
        """The same model points on another grid, such as an extended one."""
        return replace(self, source=grid)

    def discretise(self, basis: Basis) -> DiscretisedBasis:
        """Discretise the product, without its options, on a basis whose dates the grid contains."""
        fixed, product = self._without_reserve(basis), self.model.product
        if product.account:
            bases = basis, self.model.technical
            account = ProjectedAccount.of(product, bases, fixed.chain, fixed.discounts, fixed.flows)
            flows = (*fixed.flows, *account.cash_flows())
            return DiscretisedBasis(account.chain_with_exit, fixed.discounts, flows, account)
        if not product.linked_to("reserve"):
            return fixed
        linked = reserve_payments(product, fixed.chain, fixed.discounts, *self._reserves_paid_out)
        return replace(fixed, flows=(*fixed.flows, *linked))

    def _without_reserve(self, basis: Basis) -> DiscretisedBasis:
        """The same as ``discretise``, without the payments that depend on the reserve."""
        if isinstance(self.source, SharedSchedule) and not self.model.timed_states:
            return self.source.discretise(basis)
        return DiscretisedBasis.of(self.model, basis, self.grid)

    @cached_property
    def _reserves_paid_out(self) -> tuple[dict[AmountDriver, Reserves], ExtendedGrid | None]:
        """The technical reserves, by amount driver, that payments of the reserve refer to.

        If a payment needs the reserve at the start of the current policy year, they are on a grid
        that is extended back to then, which is returned with them.
        """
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
        """The accumulation of the cash flows as issued, for a block whose grid starts at issue."""
        discretised = self.discretise(basis)
        cash_flows = as_issued(discretised.cash_flows, self.grid.policies)
        return Accumulation(discretised.chain, discretised.discounts, cash_flows)

    def _surplus_shares(self) -> dict[Timing, Floats]:
        """The asset shares less the technical reserves, by the timing of a surrender."""
        model = self.model
        extended = extend_back(self.grid, model.dates, knots=model.knots)
        from_issue = self.on(extended.grid)
        technical = from_issue.fund(model.technical)
        reserves = solve_backward(technical.chain, technical.discounts, technical.cash_flows)
        accumulation = from_issue.fund(model.experience or model.market)
        shares = accumulation.surplus_in_steps(reserves.at_points, reserves.after_masses)
        return {timing: extended.ahead(values) for timing, values in shares.items()}

    @cached_property
    def technical(self) -> DiscretisedBasis:
        """The product discretised on the technical basis, which has no options."""
        return self.discretise(self.model.technical)

    @cached_property
    def technical_reserves(self) -> dict[AmountDriver, Reserves]:
        """The technical reserves of one unit of each amount driver, by Thiele's equation."""
        steps = steps_with_options(self.model.product, self.grid) if self.model.option_rates else 0
        steps = len(self.grid.start) if self.all_points else steps
        return self.technical.reserves_by_driver(self.model.technical_drivers, point_steps=steps)

    @cached_property
    def market(self) -> DiscretisedBasis:
        """The product discretised on the market basis, with surrender and free policies."""
        model = self.model
        plain = self.technical if model.market is model.technical else self.discretise(model.market)
        if not model.option_rates:
            return plain
        chain, cash_flows = with_options(
            model.product, model.market, plain.chain, plain.flows, plain.discounts,
            self.technical_reserves,
            self._surplus_shares() if model.product.options.uses_asset_share else None,
        )  # fmt: skip
        return DiscretisedBasis(chain, plain.discounts, cash_flows)

    @cached_property
    def start(self) -> Ints:
        """Each model point's state at the valuation date, as a position in the live states."""
        return self.model.start_states(self.grouping.representatives.state[self.span])

    @cached_property
    def probabilities(self) -> Probabilities:
        """The probabilities of the states on the market basis, by Kolmogorov's equation."""
        return solve_forward(self.market.chain, self.start)

    def values(self) -> list[tuple[CashFlow, Floats]]:
        """Each cash flow on the market basis, with its expected present value by model point."""
        cash_flows = self.market.cash_flows
        values = self.probabilities.values(cash_flows, range(len(cash_flows)))
        return list(zip(cash_flows, values, strict=True))

    def values_by_driver(
        self, periods: ByPeriod | None = None
    ) -> dict[tuple[Category, AmountDriver], Floats]:
        """The same values added up by category and driver, and also by ``periods`` if given."""
        flows = self.market.flows
        keys = [(own.category, own.driver) for own in flows]
        rows = {key: row for row, key in enumerate(sorted(set(keys), key=repr))}
        values = self.probabilities.values(flows, [rows[key] for key in keys], periods)
        return dict(zip(rows, values, strict=True))

    @cached_property
    def first_rows(self) -> Ints:
        """The position in the input of one policy of each model point."""
        return self.rows[np.unique(self.model_points, return_index=True)[1]]

    def held(self, driver: AmountDriver) -> Floats:
        """The units of an amount driver that each policy in ``rows`` holds, ``count`` included."""
        return self.grouping.held(driver)[self.rows]

    def by_model_point(self, values: Floats) -> Floats:
        """Sum ``values``, one for each policy in ``rows``, over each model point's policies."""
        return np.bincount(self.model_points, values, len(self.grid.policies)).astype(np.float64)


@singledispatch
def block_type(model: Model) -> type[Block]:
    """The kind of block that solves a kind of model. A ceded model registers its own."""
    return Block


def blocks(
    model: Model, policies: Policies, elements: int = BLOCK_SIZE, *, by_amounts: bool = False
) -> Iterator[Block]:
    """Group policies into model points, and cut those into blocks of about so many ``elements``.

    A policy's values do not depend on the rest of its block. With ``by_amounts`` the policies of a
    model point differ in nothing but their ``count``.
    """
    return blocks_of(model, ModelPoints.of(model, policies, by_amounts=by_amounts), elements)


def blocks_of(model: Model, grouping: ModelPoints, elements: int | None = None) -> Iterator[Block]:
    """Cut model points that have been grouped for this model into blocks.

    Without ``elements`` they have ``LEAN_BLOCK_STEPS``.
    """
    width = len(StateSpace(model.product.live_states, model.product.options.free_policy))
    elements = elements or LEAN_BLOCK_STEPS * width
    for span in _spans(grouping.nodes, elements // width):
        starts = grouping.starts[span.start : span.stop + 1]
        grid = Grid.through(grouping.representatives.take(starts[:-1]), model.dates)
        if not grouping.share_schedules:
            yield block_type(model)(model, grid, grouping, span)
            continue
        schedules = Schedules(model, grid)
        columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        for part in _spans(grid.steps[columns], elements // width):
            members = slice(int(starts[0]) + part.start, int(starts[0]) + part.stop)
            yield block_type(model)(
                model,
                SharedSchedule(schedules, columns[part], grouping.representatives.take(members)),
                grouping,
                members,
            )


def _spans(sizes: Ints, elements: int) -> Iterator[slice]:
    """Cut consecutive columns, whose ``sizes`` tend to fall, into spans of about ``elements``.

    A span ends sooner where its shorter columns would need too much padding. Each but the last is a
    whole number of SIMD vectors wide.
    """
    first = 0
    while first < len(sizes):
        ahead = sizes[first : first + elements // int(sizes[first])]
        stored = np.maximum.accumulate(ahead) * np.arange(1, len(ahead) + 1)
        width = int(((stored <= elements) & (stored - np.cumsum(ahead) <= _MOST_PADDING)).sum())
        vectors = max(-(-width // SIMD_WIDTH), 1)
        last = min(first + vectors * SIMD_WIDTH, len(sizes))
        yield slice(first, last)
        first = last
