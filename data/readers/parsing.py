"""From a file's cells to declared columns. Nothing is coerced: what does not parse is a fault."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import polars as pl

from ultimo.data.frames import by_distinct, is_plain
from ultimo.data.readers.dates import DateColumn, Order, date_column
from ultimo.data.readers.grid import ROW, TYPED, spelling, trimmed
from ultimo.data.readers.headers import Table
from ultimo.data.readers.numbers import Decimal, NumberColumn
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.tallies import Tally
from ultimo.schemas.faults import InputError, fault, nearest, refuse, row_faults
from ultimo.schemas.settings.date_formats import as_strptime
from ultimo.schemas.settings.sources import TableFile
from ultimo.schemas.tables import Column

_T = TypeVar("_T")

_MALE = (
    "m male males man men mand maend mænd mann manner männer maenner männlich homme hommes masculin"
)
_FEMALE = (
    "f female females woman women w k kvinde kvinder frau frauen weiblich femme femmes féminin"
)
SEXES = {**dict.fromkeys(_MALE.split(), "M"), **dict.fromkeys(_FEMALE.split(), "F")}
"""Sexes by their words in lower case. Numbers are not here: 1 is male in some offices only."""

_NO_SHARES = ("money", "years", "months", "policies")
BLANK_WORDS = r"(?i)^(n/?a|null|none|\\N|[-.?])$"


def parse(
    cells: pl.DataFrame,
    columns: Iterable[Column],
    table: Table,
    source: TableFile,
    words: Mapping[str, Mapping[str, str]] | None = None,
) -> Parsed:
    """Convert the declared columns; one that ``cells`` lacks is empty.

    ``words`` gives for a column the right spelling of each word, by its ``spelling``.
    """
    columns = list(columns)
    cells, faults = _without_nan(cells, table, source)
    given = {c.name: prepared(cells[c.name], c, source, table) for c in columns if c.name in cells}
    parser = _Parser(table, source, {"sex": SEXES, **(words or {})})
    for column in columns:
        if column.name in given and given[column.name].dtype == pl.String:
            if column.dtype.is_numeric():
                parser.numbers[column.name] = NumberColumn(given[column.name])
            elif column.dtype == pl.Date:
                parser.dates[column.name] = date_column(given[column.name], source, column.name)
    parsed = {ROW: cells[ROW]}
    first = [cell for n in (*parser.numbers, *parser.dates) for cell in given[n].head(1) if cell]
    if len(first) > 1 and not any(map(str.isdigit, "".join(first))):
        table.saw("whether this is the file's first row", True, False)
        if len(cells) > 1:
            rule = "has words for all its numbers; if they are units, set first_row = "
            rule += str(cells[ROW][1])
            faults.append(row_faults(table.path, cells.select(ROW).head(1), None, rule))
    parser.note_spellings()
    for column in columns:
        name = column.name
        parsed[name] = pl.repeat(None, len(cells), dtype=column.dtype, eager=True)
        if name not in given:
            continue
        try:
            parsed[name], rule = parser.convert(given[name], column)
        except InputError as error:
            faults.append(error.faults)
            continue
        if parsed[name].null_count() > given[name].null_count():
            shown = {ROW: cells[ROW], **{n: parsed[n] for n in parsed if n == "policy_id"}}
            rows = pl.DataFrame({**shown, name: given[name]})
            rows = rows.filter(parsed[name].is_null() & given[name].is_not_null())
            rows = rows.with_columns(pl.col(name).cast(pl.String).str.strip_prefix(TYPED))
            faults.append(row_faults(table.path, rows, name, _with_remedy(rule, name)))
    return Parsed(
        pl.DataFrame(parsed),
        (*table.faults, *faults),
        (*table.notes, *parser.notes),
        left_out=table.left_out,
        currencies=frozenset(own.currency for own in parser.numbers.values() if own.currency),
    )


def refuse_unknown_codes(source: TableFile, table: Table, known: Sequence[str]) -> None:
    """Refuse ``codes`` that are given for a column which is not among the ``known``."""
    refuse(
        fault(table.path, f"has codes, but is no column of this table; {nearest(n, known)}", n)
        for n in source.codes
        if n not in known
    )


def _without_nan(
    cells: pl.DataFrame, table: Table, source: TableFile
) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    """NaN in a typed column may be a failed calculation: it is empty only if the user says so."""
    names = [own.name for own in cells if own.dtype.is_float() and own.is_nan().any()]
    refused = [] if "nan" in map(str.lower, source.empty) else names
    rule = 'is not a number; use null for an empty value, or set empty = ["NaN"]'
    faults = [row_faults(table.path, cells.filter(pl.col(n).is_nan()), n, rule) for n in refused]
    return cells.with_columns(pl.col(names).fill_nan(None)), faults


def _with_remedy(rule: str, name: str) -> pl.Expr:
    remedy = pl.format(f'{rule}; if it stands for no value, set empty = ["{{}}"]', name)
    return pl.when(pl.col(name).str.contains(BLANK_WORDS)).then(remedy).otherwise(pl.lit(rule))


def prepared(values: pl.Series, column: Column, source: TableFile, table: Table) -> pl.Series:
    """Trim a column's text, apply the user's ``codes``, and blank the words under ``empty``."""
    codes = source.codes.get(column.name)
    if values.dtype in (pl.String, pl.Categorical, pl.Enum):
        if not table.separator:  # a grid is trimmed already
            values = by_distinct(values, trimmed)
    elif column.name == "policy_id" and values.dtype.is_integer() and not (codes or source.empty):
        return values  # its digits need none of the care that text does
    elif values.dtype.is_numeric() and (codes or not column.dtype.is_numeric()):
        values = number_as_text(values)
    if values.dtype != pl.String or not (codes or source.empty):
        return values
    mark = TYPED if column.dtype.is_numeric() else ""
    changes: dict[str, str | None] = dict.fromkeys(word.lower() for word in source.empty)
    for old, new in (codes or {}).items():
        changes[old.lower()] = (new or None) if isinstance(new, str) else f"{mark}{new:.15g}"
    lower = values.str.strip_prefix(TYPED).str.to_lowercase()
    changed = lower.replace_strict(changes, default=None, return_dtype=pl.String)
    return changed.zip_with(lower.is_in(list(changes)).fill_null(False), values)


def number_as_text(values: pl.Series) -> pl.Series:
    """Write numbers as a workbook's grid has them: whole ones as digits, others marked as typed."""
    text = values.cast(pl.String)
    if not values.dtype.is_float():
        return text
    # Beyond 2^53 a float has lost digits, and is marked as a workbook's number is.
    whole = ((values % 1 == 0) & (values.abs() < 2**53)).fill_null(False)
    return values.cast(pl.Int64, strict=False).cast(pl.String).zip_with(whole, TYPED + text)


