"""An extract in several files: finding them, putting their rows together, and tracing a row back.

The rows of all files are numbered as if each file followed the one before it.
"""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import polars as pl

from ultimo.data.readers.grid import ROW
from ultimo.data.readers.parsed import Parsed, Piece
from ultimo.data.readers.valuation_file import resolve
from ultimo.schemas.faults import FAULT_COLUMNS, InputError, all_faults, fault, listed, refuse
from ultimo.schemas.settings.extracts import ExtractSource
from ultimo.schemas.settings.sources import Source, TableFile

_F = TypeVar("_F", bound=TableFile)


@dataclass(frozen=True)
class Files:
    """The files of one input: the ``parts`` that hold its rows, and the ``sides`` that are joined.

    ``label`` is its first name or pattern. A pattern that matches nothing stays among the parts, as
    a file that does not exist. ``expected`` is the number of parts that there must be.
    """

    label: Path
    parts: tuple[Path, ...]
    sides: tuple[Path, ...] = ()
    expected: int | None = None

    @classmethod
    def of(
        cls, source: Source, folder: Path, date: datetime.date, given: Path | None = None
    ) -> Self:
        """The files that a valuation file in ``folder`` names, or the one ``given`` instead."""
        label = given or resolve(source.file, folder, date)
        if not isinstance(source, ExtractSource):
            return cls(label, (label,))
        names = [label, *(resolve(n, folder, date) for n in source.more_files if not given)]
        sides = tuple(resolve(side.file, folder, date) for side in source.join)
        parts = {part.resolve(): part for name in names for part in _matches(name, sides)}
        return cls(label, tuple(parts.values()), sides, None if given else source.file_count)

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that is read."""
        return (*self.parts, *self.sides)

    def lacking(self, rule: str) -> list[pl.DataFrame]:
        """A fault with this ``rule`` for each file that is not there, or one for their number."""
        faults = [fault(path, rule) for path in self.paths if not path.exists()]
        if not faults and self.expected not in (None, len(self.parts)):
            found = f"{len(self.parts)} are there: {listed(part.name for part in self.parts)}"
            faults.append(fault(self.label, f"has file_count = {self.expected}, but {found}"))
        return faults


def _matches(pattern: Path, sides: Sequence[Path]) -> list[Path]:
    """The files of a pattern by name, without side files, hidden files and Excel's lock files."""
    wild = [k for k, part in enumerate(pattern.parts) if "*" in part or "?" in part]
    if not wild or pattern.exists():
        return [pattern]
    rest = "/".join(pattern.parts[wild[0] :]).replace("[", "[[]")
    try:
        found = sorted(Path(*pattern.parts[: wild[0]]).glob(rest))
    except ValueError:  # such as ** within a name
        found = []
    return [p for p in found if not p.name.startswith((".", "~$")) and p not in sides] or [pattern]


def at_date(source: _F, folder: Path, date: datetime.date) -> _F:
    """The source with the valuation date in its expressions, and whole paths to its side files."""
    day = date.isoformat()
    update: dict[str, object] = {
        "where": source.where and source.where.replace("{date}", day),
        "derive": {name: text.replace("{date}", day) for name, text in source.derive.items()},
    }
    if isinstance(source, ExtractSource):
        update["join"] = tuple(
            at_date(side, folder, date).model_copy(
                update={"file": str(resolve(side.file, folder, date))}
            )
            for side in source.join
        )
    return source.model_copy(update=update)


