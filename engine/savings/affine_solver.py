"""E[W(t) 1{Z(t) = j}] for a vector W with affine dynamics on a Markov chain Z.

Theorem 2.1 of *Retrospective reserves and bonus*. With a constant 1 as a further component of W,
its equations (12) to (14) are linear: Kolmogorov's equation for a larger chain, whose states are
pairs of a state and a component. So the engine's transition matrices solve it, to fourth order and
however stiff, and the same matrices run backward give the value of payments that are linear in W.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.sparsity import apply
from ultimo.engine.products.transitions import Transition
from ultimo.engine.solver.kolmogorov import Probabilities
from ultimo.engine.solver.markov_chain import EXIT, Chain, Edge
from ultimo.engine.solver.state_space import StateSpace

ONE = 0
"""The component that is always 1, and whose expectations are the probabilities."""

Variable = tuple[int, int]
"""A state and a component."""

_AFTER, _DURING = 0, 1  # the positions of AFTER_VALUE and WITHIN_STEP among the timings in use
_ANY = Transition("", "", "")


@dataclass(frozen=True, eq=False)
class Term:
    """Component ``onto`` in ``target`` gains ``rate`` times component ``of`` in ``source``.

    With the ``timing`` WITHIN_STEP the rate is yearly and [point, step, model point], and otherwise
    it is [step, model point]. On a transition it includes the intensity or mass. A target outside
    the chain is given by its name. A term that ``is_decrement`` takes from its source what it
    gives.
    """

    timing: Timing
    source: int
    target: int | str
    of: int
    onto: int
    rate: Floats
    is_decrement: bool = False


def target_of(edge: Edge) -> int | str:
    """Give the position of an edge's target, or its name if it lies outside the chain."""
    return edge.transition.target if edge.target == EXIT else edge.target


