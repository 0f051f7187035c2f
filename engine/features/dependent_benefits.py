"""Payments whose size is the premiums paid so far, or the technical reserve.

Dhaene, *Policy values*, examples 7.4 and 7.7. Each stream pays its own part of the reserve, so
values are linear in a policy's amounts wherever the reserve is above its floor: 0, or the amount
that it is paid ``above``.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.grid.back_to_issue import ExtendedGrid, extend_back, pick
from ultimo.engine.grid.time_grid import GAUSS, Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.interest.curves import FlatInterest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.payments import OnTransition, Payment
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.products.product import Product
from ultimo.engine.solver.cash_flows import CashFlow, Discounts, discretise_payments
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.solver.thiele import Reserves, solve_backward

_ROUNDS = 200
_SETTLED = 1e-13


def event_times(cash_flow: CashFlow, grid: Grid) -> Floats:
    """The durations of the events that a flow is paid on, shaped like its amount at the most."""
    if cash_flow.timing == Timing.WITHIN_STEP:
        return grid.points
    return grid.end if cash_flow.timing == Timing.AT_MASSES else grid.start


class PremiumsPaid:
    """The premiums due since issue per unit of yearly premium, as if none had been waived.

    They earn ``interest``, an effective yearly rate, and are in money of the valuation date.
    """

    def __init__(self, product: Product, grid: Grid, interest: float = 0.0) -> None:
        premiums = [replace(p, states=("paying",)) for p in product.premiums]
        self.interest = FlatInterest.effective(interest)
        extended = extend_back(grid, [date for premium in premiums for date in premium.dates])
        discounts, length = Discounts(self.interest, extended.grid), extended.grid.length
        at_nodes, force = np.zeros_like(length), self.interest.force_of_interest
        rate = np.zeros_like(length)
        for cash_flow in discretise_payments(
            premiums, Chain(extended.grid, StateSpace(("paying",)), ()), discounts
        ):
            if cash_flow.timing == Timing.WITHIN_STEP:
                rate -= cash_flow.amount.reshape(-1, *length.shape).mean(axis=0) * discounts.nodes
            else:
                at_nodes -= cash_flow.value

        def earned(share: float) -> Floats:
            span = share * length
            return np.asarray(rate * (-np.expm1(-force * span) / force if force else span))

        by_end = np.cumsum(at_nodes + earned(1.0), axis=0)
        by_start = by_end - earned(1.0)
        self.at_nodes, self.at_ends = extended.ahead(by_start - at_nodes), extended.ahead(by_end)
        self.at_points = extended.ahead(np.stack([by_start + earned(share) for share in GAUSS]))

    def at(self, timing: Timing) -> Floats:
        """At a slot's times. A premium that is due at a node is not yet paid there."""
        return {Timing.WITHIN_STEP: self.at_points, Timing.AT_MASSES: self.at_ends}.get(
            timing, self.at_nodes
        )


def premium_refunds(
    product: Product,
    payments: Iterable[Payment],
    chain: Chain,
    discounts: Discounts,
    *,
    benefits_paid: bool,
) -> Iterator[CashFlow]:
    """The product's payments of the premiums paid."""
    grid = chain.grid
    for payment in (payment for payment in payments if payment.of == "premiums_paid"):
        premiums = PremiumsPaid(product, grid, payment.interest)
        for cash_flow in discretise_payments(
            [payment], chain, discounts, benefits_paid=benefits_paid
        ):
            time = event_times(cash_flow, grid) - grid.policies.duration
            grown = premiums.interest.discount(time if cash_flow.paid is None else cash_flow.paid)
            yield replace(
                cash_flow, amount=cash_flow.amount * premiums.at(cash_flow.timing) / grown
            )


