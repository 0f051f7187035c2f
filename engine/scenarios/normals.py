"""Standard normal numbers from one stream for each scenario, all streams at once.

The streams are NumPy's SFC64, seeded by its ``SeedSequence``. NumPy can only draw along a stream,
which took a third of a projection; here they advance side by side, in vector instructions, and
each output gives two numbers by the method of Box and Muller.
"""

import math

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
    """The streams of some ``draws``; each depends only on the seed, ``purpose`` and its number."""

    def __init__(self, seed: int, purpose: int, draws: range) -> None:
        self._state = np.ones((4, len(draws)), dtype=np.uint64)
        self._state[:3] = _seed_words(seed, purpose, draws)
        self.next(12)  # as SFC64 discards when it is seeded

    def next(self, dates: int) -> Floats:
        """Two independent numbers for each date and draw, [date, 2, draw]."""
        out = np.empty((dates, 2, self._state.shape[1]))
        _draw(self._state, np.empty(out.shape[2], dtype=np.uint64), out)
        return out


def _seed_words(seed: int, purpose: int, draws: range) -> NDArray[np.uint64]:
    """``SeedSequence(seed, spawn_key=(purpose, draw)).generate_state(3, uint64)``, [word, draw].

    The draw's number is the last word that NumPy mixes into its pool, so only that step and the
    output's hash are repeated here. One draw at a time, NumPy holds the GIL for 50 µs each.
    """
    pool = np.random.SeedSequence(seed, spawn_key=(purpose,)).pool[:, None]
    words_before = max(math.ceil(int(seed).bit_length() / 32), 4) + 1
    numbers = np.tile(np.array(draws, dtype=np.uint32), (4, 1))
    hashed = _hashed(numbers, 0x43B0D7E5, 0x931E8875, 4 * words_before)
    mixed = _folded(pool * 0xCA01F9DD - hashed * 0x4973F715)
    halves = _hashed(mixed[[0, 1, 2, 3, 0, 1]], 0x8B51F9DD, 0x58F38DED, 0).astype(np.uint64)
    return halves[::2] | halves[1::2] << np.uint64(32)


def _hashed(rows: NDArray[np.uint32], start: int, factor: int, used: int) -> NDArray[np.uint32]:
    """``SeedSequence``'s hash, whose key grows by ``factor`` each time that it is ``used``."""
    keys = [start * factor**k % 2**32 for k in range(used, used + len(rows) + 1)]
    key = np.array(keys, dtype=np.uint32)[:, None]
    return _folded((rows ^ key[:-1]) * key[1:])


def _folded(words: NDArray[np.integer]) -> NDArray[np.uint32]:
    return np.asarray(words ^ (words >> 16), dtype=np.uint32)


@kernel
def _draw(state: NDArray[np.uint64], raw: NDArray[np.uint64], out: Floats) -> None:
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
