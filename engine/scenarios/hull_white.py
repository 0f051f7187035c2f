"""Hull-White short rates with a correlated equity index, by exact transitions."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np

from ultimo.engine.arrays import Floats, kernel
from ultimo.engine.guards import ModelError, require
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
        rates = self._normals(draws, 0, len(times), 2)
        shares = self._normals(draws, 1, len(times), int(self.has_equity))
        steps = _transitions(self.reversion, self.volatility, times.tobytes())
        equity, state = self.equity or Equity(0.0), np.zeros((3, len(draws)))
        bonds = np.empty((CHUNK, maturities.terms, len(numbers)))
        index = np.ones((CHUNK, len(numbers)))
        own = float(equity.volatility), float(equity.correlation)
        for first in range(0, len(times), CHUNK):
            dates = min(CHUNK, len(times) - first)
            _simulate(first, steps, *own, rates, shares, state, bonds[:dates], index)
            yield Prices(first, bonds[:dates], index[:dates])

    def _normals(self, draws: range, stream: int, dates: int, factors: int) -> Floats:
        out = np.empty((len(draws), dates, factors))
        for row, draw in enumerate(draws if factors else ()):
            key = np.random.SeedSequence(self.seed, spawn_key=(stream, draw))
            np.random.Generator(np.random.SFC64(key)).standard_normal(out=out[row])
        return out


def _deviation(speed: float, times: Floats) -> Floats:
    """The short rate's standard deviation for a volatility of 1."""
    return np.sqrt(np.expm1(times * (-2 * speed)) / (-2 * speed))


@lru_cache(maxsize=4)
def _transitions(speed: float, volatility: float, dates: bytes) -> Floats:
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
def _simulate(
    first: int,
    steps: Floats,
    sigma: float,
    rho: float,
    rates: Floats,
    shares: Floats,
    state: Floats,
    bonds: Floats,
    index: Floats,
) -> None:
    x, integral, walk = state[0], state[1], state[2]
    draws, width = len(x), bonds.shape[2]
    paired, apart = width > draws, math.sqrt(1 - rho * rho)
    y = np.empty(width)
    for k in range(len(bonds)):
        n = first + k
        decay, x1, x2, carried, i1, i2, half_variance, drift, v, root, time = steps[n]
        level = bonds[k, 0]
        mirror = math.exp(-2 * half_variance)
        for d in range(draws):
            z1, z2 = rates[d, n, 0], rates[d, n, 1]
            integral[d] += carried * x[d] + i1 * z1 + i2 * z2
            x[d] = decay * x[d] + x1 * z1 + x2 * z2
        for d in range(draws):
            m = math.exp(-integral[d] - half_variance)
            if paired:
                level[2 * d], level[2 * d + 1] = m, mirror / m
                y[2 * d], y[2 * d + 1] = drift + x[d], drift - x[d]
            else:
                level[d], y[d] = m, drift + x[d]
        for c in range(1, bonds.shape[1]):
            term, last, before = bonds[k, c], bonds[k, c - 1], bonds[k, max(c - 2, 0)]
            for w in range(width):
                term[w] = -y[w] * last[w] - (c - 1) * v * before[w]
        mirror = math.exp(-sigma * sigma * time)
        for d in range(draws if shares.shape[2] else 0):
            walk[d] += sigma * root * (rho * rates[d, n, 0] + apart * shares[d, n, 0])
            m = math.exp(walk[d] - sigma * sigma * time / 2)
            if paired:
                index[k, 2 * d], index[k, 2 * d + 1] = m, mirror / m
            else:
                index[k, d] = m
