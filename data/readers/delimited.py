"""Text with separators, or with columns aligned by spaces, as a grid."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl

from ultimo.data.readers.grid import ROW, TOP, Grid, filled_rows
from ultimo.data.readers.text import Text
from ultimo.schemas.faults import InputError, fault, refuse, row_faults
from ultimo.schemas.limits import COLUMNS, SHEET_CELLS

_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE = 1 << 20
_FENCE = rb"(?m)^```\w*"


def read_delimited(text: Text, path: Path, separator: str | None = None) -> Grid:
    """Split text into a grid of cells.

    Unless the ``separator`` is given, or stated in a first line such as ``sep=;``, it is the one
    under which most rows have the same number of fields.
    """
    dialect, data = Dialect.of(text.utf8, path, separator)
    return dialect.grid(data, path, text.guessed)


@dataclass(frozen=True)
class Dialect:
    """How a file is written: its ``separator``, the usual ``width`` of a row, and two oddities.

    A file that ``is_fenced`` is a Markdown code block. One that ``pads_quotes`` has spaces between
    a separator and a quote.
    """

    separator: str
    width: int
    is_fenced: bool
    pads_quotes: bool

    @classmethod
    def of(cls, data: bytes, path: Path, separator: str | None) -> tuple[Self, bytes]:
        """Judge a file by its start, and return its text too, without any ``sep=``."""
        if re.search(rb"[\x01-\x08\x0e-\x19]", data[:2000]):
            rule = "is neither text, a workbook, Parquet nor Arrow; save it as one of these"
            raise InputError(fault(path, rule))
        if told := re.match(rb'"?sep=([,;|\t])"?[,;\t ]*(?=[\r\n])', data, re.IGNORECASE):
            data, separator = data[told.end() :], separator or told[1].decode()
        is_fenced = b"```" in data[:10]
        sample = (re.sub(_FENCE, b"", data) if is_fenced else data)[:_SAMPLE].decode(
            errors="ignore"
        )
        if not sample.strip():
            raise InputError(fault(path, "is empty"))
        # A tie goes to the earlier: commas between semicolons are decimal commas.
        separator = separator or max((*_SEPARATORS, " "), key=lambda mark: _fit(sample, mark))
        _, width = _usual_width(sample, separator)
        return cls(separator, width, is_fenced, f'{separator} "' in sample), data

    def grid(self, data: bytes, path: Path, guessed: str | None) -> Grid:
        """Split UTF-8 text into cells. ``guessed`` is the file's encoding, if nothing stated it."""
        mark = "\t" if self.separator == " " else self.separator
        if self.is_fenced:
            data = re.sub(_FENCE, b"", data)
        if self.separator == " ":
            data = re.sub(rb"[ \t]+", b"\t", re.sub(rb"(?m)^[ \t]+|[ \t]+(?=\r|$)", b"", data))
        elif self.pads_quotes:
            data = re.sub(re.escape(mark.encode()) + rb' +"', mark.encode() + b'"', data)
        try:
            frame, uneven = _split(data, mark, self.width, path)
        except (ValueError, csv.Error) as error:
            rule = f"cannot be split into rows; look for a quote that is not closed ({error})"
            raise InputError(fault(path, rule[:200])) from None
        if b'"' in data:
            _refuse_swallowed_rows(frame, mark, self.width, path)
        return Grid(path, frame, self.separator, self.width, uneven, guessed)


def _fit(sample: str, separator: str) -> float:
    """How many rows agree on a width. Spaces are in many a cell, and so count for little."""
    rows, width = _usual_width(sample, separator)
    return 0 if width < 2 else rows * (0.3 if separator == " " else 1)


def _usual_width(sample: str, separator: str) -> tuple[int, int]:
    """The number of first rows that have the commonest width above 1, and that width."""
    file = io.StringIO(sample, newline="")
    rows = map(str.split, file) if separator == " " else _fields(file, separator)
    widths: Counter[int] = Counter()
    with contextlib.suppress(csv.Error):  # an unclosed quote, which is reported later
        widths.update(len(row) for row in itertools.islice(rows, TOP) if len(row) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 1))


def _fields(lines: io.StringIO, separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(
    data: bytes, separator: str, width: int, path: Path
) -> tuple[pl.DataFrame, dict[int, int]]:
    """Return the cells, and the number of fields of each row that does not have ``width``.

    Arrow's parser is used because it reports a short row, where others fill it up.
    """
    import pyarrow as pa
    import pyarrow.csv

    others: dict[int, str] = {}

    def keep(row: Any) -> str:
        others[row.number] = row.text
        return "skip"

    _refuse_size(width, 0, path)
    names = [str(k) for k in range(1, width + 1)]
    table = pa.csv.read_csv(
        pa.BufferReader(data),
        pa.csv.ReadOptions(use_threads=False, column_names=names, block_size=1 << 24),
        pa.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=keep,
        ),
        pa.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    numbers = np.delete(np.arange(1, len(table) + len(others) + 1), [row - 1 for row in others])
    # Trimming takes as long as parsing, and a program's export seldom needs it.
    trim = not data.isascii() or any(c.encode() in data for c in ' \t\0\x1a"' if c != separator)
    frame = filled_rows(pl.Series(numbers), (pl.Series(table[name]) for name in names), trim)
    if not others:
        return frame, {}
    rows: list[list[str]] = [
        next(_fields(io.StringIO(t, newline=""), separator), []) for t in others.values()
    ]
    if (widest := max(map(len, rows))) > width:
        _refuse_size(widest, (widest - width) * (len(frame) + len(rows)), path)
    columns = (pl.Series(cells, dtype=pl.String) for cells in itertools.zip_longest(*rows))
    uneven = filled_rows(pl.Series(list(others)), columns)
    above = pl.col(ROW) < (frame[ROW][0] if len(frame) else 0)
    frame = pl.concat([uneven.filter(above), frame, uneven.filter(~above)], how="diagonal")
    counts = dict(zip(others, map(len, rows), strict=True))
    return frame if frame[ROW].is_sorted() else frame.sort(ROW), counts


def _refuse_size(width: int, padding: int, path: Path) -> None:
    if width > COLUMNS or padding > SHEET_CELLS:
        rule = f"has a row of {width:,} fields, too many for a table; check its line ends"
        raise InputError(fault(path, rule))


def _refuse_swallowed_rows(frame: pl.DataFrame, separator: str, width: int, path: Path) -> None:
    """Refuse a cell that contains whole rows, as an unclosed quote would make them vanish."""
    mark = re.escape(separator)
    whole_row = rf"[\r\n](?:[^\r\n{mark}]*{mark}){{{min(max(width - 1, 1), 50)}}}"
    swallowed = frame.filter(pl.any_horizontal(pl.exclude(ROW).str.contains(whole_row)))
    rule = 'has a quote (") that is not closed, so that later rows become part of one cell'
    refuse([row_faults(path, swallowed.select(ROW), None, rule)])
