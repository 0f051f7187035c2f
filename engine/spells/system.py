"""Discretising a semi-Markov model: each rate as an ordinary part and multiples of profiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError
from ultimo.engine.grid.back_to_issue import pick
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.simd import SIMD_WIDTH, padded
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.dates import ONSET
from ultimo.engine.products.payments import Annuity, Payment
from ultimo.engine.products.product import Product
from ultimo.engine.products.time_in_state import TimeInState
from ultimo.engine.rates.base import Rate
from ultimo.engine.rates.time_in_state import ByTimeInState
from ultimo.engine.solver.markov_chain import Chain, discretise_chain, discretise_transition
from ultimo.engine.spells.layout import System
from ultimo.engine.spells.parts import Part, parts_of, without_parts
from ultimo.engine.spells.profiles import Profile, Profiles

PaymentKey = tuple[int, TimeInState, float]
"""What the payments that share a profile have in common: their state, terms and lean."""


@dataclass(frozen=True, eq=False)
class Term:
    """A ``part`` of the intensity of the chain's ``edge``, with the number of its ``profile``.

    ``gaps`` is the profile that is 1 where a table has no value, if a life could get there.
    """

    edge: int
    part: Part
    profile: int
    gaps: int | None


@dataclass(frozen=True, eq=False)
class Spells:
    """A product on a basis and a grid, with all that depends on the time in a state kept apart.

    ``chain`` has the rest of the rates. ``terms`` and ``payments`` refer to ``profiles`` by number.
    """

    product: Product
    chain: Chain
    profiles: tuple[Profile, ...]
    terms: tuple[Term, ...]
    payments: dict[PaymentKey, int]

    @classmethod
    def of(cls, product: Product, basis: Basis, paid: Sequence[Payment], grid: Grid) -> "Spells":
        """Discretise a product's transitions, and find the profiles of those and of ``paid``."""
        plain = {name: without_parts(rate) for name, rate in basis.rates.items()}
        chain = discretise_chain(product, replace(basis, rates=plain), grid)
        profiles, terms, payments = list[Profile](), list[Term](), dict[PaymentKey, int]()
        for k, (edge, rate) in enumerate(
            zip(chain.edges, basis.transitions(product).values(), strict=True)
        ):
            for part in parts_of(rate, partial(_beyond_rest, product, chain, k), grid):
                profiles.append(Profile(edge.source, part.shape, part.issue_ages))
                gaps = part.shape.gaps_within(part.issue_ages, grid.policies)
                terms.append(Term(k, part, len(profiles) - 1, len(profiles) if gaps else None))
                profiles += [Profile(edge.source, gaps, part.issue_ages)] if gaps else []
        for payment in paid:
            for state in payment.states:
                key = payment_key(payment, chain.states.index(state), chain)
                if key and key not in payments:
                    starts, factors = key[1].steps
                    shape, payments[key] = ByTimeInState(tuple(starts), factors), len(profiles)
                    profiles.append(Profile(key[0], shape, grid.policies.issue_age, key[2]))
        return cls(product, chain, tuple(profiles), tuple(terms), payments)

    @cached_property
    def horizon(self) -> Floats:
        """For each state, the years in it after which the time of entry no longer matters."""
        horizon = np.zeros(len(self.chain.states))
        for profile in self.profiles:
            horizon[profile.state] = max(horizon[profile.state], profile.horizon)
        return horizon

    @cached_property
    def for_kernels(self) -> Profiles:
        """The profiles as the kernels take them."""
        return Profiles.of(self.profiles, len(self.horizon), len(self.chain.grid.policies))

    @cached_property
    def start(self) -> Ints:
        """Each model point's state at the valuation date, as a position in the chain."""
        names = self.chain.states.names
        places = [names.index(state) if state in names else 0 for state in self.product.states]
        return np.asarray(np.array(places)[self.chain.grid.policies.state])

    @cached_property
    def onset(self) -> Floats:
        """The duration at which each model point entered that state; if unknown, today's."""
        policies = self.chain.grid.policies
        given = policies.parameters.get(ONSET, policies.duration)
        return np.asarray(np.fmin(given, np.maximum(policies.duration, 0.0)))

    @cached_property
    def future(self) -> System:
        """The system from the valuation date, or from issue if that is later, to the term."""
        grid = self.chain.grid
        return self._between(
            np.maximum(grid.now, (grid.start < -TOLERANCE).sum(axis=0)),
            grid.steps - 1,
            self.start,
            self.onset,
        )

    @property
    def past(self) -> System | None:
        """The part of an extended grid before the valuation date, from the first state at issue."""
        grid, first = self.chain.grid, np.zeros_like(self.start)
        if not grid.now.any():
            return None
        return self._between(
            first, np.minimum(grid.now, grid.steps - 1), first, np.minimum(grid.start[0], 0.0)
        )

    def _between(self, first: Ints, last: Ints, start: Ints, onset: Floats) -> System:
        """The system between two nodes of each model point, from a state and its onset."""
        grid, edges, states = self.chain.grid, self.chain.edges, len(self.chain.states)
        ends = (pick(grid.start, own) for own in (np.minimum(first, last), last))
        nodes = np.clip(grid.start, *ends)
        links = [(e.source, e.target, e.intensity) for e in edges if e.intensity is not None]
        links += [(states + t.profile, edges[t.edge].target, t.part.factor) for t in self.terms]
        jumps = [(e.source, e.target, e.mass) for e in edges if e.mass is not None]
        masses = [own * (np.diff(nodes, axis=0, append=nodes[-1:]) > 0) for _, _, own in jumps]
        shocks = [(term.profile, own) for term in self.terms for own in term.part.shocks]
        return System(
            padded(nodes),
            padded(np.array([last], dtype=np.float64)),
            padded(np.array([start], dtype=np.float64)),
            padded(np.array([onset], dtype=np.float64)),
            self.horizon,
            np.array([*range(states), *(own.state for own in self.profiles)], dtype=np.int64),
            np.array([own[:2] for own in links], dtype=np.int64).reshape(-1, 2),
            _stacked([own for _, _, own in links], (2, *nodes.shape)),
            np.array([own[:2] for own in jumps], dtype=np.int64).reshape(-1, 2),
            _stacked(masses, nodes.shape),
            np.array([profile for profile, _ in shocks], dtype=np.int64),
            np.array([own.terms for _, own in shocks], dtype=np.float64).reshape(-1, 4),
            _stacked([own.inputs for _, own in shocks], (6, *nodes.shape)),
        )


