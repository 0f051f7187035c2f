"""The Magnus step of ``numerics.magnus`` for one state in force, where matrices are numbers.

With μ₁ and μ₂ the total intensity of leaving at the two Gauss points, the probability of staying
through a step of length h is exp(−h (μ₁ + μ₂)/2). The kernels work on flat arrays with an element
for each step and model point. In them a and b are the exponents of the two half steps, p is the
survival probability, and w1 and w2 are the occupancy weights of the Gauss points, in years.
"""

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.magnus import NEAR_WEIGHT, PHI_SERIES, SERIES_LIMIT
from ultimo.engine.numerics.vector_math import exp

_TILE = 1024


def scalar_step(intensity: Floats, length: Floats) -> tuple[Floats, Floats]:
    """The survival probabilities and occupancy weights, shaped as ``step_matrices`` gives them.

    ``intensity`` is the total yearly intensity of leaving, [point, step, model point], and
    ``length`` that of each step in years, [step, model point].
    """
    survival, weights = np.empty((1, *length.shape)), np.empty((2, 1, *length.shape))
    arrays = (
        *intensity.reshape(2, -1),
        length.reshape(-1),
        survival.reshape(-1),
        *weights.reshape(2, -1),
    )
    first, last = _solve_by_series(*arrays)
    if first < last:  # high intensities, which as a rule come in the late steps
        mu1, mu2, h, *out = (array[first:last] for array in arrays)
        halves = np.empty((2, last - first))
        _all_exponents(mu1, mu2, h, *halves)
        _solve_by_exponentials(h, *halves, *exp(halves), *out)
    return survival, weights


@kernel
def _phi(a: float) -> float:
    """(exp(a) - 1) / a by its Taylor series, for an a no larger than ``SERIES_LIMIT`` in size."""
    c, square = PHI_SERIES, a * a
    low, high = (
        c[0] + c[1] * a + square * (c[2] + c[3] * a),
        c[4] + c[5] * a + square * (c[6] + c[7] * a),
    )
    return low + square * square * high


@kernel
def _half_step_exponents(mu1: float, mu2: float, h: float) -> tuple[float, float]:
    """The logarithms of the survival probabilities of the two halves of a step of length h."""
    mean, tilt = -0.25 * h * (mu1 + mu2), (0.5 * NEAR_WEIGHT - 0.25) * h * (mu2 - mu1)
    return mean + tilt, mean - tilt


@kernel
def _join_halves(
    h: float, first_survival: float, first_phi: float, second_survival: float, second_phi: float
) -> tuple[float, float, float]:
    """A step's survival probability and two occupancy weights, from exp and phi of its halves.

    Nobody survives a step of no length, as that comes after the term.
    """
    late = first_survival * second_phi
    tilt = NEAR_WEIGHT * (first_phi - late)
    survival = first_survival * second_survival * (1.0 if h > 0 else 0.0)
    return survival, 0.5 * h * (late + tilt), 0.5 * h * (first_phi - tilt)


@kernel
def _solve_by_series(
    mu1: Floats, mu2: Floats, h: Floats, p: Floats, w1: Floats, w2: Floats
) -> tuple[int, int]:
    """Solve all elements by series, and return a range that contains those where that is wrong.

    The range is empty if no exponent exceeds ``SERIES_LIMIT`` in size.
    """
    first, last = len(h), 0
    for tile in range(0, len(h), _TILE):
        end, large = min(tile + _TILE, len(h)), 0
        for i in range(np.uint64(tile), np.uint64(end)):
            a, b = _half_step_exponents(mu1[i], mu2[i], h[i])
            large += max(abs(a), abs(b)) > SERIES_LIMIT
            phi_a, phi_b = _phi(a), _phi(b)
            p[i], w1[i], w2[i] = _join_halves(h[i], 1 + a * phi_a, phi_a, 1 + b * phi_b, phi_b)
        if large:
            first, last = min(first, tile), end
    return first, last


@kernel
def _all_exponents(mu1: Floats, mu2: Floats, h: Floats, a: Floats, b: Floats) -> None:
    """Write the exponents of the two half steps of each element into ``a`` and ``b``."""
    for i in range(len(h)):
        a[i], b[i] = _half_step_exponents(mu1[i], mu2[i], h[i])


@kernel
def _solve_by_exponentials(
    h: Floats, a: Floats, b: Floats, exp_a: Floats, exp_b: Floats, p: Floats, w1: Floats, w2: Floats
) -> None:
    """Solve again those elements whose exponents are too large for the series."""
    for i in range(len(h)):
        phi_a = (exp_a[i] - 1) / a[i] if abs(a[i]) > SERIES_LIMIT else _phi(a[i])
        phi_b = (exp_b[i] - 1) / b[i] if abs(b[i]) > SERIES_LIMIT else _phi(b[i])
        survival, first_weight, second_weight = _join_halves(h[i], exp_a[i], phi_a, exp_b[i], phi_b)
        is_large = max(abs(a[i]), abs(b[i])) > SERIES_LIMIT
        p[i] = survival if is_large else p[i]
        w1[i] = first_weight if is_large else w1[i]
        w2[i] = second_weight if is_large else w2[i]
