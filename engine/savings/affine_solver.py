"""E[W(t) 1{Z(t) = j}] for a vector W with affine dynamics on a Markov chain Z.

Theorem 2.1 of *Retrospective reserves and bonus*. With a constant 1 as a further component of W,
its equations (12) to (14) are linear: Kolmogorov's equation for a larger chain, whose states are
pairs of a state and a component. So the core's step matrices solve it, to fourth order and
however stiff, and the same matrices run backward give the value of payments that are linear in W.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.products.product import Transition
from ultimo.engine.solver.kolmogorov import Probabilities
from ultimo.engine.solver.markov_chain import EXIT, Chain, Edge
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.solver.thiele import apply

ONE = 0
"""The component that is always 1, and whose expectations are the probabilities."""

Variable = tuple[int, int]
"""A state and a component."""

_AFTER, _DURING = 0, 1
_ANY = Transition("", "", "")


@dataclass(frozen=True, eq=False)
class Term:
    """Component ``onto`` in ``target`` gains ``rate`` times component ``of`` in ``source``.

    The rate is yearly and [point, step, lane] ``during`` a step, and otherwise [step, lane]. On a
    transition it includes the intensity or mass. A target outside the chain is given by its name.
    A term that ``is_decrement`` takes from its source what it gives.
    """

    phase: Timing
    source: int
    target: int | str
    of: int
    onto: int
    rate: Floats
    is_decrement: bool = False


def target_of(edge: Edge) -> int | str:
    return edge.transition.target if edge.target == EXIT else edge.target


class AffineSolution:
    """The solution from the values ``start``, [lane], of some variables at the valuation date."""

    def __init__(self, chain: Chain, terms: Iterable[Term], start: Mapping[Variable, Floats]):
        own = list(terms)
        components = sorted({ONE, *(t.onto for t in own), *(c for _, c in start)})
        # A life takes its W along on a transition. A weighted copy holds probabilities only.
        own += (
            Term(phase, edge.source, target_of(edge), c, c, rate, edge.is_decrement)
            for edge in chain.edges
            for phase, rate in edge.rates.items()
            for c in (components if edge.is_decrement else [ONE])
        )
        self._chain, self._grid, self._start = chain, chain.grid, start
        self._place = {variable: k for k, variable in enumerate(_reached(start, own))}
        self._terms = [term for term in own if (term.source, term.of) in self._place]
        used = {Timing.AFTER_VALUE, Timing.WITHIN_STEP, *(term.phase for term in self._terms)}
        self._phases = [phase for phase in Timing if phase in used]

    def at_nodes(self, state: int, component: int) -> Floats:
        """E[W 1{Z = state}] at each node, [step, lane]."""
        return self._pick(self._forward[_AFTER], state, component)

    def at_term(self, state: int, component: int) -> Floats:
        """What is left after the last payment, in the step that begins at the end of the term."""
        return np.where(
            self._grid.length, 0.0, self._pick(self._forward[_DURING], state, component)
        )

    def leaving(self, component: int, sources: Container[int]) -> dict[str, Floats]:
        """What goes from ``sources`` to each state outside the chain in each step, [step, lane]."""
        out: dict[str, Floats] = {}
        for term in self._terms:
            if isinstance(term.target, str) and term.onto == component and term.source in sources:
                source = self._place[term.source, term.of]
                if term.phase == Timing.WITHIN_STEP:
                    amount = (self._occupancy[:, source] * term.rate).sum(axis=0)
                else:
                    amount = self._forward[self._phases.index(term.phase), source] * term.rate
                out[term.target] = out.get(term.target, 0.0) + amount
        return out

    def future(self, payments: Iterable[Term]) -> dict[int, Floats]:
        """E[1{Z = state} × the sum of these terms from a node on], by state, [step, lane].

        They must be among the terms of the dynamics.
        """
        value = np.zeros_like(self._forward)
        rates = np.zeros((2, *value.shape[1:]))
        for term in payments:
            if (source := self._place.get((term.source, term.of))) is None:
                continue
            if term.phase == Timing.WITHIN_STEP:
                rates[:, source] += term.rate
            else:
                value[self._phases.index(term.phase), source] += _by_step(term)
        for steps, lifted in self._stretches:
            total, pattern = np.zeros_like(rates[0, :, steps]), lifted.pattern
            for weights, rate in zip(lifted.occupancy, rates[:, :, steps].copy(), strict=True):
                apply(pattern.rows, pattern.columns, weights, rate, total)
            value[_DURING, :, steps] += total
        self._run(value, backward=True)
        out: dict[int, Floats] = {}
        for (state, _), k in self._place.items():
            out[state] = out.get(state, 0.0) + value[_AFTER, k] * self._forward[_AFTER, k]
        return out

    def _pick(self, values: Floats, state: int, component: int) -> Floats:
        place = self._place.get((state, component))
        return np.zeros(values.shape[1:]) if place is None else values[place, :]

    def _ends(self, term: Term) -> tuple[int, int]:
        target = EXIT if isinstance(term.target, str) else self._place[term.target, term.onto]
        return self._place[term.source, term.of], target

    @cached_property
    def _stretches(self) -> list[tuple[slice, Chain]]:
        """The larger chain while lives still move between states, and a sparser one after that."""
        grid, moving = self._grid, np.zeros(len(self._grid.start), dtype=bool)
        for edge in self._chain.edges:
            if edge.target != EXIT and edge.intensity is not None:
                moving |= edge.intensity.any(axis=(0, 2))
        settled = int(np.flatnonzero(moving).max(initial=-1)) + 1
        smooth, out = [term for term in self._terms if term.phase == Timing.WITHIN_STEP], []
        for steps in (slice(0, settled), slice(settled, len(moving))):
            if steps.stop > steps.start:
                edges = tuple(
                    Edge(_ANY, *self._ends(term), term.rate[:, steps], None, term.is_decrement)
                    for term in smooth
                    if steps.start == 0 or term.rate[:, steps].any()
                )
                part = Grid(grid.policies, grid.start[steps], grid.end[steps], grid.open[steps])
                out.append((steps, Chain(part, StateSpace(tuple(map(str, self._place))), edges)))
        return out

    @cached_property
    def _jumps(self) -> tuple[Ints, Floats]:
        """The other phases' matrices less the identity: (phase, row, column), and their values."""
        entries: dict[tuple[int, int, int], Floats] = {}
        for term in self._terms:
            if term.phase != Timing.WITHIN_STEP:
                (row, column), phase = self._ends(term), self._phases.index(term.phase)
                rate = _by_step(term)
                if column != EXIT:
                    entries[phase, row, column] = entries.get((phase, row, column), 0.0) + rate
                if term.is_decrement:
                    entries[phase, row, row] = entries.get((phase, row, row), 0.0) - rate
        places = np.array(list(entries), dtype=np.int64).reshape(-1, 3)
        return places, np.array(list(entries.values())).reshape(-1, *self._grid.start.shape)

    def _run(self, values: Floats, backward: bool) -> None:
        for steps, lifted in self._stretches[:: -1 if backward else 1]:
            smooth = lifted.pattern.rows, lifted.pattern.columns, lifted.before_masses
            _sweep(steps.start, *smooth, *self._jumps, backward, values)

    @cached_property
    def _forward(self) -> Floats:
        """The variables as each phase begins, [phase, variable, step, lane]."""
        values = np.zeros((len(self._phases), len(self._place), *self._grid.start.shape))
        for variable, value in self._start.items():
            values[_AFTER, self._place[variable], 0] = value
        self._run(values, backward=False)
        return values

    @cached_property
    def _occupancy(self) -> Floats:
        parts = [
            Probabilities(lifted, self._forward[_DURING, :, steps].copy()).occupancy
            for steps, lifted in self._stretches
        ]
        return np.concatenate(parts, axis=2)


