"""Discretising payments: their amounts, times and discount factors on a time grid."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.indexation import price_index
from ultimo.engine.products.payments import Annuity, ExpenseRule, LumpSum, OnTransition, Payment
from ultimo.engine.products.policies import AmountDriver, Policies
from ultimo.engine.solver.discounts import Discounts, undiscounted
from ultimo.engine.solver.escalation import escalation, has_steps
from ultimo.engine.solver.instalments import Instalments
from ultimo.engine.solver.markov_chain import Chain, Edge
from ultimo.vocabulary import Category


@dataclass(frozen=True, eq=False)
class CashFlow:
    """A payment in one state of a chain, per unit of its amount driver. Outgo is positive.

    ``timing`` says when it is made: at a node, before or after the value there is taken; within a
    step, as a yearly rate or as a sum on the intensity of an ``edge``; or as a sum on that edge's
    probability at the end of the step. ``amount`` and ``discount`` (to the valuation date) are
    [step, model point], or [Gauss point, step, model point] where they vary within a step. ``paid``
    gives the times of payment of sums that are not paid at once; one on the edge of a period is
    dated just inside that period.

    ``payment`` is the product's or the basis's payment that this comes from, if any. A cash flow
    that ``ends_period`` is a benefit, or its expense, of the time up to its node: it is paid before
    the value there, unless the valuation takes it to be still unpaid. One that is ``summed`` is one
    of the three that together stand for the instalments inside the steps: see ``instalments``.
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
    summed: bool = False

    @cached_property
    def rate(self) -> Floats | None:
        """The intensity or probability of the event that is paid on."""
        if self.edge is None:
            return None
        return self.edge.intensity if self.timing == Timing.WITHIN_STEP else self.edge.mass

    def in_copy(self, shift: int, edge: Edge | None) -> "CashFlow":
        """The same payment in the state so many positions further on, and on that copy's edge."""
        return replace(self, state=self.state + shift, edge=edge)

    @property
    def value(self) -> Floats:
        """The expected discounted payment of a life in the state."""
        value = self.amount * self.discount
        return value if self.rate is None else value * self.rate


@dataclass(frozen=True, eq=False)
class SummedFlow:
    """The ``instalments`` of a payment in one state that are summed within steps.

    The solver takes it as it is. For all else it stands for three ``cash_flows``.
    """

    category: Category
    driver: AmountDriver
    state: int
    instalments: Instalments
    payment: Payment
    edge: None = None

    def in_copy(self, shift: int, edge: Edge | None) -> "SummedFlow":
        """The same payment in the state so many positions further on."""
        return replace(self, state=self.state + shift)

    @property
    def cash_flows(self) -> list[CashFlow]:
        """The equivalent cash flows at the start of each step, within it and at its end."""
        place, discounts = (self.category, self.driver, self.state), self.instalments.discounts
        return [
            CashFlow(
                *place, timing, amount, discounts.at(timing), payment=self.payment, summed=True
            )
            for timing, amount in self.instalments.amounts.items()
        ]


Flow = CashFlow | SummedFlow
"""A payment in one state, in either of the forms that the solver takes."""


def written_out(flows: Iterable[Flow]) -> tuple[CashFlow, ...]:
    """The flows, with each ``SummedFlow`` replaced by its cash flows."""
    return tuple(
        own
        for flow in flows
        for own in (flow.cash_flows if isinstance(flow, SummedFlow) else [flow])
    )


def discretise_payments(
    payments: Iterable[Payment], chain: Chain, discounts: Discounts, *, benefits_paid: bool = True
) -> tuple[CashFlow, ...]:
    """The cash flows of payments on a chain's grid, in each of their states.

    Without ``benefits_paid``, the value at a node is taken before all payments that are due then.
    """
    return written_out(
        flow
        for own in payments
        for flow in flows_of(own, chain, discounts, benefits_paid=benefits_paid)
    )


def flows_of(
    payment: Payment, chain: Chain, discounts: Discounts, *, benefits_paid: bool
) -> Iterator[Flow]:
    """The same as ``discretise_payments`` for one payment, but with summed instalments as such."""
    if isinstance(payment, OnTransition):
        yield from _on_transition(payment, chain, discounts)
        return
    grid, kind = chain.grid, (payment.category, payment.driver)
    for usual_timing, amount in _in_state(payment, discounts):
        ends_period = usual_timing == Timing.BEFORE_VALUE
        timing = Timing.AFTER_VALUE if ends_period and not benefits_paid else usual_timing
        for state in payment.states:
            own = amount
            if payment.rule.unless:
                when = grid.middle
                if isinstance(payment, Annuity) and timing != Timing.WITHIN_STEP:
                    when = grid.start + (NUDGE if payment.in_advance else -NUDGE)
                own = _once(payment, state, grid, amount, when)
            if timing == Timing.AFTER_VALUE:
                _wait_for_shock(own, grid)
            place = (*kind, chain.states.index(state), timing)
            yield CashFlow(*place, own, discounts.at(timing), None, None, payment, ends_period)
    if isinstance(payment, Annuity) and payment.summed:
        inside = _inside_steps(payment, discounts)
        for state in payment.states if inside.steps else ():
            instalments = inside
            if payment.rule.unless:
                factor = np.ones_like(grid.start) if inside.factor is None else inside.factor
                instalments = replace(
                    inside, factor=_once(payment, state, grid, factor, grid.middle)
                )
            yield SummedFlow(*kind, chain.states.index(state), instalments, payment)


