"""Scenarios given as a table of deflators, zero rates and indices of equity and property."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.scenarios.prices import CHUNK, Maturities, Prices, Scenarios

_MATURITIES = Maturities(0.04, 12)
_LAST_DIGIT = 5e-6  # half a unit in the fifth decimal place
_RATE_YEARS = 20  # the ten years of the tested bond, doubled for the spline between the tenors


@dataclass(frozen=True, eq=False)
class ScenarioTable(Scenarios):
    """``deflators`` and ``index`` [scenario, time], and ``zero_rates`` [scenario, time, tenor].

    A ``property_index`` is laid out like the equity ``index``.
    The rates are continuous, and ``curve`` is the market's today. Between its times a scenario
    earns the forward rates of the latest one, so it never looks ahead. Its departure from today's
    forward curve is a cubic spline through the tenors, and fades beyond the last.
    """

    curve: Interest
    times: Floats
    tenors: Floats
    deflators: Floats
    zero_rates: Floats
    index: Floats | None = None
    antithetic: bool = False
    property_index: Floats | None = None

    def __post_init__(self) -> None:
        """Refuse arrays of different shapes, and times or values that no scenario can have."""
        shape = (len(self.deflators), len(self.times))
        levels = [self.deflators, *(own for own in self._indices if own is not None)]
        if self.zero_rates.shape != (*shape, len(self.tenors)) or any(
            level.shape != shape for level in levels
        ):
            raise ModelError("every scenario needs the same times and tenors")
        if not (self.times[0] == 0 and (np.diff(self.times) > 0).all()):
            raise ModelError("the scenarios' times must increase from 0")
        if not (np.diff(self.tenors, prepend=0.0) > 0).all():
            raise ModelError("the tenors must be above 0 and increase")
        if not (all((level > 0).all() for level in levels) and np.isfinite(self.zero_rates).all()):
            raise ModelError("deflators and the index must be above 0, and zero rates finite")
        if np.abs(self.deflators[:, 0] - 1).max() > 1e-9:
            raise ModelError("every deflator must be 1 at time 0")
        if self.antithetic and len(self) % 2:
            raise ModelError(f"antithetic scenarios come in pairs, but there are {len(self)}")

    @classmethod
    def of(
        cls, scenarios: Scenarios, curve: Interest, times: Floats, tenors: Floats
    ) -> "ScenarioTable":
        """Tabulate any scenarios on today's ``curve``."""
        maturities = scenarios.maturities(float(times[-1] + tenors[-1]))
        factor_loadings = maturities.factor_loadings(np.r_[0.0, tenors])
        bonds = np.empty((len(scenarios), len(times), len(factor_loadings)))
        indices = np.empty((2, *bonds.shape[:2]))
        for prices in scenarios.prices(times, maturities, range(len(scenarios))):
            bonds[:, prices.nodes] = np.einsum("dcs,tc->sdt", prices.bonds, factor_loadings)
            indices[:, :, prices.nodes] = prices.index.T, prices.property_index.T
        bonds *= curve.discount(times[:, None] + np.r_[0.0, tenors])
        deflators = bonds[..., 0]
        rates = np.log(deflators[..., None] / bonds[..., 1:]) / tenors
        shares = indices[0] / deflators if scenarios.has_equity else None
        land = indices[1] / deflators if scenarios.has_property else None
        return cls(curve, times, tenors, deflators, rates, shares, scenarios.antithetic, land)

    @property
    def _indices(self) -> tuple[Floats | None, Floats | None]:
        return self.index, self.property_index

    def __len__(self) -> int:
        """Count the scenarios."""
        return len(self.deflators)

    @property
    def has_equity(self) -> bool:
        """Whether the table has an equity index."""
        return self.index is not None

    @property
    def has_property(self) -> bool:
        """Whether the table has a property index."""
        return self.property_index is not None

    def maturities(self, years: float) -> Maturities:
        """Give the fixed set of functions that every table's curves are fitted with."""
        return _MATURITIES

    def rounding(self, years: int) -> tuple[float, ...]:
        """The relative error that five decimals may leave in a deflated price, at each year.

        It comes from a bond's zero rate, from a short rate over the time since 0, and from a
        deflator, whose last digit counts for more as it falls.
        """
        times = np.arange(years + 1.0)
        return tuple(_LAST_DIGIT * (_RATE_YEARS + times + 1 / self.curve.discount(times)))

    @cached_property
    def _fit(self) -> tuple[Floats, Floats]:
        """Matrices from the tenors to Chebyshev points, and from those to the terms."""
        from scipy.interpolate import CubicSpline  # slow to import, and only files need it

        terms, speed = _MATURITIES.terms, _MATURITIES.speed
        points = (1 - np.cos(np.pi * np.arange(1, terms) / (terms - 1))) / 2
        known = np.r_[0.0, _MATURITIES.exposure(self.tenors) * speed]
        spline = CubicSpline(known, np.eye(len(known))[:, 1:])
        inside = np.minimum(points, known[-1])
        to_points = spline(inside) + spline(inside, 1) * (points - inside)[:, None]
        order = np.arange(1, terms)
        scale = np.cumprod(order * speed)
        return to_points, np.linalg.inv(points[:, None] ** order) * scale[:, None]

    def _departures(self, dates: Ints, numbers: range) -> Floats:
        """Logarithms of bond prices over today's forward prices, [date, tenor, scenario]."""
        times = self.times[dates][:, None]
        forward = np.log(self.curve.discount(times + self.tenors) / self.curve.discount(times))
        rates = self.zero_rates[numbers.start : numbers.stop, dates]
        return np.ascontiguousarray(np.moveaxis(-rates * self.tenors - forward, 0, -1))

    def _terms(self, departures: Floats) -> Floats:
        """Fit the functions to the curves of ``_departures``, [date, term, scenario]."""
        at_points = np.expm1(np.einsum("pt,dts->dps", self._fit[0], departures))
        higher = np.einsum("cp,dps->dcs", self._fit[1], at_points)
        return np.concatenate([np.ones_like(higher[:, :1]), higher], axis=1)

    def interpolation_error(self) -> float:
        """The root mean square relative error of the bond prices used, at the table's own."""
        dates = np.unique(np.linspace(0, len(self.times) - 1, 50).astype(np.int64))
        departures = self._departures(dates, range(min(len(self), 1000)))
        fitted = _MATURITIES.factor_loadings(self.tenors) @ self._terms(departures)
        return float(np.sqrt(np.mean((fitted / np.exp(departures) - 1) ** 2)))

    def prices(self, times: Floats, maturities: Maturities, numbers: range) -> Iterator[Prices]:
        """Give prices at ``times``, each from the table's latest time, a few dates at a time."""
        chosen = slice(numbers.start, numbers.stop)
        for first in range(0, len(times), CHUNK):
            wanted = times[first : first + CHUNK]
            dates = np.searchsorted(self.times, wanted + 1000 * TOLERANCE) - 1
            deflators = self.deflators[chosen, dates].T
            level = deflators / self.curve.discount(self.times[dates])[:, None]
            terms = self._terms(self._departures(dates, numbers)) * level[:, None]
            bonds = np.einsum("dck,dcs->dks", maturities.shift(wanted - self.times[dates]), terms)
            equity, land = (
                np.ones(deflators.shape)
                if index is None
                else deflators * index[chosen, dates].T / index[chosen, 0]
                for index in self._indices
            )
            yield Prices(first, np.ascontiguousarray(bonds), equity, land)
