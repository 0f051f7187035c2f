"""Transition matrices over the steps of a grid, by a fourth-order commutator-free Magnus method.

They solve Kolmogorov's equation dP/dt = P G over each step, where the generator G is the matrix of
intensities. A step is split into two halves with the constant generators

    a G_1 + b G_2    and    b G_1 + a G_2,    a = 1/2 + sqrt(3)/3,    b = 1 - a,

where G_1 and G_2 are taken at the Gauss points. The halves are solved exactly, so the method is
stable however high the intensities are, conserves probability, and is exact for intensities that
are constant within a step.

``solve_step`` does this for one step of a SIMD vector of model points, in a workspace that stays in
the processor's cache. The forward and backward equations call it as they go, so no matrix is
written to memory unless ``step_matrices`` is asked for them. Where nobody changes state, as after
retirement, the matrices are diagonal and only that is computed, to the same last digit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.addresses import BYTES, Addresses
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel, subroutine
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    larger,
    load,
    multiply_add,
    store,
    vectors,
    where,
)
from ultimo.engine.numerics.sparsity import SparsityPattern

NEAR_WEIGHT = 0.5 + math.sqrt(3) / 3
"""The weight a of the nearer Gauss point in the generator of a half step."""

PHI_SERIES = tuple(1 / math.factorial(k + 1) for k in range(8))
"""The first Taylor coefficients of phi(x) = (exp(x) - 1) / x."""

SERIES_LIMIT = 1 / 16
"""The size of x up to which ``PHI_SERIES`` is used, as its error is near that of rounding."""

MOST_DOUBLINGS = 60
"""The most times that a matrix is halved to bring it within ``SERIES_LIMIT``."""

MEAN, TILT, EXP, LATE_EXP, PHI, LATE_PHI, _A, _SQUARE, _SPARE, _OTHER = range(10)
"""The matrices of the workspace, [matrix, entry, lane].

