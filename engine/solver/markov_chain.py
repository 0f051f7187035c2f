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
from ultimo.engine.numerics.magnus import Generator, matrices_of
from ultimo.engine.numerics.sparsity import SparsityPattern, sparsity_of
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.dates import ISSUE, TERM, Moment
from ultimo.engine.products.product import LIMITING_AGE, Product
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.base import CERTAIN, Rate
from ultimo.engine.rates.closing import is_near_the_end, with_uniform_closing
from ultimo.engine.rates.lives import OnSecondLife, own_life
from ultimo.engine.solver.coinciding_deaths import with_coinciding_deaths
from ultimo.engine.solver.state_space import StateSpace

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

    def _matrix(self, rates: Sequence[Floats | None], *points: int) -> Floats:
        """The matrices of one rate for each edge: generators, or the transition matrices of masses.

        Intensities come with their number of Gauss ``points``. Masses come without, and get the
        identity added.
        """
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
        """The matrices G of yearly intensities, [point, entry, step, model point]."""
        return self._matrix([edge.intensity for edge in self.edges], 2)

    @cached_property
    def jump_matrices(self) -> Floats | None:
        """The transition matrices of the masses, [entry, step, model point]; None without any."""
        if all(edge.mass is None for edge in self.edges):
            return None
        return self._matrix([edge.mass for edge in self.edges])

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

        An entry's row is the state at the start of the step. See ``step_matrices``.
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


def rates_on(
    product: Product, transition: Transition, rate: Rate, grid: Grid
) -> tuple[Floats | None, Floats | None]:
    """A transition's intensity and masses on a grid, as in ``Edge``; NaN where its rate has a gap.

    Both are 0 once the transition has ceased. Death is certain beyond the limiting age. A policy's
    mortality loading multiplies the insured's force of mortality, and so raises the probability of
    surviving a mass to that power.
    """
    since, until = (own.duration(grid.policies) for own in (transition.since, transition.until))
    if not product.has_second_life:
        return _rates_of_life(product, transition, rate, grid, since, until)
    own = (rate.rate, rate.steps_of(grid)) if isinstance(rate, OnSecondLife) else (rate, grid)
    intensity, mass = _rates_of_life(product, transition, *own, since, until)
    if not rate.covers(grid.policies):
        # A life that has died needs no rate at the ages that it would have reached.
        reaches = [transition.source in product.reachable_from(state) for state in product.states]
        is_past = ~np.array(reaches)[grid.policies.state]
        for values in (values for values in (intensity, mass) if values is not None):
            values[np.isnan(values) & is_past] = 0.0
    if (portion := transition.portion) and intensity is not None:
        intensity = portion.of_intensity(intensity, grid.points + grid.policies.issue_age)
    if portion and mass is not None:
        mass = portion.of_mass(mass, grid.end + grid.policies.issue_age)
    return intensity, mass


def _rates_of_life(
    product: Product, transition: Transition, rate: Rate, grid: Grid, since: Floats, until: Floats
) -> tuple[Floats | None, Floats | None]:
    """What ``rates_on`` gives for the life that the grid's policies have as their first.

    The transition is possible between the durations ``since`` and ``until``.
    """
    policies, too_old = grid.policies, None
    if transition.ends_a_life and (policies.issue_age + policies.term).max() > LIMITING_AGE:
        oldest = Moment("age", LIMITING_AGE).duration(policies)
        too_old = grid.between(np.maximum(since, oldest), until).open

    def possible(steps: Grid) -> Grid:
        if too_old is not None:
            return steps.between(since, np.minimum(until, oldest))
        is_always = (transition.since, transition.until) == (ISSUE, TERM)
        return steps if is_always else steps.between(since, until)

    head = grid if transition.until == TERM else grid.head(grid.steps_before(until))
    intensity, ends = rate.intensity(possible(head)), np.minimum(until, policies.term)
    intensity = None if intensity is None else grid.padded(intensity)
    is_near = is_near_the_end(product, rate, policies) if transition.ends_a_life else None
    if product.covers_last_period(transition):
        mass = rate.mass(possible(grid).covering(ends, is_near))
    elif (mass := rate.mass(possible(grid))) is not None:
        mass = mass * (grid.end < ends - NUDGE)
    if too_old is not None:
        younger = np.zeros((2, 1, 1)) if intensity is None else intensity
        intensity = np.where(too_old, CERTAIN, younger)
    if intensity is not None:
        intensity = with_uniform_closing(rate, grid, intensity, is_near)
    if (
        transition in (product.deaths_of_the_insured or product.deaths)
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