def _once(payment: Payment, state: str, grid: Grid, amount: Floats, when: Floats) -> Floats:
    """A claim expense's amounts at the durations ``when``, unless another one is charged then."""
    if not payment.rule.unless:
        return amount
    return amount * ~_is_any_due(payment.rule.unless, state, grid, when)


def _is_any_due(payments: Iterable[Payment], state: str, grid: Grid, when: Floats) -> Flags:
    """Where a lump sum falls due in a state, or another payment runs at the durations ``when``."""
    found = np.zeros(grid.start.shape, dtype=bool)
    for payment in (payment for payment in payments if state in payment.states):
        if isinstance(payment, LumpSum):
            is_due = np.any(
                [amount != 0 for _, amount in _in_state(payment, undiscounted(grid))], axis=0
            )
        else:
            start, stop = payment.window(grid.policies)
            is_paid = escalation(payment, grid.policies, when, start) != 0
            is_due = (when > start) & (when < stop) & is_paid
        found |= is_due & ~_is_any_due(payment.rule.unless, state, grid, when)
    return found


def total_premiums(rule: ExpenseRule, policies: Policies) -> Floats:
    """The sum of the premiums that a rule names, per unit of yearly premium, for each policy.

    All are taken to be paid, and none earns interest. The policies must have their terms.
    """
    issued, total = policies.at_issue(), np.zeros(len(policies))
    if math.isfinite(rule.total_years):
        issued = replace(issued, term=np.minimum(issued.term, rule.total_years))
    grid = Grid.through(issued, [date for premium in rule.total_of for date in premium.dates])
    for premium in rule.total_of:
        for timing, amount in _in_state(premium, undiscounted(grid)):
            total -= (amount * grid.length if timing == Timing.WITHIN_STEP else amount).sum(axis=0)
    return total


def timing_weights(grid: Grid, first: Ints | int, last: Ints) -> dict[Timing, Floats | Flags]:
    """By timing, the weights that sum cash flows from the node ``first`` to the node ``last``."""
    node = np.arange(len(grid.start))[:, None]
    inside = (node >= first) & (node < last)
    return {
        Timing.AFTER_VALUE: inside,
        Timing.BEFORE_MASSES: inside,
        Timing.BEFORE_VALUE: (node > first) & (node <= last),
        Timing.WITHIN_STEP: inside * grid.length / 2,
    }


def _wait_for_shock(amount: Floats, grid: Grid) -> None:
    """Move what is due on the valuation date behind a shock on that date."""
    model_points = grid.shocked
    if not len(model_points):
        return
    now = grid.now[model_points]
    amount[now + 1, model_points] += amount[now, model_points]
    amount[now, model_points] = 0.0


def _instalments(annuity: Annuity, policies: Policies) -> tuple[Floats, int, Floats]:
    """The first duration, the frequency and the number of an annuity's instalments."""
    assert annuity.frequency != "continuous"
    (start, stop), frequency = annuity.window(policies), annuity.frequency
    if annuity.in_advance:
        first, number = start, np.ceil((stop - start - TOLERANCE) * frequency)
    else:
        first, number = start + 1 / frequency, np.floor((stop - start + TOLERANCE) * frequency)
    return first, frequency, np.maximum(number, 0.0)


def _sized(payment: Payment, policies: Policies, number: Floats, amount: Floats) -> Floats:
    """Apply to ``amount``, in place, the rule of an expense that is due so many times."""
    if payment.rule.total_of:
        amount *= total_premiums(payment.rule, policies)
    if payment.rule.spread_years:
        amount /= np.clip(number, 1, payment.rule.spread_years)
    return amount


def _inside_steps(annuity: Annuity, discounts: Discounts) -> Instalments:
    """The instalments of an annuity that are not on a node."""
    grid, policies = discounts.grid, discounts.grid.policies
    first, frequency, number = _instalments(annuity, policies)
    size = np.full(len(policies), annuity.sign * annuity.amount / frequency)
    level = Instalments(
        first,
        frequency,
        number,
        _sized(annuity, policies, number, size),
        discounts,
        None,
        annuity.inflation,
    )
    if not (has_steps(annuity) and level.steps):
        return level
    head = grid.head(level.steps.stop)
    factor = escalation(annuity, policies, head.middle, annuity.window(policies)[0])
    return replace(level, factor=grid.padded(np.broadcast_to(factor, head.start.shape)))


