"""The exponential and piecewise linear functions of whole arrays, as compiled kernels.

Discount factors and intensities need them in every step of every model point. Each has a plain
equivalent in NumPy that agrees to rounding error, and takes about four times as long on a processor
without AVX-512, which NumPy needs to vectorise the exponential of doubles.
"""

import math

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel

_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the lowest bits
_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_SERIES = tuple(1 / math.factorial(k) for k in range(14))


def exp(values: Floats, factor: float = 1.0) -> Floats:
    """The exponential of ``factor`` times ``values``, to about a unit in the last place.

    An exponent below -708 gives 0, and one above 709 is taken as 709, so nothing overflows.
    """
    flat = np.ascontiguousarray(values, dtype=np.float64).reshape(-1)
    out = np.empty_like(flat)
    _exp(flat, float(factor), out)
    return out.reshape(np.shape(values))


def piecewise_linear(time: Floats, breaks: Floats, intercepts: Floats, slopes: Floats) -> Floats:
    """Evaluate intercepts[k] + slopes[k] * time, where k of the rising ``breaks`` are <= time."""
    flat = np.ascontiguousarray(time, dtype=np.float64).reshape(-1)
    out = np.empty_like(flat)
    years = np.arange(math.ceil(breaks.max(initial=0)) + 1)
    hints = np.searchsorted(breaks, years, "right")
    if len(breaks) and breaks[0] > 0 and not (breaks % 1).any():
        _linear_by_year(flat, intercepts[hints], slopes[hints], out)
    else:
        hints[0] = 0
        _piecewise(flat, np.append(breaks, np.inf), hints, intercepts, slopes, out)
    return out.reshape(np.shape(time))


@kernel
def _exp(values: Floats, factor: float, out: Floats) -> None:
    """Write exp(x) as 2^n exp(r), with n the integer nearest x / ln 2 and a series for exp(r).

    The loop has no branches or calls, so the compiler vectorises it.
    """
    for k in range(len(values)):
        given = factor * values[k]
        x = -708.0 if given < -708.0 else 709.0 if given > 709.0 else given
        shifted = x * (1 / math.log(2)) + _ROUNDER
        whole = shifted - _ROUNDER
        rest = (x - whole * _LN2_HIGH) - whole * _LN2_LOW
        # Estrin's scheme: short chains of dependent operations keep the processor busy.
        c, r2 = _SERIES, rest * rest
        r4 = r2 * r2
        low = (c[2] + c[3] * rest) + r2 * (c[4] + c[5] * rest)
        middle = (c[6] + c[7] * rest) + r2 * (c[8] + c[9] * rest)
        high = (c[10] + c[11] * rest) + r2 * (c[12] + c[13] * rest)
        series = 1.0 + (rest + r2 * (low + r4 * (middle + r4 * high)))
        power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
        out[k] = 0.0 if given < -708.0 else series * power


@kernel
def _piecewise(
    time: Floats, breaks: Floats, hints: Ints, intercepts: Floats, slopes: Floats, out: Floats
) -> None:
    """Fill ``out`` for ``piecewise_linear``. ``hints`` has the piece at each whole year."""
    for k in range(len(time)):
        piece = hints[min(max(int(time[k]), 0), len(hints) - 1)]
        while piece < len(breaks) - 1 and breaks[piece] <= time[k]:
            piece += 1
        out[k] = intercepts[piece] + slopes[piece] * time[k]


@kernel
def _linear_by_year(time: Floats, intercepts: Floats, slopes: Floats, out: Floats) -> None:
    """Fill ``out`` for ``piecewise_linear``, where there is one piece for each whole year."""
    last = len(slopes) - 1.0
    for k in range(len(time)):
        year = np.uint32(min(time[k], last) if time[k] > 0.0 else 0.0)
        out[k] = intercepts[year] + slopes[year] * time[k]
