"""Dates as people write them. The order of day and month is settled for a column."""

import contextlib
import datetime
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, TypeVar

import polars as pl

from ultimo.data.readers.grid import TYPED, key
from ultimo.schemas.settings.date_formats import as_strptime
from ultimo.schemas.settings.sources import TableFile

Order = Literal["day_first", "month_first"]
_T = TypeVar("_T")
_Readings = tuple[datetime.date | None, datetime.date | None]
"""The date that a cell is with the day first, and with the month first."""

_READINGS = pl.Schema({"text": pl.String, "day_first": pl.Date, "month_first": pl.Date})
_ISO = "^[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}$"
_USUAL = {
    _ISO: ("%Y-%m-%d", "%Y-%m-%d"),
    "^(18|19|20|21)[0-9]{6}$": ("%Y%m%d", "%Y%m%d"),
    **{
        f"^[0-9]{{2}}[{s}][0-9]{{2}}[{s}][1-9][0-9]{{3}}$": (f"%d{s}%m{s}%Y", f"%m{s}%d{s}%Y")
        for s in "/.-"
    },
}
"""The commonest spellings, which Polars reads many times as fast, with their two formats."""

_REMEMBERED = 1 << 16
"""Dates whose reading is cached, as each piece of a file has much the same ones."""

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
_FEW = 100
_SERIAL = rf"^{TYPED}?([1-9]\d{{3,4}})([.,]\d+)?$"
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
    def _iso(self) -> pl.Series | None:
        """The dates, if the cells are many and all spelt as 2026-09-30, which leaves no doubt."""
        samples = (self.cells.head(_FEW), self.cells)
        if (
            len(self.cells) > _FEW
            and not self.format
            and all(s.str.contains(_ISO).all() for s in samples)
        ):
            return self.cells.str.to_date("%Y-%m-%d", strict=False, cache=False)
        return None

    @cached_property
    def _text(self) -> pl.Series:
        """The cells without any time of day."""
        timed = ":" not in (self.format or "") and self.cells.str.contains(":", literal=True).any()
        return self.cells.str.replace(_TIME, "") if timed else self.cells

    @cached_property
    def _readings(self) -> pl.DataFrame:
        """Each distinct cell's ``text``, and its date if any under either order."""
        distinct = rest = self._text.drop_nulls().unique(maintain_order=True).alias("text")
        parts = []
        for pattern, formats in () if self.format else _USUAL.items():
            if len(rest) > _FEW and (fits := rest.str.contains(pattern)).any():
                texts, rest = rest.filter(fits), rest.filter(~fits)
                dates = (texts.str.to_date(own, strict=False, cache=False) for own in formats)
                parts.append(pl.DataFrame(dict(zip(_READINGS, (texts, *dates), strict=True))))
        others = [(text, *_reading(text, self.format, self.pivot)) for text in rest]
        parts.append(pl.DataFrame(others, _READINGS, orient="row"))
        if sum(map(bool, map(len, parts))) < 2:
            return pl.concat(parts)
        return distinct.to_frame().join(pl.concat(parts), "text", maintain_order="left")

    @property
    def in_doubt(self) -> str | None:
        """The first cell, if any, that gives two different dates under the two orders."""
        if self._iso is not None:
            return None
        found = self._readings
        return next(iter(found["text"].filter(found["day_first"] != found["month_first"])), None)

    @cached_property
    def votes(self) -> dict[Order, int]:
        """How many distinct cells are dates in one order only."""
        unordered = self.format or self._iso is not None
        if unordered or not self._text.str.contains(r"^\d\d? ?[-/.] ?\d\d? ?[-/.]").any():
            return {"day_first": 0, "month_first": 0}
        day, month = (self._readings[name].is_not_null() for name in ("day_first", "month_first"))
        return {"day_first": int((day & ~month).sum()), "month_first": int((month & ~day).sum())}

    @property
    def shown(self) -> Order | None:
        """The order that most of the unambiguous cells have; None if no cell tells."""
        return max(self.votes, key=self.votes.__getitem__) if any(self.votes.values()) else None

    @property
    def has_serials(self) -> bool:
        """Whether any cell is read as a number of days in Excel's calendar."""
        if self.format or self._iso is not None:
            return False
        texts = self._readings["text"]
        return any(map(_serial, texts.filter(texts.str.contains(_SERIAL))))

    def values(self, order: Order) -> pl.Series:
        """Return the dates under this order of day and month; null where a cell is no date."""
        if self._iso is not None:
            return self._iso
        old, new = self._readings["text"], self._readings[order]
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


@lru_cache(_REMEMBERED)
def _reading(text: str, spelt: str | None, pivot: int | None) -> _Readings:
    """Return the date that a cell is with the day first, and with the month first."""
    if spelt:
        return (date := _by_format(text, spelt, pivot)), date
    text = _with_century(text, pivot)
    if found := re.fullmatch(r"(\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d{4})", text):
        first, _, second, year = found.groups()
        return _date(year, second, first), _date(year, first, second)
    return (date := _unordered(text)), date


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
    found = re.fullmatch(_SERIAL, text)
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
