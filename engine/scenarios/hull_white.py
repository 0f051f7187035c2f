"""Hull-White short rates with correlated indices of equity and property, by exact transitions."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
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


class _Step(IntEnum):
    """The columns of ``transitions`` after the six coefficients that ``_simulate`` reads."""

    HALF_VARIANCE = 6  # of the short rate's integral from time 0
    DRIFT = 7  # the mean of the short rate less today's forward rate
    RATE_VARIANCE = 8
    ROOT_LENGTH = 9  # the square root of the step's length
    TIME = 10


@dataclass(frozen=True)
class Equity:
    """A lognormal index with dividends reinvested; ``correlation`` is with the short rate."""

    volatility: float
    correlation: float = 0.0

    def __post_init__(self) -> None:
        """Refuse a volatility outside 0 to 1, and a correlation outside -1 to 1."""
        require("the equity's volatility", self.volatility, 0, 1)
        require("correlation", self.correlation, -1, 1)


@dataclass(frozen=True)
class Property:
    """A lognormal index of property with rents reinvested.

    ``correlation`` is with the short rate, and ``equity_correlation`` with any equity index.
    """

    volatility: float
    correlation: float = 0.0
    equity_correlation: float = 0.0

    def __post_init__(self) -> None:
        """Refuse a volatility outside 0 to 1, and a correlation outside -1 to 1."""
        require("the property's volatility", self.volatility, 0, 1)
        require("correlation", self.correlation, -1, 1)
        require("equity_correlation", self.equity_correlation, -1, 1)

    def loadings(self, equity: Equity | None) -> tuple[float, float, float]:
        """Give the weights of the short rate's noise, the equity's own and the property's own."""
        rho, on_equity = equity.correlation if equity else 0.0, 0.0
        if equity:
            apart = self.equity_correlation - rho * self.correlation
            on_equity = apart / max(math.sqrt(1 - rho**2), 1e-9)
        rest = 1 - self.correlation**2 - on_equity**2
        if rest < -1e-9:
            raise ModelError(
                "the correlations of interest, equity and property contradict each other"
            )
        return self.correlation, on_equity, math.sqrt(max(rest, 0.0))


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
    property_index: Property | None = None

    def __post_init__(self) -> None:
        """Refuse parameters outside the ranges that can be simulated."""
        require("reversion", self.reversion, 1e-3, 10)
        require("volatility", self.volatility, 0, 0.2)
        require("count", self.count, 1)
        require("seed", self.seed, 0)
        if self.property_index:
            self.property_index.loadings(self.equity)

    def __len__(self) -> int:
        """Count the scenarios, with the last antithetic pair made whole."""
        return self.count + (self.count % 2 if self.antithetic else 0)

    @property
    def has_equity(self) -> bool:
        """Whether an equity index is simulated."""
        return self.equity is not None

    @property
    def has_property(self) -> bool:
        """Whether a property index is simulated."""
        return self.property_index is not None

    def maturities(self, years: float) -> Maturities:
        """As many terms as keep the root mean square error of any bond's price within 1e-7."""
        times = np.linspace(0.0, years, 50)
        exposure = Maturities(self.reversion, 4).exposure(np.maximum(years - times, LONGEST_BOND))
        log_sd = self.volatility * float((exposure * _rate_sd(self.reversion, times)).max())
        for terms in range(4, _MOST_TERMS + 1, 4):
            if log_sd**terms / math.sqrt(math.factorial(terms)) < _PRICE_ERROR:
                return Maturities(self.reversion, terms)
        raise ModelError(
            f"a volatility of {self.volatility:g} with a reversion of {self.reversion:g} spreads "
            f"bond prices too widely to simulate {years:g} years; raise the reversion"
        )

    def prices(self, times: Floats, maturities: Maturities, numbers: range) -> Iterator[Prices]:
        """Simulate the scenarios with these ``numbers``, and give a few dates at a time."""
        sides = 2 if self.antithetic else 1
        draws = range(numbers.start // sides, numbers.stop // sides)
        rates, indices = Normals(self.seed, 0, draws), self._indices()
        shares = Normals(self.seed, 1, draws) if indices else None
        steps = transitions(self.reversion, self.volatility, times.tobytes())
        state, walk = np.zeros((2, 2, len(draws)))
        paths = np.empty((2, CHUNK, len(draws)))
        bonds = np.empty((CHUNK, maturities.terms, len(numbers)))
        levels = np.ones((2, CHUNK, len(numbers)))
        for first in range(0, len(times), CHUNK):
            steps_now = steps[first : first + CHUNK]
            dates, z = len(steps_now), rates.next(len(steps_now))
            _simulate(steps_now, z, state, paths)
            _expand(steps_now, paths[0], exp(paths[1, :dates], -1.0), bonds)
            own = shares.next(dates) if shares else z
            for k, (sigma, on_rate, on_equity, on_property) in indices.items():
                noise = on_rate * z[:, 0] + on_equity * own[:, 0] + on_property * own[:, 1]
                moves = sigma * steps_now[:, [_Step.ROOT_LENGTH]] * noise
                walks = walk[k] + np.cumsum(moves, axis=0)
                walk[k], drift = walks[-1], steps_now[:, [_Step.TIME]] * sigma**2 / 2
                for side in range(sides):
                    levels[k, :dates, side::sides] = exp((1 - 2 * side) * walks - drift)
            yield Prices(first, bonds[:dates], levels[0, :dates], levels[1, :dates])

    def _indices(self) -> dict[int, tuple[float, float, float, float]]:
        """Give the volatility and the three loadings of equity (0) and property (1), if there."""
        found = {}
        if self.equity:
            rho = self.equity.correlation
            found[0] = self.equity.volatility, rho, math.sqrt(1 - rho**2), 0.0
        if own := self.property_index:
            found[1] = own.volatility, *own.loadings(self.equity)
        return found


def _rate_sd(speed: float, times: Floats) -> Floats:
    """The short rate's standard deviation for a volatility of 1."""
    return np.sqrt(np.expm1(times * (-2 * speed)) / (-2 * speed))


@lru_cache(maxsize=4)
def transitions(speed: float, volatility: float, dates: bytes) -> Floats:
    """Tabulate the exact Gaussian step to each date, [date, column].

    ``dates`` are the bytes of an array of times, so that results can be cached. The first six
    columns give the rate's noise, and then the change in its integral, from the last noise and two
    standard normal numbers. ``_Step`` names the rest.

    The noise in the short rate's integral is J = int B dW, and in the rate W - speed J. Their
    covariances come by quadrature, because the closed forms cancel for short steps.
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
        (volatility * _rate_sd(speed, times)) ** 2,
        root,
        times,
    )
    return np.stack(columns, axis=1)


@kernel
def _simulate(steps: Floats, z: Floats, state: Floats, out: Floats) -> None:
    """Advance ``state``, the rate's noise and its integral, [2, draw], through the ``steps``.

    ``z`` has the standard normal numbers, [date, 2, draw], and ``out`` gets the states, [2, date,
    draw].
    """
    for n in range(len(steps)):
        decay, x1, x2, carried, i1, i2, _, _, _, _, _ = steps[n]
        for d in range(state.shape[1]):
            x, integral, z1, z2 = state[0, d], state[1, d], z[n, 0, d], z[n, 1, d]
            state[0, d] = out[0, n, d] = decay * x + x1 * z1 + x2 * z2
            state[1, d] = out[1, n, d] = integral + (carried * x + i1 * z1 + i2 * z2)


@kernel
def _expand(steps: Floats, noise: Floats, discount: Floats, bonds: Floats) -> None:
    """Fill ``bonds``, [date, term, scenario], with D(t) / P(0, t) times Hermite polynomials in -y.

    ``noise`` is that in the short rate, and ``discount`` the factor for that noise alone, both
    [date, draw]. The second scenario of an antithetic pair has the opposite noise and the
    reciprocal factor.
    """
    draws, width = noise.shape[1], bonds.shape[2]
    rates = np.empty(width)
    for n in range(len(steps)):
        scale = math.exp(-steps[n, _Step.HALF_VARIANCE])
        drift, v = steps[n, _Step.DRIFT], steps[n, _Step.RATE_VARIANCE]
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
