"""Writing a result table as Arrow IPC and as Parquet, each column with its unit and meaning."""

import json
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from ultimo.data.files import sync
from ultimo.data.pieces import Totals, in_blocks
from ultimo.data.threads import beside
from ultimo.schemas.tables import TableSchema

ROWS_A_BATCH = 131_072
"""Rows of a record batch and of a row group. Only so many are ever copied at once."""

_FURTHER = {"unit": "", "meaning": "A reporting dimension, as the portfolio file gives it"}


def described(frame: pl.DataFrame, columns: Mapping[str, Mapping[str, str]]) -> pa.Table:
    """A frame as an Arrow table, with the metadata of ``columns`` on its fields."""
    # pyarrow cannot filter the string views of newer compatibility levels.
    table = frame.to_arrow(compat_level=pl.CompatLevel.oldest())
    fields = [field.with_metadata(dict(columns[field.name])) for field in table.schema]
    return pa.Table.from_batches(table.to_batches(), pa.schema(fields))


def write_table(
    folder: Path,
    schema: TableSchema,
    frame: pl.DataFrame,
    more: Iterable[pl.DataFrame] = (),
    totals: Totals | None = None,
) -> dict[str, Any]:
    """Write a frame and any ``more`` like it to both files, and return the manifest's entry.

    The rows are added to ``totals`` as they are written.
    """
    totals = totals or Totals(())
    declared = {c.name: {"unit": c.unit, "meaning": c.meaning} for c in schema.columns}
    columns = {name: declared.get(name, _FURTHER) for name in frame.columns}
    # DuckDB shows a file's own metadata and not that of its fields, so the file repeats it.
    about = {"table": schema.name, "meaning": schema.meaning, "columns": json.dumps(columns)}
    fields = described(frame.clear(), columns).schema.with_metadata(about)
    labels = [n for n, dtype in frame.schema.items() if dtype == pl.String and n != "policy_id"]
    # The least and greatest text of a row group would cost a sixth of the time, and tell little.
    numbers = [name for name, dtype in frame.schema.items() if dtype != pl.String]
    arrow, parquet = (folder / f"{schema.name}.{kind}" for kind in ("arrow", "parquet"))
    with (
        pa.OSFile(str(arrow), "wb") as arrow_file,
        pa.OSFile(str(parquet), "wb") as parquet_file,
        pa.ipc.new_file(arrow_file, fields) as to_arrow,
        pq.ParquetWriter(
            parquet_file,
            fields,
            use_dictionary=labels,
            write_statistics=numbers,
            write_batch_size=16_384,
        ) as to_parquet,
        beside() as encoder,
        ThreadPoolExecutor(1) as disk,
    ):
        writing, flushing = encoder.submit(lambda: None), disk.submit(lambda: None)
        for part in in_blocks(chain([frame], more), ROWS_A_BATCH):
            batch = described(totals.add(part).rechunk(), columns)
            to_arrow.write_table(batch)
            if len(part) == ROWS_A_BATCH and flushing.done():  # the disk need not wait for the end
                flushing.result()
                flushing = disk.submit(sync, arrow)
            writing.result()
            writing = encoder.submit(to_parquet.write_table, batch)
        writing.result()
        flushing.result()
    size = arrow.stat().st_size
    return {"meaning": schema.meaning, "rows": totals.rows, "bytes": size, "columns": columns}
