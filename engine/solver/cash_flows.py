"""Cash flows: payments discretised on a time grid, with their states and discount factors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.payments import Annuity, OnTransition, Payment
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.escalation import has_steps
from ultimo.engine.solver.instalments import Instalments
from ultimo.engine.solver.markov_chain import Chain, Edge
from ultimo.engine.solver.payment_amounts import (
    amounts_in_state,
    charged_once,
    inside_steps,
    running_amount,
)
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

    The solver takes it as it is. For all else it stands for three ``cash_flows``. With ``on_nodes``
    it also covers the instalments on the nodes, all of them due after the value there; that gives
    their amounts, each with whether it ends a period, when they are first needed as arrays.
    """

    category: Category
    driver: AmountDriver
    state: int
    instalments: Instalments
    payment: Payment
    on_nodes: Callable[[], Sequence[tuple[Floats, bool]]] | None = None
    edge: None = None

    def in_copy(self, shift: int, edge: Edge | None) -> "SummedFlow":
        """The same payment in the state so many positions further on."""
        return replace(self, state=self.state + shift)

    @property
    def cash_flows(self) -> list[CashFlow]:
        """The equivalent cash flows at the start of each step, within it and at its end."""
        place, at = (self.category, self.driver, self.state), self.instalments.discounts.at
        return [
            CashFlow(*place, timing, amount, at(timing), payment=self.payment, summed=True)
            for timing, amount in self.instalments.amounts.items()
        ]

    @property
    def node_cash_flows(self) -> list[CashFlow]:
        """The cash flows of the instalments ``on_nodes``."""
        place = self.category, self.driver, self.state, Timing.AFTER_VALUE
        discount = self.instalments.discounts.nodes
        return [
            CashFlow(*place, amount, discount, payment=self.payment, ends_period=ends_period)
            for amount, ends_period in (self.on_nodes() if self.on_nodes else ())
        ]


Flow = CashFlow | SummedFlow
"""A payment in one state, in either of the forms that the solver takes."""


def with_nodes_apart(flows: Iterable[Flow]) -> Iterator[Flow]:
    """The flows, with all that is due on a node as a ``CashFlow``."""
    for flow in flows:
        if isinstance(flow, SummedFlow) and flow.on_nodes:
            yield from flow.node_cash_flows
            yield replace(flow, on_nodes=None)
        else:
            yield flow


def written_out(flows: Iterable[Flow]) -> tuple[CashFlow, ...]:
    """The flows, with each ``SummedFlow`` replaced by its cash flows."""
    return tuple(
        own
        for flow in with_nodes_apart(flows)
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
    is_summed, on_nodes = isinstance(payment, Annuity) and payment.summed, None
    if is_summed and _is_plain_on_nodes(payment, grid, benefits_paid):
        on_nodes = cache(
            lambda: [
                (amount, timing == Timing.BEFORE_VALUE)
                for timing, amount in amounts_in_state(payment, discounts)
            ]
        )
    for usual_timing, amount in () if on_nodes else amounts_in_state(payment, discounts):
        ends_period = usual_timing == Timing.BEFORE_VALUE
        timing = Timing.AFTER_VALUE if ends_period and not benefits_paid else usual_timing
        for state in payment.states:
            own = amount
            if payment.rule.unless:
                when = grid.middle
                if isinstance(payment, Annuity) and timing != Timing.WITHIN_STEP:
                    when = grid.start + (NUDGE if payment.in_advance else -NUDGE)
                own = charged_once(payment, state, grid, amount, when)
            if timing == Timing.AFTER_VALUE:
                _wait_for_shock(own, grid)
            place = (*kind, chain.states.index(state), timing)
            yield CashFlow(*place, own, discounts.at(timing), None, None, payment, ends_period)
    if isinstance(payment, Annuity) and payment.summed:
        inside = inside_steps(payment, discounts)
        for state in payment.states if inside.dates.steps else ():
            instalments = inside
            if payment.rule.unless:
                factor = np.ones_like(grid.start) if inside.factor is None else inside.factor
                instalments = replace(
                    inside, factor=charged_once(payment, state, grid, factor, grid.middle)
                )
            yield SummedFlow(*kind, chain.states.index(state), instalments, payment, on_nodes)


def _is_plain_on_nodes(payment: Payment, grid: Grid, benefits_paid: bool) -> bool:
    """Whether an instalment on a node is simply the first of the step that starts there."""
    is_before_value = benefits_paid and payment.on_benefit_side
    is_of_last_step = isinstance(payment, Annuity) and not payment.in_advance and has_steps(payment)
    return not (is_before_value or is_of_last_step or payment.rule.unless or len(grid.shocked))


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
            running = running_amount(payment, discounts, when)
            amount = charged_once(payment, transition.source, grid, running, grid.middle)
            place = (payment.category, payment.driver, edge.source, timing)
            yield CashFlow(*place, amount, discount, edge, paid, payment)
