"""Intensities given by a formula of attained age x and duration s."""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.errors import require
from ultimo.engine.grid.time_grid import Steps
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.vector_math import exp
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.rates.base import Rate


@dataclass(frozen=True)
class Makeham(Rate):
    """The intensity a + b c^x, times select_factor^(select_years - s) in the select period.

    Dhaene, *Policy values*, introduction. The select clock runs from issue.
    """

    a: float
    b: float = 0.0
    c: float = 1.0
    select_years: float = 0.0
    select_factor: float = 1.0

    def __post_init__(self) -> None:
        """Refuse parameters that are out of range."""
        require("a", self.a, 0)
        require("b", self.b, 0)
        require("c", self.c, 0.5, 2)
        require("select_years", self.select_years, 0)
        require("select_factor", self.select_factor, 0.1, 10)

    @classmethod
    def g82(cls, a: float, b: float, c: float) -> "Makeham":
        """The Danish form, a + 10^(b + c x - 10)."""
        require("b", b, -10, 12)
        require("c", c, -0.3, 0.3)
        return cls(a, 10 ** (b - 10), 10**c)

    def intensity(self, steps: Steps) -> Floats:
        """The intensities at the Gauss points, whose average is the exact mean over each step."""
        growth, wearing_off = math.log(self.c), -math.log(self.select_factor)
        if not self.b and not self.select_years:
            return np.stack([self.a * steps.open] * 2, dtype=np.float64)
        out = np.zeros((2, *steps.start.shape))
        at_issue = self.b * exp(steps.policies.issue_age, growth)
        _add_exponential(
            float(self.a),
            at_issue,
            exp(steps.middle, growth),
            growth,
            steps.length,
            steps.open,
            out,
        )
        if self.select_years:
            # In the select period, which lies in the first steps, the law is two exponentials.
            rows = int((steps.middle.min(axis=1) < self.select_years).sum())
            middle, length = steps.middle[:rows], steps.length[:rows]
            select = steps.open[:rows] & (middle < self.select_years)
            out[:, :rows] *= ~select
            factor = self.select_factor**self.select_years
            for level, rate in ((np.full_like(at_issue, self.a), 0.0), (at_issue, growth)):
                total = rate + wearing_off
                _add_exponential(
                    0.0, factor * level, exp(middle, total), total, length, select, out
                )
        return out

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The end of the select period, where the intensity bends, if there is one."""
        return (Dates(Moment("issue", self.select_years)),) if self.select_years else ()

    @property
    def uses_age(self) -> bool:
        """Whether the law has its term b c^x."""
        return bool(self.b)


@dataclass(frozen=True)
class Linear(Rate):
    """The intensity max(a + b x, 0) at the attained age x."""

    a: float
    b: float

    def __post_init__(self) -> None:
        """Refuse coefficients that are not finite."""
        require("a", self.a)
        require("b", self.b)

    def intensity(self, steps: Steps) -> Floats:
        """The intensities at the ages of the Gauss points."""
        line = self.a + self.b * (steps.points + steps.policies.issue_age)
        return np.maximum(line, 0.0) * steps.open

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The date on which a life reaches the age at which the line crosses 0, if there is one."""
        root = -self.a / self.b if self.b else 0.0
        return (Dates(Moment("age", root)),) if 0 < root < math.inf else ()


STANDARD_SELECT = Makeham(0.00022, 2.7e-6, 1.124, select_years=2, select_factor=0.9)
"""The Standard Select Survival Model of Dickson, Hardy and Waters."""

G82M = Makeham.g82(0.0005, 5.88, 0.038)
"""The Danish G82 mortality of men."""


@kernel
def _exponential_at_points(x: float) -> tuple[float, float]:
    """The mean of exp(x y) over y in [-1, 1], and its tilt, by their Taylor series.

    The mean less and plus the tilt are the values at the Gauss points of the straight line that
    fits the exponential best by least squares.
    """
    xx = x * x
    mean = 1 + xx * (
        1 / 6 + xx * (1 / 120 + xx * (1 / 5040 + xx * (1 / 362880 + xx * (1 / 39916800))))
    )
    return mean, x * (1 + xx * (1 / 10 + xx * (1 / 280 + xx * (1 / 15120)))) * 0.5773502691896258


@kernel
def _add_exponential(
    a: float,
    at_issue: Floats,
    grown: Floats,
    growth: float,
    length: Floats,
    used: Flags,
    out: Floats,
) -> None:
    """Add the intensity a + at_issue exp(growth s) to ``out``, in the steps that are ``used``.

    ``out`` is [point, step, model point], and ``grown`` is exp(growth s) at the middle of each
    step.
    """
    for n in range(length.shape[0]):
        early, late = out[0, n], out[1, n]
        for model_point in range(length.shape[1]):
            level, is_open = (
                at_issue[model_point] * grown[n, model_point],
                np.float64(used[n, model_point]),
            )
            mean, tilt = _exponential_at_points(0.5 * growth * length[n, model_point])
            early[model_point] += is_open * (a + level * (mean - tilt))
            late[model_point] += is_open * (a + level * (mean + tilt))
