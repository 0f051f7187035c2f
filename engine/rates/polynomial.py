"""The generalised Gompertz-Makeham law: a polynomial in age plus the exponential of another."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyroots, polyval

from ultimo.engine.errors import ModelError, require
from ultimo.engine.grid.time_grid import Steps
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import ISSUE, Dates, Moment
from ultimo.engine.rates.base import CERTAIN, Rate


@dataclass(frozen=True)
class GompertzMakeham(Rate):
    """The intensity Σ ``polynomial[k]`` y^k + exp(Σ ``exponent[k]`` y^k), but at least 0.

    There y = (x - ``centre``) / ``spread`` at the attained age x. With r and s coefficients this is
    the law GM(r, s). Without an ``exponent`` there is no exponential term.
    """

    exponent: tuple[float, ...] = ()
    polynomial: tuple[float, ...] = ()
    centre: float = 0.0
    spread: float = 1.0

    def __post_init__(self) -> None:
        """Refuse a law without coefficients, and numbers that are not finite."""
        if not self.exponent and not self.polynomial:
            raise ModelError("the law needs the coefficients of an exponent or of a polynomial")
        for coefficient in (*self.exponent, *self.polynomial, self.centre):
            require("a coefficient of the law", coefficient)
        require("spread", self.spread, 1e-3)

    def intensity(self, steps: Steps) -> Floats:
        """The intensities at the ages of the Gauss points."""
        y = (steps.points + (steps.policies.issue_age - self.centre)) / self.spread
        total = polyval(y, self.polynomial) if self.polynomial else 0.0
        if self.exponent:
            total = total + np.exp(np.minimum(polyval(y, self.exponent), 100.0))
        return np.asarray(np.clip(total, 0.0, CERTAIN) * steps.open)

    @property
    def dates(self) -> tuple[Dates, ...]:
        """Quarters, as a step's mean has no closed form, and where a plain polynomial crosses 0."""
        roots = () if self.exponent else polyroots(self.polynomial)
        ages = (self.centre + self.spread * float(y.real) for y in roots if not y.imag)
        return (Dates(ISSUE, 0.25), *(Dates(Moment("age", age)) for age in ages if age > 0))
