"""A Markov model laid on a grid: its rates and step matrices. Interest plays no part here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError
from ultimo.engine.grid.broadcast import Broadcast
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.magnus import step_matrices
from ultimo.engine.numerics.sparsity import SparsityPattern, sparsity_of
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.dates import TERM, Moment
from ultimo.engine.products.product import LIMITING_AGE, Product, Transition
from ultimo.engine.rates.base import CERTAIN, Rate
from ultimo.engine.rates.closing import is_near_the_end, with_uniform_closing
from ultimo.engine.solver.magnus_one_state import step_numbers
from ultimo.engine.solver.state_space import StateSpace

EXIT = -1
"""The target of an edge that ends the policy."""


@dataclass(frozen=True, eq=False)
class Edge:
    """A transition on a grid, between positions in a chain's states.

    ``intensity`` is [point, step, lane]; ``mass`` is the probability at the end of each step,
    [step, lane], for a life in ``source`` just before all masses. An edge that does not ``drain``
    feeds a weighted copy of a state without taking anyone from its source.
    """

    transition: Transition
    source: int
    target: int
    intensity: Floats | None
    mass: Floats | None
    is_decrement: bool = True

    @property
    def rates(self) -> dict[Timing, Floats]:
        """The intensity and the masses, as far as there are any, by the slot that pays on them."""
        rates: dict[Timing, Floats | None]
        rates = {Timing.WITHIN_STEP: self.intensity, Timing.AT_MASSES: self.mass}
        return {timing: rate for timing, rate in rates.items() if rate is not None}


@dataclass(frozen=True, eq=False)
class Chain:
    """The states that are followed, and the edges between them and out of them.

    Within a step the intensities act first, and the masses at its end. Payments due at the next
    node go to those in a state after that.
    """

    grid: Grid
    states: StateSpace
    edges: tuple[Edge, ...]

    @cached_property
    def pattern(self) -> SparsityPattern:
        moves = frozenset((edge.source, edge.target) for edge in self.edges if edge.target != EXIT)
        return sparsity_of(len(self.states), moves)

    def _by_entry(self, rates: Sequence[Floats | None]) -> list[list[tuple[int, Floats]]]:
        """The signs and rates in each entry of a matrix. An edge may feed its own source."""
        terms: list[list[tuple[int, Floats]]] = [[] for _ in self.pattern.rows]
        for edge, rate in zip(self.edges, rates, strict=True):
            if rate is not None and edge.is_decrement:
                terms[edge.source].append((-1, rate))
            if rate is not None and edge.target != EXIT:
                terms[self.pattern.entry(edge.source, edge.target)].append((1, rate))
        return terms

    def _matrix(self, rates: Sequence[Floats | None], *points: int) -> Floats:
        """The sum of the edges' rates as a matrix; that of masses has the identity added."""
        out = np.empty((*points, len(self.pattern.rows), *self.grid.start.shape))
        entries = out.swapaxes(0, 1) if points else out
        for entry, (values, terms) in enumerate(zip(entries, self._by_entry(rates), strict=True)):
            so_far: Floats | float = float(not points and entry < len(self.states))
            if not terms:
                values.fill(so_far)
            for sign, rate in terms:
                so_far = (np.add if sign > 0 else np.subtract)(so_far, rate, out=values)
        return out

    @cached_property
    def generator(self) -> Floats:
        """Intensity matrices, [point, entry, step, lane]."""
        return self._matrix([edge.intensity for edge in self.edges], 2)

    @cached_property
    def jump_matrices(self) -> Floats | None:
        """Transition matrices of the masses, [entry, step, lane], if there are any."""
        if all(edge.mass is None for edge in self.edges):
            return None
        return self._matrix([edge.mass for edge in self.edges])

    @cached_property
    def _smooth(self) -> tuple[Floats, Floats]:
        length = self.grid.length
        if len(self.states) > 1:
            return step_matrices(self.pattern, self.generator, length)
        # With one state the matrices are numbers, and a lone intensity need not be copied.
        (terms,) = self._by_entry([edge.intensity for edge in self.edges])
        rates = [rate if sign < 0 else -rate for sign, rate in terms]
        return step_numbers(reduce(np.add, rates or [np.zeros((2, *length.shape))]), length)

    @property
    def before_masses(self) -> Floats:
        """Transition matrices to the end of each step before its masses, [entry, step, lane]."""
        return self._smooth[0]

    @property
    def occupancy(self) -> Floats:
        """Quadrature weights, in years, of the Gauss points, [point, entry, step, lane]."""
        return self._smooth[1]

    @cached_property
    def transition_matrices(self) -> Floats:
        """Transition matrices from node to node, [entry, step, lane]."""
        smooth = self.before_masses
        return (
            smooth
            if self.jump_matrices is None
            else self.pattern.multiply(smooth, self.jump_matrices)
        )


