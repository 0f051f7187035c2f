"""Rates that treat a life as older or younger than it is."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.grid.time_grid import Grid, Steps
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.policies import PerPolicy, Policies
from ultimo.engine.rates.base import SUDDEN, Derived, Rate
from ultimo.engine.rates.tables import Table

LARGEST_SHIFT = 50.0

_S = TypeVar("_S", bound=Steps)


class AgeShift(ABC):
    """The years that are added to each life's age. A shift above 0 makes the life older.

    It may depend only on what is among ``Policies.model_point_columns``.
    """

    uses_birth_year = False

    @abstractmethod
    def of(self, policies: Policies) -> Floats:
        """Return the shift of each policy, or NaN for a policy that has none."""

    @property
    @abstractmethod
    def least(self) -> float:
        """A finite number that no shift is below."""

    def applied_to(self, policies: Policies) -> Policies:
        """Return the policies at their shifted ages, with their years of birth unchanged."""
        years = np.nan_to_num(self.of(policies))
        return replace(
            policies,
            issue_age=policies.issue_age + years,
            age_rounding=policies.age_rounding + years,
        )


@dataclass(frozen=True)
class ConstantShift(AgeShift):
    """The same shift for all lives."""

    years: float

    def __post_init__(self) -> None:
        """Refuse a shift of more than ``LARGEST_SHIFT`` years either way."""
        require("age_shift", self.years, -LARGEST_SHIFT, LARGEST_SHIFT)

    def of(self, policies: Policies) -> Floats:
        """Return the shift once for each policy."""
        return np.full(len(policies), float(self.years))

    @property
    def least(self) -> float:
        """The shift itself."""
        return self.years


@dataclass(frozen=True, eq=False)
class ShiftByBirthYear(AgeShift):
    """A shift for each year of birth from ``first_year``. NaN marks a year that has none."""

    years: Floats
    first_year: int

    uses_birth_year = True

    def __post_init__(self) -> None:
        """Copy the shifts as an array, and refuse any of more than ``LARGEST_SHIFT`` years."""
        object.__setattr__(self, "years", np.array(self.years, dtype=np.float64))
        require("age_shift", float(np.nanmax(np.abs(self.years))), 0, LARGEST_SHIFT)

    def of(self, policies: Policies) -> Floats:
        """Look up each policy's year of birth."""
        place = policies.birth_year - self.first_year
        if np.isnan(place).any():
            raise ModelError("an age shift is by year of birth: give the year of the valuation")
        inside = (place >= 0) & (place < len(self.years))
        return np.where(inside, self.years[np.where(inside, place, 0).astype(np.int64)], np.nan)

    @property
    def least(self) -> float:
        """The lowest shift of the table."""
        return float(np.nanmin(self.years))


@dataclass(frozen=True)
class ShiftByPolicy(AgeShift):
    """A shift that each policy has of its own, such as years added for poor health."""

    years: PerPolicy

    def of(self, policies: Policies) -> Floats:
        """Return each policy's own shift."""
        return policies.number(self.years)

    @property
    def least(self) -> float:
        """The lowest shift that a policy may have."""
        return -LARGEST_SHIFT


def age_shifted(rate: Rate, shift: AgeShift | float) -> Rate:
    """Return the rate that gives a life aged x what ``rate`` gives at x plus the shift.

    A table that is shifted by whole years stays a table, so it can still be improved as one.
    """
    if not isinstance(shift, AgeShift):
        shift = ConstantShift(shift)
    if not rate.uses_age or shift == ConstantShift(0):
        return rate
    if isinstance(rate, Table) and isinstance(shift, ConstantShift) and not shift.years % 1:
        return replace(rate, first_age=(rate.first_age or 0) - int(shift.years))
    return AgeShifted(rate, shift)


@dataclass(frozen=True, kw_only=True)
class _ShiftedAge(Moment):
    """The time at which a life's age, with these ``shifts`` added, reaches ``years``."""

    shifts: tuple[AgeShift, ...]

    def duration(self, policies: Policies) -> Floats:
        """Return the moment as time since issue, for each policy."""
        shift = sum(np.nan_to_num(own.of(policies)) for own in self.shifts)
        return self.years - (policies.issue_age + shift)


