"""Transition matrices over the steps of a grid, by a fourth-order commutator-free Magnus method.

They solve Kolmogorov's equation dP/dt = P G over each step, where the generator G is the matrix of
intensities. A step is split into two halves with the constant generators

    a G_1 + b G_2    and    b G_1 + a G_2,    a = 1/2 + sqrt(3)/3,    b = 1 - a,

where G_1 and G_2 are taken at the Gauss points. The halves are solved exactly, so the method is
stable however high the intensities are, conserves probability, and is exact for intensities that
are constant within a step.

The kernels treat each step of each model point as one element. They work on a tile of ``_TILE``
elements at a time, [entry, element], which stays in the processor's cache.
"""

import math

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.sparsity import SparsityPattern

NEAR_WEIGHT = 0.5 + math.sqrt(3) / 3
"""The weight a of the nearer Gauss point in the generator of a half step."""

PHI_SERIES = tuple(1 / math.factorial(k + 1) for k in range(8))
"""The first Taylor coefficients of phi(x) = (exp(x) - 1) / x."""

SERIES_LIMIT = 1 / 16
"""The size of x up to which ``PHI_SERIES`` is used, as its error is near that of rounding."""

MOST_DOUBLINGS = 60
"""The most times that a matrix is halved to bring it within ``SERIES_LIMIT``."""

_TILE = 128


def step_matrices(
    pattern: SparsityPattern, generator: Floats, length: Floats
) -> tuple[Floats, Floats]:
    """The transition matrices and the occupancy weights of all steps.

    ``generator`` is [point, entry, step, model point], with the entries of ``pattern``, and
    ``length`` is [step, model point], in years. The matrices are [entry, step, model point], and
    the weights have the generator's axes. For a life in state i at the start of a step, the
    expected integral over it of f(state, t) is the sum over points g and states j of weights[g, (i,
    j)] f(j, t_g). A step of no length comes after the term, so its matrix is 0.
    """
    entries = len(pattern.rows)
    matrices, weights = np.empty(generator.shape[1:]), np.empty_like(generator)
    flat, h = generator.reshape(2, entries, -1), length.reshape(-1)
    outputs = matrices.reshape(entries, -1), weights.reshape(2, entries, -1)
    _magnus_steps(flat, h, pattern.states, pattern.paired, *outputs)
    return matrices, weights


@kernel
def _product(
    paired: Ints, left: Floats, right: Floats, plus: Floats, factor: float, out: Floats
) -> None:
    """Set ``out`` to left @ right + factor * plus, for a tile of matrices.

    ``paired`` is ``SparsityPattern.paired``, which lists the terms of the product.
    """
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
    """Add ``factor`` times the identity to a tile of matrices, whose diagonals come first."""
    for j in range(states):
        for c in range(_TILE):
            out[j, c] += factor


@kernel
def _exponentials(
    a: Floats, states: int, paired: Ints, exp: Floats, phi: Floats, work: Floats
) -> None:
    """Write exp(A) and phi(A) = (exp(A) - I) / A for a tile of matrices, by scaling and squaring.

    Each matrix is halved until its diagonal is within ``SERIES_LIMIT``, which overwrites ``a``. The
    series is then doubled back by phi(2A) = (exp(A) + I) phi(A) / 2 and exp(2A) = exp(A)². An
    element has its own number of halvings, so its result does not depend on the rest of the tile.
    """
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
            halve = size[c] * scale[c] > SERIES_LIMIT
            scale[c] *= 0.5 if halve else 1.0
            large += halve
        if not large:
            break
        doublings += 1
    for e in range(entries):
        for c in range(_TILE):
            a[e, c] *= scale[c]
            spare[e, c] = PHI_SERIES[7] * a[e, c]
    # Horner's rule in the square of A takes half the products.
    _add_identity(states, PHI_SERIES[6], spare)
    _product(paired, a, a, a, 0.0, square)
    before, after = spare, phi
    for k in (4, 2, 0):
        _product(paired, square, before, a, PHI_SERIES[k + 1], after)
        _add_identity(states, PHI_SERIES[k], after)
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
def _magnus_steps(
    generator: Floats, length: Floats, states: int, paired: Ints, matrices: Floats, weights: Floats
) -> None:
    """Fill the results of ``step_matrices``, with steps and model points as one axis of elements.

    With A and B the generators of the two halves times h/2, the matrix is exp(A) exp(B). The
    expected years in each state are h/2 times phi(A) in the first half and h/2 times exp(A) phi(B)
    in the second, and the weights share them between the Gauss points as a and b do.
    """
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
                    a[e, c] = 0.5 * h[c] * (NEAR_WEIGHT * near[c] + (1 - NEAR_WEIGHT) * far[c])
                for c in range(width, _TILE):
                    a[e, c] = 0.0
            _exponentials(a, states, paired, exp[half], phi[half], work)
        _product(paired, exp[0], phi[1], phi[1], 0.0, late)
        _product(paired, exp[0], exp[1], exp[1], 0.0, a)
        for e in range(entries):
            p, w1, w2 = matrices[e, first:], weights[0, e, first:], weights[1, e, first:]
            for c in range(width):
                p[c] = a[e, c] if h[c] > 0 else 0.0
            for c in range(width):
                w1[c] = 0.5 * h[c] * (NEAR_WEIGHT * phi[0, e, c] + (1 - NEAR_WEIGHT) * late[e, c])
                w2[c] = 0.5 * h[c] * ((1 - NEAR_WEIGHT) * phi[0, e, c] + NEAR_WEIGHT * late[e, c])
