"""The method of ``exponential`` for one state in force, where the matrices are numbers."""

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.magnus import NEAR, SERIES, SMALL
from ultimo.engine.numerics.vector_math import exp

_TILE = 1024


def step_numbers(outflow: Floats, length: Floats) -> tuple[Floats, Floats]:
    """``step_matrices`` from the total intensity of leaving, [point, step, lane]."""
    moved, weights = np.empty((1, *length.shape)), np.empty((2, 1, *length.shape))
    arrays = *outflow.reshape(2, -1), length.reshape(-1), moved.reshape(-1), *weights.reshape(2, -1)
    first, last = _small_rates(*arrays)
    if first < last:  # late steps, as a rule
        g1, g2, h, *out = (array[first:last] for array in arrays)
        halves = np.empty((2, last - first))
        _exponents(g1, g2, h, *halves)
        _large_rates(h, *halves, *exp(halves), *out)
    return moved, weights


@kernel
def _phi(a: float) -> float:
    """(exp(a) - 1) / a for a small a."""
    c, square = SERIES, a * a
    low, high = (
        c[0] + c[1] * a + square * (c[2] + c[3] * a),
        c[4] + c[5] * a + square * (c[6] + c[7] * a),
    )
    return low + square * square * high


@kernel
def _halves(first: float, second: float, h: float) -> tuple[float, float]:
    """The two constant generators, each times its half of the step."""
    mean, lean = -0.25 * h * (first + second), (0.5 * NEAR - 0.25) * h * (second - first)
    return mean + lean, mean - lean


@kernel
def _joined(
    h: float, stay: float, phi: float, later_stay: float, later_phi: float
) -> tuple[float, float, float]:
    """The step's matrix and weights from exp and phi of its halves."""
    late = stay * later_phi
    lean = NEAR * (phi - late)
    moved = stay * later_stay * (1.0 if h > 0 else 0.0)
    return moved, 0.5 * h * (late + lean), 0.5 * h * (phi - lean)


@kernel
def _small_rates(
    g1: Floats, g2: Floats, h: Floats, p: Floats, w1: Floats, w2: Floats
) -> tuple[int, int]:
    """Solve by series, and return a range that holds the cells whose rates are too large."""
    first, last = len(h), 0
    for tile in range(0, len(h), _TILE):
        end, large = min(tile + _TILE, len(h)), 0
        for c in range(np.uint64(tile), np.uint64(end)):
            a, b = _halves(g1[c], g2[c], h[c])
            large += max(abs(a), abs(b)) > SMALL
            phi_a, phi_b = _phi(a), _phi(b)
            p[c], w1[c], w2[c] = _joined(h[c], 1 + a * phi_a, phi_a, 1 + b * phi_b, phi_b)
        if large:
            first, last = min(first, tile), end
    return first, last


@kernel
def _exponents(g1: Floats, g2: Floats, h: Floats, a: Floats, b: Floats) -> None:
    for c in range(len(h)):
        a[c], b[c] = _halves(g1[c], g2[c], h[c])


@kernel
def _large_rates(
    h: Floats, a: Floats, b: Floats, exp_a: Floats, exp_b: Floats, p: Floats, w1: Floats, w2: Floats
) -> None:
    for c in range(len(h)):
        phi_a = (exp_a[c] - 1) / a[c] if abs(a[c]) > SMALL else _phi(a[c])
        phi_b = (exp_b[c] - 1) / b[c] if abs(b[c]) > SMALL else _phi(b[c])
        moved, early, late = _joined(h[c], exp_a[c], phi_a, exp_b[c], phi_b)
        is_large = max(abs(a[c]), abs(b[c])) > SMALL
        p[c] = moved if is_large else p[c]
        w1[c] = early if is_large else w1[c]
        w2[c] = late if is_large else w2[c]
