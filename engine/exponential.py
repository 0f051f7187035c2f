"""Step matrices of Kolmogorov's equation, by a fourth-order commutator-free Magnus method.

Each step is split into halves with constant generators, G_a = a G_1 + b G_2 and
G_b = b G_1 + a G_2, where G_1 and G_2 are taken at the Gauss points, a = 1/2 + sqrt(3)/3 and
b = 1 - a. The halves are solved exactly, so the method is stable however stiff the rates are,
conserves probability, and is exact for one state in force or for rates constant within a step.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ultimo.engine.arrays import Floats, Ints, kernel

_NEAR = 0.5 + math.sqrt(3) / 3
_TILE = 256
_SMALL = 1 / 16  # below this, eight terms of the series reach rounding error
_TERMS = 8


@dataclass(frozen=True, eq=False)
class Pattern:
    """The pairs of states (``rows``, ``columns``) that a policy can move between.

    Matrices are stored as [entry, ...] over these pairs; entry j is the diagonal of state j.
    ``products`` lists (result, left, right) entries of a matrix product, and ``direct`` those whose
    left factor is a single transition.
    """

    states: int
    rows: Ints
    columns: Ints
    products: Ints
    direct: Ints

    def entry(self, source: int, target: int) -> int:
        return int(np.flatnonzero((self.rows == source) & (self.columns == target))[0])

    def dense(self, matrices: Floats) -> Floats:
        """From [entry, ...] to [state, state, ...]."""
        out = np.zeros((self.states, self.states, *matrices.shape[1:]))
        out[self.rows, self.columns] = matrices
        return out

    def multiply(self, left: Floats, right: Floats) -> Floats:
        out = np.zeros_like(left)
        for result, a, b in self.products:
            out[result] += left[a] * right[b]
        return out


@cache
def pattern_of(states: int, moves: frozenset[tuple[int, int]]) -> Pattern:
    """The pattern of a model with these direct moves."""
    reach = np.eye(states, dtype=bool)
    for source, target in moves:
        reach[source, target] = True
    for via in range(states):
        reach |= reach[:, [via]] & reach[[via], :]
    pairs = [(j, j) for j in range(states)]
    pairs += [(int(i), int(j)) for i, j in np.argwhere(reach) if i != j]
    entry = {pair: k for k, pair in enumerate(pairs)}
    products = [
        (entry[i, j], entry[i, k], entry[k, j])
        for i, k in pairs
        for j in range(states)
        if (k, j) in entry
    ]
    direct = [triple for triple in products if triple[1] < states or pairs[triple[1]] in moves]
    rows, columns = (np.array(side, dtype=np.int64) for side in zip(*pairs, strict=True))
    return Pattern(states, rows, columns, np.array(products), np.array(direct))


def step_matrices(pattern: Pattern, generator: Floats, length: Floats) -> tuple[Floats, Floats]:
    """Transition matrices [entry, step, lane] and occupancy weights [point, entry, step, lane].

    ``generator`` is [point, entry, step, lane]. For a life in state i at the start of a step, the
    expected integral over it of f(state, t) is the sum over points g and states j of
    weights[g, (i, j)] f(j, t_g).
    """
    entries = len(pattern.rows)
    moved, weights = np.empty(generator.shape[1:]), np.empty_like(generator)
    _magnus(
        generator.reshape(2, entries, -1),
        length.reshape(-1),
        pattern.states,
        pattern.products,
        pattern.direct,
        moved.reshape(entries, -1),
        weights.reshape(2, entries, -1),
    )
    return moved, weights


@kernel
def _product(
    triples: Ints, left: Floats, right: Floats, scale: float, ones: Any, out: Floats
) -> None:
    """out = scale * left @ right, plus 1 on the first ``ones`` entries."""
    for e in range(out.shape[0]):
        fill = 1.0 if e < ones else 0.0
        for c in range(_TILE):
            out[e, c] = fill
    for k in range(len(triples)):
        result, a, b = out[triples[k, 0]], left[triples[k, 1]], right[triples[k, 2]]
        for c in range(_TILE):
            result[c] += scale * a[c] * b[c]


@kernel
def _exponentials(
    a: Floats, states: int, products: Ints, direct: Ints, exp: Floats, phi: Floats, work: Floats
) -> None:
    """exp(A) and (exp(A) - I) / A by series and doubling. No cell depends on its neighbours."""
    spare, other, size, scale = work[0], work[1], work[2, 0], work[3, 0]
    for c in range(_TILE):
        size[c], scale[c] = 0.0, 1.0
    for j in range(states):
        for c in range(_TILE):
            size[c] = max(size[c], abs(a[j, c]))
    doublings, none = 0, np.int64(0)  # a literal 0 would compile _product again
    while doublings < 60:
        large = 0
        for c in range(_TILE):
            halve = size[c] * scale[c] > _SMALL
            scale[c] *= 0.5 if halve else 1.0
            large += halve
        if not large:
            break
        doublings += 1
    for e in range(a.shape[0]):
        for c in range(_TILE):
            a[e, c] *= scale[c]
            phi[e, c] = 1.0 if e < states else 0.0
    for term in range(_TERMS + 1, 1, -2):
        _product(direct, a, phi, 1 / term, states, spare)
        _product(direct, a, spare, 1 / (term - 1), states, phi)
    _product(direct, a, phi, 1.0, states, exp)
    for _ in range(doublings):
        _product(products, exp, phi, 0.5, none, spare)
        _product(products, exp, exp, 1.0, none, other)
        for e in range(a.shape[0]):
            for c in range(_TILE):
                phi[e, c] = 0.5 * phi[e, c] + spare[e, c] if scale[c] < 1 else phi[e, c]
                exp[e, c] = other[e, c] if scale[c] < 1 else exp[e, c]
        for c in range(_TILE):
            scale[c] *= 2.0


@kernel
def _magnus(
    generator: Floats,
    length: Floats,
    states: int,
    products: Ints,
    direct: Ints,
    moved: Floats,
    weights: Floats,
) -> None:
    entries, none = generator.shape[1], np.int64(0)
    a, late = np.zeros((entries, _TILE)), np.zeros((entries, _TILE))
    exp, phi = np.zeros((2, entries, _TILE)), np.zeros((2, entries, _TILE))
    work = np.zeros((4, entries, _TILE))
    for first in range(0, len(length), _TILE):
        width = min(_TILE, len(length) - first)
        h = length[first:]
        for half in range(2):
            for e in range(entries):
                near, far = generator[half, e, first:], generator[1 - half, e, first:]
                for c in range(width):
                    a[e, c] = 0.5 * h[c] * (_NEAR * near[c] + (1 - _NEAR) * far[c])
                for c in range(width, _TILE):
                    a[e, c] = 0.0
            _exponentials(a, states, products, direct, exp[half], phi[half], work)
        _product(products, exp[0], phi[1], 1.0, none, late)
        _product(products, exp[0], exp[1], 1.0, none, a)
        for e in range(entries):
            p, w1, w2 = moved[e, first:], weights[0, e, first:], weights[1, e, first:]
            for c in range(width):
                p[c] = a[e, c]
                w1[c] = 0.5 * h[c] * (_NEAR * phi[0, e, c] + (1 - _NEAR) * late[e, c])
                w2[c] = 0.5 * h[c] * ((1 - _NEAR) * phi[0, e, c] + _NEAR * late[e, c])
