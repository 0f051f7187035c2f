"""Payments whose size is the premiums paid so far, or the technical reserve.

Dhaene, *Policy values*, examples 7.4 and 7.7. Each stream pays its own part of the reserve, so
values are linear in a policy's amounts wherever the reserve is above its floor: 0, or the amount
that it is paid ``above``.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.grid.back_to_issue import Past, pick, reach_back
from ultimo.engine.grid.time_grid import GAUSS, Grid
from ultimo.engine.interest.curves import FlatInterest
from ultimo.engine.numerics.arrays import TOLERANCE, Floats
from ultimo.engine.products.payments import OnTransition, Payment
from ultimo.engine.products.policies import Policies, Stream
from ultimo.engine.products.product import Product
from ultimo.engine.solver.cash_flows import Discounts, Flow, flows_of
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.thiele import Reserves, solve_backward

_ROUNDS = 200
_SETTLED = 1e-13


def event_times(flow: Flow, grid: Grid) -> Floats:
    """The durations of the events that a flow is paid on, shaped like its amount at the most."""
    if flow.slot == "during":
        return grid.points
    return grid.end if flow.slot == "mass" else grid.start


class PremiumsPaid:
    """The premiums due since issue per unit of yearly premium, as if none had been waived.

    They earn ``interest``, an effective yearly rate, and are in money of the valuation date.
    """

    def __init__(self, product: Product, grid: Grid, interest: float = 0.0) -> None:
        premiums = [replace(p, states=("paying",)) for p in product.premiums]
        self.interest = FlatInterest.effective(interest)
        past = reach_back(grid, [date for premium in premiums for date in premium.dates])
        discounts, length = Discounts(self.interest, past.grid), past.grid.length
        at_nodes, force = np.zeros_like(length), self.interest.force_of_interest
        rate = np.zeros_like(length)
        for flow in flows_of(premiums, Chain(past.grid, ("paying",), ()), discounts):
            if flow.slot == "during":
                rate -= flow.amount.reshape(-1, *length.shape).mean(axis=0) * discounts.nodes
            else:
                at_nodes -= flow.value

        def earned(share: float) -> Floats:
            span = share * length
            return np.asarray(rate * (-np.expm1(-force * span) / force if force else span))

        by_end = np.cumsum(at_nodes + earned(1.0), axis=0)
        by_start = by_end - earned(1.0)
        self.at_nodes, self.at_ends = past.ahead(by_start - at_nodes), past.ahead(by_end)
        self.at_points = past.ahead(np.stack([by_start + earned(share) for share in GAUSS]))

    def at(self, slot: str) -> Floats:
        """At a slot's times. A premium that is due at a node is not yet paid there."""
        return {"during": self.at_points, "mass": self.at_ends}.get(slot, self.at_nodes)


def refund_flows(
    product: Product, chain: Chain, discounts: Discounts, *, benefits_paid: bool
) -> Iterator[Flow]:
    """The product's payments of the premiums paid."""
    grid = chain.grid
    for payment in product.linked_to("premiums_paid"):
        premiums = PremiumsPaid(product, grid, payment.interest)
        for flow in flows_of([payment], chain, discounts, benefits_paid=benefits_paid):
            time = event_times(flow, grid) - grid.policies.duration
            grown = premiums.interest.discount(time if flow.paid is None else flow.paid)
            yield replace(flow, amount=flow.amount * premiums.at(flow.slot) / grown)


