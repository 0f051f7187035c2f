"""From a yield curve as it is laid out, to one term and rate a row."""

import datetime
import re
from dataclasses import dataclass

import polars as pl

from ultimo.data.readers import curve_headings as headings
from ultimo.data.readers.grid import ROW, TYPED, Grid, Line, is_number, key, trimmed
from ultimo.data.readers.headers import Table, headed
from ultimo.data.readers.parsing import parse
from ultimo.schemas.faults import InputError, fault, listed, nearest, refuse
from ultimo.schemas.settings.interest import CurveFile
from ultimo.schemas.tables import Column

_DATE_CELL = r"\d{4}-\d\d-\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[ -][^\W\d_]{3,}[ -]\d{4}"


@dataclass(frozen=True)
class CurveCells:
    """The unparsed ``term`` and ``rate`` of one curve, with the headings that stood over them."""

    cells: pl.DataFrame
    term_heading: str = ""
    rate_heading: str = ""


def header_of(grid: Grid, source: CurveFile) -> int | None:
    """Find the first row that names terms, or has terms as names, and has numbers below it."""
    mapped = {key(name) for name in source.columns.values() if isinstance(name, str)}
    rows = list(grid.top.items())

    def is_data(line: Line) -> bool:
        return sum(cell.lstrip("-−")[:1].isdigit() for cell in line) > 1

    for k, (row, line) in enumerate(rows):
        names = [name for name in line if name]
        below = [later for _, later in rows[k + 1 : k + 5]]
        terms = any(_heads_terms(name) or key(name) in mapped for name in names)
        dated = any(map(headings.names_dates, names)) and len(names) > 3
        dated |= _terms_across(line) and any(re.match(_DATE_CELL, later[0]) for later in below)
        if len(names) > 1 and (terms or dated) and any(map(is_data, below[: 4 if dated else 2])):
            return row
    return None


def curve_table(grid: Grid, source: CurveFile) -> Table:
    """Return the table under the header. With terms across, it starts at the first date."""
    header = source.header_row if source.header_row is not None else header_of(grid, source)
    if header is None:
        first = next((row for row, line in grid.top.items() if sum(map(is_number, line)) > 1), 2)
        header = max((row for row in grid.top if row < first), default=0)
    if source.first_row is None and _terms_across(grid.line(header)):
        for row, line in grid.top.items():
            if row > header and re.search(r"\d", line[0]):
                source = source.model_copy(update={"first_row": row})
                break
    return headed(grid, source, header)


def curve_cells(table: Table, source: CurveFile, date: datetime.date | None) -> CurveCells:
    """Pick the curve that the settings and the date ask for."""
    found = table.mapped(source.columns, ["term", "rate", "date"])
    names = {k: name for k, name in enumerate(table.names, 1) if k not in found.values()}
    if not found and _terms_across(table.names) and _has_dates(table, 1):
        found["date"] = 1
        del names[1]
    for ours, is_named in (("date", headings.names_dates), ("term", _heads_terms)):
        named = [k for k, name in names.items() if is_named(name)]
        if len(named) > 1:  # terms are often given in days as well
            named = [k for k in named if headings.term_unit_in(names[k]) not in ("days", "weeks")]
        if ours not in found and len(named) == 1:
            found[ours] = named[0]
            del names[named[0]]
    spans = {k: name for k, name in names.items() if _is_term(name)}
    if "term" not in found and "date" in found and spans:
        cells = table.cells({"date": found["date"], **{str(k): k for k in spans}})
        line = _on_date(cells, table, source, date)
        if len(line) > 1:
            raise InputError(fault(table.path, f"has {len(line)} curves for {date}"))
        rates = pl.Series([line[str(k)].cast(pl.String)[0] for k in spans], dtype=pl.String)
        wide = pl.DataFrame({ROW: line[ROW][0], "term": list(spans.values()), "rate": rates})
        corner = table.names[found["date"] - 1]
        return CurveCells(wide, "" if headings.names_dates(corner) else corner)
    if rate := _rate_column(table, source, names, found.get("rate"), date):
        found["rate"] = rate
    for ours, remedy in (("term", ""), ("rate", ", or set country")):
        if ours not in found:
            choices = listed(filter(None, names.values())) or "no other has a name"
            rule = (
                f"cannot be told among the columns ({choices}); "
                f"give its name or number with columns = {{ {ours} = ... }}{remedy}"
            )
            raise InputError(fault(table.path, rule, ours))
    cells = table.cells(found)
    if "date" in found:
        cells = _on_date(cells, table, source, date)
    term, rate_heading = (table.names[found[n] - 1].replace(TYPED, "") for n in ("term", "rate"))
    return CurveCells(cells, term, rate_heading)


def _heads_terms(name: str) -> bool:
    """EIOPA's sheets saved as text have "Country" over their terms."""
    return headings.names_terms(name) or key(name) == "country"


def _is_term(name: str) -> bool:
    return is_number(name) or headings.span_in_years(name) is not None


def _terms_across(line: Line) -> bool:
    """Tell whether a line is a corner cell followed only by terms."""
    names = list(filter(None, line[1:]))
    return len(names) > 1 and all(map(_is_term, names)) and not line[0][:1].isdigit()


def _has_dates(table: Table, number: int) -> bool:
    cells = table.cells({"cells": number})["cells"].cast(pl.String).drop_nulls()
    return bool(cells.str.contains(f"^({_DATE_CELL})").any())


def _rate_column(
    table: Table,
    source: CurveFile,
    names: dict[int, str],
    mapped: int | None,
    date: datetime.date | None,
) -> int | None:
    """Find the one column of rates. Beside other quotes, it is that of ``quotes``, or of spot."""
    if source.country is not None:
        if (number := table.find(source.country)) is None:
            remedy = nearest(source.country, filter(None, names.values()))
            rule = f"must be a column of the file; {remedy}"
            raise InputError(fault(table.path, rule, "country", source.country))
        return number
    if mapped:
        return mapped
    said = {k: headings.quotes_in(name) for k, name in names.items() if headings.names_rates(name)}
    wanted = (source.quotes or "spot").removeprefix("instantaneous_")
    fitting = [k for k, kinds in said.items() if any(kind.endswith(wanted) for kind in kinds)]
    plain = [k for k, kinds in said.items() if not kinds]
    dated = [k for k, name in names.items() if date and name.startswith(date.isoformat())]
    choices = (fitting + plain if wanted == "spot" else fitting or plain) or list(said) or dated
    return choices[0] if len(choices) == 1 else None


def _on_date(
    cells: pl.DataFrame, table: Table, source: CurveFile, date: datetime.date | None
) -> pl.DataFrame:
    """Keep the rows of one date. A date without any rate, such as a holiday, has no curve."""
    parsed = parse(cells, [Column("date", pl.Date, "date", "")], table, source)
    refuse(parsed.faults)
    rates = (trimmed(own) for own in cells.drop(ROW, "date", "term", strict=False))
    quoted = pl.DataFrame(list(rates)).select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    dates = parsed.frame["date"].filter(quoted)
    if date is not None and date in dates:
        return cells.filter(parsed.frame["date"] == date)
    if dates.drop_nulls().is_empty():
        raise InputError(fault(table.path, "has no rates"))
    earlier = dates.filter(dates < date).max() if date else None
    rule = f"has no curve for {date}; set curve_date to one of its dates, such as "
    raise InputError(fault(table.path, f"{rule}{earlier or dates.min()!s}"))
