"""Surrender and conversion to a free (paid-up) policy, added to a discretised model.

Ahmad, Buchardt and Furrer, sections 2.2 and 2.3. Conversion copies the states, as ``StateSpace``
describes. What the policyholder gets is in ``surrender_values`` and ``free_policy_factor``.
"""

from collections.abc import Mapping
from dataclasses import replace

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.free_policy_factor import free_policy_factor
from ultimo.engine.features.surrender_values import SurrenderValues
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import TERM, Moment
from ultimo.engine.products.payments import OnTransition
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import FREE, SURRENDERED, Transition, TransitionKind
from ultimo.engine.rates.base import Rate
from ultimo.engine.solver.cash_flows import CashFlow, Flow, discretise_payments
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.markov_chain import EXIT, Chain, Edge, discretise_transition
from ultimo.engine.solver.thiele import Reserves


def options_until(product: Product) -> Moment:
    """The moment at which the options end, which is when the product's lapses do."""
    lapses = (
        transition for transition in product.transitions if transition.kind == TransitionKind.LAPSE
    )
    return next((transition.until for transition in lapses), TERM)


def steps_with_options(product: Product, grid: Grid) -> int:
    """The number of the grid's steps after which no model point has an option any more."""
    return grid.steps_before(options_until(product).duration(grid.policies))


def option_transitions(product: Product, basis: Basis) -> dict[Transition, Rate]:
    """The options that the product has and the basis gives a rate for."""
    first, until = product.states[0], options_until(product)
    offered = (
        (product.options.surrender, Transition(first, SURRENDERED, "surrender", True, until)),
        (product.options.free_policy, Transition(first, FREE, "free_policy", True, until)),
    )
    return {
        own: basis.rates[own.rate] for is_on, own in offered if is_on and own.rate in basis.rates
    }


def with_options(
    product: Product,
    basis: Basis,
    chain: Chain,
    cash_flows: tuple[Flow, ...],
    discounts: Discounts,
    technical: Mapping[AmountDriver, Reserves],
    surplus: Mapping[Timing, Floats] | None = None,
) -> tuple[Chain, tuple[Flow, ...]]:
    """Extend a chain and its cash flows by the options, on the terms of the ``technical`` reserves.

    A surrender value of the asset share needs the ``surplus`` of ``SurrenderValues``.
    """
    grid, states, edges = chain.grid, chain.states, list(chain.edges)
    options = {own.rate: (own, rate) for own, rate in option_transitions(product, basis).items()}
    head = grid.head(steps_with_options(product, grid))
    only_paying: list[CashFlow] = []
    only_free: list[CashFlow] = []
    if "surrender" in options:
        edge = discretise_transition(product, *options["surrender"], grid, 0, EXIT, edges)
        edges.append(edge)
        sums = (p for p in basis.payments(product) if isinstance(p, OnTransition))
        fixed = (payment for payment in sums if payment.of == "amount")
        cash_flows += discretise_payments(fixed, Chain(grid, states, (edge,)), discounts)
        values = SurrenderValues(product, head, technical, surplus or {})
        for timing in edge.rates:
            parts = values.parts(timing)
            only_paying += _paid_on(edge, timing, values.while_paying(timing, parts), discounts)
            if "free_policy" in options:
                only_free += _paid_on(edge, timing, values.once_free(parts), discounts)
    if "free_policy" in options:
        states = replace(states, converts=True)
        convert = discretise_transition(
            product, *options["free_policy"], grid, 0, states.free.first, edges
        )
        intensity, mass = (
            None
            if rate is None
            else grid.padded(
                rate[..., : len(head.start), :]
                * free_policy_factor(product, head, technical, timing)
            )
            for rate, timing in (
                (convert.intensity, Timing.WITHIN_STEP),
                (convert.mass, Timing.AT_MASSES),
            )
        )
        weighted = replace(
            convert,
            target=states.weighted.first,
            intensity=intensity,
            mass=mass,
            is_decrement=False,
        )
        copies = [_shifted(edge, copy.first) for copy in states.copies[1:] for edge in edges]
        edges += [convert, weighted, *copies]
    free = [
        cash_flow.in_copy(copy.first, cash_flow.edge and _shifted(cash_flow.edge, copy.first))
        for cash_flow in (*cash_flows, *only_free)
        for copy in states.copies_paying(cash_flow.driver)[1:]
    ]
    return Chain(grid, states, tuple(edges)), (*cash_flows, *only_paying, *free)


def _paid_on(
    edge: Edge, timing: Timing, amounts: Mapping[AmountDriver, Floats], discounts: Discounts
) -> list[CashFlow]:
    """The cash flows of a surrender value, which has these ``amounts`` per unit of each driver."""
    discount = discounts.points if timing == Timing.WITHIN_STEP else discounts.ends
    return [
        CashFlow("benefit", driver, 0, timing, discounts.grid.padded(amount), discount, edge)
        for driver, amount in amounts.items()
    ]


def _shifted(edge: Edge, shift: int) -> Edge:
    """The same edge in the copy of the states that begins at the position ``shift``."""
    target = EXIT if edge.target == EXIT else edge.target + shift
    return replace(edge, source=edge.source + shift, target=target)
