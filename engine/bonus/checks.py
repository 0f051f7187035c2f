"""The tests of a fund's projection: leakage, and that deflated prices are martingales."""

import math
from dataclasses import dataclass

from scipy.special import stdtrit

ARITHMETIC = 1e-6
"""The relative error that the projection itself may make in a figure that is tested."""

_FALSE_ALARM = 3e-5  # of each side of one test: four standard errors, with many scenarios


@dataclass(frozen=True)
class Check:
    """The signed ``distance`` of a raw mean from its target, and the largest that passes."""

    distance: float
    limit: float

    @property
    def passed(self) -> bool:
        """Whether sampling and rounding errors explain the distance."""
        return abs(self.distance) <= self.limit

    @classmethod
    def of(cls, distance: float, error: float, independent: int, rounding: float) -> "Check":
        """Set the limit to ``rounding`` plus a Student's t multiple of the standard ``error``.

        ``independent`` is the number of independent scenarios, or antithetic pairs, behind the
        error.
        """
        errors = float(stdtrit(max(independent - 1, 1), 1 - _FALSE_ALARM))
        return cls(distance, rounding + (0.0 if math.isnan(error) else errors * error))
