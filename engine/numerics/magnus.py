"""Transition matrices over the steps of a grid, by a fourth-order commutator-free Magnus method.

They solve Kolmogorov's equation dP/dt = P G over each step, where the generator G is the matrix of
intensities. A step is split into two halves with the constant generators

    a G_1 + b G_2    and    b G_1 + a G_2,    a = 1/2 + sqrt(3)/3,    b = 1 - a,

where G_1 and G_2 are taken at the Gauss points. The halves are solved exactly, so the method is
stable however high the intensities are, conserves probability, and is exact for intensities that
are constant within a step.

``solve_step`` does this for one step of up to ``CHUNK`` model points, in a workspace that stays in
the processor's cache. The forward and backward equations call it as they go, so no matrix is
written to memory unless ``matrices_of`` is asked for them. Where a model point cannot change
state, as after retirement, its matrices are diagonal and only that is computed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.addresses import BYTES, Addresses, find_steps_in_use
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, subroutine, variable
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    larger,
    load,
    multiply_add,
    scratch,
    smaller,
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

_GONE = -40.0  # an exponent whose exponential is below the rounding error of 1

CHUNK = 128
"""How many model points are solved at a time."""

MEAN, TILT, EXP, LATE_EXP, PHI, LATE_PHI, LENGTH, _SCALE, _A, _SQUARE, SPARE, OTHER = range(12)
"""The matrices of the workspace, [matrix, entry, model point].

