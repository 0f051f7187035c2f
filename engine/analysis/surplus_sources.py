"""The surplus that emerges in each step, by source.

Hacariz, Kleinow and Macdonald, equations (76) and (109), extended to several states, to payments at
dates and to masses. With V the valuation's reserve, R its sum at risk, δ the force of interest, μ
an intensity, β the rate of bonus, k the value of the benefits that earn it, and the superscripts L
and M for valuation and experience, a life in a state earns surplus at the rate

    (δ^M − δ^L) V + Σ (μ^L − μ^M) R + (payments^L − payments^M) − (β^M − β^L) k.

Every term is integrated on its own and discounted on the experience basis. What they leave of the
step's whole surplus, which comes from the balance sheets at its ends, is ``unexplained``.
"""

from collections.abc import Iterable
from functools import cache, reduce
from typing import Protocol

import numpy as np

from ultimo.engine.analysis.step_sums import StepSums, cubic_slopes
from ultimo.engine.analysis.sums_at_risk import Event, by_event, is_stiff, rates_of
from ultimo.engine.analysis.valuation_reserve import ValuationReserve
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.products.transitions import Transition
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis

_CASH_SOURCES = {
    "premium": "loading",
    "benefit": "benefits",
    "expense": "expenses",
    "commission": "expenses",
}


class Lives(Protocol):
    """The weights of the states: probabilities, or the indicators of given life histories."""

    @property
    def at_nodes(self) -> Floats:
        """The weight of each state at each node, [state, step, model point]."""

    def exposure(self, timing: Timing, state: int) -> Floats:
        """The weight of a payment with this timing in this state, as in ``Probabilities``."""


def source_of(transition: Transition) -> str:
    """The name of a transition as a source of surplus, such as ``alive -> dead``."""
    return f"{transition.source} -> {transition.target}"


def by_step(values: Floats, timing: Timing) -> Floats:
    """Sum amounts of one timing into the steps that they belong to, [step, model point].

    What is paid before the value at a node belongs to the step that ends there.
    """
    if timing == Timing.BEFORE_VALUE:
        return np.concatenate([values[1:], np.zeros_like(values[:1])])
    return np.asarray(values[0] + values[1]) if timing == Timing.WITHIN_STEP else values


