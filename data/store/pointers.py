"""The small files beside a date's versions that name its latest and its approved one."""

from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from ultimo.data.files import replacing, sha256
from ultimo.data.store import layout
from ultimo.data.store.access import check_writable
from ultimo.data.store.version import Version
from ultimo.schemas.faults import InputError, fault, refuse


def store_lock(store: Path) -> BaseFileLock:
    """Return the lock that any writer of the store takes. It is freed if its process dies."""
    return FileLock(store / layout.LOCK)


def pointer(date_folder: Path, kind: str) -> dict[str, Any] | None:
    """The record of the pointer ``latest`` or ``approved``, if the date has one."""
    path = date_folder / layout.POINTERS[kind]
    return layout.read_record(path) if path.exists() else None


def pointing_at(version: Version) -> dict[str, Any]:
    """Return the fields common to all pointers. The manifest's checksum pins every byte."""
    return {
        **{key: version.manifest[key] for key in ("name", "date", "version")},
        "path": str(version),
        "manifest_sha256": sha256(version.path / layout.MANIFEST),
    }


def approve(version: Version, by: str, note: str, *, replace: bool, unofficial: bool) -> None:
    """Make a version its date's approved one. The approvals that it replaces stay on record."""
    folder = version.path.resolve()
    if "/".join(folder.parts[-3:]).casefold() != str(version).casefold():
        raise InputError(fault(version.path, "is a copy outside a store; approve the original"))
    if not version.official and not unofficial:
        rule = "is a partial, stressed or altered run; give --unofficial to approve it all the same"
        raise InputError(fault(version.path, rule))
    refuse(fault(version.path, f"cannot be approved: {damage}") for damage in version.check())
    check_writable(folder.parents[2], *folder.parts[-3:-1])
    with store_lock(folder.parents[2]):
        history = []
        if before := pointer(folder.parent, "approved"):
            if not replace:
                rule = f"has {before['version']} approved by {before['by']}; give --replace"
                raise InputError(fault(folder.parent, rule))
            kept = ("version", "manifest_sha256", "official", "by", "at", "note")
            history = [*before["replaces"], {key: before[key] for key in kept}]
        approval = {"official": version.official, "by": by, "at": layout.now(), "note": note}
        with replacing(folder.parent / layout.POINTERS["approved"]) as draft:
            layout.write_record(draft, {**pointing_at(version), **approval, "replaces": history})


def pointers_to(version: Version) -> list[str]:
    """Which of its date's pointers name a version."""
    records = {kind: pointer(version.path.parent, kind) for kind in layout.POINTERS}
    return [kind for kind, found in records.items() if found and found["path"] == str(version)]
