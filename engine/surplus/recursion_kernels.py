"""The inner loops of the recursion: a year's interest and exits applied to probability masses.

Both kernels begin with the same arguments. Each change takes the number in force from the position
``source`` to ``target`` with a ``probability``, and pays ``outgo``, [change, 2], at the year's
start and end. ``gains`` are the grids of the retrospective gain as the year begins, and ``widths``
the intervals that their points stand for, both [number, point]. ``growth`` is exp(force), and
``reserves`` is [number at the year's end, force]. ``mass`` is [number, all paths or those without a
deficit so far, this year's force, point].
"""

import math

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel

_NIL = 1e-13


@kernel
def add_to_histogram(
    source: Ints,
    target: Ints,
    probability: Floats,
    outgo: Floats,
    gains: Floats,
    widths: Floats,
    growth: Floats,
    reserves: Floats,
    mass: Floats,
    centre: float,
    scale: float,
    bins: Floats,
    sums: Floats,
) -> None:
    """Add each probability mass to a histogram, evenly over the surplus that it spans.

    ``growth`` and ``reserves`` are at the edges of the intervals of force. With x the surplus less
    ``centre`` over ``scale``, ``bins`` gets the differences of a histogram of x / (1 + |x|).
    ``sums`` gets the statistical moments 0 to 3 of x, the mass below 0, and the part of it that is
    newly so.
    """
    half = (len(bins) - 2) / 2
    for m in range(len(source)):
        i, j = source[m], target[m]
        for f in range(len(growth) - 1):
            for g in range(gains.shape[1]):
                weight = probability[m] * mass[i, 0, f, g]
                if abs(weight) < _NIL:
                    continue
                invested = gains[i, g] - outgo[m, 0]
                low = invested * growth[f] - outgo[m, 1] - reserves[j, f]
                high = invested * growth[f + 1] - outgo[m, 1] - reserves[j, f + 1]
                surplus = 0.5 * (low + high)
                width = math.sqrt((high - low) ** 2 + (widths[i, g] * growth[f]) ** 2) + 1e-100
                short = min(max(0.5 - surplus / width, 0.0), 1.0)
                x, reach = (surplus - centre) / scale, 0.5 * width / scale
                sums[0] += weight
                sums[1] += weight * x
                sums[2] += weight * x * x
                sums[3] += weight * x * x * x
                sums[4] += weight * short
                sums[5] += probability[m] * mass[i, 1, f, g] * short
                low = min(max(half * (1 + (x - reach) / (1 + abs(x - reach))), 1.0), 2 * half - 2)
                high = half * (1 + (x + reach) / (1 + abs(x + reach)))
                high = min(max(high, low + 1e-3), 2 * half - 1)
                level, first, last = weight / (high - low), int(low), int(high)
                bins[first] += level * (first + 1 - low)
                bins[first + 1] += level * (low - first)
                bins[last] -= level * (last + 1 - high)
                bins[last + 1] -= level * (high - last)


@kernel
def carry_to_grids(
    source: Ints,
    target: Ints,
    probability: Floats,
    outgo: Floats,
    gains: Floats,
    widths: Floats,
    growth: Floats,
    reserves: Floats,
    slopes: Floats,
    mass: Floats,
    grids: Floats,
    out: Floats,
) -> None:
    """Carry the masses to the year's end, onto ``grids``, by the weights of cubic interpolation.

    ``slopes`` is the change in the reserve across each interval of force, and ``out`` has the axes
    of ``mass``.
    """
    step, points = math.log(growth[1] / growth[0]), grids.shape[1]
    for m in range(len(source)):
        i, j = source[m], target[m]
        for f in range(len(growth)):
            k = 0
            for g in range(gains.shape[1]):
                weight = probability[m] * mass[i, 0, f, g]
                if abs(weight) < _NIL:
                    continue
                grown = (gains[i, g] - outgo[m, 0]) * growth[f]
                gain = min(max(grown - outgo[m, 1], grids[j, 0]), grids[j, points - 1])
                across = grown * step - slopes[j, f]
                width = math.sqrt(across**2 + (widths[i, g] * growth[f]) ** 2) + 1e-100
                sound = min(max(0.5 + (gain - reserves[j, f]) / width, 0.0), 1.0)
                sound *= probability[m] * mass[i, 1, f, g]
                while k < points - 4 and grids[j, k + 2] < gain:
                    k += 1
                for a in range(k, k + 4):
                    above, below = 1.0, 1.0
                    for b in range(k, k + 4):
                        above *= 1.0 if a == b else gain - grids[j, b]
                        below *= 1.0 if a == b else grids[j, a] - grids[j, b]
                    out[j, 0, f, np.uint64(a)] += weight * (above / below)
                    out[j, 1, f, np.uint64(a)] += sound * (above / below)
