"""Reading some columns of a table, each as the file that it comes from spells it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.dates import date_column
from ultimo.data.readers.grid import ROW, TYPED, key
from ultimo.data.readers.headers import Table
from ultimo.data.readers.numbers import NumberColumn
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.parsing import parse
from ultimo.data.readers.tallies import Tally
from ultimo.schemas.faults import InputError, all_faults, fault, nearest, refuse, row_faults
from ultimo.schemas.settings.sources import TableFile
from ultimo.schemas.sql.terms import Kind
from ultimo.schemas.tables import Column

Codes = Mapping[str, str | float]

_CELLS = "cells"
_DTYPES: dict[Kind, type[pl.DataType]] = {"number": pl.Float64, "date": pl.Date}
_TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "ja", "j", "wahr", "oui", "vrai"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "nein", "nej", "falsch", "non", "faux"), False),
}
_SAMPLE = 2_000


def column_number(table: Table, name: str, named_by: str) -> int:
    """The number of a column that the key ``named_by`` needs. A missing one is a fault."""
    if (number := table.find(name)) is None:
        remedy = nearest(name, {*filter(None, table.names), *table.derived})
        rule = f"is named by {named_by}, but is not in the file; {remedy}"
        raise InputError(fault(table.path, rule, name))
    return number


def parse_columns(
    table: Table,
    source: TableFile,
    found: Mapping[str, int],
    columns: Sequence[Column],
    supplied: Mapping[str, pl.Expr] | None = None,
    words: Mapping[str, Mapping[str, str]] | None = None,
) -> Parsed:
    """Parse the ``found`` columns and the ``supplied`` values. Other ``columns`` are empty."""
    cells = table.cells(found, allow_none=True).with_columns(**supplied or {})
    joined = {name: table.sides[k] for name, k in found.items() if k in table.sides}
    own = _by_our_names(source, table, found)
    parsed = parse(cells.drop(joined), columns, table, own, words)
    for side in {side.rows: side for side in joined.values()}.values():
        theirs = [column for column in columns if joined.get(column.name) is side]
        spelt = _by_our_names(side.source, table, found, {**side.source.codes, **source.codes})
        more = parse(cells, theirs, replace(side.table, faults=(), notes=()), spelt, words)
        # The rows are the extract's, so their faults are too until they are traced back.
        file = pl.when(pl.col(ROW).is_null()).then("file").otherwise(pl.lit(str(table.path)))
        parsed = replace(
            parsed,
            frame=parsed.frame.with_columns(more.frame),
            faults=(*parsed.faults, *(faults.with_columns(file=file) for faults in more.faults)),
            notes=(*parsed.notes, *more.notes),
        )
    places = [*found.items(), *((table.names[k - 1], k) for k in table.sides)]
    borrowed = (
        table.frame.select(
            pl.col(ROW).cast(pl.Int64),
            column=pl.lit(name),
            side_file=pl.lit(str(table.sides[k].table.path)),
            side_row=pl.col(table.sides[k].rows).cast(pl.Int64),
        )
        for name, k in dict(places[::-1]).items()
        if k in table.sides
    )
    return replace(parsed, borrowed=tuple(borrowed), given=frozenset(cells.columns))


def _by_our_names(
    source: TableFile, table: Table, found: Mapping[str, int], codes: object = None
) -> TableFile:
    """The source with the file's own name for each column, which its date keys may go by."""
    names = {ours: table.names[number - 1] for ours, number in found.items()}
    return source.model_copy(update={"columns": names, "codes": codes or source.codes})


