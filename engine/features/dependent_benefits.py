"""Benefits whose size is the technical reserve, which in turn depends on them.

Dhaene, *Policy values*, example 7.7. Each amount driver pays its own part of the reserve, so values
are linear in a policy's amounts wherever the reserve is above its floor: 0, or the amount that it
is paid ``above``.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.grid.back_to_issue import ExtendedGrid, pick
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.payments import OnTransition, Payment
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.products.product import Product
from ultimo.engine.solver.cash_flows import CashFlow, discretise_payments
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.thiele import Reserves, solve_backward

_ROUNDS = 200
_SETTLED = 1e-13


def event_times(cash_flow: CashFlow, grid: Grid) -> Floats:
    """The durations of the events that a cash flow is paid on, [(point,) step, model point]."""
    if cash_flow.timing == Timing.WITHIN_STEP:
        return grid.points
    return grid.end if cash_flow.timing.is_at_end else grid.start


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
            parts = {
                driver: _reserve_paid(payment, cash_flow, own) for driver, own in technical.items()
            }
            parts = {
                driver: extended.ahead(part) if extended else part for driver, part in parts.items()
            }
            if payment.above is None and product.floors_reserve:
                parts = _floored(parts, policies)
            sums = {driver: cash_flow.amount * part for driver, part in parts.items()}
            if payment.above is not None:
                sums = {driver: sums[driver] for driver in sums if driver.kind != DriverKind.BONUS}
                sums[payment.driver] = sums[payment.driver] - 1.0
                is_above = (
                    sum(value * policies.weight(driver) for driver, value in sums.items()) > 0
                )
                sums = {driver: value * is_above for driver, value in sums.items()}
            yield from (
                replace(cash_flow, driver=driver, amount=amount) for driver, amount in sums.items()
            )


def _floored(parts: dict[AmountDriver, Floats], policies: Policies) -> dict[AmountDriver, Floats]:
    """Each driver's part of a reserve, or 0 where their sum, bonus apart, is negative."""
    held = [
        part * policies.weight(driver)
        for driver, part in parts.items()
        if driver.kind != DriverKind.BONUS
    ]
    # A reserve of 0, as at issue, must not change sides with its rounding error.
    is_paid = np.sum(held, axis=0) >= -1e-11 * np.abs(held).sum(axis=0)
    return {
        driver: part if driver.kind == DriverKind.BONUS else part * is_paid
        for driver, part in parts.items()
    }


def _reserve_paid(payment: OnTransition, cash_flow: CashFlow, reserves: Reserves) -> Floats:
    """The reserve in the state that is left, at the time that ``reserve_at`` names."""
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
    """The reserves that pay for the ``fixed`` cash flows and for payments of themselves.

    Each round of the iteration adds one more payment of the reserve to a life's history, so the
    error falls like the tail of a Poisson distribution. A settled model point is left alone.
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
