"""Working through a long table in pieces, so that memory does not grow with its length."""

import itertools
import math
import shutil
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import polars as pl
import pyarrow as pa

from ultimo.data.frames import constants_of, copied, with_constants, write_frame

PIECE_ROWS = 262_144
"""The rows that a thread works on at a time. No figure or message depends on it."""

HELD_ROWS = 4 * PIECE_ROWS
"""The rows that a shelf keeps in memory. Any further ones go to files."""

_RECORD_ROWS = 2048
"""The fewest rows that are read from a shelf's file at once."""


def spans(rows: int) -> list[tuple[int, int]]:
    """Return the start and the length of each piece of so many rows. There is at least one."""
    return [(start, min(PIECE_ROWS, rows - start)) for start in range(0, rows or 1, PIECE_ROWS)]


def in_blocks(frames: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """Yield the rows of frames in blocks of this length, and then any that are left.

    What is written or summed block by block does not depend on how the rows were divided before.
    """
    held: list[pl.DataFrame] = []
    for frame in frames:
        held.append(frame)
        if sum(map(len, held)) >= rows:
            whole = pl.concat(held)
            full = len(whole) // rows * rows
            yield from whole.head(full).iter_slices(rows)
            held = [whole.slice(full)] if full < len(whole) else []
    if sum(map(len, held)):
        yield pl.concat(held)


class Totals:
    """The number of rows, and the sums of some columns' finite values, over blocks of a table."""

    def __init__(self, names: Iterable[str]) -> None:
        """Start with no rows, to sum the columns with these names."""
        self.rows = 0
        self._sums: dict[str, list[float]] = {name: [] for name in names}

    def add(self, block: pl.DataFrame) -> pl.DataFrame:
        """Add a block to the totals, and return it."""
        self.rows += len(block)
        for name, sums in self._sums.items():
            sums.append(block[name].filter(block[name].is_finite()).to_numpy().sum())
        return block

    @property
    def sums(self) -> dict[str, float]:
        """The sum of each column so far."""
        return {name: math.fsum(sums) for name, sums in self._sums.items()}


@dataclass(frozen=True)
class Shelved:
    """A frame that has been put by, without the columns that are ``constant`` in it.

    ``content`` is the other columns, or their file. ``first`` is the frame's first row.
    """

    first: pl.DataFrame
    constant: dict[str, object]
    rows: int
    content: pl.DataFrame | Path

    def read(self) -> pl.DataFrame:
        """Return the whole frame."""
        return stacked([(self, 0, self.rows)])


class Shelf:
    """Keeps frames for a later pass: the first ``HELD_ROWS`` rows in memory, others in files."""

    def __init__(self, within: Path | None) -> None:
        """Start an empty shelf. Its files go in a new folder ``within`` this or the system's."""
        self._folder = Path(within or tempfile.gettempdir()) / f"shelf-{uuid.uuid4().hex}"
        self._rows, self._lock = 0, threading.Lock()

    def __enter__(self) -> Self:
        """Return the shelf."""
        return self

    def __exit__(self, *_: object) -> None:
        """Remove the shelf's files."""
        shutil.rmtree(self._folder, ignore_errors=True)

    def put(self, frame: pl.DataFrame) -> Shelved:
        """Put a frame on the shelf. Several threads may do so at once."""
        with self._lock:
            self._rows = end = self._rows + len(frame)
        constant = constants_of(frame)
        first = copied(frame.head(1))
        varying = frame.drop(constant)
        if end <= HELD_ROWS or frame.is_empty():
            return Shelved(first, constant, len(frame), varying)
        self._folder.mkdir(mode=0o700, exist_ok=True)
        path = self._folder / f"{end}.arrow"
        write_frame(path, varying, rows=_RECORD_ROWS)
        return Shelved(first, constant, len(frame), path)


def stacked(slices: Sequence[tuple[Shelved, int, int]]) -> pl.DataFrame:
    """Return the rows from a start to a stop of each of several shelved frames, as one frame."""
    filled = [part for part in slices if part[2] > part[1]] or slices[:1]
    frames = []
    # Converting costs as much for a few rows as for thousands, so like slices are joined first.
    for (_, is_file), alike in itertools.groupby(
        filled, lambda part: (part[0].constant, isinstance(part[0].content, Path))
    ):
        parts = list(alike)
        rows = [_slice(own.content, start, stop) for own, start, stop in parts]
        if is_file:
            varying = pl.DataFrame(pa.concat_tables(rows).combine_chunks())
        else:
            varying = pl.concat(rows)
        frames.append(with_constants(varying, parts[0][0].first))
    return pl.concat(frames).rechunk()


def _slice(content: pl.DataFrame | Path, start: int, stop: int) -> "pl.DataFrame | pa.Table":
    if isinstance(content, pl.DataFrame):
        return content.slice(start, stop - start)
    # Not mapped into memory, where far more than the slice would count towards the process's size.
    first, skipped = divmod(start, _RECORD_ROWS)
    with pa.OSFile(str(content)) as file:
        reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False))
        records = [reader.get_batch(k) for k in range(first, math.ceil(stop / _RECORD_ROWS))]
        return pa.Table.from_batches(records, reader.schema).slice(skipped, stop - start)
