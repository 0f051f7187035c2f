"""The Smith-Wilson curve, with which Solvency II extends liquid rates to an ultimate rate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.interest.curves import Interest, YieldCurve
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property

_LEAST_ALPHA, _BASIS_POINT = 0.05, 1e-4


@dataclass(frozen=True, eq=False)
class SmithWilson(Interest):
    """The curve through the ``liquid`` rates whose forward rate tends to the effective ``ufr``.

    P(t) = exp(-w t) (1 + sum_j H(t, u_j) b_j), with w = ln(1 + ufr), liquid terms u in years and
    H(t, u) = alpha min(t, u) - exp(-alpha max(t, u)) sinh(alpha min(t, u)).
    The weights b are those that EIOPA publishes as Qb.
    """

    liquid: YieldCurve
    ufr: float
    alpha: float

    def __post_init__(self) -> None:
        """Refuse parameters that are out of range, or that give a negative discount factor."""
        require("ufr", self.ufr, -0.05, 0.2)
        require("alpha", self.alpha, 0.01, 2)
        require("the last liquid term", float(self._terms[-1]), 0, 150)
        if not (self.discount(np.arange(0.0, 200.0, 0.25)) > 0).all():
            raise ModelError(
                f"Smith-Wilson gives negative discount factors with alpha {self.alpha:g}; "
                "raise alpha, or check ufr and the last liquid rates"
            )

    @property
    def knots(self) -> tuple[float, ...]:
        """The liquid terms that are not whole years, at which the forward rate bends."""
        return self.liquid.knots

    @classmethod
    def converging(cls, liquid: YieldCurve, ufr: float, at: float | None = None) -> "SmithWilson":
        """With the least alpha from 0.05, to six decimals, that converges by the term ``at``.

        The forward intensity is then within a basis point of its limit. By default ``at`` is 40
        years after the last liquid term, and at least 60.
        """
        last = float(liquid.terms[-1])
        point = max(last + 40, 60.0) if at is None else at
        fastest = cls(liquid, ufr, 2.0)

        def converges(millionths: int) -> bool:
            try:
                return replace(fastest, alpha=millionths / 1e6)._gap(point) <= _BASIS_POINT
            except ModelError:
                return False

        low, high = round(_LEAST_ALPHA * 1e6) - 1, 2_000_000
        if point <= last or not converges(high):
            raise ModelError(f"convergence_point {point:g} is too near the last liquid term")
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if converges(middle) else (middle, high)
        return replace(fastest, alpha=high / 1e6)

    @cached_property
    def _terms(self) -> Floats:
        """The liquid terms above 0."""
        return self.liquid.terms[self.liquid.terms > 0]

    @cached_property
    def weights(self) -> Floats:
        """The weights b, one for each liquid term, at which the curve meets the liquid rates."""
        terms = self._terms
        low, high = (self.alpha * f.outer(terms, terms) for f in (np.minimum, np.maximum))
        excess = self.liquid.discount(terms) * (1 + self.ufr) ** terms - 1
        return np.linalg.solve(low - np.exp(-high) * np.sinh(low), excess).astype(np.float64)

    @cached_property
    def _pieces(self) -> Floats:
        """Between two terms the sum is a + b s - c exp(-s) - d sinh(s), where s = alpha t."""
        scaled, weights = self.alpha * self._terms, self.weights

        def passed(values: Floats) -> Floats:
            return np.append(0.0, values.cumsum())

        def to_come(values: Floats) -> Floats:
            return passed(values[::-1])[::-1]

        return np.array(
            [
                1 + passed(weights * scaled),
                to_come(weights),
                passed(weights * np.sinh(scaled)),
                to_come(weights * np.exp(-scaled)),
            ]
        )

    def _gap(self, term: float) -> float:
        """How far the forward intensity is from its limit, after the last liquid term."""
        level, _, fading, _ = self._pieces[:, -1]
        rest = fading * math.exp(-self.alpha * term)
        return float(abs(self.alpha * rest / (level - rest)))

    def discount(self, time: Floats) -> Floats:
        """The discount factors P(t) at each ``time``."""
        later = np.maximum(time, 0.0)
        a, b, c, d = self._pieces[:, np.searchsorted(self._terms, later)]
        scaled, liquid = self.alpha * later, self.alpha * np.minimum(later, self._terms[-1])
        factor = a + b * scaled - c * np.exp(-scaled) - d * np.sinh(liquid)
        # Before time 0 the force of interest at 0 accumulates.
        limit = math.log1p(self.ufr)
        first = limit - self.alpha * (self._pieces[1, 0] - self._pieces[3, 0])
        result: Floats = factor * np.exp(-limit * later - first * (time - later))
        return result