def _in_state(payment: Payment, discounts: Discounts) -> Iterator[tuple[Timing, Floats]]:
    """The amounts of an annuity or a lump sum by timing, as if its state were never left.

    They are on the grid of the ``discounts``. Instalments that are summed within steps are left
    out.
    """
    grid = discounts.grid
    start, stop = payment.window(grid.policies)
    if isinstance(payment, LumpSum):
        first = payment.at.duration(grid.policies)
        number = ((first > start - TOLERANCE) & (first < stop + TOLERANCE)).astype(np.float64)
        # A sum at the end of the term belongs to the last policy year, and to the value then.
        at_term = first > grid.policies.term - TOLERANCE
        frequency, lean, is_after = 1, np.where(at_term, -NUDGE, NUDGE), at_term
    elif isinstance(payment, Annuity) and payment.frequency != "continuous":
        first, frequency, number = _instalments(payment, grid.policies)
        is_after = np.zeros(len(start), dtype=bool)
        lean = np.full(len(start), (NUDGE if payment.in_advance else -NUDGE))
    else:
        yield Timing.WITHIN_STEP, _running(payment, discounts)
        return
    last = np.where(number > 0, first + (number - 1) / frequency, -np.inf)
    if not (last > grid.start[0] - TOLERANCE).any():
        return
    instalment = payment.sign * payment.amount / frequency
    is_summed = isinstance(payment, Annuity) and payment.summed
    head = grid.head(grid.steps_before(last) + 2)
    amount = head.due(first, frequency, number, instalment, exactly=is_summed)
    if has_steps(payment):
        amount *= escalation(payment, grid.policies, head.start + lean, start)
    _sized(payment, grid.policies, number, amount)
    if payment.inflation and is_summed:
        amount *= discounts.prices(payment.inflation)[0][: len(amount)]
    elif payment.inflation:
        amount *= price_index(payment.inflation, head.time)
    amount = grid.padded(amount)
    if not payment.on_benefit_side or is_after.all():
        yield Timing.AFTER_VALUE, amount
    elif ((first < TOLERANCE) & (grid.start[0] < TOLERANCE)).any() or is_after.any():
        # Nothing is paid before the value at issue.
        after = amount * (is_after | (grid.start < TOLERANCE))
        yield Timing.BEFORE_VALUE, amount - after
        yield Timing.AFTER_VALUE, after
    else:
        yield Timing.BEFORE_VALUE, amount


def _on_transition(payment: OnTransition, chain: Chain, discounts: Discounts) -> Iterator[CashFlow]:
    """A sum's cash flows: one for the intensity and one for the masses of each of its edges."""
    grid = chain.grid
    for edge in chain.edges:
        transition = edge.transition
        if transition.source not in payment.states or transition.target != payment.target:
            continue
        for timing in edge.rates:
            if payment.paid != "at_once":
                paid, discount = discounts.period(payment.frequency, payment.paid == "period_end")
                when = paid + grid.policies.duration if payment.inflation else grid.middle
            elif timing == Timing.WITHIN_STEP:
                paid, discount, when = None, discounts.points, None
            else:
                paid, discount, when = None, discounts.ends, grid.end
            running = _running(payment, discounts, when)
            amount = _once(payment, transition.source, grid, running, grid.middle)
            place = (payment.category, payment.driver, edge.source, timing)
            yield CashFlow(*place, amount, discount, edge, paid, payment)


def _running(payment: Payment, discounts: Discounts, when: Floats | None = None) -> Floats:
    """A payment's size in each step in which it runs.

    It is inflated to the durations ``when``, or else to the Gauss points.
    """
    grid = discounts.grid
    start, stop = payment.window(grid.policies)
    amount = np.empty_like(grid.middle)
    _between(grid.middle, start, stop, float(payment.sign * payment.amount), amount)
    if has_steps(payment):
        amount *= escalation(payment, grid.policies, grid.middle, start)
    if payment.inflation and when is None:
        return amount * discounts.prices(payment.inflation)[1]
    if payment.inflation and when is not None:
        return amount * price_index(payment.inflation, when - grid.policies.duration)
    return amount


@kernel
def _between(middle: Floats, start: Floats, stop: Floats, amount: float, out: Floats) -> None:
    """Fill ``out`` with ``amount`` in the steps whose middle is between ``start`` and ``stop``."""
    for n in range(len(middle)):
        for model_point in range(len(start)):
            inside = (middle[n, model_point] > start[model_point]) & (
                middle[n, model_point] < stop[model_point]
            )
            out[n, model_point] = amount if inside else 0.0
