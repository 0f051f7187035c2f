"""A basis laid on a grid: for lanes of their own, or once for lanes that share their timing."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ultimo.engine.arrays import Floats, Ints
from ultimo.engine.basis import Basis
from ultimo.engine.chain import Chain, chain_of
from ultimo.engine.flows import Discounts, Flow, flows_of
from ultimo.engine.grid import Grid
from ultimo.engine.linked import free_of_links, refund_flows
from ultimo.engine.model import Model
from ultimo.engine.one_state import AT_MASS, AT_NODE, DURING, swept_values
from ultimo.engine.policies import Policies, Stream
from ultimo.engine.spread import Spread
from ultimo.engine.thiele import Reserves, solve_backward

_SLOTS = {"before": AT_NODE, "after": AT_NODE, "during": DURING, "mass": AT_MASS}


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
        flows = flows_of(free_of_links(model.payments(basis)), chain, discounts)
        return cls(chain, discounts, (*flows, *refund_flows(model.product, chain, discounts)))

    @cached_property
    def payments(self) -> tuple[Floats, Ints]:
        """The flows of one state as ``swept_values`` takes them."""
        worth = np.empty((len(self.flows), 2, *self.chain.grid.start.shape))
        kinds = np.empty((len(self.flows), 2), dtype=np.int64)
        for flow, own, kind in zip(self.flows, worth, kinds, strict=True):
            own[:] = flow.amount * flow.discount
            own[:, 0] *= flow.slot != "before"
            alike = [edge for edge in self.chain.edges if flow.slot in edge.rates]
            kind[:] = _SLOTS[flow.slot], alike.index(flow.edge) if flow.edge else -1
        return worth, kinds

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

    @cached_property
    def steps(self) -> Ints:
        """How many steps each timing needs."""
        return np.asarray((self.grid.length > 0).sum(axis=0) + 1)

    def layout(self, basis: Basis) -> Layout:
        if id(basis) not in self._layouts:
            self._layouts[id(basis)] = basis, Layout.of(self.model, basis, self.grid)
        return self._layouts[id(basis)][1]


@dataclass(frozen=True, eq=False)
class Sharing:
    """Lanes that take their grid and payments from some ``timings``."""

    timings: Timings
    spread: Spread
    grid: Grid

    @classmethod
    def of(cls, timings: Timings, columns: Ints, risks: Policies) -> "Sharing":
        """For ``risks`` whose timings are in these increasing ``columns``."""
        first, last = int(columns[0]), int(columns[-1]) + 1
        starts = np.searchsorted(columns, np.arange(first, last + 1))
        spread = Spread(int(timings.steps[first:last].max()), first, starts)
        return cls(timings, spread, spread.grid(timings.grid, risks))

    def values(self, basis: Basis) -> list[tuple[Flow, Floats]] | None:
        """Each flow with its value by lane, if one state and small rates allow a single sweep."""
        if len(self.timings.model.product.live_states) > 1:
            return None
        common, edges = self.timings.layout(basis), self._chain(basis).edges
        rates = [edge.intensity for edge in edges if edge.intensity is not None]
        masses = [edge.mass for edge in edges if edge.mass is not None]
        if not rates:
            return None
        arrays = _stacked(rates), _stacked(masses), self.grid.length
        values = swept_values(*arrays, *common.payments, self.spread.first, self.spread.starts)
        return None if values is None else list(zip(common.flows, values, strict=True))

    def _chain(self, basis: Basis) -> Chain:
        alike = self.timings.layout(basis).chain, self.spread
        return chain_of(self.timings.model.product, basis, self.grid, alike=alike)

    def layout(self, basis: Basis) -> Layout:
        """The same as ``Layout.of``."""
        common, chain = self.timings.layout(basis), self._chain(basis)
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


def _stacked(arrays: list[Floats]) -> Floats:
    if len(arrays) > 1:
        return np.stack(arrays)
    return arrays[0][None] if arrays else np.empty((0, 0, 0))
