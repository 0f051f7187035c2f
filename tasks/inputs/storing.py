"""Storing what was read as Parquet, and describing it for the manifest."""

import hashlib
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from ultimo.data.files import sha256
from ultimo.data.frames import as_arrow
from ultimo.data.pieces import in_blocks
from ultimo.data.readers.extract.parts import Files, Origins
from ultimo.data.readers.files import content_hash

_ROWS_A_GROUP = 131_072


def store_table(frame: pl.DataFrame, stored: Path) -> None:
    """Write a table that is in memory as a Parquet file."""
    with stored.open("wb") as file:
        frame.write_parquet(file, compression="lz4")


def store_pieces(frames: Iterable[pl.DataFrame], stored: Path) -> None:
    """Write the pieces of the portfolio, of which there is at least one, as a Parquet file."""
    rest = iter(frames)
    first = next(rest)
    fields = as_arrow(first.clear()).schema
    labels = [n for n, dtype in first.schema.items() if dtype == pl.String and n != "policy_id"]
    # Statistics take long, and are read only to skip the columns that are empty throughout.
    empty = [
        name for name, nulls in first.null_count().row(0, named=True).items() if nulls == len(first)
    ]
    with (
        pa.OSFile(str(stored), "wb") as file,
        pq.ParquetWriter(
            file,
            fields,
            compression="lz4",
            use_dictionary=labels,
            write_statistics=empty,
            write_batch_size=16_384,
        ) as writer,
    ):
        for block in in_blocks(chain([first], rest), _ROWS_A_GROUP):
            writer.write_table(as_arrow(block))


def entry_of(path: Path, stored: Path) -> dict[str, object]:
    """Return the start of the manifest's entry for what was read from ``path`` and stored."""
    with pa.OSFile(str(stored)) as file:
        rows = pq.read_metadata(file).num_rows
    return {"file": str(path), "stored_sha256": sha256(stored), "rows": rows}


def checksums_of(files: Files, origins: Origins) -> dict[str, object]:
    """Return the checksums of an input's files for the manifest, and one for all together."""
    hashes = {str(path): content_hash(path) for path in files.paths}
    if files.paths == (files.label,):
        return {"sha256": hashes[origins.label]}
    starts = dict(origins.starts)
    return {
        "sha256": hashlib.sha256("".join(hashes.values()).encode()).hexdigest(),
        "files": [{"file": n, "sha256": h, "row_offset": starts.get(n)} for n, h in hashes.items()],
    }
