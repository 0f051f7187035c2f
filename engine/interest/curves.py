"""Interest: what 1 due at a time, in years from the valuation date, is worth on that date."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.numerics.vector_math import exp, piecewise_linear


class Interest(ABC):
    """A discount function."""

    @abstractmethod
    def discount(self, time: Floats) -> Floats:
        """Discount factors; before time 0 the earliest rate accumulates."""

    @property
    def knots(self) -> tuple[float, ...]:
        """Times at which the force of interest jumps, besides whole years."""
        return ()


@dataclass(frozen=True)
class FlatInterest(Interest):
    """A constant force of interest."""

    force_of_interest: float

    def __post_init__(self) -> None:
        require("force_of_interest", self.force_of_interest, -0.5, 1)

    @classmethod
    def effective(cls, rate: float) -> "FlatInterest":
        """From an effective yearly rate: 0.05 is 5%."""
        require("an effective rate of interest", rate, -0.3, 1)
        return cls(math.log1p(rate))

    def discount(self, time: Floats) -> Floats:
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
        return exp(piecewise_linear(time, *self._pieces))

    @property
    def knots(self) -> tuple[float, ...]:
        return tuple(float(term) for term in self.terms if term % 1)
