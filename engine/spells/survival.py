"""Exponentials of SIMD vectors: their means over an interval, and survival through one."""

import math

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import inlined
from ultimo.engine.numerics.simd import any_of, filled, larger, multiply_add, smaller, where

ROOT_3 = math.sqrt(3)
POINTS = (0.5 - ROOT_3 / 6, 0.5 + ROOT_3 / 6)

_SERIES = tuple(1 / math.factorial(k) for k in range(16))
_GENTLE = 0.5  # the hazard of an interval up to which short series are enough


@inlined
def magnitude(x: Floats) -> Floats:
    """The absolute values."""
    return larger(x, 0.0 - x)


@inlined
def exp_of(x: Floats) -> Floats:
    """The exponential to about 12 digits, by squaring that of x / 1024 ten times."""
    small = smaller(larger(x, -690.0), 690.0) * (1 / 1024)
    rest = filled(_SERIES[13])
    for power in range(12, 0, -1):
        rest = multiply_add(rest, small, _SERIES[power])
    total = multiply_add(rest, small, 1.0)
    for _ in range(10):
        total = total * total
    return total


@inlined
def exponential(middle: Floats, rise: Floats) -> tuple[Floats, Floats]:
    """The mean of exp(middle + rise y) over y in [-1/2, 1/2], and its tilt to the Gauss points."""
    x, level = 0.5 * rise, exp_of(middle)
    xx, mean, tilt = x * x, filled(_SERIES[13]), filled(14 * _SERIES[15])
    for power in range(11, 0, -2):
        mean = multiply_add(mean, xx, _SERIES[power])
        tilt = multiply_add(tilt, xx, (power + 1) * _SERIES[power + 2])
    return level * mean, level * x * tilt * ROOT_3


@inlined
def survive(early: Floats, late: Floats, length: Floats, out: Floats) -> None:
    """From the intensities of leaving at an interval's Gauss points, fill ``Space.step``.

    With the hazard z of the interval and its tilt y, the share left at the fraction τ of it is
    exp(-z τ + y τ (1 - τ) / 2). Its integral and first moment come from series in x = -z / 2 where
    z is small, and otherwise from the moments m of exp(-z τ).
    """
    x, y = (early + late) * length * -0.25, (late - early) * length * (ROOT_3 / 24)
    xx = x * x
    odd = multiply_add(multiply_add(multiply_add(1 / 5040, xx, 1 / 120), xx, 1 / 6), xx, 1.0)
    even = multiply_add(multiply_add(multiply_add(1 / 720, xx, 1 / 24), xx, 0.5), xx, 1.0)
    half, shared = multiply_add(x, odd, even), multiply_add(0.1, xx, multiply_add(1.2, y, 1.0))
    mean, tilt = multiply_add(y, shared, 0.5 * odd), x * shared * (ROOT_3 / 6)
    scale = length * half
    out[0], out[1], out[2] = scale * (mean - tilt), scale * (mean + tilt), half * half
    if any_of(x * -2.0 > _GENTLE):
        z, y = larger(x * -2.0, _GENTLE), y * 24.0
        stays, inverse = where(z > 200.0, 0.0, exp_of(0.0 - z)), 1.0 / z
        m0 = (1.0 - stays) * inverse
        m1 = (m0 - stays) * inverse
        m2 = (2.0 * m1 - stays) * inverse
        m3 = (3.0 * m2 - stays) * inverse
        moment = m1 - 0.5 * m0 + 0.5 * y * (1.5 * m2 - 0.5 * m1 - m3)
        mean = 0.5 * (m0 - y * moment * inverse)  # so that leavers and stayers add up to 1
        out[0] = where(z > _GENTLE, length * (mean - ROOT_3 * moment), out[0])
        out[1] = where(z > _GENTLE, length * (mean + ROOT_3 * moment), out[1])
        out[2] = where(z > _GENTLE, stays, out[2])
