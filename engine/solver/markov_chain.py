"""A Markov model discretised on a time grid: its intensities and transition matrices.

A transition happens continuously at an *intensity*, or on given dates with a probability, which is
called a *mass*. Interest and payments play no part here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError
from ultimo.engine.grid.broadcast import Broadcast
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import Addresses
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.magnus import Generator
from ultimo.engine.numerics.sparsity import SparsityPattern, sparsity_of
from ultimo.engine.numerics.step_matrices import matrices_of
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.base import Rate
from ultimo.engine.rates.lives import own_life
from ultimo.engine.solver.coinciding_deaths import with_coinciding_deaths
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.solver.transition_rates import rates_on

EXIT = -1
"""The target of an edge that leaves the chain's states, and so ends the policy."""


@dataclass(frozen=True, eq=False)
class Edge:
    """A transition discretised on a grid, from the position ``source`` in a chain to ``target``.

    ``intensity`` is yearly, [point, step, model point]. ``mass`` is the probability of the
    transition at the end of each step, [step, model point], for a life that is in ``source`` just
    before all masses of that date. Either is None if the rate has none.

    If ``is_decrement`` is false, the rate enters the target's entry of the generator only and takes
    nobody from the source. Such an edge feeds a state whose probability is weighted by the
    free-policy factor: see ``StateSpace``.
    """

    transition: Transition
    source: int
    target: int
    intensity: Floats | None
    mass: Floats | None
    is_decrement: bool = True

    @property
    def rates(self) -> dict[Timing, Floats]:
        """The intensity and the masses, if any, by the timing of a sum that is paid on them."""
        rates: dict[Timing, Floats | None]
        rates = {Timing.WITHIN_STEP: self.intensity, Timing.AT_MASSES: self.mass}
        return {timing: rate for timing, rate in rates.items() if rate is not None}


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain on a grid: its states, and the edges between them and out of them.

    Within a step the intensities act first, and the masses at its end. Payments due at the next
    node go to those who are in a state after that. Matrices are stored by the entries of
    ``pattern``, with a row for the state that is left and a column for the state that is entered.
    """

    grid: Grid
    states: StateSpace
    edges: tuple[Edge, ...]

    @cached_property
    def pattern(self) -> SparsityPattern:
        """The entries of the chain's matrices that can differ from 0."""
        transitions = frozenset(
            (edge.source, edge.target) for edge in self.edges if edge.target != EXIT
        )
        return sparsity_of(len(self.states), transitions)

    def _by_entry(self, rates: Sequence[Floats | None]) -> list[list[tuple[int, Floats]]]:
        """For each entry of a matrix, the (sign, rate) terms that add up to it.

        ``rates`` has one item for each edge. An edge may lead back to its own source.
        """
        terms: list[list[tuple[int, Floats]]] = [[] for _ in self.pattern.rows]
        for edge, rate in zip(self.edges, rates, strict=True):
            if rate is not None and edge.is_decrement:
                terms[edge.source].append((-1, rate))
            if rate is not None and edge.target != EXIT:
                terms[self.pattern.entry(edge.source, edge.target)].append((1, rate))
        return terms

    @cached_property
    def jump_matrices(self) -> Floats | None:
        """The transition matrices of the masses, [entry, step, model point]; None without any."""
        if all(edge.mass is None for edge in self.edges):
            return None
        out = np.empty((len(self.pattern.rows), *self.grid.start.shape))
        for entry, terms in enumerate(self._by_entry([edge.mass for edge in self.edges])):
            so_far: Floats | float = float(entry < len(self.states))
            if not terms:
                out[entry] = so_far
            for sign, mass in terms:
                so_far = (np.add if sign > 0 else np.subtract)(so_far, mass, out=out[entry])
        return out

    @cached_property
    def _magnus_step(self) -> tuple[Floats, Floats]:
        """The pair ``before_masses`` and ``occupancy``, which are solved together."""
        return matrices_of(self.for_kernels)

    @cached_property
    def _addresses(self) -> Addresses:
        return Addresses(self.grid.start.shape)

    @cached_property
    def for_kernels(self) -> Generator:
        """The intensities and masses as the kernels take them, valid while this chain is kept."""
        by_entry = self._by_entry([edge.intensity for edge in self.edges])
        length, jumps = self.grid.length, self.jump_matrices
        return Generator.of(self.pattern, by_entry, length, self._addresses, jumps)

    @property
    def before_masses(self) -> Floats:
        """The transition matrices of the intensities over each step, [entry, step, model point]."""
        return self._magnus_step[0]

    @property
    def occupancy(self) -> Floats:
        """The expected years in each state, by Gauss point: [point, entry, step, model point].

        An entry's row is the state at the start of the step. See ``matrices_of``.
        """
        return self._magnus_step[1]

    @cached_property
    def transition_matrices(self) -> Floats:
        """The transition matrices from node to node, with masses: [entry, step, model point]."""
        before_masses = self.before_masses
        return (
            before_masses
            if self.jump_matrices is None
            else self.pattern.multiply(before_masses, self.jump_matrices)
        )


