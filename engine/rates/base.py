"""The interface of a transition rate, and the rates that scale, limit or add other rates."""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ultimo.engine.errors import require
from ultimo.engine.grid.time_grid import Grid, Steps
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import TERM, VALUATION, Dates, Moment, Window
from ultimo.engine.products.policies import Policies

CERTAIN = 1e4
"""The intensity, per year, that stands for a probability of 1."""

SUDDEN = 15 / CERTAIN
"""The years in which all but three in ten million die of a certain death."""


def just_after(moment: Moment) -> list[Dates]:
    """Dates that crowd after the start of a certain exit, so that its sum is that of the start."""
    leads = [SUDDEN / 2**k for k in range(5)]
    # For a policy that is already past that start, the exit starts at the valuation date.
    now = [Dates(VALUATION.later(lead), window=Window(moment, TERM)) for lead in leads]
    return [*now, *(Dates(moment.later(lead)) for lead in leads)]


_S = TypeVar("_S", bound=Steps)


class Rate:
    """The rate of a transition: an intensity per year, probabilities at dates (masses), or both.

    A subclass gives ``intensity`` or ``mass``, and the ``dates`` between which the intensity is
    smooth. NaN marks an age or year that the rate does not cover. The other members tell the engine
    what it may share between policies and when a life has certainly left; their defaults suit a law
    of age.
    """

    def intensity(self, steps: Steps) -> Floats | None:
        """The yearly intensities at the Gauss points, [point, step, model point], or None.

        None means that there are only masses. A step that is not open gets 0. Where a closed form
        exists, the two values average to the step's exact mean intensity. The caller may change the
        array.
        """
        return None

    def mass(self, grid: Grid) -> Floats | None:
        """The probability of the transition at each step's end, [step, model point], or None."""
        return None

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates at which the rate jumps, bends or has a mass, which a grid must contain."""
        return ()

    @property
    def uses_age(self) -> bool:
        """Whether the rate depends on age. If not, model points on one schedule share it."""
        return True

    @property
    def uses_calendar(self) -> bool:
        """Whether the rate depends on calendar time, and so needs the year of the valuation."""
        return False

    @property
    def steady_age(self) -> float:
        """An age from which the rate is known to be the same in every calendar year."""
        return math.inf if self.uses_calendar else -math.inf

    def has_gaps(self, from_age: float) -> bool:
        """Whether some age from this one on, or some duration or year, may not be covered."""
        return False

    def covers(self, policies: Policies) -> bool:
        """Whether it is plain, without a grid, that none of these policies ever reaches a gap."""
        return not self.has_gaps(policies.issue_age.min())

    @property
    def closing_age(self) -> float:
        """The age by which the transition has certainly happened."""
        return math.inf

    @property
    def certain_age(self) -> float:
        """The first whole age within whose year the transition is certain."""
        return math.inf

    @property
    def mass_moments(self) -> tuple[Moment, ...]:
        """The times in a policy's life, such as a birthday, at which the rate has a single mass."""
        return ()

    def scaled(self, factor: float) -> "Rate":
        """This rate times ``factor``: a table's own values, otherwise the intensity and masses."""
        return Scaled(self, factor)

    def between(self, from_age: float = 0.0, until_age: float = math.inf) -> "Rate":
        """This rate between two ages, and 0 outside them."""
        return Between(self, from_age, until_age)

    def __add__(self, other: "Rate") -> "Rate":
        """The rate of a transition that has both rates as independent causes."""
        return Sum(self, other)

    @property
    def uses_birth_year(self) -> bool:
        """Whether the rate is by year of birth. Such a rate also ``uses_calendar``."""
        return False

    @property
    def certain_moments(self) -> tuple[Moment, ...]:
        """The times at which a year of ``certain_age`` starts, allowing for age shifts."""
        return (Moment("age", self.certain_age),) if self.certain_age < math.inf else ()

    def closing_ages(self, policies: Policies) -> Floats:
        """Return each life's own closing age, which an age shift can put before ``closing_age``."""
        return np.full(len(policies), self.closing_age)

    def issue_ages(self, policies: Policies) -> list[Floats]:
        """Return the ages at issue from which the parts of this rate count each life's age."""
        return [policies.issue_age]


