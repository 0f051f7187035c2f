"""One published version."""

import datetime
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from ultimo.data.files import sha256
from ultimo.data.store.layout import CHECKSUMS, MANIFEST, REPORT, DamagedError, read_record
from ultimo.data.threads import side_by_side
from ultimo.schemas.faults import InputError, fault, nearest

if TYPE_CHECKING:
    import pyarrow as pa

_LEFT_BY_FILE_BROWSERS = {".DS_Store", "Thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Version:
    """One published valuation: a folder that is whole in itself, and may be copied anywhere."""

    path: Path

    def __str__(self) -> str:
        """Return ``name/date/v0001``, by which commands can be told this version."""
        return f"{self.name}/{self.date}/{self.manifest['version']}"

    @cached_property
    def manifest(self) -> dict[str, Any]:
        """The content of ``manifest.json``: the inputs, settings, run, totals and tables."""
        return read_record(self.path / MANIFEST)

    @property
    def name(self) -> str:
        """The valuation's name, from its valuation file."""
        return str(self.manifest["name"])

    @property
    def date(self) -> datetime.date:
        """The valuation date."""
        return datetime.date.fromisoformat(self.manifest["date"])

    @property
    def number(self) -> int:
        """The version's number among those of its name and date, from 1."""
        return int(self.manifest["version"][1:])

    @property
    def official(self) -> bool:
        """Whether it is a full, unstressed run on the valuation file's own settings."""
        return bool(self.manifest["run"]["official"])

    @property
    def report(self) -> Path:
        """The path of the HTML report."""
        return self.path / REPORT

    @property
    def tables(self) -> list[str]:
        """The names of the result tables that it has."""
        return list(self.manifest["tables"])

    def table(self, table: str) -> pl.DataFrame:
        """A table as a Polars frame."""
        return self.scan(table).collect()

    def scan(self, table: str) -> pl.LazyFrame:
        """A table as a lazy Polars frame, which reads only the columns that a query needs."""
        return pl.scan_ipc(self._file(table), glob=False)

    def arrow(self, table: str) -> "pa.Table":
        """A table as an Arrow table, with ``unit`` and ``meaning`` in each field's metadata."""
        import pyarrow as pa

        with pa.OSFile(str(self._file(table))) as file:
            return pa.ipc.open_file(file).read_all()

    def check(self) -> list[str]:
        """What differs from the day of publication, by the checksums; nothing if it is whole."""
        with suppress(DamagedError):
            read_record(self.path / MANIFEST)  # a newer format is refused, not called damaged
        try:
            lines = (self.path / CHECKSUMS).read_text(encoding="utf-8").splitlines()
        except (FileNotFoundError, UnicodeError):
            return [f"{CHECKSUMS} is missing or unreadable"]
        listed = {name: digest for digest, _, name in (line.partition("  ") for line in lines)}
        paths = own_files(self.path)
        found = dict(zip(paths, side_by_side(sha256, paths.values()), strict=True))
        if MANIFEST not in found or found[MANIFEST] != listed.get(MANIFEST):
            return [f"{MANIFEST} does not match {CHECKSUMS}"]
        published = {**self.manifest["files"], MANIFEST: listed[MANIFEST]}
        damage = [] if listed == published else [f"{CHECKSUMS} has changed"]
        for name in sorted({*published, *found} - {CHECKSUMS}):
            if name not in found:
                damage.append(f"{name} is missing")
            elif name not in published:
                damage.append(f"{name} was added")
            elif found[name] != published[name]:
                damage.append(f"{name} has changed")
        return damage

    def _file(self, name: str) -> Path:
        """Return a table's Arrow file, after checking that it exists and has its published size."""
        if name not in self.tables:
            rule = f"has no table '{name}'; {nearest(name, self.tables)}"
            raise InputError(fault(self.path, rule))
        path = self.path / f"{name}.arrow"
        if not path.is_file() or path.stat().st_size != self.manifest["tables"][name]["bytes"]:
            raise InputError(fault(path, "is missing or damaged; 'ultimo check' tests the rest"))
        return path


def blocks_of(version: Version, table: str, columns: Collection[str]) -> Iterator[pl.DataFrame]:
    """Yield some columns of a version's table a record batch at a time, to hold little at once."""
    import pyarrow as pa

    with pa.OSFile(str(version._file(table))) as file:
        names = pa.ipc.open_file(file).schema.names
        chosen = pa.ipc.IpcReadOptions(included_fields=[names.index(name) for name in columns])
        reader = pa.ipc.open_file(file, options=chosen)
        for number in range(reader.num_record_batches):
            yield pl.DataFrame(reader.get_batch(number))


def own_files(folder: Path) -> dict[str, Path]:
    """The files below a version's folder, by their names in its manifest."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    own = (path for path in paths if path.name not in _LEFT_BY_FILE_BROWSERS)
    return {path.relative_to(folder).as_posix(): path for path in own}
