"""Reading the portfolio: its columns, the user's mapping of them, and those left unused."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.grid import ROW, key, spelling
from ultimo.data.readers.headers import Table, open_table
from ultimo.data.readers.parsing import Parsed, parse, refuse_unknown_codes
from ultimo.data.readers.spelling import misspelt
from ultimo.schemas.faults import fault, listed, nearest, refuse
from ultimo.schemas.portfolio import amount_column, time_column
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import Column

_EITHER = (("issue_age", "birth_date"), ("issue_date", "duration_months"))


def portfolio_columns(settings: ValuationSettings) -> tuple[Column, ...]:
    """The standard columns, those that the products name, and the reporting dimensions."""
    columns = list(settings.portfolio.table_schema.columns)
    for product in settings.products.values():
        columns += map(amount_column, product.amount_columns)
        columns += map(time_column, product.time_columns)
    columns += (
        Column(n, pl.String, "", "A dimension", False) for n in settings.portfolio.dimensions
    )
    first = {column.name: column for column in reversed(columns)}
    return tuple(first[name] for name in dict.fromkeys(column.name for column in columns))


def read_portfolio(settings: ValuationSettings, path: Path, states: Iterable[str] = ()) -> Parsed:
    """Products, funds and ``states`` get the valuation file's spelling, whatever their case."""
    source, columns = settings.portfolio, portfolio_columns(settings)
    known = [column.name for column in columns]
    table = open_table(source, path, known)
    refuse_unknown_codes(source, table, known)
    ignored = set(map(key, source.ignore))
    found = table.matched(source.columns, known, skip=ignored)
    unused = {name: k for name, k in table.unused(found).items() if key(name) not in ignored}
    supplied = {n: pl.lit(value) for n, value in source.constants.items() if n not in found}
    if source.ids_from_rows:
        supplied["policy_id"] = pl.col(ROW)
    absent = [column for column in columns if column.name not in (*found, *supplied)]
    refuse(
        fault(path, f"has a constant, but is no portfolio column; {nearest(name, known)}", name)
        for name in source.constants
        if name not in known
    )
    faults = list(_column_faults(table, absent, unused))
    refuse(faults if len(found) < 2 else ())
    words = {
        "product": _spellings(settings.products),
        "fund": _spellings(settings.funds),
        "state": _spellings(states),
    }
    parsed = parse(table.cells(found).with_columns(**supplied), columns, table, source, words)
    notes = list(parsed.notes)
    if lacking := [column.name for column in absent if column.name in source.dimensions]:
        notes.append(f"lacks reporting dimensions, which stay empty: {listed(lacking, 30)}")
    if unused:
        notes.append(
            f"has columns that are not used: {listed(unused, 30)}; map them under 'columns', "
            "or list them under 'dimensions' or 'ignore'"
        )
    return replace(parsed, faults=(*faults, *parsed.faults), notes=tuple(notes))


def _spellings(names: Iterable[str]) -> dict[str, str]:
    """Names that differ in case only are left as the file spells them."""
    keys = {name: spelling(name) for name in names}
    return {k: name for name, k in keys.items() if list(keys.values()).count(k) == 1}


def _column_faults(
    table: Table, absent: list[Column], unused: dict[str, int]
) -> Iterator[pl.DataFrame]:
    names = {column.name for column in absent}
    either = {first: second for first, second in _EITHER if {first, second} <= names}
    for column in absent:
        name, remedy = column.name, nearest(column.name, unused).replace("known", "unused")
        if rule := misspelt(column, table, unused):
            rule += "; if it is something else, list it under 'ignore'"
        elif column.required or name in either:
            also = f", and so is {either[name]}" if name in either else ""
            rule = f"is missing{also}; map it under 'columns' ({remedy})"
        else:
            continue
        yield fault(table.path, rule, name)
