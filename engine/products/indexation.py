"""Price inflation by year, and payments that follow it on their anniversaries."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.vector_math import exp


@dataclass(frozen=True)
class Inflation:
    """Effective ``rates`` of inflation in consecutive years; prices rise smoothly within each.

    The first year began ``elapsed`` years before the valuation date. The first rate also stands
    for all earlier years, and the last for all later ones.
    """

    rates: tuple[float, ...]
    elapsed: float = 0.0

    def __post_init__(self) -> None:
        """Copy the rates as a tuple, and refuse any that is out of range."""
        object.__setattr__(self, "rates", tuple(map(float, self.rates)))
        if not self.rates:
            raise ModelError("inflation needs a rate for at least one year")
        for rate in self.rates:
            require("a rate of inflation", rate, -0.99, 1)
        require("elapsed", self.elapsed)

    def index(self, time: Floats) -> Floats:
        """The level of prices at ``time`` years from the valuation date, at which it is 1."""
        return exp(self._log_level(time + self.elapsed) - self._log_level(np.array(self.elapsed)))

    def _log_level(self, years: Floats) -> Floats:
        """The logarithm of the level of prices so many years after the first year began."""
        forces = np.log1p(self.rates)
        year = np.clip(years, 0, len(forces) - 1).astype(np.int64)
        return np.asarray((np.cumsum(forces) - forces)[year] + forces[year] * (years - year))

    def plus(self, margin: float) -> "Inflation":
        """The same with ``margin`` added to the rate of every year."""
        return replace(self, rates=tuple(rate + margin for rate in self.rates))

    def later(self, years: float) -> "Inflation":
        """The same rates, seen from a valuation date that is so many ``years`` later."""
        return replace(self, elapsed=self.elapsed + years)


def price_index(inflation: float | Inflation, time: Floats) -> Floats:
    """The level of prices at ``time`` years from the valuation date, for a rate or a curve."""
    if isinstance(inflation, Inflation):
        return inflation.index(time)
    return exp(time, math.log1p(inflation))


@dataclass(frozen=True)
class Indexation:
    """A rise on each anniversary of a payment's start, by the inflation of the year just ended.

    Each rise is at least ``floor`` and at most ``cap``, and what they add or cut off is never
    made up later. A policy's amount already includes the rises before the valuation date.

    The engine sets the other two: ``prices`` is the inflation of the basis in use, and
    ``amounts_at`` the time from the valuation date at which the policies' amounts were recorded.
    """

    floor: float | None = None
    cap: float | None = None
    prices: Inflation | None = None
    amounts_at: float = 0.0

    def __post_init__(self) -> None:
        """Refuse limits that are out of range or in the wrong order."""
        if self.floor is not None:
            require("the floor of an indexation", self.floor, -0.99, 1)
        if self.cap is not None:
            lowest = -0.99 if self.floor is None else self.floor
            require("the cap of an indexation", self.cap, lowest, 1)

    def rises(self, time: Floats) -> Floats:
        """1 plus the rise on anniversaries that are ``time`` years from the valuation date."""
        if self.prices is None:
            raise ModelError("an indexed payment needs a basis with inflation")
        rate = self.prices.index(time) / self.prices.index(time - 1) - 1
        lowest = -math.inf if self.floor is None else self.floor
        return np.asarray(1 + np.clip(rate, lowest, math.inf if self.cap is None else self.cap))
