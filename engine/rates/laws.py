"""Intensities given by a formula of attained age x and duration s."""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.arrays import Flags, Floats, kernel
from ultimo.engine.grid import Dates, Moment, Steps
from ultimo.engine.guards import require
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
        out = np.empty((2, *steps.start.shape))
        law = np.array(
            [self.a, self.b, math.log(self.c), self.select_years, -math.log(self.select_factor)]
        )
        _makeham(law, steps.policies.issue_age, steps.start, steps.end, steps.open, out)
        return out

    @property
    def dates(self) -> tuple[Dates, ...]:
        return (Dates(Moment("issue", self.select_years)),) if self.select_years else ()


@dataclass(frozen=True)
class Linear(Rate):
    """The intensity max(a + b x, 0)."""

    a: float
    b: float

    def __post_init__(self) -> None:
        require("a", self.a)
        require("b", self.b)

    def intensity(self, steps: Steps) -> Floats:
        line = self.a + self.b * (steps.points + steps.policies.issue_age)
        return np.maximum(line, 0.0) * steps.open

    @property
    def dates(self) -> tuple[Dates, ...]:
        root = -self.a / self.b if self.b else 0.0
        return (Dates(Moment("age", root)),) if 0 < root < math.inf else ()


STANDARD_SELECT = Makeham(0.00022, 2.7e-6, 1.124, select_years=2, select_factor=0.9)
"""The Standard Select Survival Model of Dickson, Hardy and Waters."""

G82M = Makeham.g82(0.0005, 5.88, 0.038)
"""The Danish G82 mortality of men."""


@kernel
def _exponential_moments(x: float) -> tuple[float, float]:
    """Mean, and half the spread at the Gauss points, of exp(x y) over y in [-1, 1]."""
    xx = x * x
    mean = 1 + xx * (1 / 6 + xx * (1 / 120 + xx * (1 / 5040 + xx * (1 / 362880 + xx / 39916800))))
    return mean, x * (1 + xx * (1 / 10 + xx * (1 / 280 + xx / 15120))) * 0.5773502691896258


@kernel
def _makeham(
    law: Floats, age: Floats, start: Floats, end: Floats, used: Flags, out: Floats
) -> None:
    a, b, growth, select_years, wearing_off = law[0], law[1], law[2], law[3], law[4]
    for n in range(start.shape[0]):
        for lane in range(start.shape[1]):
            mean = spread = 0.0
            if used[n, lane]:
                half = 0.5 * (end[n, lane] - start[n, lane])
                middle = start[n, lane] + half
                level = b * math.exp(growth * (age[lane] + middle))
                if middle < select_years:
                    factor = math.exp(wearing_off * (middle - select_years))
                    flat_mean, flat_spread = _exponential_moments(wearing_off * half)
                    mean, spread = _exponential_moments((growth + wearing_off) * half)
                    mean = factor * (a * flat_mean + level * mean)
                    spread = factor * (a * flat_spread + level * spread)
                else:
                    mean, spread = _exponential_moments(growth * half)
                    mean, spread = a + level * mean, level * spread
            out[0, n, lane], out[1, n, lane] = mean - spread, mean + spread
