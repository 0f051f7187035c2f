"""Working out an SQL expression over a table's rows."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import polars as pl

from ultimo.data.readers.extract.cells import (
    cell_faults,
    column_number,
    has_cells,
    kind_of,
    read_column,
)
from ultimo.data.readers.grid import ROW, key
from ultimo.data.readers.headers import Table
from ultimo.schemas.faults import InputError, all_faults, fault
from ultimo.schemas.settings.sources import TableFile
from ultimo.schemas.sql.grammar import UNREAD
from ultimo.schemas.sql.terms import Kind, Mention, Term


@dataclass(frozen=True)
class Result:
    """An expression's ``values``, and the ``faults`` of rows in which it met a bad cell.

    ``inputs`` has the row numbers and the values of each mention; ``used`` the columns' numbers.
    """

    values: pl.Series
    faults: pl.DataFrame
    inputs: pl.DataFrame
    used: frozenset[int]


def evaluate(
    term: Term, table: Table, source: TableFile, name: str, own: Collection[str]
) -> Result:
    """Work out the setting ``name``. ``own`` are the names of Ultimo's columns for this table."""
    numbers = {mention: column_number(table, mention.column, name) for mention in term.mentions}
    _settle_kinds(numbers, table, source)
    inputs = table.cells({}, allow_none=True)
    if "/" in term.sql and len(inputs):  # Polars rounds the quotient of a single row differently
        table.saw("whether one row is divided", len(inputs) == 1)
    read: dict[tuple[int, Kind], tuple[pl.Series, pl.DataFrame]] = {}
    for mention, number in numbers.items():
        kind = mention.slot.shared.kind or "text"
        if (number, kind) not in read:
            codes = _numeric_codes(source, mention.column, own) if kind == "number" else None
            read[number, kind] = read_column(table, source, number, kind, codes)
        values, faults = read[number, kind]
        unread = inputs[ROW].cast(pl.Int64).is_in(faults[ROW].implode())
        inputs = inputs.with_columns(**{mention.label: values, mention.label + UNREAD: unread})
    found = [faults for _, faults in read.values()]
    try:
        values = inputs.with_columns(value=pl.sql_expr(term.sql))["value"]
        for check in (check for check in term.checks if not check.mention):
            rows = inputs.filter(pl.sql_expr(check.sql))
            rows = rows.select(ROW, cell=pl.sql_expr(check.value))
            found.append(cell_faults(table.path, rows, name, check.rule))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = (str(error) or type(error).__name__).splitlines()[0][:150]
        raise InputError(fault(table.path, f"cannot be worked out: {cause}", name)) from None
    return Result(values, all_faults(found), inputs, frozenset(numbers.values()))


def _settle_kinds(numbers: dict[Mention, int], table: Table, source: TableFile) -> None:
    """Where a column's use does not tell its kind, its cells do. Any text makes all text."""
    for slot in dict.fromkeys(mention.slot.shared for mention in numbers):
        if slot.kind is None:
            sharing = {k for mention, k in numbers.items() if mention.slot.shared is slot}
            kinds = {kind_of(table, source, k, is_quantity=slot.is_quantity) for k in sharing}
            order: tuple[Kind, ...] = ("date", "text", "number", "truth")
            slot.kind = next(kind for kind in order if kind in kinds)


def _numeric_codes(
    source: TableFile, name: str, own: Collection[str]
) -> dict[str, str | float] | None:
    """Codes such as M = 12 are how a file spells a number. Those of Ultimo's columns come later."""
    for coded, codes in source.codes.items():
        are_numbers = all(not isinstance(new, str) or not new for new in codes.values())
        if key(coded) == key(name) and coded not in own and are_numbers:
            return codes
    return None


def near_misses(term: Term, result: Result, rows: pl.Series, setting: str) -> Iterator[str]:
    """Warnings on those of ``rows`` whose text would match but for its case or its zeros."""

    def loosely(text: pl.Expr) -> pl.Expr:
        return text.str.to_lowercase().str.replace(r"^0*(\d+)(?:[.,]0+)?$", "${1}")

    for number, mention in enumerate(term.mentions):
        if texts := mention.slot.shared.texts:
            cell = pl.col(mention.label)
            wanted = pl.DataFrame({"text": texts}).select(loosely(pl.col("text")))["text"]
            cells = result.inputs.select(ROW, cell).filter(rows, ~cell.is_in(texts))
            if len(missed := cells.filter(loosely(cell).is_in(wanted.implode()))):
                text = "which is not the text that it is compared with; capitals and zeros count"
                yield has_cells(f"{setting} {number}", missed, f"'{{}}' in {mention.column}", text)