def read_column(
    table: Table, source: TableFile, number: int, kind: Kind, codes: Codes | None = None
) -> tuple[pl.Series, pl.DataFrame]:
    """A column's values as a ``kind``, and the faults of its cells that are none and so null.

    A fault of the whole column, such as a decimal mark that is in doubt, is raised.
    """
    name = table.names[number - 1]
    column = Column(_CELLS, _DTYPES.get(kind, pl.String), "", "")
    aliases = [own for own, k in {**source.columns, **table.derived}.items() if k in (name, number)]
    spelt = date_column(pl.Series(), _source_of(table, source, number), name, *aliases)
    keys = {"codes": {_CELLS: codes} if codes else {}, "columns": {}}
    dated = {"date_format": spelt.format, "year_pivot": spelt.pivot}
    reading = _source_of(table, source, number).model_copy(update={**keys, **dated})
    home = table.sides[number].table if number in table.sides else table
    cells = table.cells({_CELLS: number}, allow_none=True)
    parsed = parse(cells, [column], replace(home, faults=()), reading)
    values, faults = parsed.frame[_CELLS], list(parsed.faults)
    if kind == "truth":
        text, values = values, values.str.to_lowercase().replace_strict(_TRUTHS, default=None)
        values = values.cast(pl.Boolean)
        unread = parsed.frame.filter(text.is_not_null() & values.is_null())
        faults.append(row_faults(table.path, unread, _CELLS, "must be true or false"))
    if kind == "number" and len(wild := parsed.frame.filter(~values.is_finite())):
        faults.append(row_faults(table.path, wild, _CELLS, "must be a finite number"))
        values = values.set(~values.is_finite().fill_null(True), None)
    found = all_faults(faults).with_columns(column=pl.lit(name))
    refuse([found.filter(pl.col(ROW).is_null())])
    return values, found.with_columns(file=pl.lit(str(table.path)))


def _source_of(table: Table, source: TableFile, number: int) -> TableFile:
    return table.sides[number].source if number in table.sides else source


def kind_of(table: Table, source: TableFile, number: int, *, is_quantity: bool = False) -> Kind:
    """What a column holds, by most of its cells. Digits with a leading zero are codes."""
    kind = _kind_of(table, source, number, is_quantity)
    table.saw(f"kind of {table.names[number - 1]}" + " as a quantity" * is_quantity, kind)
    return kind


def _kind_of(table: Table, source: TableFile, number: int, is_quantity: bool) -> Kind:
    dtype = table.frame.collect_schema()[str(number)]
    if dtype in (pl.Date, pl.Datetime, pl.Boolean):
        return "truth" if dtype == pl.Boolean else "date"
    every = read_column(table, source, number, "text")[0].drop_nulls()
    text = every.gather_every(len(every) // _SAMPLE + 1)
    own, name = _source_of(table, source, number), table.names[number - 1]
    dates = date_column(text, own, name)
    is_stated = isinstance(own.date_format, dict) and key(name) in map(key, own.date_format)
    is_date = dates.values("day_first").is_not_null() | dates.values("month_first").is_not_null()
    # Any five digits could be Excel's number for a day.
    is_date &= ~text.str.contains(rf"^{TYPED}?\d{{1,5}}([.,]\d+)?$")
    if is_stated or is_date.sum() > len(text) / 2:
        return "date"
    if is_quantity or dtype.is_numeric() or text.is_empty():
        return "number"
    numbers = NumberColumn(text)
    is_number = numbers.values("point").is_not_null() | numbers.values("comma").is_not_null()
    are_codes = every.str.contains(r"^(0\d+|\d{16,})$").any()
    return "number" if is_number.sum() > len(text) / 2 and not are_codes else "text"


def cell_faults(path: Path, rows: pl.DataFrame, name: str, rule: str | pl.Expr) -> pl.DataFrame:
    """A fault for the ``cell`` of each of ``rows``, in a column whose ``name`` may be any."""
    return row_faults(path, rows, "cell", rule).with_columns(column=pl.lit(name))


def has_rows(rows: pl.Series, text: str) -> Tally:
    """Return the warning that a file has these ``rows``, of which ``text`` says the rest."""
    return Tally(
        f"rows {text}", rows.to_frame(ROW), lambda own: f"has {some_rows(own[ROW])} {text}"
    )


def has_cells(kind: str, cells: pl.DataFrame, wording: str, text: str) -> Tally:
    """Return the warning that a file has a value in some rows, such as "has 0 for count in row 7".

    ``cells`` has the rows and their values. The first value takes the place of ``{}`` in the
    ``wording`` and in the ``text`` that follows the rows.
    """

    def say(found: pl.DataFrame) -> str:
        value = str(found.drop(ROW).item(0, 0))
        shown, rest = (own.replace("{}", value, 1) for own in (wording, text))
        return f"has {shown} in {some_rows(found[ROW])}, {rest}"

    return Tally(kind, cells, say)


def some_rows(rows: pl.Series) -> str:
    """Row numbers for a warning, such as "row 7" or "12 rows (3, 7, 8, ...)"."""
    if len(rows) == 1:
        return f"row {rows[0]}"
    return f"{len(rows):,} rows ({', '.join(map(str, rows.head(3)))}{', ...' * (len(rows) > 3)})"
