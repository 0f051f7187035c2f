"""Publishing a version: it is staged, synced and renamed into place.

Everything that needs room on the disk is written before the first rename, so a full disk changes
nothing. The renames are atomic, so a kill leaves the version either whole or absent.
"""

import datetime
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ultimo.data.files import sha256, sync
from ultimo.data.store import layout
from ultimo.data.store.pointers import pointer, pointing_at, store_lock
from ultimo.data.store.version import Version, own_files

_STAGING = ".staging-"


@dataclass(frozen=True)
class Draft:
    """A version being written in the hidden ``folder``, which is to become ``target``."""

    folder: Path
    target: Path
    _beside: ThreadPoolExecutor
    _digests: dict[Path, Future[str]] = field(default_factory=dict)
    _flushes: list[Future[None]] = field(default_factory=list)

    def finish(self, paths: Iterable[Path]) -> None:
        """Start to hash and flush files that will not change again, while others are written."""
        for path in paths:
            if path.is_file() and path not in self._digests:
                self._flushes.append(self._beside.submit(sync, path))
                self._digests[path] = self._beside.submit(sha256, path)

    def preview(self, manifest: Mapping[str, Any]) -> Version:
        """The version as it will be, to read its tables before its manifest is written."""
        version = Version(self.folder)
        vars(version)["manifest"] = manifest
        return version

    def publish(self, manifest: Mapping[str, Any]) -> Path:
        """Seal the folder with its manifest and checksums, and put it in its place."""
        self._seal(manifest)
        date_folder, store = self.target.parent, self.folder.parent
        latest = self.folder.with_suffix(".latest")
        if manifest["run"]["official"]:
            layout.write_record(latest, pointing_at(Version(self.folder)))
            sync(latest)
        date_folder.mkdir(parents=True, exist_ok=True)
        self.folder.rename(self.target)
        sync(date_folder)
        if manifest["run"]["official"]:
            latest.replace(date_folder / layout.POINTERS["latest"])
        for folder in (date_folder, date_folder.parent, store):
            sync(folder)
        return self.target

    def _seal(self, manifest: Mapping[str, Any]) -> None:
        """Write the manifest and the checksums, make the files read-only, and flush them."""
        paths = own_files(self.folder)
        self.finish(paths.values())
        files = {name: self._digests[path].result() for name, path in paths.items()}
        for flush in self._flushes:
            flush.result()
        layout.write_record(self.folder / layout.MANIFEST, {**manifest, "files": files})
        files[layout.MANIFEST] = sha256(self.folder / layout.MANIFEST)
        lines = "".join(f"{digest}  {name}\n" for name, digest in files.items())
        (self.folder / layout.CHECKSUMS).write_bytes(lines.encode())
        for path in [*self.folder.rglob("*"), self.folder]:
            # Windows could not clear read-only files away after a failure.
            if path.is_file() and os.name != "nt":
                with suppress(OSError):  # some network drives have no permissions
                    path.chmod(path.stat().st_mode & 0o444)
            sync(path)


@contextmanager
def drafting(store: Path, name: str, date: datetime.date) -> Iterator[Draft]:
    """Yield a draft of the date's next version, which is removed unless it is published.

    The store is locked meanwhile, and whatever killed runs have left in it is cleared away first.
    """
    store.mkdir(parents=True, exist_ok=True)
    with store_lock(store):
        for abandoned in list(store.glob(f"{_STAGING}*")):
            _remove(abandoned)
        date_folder = store / name / date.isoformat()
        target = date_folder / layout.folder_name(_last_number(date_folder) + 1)
        folder = store / f"{_STAGING}{uuid.uuid4().hex}"
        try:
            folder.mkdir()
            with ThreadPoolExecutor(3) as beside:  # some wait for the disk
                yield Draft(folder, target, beside)
        finally:
            _remove(folder)
            _remove(folder.with_suffix(".latest"))


def _last_number(date_folder: Path) -> int:
    """The highest number in use. A newer format is refused; damage is no reason to lose a run."""
    folders = layout.version_folders(date_folder)
    names = [folder.name for folder in folders]
    for kind in layout.POINTERS:
        with suppress(layout.DamagedError):
            names += [record["version"]] if (record := pointer(date_folder, kind)) else []
    for folder in folders[-1:]:
        with suppress(layout.DamagedError):
            layout.read_record(folder / layout.MANIFEST)
    return max((int(name[1:]) for name in names), default=0)


def _remove(path: Path) -> None:
    # Renamed first: where locks do not work, its writer then fails and cannot publish a remnant.
    with suppress(OSError):
        doomed = path.rename(path.with_name(f"{_STAGING}{uuid.uuid4().hex}"))
        if doomed.is_dir():
            shutil.rmtree(doomed)
        else:
            doomed.unlink()
