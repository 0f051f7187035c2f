"""The models of interest that surplus is projected under, each as a Gaussian step of one year.

Every model has one force of interest at each year end, on which that year's reserves depend. Under
an AR(1) process it is the force of the year just ended, and under Hull-White the short rate.
"""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.errors import require
from ultimo.engine.numerics.arrays import Floats


@dataclass(frozen=True)
class YearlyStep:
    """How interest departs from its mean in one year.

    With x the departure of the force at the year's start, that of the force at its end is
    ``persistence`` x, and that of the interest earned in the year is ``carried`` x. To these come
    ``of_force`` and ``of_year`` times the same independent standard normal numbers.
    """

    persistence: float
    carried: float
    of_force: tuple[float, ...]
    of_year: tuple[float, ...]

    @classmethod
    def autoregressive(cls, persistence: float, volatility: float) -> "YearlyStep":
        """The step of a force of interest that is constant in each year."""
        return cls(persistence, persistence, (volatility,), (volatility,))

    @classmethod
    def hull_white(cls, reversion: float, volatility: float) -> "YearlyStep":
        """The exact step of dr = (theta(t) - ``reversion`` r) dt + ``volatility`` dW.

        A shock at a time s before the year's end moves the rate then by exp(-reversion s), and the
        year's interest by the integral of that. Their covariances come by quadrature, as the
        closed forms cancel for a slow reversion.
        """
        require("reversion", reversion, 1e-3, 10)
        require("volatility", volatility, 0, 0.2)
        points, weights = np.polynomial.legendre.leggauss(24)
        left = -reversion * (points + 1) / 2
        effects = np.array([np.exp(left), -np.expm1(left) / reversion])
        root = volatility * np.linalg.cholesky((effects * weights / 2) @ effects.T)
        of_force, of_year = map(tuple, root.tolist())
        return cls(math.exp(-reversion), -math.expm1(-reversion) / reversion, of_force, of_year)

    @property
    def shocks(self) -> Floats:
        """The two rows ``of_force`` and ``of_year``."""
        return np.array([self.of_force, self.of_year])

    @property
    def is_autoregressive(self) -> bool:
        """Whether the force at a year end is the one that was earned throughout that year."""
        return self.of_force == self.of_year and self.persistence == self.carried


@dataclass(frozen=True)
class FittedInterest:
    """Random interest whose mean path makes the expected discount factors those of a curve.

    ``discounts`` are the curve's factors at the whole years from 0.
    """

    step: YearlyStep
    discounts: tuple[float, ...]
