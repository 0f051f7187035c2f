"""Values by state at all the times of a grid, and the sums that transitions put at risk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.products.policies import Policies, Stream
from ultimo.engine.products.product import Transition
from ultimo.engine.solver.cash_flows import Flow, Slot
from ultimo.engine.solver.markov_chain import EXIT, Chain, Edge
from ultimo.engine.solver.thiele import Reserves, solve_backward
from ultimo.engine.valuation.discretised_basis import Layout

Event = tuple[Transition, int, Slot]
"""A transition out of a state of a chain, by its intensity or by its masses."""


@dataclass(frozen=True, eq=False)
class Statewise:
    """V(t-), V(t) and V(t+) at the nodes, [state, step, lane], and V at the Gauss ``points``.

    They are in money of their own time.
    """

    before: Floats
    at: Floats
    after: Floats
    points: Floats

    @classmethod
    def of(cls, reserves: Reserves) -> "Statewise":
        return cls(reserves.just_before, reserves.at_nodes, reserves.just_after, reserves.at_points)

    @classmethod
    def combine(cls, function: Callable[..., Floats], *parts: "Statewise") -> "Statewise":
        """A function of several values, time by time."""
        sides = ("before", "at", "after", "points")
        return cls(*(function(*(getattr(part, side) for part in parts)) for side in sides))

    def __add__(self, other: "Statewise") -> "Statewise":
        return self.combine(np.add, self, other)

    @cached_property
    def ends(self) -> Floats:
        """V(t-) at the end of each step, after its masses."""
        return np.concatenate([self.before[:, 1:], np.zeros_like(self.before[:, :1])], axis=1)

    def in_slot(self, slot: Slot, state: int) -> Floats:
        return self.points[:, state] if slot == "during" else self.ends[state, :]

    def rise(self, edge: Edge, slot: Slot, shift: int = 0) -> Floats:
        """The reserve that an edge sets up less what it releases, in the states from ``shift``."""
        released = self.in_slot(slot, edge.source + shift)
        if edge.target == EXIT:
            return -released
        set_up = self.in_slot(slot, edge.target + shift)
        return set_up - released if edge.drains else set_up


def in_money(flows: Iterable[Flow], policies: Policies) -> list[Flow]:
    """Unit flows times what one policy of each lane holds of them."""
    weighted = ((flow, policies.weight(flow.stream)) for flow in flows)
    return [replace(flow, amount=flow.amount * held) for flow, held in weighted if held.any()]


def rates_of(chain: Chain) -> Iterator[tuple[Edge, Slot, Floats]]:
    """Every intensity and every array of masses of a chain."""
    return ((edge, slot, rate) for edge in chain.edges for slot, rate in edge.rates.items())


def by_event(flows: Iterable[Flow]) -> dict[Event, list[Flow]]:
    """The flows that are paid on transitions."""
    found: dict[Event, list[Flow]] = {}
    for flow in flows:
        if flow.edge is not None:
            found.setdefault((flow.edge.transition, flow.state, flow.slot), []).append(flow)
    return found


def is_stiff(chain: Chain, hazard: float = 2.0) -> Flags:
    """Where the ``hazard`` of leaving a state is reached within a step, [state, step, lane].

    Values then change too fast for the Gauss points to follow them.
    """
    return np.asarray(chain.generator[1, : len(chain.states)] * chain.grid.length <= -hazard)


@dataclass(frozen=True, eq=False)
class Risk:
    """The discounted sum ``paid`` on an edge, and the ``rise`` in the reserve, in one slot."""

    edge: Edge
    slot: Slot
    rate: Floats
    paid: Floats
    rise: Floats


def risks(layout: Layout, values: Statewise) -> Iterator[Risk]:
    """The sums at risk of a layout in money, against reserves that need not be its own."""
    sums = by_event(layout.flows)
    for edge, slot, rate in rates_of(layout.chain):
        discount = layout.discounts.points if slot == "during" else layout.discounts.ends
        paid = np.zeros_like(discount)
        for flow in sums.get((edge.transition, edge.source, slot), ()):
            paid += flow.amount * flow.discount
        yield Risk(edge, slot, rate, paid, values.rise(edge, slot) * discount)


def hattendorff(layout: Layout, values: Statewise) -> Floats:
    """The variance of the gains and losses on transitions after each node, [state, step, lane].

    By Hattendorff's theorem it is the expected integral of the intensities times the squares of the
    discounted sums at risk. Masses m at one date add Σ m R² − (Σ m R)².
    """
    chain, discounts, stream = layout.chain, layout.discounts, Stream(None, "kept")
    stiff, ones = is_stiff(chain), np.ones_like(chain.grid.start)
    at_start = replace(values, points=np.broadcast_to(values.after, values.points.shape))
    squares: list[Flow] = []
    means: dict[int, Floats] = {}
    for risk in risks(layout, values):
        state, at_risk = risk.edge.source, risk.paid + risk.rise
        if risk.slot == "mass":
            means[state] = means.get(state, 0.0) + risk.rate * at_risk
        elif stiff[state].any():
            early = risk.paid + at_start.rise(risk.edge, "during") * discounts.nodes
            at_risk = np.where(stiff[state], early, at_risk)
        squares.append(Flow("benefit", stream, state, risk.slot, at_risk**2, ones, risk.edge))
    squares += [Flow("benefit", stream, j, "mass", -np.square(m), ones) for j, m in means.items()]
    variance = solve_backward(chain, discounts, squares).discounted
    return np.maximum(variance, 0.0) / discounts.nodes**2
