"""Summing the instalments that fall inside a step, so that they need no nodes of their own.

The instalments of a step are worth the sum of f over their dates, where f is the probability of the
state times the discount factor. Within a step f is smooth, and the solver knows four things about
it: its values at the two ends, and its integrals against the two Gauss points' weights. So the
instalments are replaced by a sum at the start, a sum at the end and a yearly rate that is linear in
time, which together have the same value whenever f is a cubic.

With y running from -1/2 to 1/2 over the step, let S_k be the sum of y^k over the instalments. The
sums a at the start and b at the end, and the density α + β y, then solve

    α + (a + b) = S_0,            α / 12 + (a + b) / 4 = S_2,
    β / 12 + (b - a) / 2 = S_1,   β / 96 + (b - a) / 8 = S_3.

The 1/96 is the integral of y · y³ as the Magnus method's two half steps have it for a probability;
it is really 1/80, and for a discount factor, which is sampled at the Gauss points, it is 1/144. The
S_k are corrected for the leading terms of these differences, in which the force of interest enters.
Some of the four amounts may be negative. For monthly instalments, the error of a step of length h
is about 1e-5 (λ h)⁴ of the yearly amount, where λ is the rate at which f falls.
"""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import inlined, kernel
from ultimo.engine.numerics.tolerances import TOLERANCE

_ROOT_12 = math.sqrt(12)


@dataclass(frozen=True, eq=False)
class Instalments:
    """A series of instalments on a grid, [step, model point].

    ``at_nodes`` are those that fall on a node. The others are equivalent to ``at_starts``,
    ``at_ends`` and the yearly rate ``within``, which has a first axis for the Gauss points.
    """

    at_nodes: Floats
    at_starts: Floats
    within: Floats
    at_ends: Floats

    @classmethod
    def on(
        cls, grid: Grid, first: Floats, frequency: int, number: Floats, size: float, worth: Floats
    ) -> "Instalments":
        """So many instalments of one ``size``, at a yearly ``frequency`` from a ``first`` duration.

        ``worth`` is the discount factor at the Gauss points, times any index of prices.
        """
        out = np.empty((5, *grid.start.shape))
        series = first, float(frequency), number, float(size)
        _sum_instalments(grid.start, grid.length, *series, worth, out)
        return cls(out[0], out[1], out[2:4], out[4])

    def inflate(self, at_nodes: Floats, at_points: Floats) -> None:
        """Multiply the amounts, in place, by the level of prices at the nodes and Gauss points."""
        self.at_nodes[:] *= at_nodes
        self.at_starts[:] *= at_nodes
        self.within[:] *= at_points
        self.at_ends[:-1] *= at_nodes[1:]


@inlined
def _equivalent(
    count: float, centre: float, spacing: float, decay: float
) -> tuple[float, float, float, float]:
    """The a, b, α and β of so many instalments of 1, whose mean y is ``centre``.

    The ``spacing`` is in lengths of the step, and discounting goes as exp(-``decay`` y).
    """
    variance = spacing * spacing * (count * count - 1.0) * (1 / 12)
    s1 = count * centre
    s2 = count * (centre * centre + variance)
    s3 = s1 * (centre * centre + 3.0 * variance)
    tilted, level = (24.0 * s1 - 96.0 * s3) * (-1 / 288), (1.5 * count - 6.0 * s2) * (-1 / 480)
    s0, s1 = count + tilted * decay**3 * (1 / 6), s1 + tilted * decay**2 * 0.5
    s2, s3 = s2 + (tilted - level * decay * (1 / 3)) * decay, s3 + level * decay
    beta, both = 24.0 * s1 - 96.0 * s3, 6.0 * s2 - 0.5 * s0
    rise = 2.0 * s1 - beta * (1 / 6)
    return 0.5 * (both - rise), 0.5 * (both + rise), s0 - both, beta


@kernel
def _sum_instalments(
    start: Floats,
    length: Floats,
    first: Floats,
    frequency: float,
    number: Floats,
    size: float,
    worth: Floats,
    out: Floats,
) -> None:
    """Write the five arrays of ``Instalments.on`` to ``out``, in the order of time.

    Differencing the count of dates so far puts each on exactly one node or in one step. Dates
    before the first node are left out.
    """
    width, period = len(first), 1 / frequency
    passed, row = np.empty(width), np.empty((5, width))
    for i in range(width):
        count = np.floor((start[0, i] - TOLERANCE - first[i]) * frequency) + 1.0
        passed[i] = min(max(count, 0.0), number[i])
    for n in range(len(start)):
        is_due = 0
        for i in range(width):
            reached = start[n, i] + length[n, i] + TOLERANCE >= first[i]
            is_due += reached & (passed[i] < number[i])
        if not is_due:
            out[:, n] = 0.0
            continue
        for i in range(width):
            since, h = start[n, i] - first[i], length[n, i]
            by_start = min(max(np.floor((since + TOLERANCE) * frequency) + 1.0, 0.0), number[i])
            by_end = min(max(np.ceil((since + h - TOLERANCE) * frequency), by_start), number[i])
            early, late = worth[0, n, i], worth[1, n, i]
            # One division serves for the reciprocals of both the length and the sum.
            inverse = 1.0 / max(h * (early + late), 1e-200)
            per_year, decay = inverse * (early + late), _ROOT_12 * (early - late) * h * inverse
            centre = (0.5 * (by_start + by_end - 1.0) * period - since) * per_year - 0.5
            count = by_end - by_start
            if not count:
                centre, per_year = 0.0, 0.0
            a, b, alpha, beta = _equivalent(count, centre, period * per_year, decay)
            level, tilt = size * per_year * alpha, size * per_year * beta * (1 / _ROOT_12)
            row[0, i], row[1, i], row[4, i] = size * (by_start - passed[i]), size * a, size * b
            row[2, i], row[3, i], passed[i] = level - tilt, level + tilt, by_end
        for part in range(5):
            for i in range(width):
                out[part, n, i] = row[part, i]