def discretise_chain(
    product: Product,
    basis: Basis,
    grid: Grid,
    states: Sequence[str] = (),
    alike: tuple[Chain, Broadcast] | None = None,
) -> Chain:
    """The product's model without options, over its live states unless others are given.

    Rates that are the same for all lives of a timing are copied from the chain that is ``alike``.
    """
    followed = tuple(states) or product.live_states
    edges: list[Edge] = []
    own_masses: set[int] = set()
    for k, (move, rate) in enumerate(basis.transitions(product).items()):
        source = followed.index(move.source)
        target = followed.index(move.target) if move.target in followed else EXIT
        if alike is None or varies_within_schedule(move, rate) or source in own_masses:
            edge = discretise_transition(product, move, rate, grid, source, target, edges)
            if alike and edge.intensity is None and alike[0].edges[k].intensity is not None:
                # Other timings reach the limiting age, so there are payments on an intensity.
                edge = replace(edge, intensity=np.zeros((2, *grid.start.shape)))
            edges.append(edge)
            own_masses.update([] if edge.mass is None else [source])
        else:
            common, broadcast = alike[0].edges[k], alike[1]
            intensity, mass = (
                None if rate is None else broadcast(rate)
                for rate in (common.intensity, common.mass)
            )
            edges.append(Edge(move, source, target, intensity, mass))
    return Chain(grid, StateSpace(followed), tuple(edges))


def varies_within_schedule(move: Transition, rate: Rate) -> bool:
    """Whether the rate may differ between lives of one timing."""
    return rate.uses_age or move.until.clock == "age" or move.is_death


def discretise_transition(
    product: Product,
    move: Transition,
    rate: Rate,
    grid: Grid,
    source: int,
    target: int,
    earlier: Sequence[Edge],
) -> Edge:
    """Lay a rate on the grid. Masses at one date act in turn: this one after the ``earlier``."""
    intensity, mass = rates_on(product, move, rate, grid)
    may_lack = rate.has_gaps(grid.policies.issue_age.min())
    for values in (intensity, mass) if may_lack else ():
        if values is not None and np.isnan(values.min()):
            step, model_point = np.argwhere(np.isnan(values))[0][-2:]
            duration = grid.start[step, model_point]
            raise ModelError(
                f"the rate '{move.rate}' has no value at age "
                f"{grid.policies.issue_age[model_point] + duration:g} and duration {duration:g}"
            )
    if mass is not None:
        gone = [
            e.mass for e in earlier if e.source == source and e.is_decrement and e.mass is not None
        ]
        mass = mass * (1 - np.sum(gone, axis=0)) if gone else mass
    return Edge(move, source, target, intensity, mass)


def rates_on(
    product: Product, move: Transition, rate: Rate, grid: Grid
) -> tuple[Floats | None, Floats | None]:
    """A transition's intensity and masses, NaN where its rate has a gap."""
    policies, until = grid.policies, move.until.duration(grid.policies)
    if move.until != TERM:
        grid = grid.only(grid.middle < until)
    too_old = None
    if move.is_death and (policies.issue_age + policies.term).max() > LIMITING_AGE:
        too_old = grid.open & (grid.middle > Moment("age", LIMITING_AGE).duration(policies))
        grid = grid.only(~too_old)
    intensity, ends = rate.intensity(grid), np.minimum(until, policies.term)
    is_near = is_near_the_end(product, rate, policies) if move.is_death else None
    if product.covers_last_period(move):
        mass = rate.mass(grid.covering(ends, is_near))
    elif (mass := rate.mass(grid)) is not None:
        mass = mass * (grid.end < ends - NUDGE)
    if too_old is not None:
        younger = np.zeros((2, 1, 1)) if intensity is None else intensity
        intensity = np.where(too_old, CERTAIN, younger)
    if intensity is not None:
        intensity = with_uniform_closing(rate, grid, intensity, is_near)
    if (
        move in (product.deaths_of_the_insured or product.deaths)
        and (policies.mortality_loading != 1).any()
    ):
        if intensity is not None:
            intensity *= (
                policies.mortality_loading
                if too_old is None
                else np.where(too_old, 1, policies.mortality_loading)
            )
        if mass is not None:
            mass = np.where(
                policies.mortality_loading == 1, mass, 1 - (1 - mass) ** policies.mortality_loading
            )
    return intensity, mass
