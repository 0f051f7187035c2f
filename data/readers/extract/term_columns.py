"""The columns that settings vary by, as text in which numbers are spelt plainly."""

from dataclasses import replace

import polars as pl

from ultimo.data.readers.extract.cells import Codes, read_column
from ultimo.data.readers.grid import ROW, TYPED
from ultimo.data.readers.headers import Table
from ultimo.data.readers.numbers import NumberColumn
from ultimo.data.readers.parsing import number_as_text
from ultimo.schemas.settings.sources import TableFile

_CODE = r"^\d+([eE]\d+)?$"
"""Digits stay as they are: 01 is a code, and so may 1E5 be."""


def plain_text(values: pl.Series) -> pl.Series:
    """Parsed values as text, with 12 in place of 12.0."""
    if not values.dtype.is_float():
        return values.cast(pl.String)
    return number_as_text(values).str.strip_prefix(TYPED)


def term_text(
    table: Table, source: TableFile, number: int, codes: Codes | None
) -> tuple[pl.Series, pl.DataFrame]:
    """A column's cells as text after the ``codes``, and the faults of those that were lost.

    If most of its distinct cells are numbers, those get a decimal point and no other marks.
    """
    text, faults = read_column(table, source, number, "text", codes)
    if table.frame.collect_schema()[str(number)].is_numeric():
        return text, faults
    rows = table.cells({str(number): number}, allow_none=True).with_columns(text=text)
    distinct = rows.filter(~text.str.contains(_CODE)).unique("text", maintain_order=True)
    if distinct.is_empty():
        return text, faults
    every = NumberColumn(text.drop_nulls().unique())
    is_number = every.values("point").is_not_null() | every.values("comma").is_not_null()
    if len(kinds := is_number.filter(~every.cells.str.contains(_CODE)).unique()):
        table.saw(f"whether {table.names[number - 1]} has numbers", *kinds)
    if is_number.sum() * 2 < len(is_number):
        return text, faults
    few = replace(table, frame=distinct.lazy(), peers=(*table.peers, every))
    numbers, _ = read_column(few, source, number, "number", codes)
    plain = plain_text(numbers).fill_null(distinct["text"])
    return text.replace(distinct["text"], plain), faults.sort(ROW)
