"""Reading a yield curve: terms and rates, a column for each country, or a row for each date."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers import eiopa
from ultimo.data.readers.files import choose_sheet, format_of, open_file, open_workbook
from ultimo.data.readers.grid import ROW, TYPED, Grid, Line, is_number, key, trimmed
from ultimo.data.readers.headers import Table, headed, typed_table
from ultimo.data.readers.parsing import Parsed, parse
from ultimo.data.readers.units import parse_in_unit
from ultimo.schemas.faults import InputError, fault, listed, nearest, refuse, row_faults
from ultimo.schemas.inputs import CURVE
from ultimo.schemas.limits import CURVE_TERMS, TABLE_FILE_BYTES
from ultimo.schemas.settings.interest import CurveFile
from ultimo.schemas.tables import Column

_TERM = (
    r"t|(term|maturity|tenor|time|duration|løbetid|laufzeit)(in)?(years?|months?|y)?|years?|months?"
)
_DATE = r"(valuation|reference|curve)?date|dato|datum"
_RATE = r"(?!.*(forward|fwd|factor|swap|^par)).*(spot|zero|rate|yield|rente|zins).*|value|r|i"
_SPAN = r"(?i)^(\d+(?:[.,]\d+)?) ?(?:(m|mo|months?|mdr)|y|yrs?|years?|år|aar|j|jahre?)\.?$"


def read_curve(source: CurveFile, path: Path, date: datetime.date | None) -> Parsed:
    """``date`` picks the row of a file with a curve for each date, unless ``curve_date`` does."""
    date, notes = source.curve_date or date, []
    grid = _open(source, path)
    if isinstance(grid, Grid) and eiopa.is_sheet(grid):
        published = eiopa.read_sheet(grid, source)
        table, cells, label = Table(path, (), grid.frame.lazy()), published.cells, ""
        notes = list(_eiopa_notes(published, source, date))
    else:
        table = _table(grid, source) if isinstance(grid, Grid) else typed_table(grid, path)
        cells, label = _cells(table, source, date)
    if cells.is_empty() or len(cells) > CURVE_TERMS:
        many = f"has {len(cells):,} terms, above the limit of {CURVE_TERMS:,}"
        raise InputError(fault(path, many if len(cells) else "has no rows"))
    term = trimmed(cells["term"])
    in_months = term.str.extract(_SPAN, 2).is_not_null()
    if "months" in cells:
        in_months |= cells["months"] & ~term.str.contains(_SPAN)
    cells = cells.with_columns(term.str.replace(_SPAN, "${1}"))
    parsed = parse_in_unit(cells, CURVE.columns, table, source, source.unit, label)
    frame = parsed.frame.with_columns(pl.col("term") / pl.when(in_months).then(12).otherwise(1))
    rate = pl.col("rate")
    large = frame.filter(rate.is_finite(), ~rate.is_between(-0.3, 0.5))
    if len(large) > len(frame) / 10:
        rule = pl.format(
            'would be {}% a year; if the curve is in percent, set unit = "percent"',
            (rate * 100).round(2),
        )
        refuse([*parsed.faults, row_faults(path, large.head(1), "rate", rule)])
    return replace(parsed, frame=frame, notes=(*parsed.notes, *notes))


def _open(source: CurveFile, path: Path) -> Grid | pl.LazyFrame:
    def holds_table(grid: Grid) -> bool:
        return _header_of(grid, source) is not None

    book = open_workbook(path, TABLE_FILE_BYTES) if format_of(path) == "workbook" else None
    if book and (sheet := eiopa.sheet_for(source, book.sheets, path)):
        return book.grid(book.named(sheet))
    rule = "chooses a sheet of EIOPA's workbook, and has no effect on another file or with sheet"
    refuse(
        fault(path, rule, name)
        for name in ("volatility_adjustment", "shock")
        if getattr(source, name) or (book and getattr(source, name) is not None)
    )
    if book:
        return choose_sheet(book, source, holds_table)
    return open_file(source, path, TABLE_FILE_BYTES, holds_table)


def _header_of(grid: Grid, source: CurveFile) -> int | None:
    """The first row that names terms, or has terms as names, and has numbers below it."""
    mapped = {key(name) for name in source.columns.values() if isinstance(name, str)}
    rows = list(grid.top.items())

    def is_data(line: Line) -> bool:
        cells = [cell for cell in line if cell]
        return len(cells) > 1 and sum(cell.lstrip("-")[:1].isdigit() for cell in cells) > 1

    for k, (row, line) in enumerate(rows):
        names = [key(name) for name in line if name]
        terms = any(re.fullmatch(f"{_TERM}|country", name) or name in mapped for name in names)
        dated = any(re.fullmatch(_DATE, name) for name in names) and len(names) > 3
        if len(names) > 1 and (terms or dated) and any(is_data(s) for _, s in rows[k + 1 : k + 3]):
            return row
    return None


def _table(grid: Grid, source: CurveFile) -> Table:
    header = source.header_row if source.header_row is not None else _header_of(grid, source)
    if header is None:
        first = next((row for row, line in grid.top.items() if sum(map(is_number, line)) > 1), 2)
        header = max((row for row in grid.top if row < first), default=0)
    return headed(grid, source, header)


def _cells(table: Table, source: CurveFile, date: datetime.date | None) -> tuple[pl.DataFrame, str]:
    """The terms and rates as text, and the name of the column of rates."""
    path, found = table.path, table.mapped(source.columns, ["term", "rate", "date"])
    names = {k: name for k, name in enumerate(table.names, 1) if k not in found.values()}
    for ours, pattern in (("date", _DATE), ("term", f"{_TERM}|country")):
        named = [k for k, name in names.items() if re.fullmatch(pattern, key(name))]
        if ours not in found and len(named) == 1:
            found[ours] = named[0]
            del names[named[0]]
    spans = {k: n for k, n in names.items() if re.match(_SPAN, n) or is_number(n)}
    if "term" not in found and "date" in found and spans:
        line = _on_date(
            table.cells({"date": found["date"], **{str(k): k for k in spans}}), table, source, date
        )
        if len(line) > 1:
            raise InputError(fault(path, f"has {len(line)} curves for {date}"))
        rates = [line[str(k)].cast(pl.String)[0] for k in spans]
        wide = {
            ROW: line[ROW][0],
            "term": list(spans.values()),
            "rate": pl.Series(rates, dtype=pl.String),
        }
        return pl.DataFrame(wide), ""
    choices = [name for name in names.values() if name]
    if source.country is not None:
        if (number := table.find(source.country)) is None:
            rule = f"must be a column of the file; {nearest(source.country, choices)}"
            raise InputError(fault(path, rule, "country", source.country))
        found["rate"] = number
    rates_at = [k for k, name in names.items() if re.fullmatch(_RATE, key(name))]
    if "rate" not in found and len(rates_at) == 1:
        found["rate"] = rates_at[0]
    for ours, remedy in (("term", ""), ("rate", ", or set country")):
        if ours not in found:
            rule = (
                f"cannot be told among the columns ({listed(choices) or 'no other has a name'}); "
                f"give its name or number with columns = {{ {ours} = ... }}{remedy}"
            )
            raise InputError(fault(path, rule, ours))
    cells = table.cells(found).with_columns(months="month" in key(table.names[found["term"] - 1]))
    if "date" in found:
        cells = _on_date(cells, table, source, date)
    return cells, table.names[found["rate"] - 1].replace(TYPED, "")


def _on_date(
    cells: pl.DataFrame, table: Table, source: CurveFile, date: datetime.date | None
) -> pl.DataFrame:
    parsed = parse(cells, [Column("date", pl.Date, "date", "")], table, source)
    refuse(parsed.faults)
    dates = parsed.frame["date"]
    if date is not None and date in dates:
        return cells.filter(dates == date)
    earlier = dates.filter(dates < date).max() if date else None
    rule = f"has no curve for {date}; set curve_date to one of its dates, such as "
    raise InputError(fault(table.path, f"{rule}{earlier or dates.min()!s}"))


def _eiopa_notes(
    published: eiopa.Published, source: CurveFile, date: datetime.date | None
) -> Iterator[str]:
    if date and published.date and published.date != date:
        yield (
            f"is the curve of {published.date}, not of {date}; "
            f"if that is meant, set curve_date = {published.date}"
        )
    ufr = published.parameters.get("ufr")
    if ufr and source.smith_wilson and abs(source.smith_wilson.ufr * 100 - ufr) > 1e-6:
        yield f"has a UFR of {ufr:g}%, and smith_wilson.ufr is {source.smith_wilson.ufr:.2%}"
