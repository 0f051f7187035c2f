"""Reading files that someone may replace or rewrite meanwhile.

A reader opens a file several times: for its format, for its content, and for its checksum. These
agree only if the file stays the same throughout, so the files are compared before and after.
"""

import contextlib
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ultimo.data.files import sha256
from ultimo.data.readers.files import folder_parts
from ultimo.schemas.faults import InputError, fault

_R = TypeVar("_R")
_ATTEMPTS = 3
_CLOCK_SECONDS = 60
"""A file's times are coarse, and may come from another machine's clock. So they can miss a second
change to a file that was written this recently, and its content is compared as well."""


@dataclass(frozen=True)
class _Stamp:
    """What the file system records of a file. Replacing or rewriting the file changes it."""

    inode: int
    size: int
    modified_ns: int
    changed_ns: int


def read_unchanged(paths: Callable[[], Iterable[Path]], read: Callable[[], _R]) -> _R:
    """Return the result of a call of ``read`` during which none of the ``paths`` changed.

    ``paths`` lists the files and folders that ``read`` opens, whether or not they exist. If one
    changes, appears or goes, the result or error is dropped and ``read`` is called again. Files
    that change during each of three attempts raise ``InputError``.
    """
    for _ in range(_ATTEMPTS):
        changed_files = _watch(paths)
        try:
            result = read()
        except Exception:
            if not (changed := changed_files()):
                raise
        else:
            if not (changed := changed_files()):
                return result
            del result  # or two portfolios would be in memory at once
    rule = "keeps changing while it is read; run again once it is complete"
    raise InputError(*(fault(path, rule) for path in changed))


def _watch(paths: Callable[[], Iterable[Path]]) -> Callable[[], list[Path]]:
    """Note the state of the files now, and return a function that lists those changed since."""
    before = _stamps(paths())
    recent = time.time_ns() - _CLOCK_SECONDS * 10**9
    contents = {
        path: _content(path)
        for path, stamp in before.items()
        if max(stamp.modified_ns, stamp.changed_ns) > recent
    }

    def changed_files() -> list[Path]:
        rewritten = {path for path, content in contents.items() if _content(path) != content}
        restamped = {path for path, _ in before.items() ^ _stamps(paths()).items()}
        return sorted(rewritten | restamped)

    return changed_files


def _stamps(paths: Iterable[Path]) -> dict[Path, _Stamp]:
    """The stamp of each file, and of each part of a folder. The reader reports those missing."""
    stamps = {}
    for path in set(paths):
        with contextlib.suppress(OSError):
            for file in folder_parts(path) if path.is_dir() else filter(Path.is_file, [path]):
                own = file.stat()
                stamps[file] = _Stamp(own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns)
    return stamps


def _content(path: Path) -> str | None:
    """The SHA-256 of a file, or None if it cannot be read."""
    try:
        return sha256(path)
    except OSError:
        return None
