"""Transitions that happen only at fixed dates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.grid.time_grid import Grid, Steps
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import EVE, NUDGE, TOLERANCE
from ultimo.engine.numerics.vector_math import exp
from ultimo.engine.products.dates import ISSUE, Dates, Moment
from ultimo.engine.products.policies import Policies
from ultimo.engine.rates.base import Derived, Rate
from ultimo.engine.rates.closing import with_uniform_closing


@dataclass(frozen=True)
class AtDates(Derived):
    """A rate that acts only at the end of each 1/``frequency`` of a policy year.

    The probability is 1 - exp(-integral of the intensity over that period): a yearly probability
    w gives 1 - (1 - w)^(1/frequency). Where the transition is insured, a last period that the end
    of cover cuts short has its date at that end.
    """

    frequency: int

    def __post_init__(self) -> None:
        require("frequency", self.frequency, 1, 365)

    def mass(self, grid: Grid) -> Floats:
        period, model_points = 1 / self.frequency, len(grid.policies)
        # The period ends with its last day: on the eve of the next period, if that is a node.
        dates = np.full(model_points, period - EVE / 2), self.frequency, np.full(model_points, 1e9)
        due = _ends_step(grid, grid.due(*dates))
        start, hazard = grid.end - period, np.zeros_like(due)
        if grid.cover_ends is not None:
            end = grid.cover_ends - NUDGE
            due = np.where(grid.end > end, grid.open & (grid.start < end), due)
            start = (np.ceil((grid.end - NUDGE) * self.frequency) - 1) * period
        cuts = [np.clip(cut, start, grid.end) for cut in self._jumps_after(start, grid.policies)]
        for first, last in pairwise([start, *np.sort(cuts, axis=0), grid.end]):
            steps = Steps(grid.policies, first, last, (due > 0) & (last - first > TOLERANCE))
            if (intensity := self.rate.intensity(steps)) is None:
                raise ModelError("only an intensity can be moved to fixed dates")
            intensity = with_uniform_closing(self.rate, steps, intensity, grid.near_the_end)
            hazard += (intensity[0] + intensity[1]) * steps.length
        return 1 - exp(hazard, -0.5)

    def _jumps_after(self, start: Floats, policies: Policies) -> Iterator[Floats]:
        """The next date of each series that may fall within a period. None comes twice a year."""
        for dates in self.rate.dates:
            if dates.first.clock != "issue" or dates.first.years % 1:
                first, every = dates.first.duration(policies), min(dates.every, 1.0)
                yield first + np.ceil((start - first) / every) * every

    @property
    def dates(self) -> tuple[Dates, ...]:
        return (Dates(ISSUE, 1 / self.frequency),)

    @property
    def closing_age(self) -> float:
        return self.rate.closing_age + 1 / self.frequency

    def scaled(self, factor: float) -> Rate:
        return AtDates(self.rate.scaled(factor), self.frequency)


@dataclass(frozen=True)
class Mass(Rate):
    """A transition that happens with ``probability`` at one moment after the valuation date."""

    probability: float
    at: Moment

    def __post_init__(self) -> None:
        require("probability", self.probability, 0, 1)

    def mass(self, grid: Grid) -> Floats:
        at = self.at.duration(grid.policies)
        ends = grid.policies.term if grid.cover_ends is None else grid.cover_ends
        due = grid.due(at, 1, (at < ends - TOLERANCE).astype(np.float64))
        return self.probability * _ends_step(grid, due)

    @property
    def mass_moments(self) -> tuple[Moment, ...]:
        return () if self.at.clock == "valuation" else (self.at,)

    @property
    def dates(self) -> tuple[Dates, ...]:
        return (Dates(self.at, math.inf),)

    @property
    def uses_age(self) -> bool:
        return self.at.clock == "age"

    @property
    def uses_calendar(self) -> bool:
        return self.at.clock == "year"


def _ends_step(grid: Grid, due: Floats) -> Floats:
    """Move marks on nodes to the open steps that end there."""
    out = np.zeros_like(due)
    np.multiply(due[1:], grid.open[:-1], out=out[:-1])
    return out
