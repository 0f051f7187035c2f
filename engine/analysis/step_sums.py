"""Sums of products of arrays by step, for many terms in one pass over a block.

A source of surplus is a sum of dozens of terms, each an exposure times an amount, a rate and a
discount factor. Multiplying them out array by array would cost more than solving the equations.
"""

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import lean_kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, any_of, load, multiply_add, store

_ROW, _SIGN, _AHEAD, _FACTORS = range(4)
_MOST_FACTORS = 5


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
        out = np.zeros((rows, *self._shape))
        terms = np.array(self._terms, dtype=np.int64).reshape(-1, _FACTORS + _MOST_FACTORS)
        _add_products(terms, self._shape[0], self._shape[1], out.ctypes.data)
        return out


@lean_kernel
def _add_products(terms: Ints, steps: int, width: int, out: int) -> None:
    """Add each term to its row of the table at the address ``out``.

    The arrays are worked through in stretches that are short enough to stay in the cache.
    """
    size, stretch = steps * width, 32 * SIMD_WIDTH
    for begin in range(0, size, stretch):
        for k in range(len(terms)):
            term = terms[k]
            ahead, sign = width * term[_AHEAD], np.float64(term[_SIGN])
            end, row = min(begin + stretch, size - ahead), out + BYTES * size * term[_ROW]
            for first in range(begin, end, SIMD_WIDTH):
                lanes, offset = min(SIMD_WIDTH, end - first), BYTES * (first + ahead)
                product = load(term[_FACTORS] + offset, lanes)
                if not any_of(product != 0.0):
                    continue
                for factor in range(_FACTORS + 1, _FACTORS + _MOST_FACTORS):
                    if term[factor] != ABSENT:
                        product *= load(term[factor] + offset, lanes)
                place = row + BYTES * first
                store(place, lanes, multiply_add(sign, product, load(place, lanes)))
