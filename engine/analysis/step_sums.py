"""Sums of products of arrays by step, for many terms in one pass over a block.

A source of surplus is a sum of dozens of terms, each an exposure times an amount, a rate and a
discount factor. Multiplying them out array by array would cost more than solving the equations.
"""

from collections.abc import Iterator

import numpy as np

from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel, lean_kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, any_of, filled, load, multiply_add, store
from ultimo.engine.numerics.tolerances import TOLERANCE

_ROW, _SIGN, _AHEAD, _FACTORS = range(4)
_MOST_FACTORS = 5
_STRETCH = 64 * SIMD_WIDTH
_SLOPES = (np.arange(4) * GAUSS[:, None] ** np.array([0, 0, 1, 2])) @ np.linalg.inv(
    np.vander([0.0, *GAUSS, 1.0], increasing=True)
)
"""From values at a step's start, Gauss points and end to slopes, per step, at the points."""


class StepSums:
    """Collects terms for the rows of a table, [row, step, model point], and then adds them up."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        """Start without terms, on a grid of this ``shape``."""
        self._shape = shape
        self._terms: list[int] = []
        self._known: dict[int, tuple[tuple[int, int], Floats, Floats]] = {}

    def add(self, row: int, timing: Timing, sign: int, *factors: Floats) -> None:
        """Add the product of up to five ``factors``, times a ``sign``, to a row.

        A factor is [step, model point], or has a first axis for the Gauss points, over which a term
        within steps is summed. What is due before the value at a node counts in the step that ends
        there. The factor that is most often 0 should come first, as the others are then not read.
        """
        early, late = zip(*map(self._addresses, factors), strict=True)
        head = row, sign, timing is Timing.BEFORE_VALUE
        absent = (ABSENT,) * (_MOST_FACTORS - len(factors))
        self._terms += head + early + absent
        if timing is Timing.WITHIN_STEP:
            self._terms += head + late + absent

    def _addresses(self, factor: Floats) -> tuple[int, int]:
        """The addresses of a factor at the two Gauss points. It is kept alive from now on."""
        if known := self._known.get(id(factor)):
            return known[0]
        if factor.shape not in (self._shape, (1, *self._shape), (2, *self._shape)):
            raise ValueError(f"an array of shape {factor.shape} does not fit {self._shape}")
        is_plain = factor.dtype == np.float64 and factor.strides[-2:] == (
            BYTES * self._shape[1],
            BYTES,
        )
        plain = factor if is_plain else np.ascontiguousarray(factor, dtype=np.float64)
        first = plain.ctypes.data
        addresses = first, first + (plain.strides[0] if plain.shape[:-2] == (2,) else 0)
        self._known[id(factor)] = addresses, factor, plain
        return addresses

    def totals(self, rows: int) -> Floats:
        """The table of so many ``rows``, each the sum of its terms in the order of their adding."""
        return next(self.in_parts(rows, self._shape[0]))[1]

    def in_parts(self, rows: int, steps: int) -> Iterator[tuple[slice, Floats]]:
        """Give the same table for so many ``steps`` at a time, each part with its place in it."""
        terms = np.array(self._terms, dtype=np.int64).reshape(-1, _FACTORS + _MOST_FACTORS)
        length, width = self._shape
        for first in range(0, length, steps):
            part = slice(first, min(first + steps, length))
            out = np.empty((rows, part.stop - first, width))
            span = first * width, part.stop * width, length * width
            _add_products(terms, rows, span, width, out.ctypes.data)
            yield part, out


@lean_kernel
def _add_products(terms: Ints, rows: int, span: tuple[int, int, int], width: int, out: int) -> None:
    """Clear the table of so many ``rows`` at the address ``out``, and add each term to its row.

    The ``span`` has the first element of the factors that the table is for, the one after its last,
    and their number. They are worked through in stretches that are short enough for the cache.
    """
    start, stop, size = span
    for begin in range(start, stop, _STRETCH):
        for k in range(rows):
            row = out + BYTES * ((stop - start) * k - start)
            for first in range(begin, min(begin + _STRETCH, stop), SIMD_WIDTH):
                store(row + BYTES * first, min(SIMD_WIDTH, stop - first), filled(0.0))
        for k in range(len(terms)):
            ahead, sign = width * terms[k, _AHEAD], np.float64(terms[k, _SIGN])
            end = min(begin + _STRETCH, stop, size - ahead)
            row = out + BYTES * ((stop - start) * terms[k, _ROW] - start)
            a, b, c = terms[k, _FACTORS], terms[k, _FACTORS + 1], terms[k, _FACTORS + 2]
            d, e = terms[k, _FACTORS + 3], terms[k, _FACTORS + 4]
            for first in range(begin, end, SIMD_WIDTH):
                lanes, offset = min(SIMD_WIDTH, end - first), BYTES * (first + ahead)
                product = load(a + offset, lanes)
                if not any_of(product != 0.0):
                    continue
                if b != ABSENT:
                    product *= load(b + offset, lanes)
                if c != ABSENT:
                    product *= load(c + offset, lanes)
                if d != ABSENT:
                    product *= load(d + offset, lanes)
                if e != ABSENT:
                    product *= load(e + offset, lanes)
                place = row + BYTES * first
                store(place, lanes, multiply_add(sign, product, load(place, lanes)))


def cubic_slopes(start: Floats, points: Floats, end: Floats, length: Floats) -> Floats:
    """The yearly slopes at the Gauss points of the cubic through four values of each step."""
    flat = (np.ravel(own) for own in (start, *points, end, length))
    return _cubic_slopes(*flat).reshape(2, *length.shape)


@kernel
def _cubic_slopes(
    start: Floats, early: Floats, late: Floats, end: Floats, length: Floats
) -> Floats:
    """Do the work of ``cubic_slopes`` on flat arrays."""
    out = np.empty((2, len(length)))
    for point in range(2):
        a, b, c = _SLOPES[point, 1], _SLOPES[point, 2], _SLOPES[point, 3]
        for k in range(len(length)):
            rise = a * (early[k] - start[k]) + b * (late[k] - start[k]) + c * (end[k] - start[k])
            out[point, k] = rise / max(length[k], TOLERANCE)
    return out


@kernel
def add_margins(
    values: Floats, period: Ints, count: Floats, by_period: Floats, by_model_point: Floats
) -> None:
    """Add ``values``, [step, model point], to their totals by model point and by ``period``.

    The totals by period are over all the policies, of which each model point has its ``count``.
    """
    for n in range(len(values)):
        current, so_far = period[n, 0], 0.0
        for i in range(len(count)):
            by_model_point[i] += values[n, i]
            if period[n, i] != current:
                by_period[current] += so_far
                current, so_far = period[n, i], 0.0
            so_far += values[n, i] * count[i]
        by_period[current] += so_far
