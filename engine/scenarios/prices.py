"""What a projection needs of any set of scenarios: deflated prices, relative to today's."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Floats

CHUNK = 24
"""Dates whose prices are made at once: few enough to stay in the processor's cache."""


@dataclass(frozen=True)
class Maturities:
    """The functions B^c / c!, c < ``terms``, of B = (1 - exp(-speed tenor)) / speed.

    A curve is a sum of them, so a stream of payments is valued on any curve by that many moments.
    Time turns them into sums of each other, so the moments need no two-dimensional time grid.
    ``terms`` is a multiple of 4, which the kernel takes at once.
    """

    speed: float
    terms: int

    def exposure(self, tenor: Floats) -> Floats:
        return np.asarray(np.expm1(tenor * -self.speed) / -self.speed, dtype=np.float64)

    def loadings(self, tenor: Floats) -> Floats:
        """The functions at each tenor, [..., term]."""
        out = np.ones((*np.shape(tenor), self.terms))
        out[..., 1:] = self.exposure(tenor)[..., None] / np.arange(1, self.terms)
        return np.asarray(np.cumprod(out, axis=-1), dtype=np.float64)

    def shift(self, years: Floats) -> Floats:
        """Matrices with loadings(tenor + years) = shift @ loadings(tenor), [..., term, term]."""
        order = np.arange(self.terms)
        lower = order[:, None] - order
        decay = np.exp(-self.speed * years[..., None, None] * order)
        return np.ascontiguousarray(self.loadings(years)[..., lower] * (lower >= 0) * decay)


@dataclass(frozen=True, eq=False)
class Prices:
    """Martingales of mean 1 at consecutive dates, of which the first has the number ``first``.

    With D the deflator and P bond prices, D(t) P(t, s) / P(0, s) is the sum of ``bonds``,
    [date, term, scenario], times the loadings of s - t. So term 0 is D(t) / P(0, t). ``index``
    is the deflated equity index, [date, scenario]. The arrays may be reused for the next dates.
    """

    first: int
    bonds: Floats
    index: Floats

    @property
    def nodes(self) -> slice:
        return slice(self.first, self.first + len(self.bonds))

    @property
    def surprise(self) -> Floats:
        """The short rate less today's forward rate, [date, scenario]."""
        return -self.bonds[:, 1] / self.bonds[:, 0]

    def part(self, start: int, stop: int) -> "Prices":
        return Prices(self.first + start, self.bonds[start:stop], self.index[start:stop])


class Scenarios(ABC):
    """Equally likely scenarios, numbered from 0; if ``antithetic``, in consecutive pairs."""

    antithetic: bool

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def has_equity(self) -> bool: ...

    def rounding(self, years: int) -> tuple[float, ...]:
        """The relative error that rounding may leave in a deflated price, at each year from 0."""
        return (0.0,) * (years + 1)

    @abstractmethod
    def maturities(self, years: float) -> Maturities:
        """The functions that describe the curves of so many years."""

    @abstractmethod
    def prices(self, times: Floats, maturities: Maturities, numbers: range) -> Iterator[Prices]:
        """Prices in some scenarios, whole pairs, at ``times`` that increase from 0."""
