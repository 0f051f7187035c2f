"""Extrapolation from a first smoothing point, as Solvency II has it from 30 January 2027.

Up to that point F the curve is the liquid one. With continuous zero rates z and forward rates
f(a, b) = (b z(b) - a z(a)) / (b - a), the last liquid forward rate is

    LLFR = w(F) f(F - 1, F) + the sum over liquid t > F of w(t) f(F, t),

and with u = ln(1 + UFR) the curve goes on by f(F, F + h) = u + (LLFR - u) (1 - e^(-α h)) / (α h).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.interest.curves import Interest, YieldCurve
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property

_LAST_TERM = 150


@dataclass(frozen=True, eq=False)
class SmoothedCurve(Interest):
    """A ``liquid`` curve that is extrapolated from the ``first_smoothing_point`` to the ``ufr``.

    ``weights`` are by liquid term, from that point on, and add up to 1. ``ufr`` and the
    ``volatility_adjustment`` are effective rates. The forward rate is level within each later year.
    """

    liquid: YieldCurve
    first_smoothing_point: int
    weights: Mapping[float, float]
    ufr: float
    alpha: float
    volatility_adjustment: float = 0.0

    def __post_init__(self) -> None:
        """Refuse a point or weights that do not fit the liquid terms."""
        point, terms = self.first_smoothing_point, self.liquid.terms
        require("alpha", self.alpha, 0.01, 2)
        if point not in terms:
            raise ModelError(f"first_smoothing_point {point} is no term of the curve")
        for term in self.weights:
            if term not in terms or term < point:
                raise ModelError(
                    f"a weight is for {term:g} years, which is no term of the curve from {point} on"
                )
        if abs((total := sum(self.weights.values())) - 1) > 1e-6:
            raise ModelError(f"the weights add up to {total:g}; they must add up to 1")

    def _log_growth(self, terms: Floats) -> Floats:
        """The liquid curve's term times its continuous zero rate, with the adjustment up to F."""
        adjusted = np.minimum(terms, self.first_smoothing_point)
        spread = math.log1p(self.volatility_adjustment)
        return np.asarray(spread * adjusted - np.log(self.liquid.discount(terms)))

    @cached_property
    def last_liquid_forward(self) -> float:
        """The last liquid forward rate, with continuous compounding."""
        point, ends = self.first_smoothing_point, np.array(list(self.weights), dtype=np.float64)
        starts = np.where(ends == point, point - 1.0, point)
        forwards = (self._log_growth(ends) - self._log_growth(starts)) / (ends - starts)
        return float(forwards @ np.array(list(self.weights.values())))

    @cached_property
    def _curve(self) -> YieldCurve:
        point, limit = self.first_smoothing_point, math.log1p(self.ufr)
        terms = self.liquid.terms[(self.liquid.terms > 0) & (self.liquid.terms <= point)]
        logs, beyond = self._log_growth(terms), np.arange(1.0, _LAST_TERM - point + 1)
        gap = (self.last_liquid_forward - limit) * -np.expm1(-self.alpha * beyond) / self.alpha
        terms, logs = np.r_[terms, point + beyond], np.r_[logs, logs[-1] + limit * beyond + gap]
        return YieldCurve(terms, logs / terms, "continuous")

    def discount(self, time: Floats) -> Floats:
        """The discount factors for ``time`` years from the valuation date."""
        return self._curve.discount(time)

    @property
    def knots(self) -> tuple[float, ...]:
        """The liquid terms that are not whole years."""
        return self._curve.knots

    @property
    def basic(self) -> "SmoothedCurve":
        """The same curve without the volatility adjustment."""
        return replace(self, volatility_adjustment=0.0)
