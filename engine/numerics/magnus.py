"""Step matrices of Kolmogorov's equation, by a fourth-order commutator-free Magnus method.

Each step is split into halves with constant generators, G_a = a G_1 + b G_2 and
G_b = b G_1 + a G_2, where G_1 and G_2 are taken at the Gauss points, a = 1/2 + sqrt(3)/3 and
b = 1 - a. The halves are solved exactly, so the method is stable however stiff the rates are,
conserves probability, and is exact for one state in force or for rates constant within a step.
"""

import math

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.sparsity import SparsityPattern

NEAR = 0.5 + math.sqrt(3) / 3
SMALL = 1 / 16  # below this, the series reaches rounding error
SERIES = tuple(1 / math.factorial(k + 1) for k in range(8))
MOST_DOUBLINGS = 60
_TILE = 128


def step_matrices(
    pattern: SparsityPattern, generator: Floats, length: Floats
) -> tuple[Floats, Floats]:
    """Transition matrices [entry, step, lane] and occupancy weights [point, entry, step, lane].

    ``generator`` is [point, entry, step, lane]. For a life in state i at the start of a step, the
    expected integral over it of f(state, t) is the sum over points g and states j of
    weights[g, (i, j)] f(j, t_g). No policy outlives its term: a step of no length moves nobody on.
    """
    entries = len(pattern.rows)
    moved, weights = np.empty(generator.shape[1:]), np.empty_like(generator)
    flat, h = generator.reshape(2, entries, -1), length.reshape(-1)
    outputs = moved.reshape(entries, -1), weights.reshape(2, entries, -1)
    _many_states(flat, h, pattern.states, pattern.paired, *outputs)
    return moved, weights


@kernel
def _product(
    paired: Ints, left: Floats, right: Floats, plus: Floats, factor: float, out: Floats
) -> None:
    """out = left @ right + factor * plus, for a tile of cells."""
    for k in range(len(paired)):
        e, i, j = np.uint64(paired[k, 0]), np.uint64(paired[k, 1]), np.uint64(paired[k, 2])
        m, n = np.uint64(paired[k, 3]), np.uint64(paired[k, 4])
        if paired[k, 5]:
            for c in range(_TILE):
                out[e, c] = (
                    factor * plus[e, c] + left[i, c] * right[j, c] + left[m, c] * right[n, c]
                )
        else:
            for c in range(_TILE):
                out[e, c] += left[i, c] * right[j, c] + left[m, c] * right[n, c]


@kernel
def _add_identity(states: int, factor: float, out: Floats) -> None:
    for j in range(states):
        for c in range(_TILE):
            out[j, c] += factor


@kernel
def _exponentials(
    a: Floats, states: int, paired: Ints, exp: Floats, phi: Floats, work: Floats
) -> None:
    """exp(A) and (exp(A) - I) / A by series and doubling. No cell depends on its neighbours."""
    spare, square, size, scale = work[0], work[1], work[2, 0], work[2, 1]
    entries = len(a) - 1
    for c in range(_TILE):
        size[c], scale[c] = 0.0, 1.0
    for j in range(states):
        for c in range(_TILE):
            size[c] = max(size[c], abs(a[j, c]))
    doublings = 0
    while doublings < MOST_DOUBLINGS:
        large = 0
        for c in range(_TILE):
            halve = size[c] * scale[c] > SMALL
            scale[c] *= 0.5 if halve else 1.0
            large += halve
        if not large:
            break
        doublings += 1
    for e in range(entries):
        for c in range(_TILE):
            a[e, c] *= scale[c]
            spare[e, c] = SERIES[7] * a[e, c]
    # Horner's rule in the square of A takes half the products.
    _add_identity(states, SERIES[6], spare)
    _product(paired, a, a, a, 0.0, square)
    before, after = spare, phi
    for k in (4, 2, 0):
        _product(paired, square, before, a, SERIES[k + 1], after)
        _add_identity(states, SERIES[k], after)
        before, after = after, before
    _product(paired, a, phi, a, 0.0, exp)
    _add_identity(states, 1.0, exp)
    for _ in range(doublings):
        _product(paired, exp, phi, phi, 1.0, spare)
        _product(paired, exp, exp, a, 0.0, square)
        for e in range(entries):
            for c in range(_TILE):
                phi[e, c] = 0.5 * spare[e, c] if scale[c] < 1 else phi[e, c]
                exp[e, c] = square[e, c] if scale[c] < 1 else exp[e, c]
        for c in range(_TILE):
            scale[c] *= 2.0


@kernel
def _many_states(
    generator: Floats, length: Floats, states: int, paired: Ints, moved: Floats, weights: Floats
) -> None:
    entries = generator.shape[1]
    tiles = np.zeros((9, entries + 1, _TILE))
    a, late, exp, phi, work = tiles[0], tiles[1], tiles[2:4], tiles[4:6], tiles[6:]
    for first in range(0, len(length), _TILE):
        width = min(_TILE, len(length) - first)
        h = length[first:]
        for half in range(2):
            for e in range(entries):
                near, far = generator[half, e, first:], generator[1 - half, e, first:]
                for c in range(width):
                    a[e, c] = 0.5 * h[c] * (NEAR * near[c] + (1 - NEAR) * far[c])
                for c in range(width, _TILE):
                    a[e, c] = 0.0
            _exponentials(a, states, paired, exp[half], phi[half], work)
        _product(paired, exp[0], phi[1], phi[1], 0.0, late)
        _product(paired, exp[0], exp[1], exp[1], 0.0, a)
        for e in range(entries):
            p, w1, w2 = moved[e, first:], weights[0, e, first:], weights[1, e, first:]
            for c in range(width):
                p[c] = a[e, c] if h[c] > 0 else 0.0
            for c in range(width):
                w1[c] = 0.5 * h[c] * (NEAR * phi[0, e, c] + (1 - NEAR) * late[e, c])
                w2[c] = 0.5 * h[c] * ((1 - NEAR) * phi[0, e, c] + NEAR * late[e, c])