With h the length of the step, the exponents of its halves are A = ``MEAN`` - ``TILT`` and
B = ``MEAN`` + ``TILT``. ``EXP`` is exp(A) and ``PHI`` is (exp(A) - I) / A; the late ones are of B.
"""


class Generator(NamedTuple):
    """The generator of a chain on a grid of so many ``steps`` and model points, for kernels.

    The first five fields are those of its ``SparsityPattern``. Entry e is the sum of the ``terms``
    from ``term_starts[e]`` on, each a row of a sign and the addresses of an intensity at the two
    Gauss points. ``length`` is the address of the steps' lengths, and ``jumps`` that of the masses'
    matrices, [entry, step, model point], if there are any.
    """

    states: int
    rows: Ints
    columns: Ints
    products: Ints
    product_starts: Ints
    terms: Ints
    term_starts: Ints
    length: int
    jumps: int
    steps: int
    width: int

    @classmethod
    def of(
        cls,
        pattern: SparsityPattern,
        by_entry: Sequence[Sequence[tuple[int, Floats]]],
        length: Floats,
        addresses: Addresses,
        jumps: Floats | None = None,
    ) -> "Generator":
        """Describe the generator whose entries are these sums of (sign, intensity)."""
        terms = [
            (sign, addresses.at_point(rate, 0), addresses.at_point(rate, 1))
            for own in by_entry
            for sign, rate in own
        ]
        return cls(
            pattern.states, pattern.rows, pattern.columns, pattern.products, pattern.product_starts,
            np.array(terms, dtype=np.int64).reshape(-1, 3), np.cumsum([0, *map(len, by_entry)]),
            addresses.of(length), addresses.of(jumps, 0), *length.shape,
        )  # fmt: skip

    def workspace(self) -> Floats:
        """Room for ``solve_step``."""
        return np.zeros((_OTHER + 1, len(self.rows), SIMD_WIDTH))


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
    addresses = Addresses(length.shape)
    entries = [[(1, generator[:, e])] for e in range(len(pattern.rows))]
    return matrices_of(Generator.of(pattern, entries, length, addresses))


def matrices_of(generator: Generator) -> tuple[Floats, Floats]:
    """The same as ``step_matrices``, for a generator that has been described for the kernels."""
    out = np.empty((3, len(generator.rows), generator.steps, generator.width))
    _write_matrices(generator, generator.workspace(), out.ctypes.data)
    return out[0], out[1:]


@subroutine
def _product(
    g: Generator, work: Floats, left: int, right: int, plus: tuple[float, int, float], out: int
) -> None:
    """Set the matrix ``out`` to left @ right + x M + y I, where ``plus`` is (x, M, y)."""
    w = vectors(work, 0)
    for e in range(len(g.rows)):
        total = multiply_add(plus[0], w[plus[1], e], plus[2] if e < g.states else 0.0)
        for k in range(np.uint64(g.product_starts[e]), np.uint64(g.product_starts[e + 1])):
            total = multiply_add(w[left, g.products[k, 1]], w[right, g.products[k, 2]], total)
        w[out, e] = total


@inlined
def _halvings(g: Generator, work: Floats, side: float) -> tuple[Floats, int]:
    """The power of 1/2 that brings each lane's diagonal within ``SERIES_LIMIT``, and the highest.

    A lane has its own number of halvings, so its result does not depend on its neighbours.
    """
    w, size, scale, count = vectors(work, 0), filled(0.0), filled(1.0), 0
    for j in range(g.states):
        a = multiply_add(side, w[TILT, j], w[MEAN, j])
        size = larger(size, larger(a, 0.0 - a))
    while count < MOST_DOUBLINGS and any_of(size * scale > SERIES_LIMIT):
        scale, count = where(size * scale > SERIES_LIMIT, 0.5 * scale, scale), count + 1
    return scale, count


@subroutine
def _exponentials(g: Generator, work: Floats, half: int) -> None:
    """Write exp and phi of one half of the step, by scaling and squaring.

    The series of the scaled matrix is summed by Horner's rule in its square, which takes half the
    products. It is then doubled back by phi(2A) = (exp(A) + I) phi(A) / 2 and exp(2A) = exp(A)².
    """
    w, c, side, exp, phi = vectors(work, 0), PHI_SERIES, 2.0 * half - 1.0, EXP + half, PHI + half
    scale, doublings = _halvings(g, work, side)
    for e in range(len(g.rows)):
        a = multiply_add(side, w[TILT, e], w[MEAN, e]) * scale
        w[_A, e], w[_SPARE, e] = a, multiply_add(c[7], a, c[6] if e < g.states else 0.0)
    a_, square, spare, other = np.int64(_A), np.int64(_SQUARE), np.int64(_SPARE), np.int64(_OTHER)
    _product(g, work, a_, a_, (0.0, a_, 0.0), square)
    _product(g, work, square, spare, (c[5], a_, c[4]), other)
    _product(g, work, square, other, (c[3], a_, c[2]), spare)
    _product(g, work, square, spare, (c[1], a_, c[0]), phi)
    _product(g, work, a_, phi, (0.0, a_, 1.0), exp)
    for _ in range(doublings):
        _product(g, work, exp, phi, (1.0, phi, 0.0), spare)
        _product(g, work, exp, exp, (0.0, a_, 0.0), square)
        for e in range(len(g.rows)):
            w[phi, e] = where(scale > 0.75, w[phi, e], 0.5 * w[spare, e])
            w[exp, e] = where(scale > 0.75, w[exp, e], w[square, e])
        scale = 2.0 * scale


@inlined
def _diagonal_exponentials(g: Generator, work: Floats, half: int) -> None:
    """Do what ``_exponentials`` does to a diagonal matrix, with the same roundings."""
    w, c, side = vectors(work, 0), PHI_SERIES, 2.0 * half - 1.0
    scale, doublings = _halvings(g, work, side)
    for j in range(g.states):
        a = multiply_add(side, w[TILT, j], w[MEAN, j]) * scale
        square, phi = multiply_add(a, a, 0.0), multiply_add(c[7], a, c[6])
        phi = multiply_add(square, phi, multiply_add(c[5], a, c[4]))
        phi = multiply_add(square, phi, multiply_add(c[3], a, c[2]))
        phi = multiply_add(square, phi, multiply_add(c[1], a, c[0]))
        w[EXP + half, j], w[PHI + half, j] = multiply_add(a, phi, 1.0), phi
    for _ in range(doublings):
        for j in range(g.states):
            exp, phi = w[EXP + half, j], w[PHI + half, j]
            w[PHI + half, j] = where(scale > 0.75, phi, 0.5 * multiply_add(exp, phi, phi))
            w[EXP + half, j] = where(scale > 0.75, exp, multiply_add(exp, exp, 0.0))
        scale = 2.0 * scale


@subroutine
def solve_step(g: Generator, offset: int, lanes: int, work: Floats) -> int:
    """Fill the workspace for so many ``lanes``, ``offset`` bytes into the arrays of the grid.

    It returns how many of the matrices' entries are to be used: all, or just the diagonal ones.
    """
    w, h = vectors(work, 0), load(g.length + offset, lanes)
    is_coupled = is_tilted = False
    for e in range(len(g.rows)):
        early = late = filled(0.0)
        for k in range(np.uint64(g.term_starts[e]), np.uint64(g.term_starts[e + 1])):
            sign = np.float64(g.terms[k, 0])
            early = multiply_add(sign, load(g.terms[k, 1] + offset, lanes), early)
            late = multiply_add(sign, load(g.terms[k, 2] + offset, lanes), late)
        mean, tilt = (early + late) * (0.25 * h), (late - early) * ((0.5 * NEAR_WEIGHT - 0.25) * h)
        w[MEAN, e], w[TILT, e] = mean, tilt
        is_tilted |= any_of(tilt != 0.0)
        is_coupled |= e >= g.states and (any_of(mean != 0.0) or any_of(tilt != 0.0))
    entries = len(g.rows) if is_coupled else g.states
    for half in range(1 + is_tilted):
        if is_coupled:
            _exponentials(g, work, half)
        else:
            _diagonal_exponentials(g, work, half)
    for e in range(0 if is_tilted else entries):
        w[LATE_EXP, e], w[LATE_PHI, e] = w[EXP, e], w[PHI, e]
    return entries


@inlined
def by_point(h: Floats, early: Floats, late: Floats) -> tuple[Floats, Floats]:
    """Turn means over the halves of a step into the weights of its Gauss points, or the reverse.

    Both are times half the length ``h``.
    """
    shift = NEAR_WEIGHT * (early - late)
    return 0.5 * h * (late + shift), 0.5 * h * (early - shift)


@lean_kernel
def _write_matrices(g: Generator, work: Floats, out: int) -> None:
    """Write the results of ``step_matrices`` to an address: [3, entry, step, model point].

    The matrix is exp(A) exp(B). The mean probabilities over the halves of the step are phi(A) and
    exp(A) phi(B).
    """
    w, size, count = vectors(work, 0), g.steps * g.width, len(g.rows)
    exp, spare, other = np.int64(EXP), np.int64(_SPARE), np.int64(_OTHER)
    for first in range(0, size, SIMD_WIDTH):
        lanes, offset = min(SIMD_WIDTH, size - first), BYTES * first
        entries, h = solve_step(g, offset, lanes, work), load(g.length + offset, lanes)
        if entries > g.states:
            _product(g, work, exp, exp + 1, (0.0, exp, 0.0), spare)
            _product(g, work, exp, np.int64(LATE_PHI), (0.0, exp, 0.0), other)
        for e in range(count):
            matrix = early = late = filled(0.0)
            if entries > g.states:
                matrix, early, late = w[spare, e], w[PHI, e], w[other, e]
            elif e < entries:
                matrix, early = multiply_add(w[EXP, e], w[LATE_EXP, e], 0.0), w[PHI, e]
                late = multiply_add(w[EXP, e], w[LATE_PHI, e], 0.0)
            early, late = by_point(h, early, late)
            place = out + offset + BYTES * size * e
            store(place, lanes, where(h > 0.0, matrix, 0.0))
            store(place + BYTES * size * count, lanes, early)
            store(place + BYTES * size * count * 2, lanes, late)