class AffineSolution:
    """The state-wise expectations of an affine process, solved when they are first needed."""

    def __init__(self, chain: Chain, terms: Iterable[Term], start: Mapping[Variable, Floats]):
        """Set up the equations, from the values ``start``, [model point], of some variables."""
        all_terms = list(terms)
        components = sorted({ONE, *(t.onto for t in all_terms), *(c for _, c in start)})
        # A life takes its W along on a transition. A weighted copy has probabilities only.
        all_terms += (
            Term(timing, edge.source, target_of(edge), c, c, rate, edge.is_decrement)
            for edge in chain.edges
            for timing, rate in edge.rates.items()
            for c in (components if edge.is_decrement else [ONE])
        )
        self._chain, self._grid, self._start = chain, chain.grid, start
        self._place = {variable: k for k, variable in enumerate(_reached(start, all_terms))}
        self._terms = [term for term in all_terms if (term.source, term.of) in self._place]
        used = {Timing.AFTER_VALUE, Timing.WITHIN_STEP, *(term.timing for term in self._terms)}
        self._timings = [timing for timing in Timing if timing in used]

    def at_nodes(self, state: int, component: int) -> Floats:
        """Give E[W 1{Z = state}] for one component of W at each node, [step, model point]."""
        return self._pick(self._forward[_AFTER], state, component)

    def at_term(self, state: int, component: int) -> Floats:
        """Give what is left after the last payment, [step, model point].

        It is 0 but in the steps that begin at the end of the term.
        """
        return np.where(
            self._grid.length, 0.0, self._pick(self._forward[_DURING], state, component)
        )

    def leaving(self, component: int, sources: Container[int]) -> dict[str, Floats]:
        """Give what goes from ``sources`` to each state outside the chain, [step, model point]."""
        out: dict[str, Floats] = {}
        for term in self._terms:
            if isinstance(term.target, str) and term.onto == component and term.source in sources:
                source = self._place[term.source, term.of]
                if term.timing == Timing.WITHIN_STEP:
                    amount = (self._occupancy[:, source] * term.rate).sum(axis=0)
                else:
                    amount = self._forward[self._timings.index(term.timing), source] * term.rate
                out[term.target] = out.get(term.target, 0.0) + amount
        return out

    def future(self, payments: Iterable[Term]) -> dict[int, Floats]:
        """Give E[1{Z = state} × the sum of these terms from a node on], by state.

        The terms must be among those of the dynamics. Each array is [step, model point].
        """
        value = np.zeros_like(self._forward)
        rates = np.zeros((2, *value.shape[1:]))
        for term in payments:
            if (source := self._place.get((term.source, term.of))) is None:
                continue
            if term.timing == Timing.WITHIN_STEP:
                rates[:, source] += term.rate
            else:
                value[self._timings.index(term.timing), source] += _by_step(term)
        for steps, enlarged in self._stretches:
            total, pattern = np.zeros_like(rates[0, :, steps]), enlarged.pattern
            for weights, rate in zip(enlarged.occupancy, rates[:, :, steps].copy(), strict=True):
                apply(pattern.rows, pattern.columns, weights, rate, total)
            value[_DURING, :, steps] += total
        self._run(value, backward=True)
        out: dict[int, Floats] = {}
        for (state, _), k in self._place.items():
            out[state] = out.get(state, 0.0) + value[_AFTER, k] * self._forward[_AFTER, k]
        return out

    def _pick(self, values: Floats, state: int, component: int) -> Floats:
        """Take one variable from values by variable; 0 if it can never differ from 0."""
        place = self._place.get((state, component))
        return np.zeros(values.shape[1:]) if place is None else values[place, :]

    def _ends(self, term: Term) -> tuple[int, int]:
        """Give the positions of the variables that a term reads and adds to."""
        target = EXIT if isinstance(term.target, str) else self._place[term.target, term.onto]
        return self._place[term.source, term.of], target

    @cached_property
    def _stretches(self) -> list[tuple[slice, Chain]]:
        """The larger chain while lives still change state, and a sparser one after that."""
        grid, moving = self._grid, np.zeros(len(self._grid.start), dtype=bool)
        for edge in self._chain.edges:
            if edge.target != EXIT and edge.intensity is not None:
                moving |= edge.intensity.any(axis=(0, 2))
        settled = int(np.flatnonzero(moving).max(initial=-1)) + 1
        smooth, out = [term for term in self._terms if term.timing == Timing.WITHIN_STEP], []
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
        """The matrices of the timings other than WITHIN_STEP, less the identity.

        They are given as their entries' (timing, row, column), and their values, [entry, step,
        model point].
        """
        entries: dict[tuple[int, int, int], Floats] = {}
        for term in self._terms:
            if term.timing != Timing.WITHIN_STEP:
                (row, column), timing = self._ends(term), self._timings.index(term.timing)
                rate = _by_step(term)
                if column != EXIT:
                    entries[timing, row, column] = entries.get((timing, row, column), 0.0) + rate
                if term.is_decrement:
                    entries[timing, row, row] = entries.get((timing, row, row), 0.0) - rate
        places = np.array(list(entries), dtype=np.int64).reshape(-1, 3)
        return places, np.array(list(entries.values())).reshape(-1, *self._grid.start.shape)

    def _run(self, values: Floats, backward: bool) -> None:
        """Carry ``values``, which have the axes of ``_forward``, through all the steps."""
        for steps, enlarged in self._stretches[:: -1 if backward else 1]:
            smooth = enlarged.pattern.rows, enlarged.pattern.columns, enlarged.before_masses
            _propagate(steps.start, *smooth, *self._jumps, backward, values)

    @cached_property
    def _forward(self) -> Floats:
        """The variables as each timing begins, [timing, variable, step, model point]."""
        values = np.zeros((len(self._timings), len(self._place), *self._grid.start.shape))
        for variable, value in self._start.items():
            values[_AFTER, self._place[variable], 0] = value
        self._run(values, backward=False)
        return values

    @cached_property
    def _occupancy(self) -> Floats:
        """The variables' weights in a step's integrals, [point, variable, step, model point]."""
        parts = [
            Probabilities(enlarged, self._forward[_DURING, :, steps].copy()).occupancy
            for steps, enlarged in self._stretches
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
    """Give a term's rate by step. What precedes a node's value belongs to the step ending there."""
    if term.timing != Timing.BEFORE_VALUE:
        return term.rate
    return np.concatenate([term.rate[1:], np.zeros_like(term.rate[:1])])


@kernel
def _propagate(
    first: int,
    rows: Ints,
    columns: Ints,
    smooth: Floats,
    places: Ints,
    jumps: Floats,
    backward: bool,
    values: Floats,
) -> None:
    """Add each timing's values times its matrix to those of the next, or the transpose backward.

    ``values`` is [timing, variable, step, model point]. ``smooth`` has the entries, at ``rows`` and
    ``columns``, of the matrices within the steps to take, from the step ``first`` on. ``places``
    and ``jumps`` are those of ``AffineSolution._jumps``.
    """
    timings, variables, steps, model_points = values.shape
    start, stop = timings * first, min(timings * (first + smooth.shape[1]), timings * steps - 1)
    for k in range(stop - start):
        link = stop - 1 - k if backward else start + k
        n, timing = link // timings, link % timings
        giver, taker = (link + 1, link) if backward else (link, link + 1)
        a, m, b, o = giver % timings, giver // timings, taker % timings, taker // timings
        is_smooth = timing == _DURING
        for j in range(0 if is_smooth else variables):
            for model_point in range(model_points):
                values[b, j, o, model_point] += values[a, j, m, model_point]
        matrices = smooth if is_smooth else jumps
        for e in range(len(matrices)):
            if is_smooth or places[e, 0] == timing:
                i, j = (rows[e], columns[e]) if is_smooth else (places[e, 1], places[e, 2])
                given, taken = (
                    values[a, j if backward else i, m],
                    values[b, i if backward else j, o],
                )
                factor = matrices[e, n - first * is_smooth]
                for model_point in range(model_points):
                    taken[model_point] += factor[model_point] * given[model_point]
