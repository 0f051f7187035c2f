"""Reading a yield curve: terms and rates, a column for each country, or a row for each date."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers import curve_headings as headings
from ultimo.data.readers import eiopa
from ultimo.data.readers.curve_layout import CurveCells, curve_cells, curve_table, header_of
from ultimo.data.readers.curve_quotes import by_end_of_period, forward_doubts, settled_quotes
from ultimo.data.readers.extract.selection import selected_as_text, selected_cells
from ultimo.data.readers.files import choose_sheet, format_of, open_file, open_workbook
from ultimo.data.readers.grid import Grid, trimmed
from ultimo.data.readers.headers import Table, typed_table
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.units import parse_in_unit
from ultimo.schemas.faults import InputError, fault, listed, refuse, row_faults
from ultimo.schemas.inputs import CURVE
from ultimo.schemas.limits import CURVE_TERMS, TABLE_FILE_BYTES
from ultimo.schemas.settings.interest import CurveFile, Quotes, TermUnit

_RATE = pl.col("rate")


def read_curve(source: CurveFile, path: Path, date: datetime.date | None) -> Parsed:
    """Read one curve as it is quoted, with its terms in years.

    ``date`` picks the row of a file with a curve for each date, unless ``curve_date`` does.
    """
    date, point = source.curve_date or date, None
    grid = _open(source, path)
    quotes: Quotes = "spot"
    if isinstance(grid, Grid) and eiopa.is_sheet(grid):
        published = eiopa.read_sheet(grid, source)
        table, titles = Table(path, (), grid.frame.lazy()), []
        found = CurveCells(selected_cells(published.cells, source, path), "years")
        notes, point = list(published.doubts(source, date)), published.convergence_point(source)
    else:
        table = curve_table(grid, source) if isinstance(grid, Grid) else typed_table(grid, path)
        table = selected_as_text(table, source)
        titles = [" ".join(filter(None, line)) for line in table.above]
        titles += [grid.sheet] if isinstance(grid, Grid) and grid.sheet else []
        found = curve_cells(table, source, date)
        quotes, notes = settled_quotes(source, found.rate_heading, titles, table.names, path)
    if source.forward_term and quotes != "forward":
        raise InputError(fault(path, 'has no effect unless quotes = "forward"', "forward_term"))
    parsed = _parsed(found, table, source, "; ".join(titles))
    frame = parsed.frame
    is_guess = quotes == "discount_factor" and source.quotes is None and source.compounding
    if is_guess and (frame["rate"] <= 0.5).all():
        quotes = "spot"
        notes.append(
            "speaks of discount factors, but its values are too small for that and were read as "
            "spot rates; set quotes to confirm"
        )
    if quotes != "discount_factor":
        _refuse_other_unit(parsed, path)
    if not parsed.faults:
        frame = by_end_of_period(frame, source, path) if quotes == "forward" else frame
        blank = frame.filter(_RATE.is_null())["term"].drop_nulls()
        frame = frame.filter(_RATE.is_not_null())
        if frame["term"].drop_nulls().is_empty():
            raise InputError(fault(path, "has no term with a rate"))
        if len(blank):
            terms = listed(f"{term:.4g}" for term in blank)
            notes.append(f"has no rate at term {terms} (in years), which was skipped")
        notes += forward_doubts(frame["term"], quotes, source)
    frame = frame.with_columns(quotes=pl.lit(quotes), convergence_point=pl.lit(point, pl.Float64))
    return replace(parsed, frame=frame, notes=(*parsed.notes, *notes))


def _parsed(found: CurveCells, table: Table, source: CurveFile, title: str) -> Parsed:
    """Parse the rates as fractions and the terms as years."""
    cells, path = found.cells, table.path
    if cells.is_empty() or len(cells) > CURVE_TERMS:
        many = f"has {len(cells):,} terms, above the limit of {CURVE_TERMS:,}"
        raise InputError(fault(path, many if len(cells) else "has no rows"))
    stated = headings.term_unit_in(found.term_heading) or headings.term_unit_in_title(title)
    unit = source.term_unit or stated
    text = trimmed(cells["term"])
    spans = pl.Series([headings.span_in_years(cell or "") for cell in text], dtype=pl.Float64)
    cells = cells.with_columns(text.set(spans.is_not_null(), None))
    # No rate reaches a thousand, which settles what 1.250 is.
    term, rate = CURVE.columns[0], replace(CURVE.columns[1], high=999)
    term = replace(term, high=None) if unit == "days" else term
    label = found.rate_heading
    parsed = parse_in_unit(cells, (term, rate), table, source, source.unit, label, title)
    bare = parsed.frame["term"].drop_nulls()
    notes = [] if unit else list(_term_doubts(bare, path))
    if stated and stated != unit:
        notes.append(f'says that its terms are in {stated}, but term_unit is "{unit}"')
    years = pl.lit(spans).fill_null(_in_years(parsed.frame["term"], unit))
    return replace(
        parsed, frame=parsed.frame.with_columns(term=years), notes=(*parsed.notes, *notes)
    )


def _in_years(terms: pl.Series, unit: TermUnit | None) -> pl.Series:
    """Divide one by one, as a product with the reciprocal would leave some whole years inexact."""
    per_year = headings.PER_YEAR[unit or "years"]
    return pl.Series([None if t is None else t / per_year for t in terms], dtype=pl.Float64)


def _term_doubts(terms: pl.Series, path: Path) -> Iterator[str]:
    """Question terms without a unit that do not look like years."""
    remedy = 'set term_unit = "years", "months", "weeks" or "days"'
    if (terms > 200).sum() > len(terms) / 10:
        raise InputError(fault(path, f"has terms up to {terms.max()!s} and no unit; {remedy}"))
    long = terms.filter(terms >= 12)
    if len(long) > 1 and (long % 6 == 0).all() and (long % 30 != 0).any():
        yield f"has terms that look like months, but were read as years; {remedy}"


def _refuse_other_unit(parsed: Parsed, path: Path) -> None:
    """Refuse, with one fault, a curve whose rates are mostly too large to be fractions."""
    frame = parsed.frame.filter(_RATE.is_finite())
    large = frame.filter(~_RATE.is_between(-0.3, 0.5))
    if len(large) > len(frame) / 10:
        remedy = 'if the curve is in percent, set unit = "percent"'
        if frame["rate"].is_between(0, 1.2).all():
            remedy += '; if it holds discount factors, set quotes = "discount_factor"'
        rule = pl.format(f"would be {{}}% a year; {remedy}", (_RATE * 100).round(2))
        refuse([*parsed.faults, row_faults(path, large.head(1), "rate", rule)])


def _open(source: CurveFile, path: Path) -> Grid | pl.LazyFrame:
    """Open the sheet of EIOPA's workbook that the settings ask for, or else any other file."""

    def has_table(grid: Grid) -> bool:
        return header_of(grid, source) is not None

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
        return choose_sheet(book, source, has_table)
    return open_file(source, path, TABLE_FILE_BYTES, has_table)
