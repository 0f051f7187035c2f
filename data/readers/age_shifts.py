"""Reading a table of age shifts by year of birth and sex."""

import re
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.extract.selection import selected_as_text
from ultimo.data.readers.grid import ROW, key, trimmed
from ultimo.data.readers.headers import Table, open_table
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.parsing import parse, refuse_unknown_codes
from ultimo.data.readers.rate_headings import heading, key_column
from ultimo.schemas.faults import InputError, fault, listed, row_faults
from ultimo.schemas.inputs import AGE_SHIFTS, FIRST_YEAR, LAST_YEAR
from ultimo.schemas.settings.rates import AgeShiftFile

_VALUES = {"shift": None, "male": "M", "female": "F"}
_FROM, _UNTIL = r"from|von|ab|de|fra|first", r"to|until|bis|a|til|last"
_OPEN_BELOW = (
    r"(?i)^(?:<=|≤|-|up to|until|bis|jusqu.(?:à|en)) ?\d{4}$|^\d{4} (?:and|or) (?:before|earlier)$"
)
_OPEN_ABOVE = r"(?i)^(?:>=|≥|from|ab|depuis) ?\d{4}$|^\d{4} ?(?:\+|-|(?:and|or) (?:after|later))$"
_SPAN = r"(?i)^(\d{4}) ?(?:[-–]|to|bis|à) ?(\d{4})$"


def read_age_shifts(source: AgeShiftFile, path: Path) -> Parsed:
    """Read the shifts, each for a span of years of birth. A blank shift has no row."""
    table = selected_as_text(open_table(source, path, ["birth_year", "sex", *_VALUES]), source)
    refuse_unknown_codes(source, table, list(AGE_SHIFTS.dtypes))
    found = table.mapped(source.columns, [*AGE_SHIFTS.dtypes, "male", "female"])
    found |= _key_columns(table, found)
    values = {k: _VALUES[ours] for ours, k in found.items() if ours in _VALUES}
    keys = {ours: k for ours, k in found.items() if ours not in _VALUES}
    parts = []
    for number, sex in (values or _shift_columns(table, keys)).items():
        cells = table.cells({**keys, "shift": number})
        parts.append(cells.with_columns(sex=pl.lit(sex)) if sex else cells)
    cells = pl.concat(parts, how="diagonal_relaxed")
    cells = _with_spans(cells.with_columns(trimmed(own) for own in cells.drop(ROW)))
    if (cells := cells.drop_nulls("shift")).is_empty():
        raise InputError(fault(path, "has no values"))
    parsed = parse(cells, AGE_SHIFTS.columns, table, source)
    ordered = parsed.frame.sort("birth_year", maintain_order=True)
    reached = pl.col("last_birth_year").cum_max().shift().over("sex")
    again = ordered.filter(pl.col("birth_year") <= reached)
    faults = [row_faults(path, again, "birth_year", "repeats a year of birth of another row")]
    return replace(parsed, faults=(*parsed.faults, *filter(len, faults)))


def _key_columns(table: Table, mapped: dict[str, int]) -> dict[str, int]:
    """Find the columns of the sex and of the first and last year of birth."""
    found: dict[str, int] = {}
    for name, number in table.unused(mapped).items():
        words = {key(word) for word in re.split(r"[\W_]+", name)}
        if words & set(_UNTIL.split("|")) and "birth_year" in {*mapped, *found}:
            found.setdefault("last_birth_year", number)
        elif key_column(name) == "year" or re.fullmatch(_FROM, key(name)):
            found.setdefault("birth_year", number)
        elif key_column(name) == "sex":
            found.setdefault("sex", number)
    if "birth_year" not in {*mapped, *found}:
        rule = "has no column of years of birth; give columns = { birth_year = ... }"
        raise InputError(fault(table.path, rule))
    return {ours: number for ours, number in found.items() if ours not in mapped}


def _shift_columns(table: Table, keys: dict[str, int]) -> dict[int, str | None]:
    """Find the one column of shifts, or the one for each sex."""
    names = {k: name for k, name in enumerate(table.names, 1) if name and k not in keys.values()}
    sexes = {k: heading(name).sex for k, name in names.items()}
    named = {k: sex for k, sex in sexes.items() if sex or "shift" in key(names[k])} or sexes
    if len(named) == 1 or sorted(map(str, named.values())) == ["F", "M"]:
        return named
    rule = (
        "does not have one column of shifts, or one for each sex; give columns = { shift = ... } "
        "or { male = ..., female = ... }, by name or number: "
    )
    raise InputError(fault(table.path, rule + listed((f"{k} ({names[k]})" for k in names), 24)))


def _with_spans(cells: pl.DataFrame) -> pl.DataFrame:
    """Give every row its first and last year, from cells such as 1950, 1950-1953 or 2020+."""
    text, first, last = pl.col("birth_year"), pl.lit(str(FIRST_YEAR)), pl.lit(str(LAST_YEAR))
    if "last_birth_year" in cells:
        until = pl.col("last_birth_year")
        return cells.with_columns(
            text.fill_null(pl.when(until.is_not_null()).then(first)), until.fill_null(last)
        )
    year = text.str.extract(r"(\d{4})")
    below, above = text.str.contains(_OPEN_BELOW), text.str.contains(_OPEN_ABOVE)
    start = pl.when(below).then(first).when(above).then(year)
    end = pl.when(above).then(last).when(below).then(year)
    return cells.with_columns(
        birth_year=pl.coalesce(start, text.str.extract(_SPAN, 1), text),
        last_birth_year=pl.coalesce(end, text.str.extract(_SPAN, 2), year),
    )
