"""Building the engine's rate tables, improvements and age shifts from stored rows."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import polars as pl

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.rates.age_shifts import ShiftByBirthYear
from ultimo.engine.rates.improvement import Improvement
from ultimo.engine.rates.tables import Table
from ultimo.schemas.limits import RATE_VALUES
from ultimo.schemas.settings.rates import FlatImprovement, ImprovementSpec, TableRate
from ultimo.schemas.settings.sources import Source

Ending = Literal["close", "last", "zero", "error"]

_OLD_AGE, _OLD_AGE_RATE = 95, 0.25
"""A mortality table that ends below both is an extract, and nobody dies of its ending."""


def rate_table(rows: pl.DataFrame, spec: TableRate, is_mortality: bool) -> Table:
    """Build a table by attained age from the stored rows of one sex and class.

    Central rates become probabilities, q = m / (1 + m / 2), if deaths are uniform over the year,
    and are otherwise taken as intensities.
    """
    rows = by_attained_age(rows, spec)
    if is_mortality:
        rows = without_padding(rows, spec)
    values, first_age, first_year = _cube(rows)
    kind: Literal["probability", "intensity"] = "probability"
    if spec.kind == "central_rate" and spec.fractional == "uniform":
        values = np.minimum(values / (1 + values / 2), 1.0)
    elif spec.kind in ("intensity", "central_rate"):
        kind = "intensity"  # under a constant force, m is that force
    if spec.kind == "central_rate" and spec.fractional == "linear":
        raise ModelError("the fractional rule 'linear' is for intensities at whole ages")
    after = ending(rows, spec, is_mortality)
    by_birth = first_year is not None and is_flagged(rows, "by_birth")
    if spec.other_birth_years != "error" and not by_birth:
        raise ModelError("other_birth_years has no effect, as the table is not by year of birth")
    if by_birth and kind == "probability" and is_mortality:
        # A cohort that has died out before the table's last age has no further rows.
        extinct = np.logical_or.accumulate(values == 1, axis=0)
        values = np.where(extinct & np.isnan(values), 1.0, values)
    years = first_year, by_birth, spec.other_birth_years
    return Table(values, first_age, kind, spec.fractional, after, *years)


def is_flagged(rows: pl.DataFrame, flag: str) -> bool:
    """Tell whether a stored table has a flag set. Tables of earlier releases lack the flags."""
    return flag in rows and bool(rows[flag].any())


def with_ultimate(select: pl.DataFrame, ultimate: pl.DataFrame, spec: TableRate) -> pl.DataFrame:
    """Join a select table and the ultimate rates that are kept apart from it."""
    if select["duration"].has_nulls():
        raise ModelError(f"ultimate is for select rates alone, and {spec.file} has ultimate rates")
    if ultimate["duration"].is_not_null().any() or ultimate["age"].has_nulls():
        raise ModelError("the table under ultimate must be by age, and not by duration")
    if spec.ultimate and spec.ultimate.kind != spec.kind:
        raise ModelError(f'the table under ultimate must also be of kind "{spec.kind}"')
    return pl.concat([select, ultimate], how="diagonal")


def by_attained_age(rows: pl.DataFrame, spec: TableRate) -> pl.DataFrame:
    """Return a table's rows with ``age`` as the attained age.

    Select rows that are labelled by age at issue have their duration added. A select table that
    does not say how it is labelled is refused.
    """
    by_age = rows["age"].null_count() < len(rows)
    if by_age and rows["age"].has_nulls():
        raise ModelError("some rows have an age and some have none")
    if by_age and rows["duration"].null_count() < len(rows):
        if spec.select_age is None:
            raise ModelError(
                'a select table needs select_age = "issue" or "attained": '
                "the age that labels its select rows"
            )
        if spec.select_age == "issue":
            return rows.with_columns(pl.col("age") + pl.col("duration").fill_null(0))
    return rows


def without_padding(rows: pl.DataFrame, spec: TableRate) -> pl.DataFrame:
    """Drop the zeros after a mortality table's last rate, which would make a life immortal."""
    if spec.after_last_age == "zero":
        return rows
    age = pl.col("age")
    last = age.filter(pl.col("value") > 0).max()
    return rows.filter((age <= last.over("duration", "year").fill_null(last)).fill_null(True))


