"""Step matrices of two states in force, which fit in registers. The method is ``exponential``'s."""

from collections.abc import Sequence

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats, kernel
from ultimo.engine.numerics.magnus import MOST_DOUBLINGS, NEAR, SERIES, SMALL
from ultimo.engine.numerics.simd import PACK, anywhere, filled, larger, packs, where, whole_packs
from ultimo.engine.numerics.sparsity import Pattern

_Square = tuple[Floats, Floats, Floats, Floats]
"""The matrices of a pack of cells, row by row."""


def step_squares(
    pattern: Pattern, rates: Sequence[Floats], length: Floats
) -> tuple[Floats, Floats]:
    """``step_matrices`` of a pattern with two states.

    ``rates`` are the generator's entries, [point, step, lane], with the diagonal negated.
    """
    cells, entries = length.size, len(rates)
    fit = whole_packs if cells < PACK else np.ascontiguousarray
    flat, h = [fit(rate.reshape(2, cells)) for rate in rates], fit(length.reshape(1, cells))
    moved, weights = np.empty((entries, h.size)), np.empty((2, entries, h.size))
    # The entries off the diagonal, as far as there are any.
    up, down = (next((e for e in range(2, entries) if pattern.rows[e] == j), 0) for j in (0, 1))
    _two_states(flat[0], flat[up], flat[down], flat[1], h, up, down, moved, weights)
    moved, weights = (np.ascontiguousarray(out[..., :cells]) for out in (moved, weights))
    return moved.reshape(entries, *length.shape), weights.reshape(2, entries, *length.shape)


@kernel
def _times(a: _Square, b: _Square) -> _Square:
    return (
        a[0] * b[0] + a[1] * b[2],
        a[0] * b[1] + a[1] * b[3],
        a[2] * b[0] + a[3] * b[2],
        a[2] * b[1] + a[3] * b[3],
    )


@kernel
def _blend(x: Floats, a: _Square, y: Floats, b: _Square) -> _Square:
    return x * a[0] + y * b[0], x * a[1] + y * b[1], x * a[2] + y * b[2], x * a[3] + y * b[3]


@kernel
def _either(c: Flags, a: _Square, b: _Square) -> _Square:
    return where(c, a[0], b[0]), where(c, a[1], b[1]), where(c, a[2], b[2]), where(c, a[3], b[3])


@kernel
def _exponentials(a: _Square) -> tuple[_Square, _Square]:
    """exp(A) and (exp(A) - I) / A. As A A = trace A - determinant I, a series is x I + y A."""
    size = larger(larger(a[0], 0.0 - a[0]), larger(a[3], 0.0 - a[3]))
    scale, doublings = filled(1.0), 0
    while doublings < MOST_DOUBLINGS and anywhere(size * scale > SMALL):
        scale *= where(size * scale > SMALL, 0.5, 1.0)
        doublings += 1
    a = scale * a[0], scale * a[1], scale * a[2], scale * a[3]
    trace, determinant = a[0] + a[3], a[0] * a[3] - a[1] * a[2]
    x, y = filled(SERIES[6]), filled(SERIES[7])
    for k in range(5, -1, -1):
        x, y = SERIES[k] - determinant * y, x + trace * y
    phi = x + y * a[0], y * a[1], y * a[2], x + y * a[3]
    x, y = determinant * y, x + trace * y
    exp = 1.0 + (y * a[0] - x), y * a[1], y * a[2], 1.0 + (y * a[3] - x)
    for _ in range(doublings):
        is_scaled, half = filled(1.0) > scale, filled(0.5)
        phi = _either(is_scaled, _blend(half, phi, half, _times(exp, phi)), phi)
        exp = _either(is_scaled, _times(exp, exp), exp)
        scale *= 2.0
    return exp, phi


@kernel
def _two_states(
    leaving: Floats,
    rising: Floats,
    falling: Floats,
    leaving_second: Floats,
    length: Floats,
    up: int,
    down: int,
    moved: Floats,
    weights: Floats,
) -> None:
    cells, zero = length.shape[1], filled(0.0)
    for start in range(0, cells, PACK):
        at = min(start, cells - PACK)  # no cell depends on its neighbours, so packs may overlap
        a, b, c = packs(leaving, at), packs(rising, at), packs(falling, at)
        d, h = packs(leaving_second, at), 0.5 * packs(length, at)[0]
        first = 0.0 - a[0], b[0] if up else zero, c[0] if down else zero, 0.0 - d[0]
        second = 0.0 - a[1], b[1] if up else zero, c[1] if down else zero, 0.0 - d[1]
        near, far = h * NEAR, h * (1 - NEAR)
        to_middle, early = _exponentials(_blend(near, first, far, second))
        onward, phi = _exponentials(_blend(far, first, near, second))
        p = _either(h > 0.0, _times(to_middle, onward), (zero, zero, zero, zero))
        late = _times(to_middle, phi)
        w1, w2 = _blend(near, early, far, late), _blend(far, early, near, late)
        m, w = packs(moved, at), packs(weights, at)
        m[0], w[0, 0], w[1, 0] = p[0], w1[0], w2[0]
        m[1], w[0, 1], w[1, 1] = p[3], w1[3], w2[3]
        if up:
            m[up], w[0, up], w[1, up] = p[1], w1[1], w2[1]
        if down:
            m[down], w[0, down], w[1, down] = p[2], w1[2], w2[2]
