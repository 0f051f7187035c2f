"""The method of ``exponential`` for one state in force, where the matrices are numbers."""

import math
from enum import IntEnum
from typing import TypeVar

import numpy as np

from ultimo.engine.grid.broadcast import Spread
from ultimo.engine.numerics.arrays import Floats, Ints, kernel
from ultimo.engine.numerics.simd import PACK, anywhere, filled, larger, packs
from ultimo.engine.numerics.vector_math import exp

# As in ``exponential``. Numba's cache would not see a change to constants in another file.
_NEAR = 0.5 + math.sqrt(3) / 3
_SMALL = 1 / 16
_SERIES = tuple(1 / math.factorial(k + 1) for k in range(8))
_TILE = 1024

_N = TypeVar("_N", float, Floats)
"""A number, or a pack of them."""


class Exposure(IntEnum):
    """What a payment is made on: at a node, during a step, or at its end."""

    LIVES = 0
    YEARS = 1
    DEATHS = 2
    LAPSES = 3
    LAPSES_AT_END = 4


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


def swept_values(
    forces: Floats, ends: Floats, table: Floats, exposures: Ints, spread: Spread
) -> Floats | None:
    """Values [payment, lane], step by step without keeping any; None if a rate is large.

    ``forces`` of mortality, [point, row, lane], hold until the ``ends``, [row, timing]. The
    ``table``, [item, step, timing], has each step's length and middle, the intensity of lapses at
    its two points and their mass, and then each payment's discounted amount at the two points.
    """
    lanes = forces.shape[2]
    padded = np.zeros((*forces.shape[:2], lanes + PACK))
    padded[..., :lanes] = forces
    totals = np.empty((len(exposures), lanes + PACK))
    is_small = _sweep(padded, ends, table, exposures, spread.first, spread.starts, totals)
    return totals[:, :lanes] if is_small else None


@kernel
def _sweep(
    forces: Floats,
    ends: Floats,
    table: Floats,
    exposures: Ints,
    first: int,
    starts: Ints,
    totals: Floats,
) -> bool:
    own, rows = np.empty((table.shape[1], len(table))), np.empty(table.shape[1], dtype=np.int64)
    for k in range(len(starts) - 1):
        steps = row = 0
        while steps == 0 or own[steps - 1, 0] > 0:
            for item in range(len(table)):
                own[steps, item] = table[item, steps, first + k]
            while row + 1 < forces.shape[1] and ends[row, first + k] < own[steps, 1]:
                row += 1
            rows[steps] = row
            steps += 1
        # A pack may reach into the next timing, whose own packs then write over its totals.
        for lane in range(starts[k], starts[k + 1], PACK):
            force, sums = packs(forces, lane), packs(totals, lane)
            p, fastest = filled(1.0), filled(0.0)
            for j in range(len(exposures)):
                sums[j] = filled(0.0)
            for n in range(steps):
                h, mu1, mu2 = own[n, 0], force[0, rows[n]], force[1, rows[n]]
                a, b = _halves(mu1 + own[n, 2], mu2 + own[n, 3], h)
                fastest = larger(fastest, larger(a * a, b * b))
                phi_a, phi_b = _phi(a), _phi(b)
                stay, w1, w2 = _joined(h, 1.0 + a * phi_a, phi_a, 1.0 + b * phi_b, phi_b)
                for j in range(len(exposures)):
                    early, late = own[n, 5 + 2 * j], own[n, 6 + 2 * j]
                    if exposures[j] == Exposure.LIVES:
                        sums[j] = sums[j] + p * early
                    elif exposures[j] == Exposure.DEATHS:
                        sums[j] = sums[j] + w1 * p * mu1 * early + w2 * p * mu2 * late
                    elif exposures[j] == Exposure.YEARS:
                        sums[j] = sums[j] + w1 * p * early + w2 * p * late
                    elif exposures[j] == Exposure.LAPSES:
                        sums[j] = sums[j] + w1 * p * own[n, 2] * early + w2 * p * own[n, 3] * late
                    else:
                        sums[j] = sums[j] + stay * p * own[n, 4] * early
                p *= stay * (1.0 - own[n, 4])
            if anywhere(fastest > _SMALL**2):
                return False
    return True


@kernel
def _phi(a: _N) -> _N:
    """(exp(a) - 1) / a for a small a."""
    c, square = _SERIES, a * a
    low, high = (
        c[0] + c[1] * a + square * (c[2] + c[3] * a),
        c[4] + c[5] * a + square * (c[6] + c[7] * a),
    )
    return low + square * square * high


@kernel
def _halves(first: _N, second: _N, h: float) -> tuple[_N, _N]:
    """The two constant generators, each times its half of the step."""
    mean, lean = -0.25 * h * (first + second), (0.5 * _NEAR - 0.25) * h * (second - first)
    return mean + lean, mean - lean


@kernel
def _joined(h: float, stay: _N, phi: _N, later_stay: _N, later_phi: _N) -> tuple[_N, _N, _N]:
    """The step's matrix and weights from exp and phi of its halves."""
    late = stay * later_phi
    lean = _NEAR * (phi - late)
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
            large += max(abs(a), abs(b)) > _SMALL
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
        phi_a = (exp_a[c] - 1) / a[c] if abs(a[c]) > _SMALL else _phi(a[c])
        phi_b = (exp_b[c] - 1) / b[c] if abs(b[c]) > _SMALL else _phi(b[c])
        moved, early, late = _joined(h[c], exp_a[c], phi_a, exp_b[c], phi_b)
        is_large = max(abs(a[c]), abs(b[c])) > _SMALL
        p[c] = moved if is_large else p[c]
        w1[c] = early if is_large else w1[c]
        w2[c] = late if is_large else w2[c]
