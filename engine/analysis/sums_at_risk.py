"""Values by state at all the times of a grid, and the sums that transitions put at risk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.products.product import Transition
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import EXIT, Chain, Edge
from ultimo.engine.solver.thiele import Reserves, solve_backward
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis

Event = tuple[Transition, int, Timing]
"""A transition out of a state of a chain, by its intensity or by its masses."""


@dataclass(frozen=True, eq=False)
class StateValues:
    """V(t-), V(t) and V(t+) at the nodes, [state, step, lane], and V at the Gauss ``points``.

    They are in money of their own time.
    """

    before: Floats
    at: Floats
    after: Floats
    points: Floats

    @classmethod
    def of(cls, reserves: Reserves) -> "StateValues":
        return cls(reserves.just_before, reserves.at_nodes, reserves.just_after, reserves.at_points)

    @classmethod
    def combine(cls, function: Callable[..., Floats], *parts: "StateValues") -> "StateValues":
        """A function of several values, time by time."""
        sides = ("before", "at", "after", "points")
        return cls(*(function(*(getattr(part, side) for part in parts)) for side in sides))

    def __add__(self, other: "StateValues") -> "StateValues":
        return self.combine(np.add, self, other)

    @cached_property
    def ends(self) -> Floats:
        """V(t-) at the end of each step, after its masses."""
        return np.concatenate([self.before[:, 1:], np.zeros_like(self.before[:, :1])], axis=1)

    def at_timing(self, timing: Timing, state: int) -> Floats:
        return self.points[:, state] if timing == Timing.WITHIN_STEP else self.ends[state, :]

    def rise(self, edge: Edge, timing: Timing, shift: int = 0) -> Floats:
        """The reserve that an edge sets up less what it releases, in the states from ``shift``."""
        released = self.at_timing(timing, edge.source + shift)
        if edge.target == EXIT:
            return -released
        set_up = self.at_timing(timing, edge.target + shift)
        return set_up - released if edge.is_decrement else set_up


def in_money(cash_flows: Iterable[CashFlow], policies: Policies) -> list[CashFlow]:
    """Unit flows times what one policy of each lane holds of them."""
    weighted = ((cash_flow, policies.weight(cash_flow.driver)) for cash_flow in cash_flows)
    return [
        replace(cash_flow, amount=cash_flow.amount * held)
        for cash_flow, held in weighted
        if held.any()
    ]


def rates_of(chain: Chain) -> Iterator[tuple[Edge, Timing, Floats]]:
    """Every intensity and every array of masses of a chain."""
    return ((edge, timing, rate) for edge in chain.edges for timing, rate in edge.rates.items())


def by_event(cash_flows: Iterable[CashFlow]) -> dict[Event, list[CashFlow]]:
    """The flows that are paid on transitions."""
    found: dict[Event, list[CashFlow]] = {}
    for cash_flow in cash_flows:
        if cash_flow.edge is not None:
            found.setdefault(
                (cash_flow.edge.transition, cash_flow.state, cash_flow.timing), []
            ).append(cash_flow)
    return found


def is_stiff(chain: Chain, hazard: float = 2.0) -> Flags:
    """Where the ``hazard`` of leaving a state is reached within a step, [state, step, lane].

    Values then change too fast for the Gauss points to follow them.
    """
    return np.asarray(chain.generator[1, : len(chain.states)] * chain.grid.length <= -hazard)


@dataclass(frozen=True, eq=False)
class SumAtRisk:
    """The discounted sum ``paid`` on an edge, and the ``rise`` in the reserve, in one slot."""

    edge: Edge
    timing: Timing
    rate: Floats
    paid: Floats
    rise: Floats


def transition_risks(discretised: DiscretisedBasis, values: StateValues) -> Iterator[SumAtRisk]:
    """The sums at risk of a layout in money, against reserves that need not be its own."""
    sums = by_event(discretised.cash_flows)
    for edge, timing, rate in rates_of(discretised.chain):
        discount = (
            discretised.discounts.points
            if timing == Timing.WITHIN_STEP
            else discretised.discounts.ends
        )
        paid = np.zeros_like(discount)
        for cash_flow in sums.get((edge.transition, edge.source, timing), ()):
            paid += cash_flow.amount * cash_flow.discount
        yield SumAtRisk(edge, timing, rate, paid, values.rise(edge, timing) * discount)


def hattendorff(discretised: DiscretisedBasis, values: StateValues) -> Floats:
    """The variance of the gains and losses on transitions after each node, [state, step, lane].

    By Hattendorff's theorem it is the expected integral of the intensities times the squares of the
    discounted sums at risk. Masses m at one date add Σ m R² − (Σ m R)².
    """
    chain, discounts, driver = (
        discretised.chain,
        discretised.discounts,
        AmountDriver(None, DriverKind.KEPT),
    )
    stiff, ones = is_stiff(chain), np.ones_like(chain.grid.start)
    at_start = replace(values, points=np.broadcast_to(values.after, values.points.shape))
    squares: list[CashFlow] = []
    means: dict[int, Floats] = {}
    for risk in transition_risks(discretised, values):
        state, at_risk = risk.edge.source, risk.paid + risk.rise
        if risk.timing == Timing.AT_MASSES:
            means[state] = means.get(state, 0.0) + risk.rate * at_risk
        elif stiff[state].any():
            early = risk.paid + at_start.rise(risk.edge, Timing.WITHIN_STEP) * discounts.nodes
            at_risk = np.where(stiff[state], early, at_risk)
        squares.append(CashFlow("benefit", driver, state, risk.timing, at_risk**2, ones, risk.edge))
    squares += [
        CashFlow("benefit", driver, j, Timing.AT_MASSES, -np.square(m), ones)
        for j, m in means.items()
    ]
    variance = solve_backward(chain, discounts, squares).discounted
    return np.maximum(variance, 0.0) / discounts.nodes**2
