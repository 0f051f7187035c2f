"""Frames in which many columns hold one value throughout, as in most portfolios.

Polars keeps such a column as a scalar, which costs nothing to compute with, to reorder or to store.
"""

from collections.abc import Callable
from pathlib import Path

import polars as pl

_FIRST_ROW = ".first"
_SAMPLE, _FEW = 1000, 100


def _is_constant(values: pl.Series) -> bool:
    if values.has_nulls() or values.is_empty():
        return values.null_count() == len(values) > 0
    return bool(values[0] == values[-1] and (values == values.head(1)).all())


def _scalars(first: pl.DataFrame, names: list[str]) -> list[pl.Expr]:
    return [pl.lit(first[name][0], first.schema[name]).alias(name) for name in names]


def folded(frame: pl.DataFrame) -> pl.DataFrame:
    """The same frame, with its constant columns as scalars."""
    return frame.with_columns(_scalars(frame, [c.name for c in frame if _is_constant(c)]))


def by_distinct(values: pl.Series, change: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """``change`` of each text, worked out once for each distinct one where those are few."""
    if len(values) <= _SAMPLE or values.head(_SAMPLE).n_unique() > _FEW:
        return change(values)
    distinct = values.unique(maintain_order=True)
    changed = change(distinct)
    if changed.equals(distinct, check_dtypes=True):
        return values
    return values.replace_strict(distinct, changed, return_dtype=changed.dtype)


def write_frame(path: Path, frame: pl.DataFrame, *, fold: bool = False) -> None:
    """Write Arrow whose bytes depend on the values only, not on chunks or shared string buffers.

    To ``fold`` is to leave out the constant columns, and to write the whole first row beside it.
    """
    if fold:
        write_frame(path.with_suffix(_FIRST_ROW), frame.head(1))
        frame = frame.drop(c.name for c in frame.get_columns()[1:] if _is_constant(c))
    frame.rechunk().write_ipc(path, compat_level=pl.CompatLevel.oldest())


def read_frame(path: Path) -> pl.DataFrame:
    frame = pl.scan_ipc(path, glob=False).collect()
    if not path.with_suffix(_FIRST_ROW).exists():
        return frame
    first = pl.read_ipc(path.with_suffix(_FIRST_ROW).read_bytes())
    constant = [name for name in first.columns if name not in frame.schema]
    return frame.with_columns(_scalars(first, constant))[first.columns]
