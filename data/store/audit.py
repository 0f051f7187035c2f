"""Verifying a whole store: each version's checksums, and each date's pointers."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ultimo.data.files import replacing, sha256
from ultimo.data.store import layout
from ultimo.data.store.pointers import pointer, pointing_at, store_lock
from ultimo.data.store.reading import date_folders
from ultimo.data.store.version import Version
from ultimo.schemas.faults import InputError, fault


def audit(
    store: Path, name: str | None = None, date: str | None = None, *, repair: bool = False
) -> Iterator[tuple[str, list[str]]]:
    """Yield a label and a list of damage for each version, and for each date's pointers.

    The list is empty for what is whole. With ``repair``, ``latest.json`` is first pointed at the
    newest official version that is whole.
    """
    if (store / layout.MANIFEST).is_file():
        yield str(store), Version(store).check()
        return
    if not (folders := date_folders(store, name, date)):
        raise InputError(fault(store, "holds no such version to check; give --store"))
    for folder in folders:
        label, whole = folder.relative_to(store).as_posix(), []
        for version in map(Version, layout.version_folders(folder)):
            damage = version.check()
            if not damage and str(version).casefold() != f"{label}/{version.path.name}".casefold():
                damage = [f"was published as {version}"]
            whole += [] if damage else [version]
            yield f"{label}/{version.path.name}", damage
        newest = next((version for version in reversed(whole) if version.official), None)
        if repair and newest:
            _point_latest_at(newest, store)
        yield f"{label} pointers", _pointer_damage(folder, newest)


def _point_latest_at(version: Version, store: Path) -> None:
    """Move the pointer ``latest`` forward to this version, but never back.

    A run that is killed between its two renames leaves the pointer behind.
    """
    folder = version.path.parent
    with store_lock(store):
        if _latest_number(folder) < version.number:
            with replacing(folder / layout.POINTERS["latest"]) as draft:
                layout.write_record(draft, pointing_at(version))


def _latest_number(date_folder: Path) -> int:
    with suppress(layout.DamagedError):
        if record := pointer(date_folder, "latest"):
            return int(record["version"][1:])
    return 0


def _pointer_damage(date_folder: Path, newest: Version | None) -> list[str]:
    """List the pointers that are unreadable or out of date, or whose version has changed."""
    damage = []
    for kind, file in layout.POINTERS.items():
        try:
            if record := pointer(date_folder, kind):
                manifest = date_folder / record["version"] / layout.MANIFEST
                if not manifest.is_file() or sha256(manifest) != record["manifest_sha256"]:
                    damage.append(f"{file} names {record['version']}, which is gone or has changed")
        except layout.DamagedError:
            damage.append(f"{file} is unreadable")
    if newest and _latest_number(date_folder) < newest.number:
        damage.append(f"latest.json does not name {newest.path.name}; --repair makes it")
    return damage
