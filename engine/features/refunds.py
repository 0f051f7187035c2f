"""Benefits that return the premiums paid, in full or less the annuity paid (a cash refund).

Dhaene, *Policy values*, example 7.4. Arrays have the axes [step, model point], after an axis of
Gauss points for amounts that vary within a step.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ultimo.engine.features.dependent_benefits import event_times
from ultimo.engine.grid.back_to_issue import extend_back
from ultimo.engine.grid.time_grid import GAUSS, Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.interest.curves import FlatInterest
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.products.payments import Payment
from ultimo.engine.products.product import Product
from ultimo.engine.solver.cash_flows import CashFlow, Flow, discretise_payments, flows_of
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.state_space import StateSpace


class PaidToDate:
    """The total of some payments since issue, per unit of their driver, as if none was waived.

    They earn ``interest``, an effective yearly rate, and are in money of the valuation date.
    Premiums and benefits both count as positive.
    """

    def __init__(self, payments: Iterable[Payment], grid: Grid, interest: float = 0.0) -> None:
        """Accumulate the payments on the grid extended back to issue."""
        own = [replace(payment, states=("paying",)) for payment in payments]
        self.interest = FlatInterest.effective(interest)
        extended = extend_back(grid, [date for payment in own for date in payment.dates])
        discounts, length = Discounts(self.interest, extended.grid), extended.grid.length
        at_nodes, force = np.zeros_like(length), self.interest.force_of_interest
        rate, chain = np.zeros_like(length), Chain(extended.grid, StateSpace(("paying",)), ())
        for cash_flow in discretise_payments(own, chain, discounts):
            sign = cash_flow.payment.sign if cash_flow.payment else 1.0
            if cash_flow.timing == Timing.WITHIN_STEP:
                level = cash_flow.amount.reshape(-1, *length.shape).mean(axis=0)
                rate += sign * level * discounts.nodes
            else:
                at_nodes += sign * cash_flow.value

        def accrued(share: float) -> Floats:
            span = share * length
            return np.asarray(rate * (-np.expm1(-force * span) / force if force else span))

        by_end = np.cumsum(at_nodes + accrued(1.0), axis=0)
        by_start = by_end - accrued(1.0)
        self.at_nodes, self.at_ends = extended.ahead(by_start - at_nodes), extended.ahead(by_end)
        self.at_points = extended.ahead(np.stack([by_start + accrued(share) for share in GAUSS]))

    def at(self, timing: Timing) -> Floats:
        """The total at the times of a timing. What is due at a node is not yet paid there."""
        within = {Timing.WITHIN_STEP: self.at_points, Timing.AT_MASSES: self.at_ends}
        return within.get(timing, self.at_nodes)


def with_refunds(
    product: Product,
    payments: Sequence[Payment],
    chain: Chain,
    discounts: Discounts,
    *,
    benefits_paid: bool,
) -> tuple[Flow, ...]:
    """The cash flows of all ``payments`` that do not depend on the reserve: the refunds last."""

    def discretised(payment: Payment) -> tuple[CashFlow, ...]:
        return discretise_payments([payment], chain, discounts, benefits_paid=benefits_paid)

    refunds = {
        payment: list(_refund(product, payment, discretised(payment), chain.grid))
        for payment in payments
        if payment.of == "premiums_paid"
    }
    cash_flows: list[Flow] = []
    for payment in (payment for payment in payments if payment.of == "amount"):
        if not payment.rule.refund:
            cash_flows += flows_of(payment, chain, discounts, benefits_paid=benefits_paid)
            continue
        for cash_flow in discretised(payment):
            is_claim = _is_refunded(refunds[payment.rule.refund], cash_flow)
            cash_flows.append(replace(cash_flow, amount=cash_flow.amount * is_claim))
    return (*cash_flows, *(part for payment in payments for part in refunds.get(payment, ())))


def _refund(
    product: Product, payment: Payment, cash_flows: Iterable[CashFlow], grid: Grid
) -> Iterator[CashFlow]:
    """The ``cash_flows`` of a payment, which are per unit of premiums paid, per amount driver.

    A cash refund has a negative part for each annuity that it deducts. All parts are 0 where their
    sum for the model point's own amounts is not positive.
    """
    premiums = PaidToDate(product.premiums, grid, payment.interest)
    deducted = product.annuities_in(payment.states) if payment.is_cash_refund else ()
    annuities = [(annuity.driver, PaidToDate([annuity], grid)) for annuity in deducted]
    for cash_flow in cash_flows:
        time = event_times(cash_flow, grid) - grid.policies.duration
        grown = premiums.interest.discount(time if cash_flow.paid is None else cash_flow.paid)
        parts = [(cash_flow.driver, cash_flow.amount * premiums.at(cash_flow.timing) / grown)]
        if annuities:
            parts += [(driver, -paid.at(cash_flow.timing)) for driver, paid in annuities]
            held = [part * grid.policies.weight(driver) for driver, part in parts]
            # A refund that has just run out must not come back through its rounding error.
            is_paid = np.sum(held, axis=0) > 1e-12 * np.abs(held[0])
            parts = [(driver, part * is_paid) for driver, part in parts]
        yield from (replace(cash_flow, driver=driver, amount=part) for driver, part in parts)


def _is_refunded(refund: Iterable[CashFlow], expense: CashFlow) -> Flags:
    """Where something is refunded on the transition that a claim expense is charged on."""
    same = (own for own in refund if own.edge is expense.edge and own.timing == expense.timing)
    return np.asarray(next(same).amount != 0)
