"""Applying a source's ``where`` and ``derive`` to its table."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.dates import DateColumn, date_column
from ultimo.data.readers.extract.cells import cell_faults, column_number, has_rows
from ultimo.data.readers.extract.expressions import Result, evaluate, near_misses
from ultimo.data.readers.grid import ROW, key, trimmed
from ultimo.data.readers.headers import Table
from ultimo.data.readers.numbers import NumberColumn
from ultimo.data.readers.parsing import number_as_text
from ultimo.schemas.faults import InputError, all_faults, fault, listed, nearest, refuse
from ultimo.schemas.settings.sources import TableFile
from ultimo.schemas.sql.grammar import read_expression
from ultimo.schemas.sql.terms import Kind, Term
from ultimo.schemas.tables import Column

BY_WHERE = "rows left out by where"


def selected(table: Table, source: TableFile, columns: Sequence[Column] = ()) -> Table:
    """The rows that ``where`` keeps, with the derived columns. ``columns`` are Ultimo's own."""
    _refuse_unknown_dates(table, source, columns)
    if not (source.where or source.derive):
        return table
    table = with_peers(table, source, columns)
    if source.where:
        table = _kept(table, source, source.where, columns)
    for name, text in source.derive.items():
        table = _with_derived(table, source, name, text, columns)
    return table


def selected_as_text(table: Table, source: TableFile) -> Table:
    """The same for a rate table or a curve, whose readers take each cell as text."""
    width, table = len(table.names), selected(table, source)
    refuse(faults.filter(pl.col("column").is_not_null()) for faults in table.faults)
    if source.where and table.cells({}, allow_none=True).is_empty():
        raise InputError(fault(table.path, "leaves no rows", "where", source.where))
    if not source.derive:
        return table
    frame = table.frame.collect()
    derived = frame.select(str(k) for k in range(width + 1, len(table.names) + 1))
    cells = (number_as_text(values) for values in derived if values.dtype.is_numeric())
    # These readers go by every heading, so a column that has been replaced must lose its own.
    hidden = {key(name) for name in source.derive}
    names = (
        "" if key(name) in hidden and k not in table.derived.values() else name
        for k, name in enumerate(table.names, 1)
    )
    return replace(table, frame=frame.with_columns(cells).lazy(), names=tuple(names))


def selected_cells(cells: pl.DataFrame, source: TableFile, path: Path) -> pl.DataFrame:
    """The same for a publisher's own format, whose cells already have Ultimo's column names."""
    if not (source.where or source.derive):
        return cells
    names = tuple(name for name in cells.columns if name != ROW)
    # Several cells may share a row of the file, so each gets a number of its own meanwhile.
    numbered = cells.select(pl.col(name).alias(str(k)) for k, name in enumerate(names, 1))
    table = Table(path, names, numbered.with_row_index(ROW).lazy())
    try:
        table = selected_as_text(table, source)
    except InputError as error:
        raise InputError(
            error.faults.with_columns(pl.lit(cells[ROW]).gather(ROW).cast(pl.Int64))
        ) from None
    kept = table.cells({name: column_number(table, name, "derive") for name in names})
    return kept.with_columns(cells[ROW].gather(kept[ROW]))


def expression_columns(source: TableFile) -> list[str]:
    """The names of the columns that ``where`` and ``derive`` mention."""
    texts = filter(None, (source.where, *source.derive.values()))
    return [mention.column for text in texts for mention in read_expression(text).mentions]


def with_peers(table: Table, source: TableFile, columns: Iterable[Column]) -> Table:
    """The table with its known numbers and dates noted, before any row is left out."""
    if table.peers:
        return table
    texts = filter(None, (source.where, *source.derive.values()))
    wanted = {(key(str(source.columns.get(c.name, c.name))), _kind(c)) for c in columns}
    for mention in (mention for text in texts for mention in read_expression(text).mentions):
        slot = mention.slot.shared
        either: list[Kind] = ["number", "date"] if slot.is_quantity else []
        wanted.update(
            (key(mention.column), kind) for kind in ([slot.kind] if slot.kind else either)
        )
    schema = table.frame.collect_schema()
    peers: list[NumberColumn | DateColumn] = []
    for number, name in enumerate(table.names, 1):
        kinds = {kind for own, kind in wanted if own == key(name)} & {"number", "date"}
        if kinds and schema[str(number)] == pl.String and number not in table.sides:
            cells = table.cells({"cells": number}, allow_none=True)["cells"]
            peers += [NumberColumn(cells)] if "number" in kinds else []
            peers += [date_column(cells, source, name)] if "date" in kinds else []
    for peer in peers:
        table.saw_spelling(peer)
    return replace(table, peers=tuple(peers))


def without_rows(table: Table, leaving: pl.Series, reason: str, faults: pl.DataFrame) -> Table:
    """The table without the rows ``leaving``, which are counted, and with only these ``faults``."""
    return replace(
        table,
        frame=table.frame.filter(pl.lit(~leaving)).collect().lazy(),
        faults=(faults,) if len(faults) else (),
        left_out={**table.left_out, reason: int(leaving.sum())},
    )


