"""A file's cells as text, before any of them is taken for a header or a number."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import polars as pl

from ultimo.data.frames import is_plain

ROW = "row"
TOP = 200
"""The rows among which a header is looked for."""

TYPED = "\u2063"
"""Starts a cell that a workbook stores as a number: no decimal mark is in doubt there."""

_BLANKS = " \t\r\n\0\x1a\xa0\u2007\u2009\u202f\u200b\u3000\ufeff"
_NUMBER = re.compile(rf"{TYPED}?[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)? ?[%‰]?")

Line = tuple[str, ...]


@dataclass(frozen=True)
class Grid:
    """A file's rows that are not empty, as trimmed text.

    ``frame`` has the number of each ``row`` as the user sees it, and the columns "1", "2" and so
    on. A delimited file has a ``separator``. Its rows have ``width`` fields, except those that
    ``uneven`` lists with their own number. ``encoding`` is set if it was guessed.
    """

    path: Path
    frame: pl.DataFrame
    separator: str | None = None
    width: int = 0
    uneven: dict[int, int] = field(default_factory=dict)
    encoding: str | None = None
    sheet: str | None = None

    @cached_property
    def top(self) -> dict[int, Line]:
        """The first rows by their numbers, with "" for an empty cell."""
        return lines(self.frame.head(TOP))

    def line(self, row: int) -> Line:
        """Return the cells of the row with this number, with "" for an empty one."""
        found = self.top if row in self.top else lines(self.frame.filter(pl.col(ROW) == row))
        return found.get(row, ("",) * (self.frame.width - 1))


def lines(frame: pl.DataFrame) -> dict[int, Line]:
    """Return the rows of a grid's frame by their numbers, with "" for an empty cell."""
    return {
        row: tuple((cell or "").removeprefix(TYPED) for cell in cells)
        for row, *cells in frame.iter_rows()
    }


def trimmed(values: pl.Series) -> pl.Series:
    """Return values as text without blanks at either end, and null where nothing is left."""
    if is_plain(values):
        return values
    text = pl.first().cast(pl.String).str.strip_chars(_BLANKS)
    return values.to_frame().select(pl.when(text != "").then(text)).to_series()


def filled_rows(rows: pl.Series, columns: Iterable[pl.Series], trim: bool = True) -> pl.DataFrame:
    """Make the frame of a ``Grid`` from row numbers and columns, without the empty rows."""
    cells = [(trimmed(own) if trim else own).alias(str(k)) for k, own in enumerate(columns, 1)]
    frame = pl.DataFrame([rows.cast(pl.UInt32).alias(ROW), *cells])
    if not cells:
        return frame.clear()
    if any(not values.has_nulls() for values in cells):
        return frame
    return frame.filter(pl.any_horizontal(pl.exclude(ROW).is_not_null()))


def key(name: str) -> str:
    """A name without case, accents, spaces and punctuation: "Policy ID" is "policy_id"."""
    text = unicodedata.normalize("NFKD", name).casefold()
    return "".join(re.findall(r"[^\W_]|%|(?<=\d)\.(?=\d)", text))


def spelling(word: str) -> str:
    """A word without its case and spacing: "Whole Life" is "whole_life", but "term+" no "term"."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", word).casefold())


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, under either decimal mark and with any % or ‰."""
    return _NUMBER.fullmatch(cell) is not None
