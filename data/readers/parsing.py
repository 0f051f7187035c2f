"""From a file's cells to declared columns. Nothing is coerced: what does not parse is a fault."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ultimo.data.readers.files import ROW
from ultimo.schemas.faults import InputError, fault, nearest, refuse, row_faults
from ultimo.schemas.tables import Column

_EXPECTED = {
    pl.Float64: "must be a number",
    pl.Int64: "must be a whole number",
    pl.Date: "must be a date such as 2026-09-30",
}


@dataclass(frozen=True)
class Parsed:
    """A table with its ``row`` numbers. A cell that did not parse is empty and among ``faults``."""

    frame: pl.DataFrame
    faults: tuple[pl.DataFrame, ...] = ()


def renamed(cells: pl.DataFrame, mapping: Mapping[str, str], path: Path) -> pl.DataFrame:
    """Give the file's columns the names that ``mapping`` has for them."""
    present = [name for name in cells.columns if name != ROW]
    refuse(
        fault(path, f"is not in the file; {nearest(theirs, present)}", theirs)
        for theirs in mapping.values()
        if theirs not in present
    )
    mapped = cells.with_columns(**{ours: pl.col(theirs) for ours, theirs in mapping.items()})
    return mapped.drop(set(mapping.values()) - set(mapping))


def parse(cells: pl.DataFrame, columns: Iterable[Column], path: Path) -> Parsed:
    """Convert the declared columns; an optional one that the file lacks is empty."""
    columns = list(columns)
    unused = set(cells.columns) - {ROW, *(column.name for column in columns)}
    refuse(
        fault(path, f"is missing; map it under 'columns' ({nearest(c.name, unused)})", c.name)
        for c in columns
        if c.required and c.name not in cells.columns
    )
    parsed, faults = [cells[ROW]], []
    for column in columns:
        if column.name not in cells.columns:
            parsed.append(
                pl.repeat(None, len(cells), dtype=column.dtype, eager=True).alias(column.name)
            )
            continue
        given = _trimmed(cells[column.name])
        parsed.append(_convert(given, column, path))
        if parsed[-1].null_count() > given.null_count():
            rows = cells.filter(parsed[-1].is_null() & given.is_not_null())
            faults.append(row_faults(path, rows, column.name, _EXPECTED[column.dtype]))
    return Parsed(pl.DataFrame(parsed), tuple(faults))


def _trimmed(values: pl.Series) -> pl.Series:
    if values.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return values
    return values.cast(pl.String).str.strip_chars().replace("", None)


def _convert(values: pl.Series, column: Column, path: Path) -> pl.Series:
    dtype, is_text = values.dtype, values.dtype == pl.String
    if dtype == column.dtype or values.null_count() == len(values):
        return values.cast(column.dtype, strict=False)
    if column.dtype == pl.String and (
        dtype.is_numeric() or dtype.is_temporal() or dtype == pl.Boolean
    ):
        whole = dtype.is_float() and (values % 1 == 0).all()
        return (values.cast(pl.Int64) if whole else values).cast(pl.String)
    if column.dtype == pl.Date and is_text:
        return values.str.extract(r"^(\d{4}-\d\d-\d\d)$").str.to_date("%Y-%m-%d", strict=False)
    if column.dtype == pl.Date and dtype == pl.Datetime:
        return values.dt.date()
    if column.dtype.is_numeric() and (is_text or dtype.is_numeric()):
        numbers = values.cast(pl.Float64, strict=False)
        if column.dtype == pl.Float64:
            return numbers
        return numbers.set((numbers % 1 != 0).fill_null(False), None).cast(pl.Int64, strict=False)
    raise InputError(
        fault(
            path, f"holds {dtype}, but {_EXPECTED.get(column.dtype, 'must be text')}", column.name
        )
    )
