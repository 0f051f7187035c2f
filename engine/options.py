"""Surrender and free-policy conversion, added to a model.

Ahmad, Buchardt and Furrer, sections 2.2 and 2.3. With conversion a chain of S states gets 3 S:
the premium-paying states, their free copies, and the free copies again with probabilities
weighted by the free-policy factor (equation (2.9)).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ultimo.engine.arrays import Floats
from ultimo.engine.basis import Basis
from ultimo.engine.chain import EXIT, Chain, Edge, edge_of
from ultimo.engine.flows import Discounts, Flow, by_policy_year
from ultimo.engine.grid import TERM
from ultimo.engine.policies import Stream
from ultimo.engine.product import Product, Transition
from ultimo.engine.rates.base import Rate
from ultimo.engine.thiele import Reserves

SIZE = Stream("policy size", "kept")
"""The stream of payments that are not linear in the amounts, but scale with all of them."""

_Slot = Literal["during", "mass"]


def option_transitions(product: Product, basis: Basis) -> dict[Transition, Rate]:
    """The options that the product has and the basis gives a rate for."""
    first = product.states[0]
    until = next((move.until for move in product.transitions if move.target == "lapsed"), TERM)
    offered = (
        (product.options.surrender, Transition(first, "surrendered", "surrender", True, until)),
        (product.options.free_policy, Transition(first, "free", "free_policy", True, until)),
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
) -> tuple[Chain, tuple[Flow, ...]]:
    """Extend a chain and its flows by the options, on the terms of the ``technical`` reserves."""
    terms = _Terms(product, chain, technical)
    states, names, edges = len(chain.states), chain.states, list(chain.edges)
    options = {move.rate: (move, rate) for move, rate in option_transitions(product, basis).items()}
    only_paying: list[Flow] = []
    only_free: list[Flow] = []
    if "surrender" in options:
        edges.append(edge_of(*options["surrender"], chain.grid, 0, EXIT, edges))
        values = list(terms.surrender_values(edges[-1], discounts))
        only_free = [flow for flow in values if flow.stream != SIZE]
        floored = product.options.floor
        only_paying = [
            f for f in values if not floored or f.stream == SIZE or f.stream.kind == "bonus"
        ]
    if "free_policy" in options:
        convert = edge_of(*options["free_policy"], chain.grid, 0, states, edges)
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
class _Terms:
    """What the technical reserve in the first state gives on surrender and conversion."""

    product: Product
    chain: Chain
    technical: Mapping[Stream, Reserves]

    def _unit(self, stream: Stream, slot: _Slot) -> Floats:
        reserves = self.technical[stream]
        return reserves.at_points[:, 0] if slot == "during" else reserves.after_masses[0]

    def _held(self, slot: _Slot, *kinds: str) -> Floats:
        grid = self.chain.grid
        total = np.zeros((2, *grid.start.shape) if slot == "during" else grid.start.shape)
        for stream in self.technical:
            if stream.kind in kinds:
                total += self._unit(stream, slot) * grid.policies.weight(stream)
        return total

    def times_factor(self, rate: Floats | None, slot: _Slot) -> Floats | None:
        """A rate of conversion times the free-policy factor."""
        if rate is None:
            return None
        benefits = self._held(slot, "reduced")
        change = np.zeros_like(benefits)
        np.divide(self._held(slot, "stops"), benefits, out=change, where=benefits > 0)
        return rate * (np.maximum(1 + change, 0.0) if self.product.options.floor else 1 + change)

    def surrender_values(self, edge: Edge, discounts: Discounts) -> Iterator[Flow]:
        """Each stream's part of the surrender value and, under a floor, the floored whole."""
        grid, options = self.chain.grid, self.product.options
        share = by_policy_year(options.surrender_share, grid.middle)
        slots: tuple[tuple[_Slot, Floats | None], ...]
        slots = (("during", edge.intensity), ("mass", edge.mass))
        for slot in (slot for slot, rate in slots if rate is not None):
            discount = discounts.points if slot == "during" else discounts.ends
            values = {stream: self._unit(stream, slot) for stream in self.technical}
            if options.floor:
                whole = np.maximum(self._held(slot, "stops", "reduced", "kept"), 0.0)
                values[SIZE] = whole / grid.policies.weight(SIZE)
            for stream, value in values.items():
                yield Flow("benefit", stream, 0, slot, share * value, discount, edge)
