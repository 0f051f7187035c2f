"""Surrender and free-policy conversion, added to a model.

Ahmad, Buchardt and Furrer, sections 2.2 and 2.3. With conversion a chain of S states gets 3 S:
the premium-paying states, their free copies, and the free copies again with probabilities
weighted by the free-policy factor (equation (2.9)).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.dependent_benefits import PremiumsPaid
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import TOLERANCE, Floats
from ultimo.engine.products.dates import TERM, Moment
from ultimo.engine.products.payments import OnTransition
from ultimo.engine.products.policies import Stream
from ultimo.engine.products.product import FREE, SURRENDERED, Product, Transition, TransitionKind
from ultimo.engine.rates.base import Rate
from ultimo.engine.solver.cash_flows import Discounts, Flow, by_policy_year, flows_of
from ultimo.engine.solver.markov_chain import EXIT, Chain, Edge, edge_of
from ultimo.engine.solver.thiele import Reserves

SIZE = Stream("policy size", "kept")
"""The stream of payments that are not linear in the amounts, but scale with all of them."""

_BENEFIT, _PREMIUMS = Stream("benefit", "reduced"), Stream("premium", "reduced")
_POLICY = Stream(None, "reduced")
_Slot = Literal["during", "mass", "node"]


def surrender_streams(product: Product) -> list[Stream]:
    """The streams of the surrender value besides those of the technical reserve."""
    options = product.options
    used = {
        _BENEFIT: options.surrender_of == "benefit",
        _PREMIUMS: options.surrender_of == "premiums_paid",
        _POLICY: any(options.surrender_charge),
    }
    return [stream for stream, is_used in used.items() if is_used and options.surrender]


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


def carriers(stream: Stream, states: int, chain: Chain) -> tuple[int, ...]:
    """Where the copies of the product's ``states`` that pay a stream begin in a chain."""
    if len(chain.states) == states or stream.kind == "stops":
        return (0,)
    return (0, 2 * states if stream.kind == "reduced" else states)


