"""Frames in which many columns have one value throughout, as in most portfolios.

Polars keeps such a column as a scalar, which costs nothing to compute with, to reorder or to store.
"""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa

FIRST_ROW = ".first"
_SAMPLE, _FEW, _COMPARED = 1000, 100, 8


def constants_of(frame: pl.DataFrame) -> dict[str, object]:
    """Return the value of each column that a long frame can be stored without: not the first."""
    if len(frame) <= _SAMPLE:
        return {}
    # Taking a column out of the frame would write out a scalar in full.
    samples = zip(frame.columns, *(frame.row(k) for k in (0, len(frame) // 2, -1)), strict=True)
    alike = {name: a for name, a, b, c in list(samples)[1:] if a == b == c}
    dtypes = frame.schema
    verdicts = frame.select(
        pl.col(n).eq_missing(_scalar(n, a, dtypes[n])).all() for n, a in alike.items()
    )
    return {name: alike[name] for name in alike if verdicts[name][0]}


@lru_cache(maxsize=1024, typed=True)  # making a literal takes longer than using it
def _scalar(name: str, value: object, dtype: pl.DataType) -> pl.Expr:
    # The cache takes -0.0 for 0.0, so both become 0.0.
    return pl.lit(value + 0.0 if isinstance(value, float) else value, dtype).alias(name)


def copied(rows: pl.DataFrame) -> pl.DataFrame:
    """Copy a few rows, which as a slice would keep their whole frame in memory."""
    return pl.DataFrame.deserialize(rows.serialize())


def with_constants(frame: pl.DataFrame, first: pl.DataFrame) -> pl.DataFrame:
    """Give a frame the columns that it lacks of the row ``first``, as scalars and in that order."""
    if frame.width == first.width:
        return frame
    stored, cells = set(frame.columns), zip(first.schema.items(), first.row(0), strict=True)
    return frame.select(
        pl.col(name) if name in stored else _scalar(name, value, dtype)
        for (name, dtype), value in cells
    )


def few_values(values: pl.Series) -> dict[str | None, np.ndarray] | None:
    """Return each value of a column of text with the test of its rows, or None if they are many.

    Comparing a column with a few values takes a fraction of the time of hashing it.
    """
    found: dict[str | None, np.ndarray] = {}
    left = np.ones(len(values), dtype=bool)
    while left.any():
        if len(found) == _COMPARED:
            return None
        own = values.slice(int(left.argmax()), 1)
        found[own[0]] = rows = values.eq_missing(own).to_numpy()
        left &= ~rows
    return found


def by_distinct(values: pl.Series, change: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Apply ``change`` to a column of text, once for each distinct value where those are few."""
    if len(values) <= _SAMPLE or values.head(_SAMPLE).n_unique() > _FEW:
        return change(values)
    if values.dtype == pl.String and (few := few_values(values)):
        distinct = pl.Series(values.name, list(few), pl.String)
    else:
        distinct = values.unique(maintain_order=True)
    changed = change(distinct)
    if changed.equals(distinct, check_dtypes=True):
        return values
    return values.replace_strict(distinct, changed, return_dtype=changed.dtype)


def is_plain(values: pl.Series) -> bool:
    """Whether a long column has only filled text of the ASCII characters from "-" to "~".

    That is how programs write ids, and it has no blank, quote, sign or accent to attend to.
    """
    if len(values) <= _SAMPLE or values.dtype != pl.String or not values.str.len_bytes().min():
        return False
    text = values.rechunk().to_arrow(compat_level=pl.CompatLevel.oldest()).buffers()[2]
    characters = np.frombuffer(text, dtype=np.uint8)
    return bool(characters.min() >= ord("-") and characters.max() <= ord("~"))


def as_arrow(frame: pl.DataFrame) -> pa.Table:
    """Convert a frame to an Arrow table of one chunk, with plain strings and not string views."""
    return frame.rechunk().to_arrow(compat_level=pl.CompatLevel.oldest())


def write_frame(
    path: Path, frame: pl.DataFrame, *, fold: bool = False, rows: int | None = None
) -> None:
    """Write Arrow whose bytes depend on the values only, not on chunks or shared string buffers.

    To ``fold`` a long frame is to leave out its constant columns, and keep its first row beside it.
    With ``rows``, it is written in record batches of that length, which can be read singly.
    """
    if fold and len(frame) > _SAMPLE:
        write_frame(path.with_suffix(FIRST_ROW), frame.head(1))
        frame = frame.drop(constants_of(frame))
    # Polars' own writer truncates the new file, which makes ext4 write it to disk at once.
    table = as_arrow(frame)
    with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table, rows)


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
