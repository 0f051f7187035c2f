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
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import inlined, lean_kernel, subroutine
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    floor,
    larger,
    load,
    padded,
    scratch,
    smaller,
    store,
    vectors,
    where,
)
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.indexation import Inflation
from ultimo.engine.solver.discounts import Discounts

AT_START, EARLY, LATE, AT_END, ON_NODE = range(5)
"""The four amounts that stand for the instalments inside a step, at its ends and its Gauss points,
and then the instalment on the node at its start."""

NODE_DISCOUNTS, POINT_DISCOUNTS, END_DISCOUNTS, FIRST_STEP, LAST_STEP = range(5)
"""The public columns of ``InstalmentTable.series``; the last step is the first that is left out."""

_FREQUENCY, _PRICES, _POINT_PRICES = range(LAST_STEP + 1, LAST_STEP + 4)
_ROOT_12 = math.sqrt(12)


@dataclass(frozen=True, eq=False)
class InstalmentDates:
    """Each model point's ``number`` of dates, ``frequency`` a year from the duration ``first``.

    They lie in the ``steps`` of a grid. Payments that fall on the same dates share this object.
    """

    first: Floats
    frequency: int
    number: Floats
    steps: range

    @classmethod
    def on(cls, grid: Grid, first: Floats, frequency: int, number: Floats) -> "InstalmentDates":
        """Find the steps in which some model point may have one of these dates."""
        has_any, steps = number > 0, range(0)
        last = np.where(has_any, first + (number - 1) / frequency, -np.inf)
        if (last > grid.start[0] - TOLERANCE).any():
            earliest = grid.first_step_to(np.where(has_any, first, np.inf))
            steps = range(earliest, min(grid.steps_before(last) + 1, len(grid.start)))
        return cls(first, frequency, number, steps)


@dataclass(frozen=True, eq=False)
class Instalments:
    """Those instalments of a series that fall inside the steps of the grid of the ``discounts``.

    Each model point has instalments of its ``size`` on the ``dates``. They are multiplied by their
    step's ``factor``, [step, model point], if there is one, and grow with ``inflation``. The solver
    works out their equivalents one step at a time, so these are stored only if ``amounts`` is asked
    for.
    """

    dates: InstalmentDates
    size: Floats
    discounts: Discounts
    factor: Floats | None = None
    inflation: float | Inflation = 0.0

    @property
    def series(self) -> Hashable:
        """A key that is equal for instalments whose equivalents differ only by a factor."""
        return self.dates, self.discounts, self.inflation

    @cached_property
    def amounts(self) -> dict[Timing, Floats]:
        """The equivalent amounts by timing, [(Gauss point,) step, model point]."""
        addresses = Addresses(self.discounts.grid.start.shape)
        out = np.zeros((ON_NODE, *addresses.shape))
        table, size = InstalmentTable.of([self], addresses), padded(self.size[None])
        _write_all(table, size, addresses.of(self.factor), addresses.of(out))
        return {
            Timing.AFTER_VALUE: out[AT_START],
            Timing.WITHIN_STEP: out[EARLY : LATE + 1],
            Timing.BEFORE_MASSES: out[AT_END],
        }


class InstalmentTable(NamedTuple):
    """Several series of instalments of 1 on one grid, for kernels.

    ``start`` and ``end`` are the addresses of the grid's nodes. A row of ``series`` has the
    addresses of discount factors, the range of steps, a frequency, and the addresses of prices at
    the nodes and Gauss points. ``by_policy`` is [series, first date or number, model point], and
    ``amounts`` holds the current step's equivalents, [series, part, model point].
    """

    start: int
    end: int
    steps: int
    width: int
    series: Ints
    by_policy: Floats
    amounts: Floats

    @classmethod
    def of(cls, series: Sequence[Instalments], addresses: Addresses) -> "InstalmentTable":
        """Describe the series, but for their sizes and factors. The ``addresses`` keep arrays."""
        rows, (steps, width) = [], addresses.shape
        amounts = scratch(len(series), ON_NODE + 1, width + -width % SIMD_WIDTH)
        by_policy = np.zeros((len(series), 2, amounts.shape[2]))
        for own, out in zip(series, by_policy, strict=True):
            dates, discounts = own.dates, own.discounts
            factors = discounts.nodes, discounts.points, discounts.before_ends
            prices = discounts.prices(own.inflation) if own.inflation else (None, None)
            when = dates.steps.start, dates.steps.stop, dates.frequency
            rows.append((*map(addresses.of, factors), *when, *map(addresses.of, prices)))
            out[0, :width], out[1, :width] = dates.first, dates.number
        start = end = ABSENT
        if series:
            grid = series[0].discounts.grid
            start, end = addresses.of(grid.start), addresses.of(grid.end)
        table = np.array(rows, dtype=np.int64).reshape(-1, _POINT_PRICES + 1)
        return cls(start, end, steps, width, table, by_policy, amounts)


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
    tilted, level = (24.0 * s1 - 96.0 * s3) * (-1 / 288), (1.5 * count - 6.0 * s2) * decay
    square = decay * decay
    s0 = count + square * decay * (tilted * (1 / 6) + level * (1 / 2880))
    s1 += square * (tilted * 0.5 + level * (7 / 8640))
    s2, s3 = s2 + decay * (tilted + level * (1 / 1440)), s3 - level * (1 / 480)
    beta, both = 24.0 * s1 - 96.0 * s3, 6.0 * s2 - 0.5 * s0
    rise = 2.0 * s1 - beta * (1 / 6)
    return 0.5 * (both - rise), 0.5 * (both + rise), s0 - both, beta


