"""Opening a long file as several tables, each with some of its rows."""

import gzip
import zlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import accumulate, chain, pairwise
from pathlib import Path

import polars as pl

from ultimo.data import pieces
from ultimo.data.readers.delimited import Dialect
from ultimo.data.readers.files import format_of, open_file, reading, scan_parts
from ultimo.data.readers.grid import ROW, TOP, Grid
from ultimo.data.readers.headers import (
    Table,
    headed,
    header_of,
    is_prophet,
    open_table,
    typed_table,
)
from ultimo.data.readers.piecewise import DisagreementError
from ultimo.data.readers.text import decode, is_gzip, read_bytes, stated_encoding
from ultimo.schemas.faults import InputError
from ultimo.schemas.limits import TEXT_FILE_BYTES
from ultimo.schemas.settings.sources import TableFile

BLOCK_BYTES = 12 << 20
"""The text that is split into cells at a time."""

_LAST = "\x7fend"
"""Fills a row that is added to each block of text. An open quote would swallow it."""

_LINES_A_CELL = 100


def table_pieces(source: TableFile, path: Path, names: Collection[str]) -> Iterator[Table]:
    """Yield the table that ``open_table`` gives, in pieces that note what they have seen.

    Parquet, Arrow files and delimited text are read as they are needed, and others at once.
    """
    kind = format_of(path)
    if kind == "text" and not source.last_row:
        for table in _text_tables(source, path, names):
            yield from _sliced(table)
    elif kind in ("parquet", "arrow"):
        yield from _typed_tables(source, path)
    else:
        yield from _sliced(open_table(source, path, names))


def _typed_tables(source: TableFile, path: Path) -> Iterator[Table]:
    """Yield slices of a Parquet or Arrow file, or of a folder's files one after another."""
    whole = open_file(source, path, TEXT_FILE_BYTES, lambda _: True)
    assert isinstance(whole, pl.LazyFrame)
    with reading(path):
        # A slice of all files together would read those before it as well.
        scans = scan_parts(path) if path.is_dir() else [whole]
        ends = [0, *accumulate(scan.select(pl.len()).collect().item() for scan in scans)]
        empty = whole.clear()
    for start, length in pieces.spans(ends[-1]):
        parts = [
            scan.slice(max(start - first, 0), min(start + length, end) - max(start, first))
            for scan, (first, end) in zip(scans, pairwise(ends), strict=True)
            if first < start + length and end > start
        ]
        frame = pl.concat([empty, *parts], how="diagonal_relaxed")
        yield replace(typed_table(frame, path, start + 1), seen=set())


def _sliced(table: Table) -> Iterator[Table]:
    """Divide a table that is in memory, and give each piece the faults of its own rows."""
    frame = table.frame.collect()
    for start, length in pieces.spans(len(frame)):
        piece = frame.slice(start, length)
        own = pl.col(ROW).is_between(piece[ROW].min() or 0, piece[ROW].max() or 0)
        faults = tuple(filter(len, (faults.filter(own) for faults in table.faults)))
        yield replace(table, frame=piece.lazy(), faults=faults, seen=set(table.seen or ()))


def _text_tables(source: TableFile, path: Path, names: Collection[str]) -> Iterator[Table]:
    """Yield a table for each block of a delimited file, under the header of the first."""
    read_bytes(path, TEXT_FILE_BYTES, first=0)  # refuses a file that is too large
    blocks = _blocks(path)
    content, is_last = next(blocks)
    stated = stated_encoding(content, source.encoding)
    if is_last or b"\0" in content[:1000]:  # in UTF-16, a byte does not show the end of a line
        yield open_table(source, path, names)
        return
    try:
        grids = _grids(chain([(content, False)], blocks), path, stated, source.separator)
        first = next(grids)
        header = header_of(first[0], source, names)
        top = first[0]
        if is_prophet(top) or len(top.top) < TOP or header > top.frame[ROW][-1]:
            raise DisagreementError
        above = top.frame.filter(pl.col(ROW) <= header)
        uneven = {row: fields for row, fields in top.uneven.items() if row <= header}
        for number, (grid, encoding, is_last) in enumerate(chain([first], grids)):
            if number:
                frame = pl.concat([above, grid.frame], how="diagonal")
                grid = replace(grid, frame=frame, uneven=uneven | grid.uneven)
            table = replace(headed(grid, source, header, is_last=is_last), seen=set())
            table.saw("encoding", *encoding)
            table.saw("fields", *_fields(grid, table, header))
            yield table
    except InputError:  # the whole file's message may differ, such as in a line's number
        raise DisagreementError from None


def _blocks(path: Path) -> Iterator[tuple[bytes, bool]]:
    """Yield a file's bytes in blocks of whole lines, each with whether it is the last."""
    try:
        with gzip.open(path) if is_gzip(path) else path.open("rb") as file:

            def block() -> bytes:
                lines = [file.read(BLOCK_BYTES), file.readline(BLOCK_BYTES)]
                quotes = sum(line.count(b'"') for line in lines)
                while quotes % 2 and len(lines) < _LINES_A_CELL:  # within a quoted cell
                    lines.append(file.readline(BLOCK_BYTES))
                    quotes += lines[-1].count(b'"')
                return b"".join(lines)

            this = block()
            while len(following := block()) > BLOCK_BYTES:
                if not this.endswith(b"\n") or file.tell() > TEXT_FILE_BYTES:
                    raise DisagreementError
                yield this, False
                this = following
            yield this + following, True
    except (OSError, EOFError, zlib.error):
        raise DisagreementError from None


def _grids(
    blocks: Iterator[tuple[bytes, bool]], path: Path, stated: str | None, separator: str | None
) -> Iterator[tuple[Grid, list[str], bool]]:
    """Yield each block's cells, the encoding that it shows if any, and whether it is the last."""
    dialect, rows = None, 0
    for content, is_last in blocks:
        text = decode(content, path, stated)
        if text.guessed not in (None, "cp1252"):  # a detector's answer depends on its sample
            raise DisagreementError
        data = text.utf8
        if dialect is None:
            dialect, data = Dialect.of(data, path, separator)
        last = dialect.separator.join([_LAST] * dialect.width).encode()
        grid = dialect.grid(data + b"\n" * (not data.endswith(b"\n")) + last, path, text.guessed)
        if grid.frame["1"][-1] != _LAST:
            raise DisagreementError
        frame = grid.frame.head(-1).with_columns(pl.col(ROW) + rows)
        uneven = {row + rows: fields for row, fields in grid.uneven.items()}
        rows += grid.frame[ROW][-1] - 1
        encoding = [] if content.isascii() else [text.guessed or "utf-8"]
        yield replace(grid, frame=frame, uneven=uneven), encoding, is_last


def _fields(grid: Grid, table: Table, header: int) -> list[int]:
    """The number of fields that passes in a block: that of all its rows, or else the header's."""
    counts = pl.col(ROW).replace_strict(grid.uneven, default=grid.width, return_dtype=pl.Int64)
    found = table.frame.select(counts.unique()).collect().to_series().to_list()
    return found if len(found) < 2 else [grid.uneven.get(header, grid.width)]
