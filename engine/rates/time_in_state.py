"""Rates that depend on the time since the state was entered, such as recovery from a claim."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.grid.time_grid import Steps
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.dates import ONSET, Dates, Moment
from ultimo.engine.products.policies import Policies
from ultimo.engine.rates.base import Rate
from ultimo.engine.rates.laws import Makeham
from ultimo.engine.rates.tables import Table


@dataclass(frozen=True, eq=False)
class ByTimeInState(Rate):
    """The intensity ``values[age, k]`` exp(b_k x + c_k u), after u years in the state at age x.

    Period k of a spell begins after ``starts[k]`` years, and the last one goes on. Its slopes b_k
    and c_k are in ``per_age`` and ``per_year``, and 0 if those are empty. The rows of ``values``
    are whole ages from ``first_age``, the last serving for all later ones, or there is one row for
    all ages; NaN is a gap. The first ``select_periods`` periods are read at the age at onset, and
    the others at the attained age. All of this multiplies the ordinary rate ``times``, if given.
    """

    starts: tuple[float, ...]
    values: Floats
    first_age: int | None = None
    select_periods: int = 0
    per_age: tuple[float, ...] = ()
    per_year: tuple[float, ...] = ()
    times: Rate | None = None

    def __post_init__(self) -> None:
        """Copy the values as [age, period], and refuse periods and slopes that do not fit them."""
        values = np.atleast_2d(np.array(self.values, dtype=np.float64))
        object.__setattr__(self, "values", values)
        if not self.starts or self.starts[0] != 0 or not (np.diff(self.starts) > 0).all():
            raise ModelError("the periods in a state must start at 0, and in rising order")
        sizes = {values.shape[1], *(len(own) for own in (self.per_age, self.per_year) if own)}
        if sizes != {len(self.starts)} or (self.first_age is None and len(values) > 1):
            raise ModelError("a rate by time in a state needs one value for each age and period")
        if self.first_age is not None and (self.per_age or self.per_year or self.times):
            raise ModelError("a rate by time in a state with rows by age has no slopes or times")
        if self.first_age is None and (self.select_periods or np.isnan(values).any()):
            raise ModelError("a rate by time in a state without ages needs a value in each period")
        require("a rate by time in a state", float(np.nanmin(values)), 0)
        for slope in self.per_age:
            require("the slope by age", slope, -1, 1)
        for slope in self.per_year:
            require("the slope by time in the state", slope, -1000, 1000)
        if self.times is not None and parts_by_time_in_state(self.times):
            raise ModelError("factors by time in a state cannot multiply another such rate")

    @classmethod
    def log_linear(cls, periods: Sequence[tuple[float, float, float, float]]) -> "ByTimeInState":
        """The law exp(a + b x + c u), from each period's start in years, a, b and c."""
        starts, a, b, c = zip(*periods, strict=True)
        for level in a:
            require("a", level, high=100)
        return cls(starts, np.exp(a), per_age=b, per_year=c)

    @property
    def coverage(self) -> Rate:
        """An ordinary rate that has a gap at each age for which this one has no value at all."""
        if self.first_age is None:
            return self.times or Makeham(0.0)
        rows = np.where(np.isnan(self.values).all(axis=1), np.nan, 0.0)
        return Table(rows, self.first_age, "intensity", after_last_age="last")

    def gaps_within(self, issue_ages: Floats, policies: Policies) -> "ByTimeInState | None":
        """The rate that is 1 where this one has a gap, or None if no policy's ages reach one."""
        if self.first_age is None:
            return None
        gaps = np.vstack([np.ones(len(self.starts)), np.isnan(self.values)])
        onsets = policies.parameters.get(ONSET, policies.duration)
        youngest = (issue_ages + np.fmin(onsets, np.maximum(policies.duration, 0.0))).min()
        ends = np.array([youngest + NUDGE, (issue_ages + policies.term).max() - NUDGE])
        first, last = np.clip(ends - self.first_age + 1, 0, len(gaps) - 1).astype(np.int64)
        if not gaps[first : last + 1].any():
            return None
        return ByTimeInState(self.starts, gaps, self.first_age - 1, self.select_periods)

    def intensity(self, steps: Steps) -> Floats:
        """Refuse, as there is no one intensity at a time; ``engine.spells`` reads this rate."""
        raise ModelError("a rate by time in a state cannot be used here; give one by age")

    @property
    def dates(self) -> tuple[Dates, ...]:
        """When the present spell enters each period, the birthdays, and the dates of ``times``."""
        dates = [Dates(Moment(ONSET, start)) for start in self.starts[1:]]
        dates += [] if self.first_age is None else [Dates(Moment("age"), 1)]
        return (*dates, *(self.times.dates if self.times else ()))

    @property
    def uses_calendar(self) -> bool:
        """Whether the rate that is multiplied depends on calendar time."""
        return self.times is not None and self.times.uses_calendar

    @property
    def uses_birth_year(self) -> bool:
        """Whether the rate that is multiplied is by year of birth."""
        return self.times is not None and self.times.uses_birth_year

    @property
    def closing_age(self) -> float:
        """The closing age of the rate that is multiplied, if no factor is 0."""
        is_kept = self.times is not None and bool((self.values > 0).all())
        return self.times.closing_age if self.times and is_kept else super().closing_age


def with_factors(rate: Rate, starts: tuple[float, ...], factors: Sequence[float]) -> Rate:
    """A rate times a factor for each period in the state, which begins after ``starts`` years."""
    own = ByTimeInState(starts, np.array(factors))
    if not parts_by_time_in_state(rate):
        return replace(own, times=rate)
    if not isinstance(rate, ByTimeInState):
        inner = {name: with_factors(part, starts, factors) for name, part in inner_rates(rate)}
        return replace(rate, **inner)  # type: ignore[type-var]
    merged = np.unique(np.round([*starts, *rate.starts], 12))
    old, new = (np.searchsorted(s, merged + NUDGE) - 1 for s in (rate.starts, starts))
    return replace(
        rate,
        starts=tuple(map(float, merged)),
        values=np.where(own.values[:, new] > 0, rate.values[:, old] * own.values[:, new], 0.0),
        select_periods=int((old < rate.select_periods).sum()),
        per_age=rate.per_age and tuple(rate.per_age[k] for k in old),
        per_year=rate.per_year and tuple(rate.per_year[k] for k in old),
    )


def inner_rates(rate: Rate) -> Iterator[tuple[str, Rate]]:
    """The rates that a rate is made from, by the name of their field."""
    if not is_dataclass(rate):
        return
    for field in fields(rate):
        if isinstance(own := getattr(rate, field.name), Rate):
            yield field.name, own


def parts_by_time_in_state(rate: Rate) -> list[ByTimeInState]:
    """The parts of a rate that depend on the time in the state, however they are wrapped."""
    if isinstance(rate, ByTimeInState):
        return [rate]
    return [part for _, own in inner_rates(rate) for part in parts_by_time_in_state(own)]


def with_parts(rate: Rate, change: Callable[[ByTimeInState], Rate]) -> Rate:
    """The rate with each of its ``parts_by_time_in_state`` replaced, in that order."""
    if isinstance(rate, ByTimeInState):
        return change(rate)
    if not parts_by_time_in_state(rate):
        return rate
    changed = {name: with_parts(own, change) for name, own in inner_rates(rate)}
    return replace(rate, **changed)  # type: ignore[type-var]
