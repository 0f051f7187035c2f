"""Dates as people write them. The order of day and month is settled for a column."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import polars as pl

from ultimo.data.readers.grid import TYPED, key

Order = Literal["day_first", "month_first"]
_Readings = dict[Order, datetime.date | None]

_MONTHS = (
    "january januar janvier januari",
    "february februar fevrier februari",
    "march marts marz mars maart mrz mrt",
    "april avril",
    "may maj mai mei",
    "june juni juin",
    "july juli juillet",
    "august aout augusti augustus",
    "september septembre",
    "october oktober octobre",
    "november novembre",
    "december dezember decembre desember",
)
_TIME = r"[T :]\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([AaPp][Mm]|Z|UTC|[-+]\d\d:?\d\d)?$"
_EXCEL_ZERO = datetime.date(1899, 12, 30)
_SERIALS = range(2201, 100_000)
"""Excel's day numbers from 1906. A smaller number is more likely a year, an age or a blank."""


@dataclass(frozen=True)
class DateColumn:
    """A column of text that should be dates."""

    cells: pl.Series

    @cached_property
    def _text(self) -> pl.Series:
        timed = self.cells.str.contains(":", literal=True).any()
        return self.cells.str.replace(_TIME, "") if timed else self.cells

    @cached_property
    def _readings(self) -> dict[str, _Readings]:
        """A book has few distinct dates, so each is read once."""
        distinct = self._text.drop_nulls().unique(maintain_order=True)
        return {text: _read(text) for text in distinct}

    @property
    def in_doubt(self) -> str | None:
        """A cell that is a date in either order, but another one."""
        both = ((text, set(dates.values())) for text, dates in self._readings.items())
        return next((text for text, dates in both if len(dates - {None}) == 2), None)

    @cached_property
    def votes(self) -> dict[Order, int]:
        """How many distinct cells are dates in one order only."""
        votes: dict[Order, int] = {"day_first": 0, "month_first": 0}
        for dates in self._readings.values():
            if len(orders := [order for order, date in dates.items() if date]) == 1:
                votes[orders[0]] += 1
        return votes

    @property
    def shown(self) -> Order | None:
        return max(self.votes, key=self.votes.__getitem__) if any(self.votes.values()) else None

    @property
    def has_serials(self) -> bool:
        return any(_serial(text) for text in self._readings)

    def values(self, order: Order) -> pl.Series:
        dates = {text: readings[order] for text, readings in self._readings.items()}
        old, new = pl.Series(list(dates), dtype=pl.String), pl.Series(dates.values(), dtype=pl.Date)
        return self._text.replace_strict(old, new, default=None, return_dtype=pl.Date)


def _read(text: str) -> _Readings:
    if found := re.fullmatch(r"(\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d{4})", text):
        first, _, second, year = found.groups()
        return {"day_first": _date(year, second, first), "month_first": _date(year, first, second)}
    date = _unordered(text)
    return {"day_first": date, "month_first": date}


def _unordered(text: str) -> datetime.date | None:
    """A date in a spelling that leaves no doubt."""
    if found := re.fullmatch(r"(\d{4})[-/.年](\d\d?)[-/.月](\d\d?)日?", text):
        return _date(*found.groups())
    if found := re.fullmatch(r"((?:18|19|20|21)\d\d)(\d\d)(\d\d)(?:\.0)?", text):
        return _date(*found.groups())
    if found := re.fullmatch(r"(\d\d?)(?:st|nd|rd|th)?[-/. ]*([^\W\d]{3,})[-/., ]*(\d{4})", text):
        return _date(found[3], _month(found[2]), found[1])
    if found := re.fullmatch(r"([^\W\d]{3,})[-/. ]*(\d\d?)(?:st|nd|rd|th)?[-/, ]+(\d{4})", text):
        return _date(found[3], _month(found[1]), found[2])
    return _serial(text)


def _serial(text: str) -> datetime.date | None:
    found = re.fullmatch(rf"{TYPED}?([1-9]\d{{3,4}})([.,]\d+)?", text)
    # 2016.75 is a year, and 3110.2016 a mistake.
    if (
        not found
        or int(found[1]) not in _SERIALS
        or (len(found[1]) < 5 and found[2] not in (None, ".0"))
    ):
        return None
    return _EXCEL_ZERO + datetime.timedelta(days=int(found[1]))


def _month(name: str) -> int:
    start = key(name)
    months = [k for k, names in enumerate(_MONTHS, 1) if f" {start}" in f" {names}"]
    return months[0] if len(months) == 1 else 0


def _date(year: str, month: str | int, day: str) -> datetime.date | None:
    try:
        return datetime.date(int(year), int(month), int(day))
    except ValueError:
        return None