def reserve_flows(
    product: Product,
    chain: Chain,
    discounts: Discounts,
    technical: Mapping[Stream, Reserves],
    past: Past | None = None,
) -> Iterator[Flow]:
    """The product's payments of the ``technical`` reserves, which are on the ``past`` if given."""
    policies = chain.grid.policies
    for payment in product.linked_to("reserve"):
        assert isinstance(payment, OnTransition)
        for flow in flows_of([payment], chain, discounts):
            parts = {s: _reserve_paid(payment, flow, own) for s, own in technical.items()}
            parts = {s: past.ahead(part) if past else part for s, part in parts.items()}
            if payment.above is None and product.floors_reserve:
                parts = _floored(parts, policies)
            sums = {stream: flow.amount * part for stream, part in parts.items()}
            if payment.above is not None:
                sums = {stream: sums[stream] for stream in sums if stream.kind != "bonus"}
                sums[payment.stream] = sums[payment.stream] - 1.0
                is_above = sum(value * policies.weight(s) for s, value in sums.items()) > 0
                sums = {stream: value * is_above for stream, value in sums.items()}
            yield from (replace(flow, stream=s, amount=amount) for s, amount in sums.items())


def _floored(parts: dict[Stream, Floats], policies: Policies) -> dict[Stream, Floats]:
    """Each stream's part of a reserve, or 0 where their sum, bonus apart, is negative."""
    held = [part * policies.weight(s) for s, part in parts.items() if s.kind != "bonus"]
    # A reserve of 0, as at issue, must not change sides with its rounding error.
    is_paid = np.sum(held, axis=0) >= -1e-11 * np.abs(held).sum(axis=0)
    return {s: part if s.kind == "bonus" else part * is_paid for s, part in parts.items()}


def _reserve_paid(payment: OnTransition, flow: Flow, reserves: Reserves) -> Floats:
    if payment.reserve_at == "event":
        is_smooth = flow.slot == "during"
        return reserves.at_points[:, flow.state] if is_smooth else reserves.after_masses[flow.state]
    grid = reserves.chain.grid
    periods, node = grid.start * payment.frequency, np.arange(len(grid.start))[:, None]
    is_date = np.abs(periods - np.round(periods)) < TOLERANCE * payment.frequency
    if payment.reserve_at == "period_start":
        nodes = np.maximum.accumulate(np.where(is_date, node, 0))
    else:
        dates = np.where(is_date | (grid.length == 0), node, len(node) - 1)
        nodes = np.minimum.accumulate(dates[::-1])[::-1][np.minimum(node[:, 0] + 1, len(node) - 1)]
    return pick(reserves.at_nodes[flow.state], nodes)


def settled_reserves(
    product: Product,
    chain: Chain,
    discounts: Discounts,
    fixed: Sequence[Flow],
    streams: Iterable[Stream],
) -> dict[Stream, Reserves]:
    """The reserves that pay for the ``fixed`` flows and for payments of themselves.

    Each round of the iteration adds one more payment of the reserve to a life's history, so the
    error falls like the tail of a Poisson distribution. A lane is left alone once it has settled.
    """
    wanted = tuple(streams)

    def solve(flows: Sequence[Flow]) -> dict[Stream, Reserves]:
        return {
            stream: solve_backward(chain, discounts, (f for f in flows if f.stream == stream))
            for stream in wanted
        }

    reserves = solve(fixed)
    linked = list(reserve_flows(product, chain, discounts, reserves))
    for _ in range(_ROUNDS):
        before, reserves = reserves, solve([*fixed, *linked])
        moving = np.zeros(len(chain.grid.policies), dtype=bool)
        for stream, new in reserves.items():
            change = np.abs(new.discounted - before[stream].discounted).max(axis=(0, 1))
            moving |= ~(change <= _SETTLED * np.abs(new.discounted).max(axis=(0, 1)))
        if not moving.any():
            return reserves
        update = zip(reserve_flows(product, chain, discounts, reserves), linked, strict=True)
        linked = [
            replace(new, amount=np.where(moving, new.amount, old.amount)) for new, old in update
        ]
    raise ModelError(
        "a payment of the reserve leaves the reserve undetermined: "
        "give it a stop before the ages at which nearly all lives leave"
    )


def free_of_links(payments: Iterable[Payment]) -> list[Payment]:
    """The payments whose size is known in advance."""
    return [payment for payment in payments if payment.of == "amount"]
