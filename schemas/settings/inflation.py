"""A basis's price inflation, and the limits of a payment that follows it."""

from typing import Annotated, Any, Literal, Self

import polars as pl
from pydantic import Discriminator, Field, Tag, model_validator

from ultimo.schemas.settings.section import Section
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.tables import Column, Rule, TableSchema

INFLATION_LIMIT = 0.5
"""The most by which prices may change in a year. A larger number is taken for a percentage."""

YearlyRate = Annotated[float, Field(strict=True, ge=-INFLATION_LIMIT, le=INFLATION_LIMIT)]

INFLATION = TableSchema(
    "inflation",
    "The inflation of one year.",
    (
        Column(
            "year", pl.Int64, "year", "Calendar year, or year from the valuation", True, 1, 2500
        ),
        Column("rate", pl.Float64, "per year", "Effective rate, in the source's unit"),
    ),
    (Rule("year", "repeats another row's year", pl.col("year").is_unique()),),
)


class InflationFile(Source):
    """Inflation by consecutive calendar years, or by years from the valuation date, from 1.

    With ``quotes = "spot"`` a rate is the average from the valuation date to the end of its year.
    """

    table_schema = INFLATION
    not_for_reading = frozenset({"unit", "quotes"})

    unit: Literal["fraction", "percent"] = "fraction"
    quotes: Literal["yearly", "spot"] = "yearly"


class IndexationSettings(Section):
    """The least and the most by which an indexed payment rises on an anniversary."""

    floor: YearlyRate | None = None
    cap: YearlyRate | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.floor is not None and self.cap is not None and self.cap < self.floor:
            raise ValueError("cap must be at least floor")
        return self


def _form(value: Any) -> str:
    """The tag of a setting that may be a table, a list or a plain value."""
    if isinstance(value, dict | Section):
        return "<table>"
    return "<list>" if isinstance(value, list | tuple) else "<plain>"


InflationSpec = Annotated[
    Annotated[YearlyRate, Tag("<plain>")]
    | Annotated[tuple[YearlyRate, ...], Field(min_length=1, max_length=500), Tag("<list>")]
    | Annotated[InflationFile, Tag("<table>")],
    Discriminator(_form),
]
IndexationSpec = Annotated[
    Annotated[bool, Tag("<plain>")] | Annotated[IndexationSettings, Tag("<table>")],
    Discriminator(
        _form,
        custom_error_type="kind",
        custom_error_message="must be true, false, or a table of floor and cap",
    ),
]
