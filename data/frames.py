"""Frames in which many columns have one value throughout, as in most portfolios.

Polars keeps such a column as a scalar, which costs nothing to compute with, to reorder or to store.
"""

from collections.abc import Callable
from pathlib import Path

import polars as pl
import pyarrow as pa

FIRST_ROW = ".first"
_SAMPLE, _FEW = 1000, 100


def _is_constant(values: pl.Series) -> bool:
    if values.has_nulls() or values.is_empty():
        return values.null_count() == len(values) > 0
    return bool(values[0] == values[-1] and (values == values.head(1)).all())


def _scalar(values: pl.Series) -> pl.Expr:
    return pl.lit(values[0], values.dtype).alias(values.name)


def copied(rows: pl.DataFrame) -> pl.DataFrame:
    """Copy a few rows, which as a slice would keep their whole frame in memory."""
    return pl.DataFrame.deserialize(rows.serialize())


def constant_columns(frame: pl.DataFrame) -> list[str]:
    """Name the columns that a long frame can be stored without. The first is always kept."""
    return [c.name for c in frame.get_columns()[1:] if len(frame) > _SAMPLE and _is_constant(c)]


def with_constants(frame: pl.DataFrame, first: pl.DataFrame) -> pl.DataFrame:
    """Give a frame the columns that it lacks of the row ``first``, as scalars and in that order."""
    if frame.width == first.width:
        return frame
    constant = first.drop(frame.columns)
    return frame.with_columns(_scalar(c) for c in constant)[first.columns]


def folded(frame: pl.DataFrame) -> pl.DataFrame:
    """The same frame, with its constant columns as scalars."""
    return frame.with_columns(_scalar(c) for c in frame if _is_constant(c))


def by_distinct(values: pl.Series, change: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Apply ``change`` to a column of text, once for each distinct value where those are few."""
    if len(values) <= _SAMPLE or values.head(_SAMPLE).n_unique() > _FEW:
        return change(values)
    distinct = values.unique(maintain_order=True)
    changed = change(distinct)
    if changed.equals(distinct, check_dtypes=True):
        return values
    return values.replace_strict(distinct, changed, return_dtype=changed.dtype)


def as_arrow(frame: pl.DataFrame) -> pa.Table:
    """Convert a frame to an Arrow table of one chunk, with plain strings and not string views."""
    return frame.rechunk().to_arrow(compat_level=pl.CompatLevel.oldest())


def write_frame(path: Path, frame: pl.DataFrame, *, fold: bool = False) -> None:
    """Write Arrow whose bytes depend on the values only, not on chunks or shared string buffers.

    To ``fold`` a long frame is to leave out its constant columns, and keep its first row beside it.
    """
    if fold and len(frame) > _SAMPLE:
        write_frame(path.with_suffix(FIRST_ROW), frame.head(1))
        frame = frame.drop(constant_columns(frame))
    # Polars' own writer truncates the new file, which makes ext4 write it to disk at once.
    table = as_arrow(frame)
    with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def read_frame(path: Path) -> pl.DataFrame:
    """Read what ``write_frame`` wrote, and restore any constant columns that it left out."""
    frame = _read(path)
    if not path.with_suffix(FIRST_ROW).exists():
        return frame
    return with_constants(frame, _read(path.with_suffix(FIRST_ROW)))


def columns_of(path: Path) -> list[str]:
    """Name the columns of what ``write_frame`` wrote, without reading its rows."""
    first = path.with_suffix(FIRST_ROW)
    with pa.OSFile(str(first if first.exists() else path)) as file:
        return list(pa.ipc.open_file(file).schema.names)


def _read(path: Path) -> pl.DataFrame:
    # Polars' own reader takes twice as long, even on a few rows.
    with pa.OSFile(str(path)) as file:
        return pl.DataFrame(pa.ipc.open_file(file).read_all())
