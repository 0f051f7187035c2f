"""Means and covariances of the accumulated force of interest, and its discount factors.

I(s, t) is the force accumulated from s to t. Equation numbers are those of Lysenko.

Cash flows are kept as present values at the expected discount factor d, on *dates*: 2k is the start
of year k, after the surplus at k is measured, and 2k + 1 is its end, before the surplus at k + 1. A
payment at k + u puts the shares 1 - u and u of its present value on those two dates. That is exact
at year ends; between them it keeps the payment's expected value and duration.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from ultimo.engine.errors import ModelError, require
from ultimo.engine.interest.autoregressive import AutoRegressive
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.surplus.interest_models import FittedInterest, YearlyStep

_LARGEST_VARIANCE = 25.0
_RESERVE_ERROR = 1e-6


@dataclass(frozen=True)
class InterestMoments:
    """The statistical moments of an interest ``process`` over the years of a projection.

    ``horizon`` is the last year end to report, and ``term`` that of any contract. Reserves are
    calculated at ``levels`` of each year's force of interest: the Gauss-Hermite nodes of its
    distribution, then the ``given`` forces that results may be conditioned on.
    """

    process: AutoRegressive | FittedInterest
    horizon: int
    term: int
    given: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        """Refuse a horizon or given force out of range, and interest too volatile to value."""
        require("horizon", self.horizon, 1, 200)
        for force in self.given:
            require("a given force of interest", force, -0.5, 1)
        if self.given and not self.step.shocks.any():
            raise ModelError("a force of interest can be given only if the volatility is above 0")
        if self.covariance[-1, -1] > _LARGEST_VARIANCE:
            raise ModelError(
                f"over {self.years} years the accumulated force of interest has a standard "
                f"deviation of {math.sqrt(self.covariance[-1, -1]):.3g}, and at most "
                f"{math.sqrt(_LARGEST_VARIANCE):g} can be valued: lower the volatility or "
                "the persistence"
            )

    @classmethod
    def until(
        cls,
        process: AutoRegressive | FittedInterest,
        remaining: float,
        horizon: int | None = None,
        given: tuple[float, ...] = (),
    ) -> "InterestMoments":
        """Cover contracts of which the longest has ``remaining`` years to run."""
        term = max(math.ceil(remaining - NUDGE), 1)
        return cls(process, term if horizon is None else horizon, term, given)

    @property
    def years(self) -> int:
        """The years that have dates: one more for maturities, and one for claims paid late."""
        return max(self.term, self.horizon) + 2

    @cached_property
    def times(self) -> Ints:
        """The time of each date."""
        return (np.arange(2 * self.years) + 1) // 2

    @cached_property
    def step(self) -> YearlyStep:
        """How the process departs from its mean in one year."""
        if isinstance(model := self.process, FittedInterest):
            return model.step
        return YearlyStep.autoregressive(model.persistence, model.volatility)

    @cached_property
    def forces(self) -> Floats:
        """The expected force at each time from 0.

        For a short rate it is taken as the mean of the interest expected in the years either side.
        """
        if isinstance(model := self.process, AutoRegressive):
            return model.mean + (model.start - model.mean) * model.persistence**self._whole
        yearly = np.pad(np.diff(self.accumulated), 1, mode="edge")
        return yearly[:-1] if self.step.is_autoregressive else (yearly[:-1] + yearly[1:]) / 2

    @cached_property
    def _whole(self) -> Ints:
        """The whole times from 0 to ``years``."""
        return np.arange(self.years + 1)

    @cached_property
    def response(self) -> Floats:
        """The effect of each shock of each year on the force at each time, [time, shock]."""
        lag, step = self._whole[:, None] - self._whole[1:], self.step
        decay = np.where(lag >= 0, step.persistence ** np.abs(lag), 0.0)
        return np.asarray(np.kron(decay, step.of_force), dtype=np.float64)

    @cached_property
    def _accumulated_response(self) -> Floats:
        """The effect of the same shocks on I(0, t), [time, shock]."""
        yearly = np.kron(np.eye(self.years + 1, self.years, -1), self.step.of_year)
        yearly[1:] += self.step.carried * self.response[:-1]
        return np.asarray(np.cumsum(yearly, axis=0), dtype=np.float64)

    @cached_property
    def with_forces(self) -> Floats:
        """The covariance of the force at each time with I(0, t), [time of the force, t]."""
        return self.response @ self._accumulated_response.T

    @cached_property
    def force_sd(self) -> Floats:
        """The standard deviation of each year's force."""
        return np.asarray(np.sqrt((self.response**2).sum(axis=1)))

    @cached_property
    def accumulated(self) -> Floats:
        """E I(0, t), equation (2.5), or what gives a fitted curve's discount factors."""
        if isinstance(model := self.process, FittedInterest):
            curve = np.log(model.discounts[: self.years + 1])
            return np.asarray(0.5 * np.diag(self.covariance) - curve)
        return np.asarray(np.cumsum(self.forces) - self.forces[0])

    @cached_property
    def covariance(self) -> Floats:
        """Cov(I(0, s), I(0, t)), equations (2.7) and (2.8)."""
        return self._accumulated_response @ self._accumulated_response.T

    @cached_property
    def discount(self) -> Floats:
        """d(t) = E exp(-I(0, t))."""
        return np.asarray(np.exp(0.5 * np.diag(self.covariance) - self.accumulated))

    @cached_property
    def sensitivity(self) -> Floats:
        """The effect of this year's force on the expected I over the next so many years."""
        powers = self.step.persistence**self._whole
        return np.asarray(self.step.carried * (np.cumsum(powers) - powers))

    def terms_for(self, error: float) -> int:
        """How many terms of its ``series`` give the longest discount factor to a relative error."""
        slope = float(np.abs(self.sensitivity).max() * self.force_sd[self.horizon])
        terms = 1
        while terms < 40 and slope**terms > error * math.sqrt(math.factorial(terms)):
            terms += 1
        return terms

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Standard normal nodes and weights, enough to interpolate the longest discount factor."""
        points, weights = hermegauss(self.terms_for(_RESERVE_ERROR))
        return points, weights / weights.sum()

    @cached_property
    def series(self) -> Floats:
        """The matrix [node, term] that turns a function's values at the nodes into its series.

        The series is in Hermite polynomials of a year's standardised force of interest.
        """
        nodes, weights = self.quadrature
        norms = np.array([float(math.factorial(k)) for k in range(len(nodes))])
        return np.asarray(hermevander(nodes, len(nodes) - 1) * weights[:, None] / norms)

    def levels(self, year: int) -> Floats:
        """Give the forces of interest at which the reserves of a year end are calculated."""
        nodes = self.forces[year] + self.force_sd[year] * self.quadrature[0]
        return np.concatenate([nodes, self.given])

    def prices(self, year: int, forces: Floats) -> Floats:
        """What a unit on each date is expected to be worth at ``year`` given the force then.

        The axes are [date, force], and earlier dates are worth 0.
        """
        times, mean = self.times[2 * year :], self.forces[year]
        ahead, earned = times - year, self.accumulated[times] - self.accumulated[year]
        level = 0.5 * np.diag(self.covariance)[ahead] - earned - np.log(self.discount[times])
        out = np.zeros((len(self.times), len(forces)))
        out[2 * year :] = np.exp(level[:, None] - self.sensitivity[ahead, None] * (forces - mean))
        return out

    @cached_property
    def level_prices(self) -> Floats:
        """``prices`` at the levels, [year, date, level]."""
        return np.stack([self.prices(r, self.levels(r)) for r in range(self.horizon + 1)])

    def price_series(self, year: int) -> Floats:
        """The ``series`` of the ``prices`` at a year end, [date, term]."""
        return self.level_prices[year, :, : len(self.series)] @ self.series

    def interpolation(self, year: int, forces: Floats) -> Floats:
        """The weights, [force, node], that interpolate a function known at a year's nodes."""
        standard = (forces - self.forces[year]) / (self.force_sd[year] or 1.0)
        return np.asarray(hermevander(standard, len(self.series) - 1) @ self.series.T)
