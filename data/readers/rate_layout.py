"""From a rate table as it is laid out, long or wide, to one value a row."""

from dataclasses import dataclass, field

import polars as pl

from ultimo.data.readers.grid import ROW, trimmed
from ultimo.data.readers.headers import Table
from ultimo.data.readers.rate_columns import choices, rival_warnings, value_columns
from ultimo.data.readers.rate_headings import (
    Heading,
    Quantity,
    heading,
    key_column,
    names_cohorts,
    whole_age,
)
from ultimo.data.readers.table_classes import has_numbers, named_classes, telling_classes
from ultimo.data.readers.units import unit_in
from ultimo.schemas.faults import InputError, fault, listed
from ultimo.schemas.settings.rates import RateSource

_KEYS = ("age", "duration", "year", "sex")
_VALUES = {"value": None, "male": "M", "female": "F"}
_YEAR = r"^[12][,. \xa0]?\d{3}(\.0)?$"
_NO_VALUE = [".", "..", "-", "–", "—", "NA", "#N/A"]


@dataclass(frozen=True)
class Layout:
    """Unparsed ``cells``, with ``later``: the years by which an ultimate rate is ahead of its row.

    ``later`` is -1 where the file does not say. ``label`` is the name of a column of values.
    A value that the file leaves blank is null. ``year_label`` is the name of the column of years,
    and ``classes`` has the number of each class column by its name among the cells.
    """

    cells: pl.DataFrame
    quantity: Quantity | None = None
    label: str = ""
    notes: tuple[str, ...] = ()
    year_label: str = ""
    classes: dict[str, int] = field(default_factory=dict)


def long_cells(table: Table, source: RateSource, kind: str | None) -> Layout:
    """Lay the table out with one value a row. ``kind`` chooses among columns such as qx and lx."""
    mapped = table.mapped(source.columns, [*_KEYS, *_VALUES])
    classes = named_classes(table, source.classes)
    cells = table.cells({str(k): k for k in range(1, len(table.names) + 1)})
    cells = cells.with_columns(trimmed(cells[n]) for n in cells.columns if n != ROW)
    keys, others = _keys_and_others(table, cells, mapped, [*classes.values()])
    values = {
        k: Heading(quantity=heading(table.names[k - 1]).quantity, sex=_VALUES[ours])
        for ours, k in mapped.items()
        if ours in _VALUES
    }
    notes: tuple[str, ...] = ()
    if not values:
        values, notes = _unmapped_values(table, cells, others, kind)
    select = any(own.number is not None or own.duration is not None for own in values.values())
    parts = [_column(cells, number, own, keys, select) for number, own in values.items()]
    # Every column of values has the same keys, so the first shows which rows are repeated.
    given = parts[0]["value"].is_not_null()
    known = parts[0].drop(ROW, "value", "later").hstack([cells[str(k)] for k in classes.values()])
    unused = cells.select(str(k) for k in others if k not in values)
    if unused.width:
        classes |= telling_classes(table, known.filter(given), unused.filter(given))
    in_class = [cells[str(number)].alias(name) for name, number in classes.items()]
    long = _tidied(pl.concat((part.hstack(in_class) for part in parts), how="diagonal"))
    labels = [table.names[k - 1] for k in values]
    if len({unit_in(label) for label in labels} - {None}) > 1:
        raise InputError(fault(table.path, f"has columns in several units: {listed(labels)}"))
    label = next((label for label in labels if unit_in(label)), labels[0])
    years = table.names[keys["year"][0] - 1] if keys["year"] else ""
    return Layout(long, next(iter(values.values())).quantity, label, notes, years, classes)


