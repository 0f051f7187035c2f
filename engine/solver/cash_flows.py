"""Payments laid on a grid, with their discount factors."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import INSIDE, INSTANT, NUDGE, TOLERANCE
from ultimo.engine.numerics.vector_math import exp
from ultimo.engine.products.payments import Annuity, LumpSum, OnTransition, Payment
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.solver.escalation import escalation
from ultimo.engine.solver.markov_chain import Chain, Edge
from ultimo.vocabulary import Category


@dataclass(frozen=True, eq=False)
class CashFlow:
    """A payment in one state of a chain, per unit of its stream. Outgo is positive.

    The slot says when it is made: at a node, ``before`` or ``after`` the value is taken there;
    ``during`` a step, as a yearly rate or a sum on the intensity of an ``edge``; or as a sum on
    that edge's ``mass``. ``amount`` and ``discount`` (to the valuation date) are [step, lane], or
    [point, step, lane] where they vary during a step. ``paid`` gives the times of payment of
    sums that are not paid at once, with a date at the edge of a period just inside that period.

    ``payment`` is the contract's or the basis's payment, if the flow comes from one. A flow that
    ``ends_period`` is a benefit, or its expense, of the time up to its node: it is paid ``before``
    the value there, unless the valuation takes it to be still unpaid.
    """

    category: Category
    driver: AmountDriver
    state: int
    timing: Timing
    amount: Floats
    discount: Floats
    edge: Edge | None = None
    paid: Floats | None = None
    payment: Payment | None = None
    ends_period: bool = False

    @cached_property
    def rate(self) -> Floats | None:
        """The intensity or probability of the event that is paid on."""
        if self.edge is None:
            return None
        return self.edge.intensity if self.timing == Timing.WITHIN_STEP else self.edge.mass

    @property
    def by_point(self) -> tuple[Floats, Floats, Floats]:
        """Rate (empty if none), amount and discount for kernels: [point or 1, step, lane]."""
        shape = self.amount.shape[-2:]
        rate = np.empty((0, *shape)) if self.rate is None else self.rate.reshape(-1, *shape)
        return rate, self.amount.reshape(-1, *shape), self.discount.reshape(-1, *shape)

    @property
    def value(self) -> Floats:
        """The expected discounted payment of a life in the state."""
        value = self.amount * self.discount
        return value if self.rate is None else value * self.rate


@dataclass(frozen=True, eq=False)
class Discounts:
    """Discount factors to the valuation date on a grid, each worked out once."""

    interest: Interest
    grid: Grid
    _periods: dict[tuple[int, bool], tuple[Floats, Floats]] = field(default_factory=dict)

    @cached_property
    def nodes(self) -> Floats:
        return self.interest.discount(self.grid.time)

    @cached_property
    def ends(self) -> Floats:
        return np.concatenate([self.nodes[1:], self.nodes[-1:]])

    @cached_property
    def points(self) -> Floats:
        return self.interest.discount(self.grid.points - self.grid.policies.duration)

    def period(self, frequency: int, at_end: bool) -> tuple[Floats, Floats]:
        """Times (as ``CashFlow.paid``) and factors of the start or end of each step's period."""
        if (frequency, at_end) not in self._periods:
            policies = self.grid.policies
            time, clocks = np.empty_like(self.grid.middle), (policies.term, policies.duration)
            _period_edge(self.grid.middle, float(frequency), float(at_end), *clocks, time)
            inside = time + (-INSIDE if at_end else INSIDE)
            self._periods[frequency, at_end] = inside, self.interest.discount(time)
        return self._periods[frequency, at_end]


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedDiscounts(Discounts):
    """Discount factors that ``copy`` takes from the ``common`` ones of the shared schedules."""

    common: Discounts
    copy: Callable[[Floats], Floats]

    @cached_property
    def nodes(self) -> Floats:
        """The factors at the start of each step, [step, model point]."""
        return self.copy(self.common.nodes)

    @cached_property
    def points(self) -> Floats:
        """The factors at the Gauss points, [point, step, model point]."""
        return self.copy(self.common.points)

    def period(self, frequency: int, at_end: bool) -> tuple[Floats, Floats]:
        """The same as ``Discounts.period``."""
        times, factors = self.common.period(frequency, at_end)
        return self.copy(times), self.copy(factors)