def _only(choices: Iterable[_T | None]) -> _T | None:
    """Return the one value that all choices other than None agree on, or else None."""
    found = set(choices) - {None}
    return found.pop() if len(found) == 1 else None


@dataclass
class _Parser:
    """Converts a file's columns. What one leaves in doubt, the file's others may settle."""

    table: Table
    source: TableFile
    words: Mapping[str, Mapping[str, str]]
    numbers: dict[str, NumberColumn] = field(default_factory=dict)
    dates: dict[str, DateColumn] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def note_spellings(self) -> None:
        """Have a piece of a file note all that the reading of its numbers and dates depends on."""
        self.table.saw("decimal", self.source.decimal)
        self.table.saw("date_order", self.source.date_order)
        for dates in self.dates.values():
            self.table.saw_spelling(dates)
        for numbers in self.numbers.values():
            self.table.saw_spelling(numbers)
            self.table.saw("currency sign", *numbers.signs)
            if numbers.takes_infinity:
                self.table.saw("whether all numbers are plain", True, False)

    def convert(self, values: pl.Series, column: Column) -> tuple[pl.Series, str]:
        """The column's values, and the rule that a cell breaks if it has become null."""
        name, dtype = column.name, values.dtype
        if values.null_count() == len(values):
            return pl.repeat(None, len(values), dtype=column.dtype, eager=True), ""
        if column.dtype == pl.String and dtype.is_integer():
            return values.cast(pl.String), ""
        if column.dtype == pl.String and (dtype in (pl.String, pl.Boolean) or dtype.is_temporal()):
            rule = "has been lost in a spreadsheet; format the column as text and export again"
            return by_distinct(values.cast(pl.String), lambda texts: self._text(texts, name)), rule
        if column.dtype == pl.Date and name in self.dates:
            return self._dates(name)
        if column.dtype == pl.Date and dtype in (pl.Date, pl.Datetime):
            return values.dt.date(), ""
        if column.dtype.is_numeric() and (name in self.numbers or dtype.is_numeric()):
            rule = "must be a number" if column.dtype.is_float() else "must be a whole number"
            if name in self.numbers:
                decimal = self._decimal(column)
                if decimal == "comma" or self.numbers[name].has_doubts:
                    self.table.saw("decimal", decimal)
                values = self.numbers[name].values(decimal, shares=column.unit not in _NO_SHARES)
                if self.numbers[name].votes["comma" if decimal == "point" else "point"]:
                    rule += f" with a decimal {decimal}, by the setting decimal or the other rows"
            values = values.cast(pl.Float64)
            if column.dtype.is_integer():
                values = values.set((values % 1 != 0).fill_null(False), None)
            return values.cast(column.dtype, strict=False), rule
        if dtype == column.dtype:
            return values, ""
        wanted = {pl.String: "text", pl.Date: "dates"}.get(column.dtype, "numbers")
        raise InputError(fault(self.table.path, f"holds {dtype}, but must hold {wanted}", name))

    def _text(self, values: pl.Series, name: str) -> pl.Series:
        """Normalise text and its known spellings; null where a spreadsheet has destroyed it."""
        needs_care = not is_plain(values)
        if needs_care and values.str.contains(r'[^ -~]|^="').any():
            foreign = values.filter(values.str.contains(r"[^ -~]"))
            if self.table.encoding and len(foreign):
                note = (
                    f"is not UTF-8 and was read as {self.table.encoding}, which gives "
                    f"'{foreign[0]}' in {name}; if that is wrong, set encoding"
                )
                self.notes.append(Tally.once(f"parse: {name}", note))
            values = values.str.replace(r'^="(.*)"$', "${1}").str.normalize("NFC")
            values = values.set(
                values.str.contains(rf"^{TYPED}(\d{{16}}|.*e\+)").fill_null(False), None
            )
            values = values.str.strip_prefix(TYPED)
        if needs_care and name == "policy_id":
            # A spreadsheet shows a long number so, and saves what it shows.
            lost = values.str.contains(r"^\d[.,]\d+E\+\d\d$|^#(N/A|[A-Z/0]+[!?])$")
            if lost.any():
                values = values.set(lost.fill_null(False), None)
        if spellings := self.words.get(name):
            found = {
                word: spellings.get(spelling(word), word) for word in values.drop_nulls().unique()
            }
            changes = {old: new for old, new in found.items() if old != new}
            values = values.replace(changes) if changes else values
        return values

    def _decimal(self, column: Column) -> Decimal:
        """Settle a column's decimal mark: by the setting, its cells, its bounds or its peers."""
        own = self.numbers[column.name]
        if settled := self.source.decimal or own.shown:
            return settled
        if not own.has_doubts:
            return "point"
        example = own.in_doubt[0]
        marks = _only(own.in_doubt.str.contains(",", literal=True))
        if marks is not None and column.high is not None and column.high < 1000:
            return "comma" if marks else "point"
        others = [*self.numbers.values()]
        others += (peer for peer in self.table.peers if isinstance(peer, NumberColumn))
        if settled := _only(other.shown for other in others):
            return settled
        # A program that separates with commas and writes 100000 does not also write 1.250 for 1250.
        by_program = any(other.has_ungrouped_thousands for other in others)
        if marks is False and self.table.separator == "," and by_program:
            return "point"
        rule = 'may have a decimal mark or a thousands mark; set decimal = "point" or "comma"'
        raise InputError(fault(self.table.path, rule, column.name, example))

    def _dates(self, name: str) -> tuple[pl.Series, str]:
        """Settle the order of day and month; return the dates, and the rule for a bad cell."""
        own = self.dates[name]
        order: Order | None = self.source.date_order or own.shown
        peers = (peer for peer in self.table.peers if isinstance(peer, DateColumn))
        order = order or _only(other.shown for other in (*self.dates.values(), *peers))
        mixed = all(own.votes.values()) and not self.source.date_order
        if (order is None or mixed) and own.in_doubt:
            rule = (
                'may have the day or the month first; set date_order = "day_first" or "month_first"'
            )
            raise InputError(fault(self.table.path, rule, name, own.in_doubt))
        if own.has_serials:
            note = f"has numbers in {name}, which were read as Excel's days since 1900"
            self.notes.append(Tally.once(f"parse: {name}", note))
        rule = "must be a date with a four-digit year, such as 2026-09-30"
        if own.format:
            rule = f"must be a date in the date_format {own.format.replace('{', '(')}"
            if "%y" in as_strptime(own.format) and not own.pivot:
                rule = "has a two-digit year; set year_pivot to the first year that it may mean"
                raise InputError(fault(self.table.path, rule, name, own.cells.drop_nulls()[0]))
        elif not own.pivot:
            rule += "; for other spellings set date_format, and for two-digit years year_pivot"
        if order and own.votes["month_first" if order == "day_first" else "day_first"]:
            rule = f"must be a date, {order.replace('_', ' ')} as by date_order or the other rows"
        return own.values(order or "day_first"), rule
