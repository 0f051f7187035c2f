"""From stored rate tables to the engine's."""

import numpy as np
import polars as pl

from ultimo.engine.arrays import Floats
from ultimo.engine.guards import ModelError
from ultimo.engine.rates.improvement import Improvement
from ultimo.engine.rates.tables import Table
from ultimo.schemas.settings.rates import TableRate


def rate_table(rows: pl.DataFrame, spec: TableRate, is_mortality: bool) -> Table:
    """One sex's rows as a table by attained age. Only mortality closes unless told otherwise."""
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
            rows = rows.with_columns(pl.col("age") + pl.col("duration").fill_null(0))
    values, first_age, first_year = _cube(rows)
    after = spec.after_last_age or ("close" if is_mortality else "error")
    return Table(values, first_age, spec.kind, spec.fractional, after, first_year)


def improvement(rows: pl.DataFrame, base_year: float) -> Improvement:
    if rows["age"].has_nulls() or rows["duration"].null_count() < len(rows):
        raise ModelError("improvements are by age, or by age and year")
    values, first_age, first_year = _cube(rows)
    if np.isnan(values).any():
        raise ModelError("the improvements skip an age or a year")
    return Improvement(values[:, 0], base_year, first_age or 0, first_year)


def _cube(rows: pl.DataFrame) -> tuple[Floats, int | None, int | None]:
    """Values [age, duration, year] with NaN for gaps, and the first age and year if they vary."""
    if 0 < rows["year"].null_count() < len(rows):
        raise ModelError("some rows have a year and some have none")
    first_age, first_year = rows.select(pl.col("age", "year").min()).row(0)
    ultimate = pl.col("duration").max().fill_null(-1) + 1
    places = rows.select(
        (pl.col("age") - pl.col("age").min()).fill_null(0),
        pl.col("duration").fill_null(ultimate),
        (pl.col("year") - pl.col("year").min()).fill_null(0),
    ).to_numpy()
    values = np.full(places.max(axis=0) + 1, np.nan)
    values[tuple(places.T)] = rows["value"].to_numpy()
    return values, first_age, first_year
