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

    A curve of bond prices is a sum of them, so a cash flow is valued on any curve by that many
    coefficients. Time turns the functions into sums of each other, so the coefficients need no
    two-dimensional time grid. ``terms`` is a multiple of 4, which the kernels take at once.
    """

    speed: float
    terms: int

    def exposure(self, tenor: Floats) -> Floats:
        """Give B at each tenor, in years: a bond's sensitivity to the short rate."""
        return np.asarray(np.expm1(tenor * -self.speed) / -self.speed, dtype=np.float64)

    def factor_loadings(self, tenor: Floats) -> Floats:
        """The functions at each tenor, [..., term]."""
        out = np.ones((*np.shape(tenor), self.terms))
        out[..., 1:] = self.exposure(tenor)[..., None] / np.arange(1, self.terms)
        return np.asarray(np.cumprod(out, axis=-1), dtype=np.float64)

    def shift(self, years: Floats) -> Floats:
        """Give the matrices, [..., term, term], that lengthen a tenor by so many years.

        That is, factor_loadings(tenor + years) = shift @ factor_loadings(tenor).
        """
        order = np.arange(self.terms)
        lower = order[:, None] - order
        decay = np.exp(-self.speed * years[..., None, None] * order)
        return np.ascontiguousarray(self.factor_loadings(years)[..., lower] * (lower >= 0) * decay)


@dataclass(frozen=True, eq=False)
class Prices:
    """Deflated prices over today's at consecutive dates, the first of which is number ``first``.

    With D the deflator and P bond prices, D(t) P(t, s) / P(0, s) is the sum of ``bonds``, [date,
    term, scenario], times the factor loadings of s - t. So term 0 is D(t) / P(0, t). ``index`` is
    the deflated equity index and ``property_index`` that of property, [date, scenario]; each is 1
    in scenarios that lack it. The arrays may be reused for the next dates.
    """

    first: int
    bonds: Floats
    index: Floats
    property_index: Floats

    @property
    def nodes(self) -> slice:
        """The positions of these dates among all the times of the projection."""
        return slice(self.first, self.first + len(self.bonds))

    @property
    def rate_deviation(self) -> Floats:
        """The short rate less today's forward rate, [date, scenario]."""
        return -self.bonds[:, 1] / self.bonds[:, 0]

    def part(self, start: int, stop: int) -> "Prices":
        """Take the dates from position ``start`` to before ``stop`` among these."""
        arrays = self.bonds, self.index, self.property_index
        return Prices(self.first + start, *(own[start:stop] for own in arrays))

    def last(self) -> "Prices":
        """Copy the last date, so that it outlasts the reuse of the arrays."""
        arrays = self.bonds, self.index, self.property_index
        return Prices(self.nodes.stop - 1, *(own[-1:].copy() for own in arrays))


class Scenarios(ABC):
    """Equally likely scenarios, numbered from 0; if ``antithetic``, in consecutive pairs."""

    antithetic: bool

    @abstractmethod
    def __len__(self) -> int:
        """Count the scenarios."""

    @property
    @abstractmethod
    def has_equity(self) -> bool:
        """Whether the scenarios have an equity index."""

    @property
    def has_property(self) -> bool:
        """Whether the scenarios have a property index."""
        return False

    def rounding(self, years: int) -> tuple[float, ...]:
        """The relative error that rounding may leave in a deflated price, at each year from 0."""
        return (0.0,) * (years + 1)

    @abstractmethod
    def maturities(self, years: float) -> Maturities:
        """The functions that describe the curves of so many years."""

    @abstractmethod
    def prices(self, times: Floats, maturities: Maturities, numbers: range) -> Iterator[Prices]:
        """Prices in some scenarios, whole pairs, at ``times`` that increase from 0."""


class CertaintyEquivalent(Scenarios):
    """The one scenario in which every asset earns today's forward rates, under any number."""

    antithetic = False

    def __len__(self) -> int:
        """Count the one scenario."""
        return 1

    @property
    def has_equity(self) -> bool:
        """Equity is there, and earns the forward rates."""
        return True

    @property
    def has_property(self) -> bool:
        """Property is there, and earns the forward rates."""
        return True

    def maturities(self, years: float) -> Maturities:
        """Give the fewest functions; the prices suit any others as well."""
        return Maturities(1.0, 4)

    def prices(self, times: Floats, maturities: Maturities, numbers: range) -> Iterator[Prices]:
        """Give deflated prices that never move from today's, at all the times at once."""
        bonds = np.zeros((len(times), maturities.terms, len(numbers)))
        bonds[:, 0] = 1.0
        yield Prices(0, bonds, np.ones_like(bonds[:, 0]), np.ones_like(bonds[:, 0]))
