"""Finding and reading published versions."""

import datetime
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from ultimo.data.store.writing import FORMAT_VERSION
from ultimo.schemas.faults import InputError, fault, nearest


@dataclass(frozen=True)
class Version:
    """One published valuation."""

    path: Path

    @property
    def name(self) -> str:
        return self.path.parent.parent.name

    @property
    def date(self) -> datetime.date:
        return datetime.date.fromisoformat(self.path.parent.name)

    @property
    def number(self) -> int:
        return int(self.path.name[1:])

    @cached_property
    def manifest(self) -> dict[str, Any]:
        manifest: dict[str, Any] = json.loads((self.path / "manifest.json").read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            rule = f"has store format {manifest['format_version']}; upgrade Ultimo to read it"
            raise InputError(fault(self.path, rule))
        return manifest

    @property
    def tables(self) -> list[str]:
        return list(self.manifest["tables"])

    def table(self, name: str) -> pl.DataFrame:
        if name not in self.tables:
            raise InputError(
                fault(self.path, f"has no table '{name}'; {nearest(name, self.tables)}")
            )
        return pl.scan_ipc(self.path / f"{name}.arrow", glob=False).collect()


@dataclass(frozen=True)
class Store:
    """A folder of published valuations."""

    path: Path

    def versions(
        self, name: str | None = None, date: datetime.date | str | None = None
    ) -> list[Version]:
        """The versions, by name, date and number."""
        found = [Version(path.parent) for path in self.path.glob("[!.]*/*/v[0-9]*/manifest.json")]
        chosen = [
            version
            for version in found
            if name in (None, version.name) and (date is None or str(date) == str(version.date))
        ]
        return sorted(chosen, key=lambda version: (version.name, version.date, version.number))

    def version(
        self,
        name: str | None = None,
        date: datetime.date | str | None = None,
        number: int | None = None,
    ) -> Version:
        """One version: the latest date's, and its latest, unless they are given."""
        found = self.versions(name, date)
        if len(names := {version.name for version in found}) > 1:
            raise InputError(
                fault(self.path, f"holds {', '.join(sorted(names))}; name one of them")
            )
        found = [v for v in found if v.date == found[-1].date and number in (None, v.number)]
        if not found:
            raise InputError(
                fault(self.path, "holds no such version; 'ultimo versions' lists them")
            )
        return found[-1]