def _reached(start: Iterable[Variable], terms: Sequence[Term]) -> list[Variable]:
    """The variables that can differ from 0."""
    feeds: dict[Variable, set[Variable]] = {}
    for term in terms:
        if isinstance(term.target, int):
            feeds.setdefault((term.source, term.of), set()).add((term.target, term.onto))
    found, new = set[Variable](), set(start)
    while new:
        found |= new
        new = {fed for variable in new for fed in feeds.get(variable, ())} - found
    return sorted(found)


def _by_step(term: Term) -> Floats:
    """What happens ``before`` the value at a node belongs to the step that ends there."""
    if term.phase != Timing.BEFORE_VALUE:
        return term.rate
    return np.concatenate([term.rate[1:], np.zeros_like(term.rate[:1])])


@kernel
def _sweep(
    first: int,
    rows: Ints,
    columns: Ints,
    smooth: Floats,
    places: Ints,
    jumps: Floats,
    backward: bool,
    values: Floats,
) -> None:
    """Add each phase's values times its matrix to those of the next phase, or the transpose.

    ``smooth`` holds the steps to take, from the ``first`` on.
    """
    phases, variables, steps, model_points = values.shape
    start, stop = phases * first, min(phases * (first + smooth.shape[1]), phases * steps - 1)
    for k in range(stop - start):
        link = stop - 1 - k if backward else start + k
        n, phase = link // phases, link % phases
        giver, taker = (link + 1, link) if backward else (link, link + 1)
        a, m, b, o = giver % phases, giver // phases, taker % phases, taker // phases
        is_smooth = phase == _DURING
        for j in range(0 if is_smooth else variables):
            for model_point in range(model_points):
                values[b, j, o, model_point] += values[a, j, m, model_point]
        matrices = smooth if is_smooth else jumps
        for e in range(len(matrices)):
            if is_smooth or places[e, 0] == phase:
                i, j = (rows[e], columns[e]) if is_smooth else (places[e, 1], places[e, 2])
                given, taken = (
                    values[a, j if backward else i, m],
                    values[b, i if backward else j, o],
                )
                factor = matrices[e, n - first * is_smooth]
                for model_point in range(model_points):
                    taken[model_point] += factor[model_point] * given[model_point]
