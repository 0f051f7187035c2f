"""Kernels that carry a linear system through a grid, forward or backward, in one pass.

Each step is assembled and solved by ``stretch_steps`` as the sweep reaches it, so no rate or matrix
is written to memory.
"""

# Constants are passed as NumPy scalars, or Numba would compile the callee again for each.
# mypy: disable-error-code="arg-type"

import numpy as np

from ultimo.engine.numerics.addresses import BYTES
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.magnus import Generator
from ultimo.engine.numerics.simd import SIMD_WIDTH, any_of, filled, load, store, vectors, where
from ultimo.engine.savings.stretch_steps import (
    AFTER,
    BEFORE,
    DURING,
    FIRST,
    NOW,
    SECOND,
    Stretch,
    by_matrices,
    by_series,
    jump,
    prepare,
)


@lean_kernel
def sweep(
    s: Stretch,
    g: Generator,
    work: Floats,
    carried: Floats,
    left: Ints,
    length: int,
    out: int,
    backward: bool,
) -> None:
    """Carry ``carried``, [variable, model point], through a stretch.

    Forward, ``out`` is the address of [variable or tally, step, model point], which gets each
    variable at each node and what each tally receives in each step. At the end of the term, a
    variable goes to the tally that ``left`` names, unless that is negative. The steps' lengths, at
    the address ``length``, are set to 0 where nothing is left, as after a table has closed.

    Backward, ``out`` gets what a unit of each variable will add to the tallies from each node on.
    The steps are the transposes of the forward ones, so the two agree to rounding error.
    """
    x, size = vectors(s.space, 0), BYTES * s.steps * s.width
    for turn in range(s.steps):
        n = s.steps - 1 - turn if backward else turn
        for first in range(0, s.width, SIMD_WIDTH):
            if not s.since[first // SIMD_WIDTH] <= n < s.until[first // SIMD_WIDTH]:
                continue
            lanes, offset = min(SIMD_WIDTH, s.width - first), BYTES * (n * s.width + first)
            own, h = vectors(carried, first), load(length + offset, lanes)
            for j in range(s.space.shape[1]):
                x[NOW, j] = own[j] if j < g.states else filled(1.0 if backward else 0.0)
            if backward:
                _step_back(s, g, work, h, n, first)
            else:
                store(length + offset, lanes, _step_on(s, g, work, left, h, n, first))
            for j in range(g.states):
                store(out + size * j + offset, lanes, x[NOW, j] if backward else own[j])
                own[j] = x[NOW, j]
            for j in range(g.states, 0 if backward else s.space.shape[1]):
                store(out + size * j + offset, lanes, x[NOW, j])


@inlined
def _step_on(
    s: Stretch, g: Generator, work: Floats, left: Ints, h: Floats, n: int, first: int
) -> Floats:
    """Go from node n to the next, and return the step's length, or 0 where all variables are."""
    x, slots = vectors(s.space, 0), vectors(s.slots, 0)
    jump(s, np.int64(AFTER), n, first)
    goes_on, length = where(h > 0.0, 1.0, 0.0), filled(0.0)
    for j in range(g.states):
        length = where(x[NOW, j] != 0.0, h, length)
        if left[j] >= 0:
            x[NOW, left[j]] += (1.0 - goes_on) * x[NOW, j]
        x[NOW, j] *= goes_on
    if any_of(length > 0.0):
        _within(s, g, work, prepare(s, length, n, first), np.bool_(False))
        for e in range(s.taken[-1], s.slot_starts[DURING + 1]):
            j = s.gives[e]
            x[NOW, s.takes[e]] += slots[e, 2] * x[FIRST, j] + slots[e, 3] * x[SECOND, j]
        for timing in range(DURING + 1, BEFORE + 1):
            jump(s, timing, n, first)
    return length


@inlined
def _step_back(s: Stretch, g: Generator, work: Floats, h: Floats, n: int, first: int) -> None:
    """Go back to node n from the next."""
    x, slots = vectors(s.space, 0), vectors(s.slots, 0)
    if any_of(h > 0.0):
        for timing in range(BEFORE, DURING, -1):
            jump(s, timing, n, first)
        terms = prepare(s, h, n, first)
        for j in range(g.states):
            x[FIRST, j] = x[SECOND, j] = filled(0.0)
        for e in range(s.taken[-1], s.slot_starts[DURING + 1]):
            x[FIRST, s.takes[e]] += slots[e, 2]
            x[SECOND, s.takes[e]] += slots[e, 3]
        _within(s, g, work, terms, np.bool_(True))
    goes_on = where(h > 0.0, 1.0, 0.0)
    for j in range(g.states):
        x[NOW, j] *= goes_on
    jump(s, np.int64(AFTER), n, first)


@inlined
def _within(s: Stretch, g: Generator, work: Floats, terms: int, backward: bool) -> None:
    """Take a prepared step by a series of so many ``terms``, or by matrices if that is 0."""
    if terms:
        by_series(s, terms, backward)
    else:
        by_matrices(s, g, work, backward)