@inlined
def reaches(table: InstalmentTable, series: int, n: int) -> bool:
    """Whether some model point may have an instalment of a series in step n."""
    return bool(table.series[series, FIRST_STEP] <= n < table.series[series, LAST_STEP])


@subroutine
def refresh(table: InstalmentTable, n: int, width: int) -> None:
    """Put the equivalents of step n into the table's ``amounts``, for so many model points.

    That is done for the series that reach the step.
    """
    stride = BYTES * table.steps * table.width
    for k in range(len(table.series)):
        if not reaches(table, k, n):
            continue
        frequency = np.float64(table.series[k, _FREQUENCY])
        prices, point_prices = table.series[k, _PRICES], table.series[k, _POINT_PRICES]
        discounts, period = table.series[k, POINT_DISCOUNTS], 1 / frequency
        for c in range(0, width, SIMD_WIDTH):
            own, out = vectors(table.by_policy, c), vectors(table.amounts, c)
            at, lanes = BYTES * (n * table.width + c), width - c
            start, end = load(table.start + at, lanes), load(table.end + at, lanes)
            # These count the dates as ``Grid.due`` does, so that none is missed or taken twice.
            passed = floor((start + TOLERANCE - own[k, 0]) * frequency) + 1.0
            passed = smaller(larger(passed, 0.0), own[k, 1])
            earlier = floor((start - TOLERANCE - own[k, 0]) * frequency) + 1.0
            out[k, ON_NODE] = passed - smaller(larger(earlier, 0.0), passed)
            by_end = floor((end - TOLERANCE - own[k, 0]) * frequency) + 1.0
            count = smaller(larger(by_end, passed), own[k, 1]) - passed
            early, late = load(discounts + at, lanes), load(discounts + stride + at, lanes)
            if prices != ABSENT:
                early *= load(point_prices + at, lanes)
                late *= load(point_prices + stride + at, lanes)
            # One division serves for the reciprocals of both the length and the sum.
            inverse = where(count > 0.0, 1.0 / larger((end - start) * (early + late), 1e-200), 0.0)
            per_year = inverse * (early + late)
            decay = _ROOT_12 * (early - late) * (end - start) * inverse
            middle = own[k, 0] + period * (passed + 0.5 * count - 0.5)
            centre = (middle - start) * per_year - 0.5
            a, b, alpha, beta = _equivalent(count, centre, period * per_year, decay)
            level, tilt = per_year * alpha, per_year * beta * (1 / _ROOT_12)
            out[k, AT_START], out[k, AT_END] = a, b
            out[k, EARLY], out[k, LATE] = level - tilt, level + tilt
            if prices != ABSENT:
                out[k, ON_NODE] *= load(prices + at, lanes)
                out[k, AT_START] *= load(prices + at, lanes)
                out[k, EARLY] *= load(point_prices + at, lanes)
                out[k, LATE] *= load(point_prices + stride + at, lanes)
                out[k, AT_END] *= load(prices + at + BYTES * table.width, lanes)


@lean_kernel
def _write_all(table: InstalmentTable, size: Floats, factor: int, out: int) -> None:
    """Write the equivalents of the table's one series to an address: [part, step, model point]."""
    for n in range(table.series[0, FIRST_STEP], table.series[0, LAST_STEP]):
        refresh(table, n, table.width)
        for c in range(0, table.width, SIMD_WIDTH):
            at, lanes, own = BYTES * (n * table.width + c), table.width - c, vectors(size, c)[0]
            if factor != ABSENT:
                own *= load(factor + at, lanes)
            for part in range(ON_NODE):
                place = out + BYTES * part * table.steps * table.width + at
                store(place, lanes, own * vectors(table.amounts, c)[0, part])