def _stacked(arrays: Sequence[Floats], shape: tuple[int, ...]) -> Floats:
    """Stack arrays of one shape, with zeros to fill the last SIMD vector of model points."""
    out = np.empty((len(arrays), *shape[:-1], shape[-1] + -shape[-1] % SIMD_WIDTH))
    out[..., shape[-1] :] = 0.0
    for place, own in zip(out, arrays, strict=True):
        place[..., : shape[-1]] = own
    return out


def payment_key(payment: Payment | None, state: int, chain: Chain) -> PaymentKey | None:
    """The key of a payment's profile in a state, or None if it has no terms by time in the state.

    An instalment in advance is for the time after it, and one in arrears for the time before.
    """
    if not isinstance(payment, Annuity) or payment.in_state is None:
        return None
    if not payment.in_state.applies_in(chain.states.names[state]):
        return None
    lean = 0.0 if payment.frequency == "continuous" else NUDGE if payment.in_advance else -NUDGE
    return state, payment.in_state, lean


def _beyond_rest(product: Product, chain: Chain, number: int, rate: Rate) -> Floats:
    """The intensity that one of a chain's edges would have at another rate, less its own."""
    edge = chain.edges[number]
    found = discretise_transition(
        product, edge.transition, rate, chain.grid, edge.source, edge.target, chain.edges[:number]
    )
    has_masses = edge.mass is not None and bool(np.any(found.mass != edge.mass))
    if found.intensity is None or edge.intensity is None or has_masses:
        raise ModelError(
            f"the rate '{edge.transition.rate}' depends on the time in the state, "
            "so it cannot act at fixed dates; take its frequency away"
        )
    return found.intensity - edge.intensity