With h the ``LENGTH`` of the step, the exponents of its halves are A = ``MEAN`` - ``TILT`` and
B = ``MEAN`` + ``TILT``. ``EXP`` is exp(A) and ``PHI`` is (exp(A) - I) / A; the late ones are of B.
"""


def chunk_space(*shape: int) -> Floats:
    """Room for so many rows of a chunk. They are a little longer, so as not to share cache sets."""
    return scratch(*shape, CHUNK + 8)


class Generator(NamedTuple):
    """The generator of a chain on a grid of so many ``steps`` and model points, for kernels.

    The first seven fields are those of its ``SparsityPattern``. Each of the ``terms`` adds an
    intensity to an entry. It is a row of the intensity's address at each of the Gauss points,
    the entry, a sign, and the range of steps in which it is used. ``length`` is the address of the
    steps' lengths, and ``jumps`` that of the masses' matrices, [entry, step, model point], if any.
    """

    states: int
    rows: Ints
    columns: Ints
    products: Ints
    product_starts: Ints
    direct: Ints
    direct_starts: Ints
    terms: Ints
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
        rows = [
            (addresses.at_point(rate, point), addresses.at_point(rate, 1), entry, sign, 0, 0)
            for entry, own in enumerate(by_entry)
            for sign, rate in own
            for point in range(2)
        ]
        both = np.array(rows, dtype=np.int64).reshape(-1, 6)
        find_steps_in_use(both, *length.shape)
        terms = both[::2].copy()
        np.minimum(terms[:, 4], both[1::2, 4], out=terms[:, 4])
        np.maximum(terms[:, 5], both[1::2, 5], out=terms[:, 5])
        return cls(
            pattern.states, pattern.rows, pattern.columns, pattern.products, pattern.product_starts,
            pattern.direct, pattern.direct_starts, terms,
            addresses.of(length), addresses.of(jumps), *length.shape,
        )  # fmt: skip

    def workspace(self) -> Floats:
        """Room for ``solve_step``."""
        return chunk_space(OTHER + 1, len(self.rows))


@inlined
def matrix_product(
    g: Generator, w: Floats, left: int, right: int, plus: tuple[float, int, float], out: int
) -> None:
    """Set the matrix ``out`` to left @ right + x M + y I, where ``plus`` is (x, M, y).

    ``w`` is a view of one vector of each entry of the workspace.
    """
    terms, k = g.products, np.uint64(0)
    for e in range(len(g.rows)):
        total = multiply_add(plus[0], w[plus[1], e], plus[2] if e < g.states else 0.0)
        while k < np.uint64(g.product_starts[e + 1]):
            total = multiply_add(w[left, terms[k, 1]], w[right, terms[k, 2]], total)
            k += np.uint64(1)
        w[out, e] = total


@inlined
def _halvings(size: Floats) -> tuple[Floats, int]:
    """The power of 1/2 that brings each lane's ``size`` within ``SERIES_LIMIT``.

    The most halvings of any lane are returned too. Each has its own number, so that its result does
    not depend on its neighbours.
    """
    scale, count = filled(1.0), 0
    while count < MOST_DOUBLINGS and any_of(size * scale > SERIES_LIMIT):
        scale, count = where(size * scale > SERIES_LIMIT, 0.5 * scale, scale), count + 1
    return scale, count


@inlined
def moves_at_most_once(g: Generator) -> bool:
    """Whether no state that can be entered leads on to another, as with two lives in force.

    An entry of a product of matrices then has one term on the diagonal, and two off it.
    """
    return bool(g.product_starts[len(g.rows)] == 2 * len(g.rows) - g.states and g.states < 63)


@inlined
def _exponentials_by_pair(g: Generator, w: Floats, half: int, doublings: int) -> None:
    """Do what ``_exponentials`` does, for a chain that ``moves_at_most_once``.

    Each entry m off the diagonal then depends only on the triangular matrix [[x, m], [0, y]] of its
    two states, which stays in registers. A state that no entry joins is paired with itself.
    """
    c, side, joined = PHI_SERIES, 2.0 * half - 1.0, 0
    for e in range(len(g.rows) - 1, -1, -1):
        i, j, scale = g.rows[e], g.columns[e], w[_SCALE, 0]
        if e < g.states and joined >> e & 1:
            continue
        joined |= 1 << i | 1 << j
        x = multiply_add(side, w[TILT, i], w[MEAN, i]) * scale
        y = multiply_add(side, w[TILT, j], w[MEAN, j]) * scale
        m = multiply_add(side, w[TILT, e], w[MEAN, e]) * scale
        phi_x, phi_m, phi_y = filled(c[7]), filled(0.0), filled(c[7])
        for term in (c[6], c[5], c[4], c[3], c[2], c[1], c[0]):
            phi_m = multiply_add(phi_m, y, phi_x * m)
            phi_x, phi_y = multiply_add(phi_x, x, term), multiply_add(phi_y, y, term)
        exp_m = multiply_add(phi_m, y, phi_x * m)
        exp_x, exp_y = multiply_add(phi_x, x, 1.0), multiply_add(phi_y, y, 1.0)
        for _ in range(doublings):
            is_whole, scale = scale > 0.75, 2.0 * scale
            twice = multiply_add(exp_m, phi_y, multiply_add(exp_x, phi_m, phi_m))
            phi_m = where(is_whole, phi_m, 0.5 * twice)
            phi_x = where(is_whole, phi_x, 0.5 * multiply_add(exp_x, phi_x, phi_x))
            phi_y = where(is_whole, phi_y, 0.5 * multiply_add(exp_y, phi_y, phi_y))
            exp_m = where(is_whole, exp_m, exp_m * (exp_x + exp_y))
            exp_x = where(is_whole, exp_x, exp_x * exp_x)
            exp_y = where(is_whole, exp_y, exp_y * exp_y)
        w[EXP + half, e], w[PHI + half, e] = exp_m, phi_m
        w[EXP + half, i], w[PHI + half, i] = exp_x, phi_x
        w[EXP + half, j], w[PHI + half, j] = exp_y, phi_y


@subroutine
def _exponentials(g: Generator, w: Floats, half: int, doublings: int) -> None:
    """Write exp and phi of one half of the step, by scaling and squaring.

    The series of the scaled matrix is summed by Horner's rule in its square, which takes half the
    products. It is then doubled back by phi(2A) = (exp(A) + I) phi(A) / 2 and exp(2A) = exp(A)².
    """
    if moves_at_most_once(g):
        _exponentials_by_pair(g, w, half, doublings)
        return
    c, side, exp, phi, scale = PHI_SERIES, 2.0 * half - 1.0, EXP + half, PHI + half, w[_SCALE, 0]
    for e in range(len(g.rows)):
        a = multiply_add(side, w[TILT, e], w[MEAN, e]) * scale
        w[_A, e], w[SPARE, e] = a, multiply_add(c[7], a, c[6] if e < g.states else 0.0)
    scaled, square, spare, other = (
        variable(_A),
        variable(_SQUARE),
        variable(SPARE),
        variable(OTHER),
    )
    for left, right, times, identity, out in (
        (scaled, scaled, 0.0, 0.0, square),
        (square, spare, c[5], c[4], other),
        (square, other, c[3], c[2], spare),
        (square, spare, c[1], c[0], phi),
        (scaled, phi, 0.0, 1.0, exp),
    ):
        matrix_product(g, w, left, right, (times, scaled, identity), out)
    for _ in range(doublings):
        for right, times, out in ((phi, 1.0, spare), (exp, 0.0, square)):
            matrix_product(g, w, exp, right, (times, phi, 0.0), out)
        # Factors of 0 and 1 choose as exactly as ``where``, which would be a slow masked store.
        keep = where(scale > 0.75, 1.0, 0.0)
        for e in range(len(g.rows)):
            w[phi, e] = multiply_add(keep, w[phi, e], (0.5 - 0.5 * keep) * w[spare, e])
            w[exp, e] = multiply_add(keep, w[exp, e], (1.0 - keep) * w[square, e])
        scale = 2.0 * scale


@inlined
def _exp_and_phi(exponent: Floats) -> tuple[Floats, Floats]:
    """Do to plain numbers what ``_exponentials`` does to a matrix."""
    c, a = PHI_SERIES, where(exponent > _GONE, exponent, 0.0)
    scale, doublings = _halvings(larger(a, 0.0 - a))
    a *= scale
    square, phi = a * a, multiply_add(c[7], a, c[6])
    phi = multiply_add(square, phi, multiply_add(c[5], a, c[4]))
    phi = multiply_add(square, phi, multiply_add(c[3], a, c[2]))
    phi = multiply_add(square, phi, multiply_add(c[1], a, c[0]))
    exp = multiply_add(a, phi, 1.0)
    for _ in range(doublings):
        phi = where(scale > 0.75, phi, 0.5 * multiply_add(exp, phi, phi))
        exp, scale = where(scale > 0.75, exp, exp * exp), 2.0 * scale
    if any_of(where(exponent > _GONE, 0.0, 1.0) != 0.0):
        phi = where(exponent > _GONE, phi, -1.0 / smaller(exponent, _GONE))
        exp = where(exponent > _GONE, exp, 0.0 * exponent)
    return exp, phi


@inlined
def moving_lanes(g: Generator, w: Floats) -> Floats:
    """Give 1 for the model points that can change state in the step, and 0 for the others."""
    moving = filled(0.0)
    for e in g.direct[:, 1]:
        if e >= g.states:
            moving = where(w[MEAN, e] != 0.0, 1.0, moving)
    return moving


@inlined
def _exponents(g: Generator, n: int, offset: int, count: int, work: Floats) -> tuple[int, bool]:
    """Add up ``MEAN`` and ``TILT``; give the number of entries in use, and if any is tilted."""
    entries, is_tilted, k = g.states, False, 0
    for term in range(len(g.terms)):
        if g.terms[term, 2] >= g.states and g.terms[term, 4] <= n < g.terms[term, 5]:
            entries = len(g.rows)
    for e in range(entries):
        is_first = True
        while k < len(g.terms) and g.terms[k, 2] == e:
            if g.terms[k, 4] <= n < g.terms[k, 5]:
                first, second, sign = g.terms[k, 0] + offset, g.terms[k, 1] + offset, g.terms[k, 3]
                for c in range(0, count, SIMD_WIDTH):
                    w = vectors(work, c)
                    early = load(first + BYTES * c, count - c)
                    late = load(second + BYTES * c, count - c)
                    mean, tilt = (early + late) * w[LENGTH, 0], (late - early) * w[LENGTH, 0]
                    is_tilted |= any_of(tilt != 0.0)
                    so_far = filled(0.0) if is_first else w[MEAN, e]
                    w[MEAN, e] = multiply_add(0.25 * sign, mean, so_far)
                    so_far = filled(0.0) if is_first else w[TILT, e]
                    w[TILT, e] = multiply_add((0.5 * NEAR_WEIGHT - 0.25) * sign, tilt, so_far)
                is_first = False
            k += 1
        for c in range(0, count if is_first else 0, SIMD_WIDTH):
            w = vectors(work, c)
            w[MEAN, e] = w[TILT, e] = filled(0.0)
    return entries, is_tilted


@subroutine
def begin_step(g: Generator, n: int, first: int, count: int, work: Floats) -> tuple[int, int]:
    """Do the part of ``solve_step`` that comes before the exponentials, and return the same."""
    offset = BYTES * (n * g.width + first)
    for c in range(0, count, SIMD_WIDTH):
        vectors(work, c)[LENGTH, 0] = load(g.length + offset + BYTES * c, count - c)
    entries, is_tilted = _exponents(g, n, offset, count, work)
    return entries, int(is_tilted)


@inlined
def largest_exponent(states: int, w: Floats, half: int) -> Floats:
    """The size of the largest diagonal entry of the exponent of half a step."""
    size = filled(0.0)
    for j in range(states):
        a = multiply_add(2.0 * half - 1.0, w[TILT, j], w[MEAN, j])
        size = larger(size, larger(a, 0.0 - a))
    return size


@subroutine
def finish_step(g: Generator, first: int, last: int, work: Floats, entries: int, tilt: int) -> None:
    """Compute the exponentials of the chunk's model points from ``first`` to before ``last``."""
    for c in range(first, last, SIMD_WIDTH):
        w = vectors(work, c)
        moving = moving_lanes(g, w) if entries > g.states else filled(0.0)
        any_moves, any_stays = any_of(moving != 0.0), any_of(moving != 1.0)
        for half in range(1 + tilt):
            if any_moves:
                scale, doublings = _halvings(largest_exponent(g.states, w, half) * moving)
                w[_SCALE, 0] = scale * moving
                _exponentials(g, w, half, doublings)
            for e in range(g.states, 0 if any_moves else entries):
                w[EXP + half, e] = w[PHI + half, e] = filled(0.0)
            for j in range(g.states if any_stays else 0):
                exp, phi = _exp_and_phi(multiply_add(2.0 * half - 1.0, w[TILT, j], w[MEAN, j]))
                if any_moves:
                    exp = multiply_add(moving, w[EXP + half, j], (1.0 - moving) * exp)
                    phi = multiply_add(moving, w[PHI + half, j], (1.0 - moving) * phi)
                w[EXP + half, j], w[PHI + half, j] = exp, phi


@inlined
def solve_step(g: Generator, n: int, first: int, count: int, work: Floats) -> tuple[int, int]:
    """Fill the workspace for step n of so many model points from the ``first``.

    It returns how many of the matrices' entries are to be used: all, or just the diagonal ones. It
    also returns 1 if the late half has its own matrices, and 0 if it has those of the early one.
    """
    entries, tilt = begin_step(g, n, first, count, work)
    finish_step(g, variable(0), count, work, entries, tilt)
    return entries, tilt


@inlined
def by_point(h: Floats, early: Floats, late: Floats) -> tuple[Floats, Floats]:
    """Turn means over the halves of a step into the weights of its Gauss points, or the reverse.

    Both are times half the length ``h``.
    """
    fall = early - late
    first, second = multiply_add(NEAR_WEIGHT, fall, late), multiply_add(-NEAR_WEIGHT, fall, early)
    return 0.5 * h * first, 0.5 * h * second
