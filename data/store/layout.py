"""The names and records of the store's format, which docs/store.md promises to outside programs."""

import datetime
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ultimo.schemas.faults import InputError, fault

FORMAT_VERSION = 1
"""Raised only when a reader of the format before would misread the store."""

MANIFEST, CHECKSUMS, REPORT = "manifest.json", "SHA256SUMS", "report.html"
LOCK = ".lock"
POINTERS = {"latest": "latest.json", "approved": "approved.json"}


def folder_name(number: int) -> str:
    """Return the folder name of a version's number, such as ``v0001``."""
    return f"v{number:04d}"


def version_folders(date_folder: Path) -> list[Path]:
    """A date's versions in order. Whatever else people have put there is ignored."""
    found = (path for path in date_folder.glob("v*") if is_version_folder(path))
    return sorted(found, key=lambda path: int(path.name[1:]))


def is_version_folder(path: Path) -> bool:
    """Whether this is a folder with a version's name. Its content is not looked at."""
    return bool(re.fullmatch(r"v[0-9]{4,}", path.name)) and path.is_dir()


def is_date(text: str) -> bool:
    """Whether the text is a valid date written exactly as YYYY-MM-DD."""
    try:
        return datetime.date.fromisoformat(text).isoformat() == text
    except ValueError:
        return False


def now() -> str:
    """Return the time in UTC, to the second, as manifests and approvals record it."""
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    """Write a manifest or a pointer."""
    text = json.dumps({"format_version": FORMAT_VERSION, **record}, indent=1, allow_nan=False)
    path.write_bytes(f"{text}\n".encode("ascii"))


class DamagedError(InputError):
    """A manifest or a pointer cannot be read."""


def read_record(path: Path) -> dict[str, Any]:
    """Read a manifest or a pointer, refusing one that is damaged or of a newer format."""
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        is_newer = record["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise DamagedError(fault(path, "is missing or damaged; restore it from a backup")) from None
    if is_newer:
        rule = (
            f"has store format {record['format_version']}, and this release of Ultimo reads up "
            f"to format {FORMAT_VERSION}; upgrade Ultimo"
        )
        raise InputError(fault(path, rule))
    return record
