"""Standard normal numbers, from a separate random generator for each scenario.

The generators are NumPy's SFC64, and NumPy seeds them. As it advances only one generator at a time,
a kernel then takes SFC64's step for all of them side by side. Each output gives two normal numbers
by the method of Box and Muller.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel

_ONE = np.float64(1.0).view(np.uint64)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_WHOLE = np.float64(2.0**52).view(np.uint64)
_MANTISSA = np.uint64(2**52 - 1)
_U3, _U11, _U12, _U24, _U40, _U52 = np.array([3, 11, 12, 24, 40, 52], dtype=np.uint64)


class Normals:
    """The random numbers of some draws, each of which is a scenario or an antithetic pair."""

    def __init__(self, seed: int, purpose: int, draws: range) -> None:
        """Seed each draw from nothing but ``seed``, ``purpose`` and its own number."""
        self._state = _seeded_states(seed, purpose, draws).copy()

    def next(self, dates: int) -> Floats:
        """Two independent numbers for each date and draw, [date, 2, draw]."""
        out = np.empty((dates, 2, self._state.shape[1]))
        _draw(self._state, np.empty(out.shape[2], dtype=np.uint64), out)
        return out


@lru_cache(maxsize=256)
def _seeded_states(seed: int, purpose: int, draws: range) -> NDArray[np.uint64]:
    """Have NumPy seed a generator for each draw, and give their states, [word, draw].

    The cache serves the funds, stresses and batches that use the same scenarios again.
    """
    seeds = (np.random.SeedSequence(seed, spawn_key=(purpose, draw)) for draw in draws)
    states = [np.random.SFC64(each).state["state"]["state"] for each in seeds]
    return np.array(states, dtype=np.uint64).reshape(-1, 4).T


@kernel
def _draw(state: NDArray[np.uint64], raw: NDArray[np.uint64], out: Floats) -> None:
    """Advance the generators' ``state``, [word, draw], and fill ``out``, [date, 2, draw].

    ``raw`` is working space for one date's random bits. The logarithm and the sine are written out
    as series, since calls to the library's would keep the loop from being vectorised.
    """
    for date in range(len(out)):
        for d in range(len(raw)):
            a, b, c, count = state[0, d], state[1, d], state[2, d], state[3, d]
            raw[d] = bits = a + b + count
            state[0, d], state[1, d] = b ^ (b >> _U11), c + (c << _U3)
            state[2, d], state[3, d] = ((c << _U24) | (c >> _U40)) + bits, count + np.uint64(1)
        for d in range(len(raw)):
            # The high 40 bits give the radius and the low 24 the angle, each at a midpoint.
            u = np.uint64(_ONE | (raw[d] >> _U24 << _U12)).view(np.float64) - (1 - 2.0**-41)
            turn = np.uint64(_ONE | (raw[d] << _U40 >> _U12)).view(np.float64) - (1.5 - 2.0**-25)
            # The logarithm: u is 2^e m, with m within a factor of root 2 from 1.
            bits = np.float64(u).view(np.uint64) + (_ONE - _ROOT_HALF)
            e = np.uint64(_WHOLE | (bits >> _U52)).view(np.float64) - (2.0**52 + 1023)
            m = np.uint64((bits & _MANTISSA) + _ROOT_HALF).view(np.float64)
            s = (m - 1) / (m + 1)
            q = s * s
            series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * (1 / 11)))))
            radius = math.sqrt(e * -math.log(4.0) - 4 * s * series)
            # A quarter of the angle by its series, doubled twice.
            x = turn * (math.pi / 2)
            q = x * x
            late = 1 / 362880 - q * (1 / 39916800)
            sine = x * (1 - q * (1 / 6 - q * (1 / 120 - q * (1 / 5040 - q * late))))
            q = sine * sine
            sine, cosine = 2 * sine * math.sqrt(1 - q), 1 - 2 * q
            out[date, 0, d] = radius * (1 - 2 * sine * sine)
            out[date, 1, d] = radius * 2 * sine * cosine