def reserve_payments(
    product: Product,
    chain: Chain,
    discounts: Discounts,
    technical: Mapping[AmountDriver, Reserves],
    extended: ExtendedGrid | None = None,
) -> Iterator[CashFlow]:
    """The product's payments of the ``technical`` reserves, on an ``extended`` grid if given."""
    policies = chain.grid.policies
    for payment in product.linked_to("reserve"):
        assert isinstance(payment, OnTransition)
        for cash_flow in discretise_payments([payment], chain, discounts):
            parts = {s: _reserve_paid(payment, cash_flow, own) for s, own in technical.items()}
            parts = {s: extended.ahead(part) if extended else part for s, part in parts.items()}
            if payment.above is None and product.floors_reserve:
                parts = _floored(parts, policies)
            sums = {driver: cash_flow.amount * part for driver, part in parts.items()}
            if payment.above is not None:
                sums = {driver: sums[driver] for driver in sums if driver.kind != DriverKind.BONUS}
                sums[payment.driver] = sums[payment.driver] - 1.0
                is_above = sum(value * policies.weight(s) for s, value in sums.items()) > 0
                sums = {driver: value * is_above for driver, value in sums.items()}
            yield from (replace(cash_flow, driver=s, amount=amount) for s, amount in sums.items())


def _floored(parts: dict[AmountDriver, Floats], policies: Policies) -> dict[AmountDriver, Floats]:
    """Each stream's part of a reserve, or 0 where their sum, bonus apart, is negative."""
    held = [part * policies.weight(s) for s, part in parts.items() if s.kind != DriverKind.BONUS]
    # A reserve of 0, as at issue, must not change sides with its rounding error.
    is_paid = np.sum(held, axis=0) >= -1e-11 * np.abs(held).sum(axis=0)
    return {s: part if s.kind == DriverKind.BONUS else part * is_paid for s, part in parts.items()}


def _reserve_paid(payment: OnTransition, cash_flow: CashFlow, reserves: Reserves) -> Floats:
    if payment.reserve_at == "event":
        is_smooth = cash_flow.timing == Timing.WITHIN_STEP
        return (
            reserves.at_points[:, cash_flow.state]
            if is_smooth
            else reserves.after_masses[cash_flow.state]
        )
    grid = reserves.chain.grid
    periods, node = grid.start * payment.frequency, np.arange(len(grid.start))[:, None]
    is_date = np.abs(periods - np.round(periods)) < TOLERANCE * payment.frequency
    if payment.reserve_at == "period_start":
        nodes = np.maximum.accumulate(np.where(is_date, node, 0))
    else:
        dates = np.where(is_date | (grid.length == 0), node, len(node) - 1)
        nodes = np.minimum.accumulate(dates[::-1])[::-1][np.minimum(node[:, 0] + 1, len(node) - 1)]
    return pick(reserves.at_nodes[cash_flow.state], nodes)


def self_consistent_reserves(
    product: Product,
    chain: Chain,
    discounts: Discounts,
    fixed: Sequence[CashFlow],
    drivers: Iterable[AmountDriver],
) -> dict[AmountDriver, Reserves]:
    """The reserves that pay for the ``fixed`` flows and for payments of themselves.

    Each round of the iteration adds one more payment of the reserve to a life's history, so the
    error falls like the tail of a Poisson distribution. A lane is left alone once it has settled.
    """
    wanted = tuple(drivers)

    def solve(cash_flows: Sequence[CashFlow]) -> dict[AmountDriver, Reserves]:
        return {
            driver: solve_backward(chain, discounts, (f for f in cash_flows if f.driver == driver))
            for driver in wanted
        }

    reserves = solve(fixed)
    linked = list(reserve_payments(product, chain, discounts, reserves))
    for _ in range(_ROUNDS):
        before, reserves = reserves, solve([*fixed, *linked])
        moving = np.zeros(len(chain.grid.policies), dtype=bool)
        for driver, new in reserves.items():
            change = np.abs(new.discounted - before[driver].discounted).max(axis=(0, 1))
            moving |= ~(change <= _SETTLED * np.abs(new.discounted).max(axis=(0, 1)))
        if not moving.any():
            return reserves
        update = zip(reserve_payments(product, chain, discounts, reserves), linked, strict=True)
        linked = [
            replace(new, amount=np.where(moving, new.amount, old.amount)) for new, old in update
        ]
    raise ModelError(
        "a payment of the reserve leaves the reserve undetermined: "
        "give it a stop before the ages at which nearly all lives leave"
    )


def known_in_advance(payments: Iterable[Payment]) -> list[Payment]:
    """The payments whose size is known in advance."""
    return [payment for payment in payments if payment.of == "amount"]