@dataclass(frozen=True)
class Derived(Rate):
    """The base of rates that change another ``rate``, and inherit what they do not change."""

    rate: Rate

    @property
    def uses_birth_year(self) -> bool:
        """Whether the rate that is changed is by year of birth."""
        return self.rate.uses_birth_year

    @property
    def certain_moments(self) -> tuple[Moment, ...]:
        """When the underlying rate becomes certain, unless the change removes the certainty."""
        return self.rate.certain_moments if self.certain_age < math.inf else ()

    def closing_ages(self, policies: Policies) -> Floats:
        """Return the closing ages of the rate that is changed, moved as the change moves them."""
        if math.isinf(self.closing_age):
            return super().closing_ages(policies)
        return self.rate.closing_ages(policies) + (self.closing_age - self.rate.closing_age)

    def issue_ages(self, policies: Policies) -> list[Floats]:
        """Return the ages at issue of the rate that is changed."""
        return self.rate.issue_ages(policies)

    def mass(self, grid: Grid) -> Floats | None:
        """The masses of the underlying rate."""
        return self.rate.mass(grid)

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates at which the underlying rate jumps, bends or has a mass."""
        return self.rate.dates

    @property
    def uses_age(self) -> bool:
        """Whether the underlying rate depends on age."""
        return self.rate.uses_age

    @property
    def uses_calendar(self) -> bool:
        """Whether the underlying rate depends on calendar time."""
        return self.rate.uses_calendar

    def has_gaps(self, from_age: float) -> bool:
        """Whether the underlying rate may lack a value from this age on."""
        return self.rate.has_gaps(from_age)

    @property
    def closing_age(self) -> float:
        """The age by which the underlying rate has certainly caused the transition."""
        return self.rate.closing_age

    @property
    def certain_age(self) -> float:
        """The first whole age within whose year the underlying rate is certain."""
        return self.rate.certain_age

    @property
    def mass_moments(self) -> tuple[Moment, ...]:
        """The times at which the underlying rate has a single mass."""
        return self.rate.mass_moments


@dataclass(frozen=True)
class Scaled(Derived):
    """A rate whose intensity and masses are multiplied by ``factor``."""

    factor: float

    def __post_init__(self) -> None:
        """Refuse a negative factor."""
        require("a rate's scale", self.factor, 0)

    def intensity(self, steps: Steps) -> Floats | None:
        """The underlying intensities times the factor."""
        intensity = self.rate.intensity(steps)
        return None if intensity is None else np.multiply(intensity, self.factor, out=intensity)

    def mass(self, grid: Grid) -> Floats | None:
        """The underlying masses times the factor, but at most 1."""
        mass = self.rate.mass(grid)
        return None if mass is None else np.minimum(self.factor * mass, 1.0)

    @property
    def closing_age(self) -> float:
        """The underlying closing age, or infinity if the factor is 0."""
        return self.rate.closing_age if self.factor > 0 else math.inf


@dataclass(frozen=True)
class Between(Derived):
    """A rate that applies from ``from_age`` until ``until_age``, and is 0 at other ages."""

    from_age: float
    until_age: float

    def __post_init__(self) -> None:
        """Refuse ages that are negative or in the wrong order."""
        require("from_age", self.from_age, 0, self.until_age)

    def _inside(self, steps: _S) -> _S:
        first, last = (age - steps.policies.issue_age for age in (self.from_age, self.until_age))
        return steps.between(first, last)

    def intensity(self, steps: Steps) -> Floats | None:
        """The underlying intensities in the steps between the two ages, and 0 in the others."""
        head = steps
        if isinstance(steps, Grid):
            head = steps.head(steps.steps_before(self.until_age - steps.policies.issue_age))
        intensity = self.rate.intensity(self._inside(head))
        return None if intensity is None else steps.padded(intensity)

    def mass(self, grid: Grid) -> Floats | None:
        """The underlying masses in the steps between the two ages, and 0 in the others."""
        return self.rate.mass(self._inside(grid))

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The underlying rate's dates, and those on which a life reaches the two ages."""
        ages = [age for age in (self.from_age, self.until_age) if 0 < age < math.inf]
        return (*self.rate.dates, *(Dates(Moment("age", age)) for age in ages))

    @property
    def uses_age(self) -> bool:
        """True, as the limits are ages."""
        return True

    @property
    def closing_age(self) -> float:
        """The underlying closing age if it lies between the two ages, and otherwise infinity."""
        closes = self.from_age < self.rate.closing_age <= self.until_age
        return self.rate.closing_age if closes else math.inf

    def scaled(self, factor: float) -> Rate:
        """Scale the underlying rate, so that a table's own values are scaled."""
        return Between(self.rate.scaled(factor), self.from_age, self.until_age)


@dataclass(frozen=True)
class Sum(Rate):
    """The rate of a transition that has two independent causes."""

    first: Rate
    second: Rate

    def intensity(self, steps: Steps) -> Floats | None:
        """The sum of the two causes' intensities."""
        a, b = self.first.intensity(steps), self.second.intensity(steps)
        return b if a is None else a if b is None else a + b

    def mass(self, grid: Grid) -> Floats | None:
        """The probability that at least one of the causes acts at the end of each step."""
        a, b = self.first.mass(grid), self.second.mass(grid)
        return b if a is None else a if b is None else a + b - a * b

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates of both causes."""
        return (*self.first.dates, *self.second.dates)

    @property
    def uses_age(self) -> bool:
        """Whether either cause depends on age."""
        return self.first.uses_age or self.second.uses_age

    @property
    def uses_calendar(self) -> bool:
        """Whether either cause depends on calendar time."""
        return self.first.uses_calendar or self.second.uses_calendar

    def has_gaps(self, from_age: float) -> bool:
        """Whether either cause may lack a value from this age on."""
        return self.first.has_gaps(from_age) or self.second.has_gaps(from_age)

    @property
    def closing_age(self) -> float:
        """The earlier of the two causes' closing ages."""
        return min(self.first.closing_age, self.second.closing_age)

    @property
    def certain_age(self) -> float:
        """The first whole age within whose year either cause is certain."""
        return min(self.first.certain_age, self.second.certain_age)

    @property
    def mass_moments(self) -> tuple[Moment, ...]:
        """The times at which either cause has a single mass."""
        return (*self.first.mass_moments, *self.second.mass_moments)

    def scaled(self, factor: float) -> Rate:
        """Scale each cause in its own way."""
        return Sum(self.first.scaled(factor), self.second.scaled(factor))

    @property
    def uses_birth_year(self) -> bool:
        """Whether either cause is by year of birth."""
        return self.first.uses_birth_year or self.second.uses_birth_year

    @property
    def certain_moments(self) -> tuple[Moment, ...]:
        """The times at which a year of certain transition starts, for both causes."""
        return (*self.first.certain_moments, *self.second.certain_moments)

    def closing_ages(self, policies: Policies) -> Floats:
        """Return the earlier of the two causes' closing ages, for each life."""
        return np.minimum(self.first.closing_ages(policies), self.second.closing_ages(policies))

    def issue_ages(self, policies: Policies) -> list[Floats]:
        """Return the ages at issue of both causes."""
        return [*self.first.issue_ages(policies), *self.second.issue_ages(policies)]
