"""Rates in percent, per mille, in basis points and per 100,000."""

import re
from dataclasses import replace
from decimal import Decimal

import polars as pl

from ultimo.data.readers.headers import Table
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.parsing import parse
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.settings.sources import Source, Unit
from ultimo.schemas.tables import Column

UNIT_WORDS: dict[Unit, str] = {
    "per_100000": r"(?:per|pr\.?|je|pro|pour|/)[ _]?100(?:[,. _\xa0\u202f]?000|k)(?![,. ]?\d)"
    r"|^(?:100,?000|10\^5)(?= ?\*? ?[qm])",
    "basis_points": r"(?<![a-z\d])bps?\b|basis[ _]?points?|per[ _]?10[,. ]?000(?![,. ]?\d)",
    "per_mille": r"‰|per[ _]?mille?\b|promille"
    r"|per[ _]?(?:1[,. ]?000|thousand)\b(?![,. ]\d)|^1,?000(?= ?\*? ?q)",
    "percent": r"(?<![\d ])\s*%|^%|per[ _]?cent(?:age)?|p(?:ro)?c(?:en)?t\b|prozent",
}
_SIGNS: dict[Unit, str] = {"percent": "%", "per_mille": "‰"}
_POWERS: dict[Unit, int] = {
    "fraction": 0,
    "percent": -2,
    "per_mille": -3,
    "basis_points": -4,
    "per_100000": -5,
}


def unit_in(label: str) -> Unit | None:
    """The unit that a column's name states."""
    return next((u for u, words in UNIT_WORDS.items() if re.search(words, label.lower())), None)


def unit_in_title(title: str) -> Unit | None:
    """Return the unit that a title states. A figure such as "at 3 percent interest" states none."""
    return unit_in(re.sub(r"(?i)\d ?(%|‰|per ?cent|prozent|bps?\b|basis points?)", "", title))


def parse_in_unit(
    cells: pl.DataFrame,
    columns: tuple[Column, ...],
    table: Table,
    source: Source,
    unit: Unit | None,
    label: str,
    title: str = "",
) -> Parsed:
    """Parse, with the last column as a fraction. ``label`` is that column's name in the file.

    A unit in the ``title`` counts only if the values are too large to be fractions.
    """
    name = columns[-1].name
    text, stated = cells[name].cast(pl.String), unit_in(label)
    signed = [u for u, sign in _SIGNS.items() if text.str.ends_with(sign).any()]
    if signed and unit not in (None, "fraction", *signed):
        rule = f"is at odds with the {_SIGNS[signed[0]]} signs in the file"
        raise InputError(fault(table.path, rule, "unit", unit))
    if signed and (unit or stated) in signed:
        unit = unit or stated
        cells = cells.with_columns(text.str.strip_chars_end(f" {_SIGNS[signed[0]]}"))
    parsed = parse(cells, columns, table, source)
    values = parsed.frame[name]
    if unit is None and stated and not signed:
        # A cell that a spreadsheet shows as 3.2% contains 0.032, whatever its header says.
        if not (values.abs() > 1).any():
            rule = f'could hold fractions despite its name; set unit = "{stated}" or "fraction"'
            raise InputError(fault(table.path, rule, label))
        unit = stated
    if unit is None and not signed and (titled := unit_in_title(title)):
        if (values.abs() > 1).sum() > values.count() / 10:
            unit = titled
        else:
            note = f'was read as fractions despite its title; set unit = "{titled}" or "fraction"'
            parsed = replace(parsed, notes=(*parsed.notes, note))
    if not (power := _POWERS[unit or "fraction"]):
        return parsed
    # Moving the point, unlike dividing, gives the very number that the twin in fractions has.
    moved = [None if v is None else float(Decimal(repr(v)).scaleb(power)) for v in values]
    return replace(parsed, frame=parsed.frame.with_columns(pl.Series(name, moved, pl.Float64)))
