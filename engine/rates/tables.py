"""Rates from tables by attained age, policy year and calendar year."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Literal

import numpy as np

from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.grid.time_grid import Steps
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.products.dates import ISSUE, NEW_YEARS, Dates, Moment
from ultimo.engine.products.policies import Policies
from ultimo.engine.rates.base import CERTAIN, Rate, just_after


class _Fractional(IntEnum):
    """The assumptions within a year of age, under the names that a table gives them."""

    CONSTANT_FORCE = 0
    UNIFORM = 1
    LINEAR = 2


@dataclass(frozen=True, eq=False)
class Table(Rate):
    """Yearly probabilities or intensities, ``values[age, duration, year]``; NaN is a gap.

    Trailing axes may be left out. Rows are attained ages from ``first_age``, or one row for all
    ages if that is None. Columns are completed policy years, the last being ultimate. Layers are
    calendar years from ``first_year``, the last serving for later years. With ``by_birth`` they
    are years of birth instead, and a life born outside them has a gap or takes the ``nearest``.

    Within a year of age (of duration, if there are no ages) the ``fractional`` rule applies: a
    constant force, a uniform distribution of probabilities, or intensities linear between whole
    ages. ``after_last_age`` is ``close`` (a probability of 1 in the next year, unless the table
    ends with one), ``last`` (its last row goes on), ``zero`` or ``error``.
    """

    values: Floats
    first_age: int | None = 0
    kind: Literal["probability", "intensity"] = "probability"
    fractional: Literal["constant_force", "uniform", "linear"] = "constant_force"
    after_last_age: Literal["close", "last", "zero", "error"] = "close"
    first_year: int | None = None
    by_birth: bool = False
    other_birth_years: Literal["error", "nearest"] = "error"

    def __post_init__(self) -> None:
        """Copy the values with all three axes, and refuse values or options that do not fit."""
        require_one_of("kind", self.kind, "probability", "intensity")
        require_one_of("fractional", self.fractional, "constant_force", "uniform", "linear")
        require_one_of("after_last_age", self.after_last_age, "close", "last", "zero", "error")
        values: Floats = np.array(self.values, dtype=np.float64)
        if not 1 <= values.ndim <= 3 or np.isnan(values).all():
            raise ModelError("a table needs values by age, and at most duration and year besides")
        values = np.expand_dims(values, tuple(range(values.ndim, 3)))
        object.__setattr__(self, "values", values)
        highest = 1 if self.kind == "probability" else CERTAIN
        for extreme in (np.nanmin(values), np.nanmax(values)):
            require(f"a table's {self.kind}", float(extreme), 0, highest)
        if self.fractional == ("linear" if self.kind == "probability" else "uniform"):
            raise ModelError(f"the fractional rule '{self.fractional}' is not for a {self.kind}")
        if self.first_age is None and (len(values) > 1 or self.fractional == "linear"):
            raise ModelError("a table without ages has one row, and is not linear in age")
        require_one_of("other_birth_years", self.other_birth_years, "error", "nearest")
        if self.first_year is None and (values.shape[2] > 1 or self.by_birth):
            raise ModelError("a table by calendar year or year of birth needs its first year")

    def scaled(self, factor: float) -> "Table":
        """The values times ``factor``. A probability stays at most 1, and a closing 1 stays 1."""
        require("a rate's scale", factor, 0)
        return self.times(np.array(factor))

    def times(self, factors: Floats) -> "Table":
        """The values times ``factors``, which broadcast to [age, duration, year]."""
        if self.kind == "intensity":
            return replace(self, values=self.values * factors)
        closing = (self.values == 1) & (self.first_age is not None)
        return replace(self, values=np.where(closing, 1.0, np.minimum(self.values * factors, 1.0)))

    @property
    def ends_certain(self) -> bool:
        """Whether the last ultimate probability is 1."""
        return self.kind == "probability" and bool((self.values[-1, -1] == 1).all())

    @property
    def closing_age(self) -> float:
        """The age at the end of the year with a probability of 1; infinity unless it closes."""
        if self.first_age is None or self.after_last_age != "close":
            return math.inf
        return self.first_age + len(self.values) + (0 if self.ends_certain else 1)

    @cached_property
    def certain_age(self) -> float:
        """The first age at which some cell makes the transition certain, or infinity."""
        is_uniform = self.fractional == "uniform"
        rows = np.flatnonzero((self._cells >= (1 if is_uniform else CERTAIN)).any(axis=(1, 2)))
        return (
            math.inf if self.first_age is None or not len(rows) else self.first_age + int(rows[0])
        )

    @property
    def uses_age(self) -> bool:
        """Whether the rows are ages."""
        return self.first_age is not None

    @property
    def uses_calendar(self) -> bool:
        """Whether the table has layers by calendar year or by year of birth."""
        return self.first_year is not None

    @cached_property
    def steady_age(self) -> float:
        """The age after the last row that differs by calendar year, as where improvements end."""
        if self.first_age is None or self.first_year is None or self.by_birth:
            return super().steady_age
        varying = np.flatnonzero((self._cells != self._cells[..., :1]).any(axis=(1, 2)))
        last = int(varying.max(initial=-1))
        return math.inf if last == len(self._cells) - 1 else self.first_age + last + 1

    @property
    def uses_birth_year(self) -> bool:
        """Whether the layers are years of birth."""
        return self.by_birth

    def has_gaps(self, from_age: float) -> bool:
        """Whether a life of this age or older may reach a gap. A table by year always may."""
        return self.uses_calendar or from_age < self._whole_from

    def covers(self, policies: Policies) -> bool:
        """Whether the table has every cell from each policy's age and calendar year of issue on."""
        if self.first_year is None or self.by_birth:
            return super().covers(policies)
        is_recent = (policies.year - policies.duration).min() >= self.first_year
        return bool(is_recent and policies.issue_age.min() >= self._whole_from)

    @cached_property
    def _whole_from(self) -> float:
        """The age from which no row has a gap; infinity if the last one has."""
        gaps = np.flatnonzero(np.isnan(self._cells).any(axis=(1, 2)))
        if len(self._cells) - 1 in gaps:
            return math.inf
        return (
            -math.inf if self.first_age is None else self.first_age + int(gaps.max(initial=-1)) + 1
        )

    @cached_property
    def dates(self) -> tuple[Dates, ...]:
        """The birthdays, policy anniversaries and new years on which a life enters another cell."""
        by_age = self.first_age is not None
        years = self.values.shape[1] - 1 if by_age or self.fractional != "uniform" else math.inf
        dates = [Dates(ISSUE, 1, Moment("issue", years))] if years else []
        dates += [Dates(Moment("age"), 1)] if by_age else []
        dates += [NEW_YEARS] if self.uses_calendar and not self.by_birth else []
        steep = np.flatnonzero((self._cells > 0.5).any(axis=(1, 2)))
        if self.fractional == "uniform" and len(steep):
            # The intensity q / (1 - s q) has a pole near the end of such a year.
            clock, first = ("age", (self.first_age or 0) + steep[0]) if by_age else ("issue", 0)
            dates += [Dates(Moment(clock, first + 1 - 0.5**k), 1) for k in range(1, 9)]
        if not by_age and self.fractional != "uniform":
            certain = np.flatnonzero((self._cells >= CERTAIN).any(axis=(0, 2)))
            dates += [date for year in certain for date in just_after(ISSUE.later(int(year)))]
        return tuple(dates)

    @cached_property
    def _cells(self) -> Floats:
        """Intensities (probabilities under ``uniform``), and a last row for all later ages."""
        cells = self.values
        if self.first_age is not None:
            certain = 1.0 if self.kind == "probability" else CERTAIN
            later = {"close": certain, "last": cells[-1], "zero": 0.0, "error": np.nan}
            cells = np.concatenate([cells, np.empty_like(cells[:1])])
            cells[-1] = later[self.after_last_age]
        if self.kind == "probability" and self.fractional == "constant_force":
            with np.errstate(divide="ignore"):
                return np.minimum(-np.log1p(-cells), CERTAIN)
        return cells

    @cached_property
    def _flat(self) -> Floats:
        """The cells in one row, then the rate before the table and that of a closed step."""
        return np.append(self._cells, [np.nan, 0.0])

    def intensity(self, steps: Steps) -> Floats:
        """The intensities at the Gauss points, from each step's cell and the fractional rule."""
        model_points = len(steps.policies)
        # Positions at issue on the table's axes. Without ages, the first is the duration.
        row = np.zeros(model_points)
        if self.first_age is not None:
            row = steps.policies.issue_age - self.first_age
        layer = (
            np.zeros(model_points)
            if self.first_year is None
            else steps.issue_year - self.first_year
        )
        if self.first_year is not None and self.by_birth:
            layer, last = steps.policies.birth_year - self.first_year, self.values.shape[2] - 1
            is_nearest = self.other_birth_years == "nearest"
            layer = np.clip(layer, 0, last) if is_nearest else np.where(layer > last, -1.0, layer)
        out = np.empty((2, *steps.start.shape))
        table = (
            self._flat,
            self._cells.shape,
            _Fractional[self.fractional.upper()].value,  # Numba is slow to recognise an enum
            float(not self.by_birth),
        )
        _look_up(*table, row, layer, steps.start, steps.end, steps.open, out)
        return out


