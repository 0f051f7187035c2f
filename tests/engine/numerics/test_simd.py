"""SIMD vectors in a compiled kernel, against the same lines in NumPy."""

import numba
import numpy as np
import pytest

from ultimo.engine.numerics.simd import SIMD_WIDTH, filled, larger, padded, vectors, where


def arithmetic(given, out):
    for first in range(0, given.shape[-1], SIMD_WIDTH):
        rows, results = vectors(given, first), vectors(out, first)
        a, b = rows[0, 1], rows[1, 0]
        results[0] = (a - b) / (2.0 - b)
        results[1] = larger(a, b) + larger(a, 0.5)
        results[2] = where(a > b, 1.0, b) * where(a > 0.0, filled(3.0), -1.0)
        results[2] -= a


def test_compiled_vectors_do_what_numpy_does():
    given = np.random.default_rng(1).normal(size=(2, 3, 2 * SIMD_WIDTH + 5))
    given[0, 1, 3] = given[1, 0, 7] = np.nan
    given = padded(given)
    compiled, plain = np.zeros((2, 3, 3 * SIMD_WIDTH))
    numba.njit(arithmetic)(given, compiled)
    arithmetic(given, plain)
    assert np.count_nonzero(plain[0]) == 2 * SIMD_WIDTH + 5
    np.testing.assert_array_equal(compiled, plain)


def test_an_array_that_is_not_contiguous_is_refused():
    with pytest.raises(numba.TypingError):
        numba.njit(arithmetic)(
            np.zeros((2, 3, 2 * SIMD_WIDTH))[..., ::2], np.zeros((3, SIMD_WIDTH))
        )
