"""Input files named in the valuation file."""

import codecs
import datetime
import hashlib
from typing import Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from ultimo.schemas.settings.date_formats import DateFormat, Pivot
from ultimo.schemas.settings.section import Name, Section
from ultimo.schemas.sql.grammar import Condition, Expression
from ultimo.schemas.tables import TableSchema

Position = Annotated[int, Field(strict=True, ge=1, le=10**9)]
Unit = Literal["fraction", "percent", "per_mille", "basis_points", "per_100000"]


def quarter_name(date: datetime.date) -> str:
    """A date's quarter as paths and keys spell it: 2026Q3."""
    return f"{date.year}Q{(date.month + 2) // 3}"


class TableFile(Section):
    """How to read a table in a file, whose path may contain ``{date}`` and ``{quarter}``.

    ``columns`` maps Ultimo's column names to the file's names or column numbers, and ``codes``
    the file's values to Ultimo's. ``where`` selects rows and ``derive`` computes columns, in SQL.
    The other keys are for what the file itself does not tell. ``date_format`` and ``year_pivot``
    apply to all dates, or are given column by column.
    """

    file: str
    columns: dict[str, str | Position] = Field(default_factory=dict)
    codes: dict[str, dict[str, str | float]] = Field(default_factory=dict)
    empty: tuple[str, ...] = ()

    sheet: str | None = None
    header_row: Annotated[int, Field(strict=True, ge=0, le=10**9)] | None = None
    first_row: Position | None = None
    last_row: Position | None = None
    encoding: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["day_first", "month_first"] | None = None
    date_format: DateFormat | dict[str, DateFormat] | None = None
    year_pivot: Pivot | dict[str, Pivot] | None = None

    where: Condition | None = None
    derive: dict[Name, Expression] = Field(default_factory=dict)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                codecs.lookup(name)
                "a".encode(name)
        except (LookupError, ValueError):
            raise ValueError('is no known encoding; give one such as "cp1252"') from None
        return name


class Source(TableFile):
    """A table that is read, checked against ``table_schema`` and stored before anything is valued.

    One that ``may_be_absent`` may also have no rows.
    """

    table_schema: ClassVar[TableSchema]
    not_for_reading: ClassVar[frozenset[str]] = frozenset()
    may_be_absent: ClassVar[bool] = False

    @property
    def input_name(self) -> str:
        """The name of the stored table; sources that are read alike share it."""
        reading = self.model_dump_json(exclude=set(self.not_for_reading), exclude_defaults=True)
        return f"{self.table_schema.name}-{hashlib.sha256(reading.encode()).hexdigest()[:8]}"