def with_options(
    product: Product,
    basis: Basis,
    chain: Chain,
    flows: tuple[Flow, ...],
    discounts: Discounts,
    technical: Mapping[Stream, Reserves],
    surplus: Mapping[str, Floats] | None = None,
) -> tuple[Chain, tuple[Flow, ...]]:
    """Extend a chain and its flows by the options, on the terms of the ``technical`` reserves.

    A surrender value of the asset share needs the ``surplus`` of ``OptionTerms``.
    """
    terms = OptionTerms(product, chain.grid, technical, surplus or {})
    states, names, edges = len(chain.states), chain.states, list(chain.edges)
    options = {move.rate: (move, rate) for move, rate in option_transitions(product, basis).items()}
    only_paying: list[Flow] = []
    only_free: list[Flow] = []
    if "surrender" in options:
        edges.append(edge_of(product, *options["surrender"], chain.grid, 0, EXIT, edges))
        edge = edges[-1]
        sums = (p for p in basis.payments(product) if isinstance(p, OnTransition))
        fixed = (payment for payment in sums if payment.of == "amount")
        flows += flows_of(fixed, Chain(chain.grid, chain.states, (edge,)), discounts)
        for slot in edge.rates:
            discount = discounts.points if slot == "during" else discounts.ends
            parts = terms.surrender_parts(slot)
            later = terms.once_free(parts) if "free_policy" in options else {}
            for own, values in ((only_free, later), (only_paying, terms.surrender(slot, parts))):
                own += (Flow("benefit", s, 0, slot, v, discount, edge) for s, v in values.items())
    if "free_policy" in options:
        convert = edge_of(product, *options["free_policy"], chain.grid, 0, states, edges)
        weighted = replace(
            convert,
            target=2 * states,
            intensity=terms.times_factor(convert.intensity, "during"),
            mass=terms.times_factor(convert.mass, "mass"),
            drains=False,
        )
        copies = [_shifted(edge, shift) for shift in (states, 2 * states) for edge in edges]
        edges += [convert, weighted, *copies]
        names += tuple(f"{kind} {name}" for kind in ("free", "weighted free") for name in names)
    chain = Chain(chain.grid, names, tuple(edges))
    free = [
        replace(flow, state=flow.state + shift, edge=flow.edge and _shifted(flow.edge, shift))
        for flow in (*flows, *only_free)
        for shift in carriers(flow.stream, states, chain)[1:]
    ]
    return chain, (*flows, *only_paying, *free)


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
    technical: Mapping[Stream, Reserves]
    surplus: Mapping[str, Floats] = field(default_factory=dict)

    def _unit(self, stream: Stream, slot: _Slot) -> Floats:
        reserves = self.technical[stream]
        if slot == "during":
            return reserves.at_points[:, 0]
        return np.asarray((reserves.after_masses if slot == "mass" else reserves.at_nodes)[0])

    def _held(self, slot: _Slot, *kinds: str) -> Floats:
        grid = self.grid
        total = np.zeros((2, *grid.start.shape) if slot == "during" else grid.start.shape)
        for stream in self.technical:
            if stream.kind in kinds:
                total += self._unit(stream, slot) * grid.policies.weight(stream)
        return total

    def factor(self, slot: _Slot, growth: Floats | None = None) -> Floats:
        """The free-policy factor: 1 plus the value of premiums over that of benefits.

        ``growth`` is the share by which reversionary bonus has raised the benefits that earn it.
        """
        benefits = self._held(slot, "reduced")
        for stream in self.technical:
            if growth is not None and stream.kind == "bonus":
                basic = self.grid.policies.weight(Stream(stream.per, "reduced"))
                benefits += self._unit(stream, slot) * basic * growth
        change = np.zeros_like(benefits)
        np.divide(self._held(slot, "stops"), benefits, out=change, where=benefits > 0)
        return np.maximum(1 + change, 0.0) if self.product.options.floor else 1 + change

    def times_factor(self, rate: Floats | None, slot: _Slot) -> Floats | None:
        """A rate of conversion times the free-policy factor."""
        return None if rate is None else rate * self.factor(slot)

    def _by_year(self, values: tuple[float, ...], slot: _Slot) -> Floats:
        when = self.grid.start + TOLERANCE if slot == "node" else self.grid.middle
        return by_policy_year(values, when)

    def surrender_parts(self, slot: _Slot) -> dict[Stream, Floats]:
        """Each stream's part of the surrender value before any floor or asset share."""
        options = self.product.options
        on_reserve = options.surrender_of in ("reserve", "asset_share")
        sums = {s: self._unit(s, slot) for s in self.technical if on_reserve or s.kind == "bonus"}
        if options.surrender_of == "benefit":
            sums[_BENEFIT] = np.ones_like(self.grid.start)
        elif options.surrender_of == "premiums_paid":
            sums[_PREMIUMS] = PremiumsPaid(self.product, self.grid).at(slot)
        share = self._by_year(options.surrender_share, slot)
        values = {stream: share * value for stream, value in sums.items()}
        if any(options.surrender_charge):
            charge = self._by_year(options.surrender_charge, slot)
            values[_POLICY] = values.get(_POLICY, 0.0) - charge
        return values

    def once_free(self, parts: Mapping[Stream, Floats]) -> dict[Stream, Floats]:
        """The parts after a later conversion.

        Its factor reduces the charge with the benefits, so the floor does not depend on its time.
        """
        options, policies = self.product.options, self.grid.policies
        if not (options.floor and any(options.surrender_charge)):
            return dict(parts)
        held = {s: value for s, value in parts.items() if s.kind in ("reduced", "kept")}
        is_paid = sum(value * policies.weight(s) for s, value in held.items()) > 0
        return {**parts, **{stream: value * is_paid for stream, value in held.items()}}

    def surrender(self, slot: _Slot, parts: Mapping[Stream, Floats]) -> dict[Stream, Floats]:
        """The surrender value of each lane's own policy, from the result of ``surrender_parts``."""
        options, policies = self.product.options, self.grid.policies
        if not options.floor and not options.uses_asset_share:
            return dict(parts)
        bonus = {stream: value for stream, value in parts.items() if stream.kind == "bonus"}
        whole = np.asarray(sum(v * policies.weight(s) for s, v in parts.items() if s not in bonus))
        if options.uses_asset_share:
            # The asset share has paid for the bonus too, so bonus does not add to it.
            is_free = policies.free_factor < 1
            share = self._by_year(options.surrender_share, slot)
            whole = whole + np.where(is_free, 0.0, share * self.surplus[slot])
            bonus = {stream: value * is_free for stream, value in bonus.items()}
        whole = np.maximum(whole, 0.0) if options.floor else whole
        return {**bonus, SIZE: whole / policies.weight(SIZE)}