@dataclass(frozen=True)
class AgeShifted(Derived):
    """A rate that is taken at each life's shifted age. Duration and calendar are not shifted."""

    shift: AgeShift

    def intensity(self, steps: Steps) -> Floats | None:
        """Return the intensities at the shifted ages, and NaN for lives without a shift."""
        return self._known(self.rate.intensity(self._shifted(steps)), steps)

    def mass(self, grid: Grid) -> Floats | None:
        """Return the masses at the shifted ages, and NaN for lives without a shift."""
        return self._known(self.rate.mass(self._shifted(grid)), grid)

    def _shifted(self, steps: _S) -> _S:
        shifted = copy.copy(steps)  # keeps the cached properties, none of which is by age
        object.__setattr__(shifted, "policies", self.shift.applied_to(steps.policies))
        return shifted

    def _known(self, values: Floats | None, steps: Steps) -> Floats | None:
        """Put NaN in the open steps of the lives that have no shift."""
        missing = np.isnan(self.shift.of(steps.policies))
        if values is None or not missing.any():
            return values
        return np.where(steps.open & missing, np.nan, values)

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates of the rate, of which those by age move with each life's shift."""
        dates = list(self.rate.dates)
        if np.isfinite(closing := self.rate.closing_age):
            # The model marks the start of the closing year only for the least shift.
            dates.append(Dates(Moment("age", closing - 1 + SUDDEN)))
        return tuple(
            replace(own, first=self._moved(own.first), last=self._moved(own.last)) for own in dates
        )

    @property
    def mass_moments(self) -> tuple[Moment, ...]:
        """The times of the rate's single masses, moved with each life's shift."""
        return tuple(map(self._moved, self.rate.mass_moments))

    @property
    def certain_moments(self) -> tuple[Moment, ...]:
        """The times at which a certain transition starts, moved with each life's shift."""
        return tuple(map(self._moved, self.rate.certain_moments))

    @property
    def certain_age(self) -> float:
        """The age of certain transition for the lives with the least shift."""
        return self.rate.certain_age - self.shift.least

    def _moved(self, moment: Moment) -> Moment:
        """The ``Moment`` at which the shifted age reaches that of ``moment``, if that is an age."""
        if moment.clock != "age":
            return moment
        earlier = moment.shifts if isinstance(moment, _ShiftedAge) else ()
        return _ShiftedAge("age", moment.years, shifts=(*earlier, self.shift))

    @property
    def uses_calendar(self) -> bool:
        """Whether the rate or its shift needs the year of the valuation."""
        return self.rate.uses_calendar or self.shift.uses_birth_year

    @property
    def uses_birth_year(self) -> bool:
        """Whether the rate or its shift is by year of birth."""
        return self.rate.uses_birth_year or self.shift.uses_birth_year

    def has_gaps(self, from_age: float) -> bool:
        """Tell whether some life may lack a shift, or a rate at its shifted age."""
        is_constant = isinstance(self.shift, ConstantShift)
        return not is_constant or self.rate.has_gaps(from_age + self.shift.least)

    @property
    def closing_age(self) -> float:
        """The closing age of the lives with the least shift, which is the latest."""
        return self.rate.closing_age - self.shift.least

    def closing_ages(self, policies: Policies) -> Floats:
        """Return each life's own closing age."""
        shifted = self.shift.applied_to(policies)
        return self.rate.closing_ages(shifted) - (shifted.issue_age - policies.issue_age)

    def issue_ages(self, policies: Policies) -> list[Floats]:
        """Return the shifted ages at issue."""
        return self.rate.issue_ages(self.shift.applied_to(policies))

    def scaled(self, factor: float) -> Rate:
        """Scale the rate that is shifted, so that a table's own values are scaled."""
        return AgeShifted(self.rate.scaled(factor), self.shift)
