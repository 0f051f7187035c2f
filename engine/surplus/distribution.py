"""The distribution of a surplus, as a histogram from the recursion or as a sample."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ultimo.engine.errors import require
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.surplus.pool_errors import PoolSpread


@dataclass(frozen=True)
class Distribution(ABC):
    """The distribution of a surplus at one year end, in money of that time.

    ``probability`` is that of a deficit then, with its ``standard_error``. ``probability_by_year``
    is that of a deficit at any year end so far.
    """

    mean: float
    sd: float
    skewness: float
    probability: float
    probability_by_year: float
    standard_error: float

    @abstractmethod
    def cdf(self, amounts: ArrayLike) -> Floats:
        """The probability that the surplus is at most each amount."""

    @abstractmethod
    def _quantile(self, level: float) -> float: ...

    @abstractmethod
    def _tail_mean(self, level: float) -> float:
        """Give the mean of the surplus below its quantile at ``level``."""

    def density(self, edges: ArrayLike) -> Floats:
        """The mean density between each pair of increasing ``edges``."""
        return np.diff(self.cdf(edges)) / np.diff(np.asarray(edges, dtype=np.float64))

    def quantile(self, level: float) -> float:
        """Give the amount that the surplus stays at or below with the probability ``level``."""
        require("a level", level, 1e-9, 1 - 1e-9)
        return self._quantile(level)

    def value_at_risk(self, confidence: float) -> float:
        """The deficit that is exceeded with probability 1 - ``confidence``; negative if none is."""
        return -self.quantile(1 - confidence)

    def expected_shortfall(self, confidence: float) -> float:
        """The mean deficit in the worst 1 - ``confidence`` of cases."""
        require("a level", confidence, 1e-9, 1 - 1e-9)
        return -self._tail_mean(1 - confidence)


@dataclass(frozen=True)
class Histogram(Distribution):
    """A distribution function that is linear between ``edges``, where it is ``cumulative``."""

    edges: Floats
    cumulative: Floats

    def cdf(self, amounts: ArrayLike) -> Floats:
        """Interpolate the probability that the surplus is at most each amount."""
        return np.asarray(np.interp(np.asarray(amounts, np.float64), self.edges, self.cumulative))

    def _quantile(self, level: float) -> float:
        return float(np.interp(level, self.cumulative, self.edges))

    def _tail_mean(self, level: float) -> float:
        below = self.cumulative < level
        amounts = np.r_[self.edges[below], self._quantile(level)]
        return float(np.trapezoid(amounts, np.r_[self.cumulative[below], level]) / level)


@dataclass(frozen=True)
class Sample(Distribution):
    """The distribution of equally likely ``values``, which are in increasing order.

    ``sd_error`` is the standard error of ``sd``. All errors allow for the ``pools`` of histories,
    if the values come from any.
    """

    values: Floats
    sd_error: float
    pools: PoolSpread | None = None

    @classmethod
    def of(
        cls, values: Floats, deficits: int, deficits_so_far: int, pools: PoolSpread | None = None
    ) -> "Sample":
        """Summarise simulated values, given how many paths have a deficit now and have had one."""
        mean, size = float(values.sum()) / len(values), len(values)
        deviation = values - mean
        square = deviation * deviation
        second = float(square.sum()) / size
        sd = math.sqrt(second * size / (size - 1))
        skewness = float(square @ deviation) / size / sd**3 if sd > 1e-12 * abs(mean) else 0.0
        square -= second
        of_variance, error = (
            math.sqrt(square @ square) / size,
            proportion_error(deficits / size, size),
        )
        values = np.sort(values)
        if pools:
            of_variance = _widened(of_variance, pools.added(pools.moves**2, 0.0, size))
            error = _widened(error, pools.added_to_share(values, 0.0))
        chances = deficits / size, deficits_so_far / size, error
        return cls(
            mean, sd, skewness, *chances, values, of_variance / (2 * sd) if sd else 0.0, pools
        )

    def cdf(self, amounts: ArrayLike) -> Floats:
        """Give the share of the values that are at most each amount."""
        below = np.searchsorted(self.values, np.asarray(amounts, np.float64), side="right")
        return np.asarray(below / len(self.values))

    def _quantile(self, level: float) -> float:
        return float(self.values[_rank(level, len(self.values))])

    def _tail_mean(self, level: float) -> float:
        size = level * len(self.values)
        whole = int(size)
        return float((self.values[:whole].sum() + (size - whole) * self.values[whole]) / size)

    def quantile_error(self, level: float) -> float:
        """The standard error of a quantile, from the order statistics around it."""
        low, high, scale = _ranks_around(level, len(self.values))
        if self.pools:
            plain = proportion_error(level, len(self.values))
            added = self.pools.added_to_share(self.values, self._quantile(level))
            scale *= _widened(plain, added) / plain
        return float(self.values[high] - self.values[low]) * scale

    def shortfall_error(self, confidence: float) -> float:
        """The standard error of the expected shortfall."""
        size, quantile = len(self.values), self.quantile(1 - confidence)
        excess = quantile - self.values[: self.values.searchsorted(quantile)]
        variance = max(excess @ excess / size - (excess.sum() / size) ** 2, 0.0)
        error = math.sqrt(variance / size)
        if self.pools:
            error = _widened(error, self.pools.added_to_shortfall(self.values, quantile))
        return error / (1 - confidence)


def _widened(error: float, added: float) -> float:
    """A standard error with an ``added`` variance, which as an estimate may at most halve it."""
    return math.sqrt(max(error**2 + added, error**2 / 4))


def _rank(level: float, size: int) -> int:
    """The position of a quantile among so many values in increasing order."""
    return max(math.ceil(level * size - 1e-6) - 1, 0)


@lru_cache(maxsize=256)
def _ranks_around(level: float, size: int) -> tuple[int, int, float]:
    """Two positions around a quantile, and its standard error as a share of their distance."""
    step = 2 * proportion_error(level, size)
    low, high = max(level - step, 0.0), min(level + step, 1.0)
    return _rank(low, size), _rank(high, size), step / (high - low) / 2


def proportion_error(probability: float, paths: int) -> float:
    """The binomial standard error; a count of none or all has that of one path."""
    return math.sqrt(max(probability * (1 - probability), (1 - 1 / paths) / paths) / paths)
