"""Handing any number of arrays to a kernel, as their addresses in memory.

A product's rates and cash flows are dozens of separate arrays. Numba would compile a kernel again
for each number of them, and copying them into one array would cost as much as the kernel's work.
"""

import numpy as np

from ultimo.engine.numerics.arrays import Floats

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
        self.shape, self._bytes = shape, BYTES * int(np.prod(shape))
        self._known: dict[int, tuple[int, Floats, Floats]] = {}

    def of(self, array: Floats | None, *index: int) -> int:
        """The address of ``array[index]``, which must have the shape; ``ABSENT`` for None.

        An array that is not contiguous is copied, so one that is written to must be contiguous.
        """
        if array is None:
            return ABSENT
        if id(array) not in self._known:
            plain = np.ascontiguousarray(array, dtype=np.float64)
            self._known[id(array)] = plain.ctypes.data, array, plain
        position, shape = 0, array.shape
        for own, size in zip(index, shape, strict=False):
            position = position * size + range(size)[own]
        if shape[len(index) :] != self.shape:
            raise ValueError(f"an array of shape {shape} does not fit a grid of {self.shape}")
        return self._known[id(array)][0] + position * self._bytes

    def at_point(self, array: Floats | None, point: int) -> int:
        """The address of the values at a Gauss point, of an array that may be the same at both."""
        if array is None or array.ndim == len(self.shape):
            return self.of(array)
        return self.of(array, min(point, len(array) - 1))
