"""Reading each kind of source of the valuation file, apart from the portfolio."""

import datetime
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.age_shifts import read_age_shifts
from ultimo.data.readers.curves import read_curve
from ultimo.data.readers.extract.cells import parse_columns
from ultimo.data.readers.extract.joins import open_extract
from ultimo.data.readers.extract.selection import expression_columns
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.parsing import refuse_unknown_codes
from ultimo.data.readers.rates import read_rates
from ultimo.data.readers.spelling import misspelt
from ultimo.data.readers.table_classes import class_columns, premium_classes, with_class_codes
from ultimo.schemas.faults import InputError, fault, nearest, refuse
from ultimo.schemas.inputs import PREMIUM_RATES
from ultimo.schemas.settings.interest import CurveFile
from ultimo.schemas.settings.products import PremiumTable
from ultimo.schemas.settings.rates import AgeShiftFile, RateSource
from ultimo.schemas.settings.sources import Source


def read_source(source: Source, path: Path, date: datetime.date | None = None) -> Parsed:
    """Read a table into the columns of its schema, for the valuation ``date``."""
    if isinstance(source, RateSource):
        return read_rates(source, path)
    if isinstance(source, CurveFile):
        return read_curve(source, path, date)
    if isinstance(source, AgeShiftFile):
        return read_age_shifts(source, path)
    columns = source.table_schema.columns
    known = [column.name for column in columns]
    table = open_extract(source, path, columns)
    found = table.matched(source.columns, known)
    if isinstance(source, PremiumTable):
        classes = premium_classes(table, source, found)
        source = with_class_codes(source, table, classes)
        columns, found = (*columns, *class_columns(classes)), found | classes
    refuse_unknown_codes(source, table, [*(c.name for c in columns), *expression_columns(source)])
    unused = table.unused(found)
    faults = []
    for column in (column for column in columns if column.name not in found):
        rule = misspelt(column, table, unused)
        if column.required and not rule:
            rule = f"is missing; map it under 'columns' ({nearest(column.name, unused)})"
        faults += [fault(path, rule, column.name)] if rule else []
    refuse(faults)
    parsed = parse_columns(table, source, found, columns)
    if parsed.frame.is_empty() and not source.may_be_absent:
        raise InputError(fault(path, "has no rows" + " that where keeps" * bool(source.where)))
    if source.table_schema is PREMIUM_RATES and not parsed.faults:
        # Spreadsheets give the age once for a group of terms.
        filled = parsed.frame.with_columns(pl.col("issue_age").forward_fill())
        parsed = replace(parsed, frame=filled)
    return parsed
