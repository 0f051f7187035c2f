"""Dates as people write them. The order of day and month is settled for a column."""

import contextlib
import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeVar

import polars as pl

from ultimo.data.readers.grid import TYPED, key
from ultimo.schemas.settings.date_formats import as_strptime
from ultimo.schemas.settings.sources import TableFile

Order = Literal["day_first", "month_first"]
_T = TypeVar("_T")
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
    """A column of text that should be dates, in any usual spelling or else in one ``format``.

    A two-digit year is one of the hundred from ``pivot`` on. Without a pivot it is no date.
    """

    cells: pl.Series
    format: str | None = None
    pivot: int | None = None

    @cached_property
    def _text(self) -> pl.Series:
        """The cells without any time of day."""
        timed = ":" not in (self.format or "") and self.cells.str.contains(":", literal=True).any()
        return self.cells.str.replace(_TIME, "") if timed else self.cells

    @cached_property
    def _readings(self) -> dict[str, _Readings]:
        """Each distinct cell's date under either order of day and month, or None."""
        distinct = self._text.drop_nulls().unique(maintain_order=True)
        if self.format:
            dates = ((text, _by_format(text, self.format, self.pivot)) for text in distinct)
            return {text: {"day_first": date, "month_first": date} for text, date in dates}
        return {text: _read(_with_century(text, self.pivot)) for text in distinct}

    @property
    def in_doubt(self) -> str | None:
        """The first cell, if any, that gives two different dates under the two orders."""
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
        """The order that most of the unambiguous cells have; None if no cell tells."""
        return max(self.votes, key=self.votes.__getitem__) if any(self.votes.values()) else None

    @property
    def has_serials(self) -> bool:
        """Whether any cell is read as a number of days in Excel's calendar."""
        return not self.format and any(_serial(text) for text in self._readings)

    def values(self, order: Order) -> pl.Series:
        """Return the dates under this order of day and month; null where a cell is no date."""
        dates = {text: readings[order] for text, readings in self._readings.items()}
        old, new = pl.Series(list(dates), dtype=pl.String), pl.Series(dates.values(), dtype=pl.Date)
        return self._text.replace_strict(old, new, default=None, return_dtype=pl.Date)


def date_column(cells: pl.Series, source: TableFile, *names: str) -> DateColumn:
    """The cells with the format and pivot that ``source`` gives a column with any of ``names``."""
    keys = {key(str(own)) for name in names for own in (name, source.columns.get(name, name))}

    def chosen(setting: _T | dict[str, _T] | None) -> _T | None:
        if not isinstance(setting, dict):
            return setting
        return next((value for name, value in setting.items() if key(name) in keys), None)

    return DateColumn(cells, chosen(source.date_format), chosen(source.year_pivot))


def _in_window(year: int, pivot: int) -> int:
    """Return the year with the same last two digits among the hundred from ``pivot`` on."""
    return pivot + (year - pivot) % 100


def _with_century(text: str, pivot: int | None) -> str:
    """Write out the two-digit year of a date such as 30/09/26 or 30-Sep-26, given a pivot."""
    day_and_month = r"\d\d?([-/.])\d\d?\2|\d\d?[-/. ]*[^\W\d]{3,}[-/., ]*|[^\W\d]{3,} \d\d?,? "
    found = pivot and re.fullmatch(rf"({day_and_month})(\d\d)", text)
    return f"{found[1]}{_in_window(int(found[3]), pivot)}" if pivot and found else text


def _by_format(text: str, spelt: str, pivot: int | None) -> datetime.date | None:
    """The date in a format of ``strptime``, or as a workbook gives its own dates."""
    codes = as_strptime(spelt)
    if re.fullmatch(r"(%[dmyYj])+", codes):
        # Taken for a number, 010226 has lost its zero. With any other length it is in doubt.
        width = len(datetime.date(2000, 1, 1).strftime(codes))
        digits = text.removesuffix(".0")
        text = digits.zfill(width) if len(digits) == width - 1 and codes[1] != "Y" else digits
        codes = codes if len(text) == width and text.isdigit() else "%Y-%m-%d"
    for tried in (codes, "%Y-%m-%d"):
        with contextlib.suppress(ValueError):
            date = datetime.datetime.strptime(text, tried).date()
            if "%y" not in tried:
                return date
            return date.replace(year=_in_window(date.year, pivot)) if pivot else None
    return None


def _read(text: str) -> _Readings:
    """Return the date that a cell is with the day first, and with the month first."""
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
    """Read a cell as Excel's number of a day, if it can be one."""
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
    """Return the number of the one month whose name starts so in a known language, or else 0."""
    start = key(name)
    months = [k for k, names in enumerate(_MONTHS, 1) if f" {start}" in f" {names}"]
    return months[0] if len(months) == 1 else 0


def _date(year: str, month: str | int, day: str) -> datetime.date | None:
    try:
        return datetime.date(int(year), int(month), int(day))
    except ValueError:
        return None
