"""A small table of figures, formatted alike in the report and in the terminal."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

COUNT = "count"
"""In place of a format: whole numbers where the column's are all whole."""


@dataclass(frozen=True, eq=False)
class Listing:
    """A titled table for people to read.

    ``formats`` gives a column's number format; other floats are money, all with the same decimals.
    With ``has_total``, the last row is set apart as a total.
    """

    title: str
    frame: pl.DataFrame
    note: str = ""
    formats: Mapping[str, str] = field(default_factory=dict)
    has_total: bool = False

    @property
    def header(self) -> list[str]:
        """The column headings."""
        return self.frame.columns

    @property
    def is_number(self) -> list[bool]:
        """For each column, whether it is numeric and so aligned to the right."""
        return [dtype.is_numeric() for dtype in self.frame.dtypes]

    def cells(self) -> list[list[str]]:
        """Return the rows with each value formatted as text."""
        money = [c for c in self.frame if c.dtype.is_float() and c.name not in self.formats]
        plain = money_format(max((abs(v) for column in money for v in column if v), default=0.0))
        formats = []
        for column in self.frame:
            wanted = self.formats.get(column.name, plain if column.dtype.is_float() else "")
            if wanted == COUNT:
                wanted = "z,.0f" if (column % 1 == 0).all() else "z,.2f"
            formats.append(wanted)
        return [
            [_cell(value, form) for value, form in zip(row, formats, strict=True)]
            for row in self.frame.iter_rows()
        ]


def money_format(largest: float) -> str:
    """Choose a format by the largest amount: whole units for a book, and decimals for less."""
    return f"z,.{0 if largest >= 2e6 else 2 if largest >= 100 else 4 if largest >= 1 else 6}f"


def whole_sum(name: str) -> pl.Expr:
    """Sum a column, giving null if any cell is empty, as a partial sum would mislead."""
    return pl.when(~pl.col(name).has_nulls()).then(pl.sum(name))


def with_total(frame: pl.DataFrame) -> pl.DataFrame:
    """Append a row of the numeric columns' sums, labelled "Total" in the first column."""
    sums = [whole_sum(column.name) for column in frame if column.dtype.is_numeric()]
    total = frame.select(pl.lit("Total").alias(frame.columns[0]), *sums)
    return pl.concat([frame, total], how="diagonal")


def words(name: str) -> str:
    """Turn a name such as ``market_value`` into a heading such as "Market value"."""
    return name[:1].upper() + name[1:].replace("_", " ")


def _cell(value: object, form: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else format(value, form)