def discretise_chain(
    product: Product,
    basis: Basis,
    grid: Grid,
    states: Sequence[str] = (),
    shared: tuple[Chain, Broadcast] | None = None,
) -> Chain:
    """Discretise a product's transitions on a basis, without its options.

    The chain has the product's live states, unless other ``states`` are given. ``shared`` is the
    same chain with one column for each schedule, and the broadcast from there to this grid. Rates
    that are the same for all model points of a schedule are copied from it.
    """
    names = tuple(states) or product.live_states
    edges: list[Edge] = []
    sources_with_masses: set[int] = set()
    deaths: dict[object, Floats | None] = {}
    rates = basis.transitions(product)
    for k, (transition, rate) in enumerate(rates.items()):
        source = names.index(transition.source)
        target = names.index(transition.target) if transition.target in names else EXIT
        if (
            shared is None
            or varies_within_schedule(transition, rate)
            or source in sources_with_masses
        ):
            # A life that dies at the same rate whether or not the other lives is evaluated once.
            alike = rate, transition.life, transition.since, transition.until
            is_plain = product.has_second_life and transition.ends_a_life and not transition.portion
            if is_plain and alike in deaths and rate.covers(grid.policies):
                edge = Edge(transition, source, target, deaths[alike], None)
            else:
                edge = discretise_transition(product, transition, rate, grid, source, target, edges)
            if is_plain and edge.mass is None:
                deaths[alike] = edge.intensity
            if shared and edge.intensity is None and shared[0].edges[k].intensity is not None:
                # Other schedules reach the limiting age, so there are payments on an intensity.
                edge = replace(edge, intensity=np.zeros((2, *grid.start.shape)))
            edges.append(edge)
            sources_with_masses.update([] if edge.mass is None else [source])
        else:
            common, broadcast = shared[0].edges[k], shared[1]
            intensity, mass = (
                None if rate is None else broadcast(rate)
                for rate in (common.intensity, common.mass)
            )
            edges.append(Edge(transition, source, target, intensity, mass))
    if product.has_second_life and sources_with_masses:
        edges = with_coinciding_deaths(edges, lambda t: rates_on(product, t, rates[t], grid)[1])
    return Chain(grid, StateSpace(names), tuple(edges))


def varies_within_schedule(transition: Transition, rate: Rate) -> bool:
    """Whether a rate may differ between the model points of one schedule.

    They can differ in age and in mortality loading.
    """
    return (
        rate.uses_age
        or "age" in (transition.since.clock, transition.until.clock)
        or transition.is_death
    )


def discretise_transition(
    product: Product,
    transition: Transition,
    rate: Rate,
    grid: Grid,
    source: int,
    target: int,
    earlier: Sequence[Edge],
) -> Edge:
    """Evaluate a transition's rate on the grid, and refuse an age at which it has no value.

    Masses on one date act in turn, so this one is scaled to the lives that the ``earlier`` edges
    leave in the state ``source``.
    """
    intensity, mass = rates_on(product, transition, rate, grid)
    for values in () if rate.covers(grid.policies) else (intensity, mass):
        if values is not None and np.isnan(values[0].min() if values.ndim == 3 else values.min()):
            step, model_point = np.argwhere(np.isnan(values))[0][-2:]
            duration, lives = grid.start[step, model_point], own_life(rate, grid.policies)[1]
            raise ModelError(
                f"the rate '{transition.rate}' has no value at age "
                f"{lives.issue_age[model_point] + duration:g} and duration {duration:g}"
            )
    if mass is not None:
        taken = [
            edge.mass
            for edge in earlier
            if edge.source == source and edge.is_decrement and edge.mass is not None
        ]
        mass = mass * (1 - np.sum(taken, axis=0)) if taken else mass
    return Edge(transition, source, target, intensity, mass)
