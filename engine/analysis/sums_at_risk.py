"""State-wise reserves at all the times of a grid, and sums at risk.

The sum at risk on a transition from state j to state k is R = b_jk + V_k − V_j: the sum that is
paid, plus the reserve that is set up, less the reserve that is released.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.policies import AmountDriver, Policies
from ultimo.engine.products.transitions import Transition
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import EXIT, Chain, Edge
from ultimo.engine.solver.thiele import Reserves
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis

Event = tuple[Transition, int, Timing]
"""A transition out of a state of a chain, by its intensity or by its masses."""

_SIDES = {"before": "just_before", "at": "at_nodes", "after": "just_after", "points": "at_points"}


@dataclass(frozen=True, eq=False)
class StateValues:
    """State-wise reserves on a grid, in money of their own time.

    They are [state, step, model point], and each array is worked out by ``side`` from its name when
    it is first read.
    """

    side: Callable[[str], Floats]

    @classmethod
    def of(cls, reserves: Reserves) -> "StateValues":
        """The values of a solution of Thiele's equation."""
        return cls(lambda name: np.asarray(getattr(reserves, _SIDES[name])))

    @classmethod
    def combine(cls, function: Callable[..., Floats], *parts: "StateValues") -> "StateValues":
        """Apply a function to the arrays of several ``parts``, for each of the four sides."""
        return cls(lambda name: function(*(getattr(part, name) for part in parts)))

    def times(self, at_nodes: Floats, at_points: Floats) -> "StateValues":
        """These values times a continuous factor, which is given at the nodes and Gauss points."""
        factors = StateValues(lambda name: at_points[:, None] if name == "points" else at_nodes)
        return self.combine(np.multiply, self, factors)

    @cached_property
    def before(self) -> Floats:
        """V(t-) at the nodes, before all payments that are due then."""
        return self.side("before")

    @cached_property
    def at(self) -> Floats:
        """V(t) at the nodes, after the benefits and before the premiums that are due then."""
        return self.side("at")

    @cached_property
    def after(self) -> Floats:
        """V(t+) at the nodes, after all payments that are due then."""
        return self.side("after")

    @cached_property
    def points(self) -> Floats:
        """V at the Gauss points, which are a further first axis."""
        return self.side("points")

    def __add__(self, other: "StateValues") -> "StateValues":
        """The reserves of both sets of cash flows together."""
        return self.combine(np.add, self, other)

    @cached_property
    def ends(self) -> Floats:
        """V(t-) at the end of each step, after its masses."""
        return np.concatenate([self.before[:, 1:], np.zeros_like(self.before[:, :1])], axis=1)

    def at_timing(self, timing: Timing, state: int) -> Floats:
        """A state's reserve at a transition: at the Gauss points within a step, else at its end."""
        return self.points[:, state] if timing == Timing.WITHIN_STEP else self.ends[state, :]

    def rise(self, edge: Edge, timing: Timing, shift: int = 0) -> Floats:
        """The reserve that a transition sets up, less the reserve that it releases.

        ``shift`` is added to the edge's states, to read a free or weighted copy of them. An edge
        that is no decrement releases nothing.
        """
        return np.asarray(sum(sign * own for sign, own in self.rise_parts(edge, timing, shift)))

    def rise_parts(self, edge: Edge, timing: Timing, shift: int = 0) -> list[tuple[int, Floats]]:
        """The reserves that make up the ``rise``, each with its sign."""
        states = [(1, edge.target)] if edge.target != EXIT else []
        states += [(-1, edge.source)] if edge.is_decrement or edge.target == EXIT else []
        return [(sign, self.at_timing(timing, state + shift)) for sign, state in states]


def in_money(cash_flows: Iterable[CashFlow], policies: Policies) -> list[CashFlow]:
    """Scale unit cash flows to one policy of each model point, and drop those that none holds."""
    held: dict[AmountDriver, Floats | None] = {}
    scaled, amounts = [], dict[tuple[int, AmountDriver], tuple[Floats, Floats]]()
    for cash_flow in cash_flows:
        if (driver := cash_flow.driver) not in held:
            units = policies.weight(driver)
            held[driver] = units if units.any() else None
        if (weight := held[driver]) is not None:
            # The states and their copies share an array of amounts, and so can share its multiple.
            if (key := (id(cash_flow.amount), driver)) not in amounts:
                amounts[key] = cash_flow.amount, cash_flow.amount * weight
            scaled.append(replace(cash_flow, amount=amounts[key][1]))
    return scaled


def rates_of(chain: Chain) -> Iterator[tuple[Edge, Timing, Floats]]:
    """Every intensity and every array of masses of a chain, with its edge and its timing."""
    return ((edge, timing, rate) for edge in chain.edges for timing, rate in edge.rates.items())


def by_event(cash_flows: Iterable[CashFlow]) -> dict[Event, list[CashFlow]]:
    """The cash flows that are paid on transitions, by transition, source state and timing."""
    found: dict[Event, list[CashFlow]] = {}
    for cash_flow in cash_flows:
        if cash_flow.edge is not None:
            found.setdefault(
                (cash_flow.edge.transition, cash_flow.state, cash_flow.timing), []
            ).append(cash_flow)
    return found


def is_stiff(chain: Chain, hazard: float) -> Flags:
    """The steps in which some state's ``hazards_of`` reach a ``hazard``, [step, model point]."""
    return np.asarray(hazards_of(chain).max(axis=0) >= hazard)


def hazards_of(chain: Chain) -> Floats:
    """The intensity of leaving a state times the step's length, [state, step, model point]."""
    leaving = np.zeros((len(chain.states), *chain.grid.start.shape))
    for edge in chain.edges:
        if edge.intensity is not None and edge.is_decrement and edge.target != edge.source:
            leaving[edge.source] += edge.intensity[-1]
    leaving *= chain.grid.length
    return leaving


@dataclass(frozen=True, eq=False)
class SumAtRisk:
    """The sum at risk on an ``edge``, for its intensity or its masses, which are ``rate``.

    It has two parts, both discounted to the valuation date: the sum ``paid``, and the ``rise`` in
    the reserve. They are [step, model point], after an axis of Gauss points for an intensity.
    """

    edge: Edge
    timing: Timing
    rate: Floats
    paid: Floats
    rise: Floats


def sums_at_risk_of(discretised: DiscretisedBasis, values: StateValues) -> Iterator[SumAtRisk]:
    """The sums at risk of a basis with cash flows in money, against the reserves ``values``.

    The reserves may be those of another basis.
    """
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
