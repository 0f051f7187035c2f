"""Putting the tasks' parts of a result table together, a piece at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from ultimo.data import pieces
from ultimo.data.frames import columns_of
from ultimo.data.pieces import Shelf, Shelved, stacked
from ultimo.data.threads import in_turn, side_by_side
from ultimo.engine.numerics.arrays import Ints
from ultimo.schemas.tables import TableSchema
from ultimo.tasks.inputs.cohorts import rows_of_batches
from ultimo.tasks.runtime.task_io import Output

_ROW = " row"
"""The portfolio's row number, under a name that no reporting dimension has."""


def empty_table(schema: TableSchema, outputs: Sequence[Output]) -> pl.DataFrame:
    """Return a frame without rows that has the declared columns, and all others of the parts."""
    dtypes = dict(schema.dtypes)
    for output in outputs:
        if not dtypes.keys() >= set(columns_of(output.table_path(schema.name))):
            dtypes |= output.table(schema.name).schema
    return pl.DataFrame(schema=dtypes)


def in_order_of_tasks(
    schema: TableSchema, outputs: Sequence[Output], empty: pl.DataFrame
) -> Iterator[pl.DataFrame]:
    """Yield each task's part of a table, with the columns of ``empty``."""
    return in_turn(lambda output: _part(schema, output, empty), outputs)


def in_portfolio_order(
    schema: TableSchema,
    outputs: Sequence[Output],
    empty: pl.DataFrame,
    cohorts: Output,
    shelf: Shelf,
) -> Iterator[pl.DataFrame]:
    """Yield a table that has a row for each policy of each batch, in the portfolio's order.

    Each batch's part is sorted by row and shelved. A piece of the table is then a slice of each.
    """
    batches = rows_of_batches(cohorts)
    if len(batches) != len(outputs):
        raise ArithmeticError(f"batches do not reconcile: {len(batches)} in, {len(outputs)} out")

    def shelved(number: int) -> tuple[Shelved, Ints]:
        rows, part = batches[number](), _part(schema, outputs[number], empty)
        if len(rows) != len(part):
            raise ArithmeticError(f"rows do not reconcile: {len(rows)} in, {len(part)} out")
        part = part.insert_column(0, rows.alias(_ROW))[_order(rows)]
        in_piece = np.bincount(part[_ROW].to_numpy() // pieces.PIECE_ROWS)
        return shelf.put(part), np.concatenate([[0], in_piece.cumsum()])

    parts = side_by_side(shelved, range(len(outputs)))

    def piece(number: int) -> pl.DataFrame:
        bounds = ((own, starts.take([number, number + 1], mode="clip")) for own, starts in parts)
        frame = stacked([(own, int(start), int(stop)) for own, (start, stop) in bounds])
        return frame.drop(_ROW)[_order(frame[_ROW])]

    return in_turn(piece, range(max(len(starts) for _, starts in parts) - 1))


def _order(rows: pl.Series) -> Ints:
    """Return the places of row numbers in ascending order. Sorting pairs beats ``argsort``."""
    pairs = rows.to_numpy().astype(np.int64) << 24 | np.arange(len(rows))
    return np.sort(pairs) & (1 << 24) - 1


def _part(schema: TableSchema, output: Output, empty: pl.DataFrame) -> pl.DataFrame:
    """Read a task's part of a table, and refuse a value that is missing or not finite."""
    frame = output.table(schema.name)
    if frame.columns != empty.columns:
        frame = pl.concat([empty, frame], how="diagonal")
    filled = (pl.col(c.name).is_not_null() for c in schema.columns if c.required)
    finite = (pl.col(c.name).is_finite() for c in schema.columns if c.dtype.is_float())
    for tests in (filled, finite):
        for verdict in frame.select(test.all() for test in tests):
            if not verdict.item():
                raise ArithmeticError(
                    f"{schema.name}.{verdict.name} has a value that is empty or not finite"
                )
    return frame
