"""One step of a linear system, for a SIMD vector of model points.

The system has *variables*, and *tallies* that only receive: what leaves the chain, or what is paid.
The terms are multiplied out and added up in *slots*, which are the entries of the step's matrices.

Within the step the method is that of ``magnus``. The exponential of a half step has many more
entries than its exponent A, so it is not formed: the series of phi(A) = (exp(A) - I) / A is applied
to the variables themselves. Only a stiff step is left to ``solve_step``.
"""

# Constants are passed as NumPy scalars, or Numba would compile the callee again for each.
# mypy: disable-error-code="arg-type"

import math
from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.addresses import ABSENT, BYTES
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, subroutine
from ultimo.engine.numerics.magnus import EXP, PHI, Generator, by_point, solve_step
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    larger,
    load,
    multiply_add,
    vectors,
)

AFTER, DURING, BEFORE = 0, 1, 4
"""The positions of AFTER_VALUE, WITHIN_STEP and BEFORE_VALUE among the timings."""

GAINS, LOSES, WEIGHT, EARLY, LATE = 0, 1, 2, 3, 6
"""The columns of a term: two slots, its weight's row, and three addresses for each Gauss point."""

NOW, FIRST, SECOND, _SLOPE, _ODD, _EVEN, PARTS = range(7)
"""The vectors of each variable and tally. ``FIRST`` and ``SECOND`` belong to the half steps."""

_LEAST_TERMS, _MOST_TERMS = 8, 24
# The largest exponent for which so many terms of phi's series leave an error of rounding size.
_LIMITS = np.array(
    [(1e-15 * math.factorial(k + 1)) ** (1 / max(k, 1)) for k in range(_MOST_TERMS + 1)]
)


class Stretch(NamedTuple):
    """A system's equations from step ``since`` to before ``until``, for each SIMD vector.

    The ``terms`` of timing k begin at ``term_starts[k]``, and its slots at ``slot_starts[k]``. Slot
    s adds a multiple of place ``gives[s]`` to place ``takes[s]``; a backward sweep has the two
    the other way round. Within a step, variable j takes from the slots between ``taken[j]`` and
    ``taken[j + 1]``, of which the first is its own, and the slots of the tallies follow.

    ``slots`` is [slot, point or half step, lane], and ends with a slot for what is discarded and
    one for the step's length. ``weights`` is [row, model point], and ``space`` [part, place, lane].
    """

    since: Ints
    until: Ints
    terms: Ints
    term_starts: Ints
    gives: Ints
    takes: Ints
    slot_starts: Ints
    taken: Ints
    slots: Floats
    weights: Floats
    space: Floats
    steps: int
    width: int


@inlined
def _fill_slots(s: Stretch, timing: int, n: int, first: int) -> None:
    """Add up the terms of a timing in step n, for the model points from the ``first``."""
    slots, weights = vectors(s.slots, 0), vectors(s.weights, first)
    offset, lanes = BYTES * (n * s.width + first), min(SIMD_WIDTH, s.width - first)
    for point in range(2 if timing == DURING else 1):
        for slot in range(s.slot_starts[timing], s.slot_starts[timing + 1]):
            slots[slot, point] = filled(0.0)
        at = LATE if point else EARLY
        for k in range(np.uint64(s.term_starts[timing]), np.uint64(s.term_starts[timing + 1])):
            gains, loses = s.terms[k, GAINS], s.terms[k, LOSES]
            second, third = s.terms[k, at + 1], s.terms[k, at + 2]
            rate = weights[s.terms[k, WEIGHT]] * load(s.terms[k, at] + offset, lanes)
            if second != ABSENT:
                rate = rate * load(second + offset, lanes)
            if third != ABSENT:
                rate = rate * load(third + offset, lanes)
            slots[gains, point] += rate
            if loses >= 0:
                slots[loses, point] -= rate


@subroutine
def jump(s: Stretch, timing: int, n: int, first: int) -> None:
    """Apply the terms of a timing at either end of step n, which all act on the same values."""
    n += timing == BEFORE
    if n == s.steps or s.term_starts[timing] == s.term_starts[timing + 1]:
        return
    _fill_slots(s, timing, n, first)
    x, slots = vectors(s.space, 0), vectors(s.slots, 0)
    for e in range(s.slot_starts[timing], s.slot_starts[timing + 1]):
        slots[e, 0] *= x[NOW, s.gives[e]]
    for e in range(s.slot_starts[timing], s.slot_starts[timing + 1]):
        x[NOW, s.takes[e]] += slots[e, 0]