def _kind(column: Column) -> Kind:
    return "number" if column.dtype.is_numeric() else "date" if column.dtype == pl.Date else "text"


def _kept(table: Table, source: TableFile, text: str, columns: Sequence[Column]) -> Table:
    """A row stays, with its fault, if a bad cell or a row out of joint leaves the answer open."""
    term = read_expression(text, is_condition=True)
    result = evaluate(term, table, source, "where", [column.name for column in columns])
    rows, holds = result.inputs[ROW].cast(pl.Int64), result.values.cast(pl.Boolean)
    earlier, unread = all_faults(table.faults), rows.is_in(result.faults[ROW].implode())
    # A separator too many or too few cannot have moved the first cell, such as a trailer's mark.
    settled = pl.col(ROW).is_in(_failing_by_first_column(term, table, result).implode())
    uneven = earlier.filter(pl.col("column").is_null(), result.used != {1}, ~settled)[ROW]
    in_doubt = earlier.filter(pl.col("column").is_not_null())[ROW].implode()
    stays = holds.fill_null(unread | rows.is_in(in_doubt)) | rows.is_in(uneven.implode())
    notes = list(near_misses(term, result, pl.repeat(True, len(rows), eager=True), "where"))
    if len(blank := rows.filter(holds.is_null() & ~stays)):
        names = listed(dict.fromkeys(mention.column for mention in term.mentions))
        text = (
            f"that where leaves out only for an empty cell in {names}; "
            "say what such a cell means with IS NULL or IS NOT NULL"
        )
        notes.append(has_rows(blank, text))
    faults = all_faults([earlier, result.faults])
    faults = faults.filter(~pl.col(ROW).is_in(rows.filter(~stays).implode()).fill_null(False))
    table = replace(table, used=table.used | result.used, notes=(*table.notes, *notes))
    return without_rows(table, ~stays, BY_WHERE, faults)


def _failing_by_first_column(term: Term, table: Table, result: Result) -> pl.Series:
    """The rows that fail a part of a condition joined by AND that reads the first column only."""
    failing = (
        ~pl.sql_expr(part.sql)
        for part in term.required
        if {table.find(mention.column) for mention in part.mentions} == {1}
    )
    return result.inputs.filter(pl.any_horizontal(False, *failing))[ROW].cast(pl.Int64)


def _with_derived(
    table: Table, source: TableFile, name: str, text: str, columns: Sequence[Column]
) -> Table:
    term, setting = read_expression(text), f"derive.{name}"
    replaced = {k for k, own in enumerate(table.names, 1) if key(own) == key(name)}
    if term.column:  # another name for the same cells
        number = column_number(table, term.column, setting)
        derived, used = {**table.derived, name: number}, table.used | (replaced - {number})
        return replace(table, derived=derived, used=used)
    target = next((column for column in columns if key(column.name) == key(name)), None)
    slot = term.slot.shared
    slot.kind = slot.kind or (_kind(target) if target else None)
    result = evaluate(term, table, source, setting, [column.name for column in columns])
    values, faults = result.values, result.faults
    if values.dtype == pl.String:
        values = trimmed(values)
    elif values.dtype.is_float() and not values.is_finite().all():
        wild = ~values.is_finite().fill_null(True)
        rule = f"is no finite number by {setting}; look for a division by zero"
        rows = result.inputs.select(ROW, cell=values).filter(wild)
        faults = all_faults([faults, cell_faults(table.path, rows, name, rule)])
        values = values.set(wild, None)
    is_good = ~result.inputs[ROW].cast(pl.Int64).is_in(faults[ROW].implode())
    notes = list(near_misses(term, result, is_good, setting))
    if target and not target.required and not re.search(r"(?i)\bNULL(IF)?\b|^\s*CASE\b", text):
        notes += _emptied(term, result, name, is_good)
    number = len(table.names) + 1
    return replace(
        table,
        names=(*table.names, name),
        above=tuple((*line, "") for line in table.above),
        frame=table.frame.with_columns(values.alias(str(number))),
        faults=(*table.faults, faults) if len(faults) else table.faults,
        notes=(*table.notes, *notes),
        derived={**table.derived, name: number},
        used=table.used | result.used | replaced,
    )


def _emptied(term: Term, result: Result, name: str, is_good: pl.Series) -> Iterator[str]:
    """An empty premium or count takes a default, which half a calculation should not lead to."""
    filled = pl.any_horizontal(False, *(pl.col(m.label).is_not_null() for m in term.mentions))
    if len(rows := result.inputs.filter(result.values.is_null() & is_good, filled)[ROW]):
        text = (
            f"where derive leaves {name} empty, although not all of its "
            "cells are; if its default is not meant, give a value with COALESCE or ELSE"
        )
        yield has_rows(rows, text)


def _refuse_unknown_dates(table: Table, source: TableFile, columns: Sequence[Column]) -> None:
    names = {*filter(None, table.names), *source.derive, *source.columns}
    names |= {column.name for column in columns}
    refuse(
        fault(table.path, f"has a {setting}, but is no column; {nearest(name, names)}", name)
        for setting in ("date_format", "year_pivot")
        if isinstance(by_column := getattr(source, setting), dict)
        for name in by_column
        if key(name) not in map(key, names)
    )