def discretise_payments(
    payments: Iterable[Payment], chain: Chain, discounts: Discounts, *, benefits_paid: bool = True
) -> tuple[CashFlow, ...]:
    """Lay payments on a chain's grid.

    Without ``benefits_paid``, the value at a node is taken before all payments that are due then.
    """
    cash_flows: list[CashFlow] = []
    for payment in payments:
        if isinstance(payment, OnTransition):
            cash_flows += _on_transition(payment, chain, discounts)
            continue
        for usual_timing, amount in _in_state(payment, chain.grid):
            ends_period = usual_timing == Timing.BEFORE_VALUE
            timing = Timing.AFTER_VALUE if ends_period and not benefits_paid else usual_timing
            discount = discounts.points if timing == Timing.WITHIN_STEP else discounts.nodes
            for state in payment.states:
                own = _once(payment, state, chain.grid, amount)
                if timing == Timing.AFTER_VALUE:
                    _wait_for_shock(own, chain.grid)
                place = (payment.category, payment.driver, chain.states.index(state), timing)
                cash_flows.append(
                    CashFlow(*place, own, discount, payment=payment, ends_period=ends_period)
                )
    return tuple(cash_flows)


def _once(payment: Payment, state: str, grid: Grid, amount: Floats) -> Floats:
    """The amounts of a claim expense, without those for which another one is charged."""
    if not payment.unless:
        return amount
    when = grid.middle
    if isinstance(payment, Annuity) and not payment.is_smooth:
        when = grid.start + (NUDGE if payment.in_advance else -NUDGE)
    return amount * ~_is_any_due(payment.unless, state, grid, when)


def _is_any_due(payments: Iterable[Payment], state: str, grid: Grid, when: Floats) -> Flags:
    """Where a lump sum falls due in a state, or another payment runs at the durations ``when``."""
    found = np.zeros(grid.start.shape, dtype=bool)
    for payment in (payment for payment in payments if state in payment.states):
        if isinstance(payment, LumpSum):
            is_due = np.any([amount != 0 for _, amount in _in_state(payment, grid)], axis=0)
        else:
            start, stop = payment.window(grid.policies)
            is_paid = escalation(payment, grid.policies, when, start) != 0
            is_due = (when > start) & (when < stop) & is_paid
        found |= is_due & ~_is_any_due(payment.unless, state, grid, when)
    return found


def timing_weights(grid: Grid, first: Ints | int, last: Ints) -> dict[Timing, Floats | Flags]:
    """What sums the values of a state's flows from the node ``first`` to the node ``last``."""
    node = np.arange(len(grid.start))[:, None]
    inside = (node >= first) & (node < last)
    return {
        Timing.AFTER_VALUE: inside,
        Timing.BEFORE_VALUE: (node > first) & (node <= last),
        Timing.WITHIN_STEP: inside * grid.length / 2,
    }


def _wait_for_shock(amount: Floats, grid: Grid) -> None:
    """Move what is due on the valuation date behind a shock on that date."""
    model_points = np.flatnonzero(grid.now < len(amount))  # a grid of the past may end before it
    length = grid.length[grid.now[model_points], model_points]
    model_points = model_points[(length > 0) & (length < 2 * INSTANT)]
    now = grid.now[model_points]
    amount[now + 1, model_points] += amount[now, model_points]
    amount[now, model_points] = 0.0