@subroutine
def prepare(s: Stretch, h: Floats, n: int, first: int) -> int:
    """Fill the slots of step n, of length ``h``, with the rates and the exponents of its halves.

    It returns the number of terms that the series needs, or 0 if the step is stiff.
    """
    _fill_slots(s, np.int64(DURING), n, first)
    slots, size = vectors(s.slots, 0), filled(0.0)
    slots[len(s.slots) - 1, 0] = h
    for e in range(s.slot_starts[DURING], s.slot_starts[DURING + 1]):
        slots[e, 2], slots[e, 3] = by_point(h, slots[e, 0], slots[e, 1])
    for j in range(len(s.taken) - 1):
        for half in range(2, 4):
            own = slots[s.taken[j], half]
            size = larger(size, larger(own, 0.0 - own))
    for terms in range(_LEAST_TERMS, _MOST_TERMS + 1):
        if not any_of(size > _LIMITS[terms]):
            return terms
    return 0


@inlined
def _multiply(s: Stretch, half: int, scale: float, given: int, plus: int, out: int) -> None:
    """Set the part ``out`` to ``scale`` times A times the part ``given``, and add ``plus``."""
    x, slots, e = vectors(s.space, 0), vectors(s.slots, 0), np.uint64(s.taken[0])
    for j in range(len(s.taken) - 1):
        total, stop = filled(0.0), np.uint64(s.taken[j + 1])
        while e < stop:
            total = multiply_add(slots[e, 2 + half], x[given, s.gives[e]], total)
            e += np.uint64(1)
        x[out, j] = multiply_add(scale, total, x[plus, j])


@inlined
def _times_phi(s: Stretch, half: int, terms: int, given: int) -> int:
    """Multiply a part by phi(A), by Horner's rule, and return the part that has the result."""
    so_far = given
    for k in range(terms, 1, -1):
        _multiply(s, half, 1.0 / k, so_far, given, _ODD + k % 2)
        so_far = _ODD + k % 2
    return so_far


@subroutine
def by_series(s: Stretch, terms: int, backward: bool) -> None:
    """Take a prepared step that is not stiff.

    Forward, the parts ``FIRST`` and ``SECOND`` get the variables' means over the half steps.
    Backward, they must have what a unit of each variable is paid over those.
    """
    x = vectors(s.space, 0)
    for turn in range(2):
        half = 1 - turn if backward else turn
        # Forward, the change is A phi(A) x. Backward, it is phi(A) (A x + what is paid).
        if backward:
            _multiply(s, half, 1.0, np.int64(NOW), FIRST + half, np.int64(_SLOPE))
        result = _times_phi(s, half, terms, _SLOPE if backward else NOW)
        if not backward:
            _multiply(s, half, 1.0, result, np.int64(NOW), np.int64(NOW))
        for j in range(len(s.taken) - 1):
            if backward:
                x[NOW, j] += x[result, j]
            else:
                x[FIRST + half, j] = x[result, j]


@subroutine
def by_matrices(s: Stretch, g: Generator, work: Floats, backward: bool) -> None:
    """Do what ``by_series`` does, for any step. The generator ``g`` reads the slots."""
    x, w = vectors(s.space, 0), vectors(work, 0)
    entries, tilt = solve_step(g, np.int64(0), np.int64(0), np.int64(SIMD_WIDTH), work)
    for turn in range(2):
        half = 1 - turn if backward else turn
        for j in range(g.states):
            x[_ODD, j] = x[_EVEN, j] = filled(0.0)
        for e in range(entries):
            i, j = (g.columns[e], g.rows[e]) if backward else (g.rows[e], g.columns[e])
            x[_ODD, j] += w[EXP + half * tilt, e] * x[NOW, i]
            x[_EVEN, j] += w[PHI + half * tilt, e] * x[FIRST + half if backward else NOW, i]
        for j in range(g.states):
            x[NOW, j] = x[_ODD, j] + x[_EVEN, j] if backward else x[_ODD, j]
            x[FIRST + half, j] = x[_EVEN, j]
