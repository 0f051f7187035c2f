"""A basis laid on a grid: for lanes of their own, or once for lanes that share their timing."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.dependent_benefits import free_of_links, refund_flows
from ultimo.engine.grid.broadcast import Spread
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.products.policies import Policies, Stream
from ultimo.engine.solver.cash_flows import Discounts, Flow, flows_of
from ultimo.engine.solver.markov_chain import Chain, chain_of
from ultimo.engine.solver.thiele import Reserves, solve_backward
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True, eq=False)
class Layout:
    """One basis on a block's grid."""

    chain: Chain
    discounts: Discounts
    flows: tuple[Flow, ...]

    @classmethod
    def of(cls, model: Model, basis: Basis, grid: Grid) -> "Layout":
        """The product without its options and its payments of the reserve."""
        chain, discounts = chain_of(model.product, basis, grid), Discounts(basis.interest, grid)
        paid = model.benefits_paid
        flows = flows_of(free_of_links(model.payments(basis)), chain, discounts, benefits_paid=paid)
        refunds = refund_flows(model.product, chain, discounts, benefits_paid=paid)
        return cls(chain, discounts, (*flows, *refunds))

    def reserves(self, stream: Stream) -> Reserves:
        """The reserves of one unit of a stream."""
        flows = (flow for flow in self.flows if flow.stream == stream)
        return solve_backward(self.chain, self.discounts, flows)


@dataclass(frozen=True, eq=False)
class Timings:
    """A grid with one lane for each timing, on which each basis is laid once."""

    model: Model
    grid: Grid
    _layouts: dict[int, tuple[Basis, Layout]] = field(default_factory=dict)

    def layout(self, basis: Basis) -> Layout:
        if id(basis) not in self._layouts:
            self._layouts[id(basis)] = basis, Layout.of(self.model, basis, self.grid)
        return self._layouts[id(basis)][1]


@dataclass(frozen=True, eq=False)
class Sharing:
    """``risks`` that take their grid and payments from increasing ``columns`` of ``timings``."""

    timings: Timings
    columns: Ints
    risks: Policies

    @cached_property
    def spread(self) -> Spread:
        return Spread.of(self.timings.grid, self.columns)

    @cached_property
    def grid(self) -> Grid:
        return self.spread.grid(self.timings.grid, self.risks)

    def layout(self, basis: Basis) -> Layout:
        """The same as ``Layout.of``."""
        common, product = self.timings.layout(basis), self.timings.model.product
        chain = chain_of(product, basis, self.grid, alike=(common.chain, self.spread))
        edges, copies = dict(zip(common.chain.edges, chain.edges, strict=True)), dict[int, Floats]()

        def by_lane(values: Floats) -> Floats:
            if id(values) not in copies:
                copies[id(values)] = self.spread(values)
            return copies[id(values)]

        flows = (
            replace(
                flow,
                amount=by_lane(flow.amount),
                discount=by_lane(flow.discount),
                edge=flow.edge and edges[flow.edge],
                paid=None if flow.paid is None else by_lane(flow.paid),
            )
            for flow in common.flows
        )
        return Layout(chain, Discounts(basis.interest, self.grid), tuple(flows))
