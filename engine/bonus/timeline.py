"""The dates of a fund's projection."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import require
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model

_NEAR = 1e-3  # years, or about a third of a day


@dataclass(frozen=True)
class Timeline:
    """The nodes of a fund's projection: the middle of each step, and each whole year.

    Dividends are declared at the middles, and results are reported at the whole years. Declaring in
    the middle is of order two. It also keeps clear of the dates on which reserves jump, and of a
    new contract's reserve of 0.

    A fund that takes yearly decisions has one more node in each year, at the end of the step with
    which its own year closes. That is ``closing_step`` steps after each whole year.
    """

    years: int
    steps_per_year: int = 4
    closing_step: int | None = None

    def __post_init__(self) -> None:
        """Refuse less than a year, and steps outside 1 to 1,000 a year."""
        require("years", self.years, 1)
        require("steps_per_year", self.steps_per_year, 1, 1000)

    def closing_at(self, year_end: float) -> "Timeline":
        """Give a timeline that has a step's end, and a node, at ``year_end`` and each year after.

        It has the fewest steps, no fewer than these, that put an end at that time. Up to eleven
        more do so for any whole number of months; otherwise it has those that come nearest.
        """
        counts = self.steps_per_year + np.arange(12)
        gaps = np.abs(np.rint(year_end * counts) / counts - year_end)
        steps = int(counts[np.argmin(np.maximum(gaps, _NEAR))])
        return Timeline(self.years, steps, round(year_end * steps))

    @cached_property
    def _half_steps(self) -> Ints:
        """The nodes, in half steps from the valuation date."""
        in_year = 2 * self.steps_per_year
        every = np.arange(self.years * in_year + 1)
        is_end = np.isin(every % in_year, (0, 2 * (self.closing_step or 0)))
        return np.flatnonzero(is_end | (every % 2 == 1))

    @cached_property
    def times(self) -> Floats:
        """The nodes, in years from the valuation date."""
        years, halves = np.divmod(self._half_steps, 2 * self.steps_per_year)
        return np.asarray(years + halves / 2 / self.steps_per_year)

    @cached_property
    def is_year(self) -> Flags:
        """Whether each node is a whole year from the valuation date."""
        return np.asarray(self._half_steps % (2 * self.steps_per_year) == 0)

    @cached_property
    def is_middle(self) -> Flags:
        """Whether each node is the middle of a step, and not the end of one."""
        return np.asarray(self._half_steps % 2 == 1)

    @cached_property
    def weight(self) -> Floats:
        """The years for which dividends are declared at each node."""
        return np.where(self.is_middle, 1 / self.steps_per_year, 0.0)

    def force(self, interest: Interest) -> Floats:
        """Give the force of interest by node: its mean over the step, or just after a year end."""
        length = np.where(self.is_middle, self.weight, 1e-4)
        start = self.times - self.weight / 2
        return np.log(interest.discount(start) / interest.discount(start + length)) / length

    def _first_close(self, year_end: float) -> float:
        """Give the end of the closing step, or ``year_end`` itself if there is no such step."""
        return year_end if self.closing_step is None else self.closing_step / self.steps_per_year

    def closing_nodes(self, year_end: float) -> Ints:
        """Give the number of the fund's year that is closed at each node, and otherwise -1.

        The fund's year 0 ends at the time ``year_end``. Each is closed at the end of the closing
        step, or without one at the last node by then.
        """
        year_end = self._first_close(year_end)
        ends, out = year_end + np.arange(self.years), np.full(len(self.times), -1)
        out[np.searchsorted(self.times, ends + TOLERANCE) - 1] = np.arange(self.years)
        return out

    def fund_years(self, year_end: float, nodes: slice) -> tuple[Ints, Floats]:
        """Give the fund's year in which each node's step begins, and its share in the next."""
        weight, year_end = self.weight[nodes], self._first_close(year_end)
        start = self.times[nodes] - weight / 2
        year = np.floor(start + 1 - year_end + TOLERANCE)
        beyond = start + weight - (year + year_end)
        return year.astype(np.int64), np.where(
            beyond > TOLERANCE, beyond * self.steps_per_year, 0.0
        )

    def refine(self, model: Model) -> Model:
        """Give the model with the timeline's nodes added to every policy's grid."""
        step = 1 / self.steps_per_year
        middles = Dates(Moment("valuation", step / 2), step)
        # From four a year, the nodes alone make a grid as fine as the model's default.
        steps = model.steps_per_year or (1 if self.steps_per_year >= 4 else None)
        extra = (*model.extra_dates, middles)
        if closing := (self.closing_step or 0) % self.steps_per_year:
            extra = (*extra, Dates(Moment("valuation", closing * step), 1.0))
        return replace(model, steps_per_year=steps, periods_per_year=1, extra_dates=extra)


def years_to_run(model: Model, policies: Policies) -> int:
    """Count the whole years after which all the policies have ended; at least 1."""
    remaining = model.with_terms(policies).term - policies.duration
    return max(math.ceil(remaining.max(initial=0.0) - TOLERANCE), 1)
