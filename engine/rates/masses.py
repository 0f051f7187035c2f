"""Transitions that happen only at fixed dates, with a probability (a mass) at each."""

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
        """Refuse a frequency that is less than yearly or more than daily."""
        require("frequency", self.frequency, 1, 365)

    def mass(self, grid: Grid) -> Floats:
        """The probability of the transition at the steps that end a period, and 0 at the others."""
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
        """The next date from ``start`` of each series of the rate's dates that can cut a period.

        No series has two dates in a year, so the next one is the only one within the period.
        """
        for dates in self.rate.dates:
            if dates.first.clock != "issue" or dates.first.years % 1:
                first, every = dates.first.duration(policies), min(dates.every, 1.0)
                yield first + np.ceil((start - first) / every) * every

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The ends of the periods, counted from issue."""
        return (Dates(ISSUE, 1 / self.frequency),)

    @property
    def closing_age(self) -> float:
        """The underlying closing age plus a period, as a transition waits for the period's end."""
        return self.rate.closing_age + 1 / self.frequency

    def scaled(self, factor: float) -> Rate:
        """Scale the underlying rate before it is moved to fixed dates."""
        return AtDates(self.rate.scaled(factor), self.frequency)


@dataclass(frozen=True)
class Mass(Rate):
    """A transition that happens with ``probability`` at the time ``at``, if that is still ahead."""

    probability: float
    at: Moment

    def __post_init__(self) -> None:
        """Refuse a probability outside 0 to 1."""
        require("probability", self.probability, 0, 1)

    def mass(self, grid: Grid) -> Floats:
        """The probability in the step that ends at the date, unless the cover has ended by then."""
        at = self.at.duration(grid.policies)
        ends = grid.policies.term if grid.cover_ends is None else grid.cover_ends
        due = grid.due(at, 1, (at < ends - TOLERANCE).astype(np.float64))
        return self.probability * _ends_step(grid, due)

    @property
    def mass_moments(self) -> tuple[Moment, ...]:
        """The time of the mass, unless it is counted from the valuation date, as a shock is."""
        return () if self.at.clock == "valuation" else (self.at,)

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The date of the mass."""
        return (Dates(self.at, math.inf),)

    @property
    def uses_age(self) -> bool:
        """Whether the date is given as an age."""
        return self.at.clock == "age"

    @property
    def uses_calendar(self) -> bool:
        """Whether the date is given in calendar time."""
        return self.at.clock == "year"


def _ends_step(grid: Grid, due: Floats) -> Floats:
    """Shift values at the nodes to the open steps that end there, [step, model point]."""
    out = np.zeros_like(due)
    np.multiply(due[1:], grid.open[:-1], out=out[:-1])
    return out
