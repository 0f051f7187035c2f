"""The folder of checkpoints: where it is, how runs share it, and how it stays within its size."""

import math
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs
from filelock import FileLock, Timeout

from ultimo.schemas.faults import InputError, fault
from ultimo.tasks.runtime.checkpoints import Workspace, size_of

_GIGABYTES = 5
# Small checkpoints count as this large, which bounds their number and the time to list them.
_LEAST_BYTES = 1_000_000
# File times come from a coarser clock than ours, and perhaps from another machine's.
_CLOCK_SLACK_SECONDS = 60


@dataclass(frozen=True)
class Cleared:
    """How many checkpoints were removed, the bytes that this freed, and how many are left."""

    removed: int
    freed_bytes: int
    left: int


@dataclass(frozen=True)
class Cache:
    """The folder of checkpoints, which runs share.

    Its ``tasks/`` contains the checkpoints, and ``runs/`` a locked scratch folder for each live
    run.
    """

    root: Path

    @classmethod
    def configured(cls) -> "Cache | None":
        """The user's cache folder or ``ULTIMO_CACHE``; none if that is ``off``."""
        chosen = os.environ.get("ULTIMO_CACHE") or platformdirs.user_cache_dir("ultimo", False)
        return None if chosen == "off" else cls(Path(chosen).absolute() / "checkpoints")

    @contextmanager
    def workspace(self) -> Iterator[Workspace]:
        """Register a run, so that no other removes the checkpoints that it uses."""
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)  # it contains policy data
        for name in ("tasks", "runs"):
            (self.root / name).mkdir(exist_ok=True)
        scratch = self.root / "runs" / f"{int(time.time())}-{uuid.uuid4().hex}"
        with ExitStack() as stack:
            with FileLock(self.root / "lock"):
                stack.callback(_remove_run, scratch)
                stack.enter_context(FileLock(scratch.with_suffix(".lock")))
                scratch.mkdir()
            yield Workspace(self.root / "tasks", scratch)

    def clear(self, keep_bytes: float = math.inf, keep_days: float = math.inf) -> Cleared:
        """Remove the least recently used checkpoints, and what killed runs have left."""
        if not (self.root / "tasks").is_dir():
            return Cleared(0, 0, 0)
        with FileLock(self.root / "lock"):
            in_use = self._oldest_live_run() - _CLOCK_SLACK_SECONDS
            expired = time.time() - keep_days * 86_400
            entries = [(path.stat().st_mtime, path) for path in (self.root / "tasks").iterdir()]
            total = removed = freed = 0
            for used, entry in sorted(entries, reverse=True):
                size = size_of(entry)
                total += max(size, _LEAST_BYTES)
                if used < in_use and (total > keep_bytes or used <= expired):
                    shutil.rmtree(entry, ignore_errors=True)
                    removed, freed = removed + 1, freed + size
        return Cleared(removed, freed, len(entries) - removed)

    def _oldest_live_run(self) -> float:
        """Return the start time of the oldest run under way, and remove dead runs' folders."""
        started = [math.inf]
        for scratch in {path.with_suffix("") for path in (self.root / "runs").glob("[0-9]*-*")}:
            try:
                with FileLock(scratch.with_suffix(".lock"), timeout=0):
                    pass
            except Timeout:
                started.append(float(scratch.name.split("-")[0]))
            else:
                _remove_run(scratch)
        return min(started)


def _remove_run(scratch: Path) -> None:
    shutil.rmtree(scratch, ignore_errors=True)
    with suppress(OSError):
        scratch.with_suffix(".lock").unlink()


def _limit() -> float:
    """Return the size in bytes that the cache is cut back to after a run."""
    given = os.environ.get("ULTIMO_CACHE_GB") or _GIGABYTES
    with suppress(ValueError):
        if float(given) >= 0:
            return float(given) * 1e9
    raise InputError(fault("ULTIMO_CACHE_GB", "must be a number of gigabytes", value=given))


@contextmanager
def open_workspace(*, fresh: bool = False) -> Iterator[Workspace]:
    """A run's folders: in the cache, or temporary where that is off or cannot be written.

    A ``fresh`` run neither uses nor leaves checkpoints.
    """
    cache, limit, found = Cache.configured(), _limit(), None
    with ExitStack() as stack:
        if cache:
            with suppress(OSError):
                found = stack.enter_context(cache.workspace())
        if not (cache and found):
            folder = tempfile.TemporaryDirectory(prefix="ultimo-", ignore_cleanup_errors=True)
            scratch = Path(stack.enter_context(folder))
            yield Workspace(scratch, scratch)
            return
        try:
            yield Workspace(found.scratch, found.scratch) if fresh else found
            # Only now may the run's own checkpoints go: after a failure it resumes from them.
            stack.close()
        finally:
            with suppress(OSError):
                cache.clear(keep_bytes=limit)
