"""Hull-White short rates with a correlated equity index, by exact transitions."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.vector_math import exp
from ultimo.engine.scenarios.normals import Normals
from ultimo.engine.scenarios.prices import CHUNK, Maturities, Prices, Scenarios

LONGEST_BOND = 50.0
"""The longest term of a bond that a fund may buy."""

_PRICE_ERROR = 1e-7
_MOST_TERMS = 60


@dataclass(frozen=True)
class Equity:
    """A lognormal index with dividends reinvested; ``correlation`` is with the short rate."""

    volatility: float
    correlation: float = 0.0

    def __post_init__(self) -> None:
        require("the equity's volatility", self.volatility, 0, 1)
        require("correlation", self.correlation, -1, 1)


@dataclass(frozen=True)
class HullWhite(Scenarios):
    """dr = (theta(t) - reversion r) dt + volatility dW, fitted exactly to the market curve.

    On the curve of a Vasicek model with the same parameters, it is that model. An odd ``count``
    of ``antithetic`` scenarios is rounded up. A scenario's random numbers depend only on the
    ``seed`` and on its number.

    With y the short rate less today's forward rate, and v its variance, a bond's price over its
    forward price is exp(-B y - B^2 v / 2), whose coefficients in B are Hermite polynomials.
    """

    reversion: float
    volatility: float
    _: KW_ONLY
    equity: Equity | None = None
    count: int = 1000
    seed: int = 1
    antithetic: bool = True

    def __post_init__(self) -> None:
        require("reversion", self.reversion, 1e-3, 10)
        require("volatility", self.volatility, 0, 0.2)
        require("count", self.count, 1)
        require("seed", self.seed, 0)

    def __len__(self) -> int:
        return self.count + (self.count % 2 if self.antithetic else 0)

    @property
    def has_equity(self) -> bool:
        return self.equity is not None

    def maturities(self, years: float) -> Maturities:
        """As many terms as keep the root mean square error of any bond's price within 1e-7."""
        times = np.linspace(0.0, years, 50)
        exposure = Maturities(self.reversion, 4).exposure(np.maximum(years - times, LONGEST_BOND))
        spread = self.volatility * float((exposure * _deviation(self.reversion, times)).max())
        for terms in range(4, _MOST_TERMS + 1, 4):
            if spread**terms / math.sqrt(math.factorial(terms)) < _PRICE_ERROR:
                return Maturities(self.reversion, terms)
        raise ModelError(
            f"a volatility of {self.volatility:g} with a reversion of {self.reversion:g} spreads "
            f"bond prices too widely to simulate {years:g} years; raise the reversion"
        )

    def prices(self, times: Floats, maturities: Maturities, numbers: range) -> Iterator[Prices]:
        sides = 2 if self.antithetic else 1
        draws = range(numbers.start // sides, numbers.stop // sides)
        rates, shares = Normals(self.seed, 0, draws), self.equity and Normals(self.seed, 1, draws)
        steps = transitions(self.reversion, self.volatility, times.tobytes())
        state, walk = np.zeros((2, len(draws))), np.zeros(len(draws))
        paths = np.empty((2, CHUNK, len(draws)))
        bonds = np.empty((CHUNK, maturities.terms, len(numbers)))
        index = np.ones((CHUNK, len(numbers)))
        for first in range(0, len(times), CHUNK):
            own = steps[first : first + CHUNK]
            dates, z = len(own), rates.next(len(own))
            _simulate(own, z, state, paths)
            _expand(own, paths[0], exp(paths[1, :dates], -1.0), bonds)
            if self.equity and shares:
                sigma, rho = self.equity.volatility, self.equity.correlation
                noise = rho * z[:, 0] + math.sqrt(1 - rho**2) * shares.next(dates)[:, 0]
                walks = walk + np.cumsum(sigma * own[:, -2:-1] * noise, axis=0)
                walk, drift = walks[-1], own[:, -1:] * sigma**2 / 2
                for side in range(sides):
                    index[:dates, side::sides] = exp((1 - 2 * side) * walks - drift)
            yield Prices(first, bonds[:dates], index[:dates])


def _deviation(speed: float, times: Floats) -> Floats:
    """The short rate's standard deviation for a volatility of 1."""
    return np.sqrt(np.expm1(times * (-2 * speed)) / (-2 * speed))


@lru_cache(maxsize=4)
def transitions(speed: float, volatility: float, dates: bytes) -> Floats:
    """The coefficients of the step to each date, and the moments there, as ``_simulate`` reads.

    The noise in the short rate's integral is J = int B dW, and in the rate W - speed J. Their
    moments come by quadrature, because the closed forms cancel for short steps.
    """
    times, exposure = np.frombuffer(dates), Maturities(speed, 4).exposure
    length = np.diff(times, prepend=0.0)
    points, weights = np.polynomial.legendre.leggauss(24)
    inside, weights = length[:, None] * (points + 1) / 2, weights / 2
    mean = exposure(inside) @ weights
    rest = np.sqrt((exposure(inside) - mean[:, None]) ** 2 @ weights)
    variance = np.cumsum(length * (exposure(times[:, None] - inside) ** 2 @ weights))
    root = np.sqrt(length)
    noise = volatility * root
    columns = (
        *(np.exp(-speed * length), noise * (1 - speed * mean), noise * -speed * rest),
        *(exposure(length), noise * mean, noise * rest),
        volatility**2 * variance / 2,
        (volatility * exposure(times)) ** 2 / 2,
        (volatility * _deviation(speed, times)) ** 2,
        root,
        times,
    )
    return np.stack(columns, axis=1)


@kernel
def _simulate(steps: Floats, z: Floats, state: Floats, out: Floats) -> None:
    """Advance the rate's noise and its integral, and give both at each date."""
    for n in range(len(steps)):
        decay, x1, x2, carried, i1, i2, _, _, _, _, _ = steps[n]
        for d in range(state.shape[1]):
            x, integral, z1, z2 = state[0, d], state[1, d], z[n, 0, d], z[n, 1, d]
            state[0, d] = out[0, n, d] = decay * x + x1 * z1 + x2 * z2
            state[1, d] = out[1, n, d] = integral + (carried * x + i1 * z1 + i2 * z2)


@kernel
def _expand(steps: Floats, noise: Floats, discount: Floats, bonds: Floats) -> None:
    """D(t) / P(0, t) times Hermite polynomials in -y, four at a time.

    ``discount`` is that at the rate's ``noise`` alone. A mirrored scenario has its reciprocal.
    """
    draws, width = noise.shape[1], bonds.shape[2]
    rates = np.empty(width)
    for n in range(len(steps)):
        scale, drift, v = math.exp(-steps[n, 6]), steps[n, 7], steps[n, 8]
        level = bonds[n, 0]
        for d in range(draws):
            x, own = noise[n, d], discount[n, d]
            if width == draws:
                rates[d], level[d] = -drift - x, scale * own
            else:
                rates[2 * d], level[2 * d] = -drift - x, scale * own
                rates[2 * d + 1], level[2 * d + 1] = x - drift, scale / own
        for w in range(width):
            rate, h0 = rates[w], level[w]
            bonds[n, 1, w] = h1 = rate * h0
            bonds[n, 2, w] = h2 = rate * h1 - v * h0
            bonds[n, 3, w] = rate * h2 - 2 * v * h1
        for c in range(4, bonds.shape[1], 4):
            before, last, out = bonds[n, c - 2], bonds[n, c - 1], bonds[n, c : c + 4]
            for w in range(width):
                rate, h = rates[w], last[w]
                out[0, w] = h0 = rate * h - (c - 1) * v * before[w]
                out[1, w] = h1 = rate * h0 - c * v * h
                out[2, w] = h2 = rate * h1 - (c + 1) * v * h0
                out[3, w] = rate * h2 - (c + 2) * v * h1