def _keys_and_others(
    table: Table, cells: pl.DataFrame, mapped: dict[str, int], classes: list[int]
) -> tuple[dict[str, list[int]], dict[int, Heading]]:
    """Sort the columns into those of each key, and the other named ones."""
    keys = {ours: [mapped[ours]] if ours in mapped else [] for ours in _KEYS}
    others = {}
    for number, name in enumerate(table.names, 1):
        if number not in (*mapped.values(), *classes):
            ours = key_column(name)
            if names_cohorts(name) and not cells[str(number)].str.contains(_YEAR).any():
                ours = None  # cohorts with names are classes
            if ours and ours not in mapped:
                keys[ours].append(number)
            elif name:
                others[number] = heading(name)
    if not (keys["age"] or keys["duration"] or keys["year"]):
        rule = "has no column of ages or durations; give columns = { age = ... }: "
        raise InputError(fault(table.path, rule + choices(table, others)))
    calendar = [k for k in keys["year"] if not names_cohorts(table.names[k - 1])]
    keys["year"] = calendar or keys["year"]
    if not keys["duration"] and len(keys["year"]) == 1 and "year" not in mapped:
        years = cells[str(keys["year"][0])]
        is_late = years.str.contains(_YEAR) | (years.cast(pl.Float64, strict=False) > 200)
        if not is_late.any():
            keys["duration"], keys["year"] = keys["year"], []
    return keys, others


def _unmapped_values(
    table: Table, cells: pl.DataFrame, others: dict[int, Heading], kind: str | None
) -> tuple[dict[int, Heading], tuple[str, ...]]:
    """Choose the columns of values by their headings, and warn of numbers that are left."""
    numeric = {k: own for k, own in others.items() if has_numbers(cells[str(k)])}
    values = value_columns(table, numeric or others, kind)
    doubts = rival_warnings(table, cells, values, numeric)
    if blank := [k for k, own in others.items() if own.ultimate and k not in numeric]:
        raise InputError(fault(table.path, "has no values", table.names[blank[0] - 1]))
    left = [k for k, own in numeric.items() if not own.known and k not in values]
    unused = (f"has columns that are not used: {choices(table, left)}",) if left else ()
    return values, doubts or unused


def _tidied(long: pl.DataFrame) -> pl.DataFrame:
    """Take the words out of ages, and make ultimate durations and marks for no value empty."""
    if "age" in long:
        ages = {cell: whole_age(cell) for cell in long["age"].drop_nulls().unique()}
        long = long.with_columns(pl.col("age").replace(ages))
    if "duration" in long:
        ultimate = pl.col("duration").str.contains(r"(?i)^ult(imate|\.)?$|^\d+ ?\+$")
        long = long.with_columns(duration=pl.when(~ultimate).then("duration"))
    return long.with_columns(value=pl.when(~pl.col("value").is_in(_NO_VALUE)).then("value"))


def _column(
    cells: pl.DataFrame, number: int, own: Heading, keys: dict[str, list[int]], select: bool
) -> pl.DataFrame:
    """One column of values with its keys. Of two tables side by side, each has its own ages."""
    parts = {
        ours: pl.col(str(max((k for k in found if k < number), default=found[0])))
        for ours, found in keys.items()
        if found
    }
    for outer, inner in (("age", "duration"), ("year", "age")):
        if outer in parts and inner in parts:
            parts[outer] = parts[outer].forward_fill()  # given once for a group of rows
    later = own.later or 0
    if own.ultimate and select:
        if beside := [k for k in keys["age"][1:] if abs(k - number) == 1]:
            parts["age"], later = pl.col(str(beside[-1])), 0
        elif own.later is None:
            later = -1
    if own.number is not None and own.number >= 1500:
        parts["year"], later = pl.lit(str(own.number)), 0
    elif own.number is not None and not keys["age"]:
        parts["age"], later = pl.lit(str(own.number)), 0
    elif own.number is not None and not own.ultimate:
        parts["duration"] = pl.lit(str(own.number))
    elif own.duration is not None:
        parts["duration"] = pl.lit(str(own.duration))
    if own.sex:
        parts["sex"] = pl.lit(own.sex)
    return cells.select(ROW, value=pl.col(str(number)), later=pl.lit(later), **parts)
