"""Handing any number of arrays to a kernel, as their addresses in memory.

A product's rates and cash flows are dozens of separate arrays. Numba would compile a kernel again
for each number of them, and copying them into one array would cost as much as the kernel's work.
"""

import math

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, any_of, filled, load, store

ABSENT = 0
"""The address of an array that is not there."""

BYTES = 8
"""The size of a number, by which a position in an array is multiplied to add it to an address."""


class Addresses:
    """Gives the addresses of arrays of one ``shape``, and keeps the arrays alive meanwhile.

    A kernel does not check what it reads at an address. So it must be given the same shape, and
    this object must be kept until the kernel has returned.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        """Start with no arrays."""
        self.shape, self._bytes = shape, BYTES * math.prod(shape)
        self._known: dict[int, tuple[int, Floats, Floats]] = {}

    def of(self, array: Floats | None, number: int = 0) -> int:
        """The address of an array that has the shape, or of the one of this ``number`` in a stack.

        It is ``ABSENT`` for None. An array that is not contiguous is copied, so one that is written
        to must be contiguous.
        """
        if array is None:
            return ABSENT
        if (known := self._known.get(id(array))) is None:
            if array.shape[-2:] != self.shape:
                raise ValueError(f"an array of {array.shape} does not fit a grid of {self.shape}")
            plain = np.ascontiguousarray(array, dtype=np.float64)
            known = self._known[id(array)] = plain.ctypes.data, array, plain
        if not 0 <= number * self._bytes < known[2].nbytes:
            raise IndexError(f"an array of {array.shape} has no part number {number}")
        return known[0] + number * self._bytes

    def at_point(self, array: Floats | None, point: int) -> int:
        """The address of the values at a Gauss point, of an array that may be the same at both."""
        return self.of(array, point if array is not None and array.shape[:-2] == (2,) else 0)


@inlined
def clear(row: int, stride: int, arrays: int, columns: tuple[int, int]) -> None:
    """Set a range of ``columns`` of a row to 0, in so many arrays ``stride`` bytes apart."""
    for k in range(arrays if columns[0] < columns[1] else 0):
        for c in range(columns[0], columns[1], SIMD_WIDTH):
            store(row + stride * k + BYTES * c, columns[1] - c, filled(0.0))


@lean_kernel
def find_steps_in_use(table: Ints, steps: int, width: int) -> None:
    """Note in which steps each of some arrays, [step, model point], has any value other than 0.

    Each row of ``table`` starts with an address. Its last two entries are set to the first such
    step and the one after the last. A kernel can then pass over a rate or payment in the others.
    """
    size = steps * width
    for k in range(len(table)):
        same = 0
        while table[same, 0] != table[k, 0]:
            same += 1
        if same < k:
            table[k, -2], table[k, -1] = table[same, -2], table[same, -1]
            continue
        first, last = 0, size
        while first < size and not any_of(load(table[k, 0] + BYTES * first, size - first) != 0.0):
            first += SIMD_WIDTH
        while last - SIMD_WIDTH > first:
            if any_of(load(table[k, 0] + BYTES * (last - SIMD_WIDTH), SIMD_WIDTH) != 0.0):
                break
            last -= SIMD_WIDTH
        table[k, -2], table[k, -1] = first // width, -(-last // width) if first < size else 0
