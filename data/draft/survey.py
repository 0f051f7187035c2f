"""What an extract contains: its columns, their values, and the role that each seems to have."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import polars as pl

from ultimo.data.draft.usual_names import OWN, role_of
from ultimo.data.readers.dates import DateColumn
from ultimo.data.readers.extract.cells import read_column
from ultimo.data.readers.grid import key
from ultimo.data.readers.headers import Table
from ultimo.data.readers.numbers import NumberColumn
from ultimo.data.readers.parsing import BLANK_WORDS, SEXES
from ultimo.schemas.faults import InputError, listed
from ultimo.schemas.settings.sources import TableFile

DATE_ROLES = ("birth_date", "issue_date", "maturity_date", "premium_end_date", "exit_date")
NUMBER_ROLES = (
    *(name for name, column in OWN.items() if column.dtype.is_numeric()),
    *("age", "duration", "term_months", "premium_months", "technical_rate"),
)
_CLASS_ROLES = ("product", "sex", "status", "currency", "frequency", "smoker")
_MOST_CLASSES = 2_000
_SUPERSEDED_BY = {
    "age": ("birth_date", "issue_age"),
    "duration": ("issue_date", "duration_months"),
    "term_months": ("term_years",),
    "premium_months": ("premium_years",),
}
_STATES = ("alive", "active", "disabled")


@dataclass(frozen=True)
class FileColumn:
    """A column of the extract, with its ``number`` from 1 and its ``cells`` as text.

    ``is_typed`` says that the file stores numbers or dates as such, so no spelling is in doubt.
    """

    name: str
    number: int
    cells: pl.Series
    is_typed: bool

    @cached_property
    def distinct(self) -> pl.Series:
        """The distinct values in order, without the empty one."""
        return self.cells.drop_nulls().unique().sort()

    @cached_property
    def filled(self) -> pl.Series:
        """The distinct values without words such as NULL, which stand for no value."""
        return self.distinct.filter(~self.distinct.str.contains(BLANK_WORDS))

    @cached_property
    def classes(self) -> dict[str, int]:
        """The number of rows with each value. Values that differ in case only are one."""
        rows = self.cells.drop_nulls().to_frame("value")
        groups = rows.group_by(lower=pl.col("value").str.to_lowercase())
        counted = groups.agg(pl.col("value").first(), pl.len()).sort("lower")
        return dict(counted.select("value", "len").iter_rows())

    @cached_property
    def numbers(self) -> pl.Series:
        """The ``filled`` values as numbers, or null. An unclear decimal mark is taken as a point.

        They serve to propose settings, and are never valued.
        """
        column = NumberColumn(self.filled)
        return column.values(column.shown or "point")

    @property
    def has_numbers(self) -> bool:
        """Whether at least half of the values are numbers."""
        return self.numbers.null_count() * 2 <= len(self.numbers)

    @property
    def may_have_dates(self) -> bool:
        """Whether at least half of the values are dates, or have enough digits to be."""
        digits = self.filled.str.count_matches(r"\d") >= 4
        return int(digits.sum()) * 2 >= len(digits)

    @property
    def description(self) -> str:
        """A few words on the contents, which quote text only if it is a class of several rows."""
        empty = self.cells.null_count()
        ending = f"; {empty:,} empty" if empty else ""
        if self.filled.is_empty():
            return "empty"
        if len(self.distinct) <= min(8, (len(self.cells) - empty) * 2 / 3):
            return listed(value[:20] for value in self.distinct) + ending
        some = self.filled.head(200)
        dates = DateColumn(some.filter(some.str.len_chars() > 7), pivot=1950)
        if max(dates.values(order).count() for order in dates.votes) * 2 > len(some):
            return "dates" + ending
        if self.has_numbers:
            spelt = self.filled.filter(self.numbers.is_not_null())
            order = self.numbers.drop_nulls().arg_sort()
            return " to ".join(dict.fromkeys([spelt[order[0]], spelt[order[-1]]])) + ending
        return "text" + ending

    @property
    def tally(self) -> str:
        """The values with their numbers of rows, such as "IF (120), SU (3)"."""
        counts = [f"{value} ({rows:,})" for value, rows in self.classes.items()]
        empty = self.cells.null_count()
        return listed([*counts, *([f"empty ({empty:,})"] if empty else [])], 30)


def file_columns(table: Table, source: TableFile) -> list[FileColumn]:
    """Read each column that has a name as text. One of lists or the like is left empty."""
    columns, schema = [], table.frame.collect_schema()
    for number, name in enumerate(table.names, 1):
        if name:
            try:
                cells = read_column(table, source, number, "text")[0]
            except InputError:
                rows = len(table.cells({}, allow_none=True))
                cells = pl.repeat(None, rows, dtype=pl.String, eager=True)
            dtype = schema[str(number)]
            columns.append(FileColumn(name, number, cells, dtype.is_float() or dtype.is_temporal()))
    return columns


@dataclass(frozen=True)
class Survey:
    """An extract's ``columns``, and the one that is proposed for each of the ``roles``.

    ``rivals`` has, for a role, the names of the other columns that might have it.
    """

    table: Table
    columns: list[FileColumn]
    roles: dict[str, FileColumn]
    rivals: dict[str, list[str]]

    @classmethod
    def of(cls, table: Table, source: TableFile) -> Self:
        """Give roles to a table's columns by their names, where their values do not contradict."""
        columns = file_columns(table, source)
        ranked = [(found, column) for column in columns if (found := _role(column))]
        roles: dict[str, FileColumn] = {}
        rivals: dict[str, list[str]] = {}
        for (role, _), column in sorted(ranked, key=lambda pair: pair[0][1]):
            if roles.setdefault(role, column) is not column:
                rivals.setdefault(role, []).append(column.name)
        for role, better in _SUPERSEDED_BY.items():
            if roles.keys() & better:
                roles.pop(role, None)
        if "status" not in roles:
            roles.pop("exit_date", None)
        first = columns[0]
        is_free = all(column is not first for column in roles.values())
        if is_free and len(first.distinct) == len(first.cells) > 1:
            roles.setdefault("policy_id", first)
        return cls(table, columns, roles, rivals)

    @property
    def unused(self) -> list[FileColumn]:
        """The columns that have no role."""
        taken = {column.number for column in self.roles.values()}
        return [column for column in self.columns if column.number not in taken]

    def reference(self, column: FileColumn) -> str | int:
        """Return a column's name, or its number if another column has the same name."""
        alike = sum(key(other.name) == key(column.name) for other in self.columns)
        return column.name if alike == 1 else column.number


def _role(column: FileColumn) -> tuple[str, int] | None:
    """The role and rank that a column's name suggests and its values allow, or else its values'."""
    found, few = role_of(column.name), column.distinct.head(20).str.to_lowercase()
    if found is None:
        is_sex = len(few) < 20 and {SEXES.get(word) for word in few} == {"M", "F"}
        return ("sex", 1 << 30) if is_sex else None
    role, rank = found
    if role == "state" and not few.is_in(_STATES).all():
        # The column is a status, or else a part of an address.
        is_status = any(re.match("active|in.?force|laps|surr", word) for word in few)
        return ("status", 1 << 30) if is_status else None
    if rank == 0:
        return found
    if role in DATE_ROLES:
        fits = column.may_have_dates
    elif role in NUMBER_ROLES:
        fits = column.has_numbers
    else:
        fits = role not in _CLASS_ROLES or len(column.distinct) <= _MOST_CLASSES
    return found if fits and len(column.filled) else None