@kernel
def _look_up(
    flat: Floats,
    shape: tuple[int, ...],
    rule: int,
    layers_a_year: float,
    row: Floats,
    layer: Floats,
    start: Floats,
    end: Floats,
    used: Flags,
    out: Floats,
) -> None:
    """Write a table's intensities to ``out``, [point, step, model point].

    ``flat`` is ``Table._flat``, whose cells have this ``shape``. ``row`` and ``layer`` are each
    model point's positions at issue on the axes of age and year; the layer advances by
    ``layers_a_year``, which is 0 for years of birth. A step from the duration ``start`` to ``end``
    lies in one cell, which is found at its middle. Steps that are not ``used`` get 0.
    """
    rows, columns, layers = shape
    size, model_points = len(flat) - 2, start.shape[1]
    position = np.empty(model_points, dtype=np.int32)
    for n in range(start.shape[0]):
        early, late = out[0, n], out[1, n]
        for model_point in range(model_points):
            middle = 0.5 * (start[n, model_point] + end[n, model_point])
            i = min(np.floor(row[model_point] + middle), rows - 1.0)
            j = min(np.floor(middle), columns - 1.0)
            k = min(np.floor(layer[model_point] + layers_a_year * middle), layers - 1.0)
            cell = (i * columns + j) * layers + k if min(i, j, k) >= 0 else size
            position[model_point] = np.int32(cell if used[n, model_point] else size + 1)
        for model_point in range(model_points):
            early[model_point] = late[model_point] = flat[np.uint32(position[model_point])]
        for model_point in range(model_points if rule != _Fractional.CONSTANT_FORCE.value else 0):
            mean, tilt = early[model_point], 0.0
            length = end[n, model_point] - start[n, model_point]
            age = row[model_point] + start[n, model_point] + 0.5 * length
            share = age - np.floor(age)
            if rule == _Fractional.LINEAR.value and position[model_point] < size and age < rows - 2:
                slope = flat[position[model_point] + columns * layers] - mean
                mean, tilt = mean + slope * share, slope * length / math.sqrt(12)
            elif rule == _Fractional.UNIFORM.value and mean > 0:
                # The line with the same integrals as q / (1 - s q), plain and times s.
                u = length * mean / (1 - share * mean)
                if u > 2 - 1e-6:
                    mean = max(CERTAIN, 50 / length)
                else:
                    hazard = 2 * math.atanh(0.5 * u)
                    mean, tilt = hazard / length, math.sqrt(12) * (hazard / u - 1) / length
            early[model_point], late[model_point] = mean - tilt, mean + tilt
