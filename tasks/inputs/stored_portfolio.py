"""Reading the stored portfolio a piece at a time."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from ultimo.data import pieces
from ultimo.data.threads import in_turn
from ultimo.tasks.runtime.task_io import INPUTS

_R = TypeVar("_R")


class StoredPortfolio:
    """The portfolio under the output of ``ingest`` or a version, without the rows ``left_out``."""

    def __init__(self, folder: Path, left_out: pl.Series | None = None) -> None:
        """Open the portfolio that is stored under ``folder``. ``left_out`` has row numbers."""
        self._all = pl.scan_parquet(folder / INPUTS / "portfolio.parquet", glob=False)
        self._path = folder / INPUTS / "portfolio.parquet"
        self._left_out = np.sort([] if left_out is None else left_out.to_numpy())

    @cached_property
    def schema(self) -> pl.Schema:
        """The columns' names and types."""
        return self._all.collect_schema()

    @cached_property
    def rows(self) -> int:
        """The number of stored rows, including those left out."""
        return int(self._all.select(pl.len()).collect().item())

    @cached_property
    def _empty(self) -> list[str]:
        """The columns that the file's own statistics show to be empty throughout."""
        with pa.OSFile(str(self._path)) as file:
            about = pq.read_metadata(file)
        groups = [about.row_group(number) for number in range(about.num_row_groups)]
        return [
            name
            for k, name in enumerate(self.schema)
            if all(
                (found := group.column(k).statistics) and found.null_count == group.num_rows
                for group in groups
            )
        ]

    def scan(self) -> pl.LazyFrame:
        """Scan the policies, for a query whose result is small."""
        if not len(self._left_out):
            return self._all
        return self._all.filter(~pl.col("row").is_in(self._among(self._left_out)))

    def at(self, rows: pl.Series, columns: Collection[str] | None = None) -> pl.DataFrame:
        """Return the policies with these row numbers, with all columns or with some."""
        wanted = pl.col("row").is_in(self._among(rows.drop_nulls().to_numpy()))
        return pl.concat(self.map(lambda piece: piece.filter(wanted), columns))

    def distinct(self, columns: list[str]) -> pl.DataFrame:
        """Return the distinct values that policies have in some columns, in no order."""
        return pl.concat(self.map(lambda piece: piece[columns].unique(), columns)).unique()

    def repeated_ids(self) -> pl.Series:
        """Return the ids that several rows have. This holds a hash of eight bytes for each row."""
        hashes, filled = np.empty(self.rows, dtype=np.uint64), 0
        for own in self.map(lambda piece: piece["policy_id"].drop_nulls().hash(), ["policy_id"]):
            hashes[filled : filled + len(own)] = own.to_numpy()
            filled += len(own)
        hashes = hashes[:filled]
        hashes.sort()
        alike = pl.Series(hashes[1:][hashes[1:] == hashes[:-1]])
        if alike.is_empty():
            return pl.Series(dtype=pl.String)
        is_suspect = pl.col("policy_id").hash().is_in(alike.implode())
        ids = pl.concat(self.map(lambda piece: piece.filter(is_suspect), ["policy_id"]))[
            "policy_id"
        ]
        return ids.filter(ids.is_duplicated()).drop_nulls().unique()

    def map(
        self, work: Callable[[pl.DataFrame], _R], columns: Collection[str] | None = None
    ) -> Iterator[_R]:
        """Yield what ``work`` makes of each piece, in order. A piece has ``row`` and ``columns``.

        Several pieces may be worked on at once, and a piece may have no rows.
        """
        names = [n for n in self.schema if columns is None or n in columns or n == "row"]
        empty = {n: pl.lit(None, self.schema[n]) for n in self._empty if n in names and n != "row"}
        filled = self._all.select(name for name in names if name not in empty)

        def on_piece(span: tuple[int, int]) -> _R:
            piece = filled.slice(*span).collect().rechunk()
            if len(self._left_out) and len(piece):
                first, last = piece["row"].min(), piece["row"].max()
                near = self._left_out[(self._left_out >= first) & (self._left_out <= last)]
                piece = piece.filter(~pl.col("row").is_in(self._among(near)))
            return work(piece.with_columns(**empty)[names])

        return in_turn(on_piece, pieces.spans(self.rows))

    def _among(self, rows: np.ndarray) -> pl.Series:
        return pl.Series(rows).cast(self.schema["row"]).implode()
