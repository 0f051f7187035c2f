"""Naming a version on the command line: by its folder, or by parts of ``name/date/v0001``."""

import re
from pathlib import Path

from ultimo.data.store import layout
from ultimo.data.store.pointers import pointer
from ultimo.data.store.reading import Pointer, Store, date_folders
from ultimo.data.store.version import Version
from ultimo.schemas.faults import InputError, fault

_DATE = r"[0-9]+[-.][0-9]+[-.][0-9]+"
_NUMBER = r"v?[0-9]{1,9}|latest|approved"


def find_version(store: Path, *words: str | None, guess_name: bool = True) -> Version:
    """The version that ``words`` name: a folder, or a name, date, number, latest or approved.

    What they leave open is the valuation that ran last, its last date, and there the latest
    official version or, failing that, the newest of any kind.
    """
    given = [word for word in words if word]
    for word in given:
        path = Path(word).absolute()
        if path.name in (layout.MANIFEST, layout.REPORT):
            path = path.parent
        if (path / layout.MANIFEST).is_file():
            return Version(path)
        if layout.is_date(path.name) and layout.version_folders(path):
            others = (other for other in given if other != word)
            return _in_store(path.parents[1], [*path.parts[-2:], *others], guess_name)
    if (store / layout.MANIFEST).is_file():
        return Version(store)
    parts = [part for word in given for part in re.split(r"[/\\]", word) if part]
    return _in_store(store, parts, guess_name)


def names_a_version(store: Path, word: str) -> bool:
    """Whether a word is meant for a version, and not for a table."""
    is_name = bool(date_folders(store, word))
    is_folder = (Path(word) / layout.MANIFEST).is_file()
    return is_name or is_folder or bool(re.fullmatch(rf"{_DATE}|{_NUMBER}|.*[/\\.].*", word))


def pair_of(
    store: Path, old: str | None, new: str | None, name: str | None, date: str | None
) -> tuple[Version | None, Version]:
    """Find the old and the new version to compare.

    Left out, the new one is the newest, and the old one its predecessor, if it has one.
    """
    first = find_version(store, old, name, date) if old else None
    if new:
        return first, find_version(store, new, name, date)
    known = (first or find_version(store, name, date)).path.resolve()
    second = [
        Version(known),
        *Store(known.parent.parent.parent).versions(known.parent.parent.name, date),
    ][-1]
    if first is None or known == second.path:
        return _predecessor(second), second
    return first, second


def _predecessor(version: Version) -> Version | None:
    """The last official version before this one or, failing that, the last of any kind."""
    folder = version.path.resolve()
    order = [v.path for v in Store(folder.parent.parent.parent).versions(version.name)]
    earlier = [Version(path) for path in order[: order.index(folder)]] if folder in order else []
    return next((v for v in reversed(earlier) if v.official), earlier[-1] if earlier else None)


def _in_store(store: Path, parts: list[str], guess_name: bool) -> Version:
    """Find a version by its name, date and number, each optional and in any order."""
    if not store.is_dir():
        raise InputError(fault(store, "is not a store; give --store, or 'ultimo run' makes one"))
    names = {folder.parent.name for folder in date_folders(store)}
    chosen: dict[str, str] = {}
    for part in parts:
        kind = "date" if re.fullmatch(_DATE, part) else "name"
        if re.fullmatch(_NUMBER, part):
            kind = "name" if part in names and "name" not in chosen else "number"
        if chosen.setdefault(kind, part) != part:
            rule = "names no version; give its folder, or name/date/v0001 or a part of that"
            raise InputError(fault(store, rule, value="/".join(parts)))
    name, date, number = chosen.get("name"), chosen.get("date"), chosen.get("number")
    versions = Store(store).versions(name, date)
    if len({version.path.parent.parent for version in versions}) > 1:
        if not guess_name:
            raise InputError(fault(store, f"holds {', '.join(sorted(names))}; name one of them"))
        name = max(versions, key=_published_at).path.parent.parent.name
        versions = Store(store).versions(name, date)
    if number is not None and number not in layout.POINTERS:
        return Store(store).version(name, date, int(number.lstrip("v")))
    if number is None and versions and not pointer(versions[-1].path.parent, "latest"):
        return versions[-1]
    which: Pointer = "approved" if number == "approved" else "latest"
    return Store(store).version(name, date, which)


def _published_at(version: Version) -> float:
    return version.path.stat().st_mtime