def ending(rows: pl.DataFrame, spec: TableRate, is_mortality: bool) -> Ending:
    """Return the rule for ages beyond a table's last.

    Unless ``after_last_age`` gives one, a mortality table that reaches old age closes, and for any
    other table such an age is an error.
    """
    if spec.after_last_age or not is_mortality:
        return spec.after_last_age or "error"
    age = pl.col("age")
    old = (age >= _OLD_AGE) | ((age == age.max()) & (pl.col("value") >= _OLD_AGE_RATE))
    return "close" if rows.select(old.any()).item() else "error"


def improvement(spec: ImprovementSpec, rows_of: Callable[[Source], pl.DataFrame]) -> Improvement:
    """Build an improvement. ``rows_of`` gives a stored table's rows for one sex and class."""
    by_birth = spec.steps == "birthday"
    if isinstance(spec, FlatImprovement):
        yearly = -np.expm1(-spec.yearly) if spec.form == "exponential" else spec.yearly
        return Improvement(np.array([yearly]), spec.base_year, by_birth=by_birth)
    rows = rows_of(spec)
    exponential = spec.form == "exponential" if spec.form else is_flagged(rows, "exponential")

    def built(rows: pl.DataFrame) -> Improvement:
        by_age = not rows["age"].has_nulls() and rows["duration"].is_null().all()
        if not by_age or is_flagged(rows, "by_birth"):
            raise ModelError("improvements are by age, or by age and calendar year")
        values, first_age, first_year = _cube(rows)
        if np.isnan(values).any():
            raise ModelError("the improvements skip an age or a year")
        reductions = -np.expm1(-values[:, 0]) if exponential else values[:, 0]
        return Improvement(reductions, spec.base_year, first_age or 0, first_year, by_birth)

    if spec.target is None and spec.fade_years is None:
        return built(rows)
    if spec.target is None or spec.fade_years is None:
        raise ModelError("an improvement takes target and fade_years together")
    return built(rows).fading_into(built(rows_of(spec.target)), *spec.fade_years)


def shift_by_birth_year(rows: pl.DataFrame) -> ShiftByBirthYear:
    """Build an age shift from one sex's rows, each of which is for a span of years of birth."""
    first, last = rows.select(pl.col("birth_year").min(), pl.col("last_birth_year").max()).row(0)
    years = np.full(last - first + 1, np.nan)
    for start, end, shift in rows.select("birth_year", "last_birth_year", "shift").iter_rows():
        span = years[start - first : end - first + 1]
        if not np.isnan(span).all():
            raise ModelError(f"the age shifts have one for a sex and one for both, in {start}")
        span[:] = shift
    return ShiftByBirthYear(years, first)


def _cube(rows: pl.DataFrame) -> tuple[Floats, int | None, int | None]:
    """Return values [age, duration, year] with NaN for gaps, and the first age and year."""
    if 0 < rows["year"].null_count() < len(rows):
        raise ModelError("some rows have a year and some have none")
    first_age, first_year = rows.select(pl.col("age", "year").min()).row(0)
    ultimate = pl.col("duration").max().fill_null(-1) + 1
    places = rows.select(
        (pl.col("age") - pl.col("age").min()).fill_null(0),
        pl.col("duration").fill_null(ultimate),
        (pl.col("year") - pl.col("year").min()).fill_null(0),
    ).to_numpy()
    shape = places.max(axis=0) + 1
    if shape.prod() > RATE_VALUES:
        raise ModelError(
            f"the table spans {shape.prod():,} cells, above the limit of {RATE_VALUES:,}"
        )
    if len(np.unique(np.ravel_multi_index(tuple(places.T), shape))) < len(places):
        raise ModelError("the table has a rate for one sex and another for both, at the same age")
    values = np.full(shape, np.nan)
    values[tuple(places.T)] = rows["value"].to_numpy()
    return values, first_age, first_year if shape[2] > 1 else None
