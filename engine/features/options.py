"""Surrender and free-policy conversion, added to a model.

Ahmad, Buchardt and Furrer, sections 2.2 and 2.3. Conversion copies the states, as ``StateSpace``
describes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.refunds import PaidToDate
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import TERM, Moment
from ultimo.engine.products.payments import OnTransition
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import FREE, SURRENDERED, Transition, TransitionKind
from ultimo.engine.rates.base import Rate
from ultimo.engine.solver.cash_flows import CashFlow, discretise_payments
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.escalation import by_policy_year
from ultimo.engine.solver.markov_chain import EXIT, Chain, Edge, discretise_transition
from ultimo.engine.solver.thiele import Reserves

SIZE = AmountDriver("policy size", DriverKind.KEPT)
"""The stream of payments that are not linear in the amounts, but scale with all of them."""

_BENEFIT, _PREMIUMS = (
    AmountDriver("benefit", DriverKind.REDUCED),
    AmountDriver("premium", DriverKind.REDUCED),
)
_POLICY = AmountDriver(None, DriverKind.REDUCED)


def surrender_drivers(product: Product) -> list[AmountDriver]:
    """The streams of the surrender value besides those of the technical reserve."""
    options = product.options
    used = {
        _BENEFIT: options.surrender_of == "benefit",
        _PREMIUMS: options.surrender_of == "premiums_paid",
        _POLICY: any(options.surrender_charge),
    }
    return [driver for driver, is_used in used.items() if is_used and options.surrender]


def options_until(product: Product) -> Moment:
    """Options end when lapses do."""
    lapses = (move for move in product.transitions if move.kind == TransitionKind.LAPSE)
    return next((move.until for move in lapses), TERM)


def option_transitions(product: Product, basis: Basis) -> dict[Transition, Rate]:
    """The options that the product has and the basis gives a rate for."""
    first, until = product.states[0], options_until(product)
    offered = (
        (product.options.surrender, Transition(first, SURRENDERED, "surrender", True, until)),
        (product.options.free_policy, Transition(first, FREE, "free_policy", True, until)),
    )
    return {m: basis.rates[m.rate] for is_on, m in offered if is_on and m.rate in basis.rates}


def with_options(
    product: Product,
    basis: Basis,
    chain: Chain,
    cash_flows: tuple[CashFlow, ...],
    discounts: Discounts,
    technical: Mapping[AmountDriver, Reserves],
    surplus: Mapping[Timing, Floats] | None = None,
) -> tuple[Chain, tuple[CashFlow, ...]]:
    """Extend a chain and its flows by the options, on the terms of the ``technical`` reserves.

    A surrender value of the asset share needs the ``surplus`` of ``OptionTerms``.
    """
    terms = OptionTerms(product, chain.grid, technical, surplus or {})
    states, edges = chain.states, list(chain.edges)
    options = {move.rate: (move, rate) for move, rate in option_transitions(product, basis).items()}
    only_paying: list[CashFlow] = []
    only_free: list[CashFlow] = []
    if "surrender" in options:
        edges.append(
            discretise_transition(product, *options["surrender"], chain.grid, 0, EXIT, edges)
        )
        edge = edges[-1]
        sums = (p for p in basis.payments(product) if isinstance(p, OnTransition))
        fixed = (payment for payment in sums if payment.of == "amount")
        cash_flows += discretise_payments(
            fixed, Chain(chain.grid, chain.states, (edge,)), discounts
        )
        for timing in edge.rates:
            discount = discounts.points if timing == Timing.WITHIN_STEP else discounts.ends
            parts = terms.surrender_parts(timing)
            later = terms.once_free(parts) if "free_policy" in options else {}
            for own, values in ((only_free, later), (only_paying, terms.surrender(timing, parts))):
                own += (
                    CashFlow("benefit", s, 0, timing, v, discount, edge) for s, v in values.items()
                )
    if "free_policy" in options:
        states = replace(states, converts=True)
        convert = discretise_transition(
            product, *options["free_policy"], chain.grid, 0, states.free.first, edges
        )
        weighted = replace(
            convert,
            target=states.weighted.first,
            intensity=terms.times_factor(convert.intensity, Timing.WITHIN_STEP),
            mass=terms.times_factor(convert.mass, Timing.AT_MASSES),
            is_decrement=False,
        )
        copies = [_shifted(edge, copy.first) for copy in states.copies[1:] for edge in edges]
        edges += [convert, weighted, *copies]
    chain = Chain(chain.grid, states, tuple(edges))
    free = [
        replace(
            cash_flow,
            state=cash_flow.state + shift,
            edge=cash_flow.edge and _shifted(cash_flow.edge, shift),
        )
        for cash_flow in (*cash_flows, *only_free)
        for shift in (copy.first for copy in states.copies_paying(cash_flow.driver)[1:])
    ]
    return chain, (*cash_flows, *only_paying, *free)


def _shifted(edge: Edge, shift: int) -> Edge:
    target = EXIT if edge.target == EXIT else edge.target + shift
    return replace(edge, source=edge.source + shift, target=target)


@dataclass(frozen=True, eq=False)
class OptionTerms:
    """What a policy in the first state gets on surrender and on conversion.

    ``surplus`` is its asset share less its reserve, in money, for the slots that are asked for.
    """

    product: Product
    grid: Grid
    technical: Mapping[AmountDriver, Reserves]
    surplus: Mapping[Timing, Floats] = field(default_factory=dict)

    def _unit(self, driver: AmountDriver, timing: Timing) -> Floats:
        reserves = self.technical[driver]
        if timing == Timing.WITHIN_STEP:
            return reserves.at_points[:, 0]
        return np.asarray(
            (reserves.after_masses if timing == Timing.AT_MASSES else reserves.at_nodes)[0]
        )

    def _held(self, timing: Timing, *kinds: DriverKind) -> Floats:
        grid = self.grid
        total = np.zeros(
            (2, *grid.start.shape) if timing == Timing.WITHIN_STEP else grid.start.shape
        )
        for driver in self.technical:
            if driver.kind in kinds:
                total += self._unit(driver, timing) * grid.policies.weight(driver)
        return total

    def factor(self, timing: Timing, growth: Floats | None = None) -> Floats:
        """The free-policy factor: 1 plus the value of premiums over that of benefits.

        ``growth`` is the share by which reversionary bonus has raised the benefits that earn it.
        """
        benefits = self._held(timing, DriverKind.REDUCED)
        for driver in self.technical:
            if growth is not None and driver.kind == DriverKind.BONUS:
                basic = self.grid.policies.weight(AmountDriver(driver.per, DriverKind.REDUCED))
                benefits += self._unit(driver, timing) * basic * growth
        change = np.zeros_like(benefits)
        np.divide(self._held(timing, DriverKind.STOPS), benefits, out=change, where=benefits > 0)
        return np.maximum(1 + change, 0.0) if self.product.options.floor else 1 + change

    def times_factor(self, rate: Floats | None, timing: Timing) -> Floats | None:
        """A rate of conversion times the free-policy factor."""
        return None if rate is None else rate * self.factor(timing)

    def _by_year(self, values: tuple[float, ...], timing: Timing) -> Floats:
        when = self.grid.start + TOLERANCE if timing == Timing.AFTER_VALUE else self.grid.middle
        return by_policy_year(values, when)

    def surrender_parts(self, timing: Timing) -> dict[AmountDriver, Floats]:
        """Each stream's part of the surrender value before any floor or asset share."""
        options = self.product.options
        on_reserve = options.surrender_of in ("reserve", "asset_share")
        sums = {
            s: self._unit(s, timing)
            for s in self.technical
            if on_reserve or s.kind == DriverKind.BONUS
        }
        if options.surrender_of == "benefit":
            sums[_BENEFIT] = np.ones_like(self.grid.start)
        elif options.surrender_of == "premiums_paid":
            sums[_PREMIUMS] = PaidToDate(self.product.premiums, self.grid).at(timing)
        share = self._by_year(options.surrender_share, timing)
        values = {driver: share * value for driver, value in sums.items()}
        if any(options.surrender_charge):
            charge = self._by_year(options.surrender_charge, timing)
            values[_POLICY] = values.get(_POLICY, 0.0) - charge
        return values

    def once_free(self, parts: Mapping[AmountDriver, Floats]) -> dict[AmountDriver, Floats]:
        """The parts after a later conversion.

        Its factor reduces the charge with the benefits, so the floor does not depend on its time.
        """
        options, policies = self.product.options, self.grid.policies
        if not (options.floor and any(options.surrender_charge)):
            return dict(parts)
        held = {
            s: value
            for s, value in parts.items()
            if s.kind in (DriverKind.REDUCED, DriverKind.KEPT)
        }
        is_paid = sum(value * policies.weight(s) for s, value in held.items()) > 0
        return {**parts, **{driver: value * is_paid for driver, value in held.items()}}

    def surrender(
        self, timing: Timing, parts: Mapping[AmountDriver, Floats]
    ) -> dict[AmountDriver, Floats]:
        """The surrender value of each lane's own policy, from the result of ``surrender_parts``."""
        options, policies = self.product.options, self.grid.policies
        if not options.floor and not options.uses_asset_share:
            return dict(parts)
        bonus = {
            driver: value for driver, value in parts.items() if driver.kind == DriverKind.BONUS
        }
        whole = np.asarray(sum(v * policies.weight(s) for s, v in parts.items() if s not in bonus))
        if options.uses_asset_share:
            # The asset share has paid for the bonus too, so bonus does not add to it.
            is_free = policies.free_policy_factor < 1
            share = self._by_year(options.surrender_share, timing)
            whole = whole + np.where(is_free, 0.0, share * self.surplus[timing])
            bonus = {driver: value * is_free for driver, value in bonus.items()}
        whole = np.maximum(whole, 0.0) if options.floor else whole
        return {**bonus, SIZE: whole / policies.weight(SIZE)}
