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
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import BYTES, Addresses
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    floor,
    larger,
    load,
    padded,
    smaller,
    store,
    vectors,
    where,
)
from ultimo.engine.numerics.tolerances import TOLERANCE

_ROOT_12 = math.sqrt(12)


class Series(NamedTuple):
    """Each model point's ``number`` of instalments of one ``size``, from its ``first`` duration."""

    first: Floats
    frequency: int
    number: Floats
    size: float


class Factor(NamedTuple):
    """What multiplies the instalments that are ``at_nodes``, and those ``within`` steps.

    A factor that is constant in each step is [step, model point]. One that is continuous, as prices
    are, has a first axis for the Gauss points in ``within``.
    """

    at_nodes: Floats
    within: Floats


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

    @property
    def inside(self) -> dict[Timing, Floats]:
        """The equivalents of the instalments inside the steps, by their timing."""
        return {
            Timing.AFTER_VALUE: self.at_starts,
            Timing.WITHIN_STEP: self.within,
            Timing.BEFORE_MASSES: self.at_ends,
        }

    @classmethod
    def on(
        cls, grid: Grid, series: Series, discounts: Floats, factors: Sequence[Factor] = ()
    ) -> "Instalments":
        """The instalments of a series, each times the ``factors`` that are in force at its date.

        ``discounts`` are the discount factors at the Gauss points.
        """
        addresses, out = Addresses(grid.start.shape), np.empty((5, *grid.start.shape))
        places = [addresses.of(own) for own in (grid.start, grid.length, discounts, out)]
        rows = [
            [addresses.of(own.at_nodes), addresses.of(own.within), own.within.ndim == 3]
            for own in factors
        ]
        by_policy = padded(np.array([series.first, series.number, series.number]))
        table = np.array(rows, dtype=np.int64).reshape(-1, 3)
        numbers = float(series.frequency), float(series.size)
        _sum_instalments(*places, *addresses.shape, by_policy, *numbers, table)
        return cls(out[0], out[1], out[2:4], out[4])


@inlined
def _equivalent(
    count: Floats, centre: Floats, spacing: Floats, decay: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The a, b, α and β of so many instalments of 1, whose mean y is ``centre``.

    The ``spacing`` is in lengths of the step, and discounting goes as exp(-``decay`` y).
    """
    variance = spacing * spacing * (count * count - 1.0) * (1 / 12)
    s1 = count * centre
    s2 = count * (centre * centre + variance)
    s3 = s1 * (centre * centre + 3.0 * variance)
    tilted, level = (24.0 * s1 - 96.0 * s3) * (-1 / 288), (1.5 * count - 6.0 * s2) * (-1 / 480)
    half_square = tilted * decay * decay * 0.5
    s0, s1 = count + half_square * decay * (1 / 3), s1 + half_square
    s2, s3 = s2 + (tilted - level * decay * (1 / 3)) * decay, s3 + level * decay
    beta, both = 24.0 * s1 - 96.0 * s3, 6.0 * s2 - 0.5 * s0
    rise = 2.0 * s1 - beta * (1 / 6)
    return 0.5 * (both - rise), 0.5 * (both + rise), s0 - both, beta


@lean_kernel
def _sum_instalments(
    start: int,
    length: int,
    discounts: int,
    out: int,
    steps: int,
    width: int,
    by_policy: Floats,
    frequency: float,
    size: float,
    factors: Ints,
) -> None:
    """Write the five arrays of ``Instalments.on`` to ``out``, in the order of time.

    The first four arguments are addresses. ``by_policy`` has the first date, the number of dates,
    and room for the count so far. Differencing that count puts each date on exactly one node or in
    one step. Dates before the first node are left out.
    """
    stride, period = BYTES * steps * width, 1 / frequency
    for first in range(0, width, SIMD_WIDTH):
        own = vectors(by_policy, first)
        since = load(start + BYTES * first, width - first) - own[0]
        own[2] = smaller(larger(floor((since - TOLERANCE) * frequency) + 1.0, 0.0), own[1])
    for n in range(steps):
        for first in range(0, width, SIMD_WIDTH):
            own, at, lanes = vectors(by_policy, first), BYTES * (n * width + first), width - first
            since, h = load(start + at, lanes) - own[0], load(length + at, lanes)
            by_start = smaller(larger(floor((since + TOLERANCE) * frequency) + 1.0, 0.0), own[1])
            by_end = 0.0 - floor((TOLERANCE - since - h) * frequency)
            by_end = smaller(larger(by_end, by_start), own[1])
            if not any_of(by_end != own[2]):
                for part in range(5):
                    store(out + stride * part + at, lanes, filled(0.0))
                continue
            on_node, count, own[2] = by_start - own[2], by_end - by_start, by_end
            early, late = load(discounts + at, lanes), load(discounts + stride + at, lanes)
            for k in range(len(factors)):
                if factors[k, 2]:
                    early *= load(factors[k, 1] + at, lanes)
                    late *= load(factors[k, 1] + stride + at, lanes)
            # One division serves for the reciprocals of both the length and the sum.
            inverse = where(count > 0.0, 1.0 / larger(h * (early + late), 1e-200), 0.0)
            per_year, decay = inverse * (early + late), _ROOT_12 * (early - late) * h * inverse
            centre = (0.5 * period * (by_start + by_end - 1.0) - since) * per_year - 0.5
            a, b, alpha, beta = _equivalent(count, centre, period * per_year, decay)
            level, tilt = size * per_year * alpha, (size / _ROOT_12) * per_year * beta
            store(out + at, lanes, size * on_node)
            store(out + stride + at, lanes, size * a)
            store(out + 2 * stride + at, lanes, level - tilt)
            store(out + 3 * stride + at, lanes, level + tilt)
            store(out + 4 * stride + at, lanes, size * b)
            for k in range(len(factors)):
                nodes, within, is_continuous = factors[k, 0], factors[k, 1], factors[k, 2]
                places = nodes, within, within, within, within
                if is_continuous:
                    following = nodes + (BYTES * width if n + 1 < steps else 0)
                    places = nodes, nodes, within, within + stride, following
                for part in range(5):
                    place = out + stride * part + at
                    store(place, lanes, load(place, lanes) * load(places[part] + at, lanes))
