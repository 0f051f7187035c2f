"""What a reader makes of a file: its rows, with their faults and the warnings about them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

from ultimo.data.pieces import Shelved
from ultimo.data.readers.grid import ROW


@dataclass(frozen=True)
class Piece:
    """Parsed rows on a shelf, up to ``last_row``. Their numbers move by ``offset``."""

    rows: Shelved
    last_row: int
    offset: int = 0

    def read(self) -> pl.DataFrame:
        """Return the rows."""
        frame = self.rows.read()
        return frame.with_columns(pl.col(ROW) + self.offset) if self.offset else frame


@dataclass(frozen=True)
class Parsed:
    """A table with its ``row`` numbers. A cell that did not parse is empty and among ``faults``.

    ``notes`` are warnings about the file. ``title`` is what it says about itself.
    ``left_out`` counts the file's other rows by reason, and ``exits`` are those of ended policies.
    ``borrowed`` has the ``side_file`` and ``side_row`` behind each ``row`` and ``column`` that was
    joined. ``given`` names the columns that the file has, and ``currencies`` the signs that its
    numbers are written with.

    A piece of a file has what it has ``seen``. Of a table that was read piecewise, the rows are in
    ``pieces``, and ``frame`` has only the last of each file.
    """

    frame: pl.DataFrame
    faults: tuple[pl.DataFrame, ...] = ()
    notes: tuple[str, ...] = ()
    title: str = ""
    left_out: Mapping[str, int] = field(default_factory=dict)
    exits: pl.DataFrame | None = None
    borrowed: tuple[pl.LazyFrame, ...] = ()
    given: frozenset[str] = frozenset()
    currencies: frozenset[str] = frozenset()
    seen: frozenset[tuple[str, object]] = frozenset()
    pieces: tuple[Piece, ...] = ()