def _in_state(payment: Payment, grid: Grid) -> Iterator[tuple[Timing, Floats]]:
    start, stop = payment.window(grid.policies)
    if isinstance(payment, LumpSum):
        first = payment.at.duration(grid.policies)
        number = ((first > start - TOLERANCE) & (first < stop + TOLERANCE)).astype(np.float64)
        # A sum at the end of the term belongs to the last policy year, and to the value then.
        at_term = first > grid.policies.term - TOLERANCE
        frequency, lean, is_after = 1, np.where(at_term, -NUDGE, NUDGE), at_term
    elif isinstance(payment, Annuity) and payment.frequency != "continuous":
        frequency, is_after = payment.frequency, np.zeros(len(start), dtype=bool)
        if payment.in_advance:
            first, number = start, np.ceil((stop - start - TOLERANCE) * frequency)
        else:
            first, number = start + 1 / frequency, np.floor((stop - start + TOLERANCE) * frequency)
        lean = np.full(len(start), (NUDGE if payment.in_advance else -NUDGE))
    else:
        yield (
            Timing.WITHIN_STEP,
            _running(payment, grid, grid.points if payment.inflation else grid.middle),
        )
        return
    if not ((number > 0) & (first + (number - 1) / frequency > grid.start[0] - TOLERANCE)).any():
        return
    instalment = payment.sign * payment.amount / frequency
    amount = grid.due(first, frequency, np.maximum(number, 0.0), instalment)
    if payment.changes_in_steps:
        amount *= escalation(payment, grid.policies, grid.start + lean, start)
    if payment.inflation:
        amount *= exp(grid.time, math.log1p(payment.inflation))
    if not payment.on_benefit_side or is_after.all():
        yield Timing.AFTER_VALUE, amount
    elif (first < TOLERANCE).any() or is_after.any():
        # Nothing is paid before the value at issue.
        after = amount * (is_after | (grid.start < TOLERANCE))
        yield Timing.BEFORE_VALUE, amount - after
        yield Timing.AFTER_VALUE, after
    else:
        yield Timing.BEFORE_VALUE, amount


def _on_transition(payment: OnTransition, chain: Chain, discounts: Discounts) -> Iterator[CashFlow]:
    grid = chain.grid
    for edge in chain.edges:
        move = edge.transition
        if move.source not in payment.states or move.target != payment.target:
            continue
        for timing in edge.rates:
            if payment.paid != "at_once":
                paid, discount = discounts.period(payment.frequency, payment.paid == "period_end")
                when = paid + grid.policies.duration if payment.inflation else grid.middle
            elif timing == Timing.WITHIN_STEP:
                paid, discount, when = None, discounts.points, grid.points
            else:
                paid, discount, when = None, discounts.ends, grid.end
            amount = _once(payment, move.source, grid, _running(payment, grid, when))
            place = (payment.category, payment.driver, edge.source, timing)
            yield CashFlow(*place, amount, discount, edge, paid, payment)


def _running(payment: Payment, grid: Grid, when: Floats) -> Floats:
    """The size of a payment that holds through each step, inflated to the durations ``when``."""
    start, stop = payment.window(grid.policies)
    amount = np.empty_like(grid.middle)
    _between(grid.middle, start, stop, float(payment.sign * payment.amount), amount)
    if payment.changes_in_steps:
        amount *= escalation(payment, grid.policies, grid.middle, start)
    if payment.inflation:
        amount = amount * exp(when - grid.policies.duration, math.log1p(payment.inflation))
    return amount


@kernel
def _between(middle: Floats, start: Floats, stop: Floats, amount: float, out: Floats) -> None:
    for n in range(len(middle)):
        for model_point in range(len(start)):
            inside = (middle[n, model_point] > start[model_point]) & (
                middle[n, model_point] < stop[model_point]
            )
            out[n, model_point] = amount if inside else 0.0


@kernel
def _period_edge(
    middle: Floats, frequency: float, shift: float, term: Floats, now: Floats, out: Floats
) -> None:
    for n in range(len(middle)):
        for model_point in range(len(now)):
            date = (np.floor(middle[n, model_point] * frequency) + shift) / frequency
            out[n, model_point] = min(date, term[model_point]) - now[model_point]