class SurplusAnalysis:
    """The surplus of one policy of each model point, by source and step.

    ``sources`` are present values on the experience basis, [step, model point], with a gain
    positive. ``at_starts`` is the part of their sum that arises at the very start of a step. It is
    found only for terminal bonus, and is otherwise 0.
    """

    def __init__(
        self,
        valuation_reserve: ValuationReserve,
        actual: DiscretisedBasis,
        lives: Lives,
        surprise: Floats | float = 0.0,
    ) -> None:
        """Compare a valuation with the experience ``actual``, for the given ``lives``.

        The experience's cash flows are for one unit of each amount driver. ``surprise`` is for life
        histories: the discounted rise in the reserve that transitions were expected to cause in
        each step, less the rise that they did cause.
        """
        self._valuation_reserve, self._actual, self._lives = valuation_reserve, actual, lives
        self._grid, self.states = actual.chain.grid, actual.chain.states
        self._state_count = len(self.states.product_states)
        values = self._values = valuation_reserve.on(actual.chain)
        self._sums, self._rows = (
            StepSums(self._grid.start.shape),
            dict[tuple[str, bool, bool], int](),
        )
        self._with_starts = valuation_reserve.declared.terminal_share > 0
        self._exposure = cache(lives.exposure)
        self._rates = {
            (edge.transition, edge.source, timing): rate
            for edge, timing, rate in rates_of(actual.chain)
        }
        self._excesses: dict[tuple[int, int], Floats] = {}
        self._assumed_events: set[Event] = set()
        for copy in self.states.copies:
            self._add_valuation(copy.first, copy.pays)
        self._add_experience()
        self.sources: dict[str, Floats] = {}
        self.at_starts: Floats | float = 0.0
        # A step's whole surplus is the fall in the reserve less the outgo, which the sources share.
        rest = np.einsum("snp,snp->np", lives.at_nodes, values.at) * actual.discounts.nodes
        rest[:-1] -= rest[1:].copy()
        rest -= surprise
        totals = self._sums.totals(len(self._rows))
        for (source, is_paid, is_at_start), gain in zip(self._rows, totals, strict=True):
            if not is_paid:
                rest -= gain
            if is_at_start:
                self.at_starts = self.at_starts + gain
            if self.sources.setdefault(source, gain) is not gain:
                self.sources[source] += gain
        self._assign_remainder(rest)

    def _slope(self, start: Floats, points: Floats, end: Floats) -> Floats:
        """The yearly slope at the Gauss points of the cubic through these values of each step."""
        return cubic_slopes(start, points, end, self._grid.length)

    @cached_property
    def _excess_interest(self) -> tuple[Floats, Floats]:
        """The interest earned beyond the valuation's on a reserve of 1, discounted.

        The first array is a yearly rate at the Gauss points, with its sign reversed. The second is
        an amount at the end of each step, where a discount factor jumps.
        """
        own, assumed = self._actual.discounts, self._valuation_reserve.discretised.discounts
        end = left = own.ends / assumed.ends
        if not (own.interest.is_continuous and assumed.interest.is_continuous):
            time = self._grid.end - self._grid.policies.duration - NUDGE
            left = own.interest.discount(time) / assumed.interest.discount(time)
            left = np.where(np.abs(left - end) > 1e-7 * end, left, end)
        slope = self._slope(own.nodes / assumed.nodes, own.points / assumed.points, left)
        slope *= assumed.points
        return slope, (left - end) * assumed.ends

    def _add(
        self, source: str, state: int, timing: Timing, *factors: Floats, sign: int = 1,
        is_paid: bool = False,
    ) -> None:  # fmt: skip
        """Add to a source a discounted gain of the lives in a state: the product of ``factors``.

        One that ``is_paid`` is a payment of the experience, and so leaves the balance sheet too.
        """
        key = source, is_paid, self._with_starts and timing is Timing.AFTER_VALUE
        row = self._rows.setdefault(key, len(self._rows))
        self._sums.add(row, timing, sign, *factors, self._exposure(timing, state))

    def _add_valuation(self, shift: int, kinds: tuple[DriverKind, ...]) -> None:
        """Add the terms of the valuation's interest, bonus, payments and transitions.

        They are for the copy of the product's states that starts at the position ``shift``, in
        which the amount drivers of these ``kinds`` are paid.
        """
        valuation_reserve, values, grid = self._valuation_reserve, self._values, self._grid
        cash_flows, (smooth, jump) = valuation_reserve.cash_flows(kinds), self._excess_interest
        discounts, has_jumps = self._actual.discounts, jump.any()
        for state in range(shift, shift + self._state_count):
            reserve = values.points[:, state]
            self._add("interest", state, Timing.WITHIN_STEP, reserve, smooth, sign=-1)
            if has_jumps:
                self._add("interest", state, Timing.AT_MASSES, jump, values.ends[state])
        for deviation in valuation_reserve.deviations_of(kinds):
            rate = self._slope(*map(deviation.factor, (grid.start, grid.points, grid.end)))
            rate *= -discounts.points
            for j in range(self._state_count):
                cost = rate, deviation.values.points[:, j]
                self._add("cost_of_bonus", j + shift, Timing.WITHIN_STEP, *cost)
        for own in (cash_flow for cash_flow in cash_flows if cash_flow.edge is None):
            source, discount = _CASH_SOURCES[own.category], discounts.at(own.timing)
            self._add(source, own.state + shift, own.timing, own.amount, discount)
        sums = by_event(cash_flows)
        for edge, timing, rate in rates_of(valuation_reserve.discretised.chain):
            state, paid = edge.source + shift, sums.get((edge.transition, edge.source, timing), [])
            event, discount = (edge.transition, state, timing), discounts.at(timing)
            self._assumed_events.add(event)
            # The sum at risk goes in part by part, which spares forming it for every state.
            at_risk = [(sign, (own,)) for sign, own in values.rise_parts(edge, timing, shift)]
            parts = [*at_risk, *((1, (own.amount, *self._delays(own))) for own in paid)]
            excess = self._excess(rate, self._rates.get(event))
            for sign, part in parts:
                source = source_of(edge.transition)
                self._add(source, state, timing, excess, *part, discount, sign=sign)
                if timing == Timing.AT_MASSES and has_jumps:
                    self._add("interest", state, timing, jump, rate, *part, sign=sign)
            for own in paid if event in self._rates else ():
                at_payment = reduce(np.multiply, self._delays(own), discount)
                self._add_sum(own, state, at_payment, self._rates[event])

    def _excess(self, assumed: Floats, actual: Floats | None) -> Floats:
        """A rate of the valuation less the experience's, which the copies of a state share."""
        if (key := (id(assumed), id(actual))) not in self._excesses:
            self._excesses[key] = assumed if actual is None else assumed - actual
        return self._excesses[key]

    def _delays(self, cash_flow: CashFlow) -> list[Floats]:
        """The valuation's discount from an event to its payment, unless that is made at once."""
        discounts = self._valuation_reserve.discretised.discounts
        is_late = cash_flow.paid is not None
        return [cash_flow.discount / discounts.at(cash_flow.timing)] if is_late else []

    def _add_sum(
        self,
        cash_flow: CashFlow,
        state: int,
        discount: Floats,
        *weights: Floats,
        is_paid: bool = False,
    ) -> None:
        """Add a sum that is valued on a transition, or subtract one that ``is_paid`` on it.

        It is multiplied by the ``weights``, and the interest until it is paid goes to ``interest``.
        """
        place, factors = (state, cash_flow.timing), (cash_flow.amount, *weights)
        sign, at_payment = -1 if is_paid else 1, discount
        if cash_flow.paid is not None:
            at_payment = self._actual.discounts.interest.discount(cash_flow.paid)
            waiting = discount - at_payment
            self._add("interest", *place, *factors, waiting, sign=sign, is_paid=is_paid)
        source = _CASH_SOURCES[cash_flow.category]
        self._add(source, *place, *factors, at_payment, sign=sign, is_paid=is_paid)

    def _units(self, driver: AmountDriver) -> Floats | None:
        """The units of a driver that one policy holds, [step, model point]; None if none does."""
        held = self._grid.policies.weight(driver)
        return np.tile(held, (len(self._grid.start), 1)) if held.any() else None

    def _add_experience(self) -> None:
        """Subtract the experience's payments.

        A transition that the valuation leaves out is charged with its whole sum at risk.
        """
        units = cache(self._units)
        for own in self._actual.cash_flows:
            if (held := units(own.driver)) is None:
                continue
            factors = own.state, own.timing, own.amount, own.discount, held
            if own.edge is None or own.rate is None:
                self._add(_CASH_SOURCES[own.category], *factors, sign=-1, is_paid=True)
            elif (own.edge.transition, own.state, own.timing) in self._assumed_events:
                self._add_sum(own, own.state, own.discount, own.rate, held, is_paid=True)
            else:  # to leave a transition out is to assume that it pays the reserve (Cantelli)
                self._add(source_of(own.edge.transition), *factors, own.rate, sign=-1, is_paid=True)
        for edge, timing, rate in rates_of(self._actual.chain):
            if (edge.transition, edge.source, timing) not in self._assumed_events:
                for sign, reserve in self._values.rise_parts(edge, timing):
                    cost = rate, reserve, self._actual.discounts.at(timing)
                    self._add(source_of(edge.transition), edge.source, timing, *cost, sign=-sign)

    def _assign_remainder(self, rest: Floats) -> None:
        """Assign the ``rest`` of each step's surplus, which no source has explained so far."""
        if self._valuation_reserve.valuation.premium == "paid_up":
            # These values solve no Thiele equation; the premium that they imply is (104).
            self.sources["loading"] = self.sources.get("loading", 0.0) + rest
            rest = np.zeros_like(rest)
        chains = (self._valuation_reserve.discretised.chain, self._actual.chain)
        stiff = np.nonzero(np.logical_or(*(is_stiff(chain, 0.5) for chain in chains)))
        rates = [
            (edge, edge.intensity[1][stiff])
            for chain in chains
            for edge in chain.edges
            if edge.intensity is not None
        ]
        if len(stiff[0]):
            # The error of such a step lies in its fastest transition, which so gets the rest.
            fastest = np.argmax([rate for _, rate in rates], axis=0)
            for k in np.unique(fastest):
                steps, model_points = (axis[fastest == k] for axis in stiff)
                source = self.sources[source_of(rates[k][0].transition)]
                source[steps, model_points] += rest[steps, model_points]
            rest[stiff] = 0.0
        self.sources["unexplained"] = rest


def in_order(sources: Iterable[str]) -> list[str]:
    """Sort sources for a report: the outset, interest, the transitions, and then the others."""
    later = ("loading", "benefits", "expenses", "cost_of_bonus", "cash_bonus", "terminal_bonus")
    rank = {
        "outset": -2,
        "interest": -1,
        **{s: k + 1 for k, s in enumerate((*later, "martingale", "unexplained"))},
    }
    return sorted(sources, key=lambda source: (rank.get(source, 0), source))