@dataclass(frozen=True)
class Origins:
    """Where the rows of an input come from. Until they are located, faults name its ``label``.

    ``starts`` has, for each file, the number that is added to its own row numbers. ``borrowed``
    traces joined cells to their side files.
    """

    label: str
    starts: tuple[tuple[str, int], ...] = ()
    borrowed: tuple[pl.LazyFrame, ...] = ()

    @classmethod
    def recorded(cls, entry: Mapping[str, Any]) -> Self:
        """From an input's entry in the manifest, which does not trace joined cells."""
        starts = ((own["file"], own["row_offset"]) for own in entry.get("files", ()))
        return cls(entry["file"], tuple(own for own in starts if own[1] is not None))

    def located(self, faults: pl.DataFrame) -> pl.DataFrame:
        """The faults with the file and the row in which the user will find each."""
        is_own, row = (pl.col("file") == self.label) & pl.col(ROW).is_not_null(), pl.col(ROW)
        file, start = pl.col("file"), pl.lit(0)
        for path, offset in self.starts:
            file = pl.when(is_own & (row > offset)).then(pl.lit(path)).otherwise(file)
            start = pl.when(is_own & (row > offset)).then(offset).otherwise(start)
        place = row - start
        if not self.borrowed or faults.is_empty():
            return faults.with_columns(file=file, row=place)
        sides = pl.concat(self.borrowed).with_columns(file=pl.lit(self.label))
        joined = faults.lazy().join(sides, ["file", ROW, "column"], "left", maintain_order="left")
        file = pl.when(pl.col("side_row").is_not_null()).then("side_file").otherwise(file)
        joined = joined.with_columns(file=file, row=pl.coalesce("side_row", place))
        return joined.select(faults.columns).collect()


def read_parts(files: Files, read: Callable[[Path], Parsed]) -> tuple[Parsed, Origins]:
    """Read each file on its own, so that each may have its own format and order of columns."""
    if len(files.paths) > 1 or files.expected:
        refuse(files.lacking("does not exist"))
    parts, starts, errors, start = [], [], [], 0
    for path in files.parts:
        try:
            part = read(path)
        except InputError as error:
            errors.append(error.faults)
            continue
        starts.append((str(path), start))
        parts.append(part if files.parts == (files.label,) else _moved(part, path, files, start))
        rows = [part.frame, *part.faults, *([] if part.exits is None else [part.exits])]
        start += max(frame.select(pl.col(ROW).max()).item() or 0 for frame in rows)
    refuse([all_faults(errors).unique(maintain_order=True)])
    whole = parts[0] if len(parts) == 1 else _together(parts, files)
    return whole, Origins(str(files.label), tuple(starts), whole.borrowed)


def _moved(part: Parsed, path: Path, files: Files, start: int) -> Parsed:
    row = pl.col(ROW) + start
    is_own = (pl.col("file") == str(path)) & pl.col(ROW).is_not_null()
    file = pl.when(is_own).then(pl.lit(str(files.label))).otherwise("file")
    return replace(
        part,
        frame=part.frame.with_columns(row),
        faults=tuple(f.with_columns(row, file=file).cast(FAULT_COLUMNS) for f in part.faults),
        exits=None if part.exits is None else part.exits.with_columns(row),
        pieces=tuple(Piece(own.rows, own.last_row + start, start) for own in part.pieces),
        borrowed=tuple(frame.with_columns(row) for frame in part.borrowed),
    )


def _together(parts: list[Parsed], files: Files) -> Parsed:
    reasons = dict.fromkeys(reason for part in parts for reason in part.left_out)
    exits = [part.exits for part in parts if part.exits is not None]
    holders: dict[str, list[str]] = {}
    for part, path in zip(parts, files.parts, strict=True):
        for note in dict.fromkeys(part.notes):
            holders.setdefault(note, []).append(path.name)
    notes = [f"{note} (in {listed(names, 3)})" for note, names in holders.items()]
    return Parsed(
        pl.concat((part.frame for part in parts), how="diagonal"),
        tuple(faults for part in parts for faults in part.faults),
        (*notes, *_unlike(parts, files)),
        left_out={r: sum(part.left_out.get(r, 0) for part in parts) for r in reasons},
        exits=pl.concat(exits, how="diagonal") if exits else None,
        borrowed=tuple(frame for part in parts for frame in part.borrowed),
        currencies=frozenset().union(*(part.currencies for part in parts)),
        pieces=tuple(piece for part in parts for piece in part.pieces),
        given=frozenset.intersection(*(part.given for part in parts)),
    )


def _unlike(parts: list[Parsed], files: Files) -> list[str]:
    """Warnings on files without rows, and on those without a column that the others have."""
    every, notes = frozenset().union(*(part.given for part in parts)), []
    for part, path in zip(parts, files.parts, strict=True):
        if part.frame.is_empty() and not any(part.left_out.values()):
            notes.append(f"{path.name} has no rows")
        elif lacking := sorted(every - part.given):
            notes.append(f"{path.name} lacks columns that the other files have: {listed(lacking)}")
    return notes
