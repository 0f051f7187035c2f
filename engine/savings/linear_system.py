"""Laying out the terms of a linear system as the tables that the kernels of ``sweeps`` read."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, Addresses
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.magnus import Generator
from ultimo.engine.numerics.simd import SIMD_WIDTH, padded, scratch
from ultimo.engine.numerics.sparsity import sparsity_of
from ultimo.engine.savings.stretch_steps import DURING, LATE, PARTS, Stretch
from ultimo.engine.savings.sweeps import sweep
from ultimo.engine.savings.terms import Term
from ultimo.engine.solver.markov_chain import EXIT, Chain

_FACTORS = 3
_TIMINGS = list(Timing)

_Link = tuple[int, int]
"""The place that takes, and the place that gives."""


class Sweeper:
    """Solves linear systems on the grid of one chain.

    Each is solved in two stretches: while lives still change state, and after that with sparser
    matrices and without the terms of the transitions that have ceased.
    """

    def __init__(self, chain: Chain) -> None:
        """Find where the first stretch ends, for each SIMD vector of model points."""
        self._grid, self._addresses = chain.grid, Addresses(chain.grid.start.shape)
        self._length = self._grid.length.copy()
        self._known: dict[int, tuple[int, int]] = {}
        rates = {id(e.intensity): e.intensity for e in chain.edges if e.intensity is not None}
        until = {key: _steps_until_zero(rate) for key, rate in rates.items()}
        self._settled = np.zeros(-(-len(self._grid.policies) // SIMD_WIDTH), dtype=np.int64)
        for edge in chain.edges:
            if edge.target != EXIT and edge.intensity is not None:
                self._settled = np.maximum(self._settled, until[id(edge.intensity)])
        self._ceased = {key for key, steps in until.items() if (steps <= self._settled).all()}

    def forward(
        self,
        terms: Sequence[Term],
        places: Mapping[Hashable, int],
        start: Floats,
        left: Sequence[int],
    ) -> Floats:
        """Give the variables at each node and the tallies of each step, [place, step, model point].

        ``places`` numbers the variables, whose ``start`` is [variable, model point], and then the
        tallies. Both are known by (target, component), and what goes elsewhere is discarded.
        ``left`` has for each variable the tally that gets it at the end of the term, or -1.
        """
        return self._swept(terms, places, start, np.array(left, dtype=np.int64), backward=False)

    def backward(
        self, terms: Sequence[Term], places: Mapping[Hashable, int], variables: int
    ) -> Floats:
        """Give what a unit of each of so many variables adds to the tallies from each node on.

        The result is [variable, step, model point], and ``places`` is as in ``forward``. It is 0 at
        the nodes at which an earlier ``forward`` had nothing left.
        """
        nothing = np.zeros((variables, len(self._grid.policies)))
        return self._swept(terms, places, nothing, np.full(variables, -1), backward=True)

    def _swept(
        self,
        terms: Sequence[Term],
        places: Mapping[Hashable, int],
        start: Floats,
        left: Ints,
        *,
        backward: bool,
    ) -> Floats:
        """Sweep through each stretch that has steps."""
        lasting = [term for term in terms if self._ceased.isdisjoint(map(id, term.factors))]
        first, last = (np.full_like(self._settled, n) for n in (0, len(self._length)))
        stretches = [(terms, first, self._settled), (lasting, self._settled, last)]
        out = np.empty((len(start) if backward else len(places), *self._length.shape))
        carried, addresses = padded(start.copy()), (self._length.ctypes.data, out.ctypes.data)
        for own, since, until in stretches[:: -1 if backward else 1]:
            if (until > since).any():
                stretch = self._stretch(own, places, len(start), (since, until), backward)
                kept = Addresses((1, SIMD_WIDTH))
                g = _generator(stretch, kept, backward)
                sweep(stretch, g, g.workspace(), carried, left, *addresses, backward)
        return out

    def _stretch(
        self,
        terms: Sequence[Term],
        places: Mapping[Hashable, int],
        variables: int,
        steps: tuple[Ints, Ints],
        backward: bool,
    ) -> Stretch:
        """Give each term its slots, its weight and the addresses of its factors."""

        def link(term: Term, state: int | str | None) -> _Link | None:
            row, column = places[term.source, term.of], places.get((state, term.onto))
            return None if column is None else (row, column) if backward else (column, row)

        by_timing: list[list[tuple[Term, _Link | None, _Link | None]]] = [[] for _ in _TIMINGS]
        for term in terms:
            gains, loses = link(term, term.target), link(term, term.payer)
            if gains or loses:
                by_timing[_TIMINGS.index(term.timing)].append((term, gains, loses))
        used = [{pair for _, *pairs in own for pair in pairs if pair} for own in by_timing]
        used[DURING] |= {(j, j) for j in range(variables)}
        links = [
            sorted(own, key=lambda p: (max(p) >= variables, p[0], p[0] != p[1], p[1]))
            for own in used
        ]
        slot_starts = np.cumsum([0, *map(len, links)])
        discarded = int(slot_starts[-1])
        weights = {id(term.weight): term.weight for term in terms}
        rows, table = {key: k for k, key in enumerate(weights)}, []
        for own, pairs, first in zip(by_timing, links, slot_starts.tolist(), strict=False):
            slot: dict[_Link | None, int] = {pair: k for k, pair in enumerate(pairs, first)}
            for term, gains, loses in own:
                where = slot.get(gains, discarded), slot.get(loses, -1), rows[id(term.weight)]
                table.append(where + self._factors(term))
        weighting = scratch(len(weights), SIMD_WIDTH * len(self._settled))
        for values, weight in zip(weighting, weights.values(), strict=True):
            values[: len(self._grid.policies)] = weight
        takes, gives = np.array([pair for own in links for pair in own], dtype=np.int64).T.copy()
        takers = [pair[0] for pair in links[DURING] if max(pair) < variables]
        return Stretch(
            *steps,
            np.array(table, dtype=np.int64).reshape(-1, LATE + _FACTORS),
            np.cumsum([0, *map(len, by_timing)]),
            gives,
            takes,
            slot_starts,
            slot_starts[DURING] + np.searchsorted(takers, np.arange(variables + 1)),
            scratch(discarded + 2, 4, SIMD_WIDTH),
            weighting,
            scratch(PARTS, len(places), SIMD_WIDTH),
            steps=len(self._length),
            width=len(self._grid.policies),
        )

    def _factors(self, term: Term) -> tuple[int, ...]:
        """Give the addresses of a term's factors at the early Gauss point, and then the late."""
        for factor in term.factors:
            if id(factor) not in self._known:
                at = self._addresses.at_point
                self._known[id(factor)] = at(factor, 0), at(factor, 1)
        found = [self._known[id(factor)] for factor in term.factors]
        early, late = zip(*found, *[(ABSENT, ABSENT)] * (_FACTORS - len(found)), strict=True)
        return (*early, *late)


def _generator(stretch: Stretch, kept: Addresses, backward: bool) -> Generator:
    """Describe the rates in a stretch's slots as a generator on a grid of one step."""
    sources, targets = (
        (stretch.takes, stretch.gives) if backward else (stretch.gives, stretch.takes)
    )
    stretch.slots.fill(1.0)  # so that no rate looks unused
    rates = {
        (int(sources[e]), int(targets[e])): [(1, stretch.slots[e, :2, None])]
        for e in range(stretch.taken[0], stretch.taken[-1])
    }
    pattern = sparsity_of(len(stretch.taken) - 1, frozenset(rates))
    entries = zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True)
    by_entry = [rates.get(pair, []) for pair in entries]
    return Generator.of(pattern, by_entry, stretch.slots[-1, :1], kept)


def _steps_until_zero(intensity: Floats) -> Ints:
    """Count, for each SIMD vector of model points, the steps after which an intensity stays 0."""
    firsts = np.arange(0, intensity.shape[-1], SIMD_WIDTH)
    acts = np.logical_or.reduceat((intensity != 0).any(axis=0), firsts, axis=1)
    return np.asarray((acts * np.arange(1, len(acts) + 1)[:, None]).max(axis=0))
