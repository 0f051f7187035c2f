"""Finding published versions, and reading their tables across dates."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import polars as pl

from ultimo.data.store import layout
from ultimo.data.store.pointers import pointer
from ultimo.data.store.version import Version
from ultimo.schemas.faults import InputError, fault, nearest

if TYPE_CHECKING:
    import pyarrow as pa

Date = datetime.date | str
Pointer = Literal["latest", "approved"]

_ADDED = {
    "valuation_date": {"unit": "date", "meaning": "The date of the valuation"},
    "valuation_version": {"unit": "", "meaning": "The number of the version at that date"},
}


@dataclass(frozen=True)
class Store:
    """A folder of published valuations. ``name`` may be left out where it contains only one."""

    path: Path

    def versions(self, name: str | None = None, date: Date | None = None) -> list[Version]:
        """All versions, official or not, by name, date and number."""
        folders = date_folders(self.path, name, date)
        return [Version(path) for folder in folders for path in layout.version_folders(folder)]

    def version(
        self, name: str | None = None, date: Date | None = None, number: int | Pointer | None = None
    ) -> Version:
        """The ``latest`` official version, the ``approved`` one, or any by its number.

        Without a date, it is that of the last date that has a latest or an approved version.
        """
        if not isinstance(number, int):
            return self._pointed_at(name, None if date is None else [date], number or "latest")[-1]
        folder = self._folders(name, date)[-1]
        if not (path := folder / layout.folder_name(number)).is_dir():
            raise InputError(fault(folder, f"has no {path.name}; it has {_listed(folder)}"))
        return Version(path)

    def table(
        self,
        table: str,
        *,
        name: str | None = None,
        dates: Iterable[Date] | None = None,
        version: Pointer = "latest",
    ) -> pl.DataFrame:
        """A table across dates, after the columns ``valuation_date`` and ``valuation_version``.

        Each of ``dates`` must have such a version with the table. Left out, they are all that do.
        """
        return self.scan(table, name=name, dates=dates, version=version).collect()

    def scan(
        self,
        table: str,
        *,
        name: str | None = None,
        dates: Iterable[Date] | None = None,
        version: Pointer = "latest",
    ) -> pl.LazyFrame:
        """The same as ``table``, as a lazy frame."""
        return _stacked(table, self._having_table(table, name, dates, version))

    def arrow(
        self,
        table: str,
        *,
        name: str | None = None,
        dates: Iterable[Date] | None = None,
        version: Pointer = "latest",
    ) -> "pa.Table":
        """The same as ``table``, as an Arrow table whose fields carry unit and meaning."""
        from ultimo.data.store.tables import described

        versions, columns = self._having_table(table, name, dates, version), dict(_ADDED)
        for each in versions:
            columns.update(each.manifest["tables"][table]["columns"])
        return described(_stacked(table, versions).collect(), columns)

    def _having_table(
        self, table: str, name: str | None, dates: Iterable[Date] | None, kind: Pointer
    ) -> list[Version]:
        """Choose the versions to read a table from: those of ``dates``, or all that have it."""
        versions = self._pointed_at(name, [dates] if isinstance(dates, Date) else dates, kind)
        # Where none has the table, the last one says so.
        having = [version for version in versions if table in version.tables] or versions[-1:]
        return having if dates is None else versions

    def _pointed_at(
        self, name: str | None, dates: Iterable[Date] | None, kind: Pointer
    ) -> list[Version]:
        """Return the version that each date's pointer of this kind names, oldest first."""
        if kind not in layout.POINTERS:
            raise InputError(fault("version", "must be 'latest' or 'approved'", value=kind))
        wanted: list[Date | None] = [None] if dates is None else list(dates)
        if not wanted:
            raise InputError(fault("dates", "must hold a date; leave it out for all of them"))
        folders = sorted({folder for date in wanted for folder in self._folders(name, date)})
        records = {folder: pointer(folder, kind) for folder in folders}
        lacking = [folder for folder, record in records.items() if record is None]
        if lacking and (dates is not None or lacking == folders):
            word = "official" if kind == "latest" else kind
            rule = f"has no {word} version; ask by number for one of {_listed(lacking[-1])}"
            raise InputError(fault(lacking[-1], rule))
        return [Version(folder / record["version"]) for folder, record in records.items() if record]

    def _folders(self, name: str | None, date: Date | None) -> list[Path]:
        """The date folders of one valuation, at least one."""
        everything = date_folders(self.path)
        names = sorted({folder.parent.name for folder in everything})
        if not names:
            raise InputError(fault(self.path, "holds no version; 'ultimo run' publishes one"))
        if name is not None and name not in names:
            raise InputError(fault(self.path, f"holds no '{name}'; {nearest(name, names)}"))
        own = [folder for folder in everything if name in (None, folder.parent.name)]
        found = [folder for folder in own if date is None or folder.name == _day(date)]
        if not found:
            known = ", ".join(sorted({folder.name for folder in own}))
            raise InputError(fault(self.path, f"holds no version at {date}; it has {known}"))
        if len({folder.parent for folder in found}) > 1:
            raise InputError(fault(self.path, f"holds {', '.join(names)}; name one of them"))
        return found


def date_folders(store: Path, name: str | None = None, date: Date | None = None) -> list[Path]:
    """List the folders ``<name>/<date>`` that contain or once contained a version, in order."""
    return [
        path
        for path in sorted(store.glob("[!.]*/[0-9]*"))
        if layout.is_date(path.name)
        and name in (None, path.parent.name)
        and (date is None or path.name == _day(date))
        and (layout.version_folders(path) or any(path.glob("*.json")))
    ]


def _day(date: Date) -> str:
    return date if isinstance(date, str) else f"{date:%Y-%m-%d}"


def _listed(date_folder: Path) -> str:
    return ", ".join(path.name for path in layout.version_folders(date_folder)) or "none"


def _stacked(table: str, versions: list[Version]) -> pl.LazyFrame:
    """Stack the versions' tables, with each version's date and number in front."""
    parts = (
        version.scan(table).select(
            pl.lit(version.date).alias("valuation_date"),
            pl.lit(version.number, pl.Int64).alias("valuation_version"),
            pl.all(),
        )
        for version in versions
    )
    return pl.concat(parts, how="diagonal_relaxed")
