"""Improvement of rates with calendar time."""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.grid.time_grid import Steps
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.vector_math import exp
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.rates.age_shifts import AgeShifted
from ultimo.engine.rates.base import Derived, Rate
from ultimo.engine.rates.tables import Table

_YEARS = np.arange(1900, 2300)
_BIRTH_YEARS = np.arange(1850, 2200)


@dataclass(frozen=True, eq=False)
class Improvement:
    """Yearly reductions R of a rate, ``values[age]`` or ``values[age, year]``.

    Ages count from ``first_age`` and years from ``first_year``; outside them the nearest value
    applies. The rate to improve is that of ``base_year``, and R of year y leads from y - 1 to y.
    With ``by_birth`` a table's rate at age x is that of the year of birth plus x.
    """

    values: Floats
    base_year: float
    first_age: int = 0
    first_year: int | None = None
    by_birth: bool = False

    def __post_init__(self) -> None:
        """Copy the values as [age, year], and refuse a base year or reduction out of range."""
        values = np.array(self.values, dtype=np.float64)
        object.__setattr__(self, "values", values.reshape(len(values), -1))
        require("base_year", self.base_year, _YEARS[0], _YEARS[-1])
        for extreme in (values.min(), values.max()):
            require("an improvement", float(extreme), -0.5, 0.5)

    def fading_into(self, target: "Improvement", start: int, end: int) -> "Improvement":
        """Return the improvement that turns into ``target`` between two years after the base year.

        The force of improvement, -ln(1 - R), is this one's up to year ``start`` + 1 and then moves
        in equal steps to the target's, which it reaches in year ``end`` + 1. The mean force over
        n years then gives this one the weight G(n) of the table DAV 2004 R.
        """
        if self.values.shape != target.values.shape or self.first_age != target.first_age:
            raise ModelError("an improvement and its target must have the same ages")
        if self.values.shape[1] > 1 or not 0 < start < end < len(_YEARS):
            raise ModelError("fade_years must increase, and are for improvements by age only")
        share = np.clip((np.arange(end + 2) - start - 1) / (end - start), 0, 1)
        values = 1 - (1 - self.values) ** (1 - share) * (1 - target.values) ** share
        return replace(self, values=values, first_year=int(self.base_year))

    def applied_to(self, rate: Rate) -> Rate:
        """The improved rate.

        A table of probabilities, or any table under a scale by year, steps each 1 January:
        q(x, y) = q(x) (1 - R(x))^(y - base_year). Other rates improve continuously, with R linear
        between whole ages.
        """
        by_year = self.values.shape[1] > 1
        table = rate.rate if isinstance(rate, AgeShifted) else rate
        if isinstance(table, Table) and (by_year or self.by_birth or table.kind == "probability"):
            if not isinstance(rate, AgeShifted):
                return self._stepwise(table)
            if len(self.values) > 1 or self.by_birth:
                raise ModelError(
                    "a table can be improved by true age only if all its lives have the same shift "
                    "of whole years; give age_shift a case for each, or shift the improved table"
                )
            return replace(rate, rate=self._stepwise(table))
        if by_year or self.by_birth:
            raise ModelError(
                "improvements by calendar year, or at birthdays, apply to a table only"
            )
        return _Improved(rate, self)

    def _stepwise(self, table: Table) -> Table:
        """The improved table, with a layer for each calendar year or year of birth."""
        if table.uses_calendar or table.first_age is None or self.base_year % 1:
            raise ModelError(
                "yearly improvements need a whole base year, and a table by age without years"
            )
        ages = table.first_age + np.arange(len(table.values))
        rows = np.clip(ages - self.first_age, 0, len(self.values) - 1)
        columns = np.clip(_YEARS - (self.first_year or 0), 0, self.values.shape[1] - 1)
        total = np.log1p(-self.values[np.ix_(rows, columns)]).cumsum(axis=1)
        factors = np.exp(total - total[:, [int(self.base_year) - _YEARS[0]]])
        if self.by_birth:
            reached = np.clip(_BIRTH_YEARS + ages[:, None] - _YEARS[0], 0, len(_YEARS) - 1)
            factors = np.take_along_axis(factors, reached, axis=1)
        first_year = int((_BIRTH_YEARS if self.by_birth else _YEARS)[0])
        layered = replace(table, first_year=first_year, by_birth=self.by_birth)
        return layered.times(factors[:, None, :])


@dataclass(frozen=True)
class _Improved(Derived):
    """An intensity that improves continuously: times (1 - R(x))^(t - base_year) at time t."""

    by: Improvement

    def intensity(self, steps: Steps) -> Floats:
        intensity = self.rate.intensity(steps)
        if intensity is None:
            raise ModelError("only an intensity can be improved")
        ages = self.by.first_age + np.arange(len(self.by.values))
        reduction = self.by.values[:, 0]
        if len(ages) > 1:
            reduction = np.interp(steps.points + steps.policies.issue_age, ages, reduction)
        years = steps.points + (steps.issue_year - self.by.base_year)
        return intensity * exp(np.log1p(-reduction) * years)

    @property
    def dates(self) -> tuple[Dates, ...]:
        return (*self.rate.dates, Dates(Moment("age"), 1))

    @property
    def uses_age(self) -> bool:
        return True

    @property
    def uses_calendar(self) -> bool:
        return True
