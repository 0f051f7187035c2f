"""Running a task once: its output is kept under a key for its code and its arguments' content."""

import contextlib
import json
import os
import shutil
import socket
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ultimo.tasks.runtime.fingerprints import CODE, NoContentError, file_hashes, fingerprint
from ultimo.tasks.runtime.task_io import Output

_RECORD = "checkpoint.json"
_OUTPUT = "output"
_Hashes = list[tuple[str, str]]


@dataclass(frozen=True)
class Workspace:
    """Where a run's tasks write.

    Checkpoints in ``kept`` outlast the run, while ``scratch``, which is on the same disk, is
    removed after it.
    """

    kept: Path
    scratch: Path


@dataclass(frozen=True)
class Finished:
    """A task's output, and whether it was ``reused`` from a checkpoint."""

    output: Output
    reused: bool


class Job:
    """A task with its arguments, to be called in any thread or process.

    A task that is given a bare path reads files that may change, so it runs anew in each run, and
    ``is_local``, on the run's own machine. The tasks after it go by the content that it leaves.
    """

    def __init__(
        self,
        workspace: Workspace,
        task: Callable[..., None],
        args: tuple[object, ...],
        kwargs: Mapping[str, object],
    ) -> None:
        """Derive the checkpoint's ``key`` from the code, the task's name and its arguments."""
        self._workspace, self._code = workspace, CODE
        self._task, self._args, self._kwargs = task, args, kwargs
        self._name = f"{task.__module__}.{getattr(task, '__qualname__', '<callable>')}"
        self.key, self.is_local = uuid.uuid4().hex, True
        # CODE covers Ultimo's own functions only, and a local one may close over anything.
        if self._name.startswith("ultimo.") and "<" not in self._name:
            with contextlib.suppress(NoContentError):
                self.key, self.is_local = fingerprint(CODE, self._name, args, kwargs), False

    def __call__(self) -> Finished:
        """Return the checkpoint's output if it is intact; otherwise run the task and keep it."""
        self._check_worker()
        _keep_freed_memory()
        scratch = self._workspace.scratch
        entry = (scratch if self.is_local else self._workspace.kept) / self.key
        if (kept := _intact(entry)) is not None:
            return Finished(self._output(entry, kept), reused=True)
        staged = scratch / uuid.uuid4().hex
        staged.mkdir()
        (staged / _OUTPUT).mkdir()
        self._task(staged / _OUTPUT, *self._args, **self._kwargs)
        files = file_hashes(staged / _OUTPUT)
        size = sum(path.stat().st_size for path in staged.rglob("*"))
        (staged / _RECORD).write_text(json.dumps({"content": fingerprint(files), "bytes": size}))
        try:
            staged.rename(entry)
        except OSError:
            # Another run has finished the same task meanwhile, or a damaged output is in the way.
            if (kept := _intact(entry)) is not None:
                return Finished(self._output(entry, kept), reused=False)
            shutil.rmtree(entry, ignore_errors=True)
            staged.rename(entry)
        return Finished(self._output(entry, files), reused=False)

    def _output(self, entry: Path, files: _Hashes) -> Output:
        # Two tasks' outputs are never equal, even where they contain the same bytes.
        origin = self._name if self.is_local else self.key
        return Output(entry / _OUTPUT, fingerprint(origin, files), dict(files))

    def _check_worker(self) -> None:
        """Refuse to run on a worker that has other code, or that cannot see the run's folders."""
        worker = f"the worker on {socket.gethostname()}"
        if self._code != CODE:
            raise OSError(f"{worker} has other versions of Ultimo or its libraries than this run")
        if not self._workspace.scratch.is_dir():
            raise FileNotFoundError(
                f"{worker} cannot see {self._workspace.scratch}; "
                "set ULTIMO_CACHE to a folder that has the same path on every machine"
            )


@cache
def _keep_freed_memory() -> None:
    """Let this process reuse the memory of the solver's arrays, and not ask the system each time.

    Freeing one large array raises the size up to which the C library of Linux keeps freed memory.
    """
    np.empty(31 << 20, dtype=np.uint8)


def _intact(entry: Path) -> _Hashes | None:
    """The files of a checkpoint that still match its record; checkpoints are not synced to disk."""
    with contextlib.suppress(OSError, ValueError):
        os.utime(entry)
        content = json.loads((entry / _RECORD).read_bytes())["content"]
        if content == fingerprint(files := file_hashes(entry / _OUTPUT)):
            return files
    return None


def size_of(entry: Path) -> int:
    """Return a checkpoint's size in bytes, by its own record; 0 if that is unreadable."""
    try:
        return int(json.loads((entry / _RECORD).read_bytes())["bytes"])
    except (OSError, ValueError):
        return 0
