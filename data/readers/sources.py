"""Reading each kind of source of the valuation file."""

from pathlib import Path

import polars as pl

from ultimo.data.readers.files import ROW, read_cells
from ultimo.data.readers.parsing import Parsed, parse, renamed
from ultimo.schemas.faults import InputError, fault, nearest, refuse
from ultimo.schemas.portfolio import amount_column, time_column
from ultimo.schemas.settings.rates import RateSource
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import Column

_VALUE_NAMES = ("value", "qx", "q", "mu", "rate")


def read_source(source: Source, path: Path) -> Parsed:
    """Read a table other than the portfolio."""
    cells = _cells(source, path, source.table_schema.columns)
    if isinstance(source, RateSource):
        cells = _long(cells, path)
    return parse(cells, source.table_schema.columns, path)


def portfolio_columns(settings: ValuationSettings) -> tuple[Column, ...]:
    """The standard columns, those that the products name, and the reporting dimensions."""
    columns = list(settings.portfolio.table_schema.columns)
    for product in settings.products.values():
        columns += map(amount_column, product.amount_columns)
        columns += map(time_column, product.time_columns)
    columns += (
        Column(n, pl.String, "", "A dimension", False) for n in settings.portfolio.dimensions
    )
    first = {column.name: column for column in reversed(columns)}
    return tuple(first[name] for name in dict.fromkeys(column.name for column in columns))


def read_portfolio(settings: ValuationSettings, path: Path) -> Parsed:
    source, columns = settings.portfolio, portfolio_columns(settings)
    cells = _cells(source, path, columns)
    refuse(
        fault(
            path, f"is a reporting dimension, but not in the file; {nearest(n, cells.columns)}", n
        )
        for n in source.dimensions
        if n not in (*cells.columns, *source.constants)
    )
    known = [column.name for column in columns]
    refuse(
        fault(path, f"has a constant, but is no portfolio column; {nearest(name, known)}", name)
        for name in source.constants
        if name not in known
    )
    absent = {n: pl.lit(value) for n, value in source.constants.items() if n not in cells.columns}
    return parse(cells.with_columns(**absent), columns, path)


def _cells(source: Source, path: Path, columns: tuple[Column, ...]) -> pl.DataFrame:
    known = [column.name for column in columns]
    refuse(
        fault(path, f"is mapped, but is no column of this table; {nearest(name, known)}", name)
        for name in source.columns
        if name not in known
    )
    cells = renamed(read_cells(path), source.columns, path)
    if cells.is_empty():
        raise InputError(fault(path, "has no rows"))
    return cells


def _long(cells: pl.DataFrame, path: Path) -> pl.DataFrame:
    """One value a row, from one column of values, one for each sex, or one for each duration."""
    keys = [name for name in cells.columns if name in (ROW, "age", "duration", "year", "sex")]
    if single := [name for name in _VALUE_NAMES if name in cells.columns]:
        return cells.select(*keys, value=single[0])
    if {"male", "female"} <= set(cells.columns):
        by_sex = cells.rename({"male": "M", "female": "F"})
        return by_sex.unpivot(["M", "F"], index=keys, variable_name="sex").drop_nulls("value")
    if durations := [name for name in cells.columns if name.isdecimal() or name == "ultimate"]:
        long = cells.unpivot(durations, index=keys, variable_name="duration").drop_nulls("value")
        return long.with_columns(pl.col("duration").replace("ultimate", None))
    raise InputError(fault(path, "has no column of values; name it with columns = { value = ... }"))
