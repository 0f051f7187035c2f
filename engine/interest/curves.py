"""Flat rates and yield curves: what 1 due at a later time is worth on the valuation date.

Times are years from the valuation date.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.numerics.vector_math import exp, piecewise_linear


class Interest(ABC):
    """A discount function: the interface of every kind of interest in a basis."""

    @abstractmethod
    def discount(self, time: Floats) -> Floats:
        """The value at time 0 of 1 due at each ``time``; before 0 the earliest rate accumulates."""

    @property
    def knots(self) -> tuple[float, ...]:
        """Times at which the force of interest jumps, besides whole years."""
        return ()

    @property
    def is_continuous(self) -> bool:
        """Whether the discount factor itself never jumps, not even at a knot or a whole year."""
        return True


@dataclass(frozen=True)
class FlatInterest(Interest):
    """A constant force of interest."""

    force_of_interest: float

    def __post_init__(self) -> None:
        """Refuse a force of interest that is out of range."""
        require("force_of_interest", self.force_of_interest, -0.5, 1)

    @classmethod
    def effective(cls, rate: float) -> "FlatInterest":
        """The flat interest with this effective yearly rate: 0.05 is 5%."""
        require("an effective rate of interest", rate, -0.3, 1)
        return cls(math.log1p(rate))

    def discount(self, time: Floats) -> Floats:
        """The discount factors exp(-force_of_interest * time)."""
        return exp(time, -self.force_of_interest)


@dataclass(frozen=True, eq=False)
class YieldCurve(Interest):
    """Spot rates at increasing terms, with their compounding.

    ``constant_forward`` interpolates the logarithm of the discount factor and continues the last
    forward rate. ``step`` uses the spot rate of the latest term that has been reached.
    """

    terms: Floats
    spot_rates: Floats
    compounding: Literal["effective", "continuous"]
    interpolation: Literal["constant_forward", "step"] = "constant_forward"

    def __post_init__(self) -> None:
        """Copy the terms and rates as arrays, and refuse a curve that is malformed."""
        for name in ("terms", "spot_rates"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=np.float64))
        require_one_of("compounding", self.compounding, "effective", "continuous")
        require_one_of("interpolation", self.interpolation, "constant_forward", "step")
        terms = self.terms
        if terms.ndim != 1 or terms.shape != self.spot_rates.shape or not len(terms):
            raise ModelError("a yield curve needs one spot rate for each term")
        if not (terms[0] >= 0 and 0 < terms[-1] < math.inf and (np.diff(terms) > 0).all()):
            raise ModelError("a yield curve's terms must increase from 0 or more")
        for extreme in (self.spot_rates.min(), self.spot_rates.max()):
            require("a spot rate", float(extreme), -0.3, 1)

    @cached_property
    def _forces(self) -> Floats:
        """The spot rates with continuous compounding."""
        return np.log1p(self.spot_rates) if self.compounding == "effective" else self.spot_rates

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats, Floats]:
        """Where the logarithm of the discount factor breaks, and each line's level and slope."""
        if self.interpolation == "step":
            return self.terms[1:] - TOLERANCE, 0 * self._forces, -self._forces
        later = self.terms > 0
        terms = np.r_[0.0, self.terms[later]]
        logs = np.r_[0.0, -(self.terms * self._forces)[later]]
        slopes = np.diff(logs) / np.diff(terms)
        return terms[1:-1], logs[:-1] - slopes * terms[:-1], slopes

    def discount(self, time: Floats) -> Floats:
        """The discount factors at each ``time``, interpolated between the terms."""
        return exp(piecewise_linear(time, *self._pieces))

    @property
    def knots(self) -> tuple[float, ...]:
        """The terms that are not whole years, at which the forward rate jumps too."""
        return tuple(float(term) for term in self.terms if term % 1)

    @property
    def is_continuous(self) -> bool:
        """Whether the curve is interpolated, as a step in the spot rate is one in the factor."""
        return self.interpolation != "step"
