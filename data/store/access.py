"""Finding out, before any work is done, whether a store can be written."""

import errno
import os
import uuid
from contextlib import suppress
from pathlib import Path

from ultimo.data.store import layout
from ultimo.schemas.faults import InputError, fault

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


def nearest_folder(path: Path) -> Path:
    """The folder ``path`` if it exists, and else the folder in which it would have to be made."""
    found = next(p for p in (path, *path.absolute().parents) if os.path.lexists(p))
    if found.is_file():
        raise InputError(fault(found, "is a file, so the store cannot be a folder there"))
    return found


def check_writable(store: Path, *within: str) -> None:
    """Refuse a store that this user cannot lock, or in which a version cannot be put.

    ``within`` names the folders down to the version, such as a valuation's name and date. Writing
    is tried, as permission bits say nothing of read-only mounts and access lists. Nothing is left
    behind, and a store that does not exist yet is not made.
    """
    try:
        for place in {nearest_folder(store), nearest_folder(store.joinpath(*within))}:
            trial = place / f".trial-{uuid.uuid4().hex}"
            trial.mkdir()
            trial.rmdir()
        place = store / layout.LOCK
        if os.name != "nt":  # where a lock that another run holds may refuse to be opened
            with suppress(FileNotFoundError):
                os.close(os.open(place, os.O_RDWR))
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise OSError(error.errno, f"the store {store} has no room left") from None
        rule = (
            f"the store cannot be written ({error.strerror}: {place}); "
            "get permission to write there, or choose another store with --store"
        )
        raise InputError(fault(store, rule)) from None
